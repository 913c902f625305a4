"""With gradients: smoothing that learns the bowl's shape, for ripples stretched with it."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...core.ledger import Ledger
from ...methods.sampling.shape import Pool, Pooling
from ..portfolio.plan import Plan
from ..portfolio.stage import Report, Situation, Stage


class State(NamedTuple):
    pool: Pool
    report: Report


@dataclasses.dataclass(frozen=True)
class Shape(Stage[State]):
    """A turn adds a cloud to the pool, and offers the new bottom with the metric that suits it."""

    name = "shape"
    weight: float = 0.4
    #: In fewer variables hops do this work, and a fit costs their cube.
    variables: tuple[int, int] = (6, 200)

    def suits(self, plan: Plan) -> bool:
        return plan.light and self.variables[0] <= plan.problem.space.size <= self.variables[1]

    def begin(self, plan: Plan, start: Array, seed: Array) -> State:
        inverse = jnp.zeros(2 * start.shape, start.dtype)
        return State(Pool.empty(plan.problem.space, seed), Report.of(start, inverse=inverse))

    def turn(
        self, plan: Plan, ledger: Ledger, state: State, now: Situation
    ) -> tuple[Ledger, State]:
        ledger, pool, inverse = Pooling(plan.lanes).grow(plan.problem, ledger, state.pool)
        yes = jnp.array(True)
        # Fits share most of their points, so one is a trial only if the last came to the best too.
        again = now.compare.level(now.refined, ledger.best.value)
        report = Report.of(pool.center, offered=yes, independent=yes, ended=again, inverse=inverse)
        return ledger, State(pool, report)
