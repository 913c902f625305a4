"""Constraints for the stages that only rank points: an exact penalty, whose price may rise."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from ...core.arrays import where
from ...core.ledger import Answer, Entry, Query
from ...core.method import Stepper
from ...core.problem import Problem
from ...methods.comparison import Comparison


@dataclasses.dataclass(frozen=True)
class Priced(Stepper[Any]):
    """`method` on the exact penalty. Unlike a Lagrangian, that stays one function during a run."""

    method: Stepper[Any]
    price: Array
    #: The first and the last price, in units of the objective's variation.
    prices: tuple[float, float] = (4.0, 1e6)
    rise: float = 8.0

    def ask(self, problem: Problem, state: Any) -> Query:
        return self.method.ask(problem, state)

    def tell(self, problem: Problem, state: Any, answer: Answer) -> Any:
        return self.method.tell(problem, state, answer._replace(values=self.of(problem, answer)))

    def of(self, problem: Problem, seen: Answer | Entry) -> Array:
        objective = seen.objective if isinstance(seen, Answer) else seen.value
        return problem.priced(objective, seen.violation, self.price)

    def after(self, problem: Problem, ended: Array, value: Array, best: Entry) -> Array:
        """The next run's price. It rises if a run has `ended` at a `value` that beats `best`, since
        that run's point must be less feasible."""
        if problem.limits is None:
            return self.price
        cheap = ended & Comparison(problem).below(value, self.of(problem, best))
        return where(cheap, jnp.minimum(self.rise * self.price, self.prices[1]), self.price)
