"""Descent on the diffused objective.

The mean gradient over a cloud of points is the gradient of the function smoothed at the cloud's
width, where ripples have cancelled. Regressing the gradients on the offsets gives a curvature, and
so a Newton step. Both are averaged over the steps, so the error falls as effort accumulates.
Several widths take turns, from the widest down, and can be resumed.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..core import random
from ..core.arrays import argmin, divide, inner, row, select
from ..core.ledger import Answer, Query
from ..core.method import Stepper
from ..core.problem import Problem

#: The first steps of a width only travel; averaging starts after them.
_TRAVEL = 3


class Track(NamedTuple):
    """The running averages at one width."""

    estimate: Array  # of the smoothed minimum
    mean: Array  # of the clouds
    gradient: Array
    curvature: Array
    radius: Array  # of the cloud, in spreads
    steps: Array


class Clouds(NamedTuple):
    tracks: Track  # stacked, widest first
    owed: Array  # the steps still to take at each width
    latest: Array  # the last estimate, from which a new track sets out
    seed: Array


@dataclasses.dataclass(frozen=True)
class Smoothing(Stepper[Clouds]):
    """`cloud` gradients a step."""

    cloud: int

    needs_gradients = True

    def begin(self, start: Array, radii: Array, seed: Array) -> Clouds:
        """New tracks at `radii`, with no steps owed."""
        points = jnp.broadcast_to(start, radii.shape + start.shape)
        none = jnp.zeros(radii.shape, jnp.int32)
        tracks = Track(points, points, jnp.zeros_like(points), jnp.zeros_like(radii), radii, none)
        return Clouds(tracks, none, start, seed)

    def ask(self, problem: Problem, state: Clouds) -> Query:
        space, track = problem.space, self._current(state)[1]
        # A cloud cut or folded at a face leaves a ripple there uncancelled. So it is moved
        # inward instead, and the Newton step reaches back to the face.
        middle = space.inset(track.estimate, track.radius)
        offsets = random.bell(state.seed, (self.cloud, space.size), middle.dtype)
        return Query(space.reflect(middle[None] + (track.radius * space.spread)[None] * offsets))

    def tell(self, problem: Problem, state: Clouds, answer: Answer) -> Clouds:
        assert answer.gradients is not None
        space, (here, track) = problem.space, self._current(state)
        sound = jnp.isfinite(answer.values)[:, None]
        weights = sound.astype(answer.values.dtype)
        weights = divide(weights, jnp.sum(weights))
        mean = jnp.sum(weights * answer.points, axis=0)
        offsets = jnp.where(sound, answer.points - mean[None], 0)
        gradient = space.tangent(jnp.sum(weights * answer.gradients, axis=0), space.spread > 0)
        scaled = divide(offsets, space.spread[None])
        curvature = divide(jnp.sum(offsets * answer.gradients), jnp.sum(scaled * scaled))

        share = jnp.minimum(1, 2 / jnp.maximum(track.steps - _TRAVEL + 2, 1).astype(mean.dtype))
        mean, gradient, curvature = (
            old + share * (new - old)
            for old, new in zip(track[1:4], (mean, gradient, curvature), strict=True)
        )
        pull = gradient * space.spread
        capped = jnp.maximum(curvature, jnp.sqrt(inner(pull, pull) / space.size) / track.radius)
        estimate = space.project(mean - divide(pull * space.spread, capped))
        track = Track(estimate, mean, gradient, curvature, track.radius, track.steps + 1)
        tracks = select(here, Track(*(a[None] for a in track)), state.tracks)
        return Clouds(
            tracks, state.owed - here.astype(jnp.int32), estimate, random.fold(state.seed, 0)
        )

    def done(self, state: Clouds) -> Array:
        return jnp.all(state.owed <= 0)

    def _current(self, state: Clouds) -> tuple[Array, Track]:
        index = argmin((state.owed <= 0).astype(jnp.int32))
        track = Track(*(row(a, index) for a in state.tracks))
        estimate = jnp.where(track.steps == 0, state.latest, track.estimate)
        here = jnp.arange(len(state.owed), dtype=jnp.int32) == index
        return here, track._replace(estimate=estimate)
