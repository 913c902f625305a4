"""Without gradients: jumps from the best point along one variable, where they barely interact."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...core.ledger import Ledger
from ...core.method import drive
from ...methods.sampling.coordinate_search import CoordinateSearch
from ...methods.sampling.generation import usual_population
from ..portfolio.plan import Plan
from ..portfolio.stage import Report, Situation, Stage


class State(NamedTuple):
    report: Report


@dataclasses.dataclass(frozen=True)
class Jumps(Stage[State]):
    name = "jumps"
    weight: float = 0.2
    first_turn: float = 0.2

    def suits(self, plan: Plan) -> bool:
        """Under constraints, few such jumps would be feasible."""
        return not plan.gradients and plan.problem.limits is None

    def begin(self, plan: Plan, start: Array, seed: Array) -> State:
        return State(Report.of(start))

    def turn(
        self, plan: Plan, ledger: Ledger, state: State, now: Situation
    ) -> tuple[Ledger, State]:
        problem, best = plan.problem, ledger.best
        method = CoordinateSearch(problem.lanes or 2 * usual_population(problem.space.dim))
        most = jnp.minimum(plan.turn // 2, now.left) // method.batch
        walk = method.begin(best.point, best.value, now.seed)
        ledger, walk = drive(method, problem, ledger, walk, lambda walk: walk.batches > most)
        return ledger, State(Report.of(walk.point))
