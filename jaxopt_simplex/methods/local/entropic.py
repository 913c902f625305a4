"""The geometry of mirror descent: steps that multiply a coordinate's distances from its bounds.

Where f holds a logarithm of a weight w, its curvature goes as 1/w. Steps that are even in w are
then ill-conditioned, and their projection lands on a face where the slope is infinite. Steps that
are even in log w have neither trouble (Beck and Teboulle, "Mirror descent and nonlinear projected
subgradient methods for convex optimization"). Points have shape (..., size), in a convex domain.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...core.arrays import align, divide, eps, where
from ...core.space import Space


class Gaps(NamedTuple):
    """The distances of points from their bounds."""

    below: Array
    above: Array

    @classmethod
    def of(cls, space: Space, points: Array) -> "Gaps":
        return cls(points - align(space.lower, points), align(space.upper, points) - points)


def mobility(space: Space, points: Array) -> Array:
    """How far each coordinate moves in a unit step: about its distance from the nearer bound."""
    below, above = Gaps.of(space, points)
    reach = align(where(space.boxed, 1 / space.spread, 0), points)
    return where(align(space.width > 0, points), 1 / (1 / below + 1 / above + reach), 0)


def centred(space: Space, values: Array, weights: Array) -> Array:
    """`values`, less their weighted mean over each simplex."""
    weights = align(weights, values)
    return values - divide(space.pooled(weights * values), space.pooled(weights))


def inner_bounds(space: Space) -> tuple[Array, Array]:
    """The nearest that a step comes to the bounds. Any nearer, 1/w² would overflow in float32."""

    def margin(bound: Array) -> Array:
        size = where(jnp.isfinite(bound), jnp.abs(bound), 0)
        return jnp.minimum(eps(size) * jnp.maximum(size, eps(size) * space.width), space.width / 4)

    return space.lower + margin(space.lower), space.upper - margin(space.upper)


def multiply(space: Space, points: Array, steps: Array) -> Array:
    """Points about `steps` times the mobility away, that keep the totals and reach no bound.

    The gap that a coordinate moves into shrinks exponentially, and the other grows linearly. So one
    step mends an entropy's weight that is too large, and a likelihood's that is too small.
    """
    below, above = Gaps.of(space, points)
    move, ahead = mobility(space, points) * steps, where(steps > 0, above, below)
    share = divide(jnp.abs(move), ahead)
    short = points + move * where(share > eps(move), -jnp.expm1(-share) / share, 1)
    # Measured from the bound, a gap that falls by many orders of magnitude keeps its digits.
    left = ahead * jnp.exp(-share)
    far = where(steps > 0, align(space.upper, points) - left, align(space.lower, points) + left)
    low, high = (align(bound, points) for bound in inner_bounds(space))
    return rebalance(space, jnp.clip(where(share > 1, far, short), low, high))


def rebalance(space: Space, points: Array) -> Array:
    """Restore the totals, by moving each weight in proportion to its mobility."""
    surplus, weights = space.surplus(points), mobility(space, points)
    share = divide(surplus, space.pooled(weights))
    # Only between caps can that be too little. Then the weights share by the room that they have.
    below, above = Gaps.of(space, points)
    room = where(surplus > 0, below, where(above < jnp.inf, above, below))
    room = where(align(space.boxed, points), 0, room)
    move = where(jnp.abs(share) < 0.5, share * weights, divide(surplus, space.pooled(room)) * room)
    return jnp.clip(points - move, align(space.lower, points), align(space.upper, points))


def step_between(space: Space, start: Array, end: Array) -> Array:
    """The way from `start` to `end`, in mobilities: on a plain simplex, log(end / start)."""
    move, before, after = end - start, Gaps.of(space, start), Gaps.of(space, end)

    def logarithm(move: Array, old: Array, new: Array) -> Array:
        return jnp.log1p(jnp.abs(move) / jnp.minimum(old, new)) * jnp.sign(move)

    steps = logarithm(move, before.below, after.below) + logarithm(move, before.above, after.above)
    steps += where(align(space.boxed, move), move / align(space.spread, move), 0)
    return where(jnp.isfinite(steps), steps, 0)
