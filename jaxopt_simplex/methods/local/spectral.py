"""Spectral projected gradient: the cheapest descent, for many starts at once.

Birgin, Martínez and Raydan, "Nonmonotone spectral projected gradient methods on convex sets".
A step costs a projection and a few inner products, so most of its time goes to the function. In a
box it is bent as in Shanno's memoryless BFGS ("Conjugate gradient methods with inexact searches"),
which halves the steps on a cluster of atoms.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...core.arrays import by_precision, divide, inner, once, select, where
from ...core.ledger import Answer
from ...core.problem import Problem
from ...core.reductions import sums
from ...core.space import Space
from .descent import ARMIJO, Descent, Standing, hopeless, noise_in

#: The most by which a step may exceed the one before.
_GROWTH = 30
#: The first step, in spreads. A short one keeps a lane in the basin where it started.
_FIRST_STEP = 1e-2
#: A step of this many spreads is no progress, in float64 and float32. The polish does the rest.
_SHORTEST = (1e-7, 1e-5)
#: The weight of the past in the value that a trial must beat (Zhang and Hager).
_MEMORY = 0.7
#: A lane with a cutoff checks its pace after every so many steps, and gives up unless this many
#: times that gain would take it below its bar.
_CHECK, _HOPE = 4, 16


class Lanes(NamedTuple):
    x: Array
    value: Array
    gradient: Array
    trial: Array
    rate: Array  # the step is rate times the gradient
    ceiling: Array  # a trial must come below this average of past values
    stalled: Array
    age: Array
    done: Array
    mark: Array  # the value at the last check of the pace
    bar: Array  # what a lane with a cutoff has to beat; inf for the others
    rival: Array


@dataclasses.dataclass(frozen=True)
class Spectral(Descent[Lanes]):
    """Lanes of Barzilai–Borwein steps. The domain must be convex, with no constraints."""

    idles = True

    def idle(self, problem: Problem, points: Array) -> Lanes:
        worst = jnp.full(len(points), jnp.inf, points.dtype)
        age, blank = jnp.zeros(len(points), jnp.int32), jnp.zeros_like(points)
        return Lanes(
            points,
            worst,
            blank,
            points,
            worst,
            worst,
            age > 0,
            age,
            age == 0,
            worst,
            worst,
            worst[0],
        )

    def set_cutoffs(self, state: Lanes, which: Array, bars: Array) -> Lanes:
        return state._replace(bar=where(which, bars, state.bar))

    def tell(self, problem: Problem, state: Lanes, answer: Answer) -> Lanes:
        assert answer.gradients is not None
        space, live, fresh = problem.space, answer.evaluated, state.age == 0
        step = _measure(space, state, answer.gradients)
        good = (answer.values <= state.ceiling + ARMIJO * step.slope) & (step.slope < 0)
        rate, slight = _next_rate(problem, state, step, good)

        age = state.age + live.astype(jnp.int32)
        low = where(good, jnp.minimum(answer.values, state.value), state.value)
        checked = live & (lax.rem(age, np.int32(_CHECK)) == 1)
        behind = (
            checked & (age > _CHECK + 1) & (_HOPE * jnp.abs(state.mark - low) < low - state.bar)
        )
        ended = (slight & state.stalled) | (step.length == 0) | (fresh & jnp.isinf(answer.values))
        done = state.done | (live & ended) | behind | (age >= _limit(state.x))
        taken, rate = once((live & (good | fresh), where(done, 0, rate)))
        x, value, gradient = select(
            taken,
            (state.trial, answer.values, answer.gradients),
            (state.x, state.value, state.gradient),
        )
        ceiling = where(fresh, value, _MEMORY * state.ceiling + (1 - _MEMORY) * value)
        move = -rate[:, None] * gradient
        if step.pair is not None:
            move += step.pair.bend(good & ~fresh & ~done, rate)
        trial, mark = space.advance(x, move), where(checked, low, state.mark)
        return Lanes(x, value, gradient, trial, rate, ceiling, slight, age, done, mark, *state[-2:])

    def standing(self, state: Lanes) -> Standing:
        unfinished = state.age >= _limit(state.x)
        return Standing(
            state.x, state.value, jnp.zeros_like(state.value), state.age, state.done, unfinished
        )


class _Pair(NamedTuple):
    """A step u and its change of gradient y, off the bounds, with products of them and of g."""

    u: Array
    y: Array
    uy: Array
    yy: Array
    ug: Array
    yg: Array

    def bend(self, wanted: Array, rate: Array) -> Array:
        """What one BFGS update of `rate` times the identity adds to the step."""
        ratio = self.ug / self.uy
        shares = rate * ratio, rate * (self.yg - ratio * self.yy) / self.uy - ratio
        along_y, along_u = once(select(wanted & (self.uy > 0), shares, (0.0, 0.0)))
        return along_y[:, None] * self.y + along_u[:, None] * self.u


class _Step(NamedTuple):
    length: Array  # squared
    slope: Array  # along it, at its start
    secant: Array  # the rate that its curvature calls for; inf if it has none
    pair: _Pair | None


def _measure(space: Space, state: Lanes, gradients: Array) -> _Step:
    # A start has no step behind it; its share of the inner products measures the gradient.
    s = select(state.age == 0, gradients, state.trial - state.x)
    terms, vectors = [s * s, s * state.gradient, s * gradients], []
    if space.dim == space.size:
        inside = (state.trial > space.lower[None]) & (state.trial < space.upper[None])
        vectors = u, y = [where(inside, a, 0) for a in (s, gradients - state.gradient)]
        terms += [u * y, y * y, u * gradients, y * gradients]
    length, slope, end, *products = sums(*terms)
    secant = where(end > slope, length / (end - slope), jnp.inf)
    if not vectors:
        return _Step(length, slope, secant, None)
    pair = _Pair(*vectors, *products)
    return _Step(length, slope, where(pair.uy > 0, pair.uy / pair.yy, secant), pair)


def _next_rate(problem: Problem, state: Lanes, step: _Step, good: Array) -> tuple[Array, Array]:
    """The rate of the next step, and whether the last one was too slight to matter."""
    (length, slope, secant, _), fresh, spread = step, state.age == 0, problem.space.spread
    span = jnp.sqrt(inner(spread, spread))
    shorter = jnp.minimum(state.rate, divide(length, jnp.abs(slope))) / 4
    rate = where(good, jnp.minimum(secant, _GROWTH * state.rate), shorter)
    slight = jnp.abs(slope) <= noise_in(problem, state.value) + hopeless(state.value, state.rival)
    slight |= length <= (by_precision(length, *_SHORTEST) * span) ** 2
    # A step that was short only because its rate is still growing is no stall.
    slight &= ~fresh & (~good | (secant < _GROWTH * state.rate))
    return where(fresh, _FIRST_STEP * divide(span, jnp.sqrt(length)), rate), slight


def _limit(x: Array) -> int:
    """Evaluations after which a lane is taken to be ill-conditioned, and left to quasi-Newton."""
    return min(30 + x.shape[-1], 100)
