"""What the local descents of the defaults have in common: many at once, restarted one by one."""

from typing import Generic, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from ..core.arrays import eps
from ..core.method import Stepper
from ..core.penalty import Penalty
from ..core.problem import Problem

State = TypeVar("State")


class Standing(NamedTuple):
    """Where each lane is, and how good that is."""

    points: Array
    score: Array  # the objective; with constraints, its estimate once they are met exactly
    miss: Array  # 0 if the constraints are nearly met, else the violation
    done: Array
    unfinished: Array  # it was stopped by the step limit
    moved: Array  # it took at least one step
    penalty: Penalty | None


class Descent(Stepper[State], Generic[State]):
    """Independent descents, one a lane."""

    needs_gradients = True

    def idle(self, problem: Problem, points: Array) -> State:
        """Lanes that have all ended, one for each of `points`."""
        raise NotImplementedError

    def restart(
        self,
        problem: Problem,
        state: State,
        which: Array,
        points: Array,
        penalty: Penalty | None,
        rival: Array,
    ) -> State:
        """Send the lanes `which` to `points`. A lane that falls far behind `rival` gives up."""
        raise NotImplementedError

    def standing(self, state: State) -> Standing:
        raise NotImplementedError

    def done(self, state: State) -> Array:
        return jnp.all(self.standing(state).done)


def noise_in(problem: Problem, values: Array) -> Array:
    """The change of `values` that rounding alone can cause."""
    floor = 0 if problem.limits is None else problem.limits.objective_unit
    return 8 * eps(values) * (jnp.abs(values) + floor)
