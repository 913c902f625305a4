"""Distances, neighbourhoods and starts. Points are rows of variables in the user's units."""

import copy
import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from ..core import random
from ..core.arrays import PyTree, eps, where
from ..core.checks import assign, settings, static
from ..core.distinct import scale_of
from ..domains.declare import Box, Simplex, Unbounded
from ..domains.flat import Flat, widths_of
from ..domains.product import ProductSpace


@settings
@dataclasses.dataclass(frozen=True, eq=False)
class Geometry:
    domain: PyTree  # with indices for options
    tol: Any
    dtype: Any = static()
    #: The radius of the neighbourhood in which a point is tested, in units of `tol`.
    radius: int = static(8)

    @property
    def flat(self) -> Flat:
        return Flat(self.domain, self.dtype)

    def scale(self, x: Array) -> Array:
        """Each variable's unit at a point."""
        return scale_of(jnp, x, jnp.asarray(widths_of(self.domain), self.dtype))

    def resolution(self, x: Array) -> Array:
        """How far each variable may be from a point's, and count as the same."""
        least = 16 * eps(x) * jnp.abs(x) + float(jnp.finfo(self.dtype).tiny)
        return lax.stop_gradient(
            jnp.maximum(jnp.asarray(self.tol, self.dtype) * self.scale(x), least)
        )

    def distances(self, x: Array, others: Array) -> Array:
        """In units of the resolution; inf to a row of NaN, or where an integer differs."""
        gaps = jnp.abs(others - x[None])
        gaps = where(self.flat.whole[None] & (gaps > 0), jnp.inf, gaps / self.resolution(x)[None])
        return jnp.max(where(jnp.isnan(gaps), jnp.inf, gaps), 1)

    def around(self, x: Array, reach: Array | None = None) -> PyTree:
        """The part of the domain near a point. Integers and choices keep their range."""
        flat = self.flat
        reach = self.radius * self.resolution(x) if reach is None else reach
        lower, upper = flat.limits()
        parts: list[Any] = []
        lower, upper = jnp.maximum(lower, x - reach), jnp.minimum(upper, x + reach)
        for part, own in zip(flat.parts, flat.slices, strict=True):
            part = Box(0, 1) if isinstance(part, Unbounded) else copy.copy(part)
            if isinstance(part, Box | Simplex):
                shape = flat.parts[len(parts)].shape
                assign(part, lower=lower[own].reshape(shape), upper=upper[own].reshape(shape))
            parts.append(part)
        return flat.structure.unflatten(parts)

    def _space(self, domain: PyTree = None) -> ProductSpace:
        return ProductSpace(self.domain if domain is None else domain, self.dtype)

    def projected(self, points: Array, domain: PyTree = None) -> Array:
        space, (lower, upper) = self._space(domain), self.flat.limits()
        points = space.encode(self.flat.unravel(jnp.clip(points, lower[None], upper[None])))
        return self.flat.ravel(space.decode(space.project(points)))

    def probes(self, x: Array, reach: Array, pairs: int, domain: PyTree = None) -> Array:
        """Points of the domain in opposite pairs round `x`, for each row of greatest steps."""
        shares = 2 * random.uniform(jnp.array([7, 8], jnp.uint32), (pairs, len(x)), self.dtype) - 1
        shares = where(self.flat.whole[None], 0, (shares + jnp.sign(shares)) / 2)
        steps = jnp.concatenate([shares, -shares])[None] * reach[:, None]
        return self.projected(x[None] + steps.reshape(-1, len(x)), domain)

    def samples(self, count: int) -> Array:
        space = self._space()
        return self.flat.ravel(space.decode(space.sample(jnp.array([9, 10], jnp.uint32), count)))

    def starts(self, seed: Array, done: Array, known: Array, hits: Array, numbers: Array) -> Array:
        """A start for each of `numbers`, after `done` others.

        Half are spread evenly, which seldom hits a small basin. But small basins tend to lie
        beside others, or in line with them: so a quarter step from a known point by about the
        distance to its neighbour, and a quarter mix the coordinates of known points.
        """
        space, count, size = self._space(), len(numbers), known.shape[1]
        seeds = [random.fold(random.fold(seed, done), index + 1) for index in range(5)]
        even = space.cover(seed, done // 2, count)
        real, found = hits > 0, jnp.sum(hits > 0, dtype=jnp.int32)
        points = where(real[:, None], space.encode(self.flat.unravel(known)), space.center[None])
        # Points that few descents have reached are where the basins are small.
        weights = jnp.cumsum(where(real, 1 / jnp.maximum(hits, 1).astype(self.dtype), 0))
        draws = random.uniform(seeds[0], (count, 1), self.dtype) * weights[-1]
        parents = points[jnp.minimum(jnp.sum(draws > weights[None], 1), len(known) - 1)]
        apart = jnp.max(jnp.abs(parents[:, None] - points[None]), 2)
        spacing = jnp.min(where(real[None] & (apart > 0), apart, jnp.inf), 1, keepdims=True)
        steps = random.normal(seeds[1], (count, size), self.dtype) * spacing
        donors = random.integers(seeds[2], (count, size), jnp.maximum(found, 1))
        kept = random.uniform(seeds[3], (count, size), self.dtype) < 0.5
        mixed = where(kept, parents, jnp.take_along_axis(points, donors, 0)) + steps / 64
        guided = where((numbers % 2 == 0)[:, None], mixed, parents + steps)
        usable = (numbers >= count // 2)[:, None] & jnp.isfinite(spacing)
        return self.flat.ravel(
            space.decode(space.project(where(usable, space.reflect(guided), even)))
        )
