"""Telling whether two searches ended alike, whatever the scale and offset of the function."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..core.arrays import by_precision, divide, eps, where
from ..core.ledger import Entry
from ..core.problem import Problem
from ..core.reductions import maxima
from ..core.space import Space

# Each pair is for float64 and float32.
#: The ulps by which two descents into one minimum may differ.
_ULPS = (256, 16)
#: At a minimum of 0 ulps mean nothing, so this share of the depth below a typical value counts too.
_DEPTH = (1e-13, 1e-7)
#: A descent that is cut short ends within this share of its depth below an ordinary minimum.
_SHORT = 1e-5
#: Points this many spreads apart are one place: a short descent ends no closer.
_SAME_PLACE = (2e-4, 3e-3)
#: A violation has clearly fallen when it is below this share of what it was.
_LESS_VIOLATED = 0.999


class Comparison(NamedTuple):
    """Tells real differences of value from rounding."""

    problem: Problem
    typical: Array | None = None  # a value from before any descent
    ordinary: Array | None = None  # a minimum that came easily
    resolution: Array | None = None  # of a descent by differences

    def margin(self, value: Array) -> Array:
        """How far apart two descents into a minimum of this value may end."""
        margin = by_precision(value, *_ULPS) * eps(value) * jnp.abs(value)
        if self.typical is not None:
            depth = where(self.typical < jnp.inf, jnp.abs(self.typical - value), 0)
            margin += by_precision(value, *_DEPTH) * depth
        if self.resolution is not None:
            margin += self.resolution
        if self.problem.limits is not None:
            margin += self.problem.limits.objective_tolerance
        return where(jnp.isfinite(value), margin, 0)

    def below(self, score: Array, value: Array) -> Array:
        """Whether `score` is clearly less than `value`."""
        return score + self.margin(score) < value

    def uncertainty(self, value: Array) -> Array:
        """How far above a minimum of this value a short descent may end."""
        depth = 0 * value if self.ordinary is None else jnp.maximum(self.ordinary - value, 0)
        return self.margin(value) + where(depth < jnp.inf, _SHORT * depth, 0)

    def level(self, score: Array, value: Array) -> Array:
        """Whether a short descent that ended at `score` has found a minimum as low as `value`."""
        return (score <= value + self.uncertainty(value)) & (score < jnp.inf)

    def beats(self, entry: Entry, score: Array, miss: Array) -> Array:
        """Whether `entry` is clearly better than a point of this score and violation."""
        return ahead(entry, miss, self.below(entry.value, score))


def ahead(entry: Entry, miss: Array, lower: Array) -> Array:
    """Whether `entry` is clearly nearer to feasible than `miss` or, if both are, `lower`."""
    if not entry.constraints.size:
        return lower
    return where((entry.violation > 0) | (miss > 0), entry.violation < _LESS_VIOLATED * miss, lower)


def distance(space: Space, point: Array, others: Array) -> Array:
    """How far each of `others` is from `point`, in units of what counts as the same place."""
    reach = by_precision(point, *_SAME_PLACE) * space.spread
    return maxima(divide(jnp.abs(others - point[None]), reach[None]))[0]


def same_place(space: Space, a: Array, b: Array) -> Array:
    """Whether two searches have ended at one point."""
    return distance(space, a, b[None])[0] <= 1
