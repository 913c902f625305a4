"""Without gradients: one descent at a time from a random point, for basins with no trend."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...core import random
from ...core.arrays import row, select, where
from ...core.ledger import Ledger, Query, best_of
from ...core.method import repeat
from ..portfolio.plan import Plan
from ..portfolio.stage import Report, Situation, Stage


class State(NamedTuple):
    turns: Array
    covered: Array  # the samples so far, which lie evenly
    report: Report


@dataclasses.dataclass(frozen=True)
class Restarts(Stage[State]):
    """Every second start is the best of some samples, which may hit a narrow basin."""

    name = "restarts"
    weight: float = 0.4
    first_turn: float = 0.5
    samples: int = 50  # for each variable and one more, while all descents agree; later one batch
    most_samples: int = 500

    def suits(self, plan: Plan) -> bool:
        return plan.descent is None

    def begin(self, plan: Plan, start: Array, seed: Array) -> State:
        return State(jnp.int32(0), jnp.int32(0), Report.of(start))

    def turn(
        self, plan: Plan, ledger: Ledger, state: State, now: Situation
    ) -> tuple[Ledger, State]:
        problem, batch = plan.problem, plan.problem.lanes or plan.narrow
        most = min(self.samples * (problem.space.dim + 1), self.most_samples)
        samples = where(now.unanimous & ~jnp.asarray(problem.narrowed), most, batch)
        samples = jnp.minimum(samples.astype(jnp.int32), now.left // 8)
        until = state.covered + where(state.turns % 2 == 1, samples, 0)
        Best = tuple[Array, Array, Array, Array]

        def sample(ledger: Ledger, best: Best) -> tuple[Ledger, Best]:
            points = problem.space.cover(random.fold(now.seed, best[0]), best[0], batch)
            ledger, answer = problem.evaluate(ledger, Query(points))
            lane = best_of(answer.objective, answer.violation)
            point, value, miss = (
                row(a, lane) for a in (points, answer.objective, answer.violation)
            )
            better = (miss < best[3]) | ((miss == best[3]) & (value < best[2]))
            return ledger, (best[0] + batch, *select(better, (point, value, miss), best[1:]))

        worst, yes = jnp.full_like(now.refined, jnp.inf), jnp.array(True)
        first = (
            state.covered,
            problem.space.scatter(now.seed, 4)[state.turns // 2 % 4],
            worst,
            worst,
        )
        ledger, (covered, point, *_) = repeat(lambda best: best[0] >= until, sample, ledger, first)
        report = Report.of(point, offered=yes, independent=yes, random=yes)
        return ledger, State(state.turns + 1, covered, report)
