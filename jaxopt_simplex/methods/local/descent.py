"""What the local descents of the default have in common: many at once, restarted one by one."""

from typing import Any, Generic, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from ...core.arrays import eps, select, where
from ...core.ledger import Query
from ...core.method import Stepper
from ...core.problem import Problem

State = TypeVar("State")

#: The share of the fall that its slope promises which a step must deliver (Armijo).
ARMIJO = 1e-4


class Standing(NamedTuple):
    """Where each lane is, and how good that is."""

    points: Array
    score: Array  # the objective; with constraints, its estimate once they are met exactly
    miss: Array  # 0 if the constraints are met or nearly so, else the violation
    age: Array  # evaluations since its start; 1 at the end if it found no slope to follow
    done: Array
    unfinished: Array  # it was stopped by the step limit
    optimal: Array | None = None  # it has met the KKT conditions, if the method tests them
    uncertainty: Array | float = 0  # what the constraints' tolerances could then take off its score

    @property
    def reached(self) -> Array:
        """The scores of the lanes that have ended at a feasible point, and inf for the rest."""
        return where(self.done & (self.miss == 0), self.score, jnp.inf)


class Descent(Stepper[State], Generic[State]):
    """Independent descents, one a lane. The state has a `trial`, an `age`, `done` and a `rival`."""

    needs_gradients = True

    def idle(self, problem: Problem, points: Array) -> State:
        """Lanes that have all ended, one for each of `points`."""
        raise NotImplementedError

    def restart(
        self, problem: Problem, state: State, which: Array, points: Array, rival: Array
    ) -> State:
        """Send the lanes `which` to `points`. A lane that crawls far above `rival` gives up."""
        lanes: Any = state
        return lanes._replace(  # type: ignore[no-any-return]
            trial=select(which, points, lanes.trial),
            age=where(which, 0, lanes.age),
            done=lanes.done & ~which,
            rival=rival,
        )

    def ask(self, problem: Problem, state: Any) -> Query:
        return Query(state.trial, ~state.done)

    def set_cutoffs(self, state: State, which: Array, bars: Array) -> State:
        """Tell the lanes `which` that only a value below their bar is of use. It may be ignored."""
        return state

    def standing(self, state: State) -> Standing:
        raise NotImplementedError

    def done(self, state: State) -> Array:
        return jnp.all(self.standing(state).done)


def noise_in(problem: Problem, values: Array) -> Array:
    """The change of `values` that rounding alone can cause."""
    size = jnp.abs(values)
    return (
        8 * eps(values) * (size if problem.limits is None else size + problem.limits.objective_unit)
    )


def hopeless(values: Array, rival: Array) -> Array:
    """A gain so small that thousands of such steps would not reach `rival`."""
    return 1e-4 * jnp.maximum(values - rival, 0)
