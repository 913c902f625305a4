"""The default's third step: quasi-Newton descents that finish what is worth finishing."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...core.arrays import argmin, count, once, select, where
from ...core.ledger import Ledger
from ...core.method import drive
from ...core.problem import Problem
from ...methods.local.curvature import Dense
from ...methods.local.descent import Standing
from ...methods.local.quasi_newton import Lanes, QuasiNewton
from ...methods.sampling.shape import Pool
from .layout import Layout

#: How many of a batch of slow lanes are polished, best first, before the rest are dropped.
_SECOND_CHANCES = 4


class Polished(NamedTuple):
    """What a round's polishes leave."""

    ends: Standing  # the lanes, with the ends of those that were taken further
    chosen: Array  # those lanes
    held: Array  # slow lanes that wait for a later polish
    unpolished: Array  # the best point still awaits the polish, or more of it
    shaped: Array  # the score from the bottom of the learnt bowl

    @classmethod
    def nothing(cls, now: Standing) -> "Polished":
        none = jnp.zeros_like(now.done)
        return cls(now, none, none, none[0], jnp.full_like(now.score[0], jnp.inf))


def polish(
    problem: Problem,
    ledger: Ledger,
    layout: Layout,
    now: Standing,
    fresh: Array,
    number: Array,
    new: Array,
    shape: Pool | None,
    refitted: Array,
    idle: Array,
) -> tuple[Ledger, Polished]:
    """Polish the best slow lane of each slice of the lanes.

    The first polish takes the best point instead, if that is `new`, and the last takes the bottom
    of the learnt bowl, if that was `refitted`. In round 0 no lane has begun, and all count as slow.
    If `idle`, only that bottom is taken.
    """
    index, best, each = np.arange(layout.polishes), ledger.best, layout.width // layout.polishes
    # The best slow lanes are those near the best point, but only the `fresh` ones are evidence.
    eligible = (now.unfinished & (fresh | (number % 2 == 0))) | (number == 0)
    waiting = where(eligible, now.score, jnp.inf).reshape(-1, each)
    picks = argmin(waiting) + layout.lane[::each]
    # A short descent mostly ends at its minimum, so a new best point can wait a few rounds.
    due, shaping = number % _SECOND_CHANCES == 0, (index == index[-1]) & refitted
    leading = (index == 0) & new & due & ~shaping
    crowded = (4 * count(now.unfinished) > count(now.done)) | (number == 0)
    slow = crowded & (jnp.min(waiting, axis=1) < jnp.inf) & ~leading & ~shaping
    leading, slow = once((leading & ~idle, slow & ~idle))
    points = select(leading, best.point[None], now.points[picks])
    ledger, end = _descend(problem, ledger, points, (leading, slow, shaping), shape, number == 0)

    picked = layout.lane == jnp.repeat(picks, each)
    chosen = jnp.repeat(slow & end.done, each) & picked & now.unfinished
    further = tuple(jnp.repeat(column, each, axis=0) for column in (end.points, end.score))
    points, score = select(chosen, further, (now.points, now.score))
    cut = (end.unfinished | ~end.done) & (end.score < best.value)
    return ledger, Polished(
        ends=now._replace(points=points, score=score),
        chosen=chosen,
        held=now.unfinished & ~chosen & jnp.repeat(leading | slow, each) & ~due,
        unpolished=(new & ~leading[0]) | jnp.any(cut & (end.score <= jnp.min(end.score))),
        shaped=where(refitted, end.score[-1], jnp.inf),
    )


def _descend(
    problem: Problem,
    ledger: Ledger,
    points: Array,
    roles: tuple[Array, Array, Array],
    shape: Pool | None,
    opening: Array,
) -> tuple[Ledger, Standing]:
    (leading, slow, shaping), method = roles, QuasiNewton.for_problem(problem)
    active, lanes = leading | slow | shaping, method.idle(problem, points)
    if shape is not None:
        points = select(shaping, shape.center[None], points)
    lanes = method.restart(problem, lanes, active, points, ledger.best.value)
    if shape is not None:
        model = Dense(jnp.broadcast_to(shape.inverse, (len(points), *shape.inverse.shape)))
        lanes = lanes._replace(model=model, plain=lanes.plain & ~shaping)

    def enough(lanes: Lanes) -> Array:
        over = lanes.done | (opening & not_worth_it(problem, method, lanes, ledger.goal))
        if len(over) == 1:
            return over[0]
        # The slowest few of many are not waited for.
        return jnp.all(over | slow) & (4 * count(~over) <= count(active))

    ledger, lanes = drive(method, problem, ledger, lanes, enough)
    return ledger, method.standing(lanes)


def not_worth_it(problem: Problem, method: QuasiNewton, lanes: Lanes, goal: Array) -> Array:
    """A function that curves down to the faces has minima on many, so one is worth little."""
    return lanes.concave | (method.falls_short(lanes, goal) & problem.persist)
