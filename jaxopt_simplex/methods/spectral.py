"""Spectral projected gradient: the cheapest descent, for many starts in many variables.

Birgin, Martínez and Raydan, "Nonmonotone spectral projected gradient methods on convex sets".
A step costs a projection and three inner products, so nearly all its time goes to the function.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..core.arrays import by_precision, divide, inner, select
from ..core.ledger import Answer, Query
from ..core.penalty import Penalty
from ..core.problem import Problem
from .lanes import Descent, Standing, noise_in

#: Evaluations after which a lane is left to the quasi-Newton polish.
_LIMIT = 120


class Lanes(NamedTuple):
    x: Array
    value: Array
    gradient: Array
    trial: Array
    rate: Array  # the step is rate times the gradient
    ceiling: Array  # a trial must come below this average of past values
    stalls: Array
    age: Array
    moved: Array
    done: Array
    rival: Array


@dataclasses.dataclass(frozen=True)
class Spectral(Descent[Lanes]):
    """Lanes of Barzilai–Borwein steps. The domain must be convex, with no constraints."""

    def idle(self, problem: Problem, points: Array) -> Lanes:
        worst = jnp.full(len(points), jnp.inf, points.dtype)
        none = jnp.zeros(len(points), jnp.int32)
        blank = jnp.zeros_like(points)
        return Lanes(
            points, worst, blank, points, worst, worst, none, none, none > 0, none == 0, worst[0]
        )

    def restart(
        self,
        problem: Problem,
        state: Lanes,
        which: Array,
        points: Array,
        penalty: Penalty | None,
        rival: Array,
    ) -> Lanes:
        return state._replace(
            trial=select(which, points, state.trial),
            age=jnp.where(which, 0, state.age),
            moved=state.moved & ~which,
            done=state.done & ~which,
            rival=rival,
        )

    def ask(self, problem: Problem, state: Lanes) -> Query:
        return Query(state.trial, ~state.done)

    def tell(self, problem: Problem, state: Lanes, answer: Answer) -> Lanes:
        assert answer.gradients is not None
        space, live, fresh = problem.space, answer.evaluated, state.age == 0
        # A start has no step behind it; its slot of the inner products measures the gradient.
        s = select(fresh, answer.gradients, state.trial - state.x)
        length, slope, end = inner(s, s), inner(s, state.gradient), inner(s, answer.gradients)
        stepped = live & ~fresh & (answer.values <= state.ceiling + 1e-4 * slope) & (slope < 0)
        taken = stepped | (live & fresh)
        x, value, gradient = select(
            taken,
            (state.trial, answer.values, answer.gradients),
            (state.x, state.value, state.gradient),
        )
        span = jnp.sqrt(inner(space.spread, space.spread))
        secant = jnp.where(end > slope, length / (end - slope), jnp.inf)
        # The second cap stops a rate from growing where the projection absorbs it.
        rate = jnp.minimum(secant, 8 * state.rate)
        shorter = jnp.minimum(state.rate, divide(length, jnp.abs(slope))) / 4
        first = 1e-2 * divide(span, jnp.sqrt(length))
        rate = jnp.where(fresh, first, jnp.where(stepped, rate, shorter))

        rival = jnp.minimum(state.rival, jnp.min(value))
        slight = jnp.abs(slope) <= noise_in(problem, value) + 1e-4 * (value - rival)
        slight |= length <= (by_precision(x, 1e-7, 1e-5) * span) ** 2
        slight &= ~stepped | (secant < 8 * state.rate)
        stalls = jnp.where(slight & ~fresh, state.stalls + 1, 0)
        age = state.age + live.astype(jnp.int32)
        ended = (stalls >= 2) | (length == 0) | jnp.isinf(value) | (age >= _LIMIT)
        ceiling = jnp.where(stepped, 0.7 * state.ceiling + 0.3 * value, state.ceiling)
        done = state.done | (live & ended)
        return Lanes(
            x=x,
            value=value,
            gradient=gradient,
            trial=space.project(x - jnp.where(done, 0, rate)[:, None] * gradient),
            rate=rate,
            ceiling=jnp.where(fresh, value, ceiling),
            stalls=stalls,
            age=age,
            moved=state.moved | stepped,
            done=done,
            rival=rival,
        )

    def standing(self, state: Lanes) -> Standing:
        miss = jnp.where(jnp.isinf(state.value), state.value, 0)
        return Standing(
            state.x, state.value, miss, state.done, state.age >= _LIMIT, state.moved, None
        )
