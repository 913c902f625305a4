"""Finding points that have not been evaluated, as a finite domain needs."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..core import loops, random
from ..core.arrays import argmin, eps, row, where
from ..core.space import Space
from .archive import Archive

#: The points that are tried at once.
_TRIES = 64


class Taken(NamedTuple):
    """The points that have been evaluated, or are being."""

    points: Array
    mask: Array

    @classmethod
    def of(cls, archive: Archive, pending: Array, waiting: Array) -> "Taken":
        return cls(jnp.concatenate([archive.points, pending]), jnp.append(archive.filled, waiting))

    def holds(self, points: Array) -> Array:
        """Whether each of `points` is among them, up to rounding."""
        return jnp.any(same(points[:, None], self.points[None]) & self.mask[None], axis=1)


def same(a: Array, b: Array) -> Array:
    """Whether points differ only by rounding."""
    return jnp.all(jnp.abs(a - b) <= 2 * eps(a) * jnp.abs(a), axis=-1)


def count_points(space: Space) -> Array:
    """How many points the domain has, as a float; inf if any variable is continuous."""
    return jnp.prod(where(space.spread > 0, space.levels, 1))


def novel(space: Space, taken: Taken, point: Array, seed: Array) -> tuple[Array, Array]:
    """`point`, or one as near as can be found that is not taken; and whether there is any."""

    def nearby() -> tuple[Array, Array]:
        shape, dtype = (_TRIES, space.size), point.dtype
        least = jnp.maximum(space.cell(point) / space.size**0.5 / 2, space.spread / 100)
        growth = jnp.linspace(0, 1, _TRIES, dtype=dtype)[:, None] ** 2
        moves = random.normal(seed, shape, dtype) * (least[None] + growth * space.spread[None] / 2)
        tries = space.project(point[None] + moves)
        held = taken.holds(tries)
        first = row(tries, argmin(held.astype(jnp.int32)))
        return loops.cond(
            held.all(), lambda: _first_free(space, taken, first), lambda: (first, ~held.all())
        )

    held = taken.holds(point[None])[0]
    return loops.cond(held, nearby, lambda: (point, ~held))


def _first_free(space: Space, taken: Taken, point: Array) -> tuple[Array, Array]:
    """Count through the discrete coordinates' values until a point is not taken."""
    levels = where(space.levels < jnp.inf, space.levels, 1)
    strides = jnp.append(jnp.ones_like(levels[0]), jnp.cumprod(levels)[:-1])
    last = jnp.minimum(jnp.prod(levels), len(taken.mask) + 1)

    def look(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        index = carry[0] + jnp.arange(_TRIES, dtype=point.dtype)
        # The half keeps a quotient that is rounded down from losing a whole number.
        ranks = jnp.floor((index[:, None] + 0.5) / strides[None]) % levels[None]
        tries = space.with_ranks(jnp.broadcast_to(point[None], ranks.shape), ranks)
        held = taken.holds(tries)
        return carry[0] + _TRIES, row(tries, argmin(held.astype(jnp.int32))), ~held.all()

    start = jnp.zeros_like(last), point, jnp.array(False)
    return loops.while_loop(lambda carry: ~carry[2] & (carry[0] < last), look, start)[1:]
