"""Levenberg and Marquardt's damped Gauss–Newton steps, on the coordinates that are free to move.

The damping is scaled by the largest length that each column of the Jacobian has had (Moré, "The
Levenberg-Marquardt algorithm: implementation and theory"), and follows Nielsen's rule ("Damping
parameter in Marquardt's method").
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from ...core import runner_up
from ...core.arrays import divide, eps, matmul, once, select, where
from ...core.ledger import Answer, Ledger, Query
from ...core.problem import Problem
from ...core.reductions import apply, maxima, sums
from ...core.space import Space
from .descent import Descent, Standing, hopeless, noise_in
from .jacobians import with_residuals

#: The most variables, and the most entries of a Jacobian.
_MAX_SIZE, _MAX_ENTRIES = 200, 10**7
#: A step may move a variable by this many times its size, and its spread besides.
_LONGEST = 2.0
#: Steps in a row without gain that end a lane.
_STALLS = 3


class Lanes(NamedTuple):
    x: Array
    value: Array
    gradient: Array  # Jᵀr
    normal: Array  # JᵀJ
    columns: Array  # the largest diagonal that it has had
    damping: Array
    growth: Array  # of the damping, at the next refusal
    trial: Array
    promise: Array  # the fall that the linear model predicts there
    stalls: Array
    age: Array
    done: Array
    rival: Array


def suits(problem: Problem) -> bool:
    """Whether a problem is one of least squares, of a kind and size for dense steps."""
    small = affordable(problem.space.size, problem.traits.squares)
    return small and problem.space.convex and problem.limits is None


def affordable(size: int, residuals: int) -> bool:
    return size <= _MAX_SIZE and 0 < size * residuals <= _MAX_ENTRIES


@dataclasses.dataclass(frozen=True)
class LevenbergMarquardt(Descent[Lanes]):
    """A lane that has not ended after `limit` evaluations is left to quasi-Newton."""

    limit: int = 60
    first_damping: float = 0.1  # large enough to keep a random start from leaping to a plateau
    tolerance: float = 0.0  # a gain below this share of the value is none

    def idle(self, problem: Problem, points: Array) -> Lanes:
        worst, age = jnp.full(len(points), jnp.inf, points.dtype), jnp.zeros(len(points), jnp.int32)
        blank = jnp.zeros_like(points)
        normal = blank[:, :, None] * blank[:, None]
        return Lanes(
            points,
            worst,
            blank,
            normal,
            blank,
            worst,
            worst,
            points,
            worst,
            age,
            age,
            age == 0,
            worst[0],
        )

    def evaluate(self, problem: Problem, ledger: Ledger, query: Query) -> tuple[Ledger, Answer]:
        ledger, answer = with_residuals(problem, ledger, query)
        return runner_up.noted(ledger, problem.space, answer), answer

    def tell(self, problem: Problem, state: Lanes, answer: Answer) -> Lanes:
        gain = state.value - answer.values
        moved = _accept(state, answer, gain, self.first_damping)
        step = _solve(problem.space, moved)
        trial = problem.space.step(moved.x, step, step != 0)
        taken = trial - moved.x
        promise = -sums(taken * (2 * moved.gradient + apply(moved.normal, taken)))[0]

        least = noise_in(problem, moved.value) + hopeless(moved.value, state.rival)
        if self.tolerance:
            least += self.tolerance * moved.value
        slight = ~(gain > least) & ~(jnp.abs(promise) > least) & (state.age > 0)
        stalls, age = where(slight, state.stalls + 1, 0), state.age + 1
        ended = (stalls >= _STALLS) | jnp.all(taken == 0, axis=1) | jnp.isinf(moved.value)
        moved = moved._replace(
            trial=trial, promise=promise, stalls=stalls, age=age, done=ended | (age >= self.limit)
        )
        return Lanes(*select(answer.evaluated, moved[:-1], state[:-1]), state.rival)  # type: ignore[call-arg]

    def standing(self, state: Lanes) -> Standing:
        miss, unfinished = jnp.zeros_like(state.value), state.age >= self.limit
        return Standing(state.x, state.value, miss, state.age, state.done, unfinished)


def _accept(state: Lanes, answer: Answer, gain: Array, first_damping: float) -> Lanes:
    """Move the lanes whose trial is lower, and adjust the damping by how well it was predicted."""
    assert answer.jacobians is not None and answer.residuals is not None
    starting, transposed = state.age == 0, jnp.swapaxes(answer.jacobians, 1, 2)
    taken = once(starting | (gain > 0))
    seen = apply(transposed, answer.residuals), matmul(transposed, answer.jacobians)
    x, value, gradient, normal = select(taken, (state.trial, answer.values, *seen), state[:4])
    diagonal = jnp.diagonal(normal, axis1=1, axis2=2)
    # The memory fades, since a random start may have columns a billion times too long.
    columns = select(starting, diagonal, jnp.maximum(diagonal, state.columns / 4))
    eased = jnp.maximum(1 / 5, 1 - (2 * jnp.minimum(divide(gain, state.promise), 1) - 1) ** 3)
    damping = state.damping * where(taken, jnp.minimum(eased, 2), state.growth)
    return state._replace(
        x=x,
        value=value,
        gradient=gradient,
        normal=normal,
        columns=columns,
        damping=where(starting, first_damping, jnp.maximum(damping, 4 * eps(x))),
        growth=where(taken, 3.0, 2 * state.growth),
    )


def _solve(space: Space, state: Lanes) -> Array:
    """The damped step within the face of the bounds that the gradient presses on."""
    x = state.x
    free = space.free(x, state.gradient) & (state.columns > 0) & (state.columns < jnp.inf)
    scale = once(where(free, lax.rsqrt(state.columns), 0))
    matrix = state.normal * scale[:, :, None] * scale[:, None]
    matrix += jnp.eye(space.size, dtype=x.dtype)[None] * state.damping[:, None, None]
    factor = lax.linalg.cholesky(matrix, symmetrize_input=False)

    def solve(right: Array) -> Array:
        return jax.vmap(lambda own, b: cho_solve((own, True), b))(factor, right)

    step = -solve(state.gradient * scale)
    if space.dim < space.size:
        # The totals are kept by their multipliers.
        rows = space.totals[None] * scale[:, None]
        answers = solve(jnp.swapaxes(rows, 1, 2))
        coupling = matmul(rows, answers)
        coupling += jnp.eye(rows.shape[1], dtype=x.dtype)[None] * (coupling == 0).astype(x.dtype)
        prices = jnp.linalg.solve(coupling, apply(rows, step)[:, :, None])
        step -= matmul(answers, prices)[:, :, 0]
    step = where(jnp.isfinite(step), step * scale, 0)
    (excess,) = maxima(divide(jnp.abs(step), _LONGEST * jnp.abs(x) + space.spread[None]))
    return step / jnp.maximum(excess, 1)[:, None]
