"""One descent from the start, by the local method that suits the problem."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..core import random
from ..core.arrays import by_precision, divide, select, where
from ..core.checks import settings
from ..core.ledger import Ledger
from ..core.method import Method, Outcome, drive, repeat
from ..core.problem import Problem
from ..core.space import Space, displace
from ..methods.comparison import Comparison
from ..methods.constrained import sqp
from ..methods.direct.poll import keep_on_tie
from ..methods.local import levenberg_marquardt
from ..methods.local.descent import Descent
from ..methods.local.quasi_newton import QuasiNewton

#: From this many variables on, the objective's Hessian is worth its n evaluations: quasi-Newton
#: would take about as many steps to learn it, and each of those costs a quadratic program.
_WORTH_A_HESSIAN = 16
#: The most by which a line search lengthens its trial. More could jump to another basin.
_LEAP = 2
#: A further descent starts this share of x's own size from the end, in float64 and float32, and has
#: returned once it is within this share of that distance. About as large a share of the starts
#: would return to a saddle, so float32 needs two.
_DISPLACED, _RETURNED, _RETURNS = (2e-3, 3e-2), (1e-6, 1e-3), (1, 2)
#: It is given up after this many steps for each variable, and ten more, beyond those of the first.
_PATIENCE = 5
#: A variable's own size is at least this share of its window.
_LEAST_SIZE = 1 / 64


@settings
@dataclasses.dataclass(frozen=True)
class LocalDescent(Method):
    """One descent from `x0`, or from the centre, to the nearest optimum. It has no settings.

    Under constraints it is sequential quadratic programming, for `least_squares`
    Levenberg–Marquardt, and otherwise projected BFGS. Without gradients it takes differences.
    A second descent from just beside its end must return there, which it does not at a saddle.
    Like the default, it is a success only at a point that passes a test of optimality.

    >>> disc, box = js.Constraint(lambda x: x @ x, upper=1), js.Box([-2, -2], 2)
    >>> result = js.minimize(jnp.sum, box, x0=[1, 0], constraints=disc, method=js.LocalDescent())
    >>> round(float(result.fun), 3)
    -1.414
    """

    needs_gradients = True
    evaluates_start = True
    meets_constraints = True
    _confirms: ClassVar[bool] = True

    def budget(self, problem: Problem) -> int:
        each = 1 if problem.measure is not None else problem.space.size + 1
        return min(100_000 * each, 10**8)

    def working_set(self, problem: Problem) -> int:
        return problem.space.size * (64 + 8 * min(problem.space.size, sqp.MAX_SIZE))

    def run(
        self, problem: Problem, ledger: Ledger, start: Array, seed: Array
    ) -> tuple[Ledger, Outcome]:
        if problem.measure is None:
            # No evolution follows that could make up for the bias of forward differences.
            problem = dataclasses.replace(problem, precise=True)
        yes, steps, own = jnp.array(True), jnp.int32(0), seed if self._confirms else None
        if problem.limits is not None and sqp.suits(problem, len(problem.limits.unit)):
            ledger, outcome, optimal = _by_sqp(problem, ledger, start, own)
            if problem.traits.smooth:
                return ledger, outcome
            # Quadratic programs zigzag across a kink, where a line search on a penalty does not.
            ledger, rest = _by_quasi_newton(problem, ledger, ledger.best.point, ~optimal, own)
            rest = rest._replace(nit=outcome.nit + rest.nit, certified=~yes)
            return ledger, select(optimal, outcome, rest)
        if levenberg_marquardt.suits(problem):
            method = levenberg_marquardt.LevenbergMarquardt(limit=1000)
            ledger, lanes = drive(method, problem, ledger, _begin(method, problem, start, yes))
            start, steps = ledger.best.point, lanes.age[0]
        ledger, outcome = _by_quasi_newton(problem, ledger, start, yes, own)
        return ledger, outcome._replace(nit=steps + outcome.nit)


@settings
@dataclasses.dataclass(frozen=True)
class Finish(LocalDescent):
    """The descent that follows a search. From a point of chance it meets no saddle."""

    _confirms = False


def _begin(method: Descent[Any], problem: Problem, start: Array, wanted: Array) -> Any:
    rival = jnp.full((), jnp.inf, start.dtype)
    return method.restart(
        problem, method.idle(problem, start[None]), wanted[None], start[None], rival
    )


class _Descents(NamedTuple):
    left: Array
    lanes: Any
    end: Array  # of the first, or of a later one that was clearly lower
    kept: Any  # of the lanes at that end
    moved: Array  # there was such a later one
    steps: Array  # of the first


def _confirmed(
    method: Descent[Any],
    problem: Problem,
    ledger: Ledger,
    lanes: Any,
    seed: Array | None,
    keep: Callable[[Any], Any],
) -> tuple[Ledger, Any, Array]:
    """Descend and, given a `seed`, again from beside the end: a saddle does not draw that back.

    It returns what `keep` takes from the first descent or from a later one that was clearly lower,
    and whether there was one. One loop serves them all, so they add little to the program.
    """
    if seed is None:
        ledger, lanes = drive(method, problem, ledger, lanes)
        return ledger, keep(lanes), jnp.array(False)
    space, start, wanted = problem.space, lanes.trial[0], ~lanes.done[0]
    returns, closer = by_precision(start, *_RETURNS), by_precision(start, *_RETURNED)

    def apart(a: Array, b: Array) -> Array:
        return jnp.max(divide(jnp.abs(a - b), space.spread))

    def descend(ledger: Ledger, state: _Descents) -> tuple[Ledger, _Descents]:
        before, first = ledger.best, state.left > returns

        def over(lanes: Any) -> Array:
            now = method.standing(lanes)
            returned = (now.age[0] > 0) & (apart(now.points[0], state.end) < near)
            return now.done[0] | (~first & (returned | (now.age[0] > most)))

        near = closer * apart(state.lanes.trial[0], state.end)
        most = state.steps + _PATIENCE * (space.size + 10)
        stepper = method
        if isinstance(method, QuasiNewton):
            # Beside a saddle, the first steps along the way down may be very short.
            stepper = dataclasses.replace(method, thorough=~first)
        ledger, lanes = drive(stepper, problem, ledger, state.lanes, over)
        # At a least value of 0, the rise to the displaced start is the only scale.
        rise = jnp.abs(lanes.first[0] - before.value)
        bar = before.value - closer**0.5 * where(rise < jnp.inf, rise, 0)
        moved = ~first & Comparison(problem).beats(ledger.best, bar, before.violation)
        # A tie goes to the later point, but the first descent went further.
        ledger = select(first, ledger, keep_on_tie(ledger, before))
        now, best = method.standing(lanes), ledger.best
        end, kept = select(first | moved, (now.points[0], keep(lanes)), (state.end, state.kept))

        share, own = _displacement(space, start, end), random.fold(seed, state.left)
        beside = displace(space, end, share, own)
        again = method.restart(
            problem, lanes, wanted[None], beside[None], jnp.full_like(ledger.best.value, jnp.inf)
        )
        if problem.traits.smooth:
            # With the curvature that it has learnt, it returns in a few steps.
            again = again._replace(plain=lanes.plain)
        left = where(wanted & (best.value < jnp.inf) & (best.violation == 0), state.left - 1, 0)
        steps = where(first, now.age[0], state.steps)
        return ledger, _Descents(left, again, end, kept, state.moved | moved, steps)

    state = _Descents(
        jnp.int32(returns + 1), lanes, start, keep(lanes), jnp.array(False), jnp.int32(0)
    )
    ledger, state = repeat(lambda state: state.left == 0, descend, ledger, state)
    return ledger, state.kept, state.moved


def _displacement(space: Space, start: Array, end: Array) -> Array:
    """In shares of the window: less for a variable that is far smaller, to keep to its basin."""
    own = divide(jnp.maximum(jnp.abs(start), jnp.abs(end)), space.width)
    own = where(space.boxed & (own > 0), jnp.clip(4 * own, _LEAST_SIZE, 1), 1)
    return by_precision(end, *_DISPLACED) * own


def _by_quasi_newton(
    problem: Problem, ledger: Ledger, start: Array, wanted: Array, seed: Array | None
) -> tuple[Ledger, Outcome]:
    method, before = dataclasses.replace(QuasiNewton.for_problem(problem), leap=_LEAP), ledger.best
    lanes = _begin(method, problem, start, wanted)
    ledger, end, moved = _confirmed(method, problem, ledger, lanes, seed, method.standing)
    # A kink can stop the later descent too, and one that was given up has not ended.
    stalled = moved & (~end.done[0] | (not problem.traits.smooth))
    if problem.limits is not None:
        # A descent that stalled on a kink gains when it is restarted. One that is done does not.
        compare, best = Comparison(problem), ledger.best
        returned = jnp.abs(end.score[0] - best.value) <= compare.margin(best.value)
        stalled = (
            compare.beats(best, before.value, before.violation) | ~returned | (end.miss[0] > 0)
        )
    return ledger, Outcome(
        end.done[0] & ~ledger.exhausted, end.age[0], None, stalled | end.unfinished[0]
    )


def _by_sqp(
    problem: Problem, ledger: Ledger, start: Array, seed: Array | None
) -> tuple[Ledger, Outcome, Array]:
    """It also says whether the end meets the KKT conditions, which differences cannot certify."""
    method = sqp.SQP()
    lanes = _begin(method, problem, start, jnp.array(True))
    if problem.traits.forward and problem.traits.smooth and problem.space.size >= _WORTH_A_HESSIAN:
        ledger, hessian, convex = _hessian(problem, ledger, start)
        lanes = lanes._replace(hessian=hessian[None], plain=~convex[None])
    ledger, lanes, _ = _confirmed(method, problem, ledger, lanes, seed, lambda lanes: lanes)
    end, best = method.standing(lanes), ledger.best
    assert end.optimal is not None and problem.limits is not None
    # The best point may be an earlier one, which a loose tolerance has passed as feasible.
    same = jnp.abs(end.score[0] - best.value) <= Comparison(problem).margin(best.value)
    same |= end.optimal[0] & (jnp.abs(end.score[0] - best.value) <= lanes.uncertainty[0])
    optimal = end.optimal[0] & same
    certified = optimal & sqp.exactly_feasible(problem, lanes, best) & (end.age[0] > 1)
    certified &= problem.measure is not None
    gained = Comparison(problem).below(best.value, lanes.first[0])
    stalled = ~optimal & (gained | ~same | end.unfinished[0])
    converged = end.done[0] & ~ledger.exhausted
    return ledger, Outcome(converged, end.age[0], None, stalled, certified), optimal


def _hessian(problem: Problem, ledger: Ledger, start: Array) -> tuple[Ledger, Array, Array]:
    """The objective's Hessian, which counts as n evaluations, and whether it is convex."""
    measure, size = problem.measure, problem.space.size
    assert measure is not None
    affordable = ~ledger.stopped & (ledger.budget - ledger.nfev > 2 * size)
    try:
        hessian = problem.sign * jax.hessian(lambda point: measure(point)[0])(start)
    except (TypeError, ValueError, NotImplementedError):  # it has one derivative only
        return ledger, jnp.zeros((size, size), start.dtype), jnp.array(False)
    diagonal = jnp.diagonal(hessian)
    hessian += jnp.diag(by_precision(start, 1e-10, 1e-5) * diagonal)
    convex = affordable & jnp.all(jnp.isfinite(lax.linalg.cholesky(hessian)))
    ledger = ledger._replace(nfev=ledger.nfev + where(affordable, jnp.int32(size), 0))
    return ledger, where(convex, hessian, 0), convex
