"""The default's descents on the diffused objective: where they start, and how long they last."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...core import random
from ...core.arrays import argmin, divide, once, row, select, where
from ...core.ledger import Answer, Entry, Ledger, Query
from ...core.method import Stepper, drive
from ...core.problem import Problem
from ...core.reductions import sums
from ...core.space import Space
from ...methods.comparison import Comparison
from ...methods.sampling.smoothing import CLOUD, Clouds, Smoothing
from ...staging.jaxprs import largest
from ...staging.kernel import fused
from .efforts import Rivals
from .layout import Layout
from .stopping import Trials

#: The clouds' radii, in spreads. The widest just fits a box.
_RADII = (0.5, 0.15, 0.05)
_FIRST_STEPS = 4
#: The rounds without gain that new tracks are allowed, and that a gain buys. A round in which they
#: do no better than random starts costs as much as new tracks get.
_FIRST_CREDIT, _CREDIT_FOR_GAIN = 3, 4
#: Tracks that are to find another funnel start at the farthest from the best point of this many
#: samples, with radii smaller by this factor, so that they do not see the one that is known.
_CANDIDATES, _LOCAL = 8, 0.4
#: XLA shares a kernel between CPU cores only if its arrays hold about this many numbers.
_SHARED = 36_000
#: The most numbers that the gradients of a wide batch may hold.
_HELD = 2**22
#: With fewer variables, a batch of that size is more than most searches need in all.
_MANY = 80


class SmoothingSchedule(NamedTuple):
    """Tracks grow while they lead to better minima than random starts do, and then start anew.

    Every array has a first axis for the sets of tracks, which are independent.
    """

    clouds: Clouds
    record: Array  # the best minimum that these tracks have led to
    credit: Array  # rounds left before they end
    blind: Array  # they did not start at the best point, so their end is evidence
    number: Array  # how many have been started; at first, the set's index

    @classmethod
    def asleep(cls, layout: Layout, start: Array, seed: Array) -> "SmoothingSchedule":
        def one(index: Array) -> SmoothingSchedule:
            radii, worst = jnp.array(_RADII, start.dtype), jnp.full((), jnp.inf, start.dtype)
            clouds = Smoothing().begin(start, radii, random.fold(seed, index))
            return cls(clouds, worst, jnp.int32(0), jnp.array(False), index)

        return _each(one, jnp.arange(layout.sets, dtype=jnp.int32))

    @property
    def opening(self) -> Array:
        """Whether the first tracks are still going."""
        return self.number[0] == 1

    @property
    def bottoms(self) -> Array:
        return self.clouds.bowls[:, :, 0].reshape(self.clouds.radii.size, -1)

    def serve(
        self, problem: Problem, ledger: Ledger, layout: Layout, wanted: Array
    ) -> tuple[Ledger, "SmoothingSchedule"]:
        """Take the steps that are owed: singly while a track travels, and then in wide batches."""
        cloud = max(layout.width // layout.sets, CLOUD)
        single = _SideBySide(Smoothing(1, cloud))
        stride = _stride(problem) if layout.sets == 1 else 1

        def until(clouds: Clouds) -> Array:
            settled = jnp.all(clouds.steps >= _FIRST_STEPS) & (stride > 1)
            return single.done(clouds) | settled | ~wanted

        ledger, clouds = fused(lambda: drive(single, problem, ledger, self.clouds, until))
        if stride > 1:
            # A small debt is not worth a whole batch.
            clouds = clouds._replace(
                owed=where(wanted & (4 * clouds.owed < stride), 0, clouds.owed)
            )
            wide = _SideBySide(Smoothing(stride, cloud))
            ledger, clouds = drive(
                wide, problem, ledger, clouds, lambda now: wide.done(now) | ~wanted
            )
        return ledger, self._replace(clouds=clouds)

    def advance(
        self,
        compare: Comparison,
        scores: Array,
        rivals: Rivals,
        best: Entry,
        served: Array,
    ) -> tuple["SmoothingSchedule", Trials]:
        """Plan the next steps from the `scores` of the descents from each track's end."""

        def one(own: SmoothingSchedule, scores: Array) -> tuple[SmoothingSchedule, Array]:
            going = select(
                served, _go_on(own, compare, scores, rivals.before, rivals.by_chance), own
            )
            over = once(going.credit <= 0)
            hit = compare.level(going.record, best.value)
            anew = _start_anew(going, compare.problem.space, best, hit)
            return select(over, anew, going), over & own.blind & jnp.stack([hit, True])

        planned, ends = _each(one, self, scores)
        return planned, Trials.of(*ends.T)


def _go_on(
    own: SmoothingSchedule, compare: Comparison, scores: Array, before: Array, by_chance: Array
) -> SmoothingSchedule:
    """One set after a round, with more steps owed."""
    top, clouds = jnp.min(scores), own.clouds
    gained = (top < own.record) & ~compare.level(own.record, top)
    credit = where(gained, _CREDIT_FOR_GAIN, own.credit - 1)
    # Tracks that lead to a best point that was already known have shown what they can.
    known = compare.level(top, before) & compare.level(before, top)
    credit = where(known, where(gained, 0, own.credit - 2), credit)
    credit = where(compare.below(top, by_chance), credit, own.credit - _FIRST_CREDIT)
    # A wider cloud learns faster, so it keeps up with a narrower one that is ahead by luck.
    rank, most = jnp.arange(len(_RADII), dtype=jnp.int32) - argmin(scores), jnp.max(clouds.steps)
    owed = where(rank == 0, most // 2 + 2, where(rank < 0, most // 3 + 2, most // 16))
    # A longer turn would keep the other stages, and the stopping rule, waiting.
    owed = jnp.minimum(owed, 2 * compare.problem.space.size + 40)
    record = jnp.minimum(top, own.record)
    return own._replace(clouds=clouds._replace(owed=owed), record=record, credit=credit)


def _start_anew(own: SmoothingSchedule, space: Space, best: Entry, hit: Array) -> SmoothingSchedule:
    """New tracks, in turn: over the whole window, twice far from the best point, and near it."""
    seed, turn, dtype = own.clouds.seed, own.number % 4, best.point.dtype
    close, local = (turn == 3) & ~hit, turn > 0
    closer = jnp.exp(-4 * random.uniform(seed, (), dtype))
    factor = where(close, closer, where(local, _LOCAL, jnp.ones_like(closer)))
    start = where(local & ~close, _far_from(space, best.point, ~seed), best.point)
    clouds = Smoothing().begin(start, jnp.array(_RADII, dtype) * factor, random.fold(seed, 1))
    return SmoothingSchedule(
        clouds._replace(owed=clouds.owed + _FIRST_STEPS),
        # A close look leads back to the best point, which is no gain.
        record=where(close, best.value, jnp.inf),
        credit=jnp.int32(_FIRST_CREDIT),
        blind=~close,
        number=own.number + 1,
    )


def _far_from(space: Space, point: Array, seed: Array) -> Array:
    samples = space.sample(seed, _CANDIDATES)
    return row(samples, argmin(-sums(divide(samples - point[None], space.spread[None]) ** 2)[0]))


@dataclasses.dataclass(frozen=True)
class _SideBySide(Stepper[Clouds]):
    """Several sets of tracks in one batch. A set that owes no step is padding."""

    single: Smoothing

    needs_gradients = True

    def ask(self, problem: Problem, state: Clouds) -> Query:
        points = _each(lambda own: self.single.ask(problem, own).points, state)
        sets, cloud, size = points.shape
        active = jnp.repeat(jnp.any(state.owed > 0, axis=1), cloud) if sets > 1 else None
        return Query(points.reshape(-1, size), active)

    def tell(self, problem: Problem, state: Clouds, answer: Answer) -> Clouds:
        sets = len(state.owed)
        parts = jax.tree.map(lambda a: a.reshape(sets, len(a) // sets, *a.shape[1:]), answer)
        told = _each(lambda own, part: self.single.tell(problem, own, part), state, parts)
        return told if sets == 1 else select(jnp.any(state.owed > 0, axis=1), told, state)

    def done(self, state: Clouds) -> Array:
        return jnp.all(state.owed <= 0)


def _each(function: Callable[..., Any], *sets: Any) -> Any:
    """`vmap`, which for a single set would turn every slice into a slower gather."""
    if len(jax.tree.leaves(sets)[0]) > 1:
        return jax.vmap(function)(*sets)
    return jax.tree.map(lambda a: a[None], function(*jax.tree.map(lambda a: a[0], sets)))


def _stride(problem: Problem) -> int:
    """The steps in a wide batch: 1 for a function whose own arrays are large enough to share."""
    space, measure = problem.space, problem.measure
    # A second loop takes half a second to compile; with constraints, it would seldom run.
    if space.size < _MANY or problem.limits is not None or measure is None or problem.outside:
        return 1
    forward, backward = (
        largest(jax.make_jaxpr(function)(space.center).jaxpr)
        for function in (measure, jax.grad(measure, has_aux=True))
    )
    # The gradient of a long loop keeps every step, however small its arrays are.
    stride = -(-_SHARED // (CLOUD * max(space.size, forward)))
    return stride if stride * CLOUD * backward <= _HELD else 1
