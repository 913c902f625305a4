"""Smoothing that learns the bowl's shape, for ripples that are stretched along with it.

Gradients from every cloud so far are regressed on their positions with a full matrix, and the
centre moves to where the fitted gradient vanishes. What the fit leaves is the ripple, whose
covariance gives the metric in which that ripple is round. Steps and damping are taken in this
metric, so the cost hardly depends on the conditioning.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...core import random
from ...core.arrays import divide, eps, matmul, once, power_of_two, where
from ...core.ledger import Answer, Ledger, Query
from ...core.method import Stepper, drive
from ...core.problem import Problem
from ...core.space import Space


class Pool(NamedTuple):
    """All the clouds so far."""

    center: Array
    moments: Array  # the sum of vvᵀ for v = (1, offset from `center`, gradient), both per spread
    unit: Array  # of the gradients; 0 until one is seen
    owed: Array  # batches
    seed: Array

    @classmethod
    def empty(cls, space: Space, seed: Array) -> "Pool":
        center = space.center
        moments = jnp.zeros((2 * len(center) + 1,) * 2, center.dtype)
        return cls(center, moments, moments[0, 0], jnp.int32(0), seed)


@dataclasses.dataclass(frozen=True)
class Pooling(Stepper[Pool]):
    """Adds clouds to the pool, `batch` points at a time."""

    batch: int
    #: The half-width of a cloud, in spreads. A wider one folds at the faces, adding leverage.
    radius: float = 0.22
    first_cloud: int = 16  # points for each variable, and thirty more
    growth: float = 0.4  # a later cloud adds this share to the pool, up to a dozen first ones
    kept: float = (
        0.9  # the weight left to older clouds at each fit: they lay further from the bottom
    )
    damping: float = 0.9  # as a share of the noise in the fitted matrix

    needs_gradients = True

    def grow(self, problem: Problem, ledger: Ledger, pool: Pool) -> tuple[Ledger, Pool, Array]:
        """Add a cloud and fit again. It also gives an inverse Hessian at the new centre."""
        first = self.first_cloud * (problem.space.size + 30)
        points = jnp.clip(self.growth * pool.moments[0, 0], first, 12 * first)
        pool = pool._replace(owed=jnp.ceil(points / self.batch).astype(jnp.int32))
        ledger, pool = drive(self, problem, ledger, pool)
        return ledger, *_refit(self, problem.space, pool)

    def ask(self, problem: Problem, state: Pool) -> Query:
        space = problem.space
        offsets = random.trapezoid(state.seed, (self.batch, space.size), state.center.dtype)
        points = state.center[None] + self.radius * space.spread[None] * offsets
        return Query(once(space.reflect(once(points))))

    def tell(self, problem: Problem, state: Pool, answer: Answer) -> Pool:
        assert answer.gradients is not None
        space, sound = problem.space, jnp.isfinite(answer.values)[:, None]
        offsets = (answer.points - state.center[None]) * divide(1, space.spread)[None]
        slopes = space.tangent(answer.gradients, space.spread[None] > 0) * space.spread[None]
        unit = where(state.unit > 0, state.unit, power_of_two(jnp.max(jnp.abs(slopes))))
        rows = jnp.concatenate([jnp.ones_like(offsets[:, :1]), offsets, slopes / unit], axis=1)
        rows = once(where(sound, rows, 0))
        moments, seed = state.moments + matmul(rows.T, rows), random.fold(state.seed, 0)
        return state._replace(moments=moments, unit=unit, owed=state.owed - 1, seed=seed)

    def done(self, state: Pool) -> Array:
        return state.owed <= 0


def _refit(method: Pooling, space: Space, pool: Pool) -> tuple[Pool, Array]:
    """The pool about the fitted bottom, and an inverse Hessian for a descent from there.

    A descent's first step is as long as that bottom is uncertain, so it stays in its basin.
    """
    n, moments = space.size, pool.moments
    number, mean = moments[0, 0], moments[0, 1:] / moments[0, 0]
    scatter = moments[1:, 1:] - mean[:, None] * moments[0, 1:][None]
    spreads = _inverse(space, scatter[:n, :n], scatter[:n, :n])
    hessian = matmul(scatter[n:, :n], spreads)
    ripple = scatter[n:, n:] - matmul(hessian, scatter[:n, n:])
    metric = number * _inverse(space, ripple, scatter[n:, n:])
    damping = method.damping * jnp.sqrt(jnp.sum(spreads * metric))
    # Made symmetric, the matrix would pass the noise of its stiff rows on to the flat ones.
    system = matmul(metric, hessian) + damping * jnp.eye(n, dtype=mean.dtype)
    step = jnp.linalg.solve(system, matmul(metric, matmul(hessian, mean[:n]) - mean[n:]))
    center = space.project(pool.center + where(jnp.isfinite(step), step, 0) * space.spread)

    shift = jnp.pad(divide(pool.center - center, space.spread), (1, n))
    first = moments[0] + number * shift / 2
    moments = method.kept * (moments + shift[:, None] * first[None] + first[:, None] * shift[None])
    curvature = jnp.maximum(jnp.trace(system) / n, damping)
    rate = 0.5 / (curvature * jnp.sqrt(number) * pool.unit)
    inverse = rate * metric * space.spread[:, None] * space.spread[None]
    inverse = where(jnp.isfinite(inverse), inverse, 0)
    return pool._replace(center=center, moments=moments), inverse


def _inverse(space: Space, matrix: Array, source: Array) -> Array:
    """Of a scatter matrix, filled in where the domain has no room. `source` sets its rounding."""
    eye = jnp.eye(space.size, dtype=matrix.dtype)
    barred = eye - space.tangent(eye, jnp.broadcast_to(space.spread[None] > 0, eye.shape))
    floor = 16 * eps(matrix) * jnp.trace(source)
    return jnp.linalg.inv(matrix + (jnp.trace(matrix) + floor) / space.size * barred + floor * eye)
