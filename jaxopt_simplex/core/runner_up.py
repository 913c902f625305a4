"""The best fit that a search has seen far from its best of all.

Far means that the model, linearised at the best, would fit much worse there. That needs no scale
for x, and does not count a move that the residuals cannot feel.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .arrays import argmin, divide, eps, matmul, row, select, where
from .ledger import Answer, Ledger
from .space import Space

#: The predicted rise of the sum of squares, in variances of a residual, from which a point is far.
_FAR = 50.0
#: With no Jacobian, a point is far from this share of the window.
_FAR_SHARE = 0.05


class RunnersUp(NamedTuple):
    """The best point, and a runner-up for each guess at the variance: the scatter's, and 1.

    The second is for residuals that were divided by known errors.
    """

    points: Array  # (3, size), before division by a space's unit
    values: Array
    normal: Array  # JᵀJ at the best point
    unit: Array  # of the space in which that was measured
    dof: Array
    discrete: Array | None  # the mask of coordinates in which any move is far

    @classmethod
    def none(cls, space: Space, point: Array, count: Array | int) -> "RunnersUp":
        points, worst = jnp.stack([point * space.unit] * 3), jnp.full(3, jnp.inf, point.dtype)
        normal = jnp.zeros((len(point),) * 2, point.dtype)
        dof = jnp.maximum(count - space.dim, 1).astype(point.dtype)
        discrete = jnp.asarray(space.discrete) if space.discrete.any() else None
        return cls(points, worst, normal, space.unit, dof, discrete)

    def ranked(self, points: Array, values: Array) -> "RunnersUp":
        """The record, with these points among the candidates. Its `normal` must suit the best."""
        points, values = map(jnp.concatenate, ((points, self.points), (values, self.values)))
        first = argmin(values)
        best, least = row(points, first), row(values, first)
        moves = (points - best[None]) / self.unit[None]
        rises = jnp.sum(matmul(moves, self.normal) * moves, axis=1)
        if self.discrete is not None:
            rises = where(jnp.any((moves != 0) & self.discrete[None], axis=1), jnp.inf, rises)
        rounding = rounding_of(jnp.diagonal(self.normal), best / self.unit)
        bars = _FAR * jnp.maximum(jnp.stack([least / self.dof, jnp.ones_like(least)]), rounding)
        rivals = where(rises[None] > bars[:, None], values[None], jnp.inf)
        return self._replace(
            points=jnp.concatenate([best[None], points[argmin(rivals)]]),
            values=jnp.append(least, jnp.min(rivals, axis=1)),
        )

    def pooled(self) -> "RunnersUp":
        """One record from a stack of them."""
        leader = argmin(self.values[:, 0])
        own: RunnersUp = jax.tree.map(lambda a: row(a, leader), self)
        return own.ranked(self.points.reshape(-1, len(own.unit)), self.values.ravel())


def rounding_of(squares: Array, point: Array) -> Array:
    """The sum of squares that an exact fit may be left with, from those of J's columns."""
    return (16 * eps(point)) ** 2 * jnp.sum(squares * point**2)


def noted(ledger: Ledger, space: Space, answer: Answer) -> Ledger:
    """The ledger, with the feasible points of `answer` among the candidates if it keeps any."""
    record: RunnersUp | None = getattr(ledger, "runners_up", None)
    if record is None:
        return ledger
    values = where(answer.violation == 0, answer.objective, jnp.inf)
    lane = argmin(values)
    least = row(values, lane)
    if answer.jacobians is None:
        reach = _FAR_SHARE * space.spread
        normal = jnp.diag(_FAR * least / record.dof * divide(1, reach**2))
    else:
        jacobian = row(answer.jacobians, lane)
        normal = matmul(jacobian.T, jacobian)
    normal, unit = select(least < record.values[0], (normal, space.unit), record[2:4])
    record = record._replace(normal=normal, unit=unit)
    points = answer.points * space.unit[None]
    return ledger._replace(runners_up=record.ranked(points, values))
