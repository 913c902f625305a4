"""Normalised gradient steps with halving, with which Fedorov finishes his search."""

import dataclasses
from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from ...core import random
from ...core.arrays import select, where
from ...core.checks import Rule, settings
from ...core.ledger import Answer, Query
from ...core.method import Outcome, Stepper
from ...core.problem import Problem
from ...core.space import nudge
from ..direct.polytope import MAX_DRAWS
from ..local.units import downhill, own_share, ruler
from ..rules import accept, accept_limit, like, positive


class _State(NamedTuple):
    trial: Array
    nudged: Array  # `trial` only steps aside from a NaN gradient
    point: Array
    value: Array
    gradient: Array
    length: Array
    seed: Array
    steps: Array
    converged: Array
    no_slope: Array  # the gradient is NaN beside the point as well, so nothing is known


@settings
@dataclasses.dataclass(frozen=True, eq=False)
class GradientPolish(Stepper[_State]):
    """Step along -∇f/‖∇f‖ within the domain, and halve the step whenever it gains nothing.

    Lengths are in x's own units if all the variables' ranges lie between 0.5 and 200, and
    otherwise shares of each range.

    Args:
        step: The first step's length.
        tol: The search ends when the step is shorter.
        max_steps: The most steps, kept or not.

    >>> result = js.minimize(lambda x: (x - 1.3) ** 2, js.Box(0, 3), method=js.GradientPolish())
    >>> round(float(result.x), 4)
    1.3
    """

    step: Any = 1.0
    tol: Any = 1e-7
    max_steps: Any = 10_000

    needs_gradients: ClassVar[bool] = True
    evaluates_start: ClassVar[bool] = True

    def __post_init__(self) -> None:
        accept_limit(self, "max_steps")
        accept(self, ("step", "tol"))

    def rules(self) -> Iterator[Rule]:
        return positive(self, "step", "tol", "max_steps")

    def init(self, problem: Problem, start: Array, seed: Array) -> _State:
        no, worst, length = jnp.array(False), like(jnp.inf, start), like(self.step, start)
        # The start itself is no step.
        return _State(start, no, start, worst, 0 * start, length, seed, jnp.int32(-1), no, no)

    def ask(self, problem: Problem, state: _State) -> Query:
        return Query(state.trial[None])

    def tell(self, problem: Problem, state: _State, answer: Answer) -> _State:
        space, units = problem.space, ruler(problem.space)
        assert answer.gradients is not None and answer.rough is not None
        kept = answer.values[0] < where(state.nudged, jnp.inf, state.value)
        point, value, gradient = select(
            kept,
            (state.trial, answer.values[0], answer.gradients[0]),
            (state.point, state.value, state.gradient),
        )
        lost, rough = jnp.isinf(value), kept & answer.rough[0] & ~state.nudged
        # Halving at a NaN gradient too ends a search that keeps returning to the same spot.
        length = where(lost | (kept & ~rough), state.length, state.length / 2)
        direction, free = downhill(space, point, gradient, units)
        trial = space.step(point, length * direction * units, free)
        # A value that is NaN at a vertex, as 0·log 0 is, is often finite right beside it.
        trial = where(rough | lost, nudge(space, point), trial)
        elsewhere = space.sample(random.fold(state.seed, state.steps + 1), 1)[0]
        trial = where(lost & (state.steps >= 0), elsewhere, trial)
        short = length < like(self.tol, length) * jnp.min(own_share(space, point))
        still = short | (~rough & jnp.all(direction == 0))
        ends = still & ~lost, where(kept, answer.rough[0] & state.nudged, state.no_slope)
        return _State(
            trial, rough, point, value, gradient, length, state.seed, state.steps + 1, *ends
        )

    def done(self, state: _State) -> Array:
        given_up = jnp.isinf(state.value) & (state.steps >= MAX_DRAWS)
        return state.converged | given_up | (state.steps >= like(self.max_steps, state.steps))

    def outcome(self, problem: Problem, state: _State) -> Outcome:
        return Outcome(state.converged & ~state.no_slope, jnp.maximum(state.steps, 0))
