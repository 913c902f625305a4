"""The geometry of simplices with limits. See `core.space.Space`."""

import dataclasses
import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core import random
from ..core.arrays import accelerated, align, argmin, divide, eps, horizon, power_of_two, where
from ..core.reductions import sums
from .projection import (
    choose_support,
    drawn_in,
    greatest,
    project_by_pairs,
    project_capped,
    project_shares,
    tally,
    total,
    total_and_tally,
    trim_shares,
)

#: Up to this many weights, comparing all pairs costs a GPU less than the launches that it saves.
_PAIRED = 64
#: A sample just inside a face is between these shares of the way to the centre.
_INSET = (1e-3, 1e-1)


@dataclasses.dataclass(frozen=True)
class SimplexBlock:
    """Simplices of one size and kind. Arrays have shape (rows, m), and points (..., rows, m)."""

    unit: Array
    lower: Array
    upper: Array
    mass: Array  # (rows, 1): the total less the floors
    caps: Array | None  # how far each weight may rise above its floor
    max_nonzero: int | None

    @classmethod
    def build(
        cls, lower: Array, upper: Array | None, totals: Array, max_nonzero: int | None
    ) -> "SimplexBlock":
        """From the limits in the user's units."""
        mass = jnp.maximum(totals - lower.sum(-1, keepdims=True), 0)
        unit = power_of_two(mass)
        lower, mass = lower / unit, mass / unit
        ceiling = jnp.full_like(lower, jnp.inf) if upper is None else upper / unit
        caps = None if upper is None else jnp.minimum(ceiling - lower, mass)
        return cls(jnp.broadcast_to(unit, lower.shape), lower, ceiling, mass, caps, max_nonzero)

    @property
    def m(self) -> int:
        return self.lower.shape[-1]

    @property
    def dim(self) -> int:
        return self.lower.size - len(self.lower)

    @property
    def width(self) -> Array:
        return jnp.broadcast_to(self.mass, self.lower.shape) if self.caps is None else self.caps

    @property
    def spread(self) -> Array:
        mean = (
            self.mass if self.caps is None else jnp.minimum(self.mass, total(self.caps) - self.mass)
        )
        return jnp.minimum(self.width, 2 * jnp.maximum(mean, 0) / (self.max_nonzero or self.m))

    @property
    def center(self) -> Array:
        # The loops of a projection have no derivative, and the limits may be carrying one.
        limits = {name: own for name, own in vars(self).items() if isinstance(own, Array)}
        fixed = dataclasses.replace(self, **lax.stop_gradient(limits))  # type: ignore[arg-type]
        return fixed._settle(fixed._normalised(fixed.width), self.max_nonzero is not None)

    def project(self, points: Array) -> Array:
        far = horizon(points)
        shares = jnp.clip(where(jnp.isnan(points), 0, self._shares(points)), -far, far)
        if self.max_nonzero is not None:
            kept, mass = align(self.lower > 0, points), align(self.mass, points)
            caps = None if self.caps is None else align(self.caps, points)
            shares = where(
                choose_support(shares, self.max_nonzero, kept, mass, caps), shares, -jnp.inf
            )
        if self.caps is not None:
            shares = drawn_in(shares)
        return self._weights(self._project(shares))

    def reflect(self, points: Array) -> Array:
        shares = jnp.abs(self._shares(points))
        if self.caps is not None:
            caps = align(self.caps, points)
            shares = jnp.abs(caps - jnp.abs(caps - shares))
        return self._settle(self._normalised(shares), self._limited)

    def inset(self, points: Array, margin: Array) -> Array:
        floor = jnp.minimum(margin, 0.4) * align(self.spread, points)
        above = jnp.maximum(self._shares(points) - floor, 0)
        rest = jnp.maximum(align(self.mass, points) - total(floor), 0)
        return self._settle(floor + divide(above, total(above)) * rest, self._limited)

    def sample(self, seed: Array, count: int) -> Array:
        shape = (count, *self.lower.shape)
        if self.caps is None:
            # Normalised exponentials are the flat Dirichlet draw that sorted gaps give.
            shares = self._normalised(random.exponential(seed, shape, self.lower.dtype))
        else:
            shares = self._sample_capped(random.uniform(seed, shape, self.lower.dtype), self.caps)
        return self._settle(shares, self.max_nonzero is not None)

    def scatter(self, seed: Array, count: int) -> Array:
        # Exponentials above a threshold are exponential again, so this is a flat draw on a
        # random face, whose size is spread evenly in logarithm from 2 to m.
        dtype, rows = self.lower.dtype, len(self.lower)
        draws = random.exponential(seed, (count, *self.lower.shape), dtype)
        depth, inset = random.uniform(random.fold(seed, 0), (2, count, rows, 1), dtype)
        cut = jnp.maximum(1.25 * depth - 0.25, 0) * math.log(max(self.m / 2, 1.5))
        if self.max_nonzero is not None:
            return self._on_face(draws - jnp.minimum(cut, 0.9 * greatest(draws)))
        # Where f holds a logarithm, it may be NaN on a face and have a narrow well just inside.
        # So half of the samples lie just inside a face that lacks each weight in turn, and a
        # quarter just inside each vertex in turn.
        first = random.integers(random.fold(seed, 1), (1, rows, 1), 4 * self.m)
        number = first + np.arange(count, dtype=np.int32)[:, None, None]
        draws = where((number % 2 == 1) & self._mark(number // 2 % self.m), 0, draws)
        face = draws - jnp.minimum(cut, 0.9 * greatest(draws))
        vertex = where(self._mark(number // 4 % self.m), 1, -draws)
        points = self._on_face(where(number % 4 == 2, vertex, face))
        least, most = np.log(_INSET).astype(dtype)
        inset = where(number % 4 > 0, jnp.exp(least + (most - least) * inset), 0)
        return self._weights(self._shares(points + inset * (self.center[None] - points)))

    def _on_face(self, draws: Array) -> Array:
        """Weights in proportion to the `draws` that are positive."""
        kept = jnp.maximum(draws, 0)
        if self._limited:
            # The projection fills what the caps turn away in the random order of the draws.
            return self._settle(draws / total(kept) * self.mass[None], True)
        return self._weights(self._normalised(kept))

    def lift(self, directions: Array) -> Array:
        # The Householder reflection that takes the last axis to the diagonal.
        z = directions.reshape(*directions.shape[:-1], len(self.lower), self.m - 1)
        root = math.sqrt(self.m)
        return jnp.concatenate([z - total(z) / max(self.m - root, 0.5), total(z) / root], axis=-1)

    def free(self, points: Array, gradients: Array) -> Array:
        falls, rises = points > align(self.lower, points), points < align(self.upper, points)
        if self.max_nonzero is not None:
            # One absent weight at a time may enter, and only while there is room.
            absent = (points == 0) & rises
            best = self._mark(argmin(where(absent, gradients, jnp.inf))[..., None])
            rises &= ~absent | (best & (tally(points != 0, points) < self.max_nonzero))
        inside = falls & rises
        level = divide(*total_and_tally(gradients, inside))
        if self.caps is not None:
            # At a vertex of the limits, any level between the two extremes picks a descent.
            dearest = jnp.max(gradients, -1, keepdims=True, where=falls, initial=-jnp.inf)
            cheapest = jnp.min(gradients, -1, keepdims=True, where=rises, initial=jnp.inf)
            between = dearest / 2 + cheapest / 2
            level = where(jnp.any(inside, -1, keepdims=True), level, between)
        return inside | (rises & (gradients < level)) | (falls & (gradients > level))

    def tangent(self, directions: Array, free: Array) -> Array:
        return where(free, directions - divide(*total_and_tally(directions, free)), 0)

    def pooled(self, values: Array) -> Array:
        return jnp.broadcast_to(total(values), values.shape)

    def surplus(self, points: Array) -> Array:
        return self.pooled(self._shares(points)) - align(self.mass, points)

    def step(self, points: Array, moves: Array, free: Array) -> Array:
        shares = self._shares(points)
        held = where(shares > 0, jnp.inf, -jnp.inf).astype(points.dtype)
        moved = self._weights(self._project(where(free, shares + moves, held)))
        size, movable = sums(moved, free.astype(moved.dtype))
        return where(free & (jnp.isfinite(size) & (movable > 0))[..., None], moved, points)

    def advance(self, points: Array, moves: Array) -> Array:
        if self._limited:
            return self.project(points + moves)
        shares = self._shares(points)
        if accelerated() and self.m <= _PAIRED:
            moved = shares + where(jnp.abs(moves) < horizon(moves), moves, 0)
            return self._weights(project_by_pairs(moved, align(self.mass, points)))
        excess = trim_shares(shares + moves, align(self.mass, points), shares > 0)
        return self._weights(self._normalised(excess))

    def stencil(self, points: Array, length: Array | float) -> tuple[Array, Array]:
        # Each weight rises at the cost of the one with most room to fall. A weight at its cap
        # falls instead, in favour of the one with most room to rise.
        fall, rise = self._shares(points), align(self.upper, points) - points
        if self.max_nonzero is not None:
            full = tally(points != 0, points) >= self.max_nonzero
            rise = where(full & (points == 0), 0, rise)
        giver = argmin(-fall)[..., None]
        others = where(self._mark(giver), 0, rise)
        taker = argmin(-others)[..., None]
        size = length * jnp.maximum(align(self.mass, points), jnp.sqrt(jnp.abs(points))) / 4
        up = jnp.minimum(size, jnp.minimum(rise, jnp.max(fall, -1, keepdims=True)))
        down = jnp.minimum(size, jnp.minimum(fall, jnp.max(others, -1, keepdims=True)))
        forward = (up >= down) | self._mark(taker)
        step = where(self._mark(giver), 0, where(forward, up, -down))
        first = self.m * jnp.arange(points.shape[-2], dtype=jnp.int32)[:, None]
        return step, align(first, points) + where(forward, giver, taker)

    @property
    def _limited(self) -> bool:
        return self.caps is not None or self.max_nonzero is not None

    def _mark(self, index: Array) -> Array:
        return lax.broadcasted_iota(jnp.int32, (*index.shape[:-1], self.m), index.ndim - 1) == index

    def _shares(self, points: Array) -> Array:
        return points - align(self.lower, points)

    def _weights(self, shares: Array) -> Array:
        lower, upper = align(self.lower, shares), align(self.upper, shares)
        # A threshold that rounds below zero would lift every absent weight off its floor.
        shares = where(shares < eps(shares) / 4 * align(self.mass, shares), 0, shares)
        if self.caps is None:
            return lower + shares
        return where(shares >= upper - lower, upper, jnp.minimum(lower + shares, upper))

    def _normalised(self, shares: Array) -> Array:
        whole = total(shares)
        return where((whole > 0) & (whole < jnp.inf), shares / whole, 1 / self.m) * align(
            self.mass, shares
        )

    def _settle(self, shares: Array, project: bool) -> Array:
        return (
            self.project(align(self.lower, shares) + shares) if project else self._weights(shares)
        )

    def _project(self, shares: Array) -> Array:
        mass = align(self.mass, shares)
        if self.caps is None:
            return project_shares(shares, mass)
        return project_capped(shares, mass, align(self.caps, shares))

    def _sample_capped(self, draws: Array, caps: Array) -> Array:
        """Nearly flat shares under caps, with no rejection.

        A flat draw is independent truncated exponentials of one rate, given their sum. This takes
        the rate at which the sum is right on average, and rescales. Where the mass fills most of
        the room, it draws the empty part instead.
        """
        room = total(caps)
        mirrored = self.mass > room / 2
        mass = jnp.maximum(where(mirrored, room - self.mass, self.mass), 0)
        tops = jnp.minimum(caps, mass)
        rates = jnp.geomspace(1e-3, 1, 32, dtype=caps.dtype)[:, None, None]
        rates *= (self.m / where(mass > 0, mass, 1))[None]
        depth = jnp.maximum(rates * tops[None], 1e-2)
        means = total(tops[None] * (1 / depth - 1 / jnp.expm1(depth)))
        rate = jnp.max(rates, axis=0, where=means >= mass[None], initial=0)
        rate = jnp.maximum(rate, rates[0])[None]
        shares = -jnp.log1p(draws * jnp.expm1(-rate * tops[None])) / rate
        shares = jnp.minimum(divide(shares, total(shares)) * mass[None], caps[None])
        spare = caps[None] - shares
        shares += divide(spare, total(spare)) * (mass[None] - total(shares))
        return jnp.clip(where(mirrored[None], caps[None] - shares, shares), 0, caps[None])
