"""The outer loop of the defaults: search, test the result at its own scale, and search again.

Every step, difference, tolerance and penalty of a search is a share of its starting window. So
when the best point turns out to live on another scale, the window is moved and resized to suit it,
and the same compiled search runs again. Only a point that passes the poll is a success.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core import random
from ..core.arrays import by_precision, horizon, select, where
from ..core.ledger import Entry, Ledger, Query
from ..core.method import Around, Outcome, repeat
from ..core.problem import Problem
from ..methods.comparison import ahead
from ..methods.direct.poll import REACH, Findings, examine
from ..tasks.constraints import Bounds, calibrate, calibrate_at

#: A window fits if it is within this factor of the one that suits the point, in float64 and
#: float32. Under constraints the answer is only as exact as the window is tight.
_FIT, _FIT_CONSTRAINED = (256, 32), (32, 8)
#: A start this many times smaller or larger than its window is taken for a hint of scale.
_HINT = (1000, 100)
#: Failed tests in a window that fits, and passes in a row, after which the search has stalled.
_FAILURES, _PASSES = 3, 12
#: After such a failure, the next window is this much narrower: x may be far larger than its scale.
_CLOSER = (1e-3, 1e-1)
#: The samples of the window that tell a flat function from a flat step.
_FAR_SAMPLES = 4
#: A function that has shown only one value, at least this large, is read as reporting failure.
_FAILURE_MARK = 1e6


class _Window(NamedTuple):
    center: Array
    width: Array
    caps: Array  # on the variation of the objective and of each constraint
    whole: Array  # it is the window that the user gave


class _Verified(NamedTuple):
    """The last point that passed the test; until one has, the start."""

    point: Array
    bar: Array  # a value below this is a real gain on it; inf if no point has passed
    tolerance: Array  # of the constraints, at its scale


class _Report(NamedTuple):
    """What one pass found, in the outer coordinates and the user's units."""

    findings: Findings
    tolerance: Array
    fits: Array
    passed: Array
    earning: Array  # a restarted descent is still making headway
    nit: Array
    hits: Array
    complete: Any = np.False_  # every point of a finite domain has been evaluated


class _Passes(NamedTuple):
    number: Array
    window: _Window
    owed: Array  # the whole window is still to be searched
    kept: _Verified
    streak: Array  # passes since a search of the whole window began
    failures: Array
    nit: Array
    hits: Array
    converged: Array
    done: Array


@dataclasses.dataclass(frozen=True)
class Zoom(Around):
    """`search` in one window after another. It calibrates the constraints in each."""

    bounds: Bounds | None = None
    hinted: Array | bool = False  # the user chose the start
    local: bool = False  # the whole window is never owed

    def run(
        self, problem: Problem, ledger: Ledger, start: Array, seed: Array
    ) -> tuple[Ledger, Outcome]:
        if ledger.lead is not None:
            return self._as_stage(problem, ledger, start, seed)
        blank, persist = ledger.crossing, jnp.asarray(problem.persist) & (not self.local)

        def one_pass(ledger: Ledger, state: _Passes) -> tuple[Ledger, _Passes]:
            ledger = ledger._replace(crossing=blank)
            ledger, report = self._pass(problem, ledger, state, random.fold(seed, state.number))
            return ledger, _next(problem, state, ledger, report, persist & ~report.complete)

        window = self._first_window(problem, ledger, start)
        no, zero = jnp.array(False), jnp.int32(0)
        kept = _Verified(start, window.caps[0], window.caps[1:])
        owed = ~window.whole & (not self.local)
        state = _Passes(zero, window, owed, kept, zero, zero, zero, zero, no, no)
        ledger, state = repeat(lambda state: state.done, one_pass, ledger, state)
        # The budget may end the search of a wide box after a narrower one has converged.
        stands = _stands(ledger.best, state.kept) & ~persist
        if ledger.interrupted is not None:
            stands &= ~ledger.interrupted
        converged = state.converged | stands
        return ledger, Outcome(
            converged,
            state.nit,
            stalled=state.done & ~converged,
            width=state.window.width,
            hits=None if self.local or problem.space.discrete.all() else state.hits,
        )

    def _as_stage(
        self, problem: Problem, ledger: Ledger, start: Array, seed: Array
    ) -> tuple[Ledger, Outcome]:
        """In a `Chain`, whose other stages share one scaling of the constraints, and a lead."""
        assert problem.limits is not None
        unit, best = problem.limits.unit, ledger.best
        ledger = ledger._replace(lead=None, best=best._replace(constraints=best.constraints * unit))
        plain = dataclasses.replace(problem, limits=None, penalty=None)
        ledger, outcome = self.run(plain, ledger, start, seed)
        best = ledger.best._replace(constraints=ledger.best.constraints / unit)
        return problem.reprice(ledger._replace(best=best, lead=best)), outcome

    def _first_window(self, problem: Problem, ledger: Ledger, start: Array) -> _Window:
        """The whole window, or one about `start` in the variables that are of another scale."""
        space, size, factor = problem.space, jnp.abs(start), by_precision(start, *_HINT)
        chosen = jnp.isinf(space.lower) & jnp.isinf(space.upper) | self.hinted
        small = (size > 0) & (factor * size < space.width)
        large = (size > factor * space.width) & jnp.isinf(space.upper - space.lower)
        hints = space.boxed & chosen & (small | large) & ~space.discrete
        caps = jnp.full(1 + ledger.best.constraints.size, jnp.inf, start.dtype)
        center, width = where(hints, start, space.center), where(hints, 2 * size, space.width)
        return _Window(center, width, caps, ~jnp.any(hints))

    def _pass(
        self, problem: Problem, ledger: Ledger, state: _Passes, seed: Array
    ) -> tuple[Ledger, _Report]:
        """Search and test in the coordinates of one window."""
        window = state.window
        posed = dataclasses.replace(
            problem.zoom(window.center, window.width), narrowed=~window.whole
        )
        ratio = problem.space.unit / posed.space.unit
        ledger = ledger.rescaled(ratio)
        start = ledger.best.point
        posed, ledger = self._calibrate(posed, ledger, state, state.kept.point * ratio)
        before = ledger.best
        ledger, outcome = self.search.run(posed, ledger, start, seed)
        whole = problem.space.width * ratio
        ledger, found, fits = self._examine(posed, ledger, state, outcome, whole)

        lower = ledger.best.value < before.value - found.tolerance
        gained = ahead(ledger.best, before.violation, lower)
        suited = fits | (~gained & (state.streak > 0))
        passed = _passed(posed, state, ledger, outcome, found, suited)
        earning = gained & (self.local and self.bounds is not None)
        hits = jnp.int32(0) if outcome.hits is None else outcome.hits
        # A closer look only refines what the search of the whole window found.
        hits = where(window.whole, hits, state.hits)
        report = _Report(found, ratio[:0], fits, passed, earning, outcome.nit, hits)
        if problem.space.discrete.all() and outcome.certified is not None:
            report = report._replace(complete=outcome.certified)
        return _in_outer_units(posed, ledger, report, ratio)

    def _examine(
        self, problem: Problem, ledger: Ledger, state: _Passes, outcome: Outcome, whole: Array
    ) -> tuple[Ledger, Findings, Array]:
        """Probe the best point, unless the search has certified it; and say if the window fits."""
        goal, paused = ledger.goal, ledger.paused
        certified = jnp.array(False) if outcome.certified is None else outcome.certified
        # A target met by a miss of the constraints counts only in a window that fits.
        doubted = ledger.reached & _misses(problem, ledger.best)
        ledger = ledger._replace(goal=where(doubted, -jnp.inf, goal), paused=paused | certified)
        reach = REACH * _closer(ledger.best) ** state.failures.astype(whole.dtype)
        ledger, found = examine(problem, ledger, whole, reach, 0 if self.local else _FAR_SAMPLES)
        fits, best = _fits(problem, found) | certified, ledger.best
        if problem.limits is not None:
            revoked = doubted & ~fits & (state.streak < _PASSES)
            best = best._replace(violation=where(revoked, 1, best.violation))
        return ledger._replace(best=best, goal=goal, paused=paused), found, fits

    def _calibrate(
        self, problem: Problem, ledger: Ledger, state: _Passes, kept: Array
    ) -> tuple[Problem, Ledger]:
        if self.bounds is None:
            return problem, ledger
        # The point that was kept is a rival again, since the best may prove infeasible here.
        start = ledger.best.point
        wanted = jnp.stack([state.number == 0, jnp.any(kept != start)])
        # A wide window's own tolerance would let points that are far from feasible win.
        loosest = where(state.window.whole, state.kept.tolerance, jnp.inf)
        caps = state.window.caps, loosest
        if self.local and problem.measure is not None:
            return calibrate_at(problem, ledger, start, self.bounds, caps)
        return calibrate(
            problem, ledger, Query(jnp.stack([start, kept]), wanted), self.bounds, caps
        )


def _in_outer_units(
    problem: Problem, ledger: Ledger, report: _Report, ratio: Array
) -> tuple[Ledger, _Report]:
    """From a window's coordinates and scaled constraints to the outer ones and the user's."""
    ledger, found = ledger.rescaled(1 / ratio), report.findings
    found = found._replace(window=found.window / ratio)
    if problem.limits is None:
        return ledger, report._replace(findings=found)
    unit = problem.limits.unit
    best = ledger.best._replace(constraints=ledger.best.constraints * unit)
    found = found._replace(variation=found.variation.at[1:].multiply(unit))
    report = report._replace(findings=found, tolerance=problem.limits.tolerance * unit)
    return ledger._replace(best=best), report


def _closer(best: Entry) -> float:
    """Under constraints a window never narrows blindly, since their tolerances would too."""
    return 1.0 if best.constraints.size else by_precision(best.point, *_CLOSER)


def _misses(problem: Problem, entry: Entry) -> Array:
    """Whether `entry` breaks a constraint at all, if only within its tolerance."""
    if problem.limits is None:
        return jnp.array(False)
    return jnp.any(problem.limits.slack(entry.constraints) < 0)


def _stands(best: Entry, kept: _Verified) -> Array:
    """Whether a point has passed the test, and nothing has really beaten it since."""
    return (best.value >= kept.bar) & (best.violation == 0) & (kept.bar < jnp.inf)


def _fits(problem: Problem, found: Findings) -> Array:
    """Whether the window, and the scales of the functions in it, suit the point."""
    space, limits = problem.space, problem.limits
    factor = by_precision(found.window, *(_FIT if limits is None else _FIT_CONSTRAINED))
    near = (space.width <= factor * found.window) & (found.window <= factor * space.width)
    fits = jnp.all(near | ~space.boxed | (space.width == 0))
    if limits is None:
        return fits
    scales = jnp.append(limits.objective_unit, jnp.ones_like(limits.unit))
    return fits & jnp.all(scales <= factor * found.variation)


def _passed(
    problem: Problem,
    state: _Passes,
    ledger: Ledger,
    outcome: Outcome,
    found: Findings,
    suited: Array,
) -> Array:
    """Whether the search has nothing more to gain near its best point.

    The window is `suited` if it fits, or if it was made for this point and brought no gain: some
    points, such as the tip of a cusp, have no scale.
    """
    best, whole = ledger.best, state.window.whole
    marked = found.flat & (best.value >= _FAILURE_MARK) & (problem.limits is None)
    doubted = (marked | outcome.stalled) & (best.violation == 0) & (problem.target is None)
    suited |= ~(best.value < jnp.inf)
    passed = outcome.converged & suited & ~found.improved & ~doubted
    return (passed | (whole & _stands(best, state.kept))) & ~ledger.stopped


def _next(
    problem: Problem, state: _Passes, ledger: Ledger, report: _Report, persist: Array
) -> _Passes:
    """Look closer at the best point, or search the whole window, or end."""
    space, best = problem.space, ledger.best
    found, tolerance, fits, passed, _, nit, hits, _ = report
    failures = state.failures + (~passed & fits & ~report.earning).astype(jnp.int32)
    gone = jnp.max(jnp.abs(best.point)) >= horizon(best.point) ** 0.75
    hopeless = (failures >= _FAILURES) | (state.streak >= _PASSES) | gone | (found.flat & fits)
    over = passed | (hopeless & ~ledger.stopped)
    again = over & (state.owed | persist) & jnp.any(space.width > 0)

    closer = where(fits, _closer(best), 1).astype(best.point.dtype)
    width = where(space.boxed & (space.width > 0), closer * found.window, space.width)
    near = _Window(best.point, width, found.variation, jnp.array(False))
    whole = _Window(space.center, space.width, jnp.inf + found.variation, jnp.array(True))
    verified = _Verified(best.point, best.value - found.tolerance, tolerance)
    new = passed & (best.violation == 0) & ~(state.window.whole & _stands(best, state.kept))
    return _Passes(
        number=state.number + 1,
        window=select(again, whole, near),
        owed=state.owed & ~again,
        kept=select(new, verified, state.kept),
        streak=where(again, 0, state.streak + 1),
        failures=where(again, 0, failures),
        nit=state.nit + nit,
        hits=hits,
        converged=passed & ~again,
        done=over & ~again,
    )
