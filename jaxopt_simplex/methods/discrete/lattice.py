"""Newton's step in whole numbers: a quadratic model from differences, and its best lattice points.

In a narrow valley, the best of them may be many steps away, and no neighbour any better. They are
found by Babai's rounding ("On Lovász' lattice reduction and the nearest lattice point problem"),
one variable at a time, keeping a beam of the best partial roundings.

The same holds under equalities, which no neighbour of a feasible point need meet. They are valleys
with all but no width.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ...core import loops
from ...core.arrays import argmin, by_precision, divide, inner, matmul, row, tiny, where

#: The most partial roundings that are kept, and the whole ones that are returned.
_BEAM, _BEST = 256, 6
#: The whole values tried on each side of the nearest. Along a flat valley all may be as good.
_SIDE = 8
#: The least curvature, as a share of that along a variable, in float64 and float32.
_FLATTEST = (1e-10, 1e-5)
#: The miss of an equality that costs as much as a step along the stiffest variable, in steps of the
#: variable that it feels most.
_WIDTH = (1e-6, 1e-4)


class Equalities(NamedTuple):
    """What the steps must meet: `rows` @ steps = `changes`. A row of zeros asks for nothing."""

    rows: Array
    changes: Array


class Model(NamedTuple):
    """The rise of a function with whole steps of its integers, which lie between two limits."""

    slope: Array
    curvature: Array  # a matrix, or its diagonal
    least: Array
    most: Array


def fit(steps: Array, rises: Array, joint: Array | None, least: Array, most: Array) -> Model:
    """From the `rises` at two `steps` of each variable, the second of which may be 0.

    `joint` holds the rises at the first steps of two variables; inf where one is unknown.
    """
    (a, b), known = steps, jnp.isfinite(rises) & (steps != 0)
    first, second = divide(where(known, rises, 0), steps)
    moving = known[0]
    cross = jnp.zeros((len(a), 1), a.dtype)
    if joint is not None:
        cross = (joint - rises[0][:, None] - rises[0][None]) * a[:, None] * a[None]
        cross = where(jnp.isfinite(cross) & moving[:, None] & moving[None], cross, 0)
    # Any curvature fits a variable with two values, so it gets one that keeps the model convex.
    convex = jnp.abs(first) + jnp.abs(cross).sum(axis=1)
    own = where(known[1], 2 * divide(first - second, a - b), convex)
    slope = where(moving, first - own * a / 2, 0)
    own = where(moving & (own != 0), own, jnp.maximum(jnp.abs(first), tiny(a) ** 0.25))
    curvature = own if joint is None else cross + jnp.diag(own)
    return Model(slope, curvature, where(moving, least, 0), where(moving, most, 0))


def best_steps(model: Model, equalities: Equalities | None = None) -> Array:
    """Rows of whole steps, the model's best first. Negative curvature counts by its size.

    `equalities` need a model with a matrix.
    """
    slope, curvature, least, most = model
    if curvature.ndim == 1:
        return jnp.clip(jnp.round(-slope / jnp.abs(curvature)), least, most)[None]
    size = jnp.abs(jnp.diagonal(curvature))
    scale, largest = lax.rsqrt(size), jnp.max(size)
    values, vectors = jnp.linalg.eigh(curvature * scale[:, None] * scale[None])
    values = jnp.maximum(jnp.abs(values), by_precision(values, *_FLATTEST))
    half = vectors * (scale * jnp.sqrt(largest))[:, None] * lax.rsqrt(values)[None]
    center = -matmul(half, matmul(slope / largest, half))
    if equalities is not None:
        center, half = _meet(center, half, equalities)
    return _round_jointly(center, half, least, most)


def _meet(center: Array, half: Array, equalities: Equalities) -> tuple[Array, Array]:
    """The bottom of the model, and its metric, once a miss of the equalities costs too.

    As in a square-root Kalman filter, each is an observation with a little noise of its own.
    """
    count, size = equalities.rows.shape
    noise = by_precision(center, *_WIDTH) * jnp.eye(count, size + count, size, center.dtype)

    def meet(
        state: tuple[Array, Array], one: tuple[Array, ...]
    ) -> tuple[tuple[Array, Array], None]:
        (center, half), (slopes, change, noise) = state, one
        largest = jnp.max(jnp.abs(slopes))
        slopes, change = divide(slopes, largest), divide(change, largest)
        felt = matmul(slopes, half) + noise
        pull = matmul(half, felt) / inner(felt, felt)
        center += pull * (change - inner(slopes, center))
        return (center, half - pull[:, None] * felt[None]), None

    return loops.scan(meet, (center, jnp.pad(half, ((0, 0), (0, count)))), (*equalities, noise))[0]


def _round_jointly(center: Array, half: Array, least: Array, most: Array) -> Array:
    """The lattice points nearest to `center`, in the metric whose inverse is `half` `half`ᵀ."""
    axis = jnp.arange(len(center), dtype=jnp.int32)
    near = jnp.arange(-_SIDE, _SIDE + 1, dtype=center.dtype)[None]
    beam = min(_BEAM, 8 * len(center) ** 2)
    State = tuple[Array, Array, Array, Array]

    def fix_one(state: State, _: None) -> tuple[State, None]:
        centers, costs, half, open_ = state
        # The surest rounding goes first: that to a bound, and then that with the least freedom.
        variances = jnp.sum(half * half, axis=1)
        beyond = jnp.maximum(least - centers[0], centers[0] - most)
        order = where(beyond > 0.5, -divide(beyond**2, variances), variances)
        index = argmin(where(open_, order, jnp.inf))
        own, low, high = row(centers.T, index)[:, None], row(least, index), row(most, index)
        tried = jnp.clip(jnp.round(own), low, high) + near
        total = costs[:, None] + divide((tried - own) ** 2, row(variances, index))
        total = where((tried >= low) & (tried <= high) & ~jnp.isnan(total), total, jnp.inf)
        gains, kept = lax.top_k(-total.ravel(), beam)
        pull = divide(matmul(half, row(half, index)), row(variances, index))
        moved = (
            centers[kept // near.size]
            + (tried - own).ravel()[kept][:, None] * where(open_, pull, 0)[None]
        )
        half -= pull[:, None] * row(half, index)[None]
        return (moved, -gains, half, open_ & (axis != index)), None

    costs = jnp.full(beam, jnp.inf, center.dtype).at[0].set(0)
    state = jnp.broadcast_to(center, (beam, len(center))), costs, half, axis >= 0
    (centers, costs, _, _), _ = loops.scan(fix_one, state, length=len(center))
    return where(costs[:_BEST, None] < jnp.inf, jnp.round(centers[:_BEST]), 0)
