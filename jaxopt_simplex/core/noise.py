"""Steps for the differences of residuals, from the noise that they show.

A model may compute in float32, print a few digits, or stop an inner solver early. As in Moré and
Wild's "Estimating computational noise", that noise is read from a table of differences along a
line: what is left in the third is noise, if it shrinks against the first as the step grows. Each
variable has a line of its own, since a model may round some of its terms and not others.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from . import loops
from .arrays import by_precision, divide, eps, once, select, where
from .differences import longest_steps, probe, shortened, with_partners
from .ledger import Ledger, Query
from .space import Space

#: The values at a batch of points, a row for each, with the residuals first; NaN where unknown.
Rows = Callable[[Ledger, Query], tuple[Ledger, Array]]

#: The probes of a line, as shares of its step. Even ones would let rounded values lie on a line.
_SHARES = (1 - 0.5**0.5, (5**0.5 - 1) / 2, 1.0)
#: The factor by which their third divided difference magnifies noise.
_GAIN = float(np.linalg.norm(np.linalg.inv(np.vander([0, *_SHARES]))[0]))


class Slopes(NamedTuple):
    """A Jacobian by third-order differences, each column at the step that suits it."""

    jacobian: Array  # (rows, size)
    error: Array  # of each column of the residuals, as a share of its length; inf for no slope
    steps: Array  # the best for forward differences; 0 where there is no slope
    straight: Array  # the distance over which the slope changes by itself; inf if it did not bend
    noise: Array  # the length of the residuals' noise; 0 if none was seen
    unfinished: Array  # for each variable: the budget or a NaN ended its search at a bad time


class _Carry(NamedTuple):
    ledger: Ledger
    base: Array  # the rows at the point
    owed: Array  # they are still to be evaluated


class _Lines(NamedTuple):
    slopes: Slopes
    length: Array  # of the next step
    longest: Array
    going: Array
    misses: Array  # rounds since the best slope
    last_noise: Array  # what the third difference would show, if it proves to be noise
    number: Array


@dataclasses.dataclass(frozen=True)
class StepSearch:
    """Lengthens each variable's step until its slope is exact enough, or curvature spoils it."""

    tolerance: tuple[float, float]  # the error of a slope that is enough, in float64 and float32
    max_rounds: int = 16
    patience: int = 3  # rounds with no better slope that end a search
    worst: float = 0.2  # a slope with a larger error is none; that of pure noise is 1 to 2
    flat_growth: float = 100.0  # of a step that changed nothing
    rough_growth: float = 16.0  # of one that showed only noise, for an error of 1
    least_growth: float = 3.0

    @staticmethod
    def cost(size: int, rounds: int) -> int:
        """The evaluations that so many rounds take."""
        return 1 + len(_SHARES) * size * rounds

    def run(
        self, space: Space, ledger: Ledger, rows: Rows, count: int, extra: int = 0, least: Any = 0.0
    ) -> tuple[Ledger, Array, Slopes]:
        """The `rows` at the best point and their slopes, judged by the `count` before the `extra`.

        Steps grow from `least` or a few thousand ulps, since x may dwarf the model's features.
        """
        point = ledger.best.point
        (longest,), (partner,) = longest_steps(space, point[None])
        longest, finest = once((longest, 32 * eps(point) * jnp.abs(point)))

        def measure(carry: _Carry, probes: Array, wanted: Array) -> tuple[_Carry, Array]:
            # The point joins the first batch, since each place that evaluates is slow to compile.
            ledger, base, owed = carry
            query = Query(jnp.concatenate([point[None], probes[0]]), jnp.append(owed, wanted[0]))
            ledger, values = rows(ledger, query)
            base = where(owed, values[0], base)
            rises = select(wanted, (values[1:] - base[None])[None], 0.0)
            return _Carry(ledger, base, jnp.zeros_like(owed)), rises

        def lengthen(state: tuple[_Carry, _Lines]) -> tuple[_Carry, _Lines]:
            carry, lines = state
            length = where(lines.going, jnp.clip(lines.length, finest, lines.longest), 0)
            lengths = np.array(_SHARES, point.dtype)[:, None] * length[None]
            steps = once(shortened(point[None], longest[None], lengths))
            one = point[None], jnp.ones(1, bool), steps[:, None], partner[None]
            carry, rises = probe(space, *one, measure, carry)
            base, stopped = carry.base[:count], carry.ledger.stopped
            return carry, self._judge(lines, steps, rises[:, :, 0], base, stopped)

        zero, movable = jnp.zeros_like(point), longest != 0
        base = jnp.zeros(count + extra, point.dtype)
        blank = Slopes(
            base[:, None] * zero[None], zero + np.inf, zero, zero + np.inf, zero[0], movable
        )
        first = jnp.maximum(jnp.abs(space.stencil(point, eps(point) ** 0.75)[0]), least)
        none = zero.astype(jnp.int32)
        lines = _Lines(
            blank, jnp.maximum(first, finest), jnp.abs(longest), movable, none, zero, none[0]
        )
        (ledger, base, _), lines = loops.while_loop(
            lambda state: state[1].going.any(),
            lengthen,
            (_Carry(ledger, base, movable.any()), lines),
        )
        found, usable = lines.slopes, lines.slopes.error < self.worst
        ignored = (np.arange(len(base)) < count)[:, None] & ~usable[None]
        jacobian = with_partners(where(ignored, 0, found.jacobian), partner)
        error = where(usable, found.error, jnp.inf)
        return ledger, base, found._replace(jacobian=jacobian, error=error)

    def _judge(
        self, lines: _Lines, steps: Array, rises: Array, base: Array, stopped: Array
    ) -> _Lines:
        """Keep the slopes that are the best so far, and choose the next steps."""
        kept, step, count = lines.slopes, steps[-1], len(base)
        terms = once(_cubic(divide(steps, step[None])[:, None], rises))
        stray = terms[0] - kept.jacobian * step[None]
        whole = jnp.broadcast_to(base[:, None], (count, len(step)))
        columns = jnp.stack([*(term[:count] for term in (*terms, stray)), whole], axis=1)
        rise, bend, rest, stray, misfit = once(_lengths(columns))
        sound = jnp.all(jnp.isfinite(rises), axis=(0, 1))
        # If the third difference is noise, about half as much is in the slope.
        error = once(where(sound & (rise > 0), divide(rest, 2 * rise), jnp.inf))
        usable, had = lines.going & (error < self.worst), kept.error < self.worst
        # A rounded parameter moves all residuals at once, so one difference may be small by luck.
        former = once(jnp.maximum(kept.error, where(usable, divide(stray, rise) - 3 * error, 0)))
        better = once(usable & (error < former))
        # A variable that no residual feels may still have a slope in the other rows.
        taken = better | (lines.going & sound & ~had & (lines.number < 3))

        noise, bent = rest / _GAIN, bend > 2 * rest
        confirmed = where(better & (1.5 * error < former), lines.last_noise, 0)
        # Moré and Wild, "Estimating derivatives of noisy simulations": 8^¼ √(noise / curvature).
        share = where(bend > 0, jnp.minimum(8**0.25 * jnp.sqrt(divide(noise, 2 * bend)), 1), 1)
        straight = where(bent, divide(rise, 2 * bend), jnp.inf)

        tolerance = by_precision(steps, *self.tolerance)
        growth = self._growth(error, rise, straight, tolerance)
        # Where even the first step changes the fit, it has stepped over a feature of the model.
        overshot = (lines.number == 0) & (error > 0.01) & (10 * rise > misfit)
        misses = where(better | ~had, 0, lines.misses + 1)
        going = lines.going & sound & (lines.length < lines.longest) & (error > tolerance)
        going = once(going & (misses < self.patience) & (lines.number + 1 < self.max_rounds))
        cut = (going & stopped) | (~sound & (stopped | (lines.number == 0)))
        slopes = Slopes(
            where(taken[None], divide(terms[0], step[None]), kept.jacobian),
            where(better, error, former),
            where(better, jnp.abs(step) * share, kept.steps),
            where(better, jnp.abs(step) * straight, kept.straight),
            jnp.maximum(kept.noise, jnp.max(confirmed)),
            where(lines.going, cut, kept.unfinished),
        )
        return lines._replace(
            slopes=slopes,
            length=lines.length * where(overshot, 1 / self.flat_growth, growth),
            going=going & ~stopped,
            misses=misses,
            last_noise=where(overshot, 0, noise),
            number=lines.number + 1,
        )

    def _growth(self, error: Array, rise: Array, straight: Array, tolerance: float) -> Array:
        """The factor from a step to the next. `straight` is in steps."""
        # Past the last of these, the error from curvature, about 1 / (12 straight²), would lead.
        wanted = 10 * error / tolerance, 0.1 / error, jnp.cbrt(6 * error * straight**2)
        growth = jnp.fmax(functools.reduce(jnp.fmin, wanted), self.least_growth)
        searching = where(rise > 0, self.rough_growth * jnp.minimum(error, 1.5), self.flat_growth)
        return where(error < self.worst, growth, searching)


def _cubic(shares: Array, rises: Array) -> tuple[Array, Array, Array]:
    """The slope at 0 of the cubic through the rises, and its second and third differences."""
    (near, middle, _), (first, second, third) = shares, rises
    chords = divide(first, near), divide(second, middle), third
    bend = divide(chords[2] - chords[1], 1 - middle)
    rest = divide(bend - divide(chords[1] - chords[0], middle - near), 1 - near)
    return chords[1] + (rest - bend) * middle, bend, rest


def _lengths(columns: Array) -> Array:
    """The norms along the first axis. The squares of rises a few ulps high could underflow."""
    largest = jnp.max(jnp.abs(columns), axis=0)
    return largest * jnp.linalg.norm(divide(columns, largest[None]), axis=0)


def in_sum_of_squares(noise: Array, value: Array, count: Array) -> Array:
    """Four standard deviations of a sum of `count` squares, for noise of this length."""
    return 8 * noise * jnp.sqrt(value / count)


class Noise(NamedTuple):
    """What the ledger of a fit by differences knows of the noise near its best point."""

    point: Array  # where it was measured; like the next two, before division by a space's unit
    steps: Array  # for forward differences
    straight: Array  # see `Slopes`
    share: Array  # the length of the noise over that of the residuals
    tolerance: Array  # a gain in the sum of squares that it explains
    measured_at: Array  # the best value then
    previous: Array  # and at the last request for differences
    earliest: Array  # the count of evaluations before which it is not measured again

    @classmethod
    def unknown(cls, point: Array) -> "Noise":
        zero, worst = jnp.zeros((), point.dtype), jnp.full((), jnp.inf, point.dtype)
        return cls(
            point,
            jnp.zeros_like(point),
            jnp.full_like(point, jnp.inf),
            zero,
            zero,
            worst,
            worst,
            jnp.int32(0),
        )


@dataclasses.dataclass(frozen=True)
class NoiseTracker:
    """Measures the noise at the start, and again where descents stall at a new best point."""

    search: StepSearch = StepSearch(tolerance=(1e-4, 1e-2), patience=2)
    gain: float = 0.01  # a smaller share of the sum of squares is no progress
    curved: tuple[float, float] = (1e-6, 1e-3)  # the longest step, as a share of `Slopes.straight`
    budget_rounds: int = 10  # a budget with no room for so many rounds is left to the descent

    def suited(
        self, problem: Any, ledger: Ledger, points: Array
    ) -> tuple[Ledger, tuple[Array, Array] | None]:
        """The ledger, and the shortest and the longest steps for differences at `points`.

        Levenberg–Marquardt has the noise measured for all the descents that follow it, which
        spares each a copy of that code.
        """
        if getattr(ledger, "noise", None) is None:
            return ledger, None
        if problem.limits is not None or not problem.space.convex:
            ledger = self.refreshed(problem, ledger)
        return ledger, self._limits(problem.space, ledger.noise, points)

    def refreshed(self, problem: Any, ledger: Ledger) -> Ledger:
        """The ledger, with a new measurement if it keeps them and one is due."""
        if getattr(ledger, "noise", None) is None:
            return ledger
        space, noise, value = problem.space, ledger.noise, ledger.best.value
        stalled = (value > (1 - self.gain) * noise.previous) | jnp.isinf(noise.measured_at)
        due = stalled & (value < (1 - self.gain) * noise.measured_at) & (value > 0)
        due &= ledger.budget >= min(self.search.cost(space.size, self.budget_rounds), 2**30)
        due &= (ledger.nfev >= noise.earliest) & ~ledger.stopped
        ledger = loops.seldom(due, lambda now: self._measure(problem, now), ledger)
        return ledger._replace(noise=ledger.noise._replace(previous=value))

    def _limits(self, space: Space, noise: Noise, points: Array) -> tuple[Array, Array]:
        point, steps, straight = ((own / space.unit)[None] for own in noise[:3])
        # A variable that hardly matters at the best point has a long step there, and only there.
        least = jnp.minimum(
            steps, 4 * jnp.sqrt(noise.share) * (jnp.abs(points) + space.spread[None])
        )
        longest = by_precision(points, *self.curved) * (straight + jnp.abs(points - point))
        longest = jnp.maximum(jnp.maximum(longest, least), 16 * eps(points) * jnp.abs(points))
        return once((least, longest))

    def _measure(self, problem: Any, ledger: Ledger) -> Ledger:
        def rows(ledger: Ledger, query: Query) -> tuple[Ledger, Array]:
            ledger, answer = problem.evaluate(ledger, query)
            return ledger, select(answer.objective < jnp.inf, answer.residuals, jnp.nan)

        space, best, began = problem.space, ledger.best, ledger.nfev
        ledger, _, found = self.search.run(space, ledger, rows, problem.traits.squares)
        # A model with jumps looks noisy too, so more than one residual's variance is a real gain.
        count = jnp.asarray(problem.observations).astype(best.value.dtype)
        tolerance = in_sum_of_squares(found.noise, best.value, count)
        noise = Noise(
            best.point * space.unit,
            found.steps * space.unit,
            found.straight * space.unit,
            divide(found.noise, jnp.sqrt(best.value)),
            jnp.minimum(tolerance, best.value / count),
            best.value,
            best.value,
            ledger.nfev + jnp.maximum(ledger.nfev - began, ledger.nfev // 4),
        )
        return ledger._replace(noise=noise)
