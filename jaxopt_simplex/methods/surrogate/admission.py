"""Turning a proposal into a point worth an evaluation: one that is feasible, and is new."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...core import loops, random
from ...core.arrays import argmin, eps, row, select, where
from ...core.penalty import Limits
from ...core.space import Space
from ..novelty import Taken, count_points, novel
from .feasibility import Restrictions


class _Try(NamedTuple):
    point: Array
    miss: Array  # of the known constraints
    repeats: Array


@dataclasses.dataclass(frozen=True)
class Admission:
    """The rules for a point that is to be evaluated."""

    space: Space
    restrictions: Restrictions | None
    limits: Limits | None
    blur: Array | None = None  # widens the gap round the first of the taken points, one by one
    tries: int = 48  # ever further from the proposal
    most_counted: int = 2**16  # points of a finite domain that are gone through, one by one
    chunk: int = 64  # of those at once

    @property
    def constrained(self) -> bool:
        return self.restrictions is not None and bool(self.restrictions.known.any())

    def admit(
        self, point: Array, taken: Taken, seed: Array, gap: Array | None = None
    ) -> tuple[Array, Array]:
        """A point near `point`; and False if it is sure that no feasible one is left.

        It meets the known constraints, and differs from each that is taken by more than `gap` in
        some coordinate. If no point is found that does both, the constraints come first.
        """
        space, finite = self.space, self.space.discrete.all()
        if not self.constrained and (finite or gap is None):
            return novel(space, taken, point, seed)
        gap = where(jnp.asarray(space.discrete), 0, 0 * point if gap is None else gap)
        least = jnp.maximum(space.cell(point) / space.size**0.5 / 2, 2 * gap + eps(point))
        gaps = jnp.broadcast_to(gap[None], taken.points.shape)
        if self.blur is not None:
            blur = where(jnp.asarray(space.discrete)[None], 0, self.blur[:, None] + 0 * gap[None])
            gaps = gaps.at[: len(blur)].add(blur)

        def attempt(carry: tuple[Array, _Try]) -> tuple[Array, _Try]:
            number, best = carry
            own, growth = random.fold(seed, number), number.astype(point.dtype) / self.tries
            move = random.normal(own, point.shape, point.dtype) * (least + growth**2 * space.spread)
            new = where(number == 0, point, space.project(point + move))
            if self.restrictions is not None and self.limits is not None:
                new = self.restrictions.nearest(self.limits, new, own)
            close = jnp.abs(taken.points - new[None]) <= gaps + 2 * eps(new) * jnp.abs(new)[None]
            found = _Try(new, self.miss(new), jnp.any(close.all(axis=1) & taken.mask))
            # Where nothing is feasible, a new point at least says more than the least miss again.
            better = (found.miss == 0) & (best.miss > 0)
            alike = (found.miss == 0) == (best.miss == 0)
            better |= alike & where(
                found.repeats == best.repeats, found.miss < best.miss, best.repeats
            )
            return number + 1, select(better | (number == 0), found, best)

        def going(carry: tuple[Array, _Try]) -> Array:
            return (carry[0] < self.tries) & ((carry[1].miss > 0) | carry[1].repeats)

        start = jnp.int32(0), _Try(point, jnp.full((), jnp.inf, point.dtype), jnp.array(True))
        best = loops.while_loop(going, attempt, start)[1]
        if not finite:
            return best.point, jnp.array(True)
        countable = count_points(space) <= self.most_counted
        free, found = self._first_free(taken, countable & ((best.miss > 0) | best.repeats))
        return where(found, free, best.point), found | ~best.repeats | ~countable

    def exhausted(self, taken: Taken, wanted: Array) -> Array:
        """Whether every point that meets the known constraints is taken, as far as that shows."""
        if not self.space.discrete.all():
            return jnp.array(False)
        most = max(self.most_counted, len(taken.mask))
        wanted &= count_points(self.space) <= most
        return wanted & ~self._first_free(taken, wanted)[1]

    def miss(self, point: Array) -> Array:
        """0 if `point` meets the known constraints."""
        if self.restrictions is None or self.limits is None:
            return jnp.zeros((), point.dtype)
        return self.restrictions.miss(self.limits, point)

    def _first_free(self, taken: Taken, wanted: Array) -> tuple[Array, Array]:
        """Count through a finite domain until a point is feasible and is not taken."""
        space = self.space
        strides = jnp.append(jnp.ones_like(space.levels[0]), jnp.cumprod(space.levels)[:-1])

        def look(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            index = carry[0] + jnp.arange(self.chunk, dtype=strides.dtype)
            # The half keeps a quotient that is rounded down from losing a whole number.
            ranks = jnp.floor((index[:, None] + 0.5) / strides[None]) % space.levels[None]
            points = space.with_ranks(jnp.broadcast_to(space.center[None], ranks.shape), ranks)
            free = jax.vmap(self.miss)(points) == 0
            free = loops.seldom(free.any(), lambda free: free & ~taken.holds(points), free)
            return carry[0] + self.chunk, row(points, argmin((~free).astype(jnp.int32))), free.any()

        def going(carry: tuple[Array, Array, Array]) -> Array:
            return wanted & ~carry[2] & (carry[0] < count_points(space))

        start = jnp.zeros_like(strides[0]), space.center, jnp.array(False)
        return loops.while_loop(going, look, start)[1:]


def least_gap(space: Space, point: Array, resolution: float) -> Array:
    """That share of each variable's range; or of its size, where that is less and at least 1."""
    return resolution * jnp.minimum(space.width, jnp.maximum(jnp.abs(point), 1 / space.unit))
