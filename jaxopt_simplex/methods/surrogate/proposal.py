"""The inner search: the point that a fitted model expects most of."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from ...core import random
from ...core.arrays import argmin, divide, row, where
from ...core.penalty import Limits
from ..local.quasi_newton import QuasiNewton
from ..novelty import Taken
from .acquisition import log_chance, log_improvement
from .feasibility import Restrictions, descend_within, only
from .inner import descend
from .model import Model, offsets

#: Descents start from the best of this many flat samples, and of as many about the best point at
#: each of these scales, in radii.
_SAMPLES, _SCALES = 96, (1.6, 0.5, 0.08)
#: The steps of those descents. A model's further points in one batch only spread out from its
#: first, so they need less precision, and the workers wait for them all.
_STEPS, _FURTHER_STEPS = 40, 12
#: The weight of the penalty outside the trust region or the window, and for an infeasible start.
_WALL, _INFEASIBLE = 30, 1e3


@dataclasses.dataclass(frozen=True)
class Feasibility:
    """What is known or expected of the constraints."""

    restrictions: Restrictions
    limits: Limits
    model: Model | None  # of their scaled values, less `level`; None if all are known
    level: Array

    @property
    def hard(self) -> Array:
        """Those that a proposal must meet. An equality has no chance, so its mean stands in."""
        narrow = self.limits.upper - self.limits.lower <= self.limits.tolerance
        return jnp.asarray(self.restrictions.known) | narrow

    def values(self, point: Array) -> Array:
        """The known or expected values, in the user's units."""
        known = self.restrictions.at(point)
        if self.model is None:
            return known
        expected = (self.model.predict(point[None])[0][0] + self.level) * self.limits.unit
        return where(jnp.asarray(self.restrictions.known), known, expected)

    def log_chance(self, points: Array) -> Array | float:
        """Of meeting those that are not hard.

        Gardner and others, "Bayesian optimization with inequality constraints".
        """
        if self.model is None:
            return 0.0
        mean, deviation = self.model.predict(points)
        slack = jnp.minimum(self.limits.slack(mean + self.level[None]), 10 * deviation)
        return jnp.sum(where(self.hard[None], 0, log_chance(slack, deviation)), axis=1)


@dataclasses.dataclass(frozen=True)
class Prospect:
    """The worth of each point, by one model."""

    model: Model
    bar: Array  # the value to beat; inf while no point is feasible
    doubt: Array  # multiplies the model's deviation
    radius: Array
    local: Array
    feasibility: Feasibility | None

    @property
    def region(self) -> Array:
        """The half axes of the trust region, in spreads. It holds an integer's neighbours."""
        space, lengths = self.model.space, self.model.hyper.lengths
        axes = self.radius * self.model.extent * jnp.exp((lengths - lengths.mean()) / 2)
        return jnp.maximum(axes, 1.5 * divide(space.cell(self.model.center), space.spread))

    def cost(self, points: Array) -> Array:
        """Minus the logarithm of the expected feasible improvement, and more outside the region."""
        mean, deviation = (column[:, 0] for column in self.model.predict(points))
        found = self.bar < jnp.inf
        worth = log_improvement(where(found, self.bar - mean, 0), self.doubt * deviation)
        if self.feasibility is not None:
            worth += self.feasibility.log_chance(points)
        return _WALL * self._outside(points) - worth

    def best(self, taken: Taken | None, seed: Array, further: Array) -> Array:
        """The point of least cost that descents find, or the best sample that is not taken."""
        space, feasibility = self.model.space, self.feasibility
        samples = self._samples(seed)
        costs = self.cost(samples)
        if feasibility is not None:
            limits = only(feasibility.limits, feasibility.hard)
            misses = limits.violation(jax.vmap(feasibility.values)(samples) / limits.unit[None])
            costs += _INFEASIBLE * (jnp.sqrt(misses) + (misses > 0).astype(costs.dtype))
        if taken is not None and space.discrete.any():
            costs = where(taken.holds(samples), jnp.inf, costs)
        costs = where(jnp.isnan(costs), jnp.inf, costs)
        fallback = row(samples, argmin(costs))
        if space.discrete.all():
            return fallback
        firsts = jnp.arange(0, len(samples), _SAMPLES, dtype=jnp.int32)
        starts = samples[firsts + argmin(costs.reshape(-1, _SAMPLES))]

        def one(point: Array) -> Array:
            return self.cost(point[None])[0]

        if feasibility is None:
            end = descend(QuasiNewton(), space, one, starts, where(further, _FURTHER_STEPS, _STEPS))
        else:
            end = descend_within(space, one, starts, feasibility.values, limits)
        usable = end.value < jnp.inf
        if taken is not None:
            usable &= ~taken.holds(end.point[None])[0]
        return where(usable, end.point, fallback)

    def _outside(self, points: Array) -> Array:
        space, center = self.model.space, self.model.center
        away = offsets(space, self.model.hyper.knee, center, points, self.model.sample.wide)
        away /= self.region[None]
        beyond_region = jnp.log(jnp.maximum(jnp.sum(away**2, axis=1), 1)) ** 2
        # Past an open side, the window stretches to hold the best point with room to spare.
        low = jnp.minimum(space.center, center + space.width / 4) - space.width / 2
        high = jnp.maximum(space.center, center - space.width / 4) + space.width / 2
        excess = divide(points - jnp.clip(points, low[None], high[None]), space.width[None] / 10)
        windowed = space.boxed & jnp.asarray(~space.discrete)
        beyond_window = jnp.sum(where(windowed[None], excess, 0) ** 2, axis=1)
        return where(self.local, beyond_region, beyond_window)

    def _samples(self, seed: Array) -> Array:
        space, center = self.model.space, self.model.center
        count, dtype = len(_SCALES) * _SAMPLES, center.dtype
        draw = space.scatter if "simplex" in space.kinds else space.sample
        flat = draw(random.fold(seed, 0), _SAMPLES)
        luck = random.uniform(random.fold(seed, 1), (count, space.size + 2), dtype)
        scales = jnp.repeat(jnp.array(_SCALES, dtype), _SAMPLES)[:, None] * jnp.exp(-luck[:, :1])
        # Half of the samples move only some of the coordinates.
        genes = luck[:, 2:]
        moved = genes <= jnp.maximum(2 * luck[:, 1:2], genes.min(axis=1, keepdims=True))
        steps = random.normal(random.fold(seed, 2), genes.shape, dtype) * scales / space.size**0.5
        near = center[None] + space.tangent(steps * (self.region * space.spread)[None], moved)
        if space.options.any():
            other = where(
                moved & (scales > _SCALES[1]), jnp.tile(flat, (len(_SCALES), 1)), center[None]
            )
            near = where(jnp.asarray(space.options > 0)[None], other, near)
        return jnp.concatenate([flat, space.project(near)])
