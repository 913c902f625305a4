"""The default's first stage under `min_if_used`: choose the weights to use on a linear model.

A descent cannot cross the gap between zero and a floor, and under constraints few random supports
are even feasible. So the functions are linearised at a point of the domain, branch and bound
solves that model with no further evaluation, and its optimum is the next point. For a linear
recipe the first step is exact.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..core import loops
from ..core.arrays import by_precision, matmul, where
from ..core.ledger import Ledger, Query
from ..core.method import Around, Outcome, repeat
from ..core.problem import Problem
from ..domains.branch_and_bound import cheapest
from ..domains.product import ProductSpace
from ..methods.comparison import Comparison

_MODELS = 6
#: The most constraints and mixtures, and entries of the model. Beyond them the stage is left out.
_MAX_ROWS, _MAX_ENTRIES = 128, 2**17


class _Models(NamedTuple):
    point: Array
    start: Array  # for the search
    model: Array  # that led to `point`: for each function, its slopes and then its value there
    vouched: Array  # the objective at an optimum of its own model; -inf if there is none
    number: Array
    done: Array


@dataclasses.dataclass(frozen=True)
class ChooseSupport(Around):
    """Successive linear models, and then `search`. The functions must be differentiable."""

    def run(
        self, problem: Problem, ledger: Ledger, start: Array, seed: Array
    ) -> tuple[Ledger, Outcome]:
        constraints = ledger.best.constraints.size
        rows = constraints + len(problem.space.kinds)
        if rows > _MAX_ROWS or rows * len(start) > _MAX_ENTRIES:
            return self.search.run(problem, ledger, start, seed)
        unknown = jnp.full((1 + constraints, len(start) + 1), jnp.nan, start.dtype)
        none = jnp.full((), -jnp.inf, start.dtype)
        first = _Models(start, start, unknown, none, jnp.int32(0), jnp.array(False))
        ledger, last = repeat(
            lambda state: state.done, lambda *now: _follow_model(problem, *now), ledger, first
        )
        # Functions that were linear over a whole jump leave the search little to find.
        posed = dataclasses.replace(problem, narrowed=problem.narrowed | (last.vouched > -jnp.inf))
        ledger, outcome = self.search.run(posed, ledger, last.start, seed)
        # Such a point meets the optimality conditions, though no descent may find it again.
        stands = ~Comparison(problem).below(ledger.best.value, last.vouched)
        stands &= last.vouched > -jnp.inf
        return ledger, outcome._replace(stalled=outcome.stalled & ~stands)


def _follow_model(problem: Problem, ledger: Ledger, state: _Models) -> tuple[Ledger, _Models]:
    """Measure the point, and move to the optimum of the model there."""
    point, space, limits = state.point, problem.space, problem.limits
    assert isinstance(space, ProductSpace)

    def slopes_there(_: Array) -> Array:
        units = jnp.full(1, problem.sign, point.dtype)
        units = units if limits is None else jnp.append(units, limits.unit)
        return problem.jacobians(point[None])[0][0] / units[:, None]

    ledger, answer = problem.evaluate(ledger, Query(point[None]))
    values = jnp.concatenate([answer.objective, answer.constraints[0]])
    sound = answer.values[0] < jnp.inf
    slopes = loops.seldom(sound, slopes_there, state.model[:, :-1])
    model = jnp.concatenate([slopes, values[:, None]], axis=1)
    rounding = by_precision(point, 1e-10, 1e-5) * jnp.max(jnp.abs(model), axis=1, keepdims=True)
    exact = sound & jnp.all(jnp.abs(model - state.model) <= rounding)
    slopes = where(jnp.isfinite(slopes), slopes, 0)

    def move(state: _Models) -> _Models:
        offsets = (values - matmul(slopes, point))[1:]
        least, most = (offsets, offsets) if limits is None else (limits.lower, limits.upper)
        best, found = cheapest(
            space.mixtures(), slopes[0], slopes[1:], least - offsets, most - offsets
        )
        best = space.project(best)
        predicted = (values + matmul(slopes, best - point))[:, None]
        return state._replace(point=best, model=jnp.hstack([slopes, predicted]), done=~found)

    # A point that misses a constraint by a little may still have the best support.
    promising = (state.number > 0) & (answer.objective[0] <= ledger.best.value)
    state = state._replace(
        start=where(promising | exact, point, ledger.best.point),
        vouched=where(exact & (answer.violation[0] == 0), answer.objective[0], state.vouched),
        number=state.number + 1,
        done=jnp.array(True),
    )
    wanted = sound & ~exact & (state.number <= _MODELS) & ~ledger.stopped
    return ledger, loops.seldom(wanted, move, state)
