"""Descent on the diffused objective.

Over a cloud of points, ripples narrower than the cloud cancel, and what is left is fitted by a
round bowl whose bottom is the next centre. The fit is averaged over the steps, so its error falls
as effort accumulates. Several widths take turns, from the widest down, and can be resumed.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...core import random
from ...core.arrays import argmin, divide, inner, once, row, select, where
from ...core.ledger import Answer, Query
from ...core.method import Stepper
from ...core.problem import Problem
from ...core.reductions import combine, sums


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
    """Each step is one `cloud` of points."""

    cloud: int = 32
    travel: int = 2  # the first steps of a width, after which the averaging starts

    needs_gradients = True

    def begin(self, start: Array, radii: Array, seed: Array) -> Clouds:
        """New tracks at `radii`, with no steps owed."""
        none = jnp.zeros(radii.shape, jnp.int32)
        bowls = jnp.broadcast_to(start, (len(radii), 3, len(start)))
        return Clouds(bowls, jnp.zeros_like(radii), radii, none, none, seed)

    def ask(self, problem: Problem, state: Clouds) -> Query:
        space, track = problem.space, _turn(state)
        # A new track sets out from where the wider one has got to.
        source = where(row(state.steps, track) == 0, jnp.maximum(track - 1, 0), track)
        radius = row(state.radii, track)
        # A cloud cut or folded at a face leaves a ripple there uncancelled. So it is moved
        # inward instead, and the bowl reaches back to the face.
        middle = once(space.inset(row(state.bowls, source)[0], radius))
        # Sloping edges cancel a ripple, and a flat top gives the fit twice the leverage of a bell.
        offsets = random.trapezoid(state.seed, (self.cloud, space.size), middle.dtype)
        # At one fixed radius, a ripple of an unlucky length would leave a steady bias.
        radius *= 1 - 0.2 * random.uniform(~state.seed, (), middle.dtype)
        points = once(middle[None] + once(radius * space.spread)[None] * offsets)
        return Query(once(space.reflect(points)))

    def tell(self, problem: Problem, state: Clouds, answer: Answer) -> Clouds:
        assert answer.gradients is not None
        space, track = problem.space, _turn(state)
        (_, last, slope), curvature, radius, steps = (row(a, track) for a in state[:4])
        sound = jnp.isfinite(answer.values)
        weights = divide(sound.astype(last.dtype), jnp.sum(sound, dtype=last.dtype))
        mean = _average(weights, answer.points)
        offsets = (answer.points - mean[None]) * divide(1, space.spread)[None]
        slopes = space.tangent(answer.gradients, space.spread[None] > 0) * space.spread[None]
        cloud = _Cloud(weights, *once(select(sound, (offsets, slopes, answer.values), (0.0,) * 3)))
        expected = where(steps > 0, slope + curvature * divide(mean - last, space.spread), 0)
        share = 1.4 / (jnp.maximum(steps - self.travel, 0).astype(mean.dtype) + 1.4)
        slope, curvature = once(_refit(cloud, once(expected), curvature, share, space.dim))

        capped = jnp.maximum(curvature, jnp.sqrt(sums(slope**2)[0] / space.size) / radius)
        bowl = jnp.stack([mean - divide(slope, capped) * space.spread, mean, slope])
        here = jnp.arange(len(state.owed), dtype=jnp.int32) == track
        # Values that overflow the fit teach nothing.
        kept = here & jnp.isfinite(capped)
        return state._replace(
            bowls=select(kept, bowl[None], state.bowls),
            curvatures=where(kept, curvature, state.curvatures),
            steps=state.steps + here.astype(jnp.int32),
            owed=state.owed - here.astype(jnp.int32),
            seed=random.fold(state.seed, 0),
        )

    def done(self, state: Clouds) -> Array:
        return jnp.all(state.owed <= 0)


class _Cloud(NamedTuple):
    """One step's measurements, in spreads from their mean. Unsound points have no weight."""

    weights: Array
    offsets: Array
    slopes: Array
    values: Array


def _refit(
    cloud: _Cloud, slope: Array, curvature: Array, share: Array, dim: int
) -> tuple[Array, Array]:
    """Move the bowl's slope and curvature by `share` of the way to what `cloud` shows.

    The gradients measure the slope, and so does a regression of the values on the offsets. A
    ripple disturbs the second far less if the cloud is wide, so the two are weighted by their
    variances: several times fewer points on Rastrigin. On a staircase only the values tell.
    """
    weights, offsets, slopes, values = cloud
    squares, steeps, bends, rises = sums(
        offsets * offsets, slopes * slopes, offsets * slopes, offsets * slope[None]
    )
    mean_square, steep, bend, level = sums(*(weights * a for a in (squares, steeps, bends, values)))
    squares, off_plane = squares - mean_square, values - level - rises
    bulge, scatter = sums(weights * off_plane * squares, weights * squares**2)
    measured = where(steep > 0, divide(bend, mean_square), divide(2 * bulge, scatter))
    curvature = once(curvature + share * (measured - curvature))

    variance, off_bowl = mean_square / max(dim, 1), off_plane - curvature / 2 * squares
    mean_slope = _average(weights, slopes)
    by_values = slope + divide(_average(weights * off_bowl, offsets), variance)
    slope_noise = steep - sums(mean_slope**2)[0] - measured**2 * mean_square
    value_noise = divide(inner(weights, off_bowl**2), variance) * dim
    trust = jnp.clip(divide(slope_noise, slope_noise + value_noise), 0, 1)
    trust = where(steep > 0, where(slope_noise > 0, trust, 0), 1)
    return slope + share * (mean_slope + trust * (by_values - mean_slope) - slope), curvature


def _average(weights: Array, rows: Array) -> Array:
    return combine(weights[None], rows[None])[0]


def _turn(state: Clouds) -> Array:
    return argmin((state.owed <= 0).astype(jnp.int32))
