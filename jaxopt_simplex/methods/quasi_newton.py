"""Projected quasi-Newton descent: the local stage of the defaults.

Each lane takes BFGS directions on the coordinates that are free to move, and searches along the
projected path for the weak Wolfe conditions by bracketing, which also converges on functions with
kinks (Lewis and Overton, "Nonsmooth optimization via quasi-Newton methods"). Under constraints
each lane runs its own augmented Lagrangian and keeps its curvature across multiplier updates.

`optax.lbfgs` is not used: its line search evaluates outside the bounds and cannot be counted.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..core.arrays import by_precision, divide, eps, inner, select, tiny
from ..core.ledger import Answer, Query
from ..core.method import Outcome
from ..core.penalty import Penalty
from ..core.problem import Problem
from ..core.space import nudge
from .curvature import Dense, Lesson, Limited
from .lanes import Descent, Standing, noise_in

#: Trials after which a line search takes any decrease, and twice which it fails.
_PATIENCE = 10


class Line(NamedTuple):
    """A line search from x along `direction`."""

    direction: Array
    length: Array  # of the trial being evaluated
    low: Array  # the longest length that was too short
    high: Array  # the shortest that was too long
    wall: Array  # where the first bound is met
    reach: Array  # the size of `direction` relative to x
    tries: Array


class Lanes(NamedTuple):
    x: Array
    value: Array
    gradient: Array  # projected onto the free directions
    free: Array
    measured: tuple[Array, Array, Array]  # objective, constraints and violation at x
    trial: Array
    line: Line
    model: Dense | Limited
    metric: Array
    fresh: Array  # the trial is a start, to be taken whatever its value
    plain: Array  # the model holds no curvature yet
    flattest: Array  # the smallest gradient so far
    stalls: Array
    age: Array
    moved: Array
    done: Array
    rival: Array
    penalty: Penalty | None
    settled: Array


@dataclasses.dataclass(frozen=True)
class QuasiNewton(Descent[Lanes]):
    """With `exact`, lanes go on to rounding error; without, until their ranking is clear."""

    exact: bool = True
    dense_limit: int = 256

    evaluates_start = True
    meets_constraints = True

    def init(self, problem: Problem, start: Array, seed: Array) -> Lanes:
        points, rival = start[None], jnp.full((), jnp.inf, start.dtype)
        state = self.idle(problem, points)
        return self.restart(problem, state, state.done, points, state.penalty, rival)

    def idle(self, problem: Problem, points: Array) -> Lanes:
        zero = jnp.zeros(len(points), points.dtype)
        worst, none, no = zero + jnp.inf, jnp.zeros(len(points), jnp.int32), zero > 0
        penalty = None if problem.limits is None else problem.limits.start(zero + 10)
        constraints = points[:, :0] if penalty is None else penalty.multipliers
        blank = jnp.zeros_like(points)
        model = (Dense if problem.space.size <= self.dense_limit else Limited).empty(points)
        return Lanes(
            x=points,
            value=worst,
            gradient=blank,
            free=blank > 0,
            measured=(worst, constraints, worst),
            trial=points,
            line=Line(blank, zero, zero, zero, zero, zero, none),
            model=model,
            metric=blank,
            fresh=no,
            plain=no,
            flattest=worst,
            stalls=none,
            age=none,
            moved=no,
            done=~no,
            rival=worst[0],
            penalty=penalty,
            settled=no,
        )

    def restart(
        self,
        problem: Problem,
        state: Lanes,
        which: Array,
        points: Array,
        penalty: Penalty | None,
        rival: Array,
    ) -> Lanes:
        metric = jnp.broadcast_to(problem.space.spread[None] ** 2, points.shape)
        return state._replace(
            trial=select(which, points, state.trial),
            metric=select(which, metric, state.metric),
            fresh=state.fresh | which,
            plain=state.plain | which,
            age=jnp.where(which, 0, state.age),
            moved=state.moved & ~which,
            done=state.done & ~which,
            rival=rival,
            penalty=select(which, penalty, state.penalty),
            settled=state.settled & ~which,
        )

    def ask(self, problem: Problem, state: Lanes) -> Query:
        return Query(state.trial, ~state.done, state.penalty)

    def tell(self, problem: Problem, state: Lanes, answer: Answer) -> Lanes:
        assert answer.gradients is not None and answer.rough is not None
        space, live = problem.space, answer.evaluated
        s = state.trial - state.x
        y = space.tangent(answer.gradients, state.free) - state.gradient
        slope, bend = inner(state.gradient, s), inner(y, s)
        noise = noise_in(problem, state.value)
        good, failed, line = self._search(
            state.line, state.value - answer.values, slope, bend, noise
        )
        started, stepped = live & state.fresh, live & ~state.fresh & good
        failed &= live & ~state.fresh
        taken = started | stepped

        free = select(taken, space.free(state.trial, answer.gradients), state.free)
        gradient = select(taken, space.tangent(answer.gradients, free), state.gradient)
        x, value, measured = select(
            taken,
            (state.trial, answer.values, (answer.objective, answer.constraints, answer.violation)),
            (state.x, state.value, state.measured),
        )
        steepness = jnp.max(jnp.abs(gradient) * jnp.sqrt(state.metric), axis=-1)

        # A step that shows no curvature teaches only that the next may be longer.
        weight = inner(y * state.metric, y)
        curved = stepped & (bend > -1e-6 * slope) & (bend > tiny(x)) & (weight < jnp.inf)
        curved &= weight > 0
        forget = failed | (state.plain & taken)
        stride = jnp.max(divide(jnp.abs(s), jnp.sqrt(state.metric)), axis=-1)
        stride = jnp.where(
            started, by_precision(x, 2e-3, 1e-2), jnp.where(failed, 1e-4, 4 * stride)
        )
        lesson = Lesson(
            select(curved, s, jnp.zeros_like(s)),
            select(curved, y, jnp.zeros_like(y)),
            jnp.where(curved, 1 / bend, 0),
            jnp.where(
                forget, 0, jnp.where(stepped & ~curved, 1 + 2 * state.line.length.clip(max=1), 1)
            ),
            jnp.where(curved, bend / weight, divide(stride, steepness)),
            state.metric,
        )
        model, product = state.model.learn(lesson, gradient)
        line = select(taken | failed, self._aim(problem, x, -space.tangent(product, free)), line)

        gain = state.value - value
        rival = state.rival if problem.limits is not None else jnp.minimum(state.rival, value.min())
        flatter = steepness < state.flattest / 2
        if self.exact:
            progress = (gain > noise) | flatter
        else:
            progress = gain > noise + 1e-4 * jnp.maximum(value - rival, 0)
            progress |= flatter & (value - rival <= noise) | (
                state.plain & ~curved & (gain > noise)
            )
        stalls = jnp.where(
            started | (stepped & progress), 0, state.stalls + (stepped | failed).astype(jnp.int32)
        )
        close = 16 * eps(x) if self.exact else by_precision(x, 1e-7, 1e-5)
        ended = taken & ((steepness == 0) | jnp.isinf(value))
        ended |= stepped & ~state.plain & (line.reach <= close) & jnp.all(free == state.free, -1)
        ended |= (failed & state.plain) | (live & (stalls >= (8 if self.exact else 3)))

        # A start with a NaN gradient is tried once more from a hair away.
        again = started & (answer.rough | jnp.isinf(value)) & (state.age == 0)
        trial = space.step(x, line.length[:, None] * line.direction, free)
        age = state.age + live.astype(jnp.int32)
        moved = Lanes(
            x=x,
            value=value,
            gradient=gradient,
            free=free,
            measured=measured,
            trial=select(again, nudge(space, x), trial) if self.exact else trial,
            line=line,
            model=model,
            metric=state.metric,
            fresh=again if self.exact else state.fresh & ~live,
            plain=(state.plain & ~curved) | failed,
            flattest=jnp.where(started | flatter, steepness, state.flattest),
            stalls=stalls,
            age=age,
            moved=state.moved | stepped,
            done=state.done,
            rival=rival,
            penalty=state.penalty,
            settled=state.settled,
        )
        ended &= ~moved.fresh
        if problem.limits is not None:
            moved, ended = self._next_multipliers(problem, moved, ended)
        return moved._replace(done=state.done | ended | (age >= self._limit(x)))

    def standing(self, state: Lanes) -> Standing:
        objective, _, violation = state.measured
        unfinished = state.age >= self._limit(state.x)
        miss = jnp.where(state.settled, 0, violation)
        score = (
            objective if state.penalty is None else jnp.where(state.settled, state.value, objective)
        )
        return Standing(state.x, score, miss, state.done, unfinished, state.moved, state.penalty)

    def outcome(self, problem: Problem, state: Lanes) -> Outcome:
        return Outcome(state.done[0] & ~self.standing(state).unfinished[0], state.age[0])

    def _limit(self, x: Array) -> int:
        return min(2000 + 100 * x.shape[-1], 20_000) if self.exact else 600 + 10 * x.shape[-1]

    def _search(
        self, line: Line, gain: Array, slope: Array, bend: Array, noise: Array
    ) -> tuple[Array, Array, Line]:
        """Judge a trial: whether to take it, whether the search has failed, and the next trial."""
        # Where values have rounded together, the slope decides (Hager and Zhang).
        lower = (gain >= -1e-4 * slope) | ((gain >= -noise) & (bend <= -1.8 * slope))
        lower &= slope < 0
        late = line.tries >= _PATIENCE
        good = lower & ((bend >= -0.1 * slope) | (line.length >= line.wall) | late)
        low = jnp.where(lower, line.length, line.low)
        high = jnp.where(lower, line.high, line.length)
        share = jnp.clip(jnp.nan_to_num(slope / (2 * (gain + slope))), 0.1, 0.5)
        inside = jnp.where(low > 0, jnp.where(late, low, (low + high) / 2), share * high)
        length = jnp.where(jnp.isinf(high), 4 * low, inside)
        # Stopping just short of a bound, again and again, would jam the descent.
        length = jnp.where((length < line.wall) & (line.wall < high) & ~lower, line.wall, length)
        spent = (line.tries >= 2 * _PATIENCE) | (line.length * line.reach <= eps(gain))
        spent |= (slope < 0) & (-slope <= noise / 8) & (gain < -noise) & (line.length < line.wall)
        moved = line._replace(length=length, low=low, high=high, tries=line.tries + 1)
        return good, ~good & ~lower & spent, moved

    def _aim(self, problem: Problem, x: Array, direction: Array) -> Line:
        """A new line search, whose first trial goes no further than across the domain."""
        space = problem.space
        size = jnp.abs(direction)
        room = jnp.where(direction > 0, space.upper[None] - x, x - space.lower[None])
        wall = jnp.min(jnp.where((room > 0) & (size > 0), room / size, jnp.inf), axis=-1)
        allowed = space.width[None] + 4 * jnp.abs(x - space.center[None])
        length = 1 / jnp.maximum(jnp.max(divide(size, allowed), axis=-1), 1)
        reach = jnp.max(divide(size, jnp.abs(x) + 1e-3 * space.spread[None]), axis=-1)
        zero = jnp.zeros_like(length)
        past = wall * (1 + 64 * eps(x))
        return Line(direction, length, zero, zero + jnp.inf, past, reach, zero.astype(jnp.int32))

    def _next_multipliers(
        self, problem: Problem, state: Lanes, ended: Array
    ) -> tuple[Lanes, Array]:
        """Update the multipliers of lanes whose inner solve has ended, and start those again."""
        limits, old = problem.limits, state.penalty
        assert limits is not None and old is not None
        penalty, over = limits.update(state.measured[1], old)
        settled = penalty.error <= (1 if self.exact else by_precision(state.x, 1e4, 10))
        # The Lagrangian's value is a lower estimate of where the lane will end.
        constant = inner(old.multipliers, old.multipliers) / (2 * old.weight)
        estimate = state.value - limits.objective_unit * constant
        over |= settled | jnp.isinf(state.value)
        if problem.target is not None:
            estimate = state.measured[0]
        elif not self.exact:
            over |= estimate > state.rival + 1e-3 * limits.objective_unit
        again = ended & ~over
        return state._replace(
            value=jnp.where(ended & over, estimate, state.value),
            trial=select(again, state.x, state.trial),
            fresh=state.fresh | again,
            penalty=select(ended, penalty, old),
            settled=state.settled | (ended & settled),
        ), ended & over
