"""Measuring a point's own scale, and testing it for optimality there.

A box says where to look, not how large the variables are. So a variable's length is found by
bisection: the distance along it at which the functions change as much as they do when all of x
moves by a tenth of itself. The test is the poll of a direct search (Kolda, Lewis and Torczon,
"Optimization by direct search"): steps along each variable, at shrinking shares of its length.

Two kinds of point pass that and are no optimum, and each gets a descent of its own: one whose small
weights are wrong by less than the values show, and one on a kink that follows no axis.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...core import random
from ...core.arrays import MAX_COUNT, by_precision, divide, eps, equal_chunks, select, where
from ...core.ledger import Answer, Entry, Ledger, Query
from ...core.method import repeat
from ...core.problem import Problem
from ...core.space import Space
from ..comparison import Comparison, ahead
from ..discrete.neighbours import poll_neighbours
from ..local.dilation import Dilation
from ..local.interior import Interior

#: The share of x by which it is first moved. A window is a length divided by this.
REACH = 0.1
#: The poll's steps, in lengths. One within a factor of 30 of the best still shows a share of the
#: gain. The last is so short that it measures the function's noise.
_RUNGS = ((3e-2, 1e-3, 3e-5, 1e-6, 3e-8, 1e-9, 1e-11), (3e-1, 3e-2, 5e-3, 1e-3))
#: The last step follows a variable's size if that is less than its length, by up to this factor.
_OWN = 1000
#: Rises to either side that cancel to within one part in this many are a slope, and no noise.
_STRAIGHT = 32
#: Once the reach has been narrowed, a gain below this share of the change over a length is none.
#: Before that, x may be far larger than the features of the function, and the change with it.
_NEGLIGIBLE = (1e-12, 1e-6)
#: It may be so until the reach is this fine. In float64, a gain of this share of the value is real
#: until then, and after that one of this share of a change that exceeds the value.
_FINE, _REAL = 1e-6, 1e-6
#: A function that hardly changes with x, as at x = 0, is measured by this share of its value.
_OF_VALUE = 1e-2
#: The shortest length that is looked for, in widths.
_SHORTEST = (1e-40, 1e-22)
#: A variable smaller than this share of its window has its length measured.
_SMALL = 1 / 16
#: The most variables that are probed, and how many share a batch.
_MOST, _AT_ONCE = 256, 16
#: The moves of all of x: each a tenth of the one before.
_JOINT = (7, 3)
#: Across a kink the slope jumps by the same amount at two rungs, to within this factor,
_SAME_JUMP = 2.5
#: and the values show it by more than this share of the change over a length.
_SHOWN = (1e-9, 1e-5)


class Findings(NamedTuple):
    """What the probes say about a point."""

    window: Array  # the width that suits each variable
    variation: Array  # of the objective and each constraint over that; inf where it is unknown
    tolerance: Array  # a gain that does not count
    improved: Array  # a probe was clearly better
    flat: Array  # no probe, near or far, had another value


class _Sizes(NamedTuple):
    reach: Array  # the share of x within which the active constraints are about linear
    changes: Array  # what counts as a real change of the objective and of each constraint
    flat: Array


class _Ladder(NamedTuple):
    """The probes of one chunk of variables, and what earlier chunks found."""

    chunk: Array
    rung: Array  # -1 during the bisection
    low: Array  # the longest length that was not too long
    high: Array
    lengths: Array  # (chunks, variables)
    variation: Array
    noise: Array
    jump: Array  # of the slope across the point along each variable, at the last rung
    kinked: Array


def poll_cost(size: int) -> int:
    """About the evaluations that `examine` takes."""
    return 32 + 20 * min(size, _MOST)


def examine(
    problem: Problem, ledger: Ledger, whole: Array, reach: Array, far: int
) -> tuple[Ledger, Findings]:
    """Probe around the best point. `whole` is the widest window, in the problem's coordinates.

    `far` samples of the window help to tell a flat function from a flat step.
    Integers and choices are held meanwhile, and then moved one at a time.
    """
    if not problem.space.discrete.any():
        return _examine_continuous(problem, ledger, whole, reach, far)
    held, whole = problem.hold(ledger.best.point), jnp.where(problem.space.discrete, 0, whole)
    ledger, found = _examine_continuous(held, ledger, whole, reach, far)
    base = ledger.best
    ledger, flat = poll_neighbours(problem, ledger)
    return ledger, found._replace(
        window=jnp.where(problem.space.discrete, problem.space.width, found.window),
        improved=found.improved
        | ahead(ledger.best, base.violation, ledger.best.value < base.value),
        flat=flat & (found.flat | jnp.all(whole == 0)),
    )


def _examine_continuous(
    problem: Problem, ledger: Ledger, whole: Array, reach: Array, far: int
) -> tuple[Ledger, Findings]:
    interior, dilation, cut = Interior(), Dilation(), jnp.array(False)
    exact = problem.measure is not None
    if interior.suits(problem) and exact:
        ledger, cut = interior.run(problem, *interior.is_needed(problem, ledger))
    ledger, found, base, kinked = _poll(problem, ledger, whole, reach, far)
    if interior.suits(problem) and not exact:
        # Differences are too rough to show that slopes balance, and too costly to take on spec.
        ledger, cut = interior.run(problem, ledger, found.improved)
    if dilation.suits(problem) and not problem.traits.smooth:
        # A search of the whole domain ends on descents that agree, which is evidence of this kind.
        # So it spends only what is left, where a single descent must pay in full or fail.
        until = where(kinked, ledger.budget if far else jnp.int32(MAX_COUNT), 0)
        lengths, change = REACH * found.window, REACH * found.variation[0]
        ledger, rounding = dilation.run(problem, ledger, lengths, change, until)
        tolerance = found.tolerance + rounding
        improved = found.improved | (ledger.best.value < base.value - tolerance)
        found = found._replace(tolerance=tolerance, improved=improved)
    return keep_on_tie(ledger, base), found._replace(improved=found.improved | cut)


def keep_on_tie(ledger: Ledger, base: Entry) -> Ledger:
    """A tie goes to the later point, but a probe must not take an optimum off its bound."""
    tied = (ledger.best.value == base.value) & (ledger.best.violation == base.violation)
    return ledger._replace(best=select(tied, base, ledger.best))


def _poll(
    problem: Problem, ledger: Ledger, whole: Array, reach: Array, far: int
) -> tuple[Ledger, Findings, Entry, Array]:
    """It also returns the point that was examined, and whether that lies on a kink."""
    ledger, base, sizes = _move_jointly(problem, ledger, whole, reach, far)
    probes = _Probes(problem, base, sizes, whole)
    ledger, ladder = repeat(probes.done, probes.step, ledger, probes.begin())
    ledger = keep_on_tie(ledger, base)
    variation = ladder.variation / (REACH * by_precision(whole, *_RUNGS)[0])
    variation = where(variation > 0, jnp.maximum(variation, sizes.changes / REACH), jnp.inf)
    tolerance = _margin(problem, base.value, variation[0])
    tolerance += _negligible(base.value, sizes.changes[0], reach)
    tolerance += 4 * ladder.noise / len(probes.chosen)
    if ledger.noise is not None:
        tolerance += ledger.noise.tolerance
    improved = ahead(ledger.best, base.violation, ledger.best.value < base.value - tolerance)
    window = probes.all_lengths(ladder.lengths) / REACH
    if problem.limits is None:
        # At x = 0 with f = 0 there is no scale but that of the function's rounding.
        window = where(sizes.changes[0] > 0, window, problem.space.width)
    window = jnp.maximum(window, 2 * jnp.abs(ledger.best.point - base.point))
    return ledger, Findings(window, variation, tolerance, improved, sizes.flat), base, ladder.kinked


def _margin(problem: Problem, value: Array, variation: Array) -> Array:
    """The gain that rounding, or the constraints' tolerance, explains."""
    if problem.limits is not None:
        unit = jnp.minimum(problem.limits.objective_unit, variation)
        problem = dataclasses.replace(problem, limits=problem.limits._replace(objective_unit=unit))
    return Comparison(problem).margin(value)


def _negligible(value: Array, change: Array, reach: Array) -> Array:
    """The gain that is none beside the `change` over a length."""
    slight = by_precision(value, *_NEGLIGIBLE) * change
    if by_precision(value, True, False):
        last = where(change > jnp.abs(value), _REAL * change, slight)
        slight = where(reach > _FINE, jnp.minimum(slight, _REAL * jnp.abs(value)), last)
    return where(reach < REACH, slight, 0)


def _values(seen: Entry | Answer) -> Array:
    """The objective and the scaled constraints, along a last axis."""
    objective = seen.value if isinstance(seen, Entry) else seen.objective
    return jnp.concatenate([objective[..., None], seen.constraints], axis=-1)


def _finite(values: Array) -> Array:
    return where(jnp.isfinite(values), values, 0)


def _continuous(space: Space, point: Array) -> Array:
    return jnp.where(space.discrete, 0, point) if space.discrete.any() else point


def _move_jointly(
    problem: Problem, ledger: Ledger, whole: Array, reach: Array, far: int
) -> tuple[Ledger, Entry, _Sizes]:
    """Move all of x by shares of itself. It also returns the point to be examined."""
    space, base = problem.space, ledger.best
    x, seed = base.point, jnp.array([7, 8], jnp.uint32)
    rungs = 1 if problem.limits is None else by_precision(x, *_JOINT)
    shares = reach * (0.1 ** np.arange(rungs)).astype(x.dtype)
    draws = random.uniform(seed, x.shape, x.dtype) - 0.5
    moves = shares[:, None] * (jnp.minimum(jnp.abs(x), whole) * (draws + jnp.sign(draws) / 2))[None]
    # Descents approach a minimum at 0 for ever, finding a new scale each time.
    own = _continuous(space, x)
    vanishing = jnp.all(space.boxed & (jnp.abs(own) <= eps(x) ** 0.5 * whole)) & jnp.any(own != 0)
    near = space.project(jnp.concatenate([x[None] + moves, x[None] - moves, 0 * x[None]]))
    points = jnp.concatenate([near, space.sample(seed, far)])
    wanted = ((np.arange(len(points)) != 2 * rungs) | vanishing) & jnp.any(whole > 0)
    ledger, answer = problem.evaluate(ledger, Query(points, wanted))

    at_zero = vanishing & jnp.all(_continuous(space, ledger.best.point) == 0)
    base = select(at_zero, ledger.best, base)
    rises = where(at_zero, 0, _values(answer) - _values(base)[None])
    up, down = rises[:rungs], rises[rungs : 2 * rungs]
    # The lesser side, since a penalty of 1e10 may begin right beside the point.
    changes = _finite(jnp.fmin(jnp.abs(up), jnp.abs(down)))
    sizes, rung = jnp.abs(_values(base)), jnp.int32(0)
    if problem.limits is not None:
        slack = problem.limits.slack(base.constraints)
        sizes = jnp.maximum(sizes, jnp.append(sizes[0], _finite(jnp.abs(slack))))
        odd, even = jnp.abs(up - down)[:, 1:], jnp.abs(up + down)[:, 1:]
        unclipped = jnp.all(near[:rungs] + near[rungs:-1] - 2 * x[None] <= jnp.abs(moves) / 8, 1)
        curved = jnp.any((slack[None] <= odd) & (even > 2 * odd), axis=1) & unclipped
        rung = jnp.argmin(curved).astype(jnp.int32)
    changes = jnp.maximum(changes[rung], _OF_VALUE * _finite(sizes))
    flat = jnp.all(~answer.evaluated | (answer.objective == base.value))
    return ledger, base, _Sizes(shares[rung], changes, flat & jnp.any(answer.evaluated))


class _Probes:
    """Steps along single variables. On a simplex another weight pays for each."""

    def __init__(self, problem: Problem, base: Entry, sizes: _Sizes, whole: Array) -> None:
        space, x = problem.space, base.point
        self.problem, self.base, self.sizes, self.whole = problem, base, sizes, whole
        self.chosen = np.linspace(0, space.size - 1, min(space.size, _MOST)).round().astype("int32")
        lanes, padded = equal_chunks(len(self.chosen), _AT_ONCE)
        self.order = jnp.asarray(np.resize(self.chosen, padded).reshape(-1, lanes))
        step, self.partner = space.stencil(x, 1e-3)
        self.movable = step != 0
        rise, fall, paid = space.upper - x, x - space.lower, self.partner >= 0
        self.rise = jnp.minimum(rise, where(paid, fall[self.partner], jnp.inf))
        self.fall = jnp.minimum(fall, where(paid, rise[self.partner], jnp.inf))
        bounded = jnp.isfinite(space.upper - space.lower)
        own = where(bounded, jnp.minimum(jnp.abs(x), whole), jnp.abs(x))
        self.floor = by_precision(x, *_SHORTEST) * whole
        self.least = where(space.boxed, jnp.maximum(sizes.reach * own, self.floor), REACH * whole)
        self.most = where(self.least < _SMALL * REACH * whole, REACH * whole, self.least)
        # The status of a target does not rest on a poll, so one rung gives the variation.
        self.rungs = np.array(by_precision(x, *_RUNGS), x.dtype)[
            : 1 if problem.target is not None else None
        ]

    def begin(self) -> _Ladder:
        blank = jnp.zeros(self.order.shape, self.whole.dtype)
        variation, zero = jnp.zeros_like(self.sizes.changes), blank[0, 0]
        found = blank, variation, zero, blank[0], jnp.array(False)
        return _Ladder(jnp.int32(0), *self._bracket(jnp.int32(0)), *found)

    def done(self, ladder: _Ladder) -> Array:
        return ladder.chunk >= len(self.order)

    def step(self, ledger: Ledger, ladder: _Ladder) -> tuple[Ledger, _Ladder]:
        which, bisecting = self.order[ladder.chunk], ladder.rung < 0
        middle = jnp.sqrt(ladder.low) * jnp.sqrt(ladder.high)
        length = where(ladder.low > self.floor[which], ladder.low, ladder.high)
        length = where(length > 4 * self.floor[which], length, self.most[which])
        # Beside a variable of a higher power, a length can be far more than its variable's size.
        own, last = jnp.abs(self.base.point[which]), ladder.rung == max(len(self.rungs) - 1, 1)
        span = where(last & (own < length) & (_OWN * own > length), own, length)
        tried = where(bisecting, middle, span * jnp.asarray(self.rungs)[ladder.rung])
        wanted = self.movable[which] & (~bisecting | _open(ladder.low, ladder.high))
        ledger, rises, moved = self._measure(ledger, which, tried, wanted)

        long = self._too_long(rises, moved)
        low = where(bisecting & wanted & ~long, middle, ladder.low)
        high = where(bisecting & wanted & long, middle, ladder.high)
        going = bisecting & jnp.any(_open(low, high) & wanted)
        rung = where(going, ladder.rung, ladder.rung + 1)
        lesser = _finite(jnp.min(where(moved[:2, :, None], jnp.abs(rises[:2]), jnp.inf), axis=0))
        # Where x is far larger than the function's features, even the last rung shows a slope.
        uneven = where(moved[0] & moved[1], jnp.abs(rises[0, :, 0] + rises[1, :, 0]), jnp.inf)
        noise = jnp.sum(jnp.fmin(lesser[:, 0], _STRAIGHT * uneven))
        jump = self._jump(which, rises[:2, :, 0], tried, moved[0] & moved[1] & ~bisecting)
        same = (jump < _SAME_JUMP * ladder.jump) & (ladder.jump < _SAME_JUMP * jump)
        over, chunk = rung == len(self.rungs), ladder.chunk
        return ledger, _Ladder(
            chunk + over.astype(jnp.int32),
            *select(over, self._bracket(chunk + 1), (rung, low, high)),
            lax.dynamic_update_index_in_dim(ladder.lengths, length, chunk, 0),
            jnp.maximum(ladder.variation, where(ladder.rung == 0, jnp.max(lesser, axis=0), 0)),
            ladder.noise + where(over & (ladder.rung > 0), noise, 0),
            where(over, 0, jump),
            ladder.kinked | jnp.any(same),
        )

    def _jump(self, which: Array, rises: Array, length: Array, known: Array) -> Array:
        """The slope after the point less that before it, over `length`; 0 if that is unknown."""
        up, down = jnp.minimum(length, self.rise[which]), jnp.minimum(length, self.fall[which])
        jump = rises[0] / up + rises[1] / down
        least = by_precision(length, *_SHOWN) * self.sizes.changes[0]
        least += 16 * eps(length) * jnp.abs(self.base.value)
        return where(known & (jump * length > least), jump, 0)

    def all_lengths(self, measured: Array) -> Array:
        """A length for every variable. Those not probed are no shorter than the shortest."""
        measured = measured.ravel()[: len(self.chosen)]
        if len(self.chosen) == len(self.whole):
            return measured
        whole = self.whole[self.chosen]
        share = jnp.min(divide(measured, whole), where=whole > 0, initial=REACH)
        return jnp.maximum(self.least, share * self.whole).at[self.chosen].set(measured)

    def _bracket(self, chunk: Array) -> tuple[Array, Array, Array]:
        which = self.order[jnp.minimum(chunk, len(self.order) - 1)]
        low, high = self.least[which], self.most[which]
        return where(jnp.any(_open(low, high)), jnp.int32(-1), jnp.int32(0)), low, high

    def _measure(
        self, ledger: Ledger, which: Array, length: Array, wanted: Array
    ) -> tuple[Ledger, Array, Array]:
        """The rises of all functions a step up and down, and the mask of steps taken.

        With constraints, a third step goes half as far to the roomier side.
        """
        space, x = self.problem.space, self.base.point
        up, down = jnp.minimum(length, self.rise[which]), jnp.minimum(length, self.fall[which])
        steps = [up, -down]
        if self.problem.limits is not None:
            steps.append(where(up >= down, up, -down) / 2)
        moves = jnp.stack(steps)
        # A side with next to no room says nothing about the length, but may still be better.
        roomy = 2 * jnp.abs(moves) >= jnp.maximum(up, down)[None]
        axis = jnp.arange(space.size, dtype=jnp.int32)[None]
        own, other = axis == which[:, None], axis == self.partner[which][:, None]
        directions = own.astype(x.dtype) - other.astype(x.dtype)
        points = (x[None, None] + moves[:, :, None] * directions[None]).reshape(-1, space.size)
        points = jnp.clip(points, space.lower[None], space.upper[None])
        points = points if space.convex else space.project(points)
        query = Query(points, (wanted[None] & (moves != 0)).ravel())
        ledger, answer = self.problem.evaluate(ledger, query)
        rises = (_values(answer) - _values(self.base)[None]).reshape(*moves.shape, -1)
        moved = answer.evaluated.reshape(moves.shape) & roomy
        if self.problem.limits is not None:
            rises = rises.at[2].set(where((up >= down)[:, None], rises[0], rises[1]) - 2 * rises[2])
        return ledger, rises, moved

    def _too_long(self, rises: Array, moved: Array) -> Array:
        """Whether the objective has risen on both sides, or a constraint has bent."""
        changes, rise = self.sizes.changes, rises[:2, :, 0]
        better = jnp.min(where(moved[:2] & ~jnp.isnan(rise), rise, jnp.inf), axis=0)
        if self.problem.limits is None:
            return better > changes[0]
        # The third row is the second difference along the roomier side.
        change = jnp.max(where(moved[:2, :, None], jnp.abs(rises[:2]), 0), axis=0)
        bent = jnp.abs(rises[2]) > jnp.maximum(changes[None], change / 4)
        far = (better > changes[0]) | ((better < -changes[0] / REACH) & (changes[0] > 0))
        # An objective that is just a variable, as in a minimax, has its scale from the constraints.
        felt = bent[:, 0] | jnp.any(change[:, 1:] > changes[None, 1:], axis=1)
        return (far & felt) | jnp.any(bent[:, 1:], axis=1)


def _open(low: Array, high: Array) -> Array:
    """Whether a bisection goes on: a length is wanted only to within a factor of four."""
    return high > 4 * low
