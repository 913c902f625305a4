"""Quasi-Newton descents from several starts at once, for a limited number of steps."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...core.arrays import by_precision, divide, where
from ...core.ledger import Answer, Ledger, Query
from ...core.method import Stepper, drive
from ...core.problem import Problem
from ...core.reductions import maxima
from ..comparison import Comparison
from .descent import Standing
from .quasi_newton import Lanes, QuasiNewton

#: A step of this many spreads shows the function's curvature, in float64 and float32.
_TELLING = (1e-5, 1e-3)
#: A minimum may be this many times more curved than along the last such step.
_STIFFER = 1e3


class _Watched(NamedTuple):
    lanes: Lanes
    rise: Array  # over one spread, by the curvature of the last step that showed any


@dataclasses.dataclass(frozen=True)
class _Watching(Stepper[_Watched]):
    """Quasi-Newton descents, and the scale of the function where each stands."""

    needs_gradients = True

    def ask(self, problem: Problem, state: _Watched) -> Query:
        return QuasiNewton().ask(problem, state.lanes)

    def tell(self, problem: Problem, state: _Watched, answer: Answer) -> _Watched:
        lanes = state.lanes
        (length,) = maxima(divide(jnp.abs(lanes.trial - lanes.x), problem.space.spread[None]))
        telling = (answer.values < lanes.value) & ~lanes.fresh
        telling &= length > by_precision(length, *_TELLING)
        rise = where(telling, (lanes.value - answer.values) / length**2, state.rise)
        return _Watched(QuasiNewton().tell(problem, lanes, answer), rise)


def descend_together(
    problem: Problem,
    ledger: Ledger,
    starts: Array,
    wanted: Array,
    most: Array,
    rival: Array,
    awaited: Array | None = None,
) -> tuple[Ledger, Standing]:
    """Run the `wanted` lanes until the `awaited` ones, or all, have ended or taken `most` steps.

    A lane that crawls far above `rival` gives up. One that never ran has an infinite score.
    """
    method = QuasiNewton()

    def enough(state: _Watched) -> Array:
        now = method.standing(state.lanes)
        ended = now.done if awaited is None else now.done | ~awaited
        return jnp.all(ended | (now.age >= most))

    lanes = method.restart(problem, method.idle(problem, starts), wanted, starts, rival)
    state = _Watched(lanes, jnp.zeros_like(lanes.value))
    ledger, (lanes, rise) = drive(_Watching(), problem, ledger, state, enough)
    ends = method.standing(lanes)
    sound = wanted & (ends.score < jnp.inf)
    score, miss = (where(sound, column, jnp.inf) for column in (ends.score, ends.miss))
    ends = ends._replace(score=score, miss=miss)
    # At a minimum of 0, only the function's scale says how far apart two ends may be. The start
    # alone is no guide to that: an exponential may be 1e40 there.
    typical = jnp.minimum(lanes.first, ends.score + _STIFFER * rise)
    margins = Comparison(problem, typical).margin(ends.score)
    return ledger, ends._replace(
        uncertainty=margins if problem.limits is None else jnp.zeros_like(margins)
    )
