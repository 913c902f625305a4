"""One descent before the default with gradients, which is all that an easy `f_target` needs.

Setting up the search and its test takes several times as long as such a descent.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array

from ..core.ledger import Ledger
from ..core.method import Outcome, drive
from ..core.problem import Problem
from ..methods.local.quasi_newton import QuasiNewton
from ..staging.kernel import fused
from .multistart.plan import Plan
from .multistart.polish import not_worth_it
from .zoom import Zoom


def pays(problem: Problem) -> bool:
    """Whether there is a value to reach, and the search's own descents would be no better."""
    plan = Plan.of(problem)
    aimed = problem.persist is not False and problem.target is None
    return aimed and plan.simple and not plan.dear and not problem.space.discrete.any()


@dataclasses.dataclass(frozen=True)
class Opened(Zoom):
    """A descent from the start, unless that is of another scale; then the search, if need be."""

    def run(
        self, problem: Problem, ledger: Ledger, start: Array, seed: Array
    ) -> tuple[Ledger, Outcome]:
        method = QuasiNewton.for_problem(problem)

        def descend() -> Ledger:
            lanes = method.init(problem, start, seed)
            lanes = lanes._replace(done=~self._first_window(problem, ledger, start).whole[None])
            lanes = lanes._replace(done=lanes.done | ~jnp.asarray(problem.persist))
            return drive(
                method,
                problem,
                ledger,
                lanes,
                lambda now: jnp.all(now.done | not_worth_it(problem, method, now, ledger.goal)),
            )[0]

        return super().run(problem, fused(descend), start, seed)
