"""Descent on the diffused objective.

Over a cloud of points, ripples narrower than the cloud cancel, and what is left is fitted by a
round bowl whose bottom is the next centre. The fit is averaged over the steps, so its error falls
as effort accumulates. Several widths take turns, from the widest down, and can be resumed.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..core import random
from ..core.arrays import argmin, divide, inner, once, row, select
from ..core.ledger import Answer, Query
from ..core.method import Stepper
from ..core.problem import Problem

#: The first steps of a width only travel; averaging starts after them.
_TRAVEL = 2


class Clouds(NamedTuple):
    """A track for each width, widest first."""

    bowls: Array  # (widths, 3, size): the bottom, the last cloud's mean, and the slope there
    curvatures: Array  # slopes and curvatures are per spread
    radii: Array  # of the clouds, in spreads
    steps: Array
    owed: Array  # the steps still to take
    seed: Array


@dataclasses.dataclass(frozen=True)
class Smoothing(Stepper[Clouds]):
    """`cloud` points a step."""

    cloud: int = 32

    needs_gradients = True

    def begin(self, start: Array, radii: Array, seed: Array) -> Clouds:
        """New tracks at `radii`, with no steps owed."""
        none = jnp.zeros(radii.shape, jnp.int32)
        bowls = jnp.broadcast_to(start, (len(radii), 3, len(start)))
        return Clouds(bowls, jnp.zeros_like(radii), radii, none, none, seed)

    def ask(self, problem: Problem, state: Clouds) -> Query:
        space, track = problem.space, _turn(state)
        # A new track sets out from where the wider one has got to.
        source = jnp.where(row(state.steps, track) == 0, jnp.maximum(track - 1, 0), track)
        radius = row(state.radii, track)
        # A cloud cut or folded at a face leaves a ripple there uncancelled. So it is moved
        # inward instead, and the bowl reaches back to the face.
        middle = space.inset(row(state.bowls, source)[0], radius)
        offsets = random.bell(state.seed, (self.cloud, space.size), middle.dtype)
        points = space.reflect(middle[None] + (radius * space.spread)[None] * offsets)
        return Query(points)

    def tell(self, problem: Problem, state: Clouds, answer: Answer) -> Clouds:
        assert answer.gradients is not None
        space, track = problem.space, _turn(state)
        (_, last, slope), curvature, radius, steps = (row(a, track) for a in state[:4])
        sound = jnp.isfinite(answer.values)
        weights = divide(sound.astype(last.dtype), jnp.sum(sound, dtype=last.dtype))
        mean = jnp.sum(weights[:, None] * answer.points, axis=0)
        offsets = divide(answer.points - mean[None], space.spread[None])
        slopes = space.tangent(answer.gradients, space.spread[None] > 0) * space.spread[None]
        offsets, slopes = once(select(sound, (offsets, slopes), (0.0, 0.0)))
        squares = inner(offsets, offsets)
        variance = inner(weights, squares) / max(space.dim, 1)

        share = 1.4 / (jnp.maximum(steps - _TRAVEL, 0).astype(mean.dtype) + 1.4)
        curvature += share * (divide(jnp.sum(offsets * slopes), jnp.sum(squares)) - curvature)
        expected = once(
            jnp.where(steps > 0, slope + curvature * divide(mean - last, space.spread), 0)
        )

        # The gradients measure the bowl's slope, and so does a regression of the values on the
        # offsets. A ripple disturbs the second far less if the cloud is wide, so the two are
        # weighted by their variances. That takes several times fewer points on Rastrigin.
        off_slope = slopes - expected[None] - curvature * offsets
        by_slopes = jnp.sum(weights[:, None] * off_slope, axis=0)
        off_value = jnp.where(
            sound, answer.values - inner(offsets, expected[None]) - curvature / 2 * squares, 0
        )
        off_value = once(off_value)
        off_value -= inner(weights, off_value)
        by_values = divide(jnp.sum((weights * off_value)[:, None] * offsets, axis=0), variance)
        slope_noise = inner(weights, inner(off_slope, off_slope)) - inner(by_slopes, by_slopes)
        value_noise = divide(inner(weights, off_value**2), variance) * space.dim
        trust = jnp.clip(divide(slope_noise, slope_noise + value_noise), 0, 1)
        slope = once(expected + share * (by_slopes + trust * (by_values - by_slopes)))

        capped = jnp.maximum(curvature, jnp.sqrt(inner(slope, slope) / space.size) / radius)
        bowl = jnp.stack([mean - divide(slope, capped) * space.spread, mean, slope])
        here = jnp.arange(len(state.owed), dtype=jnp.int32) == track
        # Values that overflow the fit teach nothing.
        kept = here & jnp.isfinite(capped)
        return state._replace(
            bowls=select(kept, bowl[None], state.bowls),
            curvatures=jnp.where(kept, curvature, state.curvatures),
            steps=state.steps + here.astype(jnp.int32),
            owed=state.owed - here.astype(jnp.int32),
            seed=random.fold(state.seed, 0),
        )

    def done(self, state: Clouds) -> Array:
        return jnp.all(state.owed <= 0)


def _turn(state: Clouds) -> Array:
    return argmin((state.owed <= 0).astype(jnp.int32))
