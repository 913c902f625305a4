"""Projected quasi-Newton descent: the exact local stage of the defaults.

Each lane takes BFGS directions on the coordinates that are free to move, and searches along the
projected path for the weak Wolfe conditions, which also converges on functions with kinks (Lewis
and Overton, "Nonsmooth optimization via quasi-Newton methods"). Under constraints each lane runs
its own augmented Lagrangian and keeps its curvature across multiplier updates.

`optax.lbfgs` is not used: its line search evaluates outside the bounds and cannot be counted.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...core.arrays import by_precision, divide, eps, inner, once, select, tiny, where
from ...core.ledger import Answer, Query
from ...core.method import Outcome
from ...core.penalty import Penalty
from ...core.problem import Problem
from ...core.reductions import maxima, sums
from ...core.space import Space, nudge
from .curvature import Dense, Limited, Secant
from .descent import Descent, Standing, hopeless, noise_in
from .interior import Interior
from .line_search import Line, aim, judge

#: Steps in a row without progress after which a lane ends; one that is behind gets a third.
_STALLS = 9
#: The most variables for which a function that may have kinks gets the full matrix.
_DENSE_ON_KINKS = 512
#: The first step, in spreads, in float64 and float32. A short one keeps a lane in its basin.
_FIRST_STEP = (2e-3, 1e-2)
#: A lane stays on its face while a step there gains this many times the rounding of its value.
_PROGRESS = (1e7, 1e2)
#: A step shows curvature if the slope along it changes by this share of itself.
_CURVED = 1e-6
#: A step is concave if the slope steepens by this share.
_CONCAVE = 1e-3
#: A lane has all but converged if a step promises this share of what it has gained. It is so small
#: since the valley of a regression can promise 1e-9 and still deliver.
_SPENT = 1e-10
#: The most variables in which differences stand in for a NaN gradient on a face of a simplex.
_MENDED = 16
#: A light penalty lets a lane cross infeasible gaps; a heavy one finds the nearest piece.
_FIRST_WEIGHTS = (30, 1000, 3, 200)


class Lagrangian(NamedTuple):
    """A lane's multipliers, and what was measured at its x."""

    penalty: Penalty
    objective: Array
    constraints: Array
    violation: Array
    settled: Array  # it ended near enough to feasible, and `value` estimates its optimum


class Lanes(NamedTuple):
    x: Array
    value: Array
    gradient: Array  # projected onto the free directions
    free: Array
    trial: Array
    line: Line
    model: Dense | Limited
    fresh: Array  # the trial is a start, to be taken whatever its value
    plain: Array  # the model holds no curvature yet
    concave: Array  # a step has curved downward all the way to a face
    first: Array  # the value at the start
    flattest: Array  # the smallest gradient so far
    stalls: Array
    age: Array
    done: Array
    rival: Array
    lagrangian: Lagrangian | None


@dataclasses.dataclass(frozen=True)
class QuasiNewton(Descent[Lanes]):
    """Full BFGS up to `dense_limit` variables, and L-BFGS above."""

    dense_limit: int = 256
    leap: float = 1000  # see `line_search.judge`
    thorough: Array | bool = False  # no step is so short that it ends a lane

    evaluates_start = True
    meets_constraints = True

    @classmethod
    def for_problem(cls, problem: Problem) -> "QuasiNewton":
        """For one lane. Only the full matrix converges on kinks, so there it may be larger."""
        return cls() if problem.traits.smooth or problem.measure is None else cls(_DENSE_ON_KINKS)

    def init(self, problem: Problem, start: Array, seed: Array) -> Lanes:
        state = self.idle(problem, start[None])
        return self.restart(problem, state, state.done, state.x, state.rival)

    def idle(self, problem: Problem, points: Array) -> Lanes:
        zero = jnp.zeros(len(points), points.dtype)
        worst, none, no = zero + jnp.inf, jnp.zeros(len(points), jnp.int32), zero > 0
        blank, lagrangian = jnp.zeros_like(points), None
        if problem.limits is not None:
            penalty = problem.limits.start(_first_weights(zero))
            lagrangian = Lagrangian(penalty, worst, penalty.multipliers, worst, no)
        return Lanes(
            x=points,
            value=worst,
            gradient=blank,
            free=blank > 0,
            trial=points,
            line=Line(blank, zero, zero, zero, zero, zero, none),
            model=(Dense if problem.space.size <= self.dense_limit else Limited).empty(points),
            fresh=no,
            plain=no,
            concave=no,
            first=worst,
            flattest=worst,
            stalls=none,
            age=none,
            done=~no,
            rival=worst[0],
            lagrangian=lagrangian,
        )

    def restart(
        self, problem: Problem, state: Lanes, which: Array, points: Array, rival: Array
    ) -> Lanes:
        lagrangian = state.lagrangian
        if problem.limits is not None and lagrangian is not None:
            penalty = problem.limits.start(_first_weights(state.value))
            lagrangian = lagrangian._replace(
                penalty=select(which, penalty, lagrangian.penalty),
                settled=lagrangian.settled & ~which,
            )
        return state._replace(
            trial=select(which, points, state.trial),
            fresh=state.fresh | which,
            plain=state.plain | which,
            age=where(which, 0, state.age),
            done=state.done & ~which,
            rival=rival,
            lagrangian=lagrangian,
        )

    def ask(self, problem: Problem, state: Lanes) -> Query:
        penalty = None if state.lagrangian is None else state.lagrangian.penalty
        return Query(
            state.trial, ~state.done, penalty, mend=(state.age > 0) & ~_handed(problem, state)
        )

    def tell(self, problem: Problem, state: Lanes, answer: Answer) -> Lanes:
        step, line = _search_line(problem, state, answer, self)
        moved = _accept(problem, state, answer, step)
        (steepness,) = maxima(jnp.abs(moved.gradient) * problem.space.spread[None])
        moved = _update_direction(problem.space, moved, step, line, steepness)
        moved, ended = _test_termination(problem, state, moved, step, steepness, self.thorough)
        moved = _next_trial(problem.space, moved, answer)
        assert answer.rough is not None
        ended |= step.stepped & answer.rough & _handed(problem, state)
        ended &= answer.evaluated & ~moved.fresh
        if moved.lagrangian is not None:
            moved, ended = _next_multipliers(problem, moved, moved.lagrangian, ended)
        return moved._replace(done=state.done | ended | (moved.age >= _limit(moved.x)))

    def standing(self, state: Lanes) -> Standing:
        score, miss = state.value, jnp.zeros_like(state.value)
        if state.lagrangian is not None:
            _, objective, _, violation, settled = state.lagrangian
            score, miss = select(settled, (score, miss), (objective, violation))
        return Standing(state.x, score, miss, state.age, state.done, state.age >= _limit(state.x))

    def falls_short(self, state: Lanes, goal: Array) -> Array:
        """Whether each lane has all but reached a minimum that lies far above `goal`."""
        (slope,) = sums(state.gradient * state.line.direction)
        return -slope < _SPENT * jnp.minimum(state.value - goal, state.first - state.value)

    def outcome(self, problem: Problem, state: Lanes) -> Outcome:
        return Outcome(state.done[0] & ~self.standing(state).unfinished[0], state.age[0])


class _Step(NamedTuple):
    """A trial, measured against the point that it set out from."""

    s: Array
    y: Array  # the change of gradient
    slope: Array  # along s, at its start
    bend: Array  # s·y
    weight: Array  # y·y, in the metric of the spreads
    gain: Array
    noise: Array
    blurred: Array
    started: Array  # the trial was a start
    stepped: Array  # it passed the line search
    failed: Array  # the line search has given up

    @property
    def taken(self) -> Array:
        return self.started | self.stepped


def _search_line(
    problem: Problem, state: Lanes, answer: Answer, method: QuasiNewton
) -> tuple[_Step, Line]:
    """Judge each trial, and return the line search as it goes on if that was refused."""
    assert answer.gradients is not None
    s = state.trial - state.x
    y = problem.space.tangent(answer.gradients, state.free) - state.gradient
    scaled = y * problem.space.spread[None]
    slope, bend, weight = sums(state.gradient * s, y * s, scaled * scaled)
    noise, gain = noise_in(problem, state.value), state.value - answer.values
    good, failed, line = judge(state.line, gain, slope, bend, noise, method.leap)
    blurred = _unless(method.thorough, _blurred(problem, state, gain))
    failed |= blurred & (gain <= 0) & ~good
    searching = answer.evaluated & ~state.fresh
    flags = answer.evaluated & state.fresh, *once((searching & good, searching & failed))
    return _Step(s, y, slope, bend, weight, gain, noise, blurred, *flags), line


def _accept(problem: Problem, state: Lanes, answer: Answer, step: _Step) -> Lanes:
    """Move the lanes whose trial was taken, and choose their free coordinates."""
    assert answer.gradients is not None
    space, taken, lagrangian = problem.space, step.taken, state.lagrangian
    x, value = select(taken, (state.trial, answer.values), (state.x, state.value))
    progressing = step.stepped & (step.gain > by_precision(x, *_PROGRESS) * step.noise)
    free = select(taken, _movable(space, state.trial, answer.gradients, progressing), state.free)
    gradient = select(taken, space.tangent(answer.gradients, free), state.gradient)
    if lagrangian is not None:
        seen = select(
            taken, (answer.objective, answer.constraints, answer.violation), lagrangian[1:4]
        )
        lagrangian = Lagrangian(lagrangian.penalty, *seen, lagrangian.settled)
    concave = step.stepped & (step.bend < _CONCAVE * step.slope)
    return state._replace(
        x=once(x),
        value=value,
        gradient=once(gradient),
        free=free,
        concave=(state.concave & ~step.started) | concave,
        first=where(step.started, value, state.first),
        lagrangian=lagrangian,
    )


def _update_direction(
    space: Space, state: Lanes, step: _Step, line: Line, steepness: Array
) -> Lanes:
    """Update the inverse Hessian, and begin a new line search where the last has ended."""
    x, stepped, bend, weight = state.x, step.stepped, step.bend, step.weight
    curved = stepped & (bend > tiny(x) - _CURVED * step.slope) & (weight > 0) & (weight < jnp.inf)
    stride = where(stepped, -4 * divide(step.slope, steepness), by_precision(x, *_FIRST_STEP))
    # A step that shows no curvature teaches only that the next may be longer.
    growth = where(stepped & ~curved, 1 + 2 * jnp.minimum(state.line.length, 1), 1)
    inverse = once(where(curved, 1 / bend, 0))
    keep = once(where(step.failed | (state.plain & step.taken), 0, growth))
    scale = once(where(curved, bend / weight, divide(stride, steepness)))
    curved = inverse > 0
    s, y = once(select(curved, (step.s, step.y), (0.0, 0.0)))
    secant = Secant(s, y, inverse, keep, scale, space.spread[None] ** 2)
    model, product = state.model.learn(secant, state.gradient)
    line = select(
        step.taken | step.failed, aim(space, x, -space.tangent(product, state.free)), line
    )
    return state._replace(
        model=model,
        line=line._replace(length=once(line.length)),
        plain=(state.plain & ~curved) | step.failed,
    )


def _test_termination(
    problem: Problem,
    before: Lanes,
    state: Lanes,
    step: _Step,
    steepness: Array,
    thorough: Array | bool,
) -> tuple[Lanes, Array]:
    """Count the steps without progress, and say which lanes can get no further."""
    flatter = step.taken & (steepness < state.flattest / 2)
    # A stiff penalty makes a sound descent crawl, so under constraints no lane gives up here.
    lag = hopeless(state.value, state.rival) if problem.limits is None else 0 * step.noise
    behind = lag > step.noise
    gained = (step.gain > step.noise + lag) | (flatter & ~behind)
    cost = where(step.stepped | step.failed, where(behind, 3, 1), 0).astype(jnp.int32)
    renewed = step.stepped & gained
    if _by_differences(problem):
        # Slopes made of values cannot see further than they do, and each trial costs n + 1.
        level = step.blurred | (jnp.abs(step.gain) <= step.noise)
        cost, renewed = where(level, 3, cost), renewed & ~level
    stalls = where(step.started | renewed, 0, state.stalls + cost)
    ended = (steepness == 0) | jnp.isinf(state.value) | (stalls >= _STALLS)
    ended |= where(
        before.plain,
        step.failed,
        step.stepped & _unless(thorough, state.line.reach <= 16 * eps(state.x)),
    )
    flattest = where(step.started | flatter, steepness, state.flattest)
    return state._replace(stalls=stalls, flattest=flattest), ended


def _next_trial(space: Space, state: Lanes, answer: Answer) -> Lanes:
    """A start with a NaN value or gradient is tried once more from a hair away."""
    assert answer.rough is not None
    again = answer.evaluated & (state.age == 0) & (answer.rough | jnp.isinf(state.value))
    trial = space.step(state.x, state.line.length[:, None] * state.line.direction, state.free)
    return state._replace(
        trial=select(again, nudge(space, state.x), trial),
        fresh=again,
        age=state.age + answer.evaluated.astype(jnp.int32),
    )


def _movable(space: Space, x: Array, gradient: Array, progressing: Array) -> Array:
    """The free coordinates, less those on a bound while `progressing` progress is left on the face.

    Releasing every bound at once makes the descent zigzag between faces, which took three times
    the evaluations on portfolios and linear blends (the cure is Dostál's proportioning).
    """
    free = space.free(x, gradient)
    inside = (x > space.lower[None]) & (x < space.upper[None])
    overall, on_face = maxima(*(jnp.abs(space.tangent(gradient, mask)) for mask in (free, inside)))
    return select(progressing & (overall < 2 * on_face), inside, free)


def _unless(thorough: Array | bool, short: Array) -> Array:
    return short if thorough is False else short & jnp.logical_not(thorough)


def _handed(problem: Problem, state: Lanes) -> Array:
    """Whether a NaN gradient at the trial would be left to the descent from inside the domain.

    On a face it is the mark of a logarithm, and in many weights differences would spend the budget.
    """
    space = problem.space
    if space.size <= _MENDED or problem.measure is None or not Interior().suits(problem):
        return np.False_  # type: ignore[return-value]
    on_bound = (state.trial <= space.lower[None]) | (state.trial >= space.upper[None])
    return jnp.any(on_bound & ~space.boxed[None], axis=1)


def _by_differences(problem: Problem) -> bool:
    """Whether the slopes are finite differences of a function with no constraints."""
    return problem.measure is None and problem.limits is None


def _blurred(problem: Problem, state: Lanes, gain: Array) -> Array:
    """Whether a trial follows only the bias of finite differences, at the bottom of a bowl.

    Where the least value is 0, rounding never ends such steps. At a kink, steps as short change
    the value far more, and constraints may need them too.
    """
    if not _by_differences(problem):
        return jnp.zeros(gain.shape, bool)
    short = state.line.length * state.line.reach <= eps(gain) ** 0.5 / 4
    return short & (jnp.abs(gain) <= 8 * eps(gain) * (state.first - state.value))


def _limit(x: Array) -> int:
    return min(2000 + 100 * x.shape[-1], 20_000)


def _first_weights(like: Array) -> Array:
    return jnp.asarray(np.resize(_FIRST_WEIGHTS, len(like)), like.dtype)


def _next_multipliers(
    problem: Problem, state: Lanes, lagrangian: Lagrangian, ended: Array
) -> tuple[Lanes, Array]:
    """Update the multipliers of lanes whose inner solve has ended, and start those again."""
    limits, old = problem.limits, lagrangian.penalty
    assert limits is not None
    penalty, over = limits.update(lagrangian.constraints, old)
    settled, estimate = penalty.error <= 1, lagrangian.objective
    if problem.target is None:
        # The Lagrangian's value bounds from below where the lane will end. So a lane that cannot
        # beat its rival need not meet the constraints to the last digit.
        constant = inner(old.multipliers, old.multipliers) / (2 * old.weight)
        estimate = state.value - limits.objective_unit * constant
        lead = (state.rival - estimate) / limits.objective_unit
        settled |= (lead < by_precision(lead, 1e-8, 1e-5)) & (
            penalty.error <= by_precision(lead, 1e4, 10)
        )
        over |= lead < -1e-3
    over |= settled | jnp.isinf(state.value)
    again, ended, settled = once((ended & ~over, ended & over, ended & settled))
    return state._replace(
        value=where(ended, estimate, state.value),
        trial=select(again, state.x, state.trial),
        fresh=state.fresh | again,
        lagrangian=lagrangian._replace(
            penalty=select(again, penalty, old), settled=lagrangian.settled | settled
        ),
    ), ended
