"""Sequential quadratic programming: the local stage that uses the constraints' Jacobians.

Each step minimises a quadratic model of the Lagrangian under the linearised constraints, inside
the domain and a box of trust. The model is Powell's damped BFGS, and the step is shortened until
his ℓ₁ merit function falls ("A fast algorithm for nonlinearly constrained optimization
calculations"). A lane ends when it meets the Karush–Kuhn–Tucker conditions, or gains no more.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...core.arrays import (
    accelerated,
    by_precision,
    divide,
    eps,
    inner,
    matmul,
    once,
    select,
    tiny,
    where,
)
from ...core.ledger import Answer, Entry, Ledger, Query
from ...core.penalty import Limits
from ...core.problem import Problem
from ...core.space import Space, nudge
from ..local.descent import ARMIJO, Descent, Standing
from ..local.jacobians import functions, with_constraints
from . import quadratic_program as qp

#: The most variables, and the most for variables² × (variables + constraints), a step's cost.
MAX_SIZE, _MAX_WORK = 500, 10**9
#: Past this cost, lanes take turns on a CPU, so that none pays for the iterations of the slowest.
_IN_TURN = 10**4
#: The first step, and the first box of trust, in spreads.
_FIRST_STEP, _FIRST_RADIUS = 0.25, 1.0
#: The KKT error, relative to the objective's own scale, at which a lane ends, in float64 and
#: float32. One that gains no more still counts as optimal below the second.
_EXACT, _OPTIMAL = (1e-8, 1e-5), (1e-6, 3e-4)
#: Shortenings of one step after which the model is dropped, and steps without gain that end a lane.
_TRIES, _STALLS = 8, 5


class Point(NamedTuple):
    """The objective and the scaled constraints at x, and their Jacobian."""

    x: Array
    values: Array
    jacobian: Array
    violation: Array


class Direction(NamedTuple):
    """A solution of the quadratic program, and the merit function that it descends."""

    step: Array
    multipliers: Array
    conflict: Array  # the linearised constraints cannot be met, so only the miss counts
    weights: Array
    promise: Array  # the fall in merit along the whole step, to first order


class Lane(NamedTuple):
    here: Point
    first: Array  # the objective at the start, if that was feasible
    before: Array  # the values at the point before, which a step may also be measured against
    hessian: Array
    plain: Array  # the model holds no curvature yet
    rise: Array  # of the objective over the size of x, by the curvature that recent steps met
    direction: Direction
    length: Array
    radius: Array
    trial: Array
    error: Array  # in the KKT conditions
    tries: Array
    stalls: Array
    age: Array
    done: Array
    uncertainty: Array  # what the constraints' tolerances are worth in the objective


def suits(problem: Problem, constraints: int) -> bool:
    """Whether a problem is of a kind and size for a dense quadratic program at each step."""
    size = problem.space.size
    small = size <= MAX_SIZE and size**2 * (size + constraints) <= _MAX_WORK
    return constraints > 0 and small and problem.space.convex and problem.target is None


@dataclasses.dataclass(frozen=True)
class SQP(Descent[Lane]):
    """The state is a `Lane` with a leading axis on every array."""

    def idle(self, problem: Problem, points: Array) -> Lane:
        assert problem.limits is not None
        size, count = problem.space.size, len(problem.limits.unit)

        def blank(x: Array) -> Lane:
            worst, none, no = jnp.full((), jnp.inf, x.dtype), jnp.int32(0), jnp.array(False)
            values, zeros = jnp.full(1 + count, worst), jnp.zeros(count, x.dtype)
            here = Point(x, values, jnp.zeros((1 + count, size), x.dtype), worst)
            direction = Direction(jnp.zeros_like(x), zeros, no, zeros, worst)
            hessian = jnp.zeros((size, size), x.dtype)
            return Lane(
                here,
                worst,
                values,
                hessian,
                ~no,
                worst,
                direction,
                worst,
                worst,
                x,
                worst,
                none,
                none,
                none,
                ~no,
                worst,
            )

        return jax.vmap(blank)(points)

    def restart(
        self, problem: Problem, state: Lane, which: Array, points: Array, rival: Array
    ) -> Lane:
        return state._replace(
            trial=select(which, points, state.trial),
            plain=state.plain | which,
            age=where(which, 0, state.age),
            done=state.done & ~which,
        )

    def ask(self, problem: Problem, state: Lane) -> Query:
        return Query(state.trial, ~state.done, mend=~state.done)

    def evaluate(self, problem: Problem, ledger: Ledger, query: Query) -> tuple[Ledger, Answer]:
        return with_constraints(problem, ledger, query)

    def tell(self, problem: Problem, state: Lane, answer: Answer) -> Lane:
        assert answer.jacobians is not None
        seen = Point(state.trial, functions(answer), answer.jacobians, answer.violation)
        lanes, step = (state, seen, answer.evaluated), functools.partial(_step, problem)
        work = problem.space.size**2 * (problem.space.size + answer.constraints.shape[1])
        if not accelerated() and work > _IN_TURN and len(state.age) > 1:
            stepped = jax.lax.map(lambda lane: step(*lane), lanes)
        else:
            stepped = jax.vmap(step)(*lanes)
        return select(answer.evaluated, stepped, state)

    def standing(self, state: Lane) -> Standing:
        here, optimal = state.here, state.error <= by_precision(state.error, *_OPTIMAL)
        optimal &= state.done & (here.violation == 0)
        unfinished = (state.age >= _limit(here.x)) & ~optimal
        return Standing(
            here.x,
            here.values[:, 0],
            here.violation,
            state.age,
            state.done,
            unfinished,
            optimal,
            state.uncertainty,
        )


def exactly_feasible(problem: Problem, lanes: Lane, best: Entry) -> Array:
    """Whether `best`, near the first lane's end, meets the constraints at its own scale."""
    assert problem.limits is not None
    own = _own_size(problem.space, best.point)
    size = matmul(jnp.abs(lanes.here.jacobian[0, 1:]), own) + jnp.abs(best.constraints)
    miss = jnp.abs(problem.limits.excess(best.constraints))
    return jnp.all(miss <= by_precision(own, *_EXACT) * size + eps(own) * problem.limits.tolerance)


def _limit(x: Array) -> int:
    return 200 + 10 * x.shape[-1]


def _step(problem: Problem, lane: Lane, seen: Point, live: Array) -> Lane:
    """Take the trial or replace it; where it is taken, learn from it and plan the next."""
    space, limits = problem.space, problem.limits
    assert limits is not None
    starting = lane.age == 0
    good, gained, shorter = _search_line(limits, lane, seen)
    taken = once(starting | good)
    failed = ~taken & ((lane.tries >= _TRIES) | (lane.length * lane.direction.promise <= 0))
    planned, moved = taken | failed, _learn(space, limits, lane, seen, taken, failed)

    old = select(starting, jax.tree.map(jnp.zeros_like, lane.direction), lane.direction)
    here, error = moved.here, where(planned, _kkt_error(space, limits, moved, old), lane.error)
    enough = where(starting | gained, _exact(problem), by_precision(error, *_OPTIMAL))
    optimal = (error <= enough.astype(error.dtype)) & (here.violation == 0) & planned

    # A refused trial shows how the constraints bend, and the program is solved again for that.
    correcting = ~planned & (lane.tries == 0) & _bends(limits, lane, seen)
    bent = where(planned, here.values, seen.values - matmul(here.jacobian, seen.x - here.x))
    wanted = live & ~optimal & (planned | correcting)
    new = _plan(space, limits, here._replace(values=bent), moved, old, wanted)
    correcting &= ~new.conflict & (
        jnp.max(jnp.abs(new.step - old.step)) < jnp.max(jnp.abs(old.step))
    )
    direction = select(planned & ~optimal, new, lane.direction)
    length = where(planned | correcting, 1, shorter)
    trial = _along(space, here.x, where(correcting, new.step, length * direction.step))

    progress = starting | (good & (gained | (error < lane.error / 2)))
    moved = moved._replace(
        direction=direction,
        length=length,
        trial=trial,
        error=error,
        uncertainty=2 * inner(jnp.abs(direction.multipliers), limits.tolerance),
        tries=where(planned, 0, lane.tries + 1),
        stalls=where(progress, 0, lane.stalls + planned.astype(jnp.int32)),
        age=lane.age + 1,
    )
    moved = moved._replace(done=optimal | _stuck(moved) | (failed & lane.plain))
    # A start with no finite value is tried once more from a hair away.
    again = moved._replace(
        trial=nudge(space, here.x), tries=jnp.int32(-1), age=lane.age, done=~starting
    )
    return select(starting & jnp.isinf(seen.values[0]) & (lane.tries >= 0), again, moved)


def _learn(
    space: Space, limits: Limits, lane: Lane, seen: Point, taken: Array, failed: Array
) -> Lane:
    """Move to a trial that was taken, and update the model and the box of trust."""
    starting, here = lane.age == 0, select(taken, seen, lane.here)
    s, change = seen.x - lane.here.x, seen.jacobian - lane.here.jacobian
    y = space.tangent(change[0] + matmul(lane.direction.multipliers, change[1:]), space.width > 0)
    hessian, plain = _update_hessian(lane, s, y, taken & ~starting)
    plain |= failed
    hessian = where(plain & (starting | failed), _first_hessian(space, limits, here), hessian)
    share = jnp.max(jnp.abs(s) / (_own_size(space, here.x) + jnp.abs(s) + tiny(s)))
    rise = jnp.maximum(divide(inner(s, change[0]), share**2), where(share < 0.1, lane.rise / 2, 0))
    radius = where(starting, _FIRST_RADIUS, _next_radius(space, lane))
    return lane._replace(
        here=here,
        first=where(starting, where(seen.violation == 0, seen.values[0], jnp.inf), lane.first),
        before=where(starting, seen.values, where(taken, lane.here.values, lane.before)),
        hessian=once(hessian),
        plain=plain,
        rise=where(starting, 0, where(taken, rise, lane.rise)),
        radius=where(taken | failed, radius, lane.radius),
    )


def _bends(limits: Limits, lane: Lane, seen: Point) -> Array:
    """Whether a trial misses the constraints by more, which a correction may mend (Fletcher)."""
    old = lane.direction
    before, after = (
        inner(old.weights, jnp.abs(limits.excess(a.values[1:]))) for a in (lane.here, seen)
    )
    return (after > before) & ~old.conflict & (seen.values[0] < jnp.inf)


def _stuck(lane: Lane) -> Array:
    # A step of nothing is taken once, to test the conditions with its multipliers.
    still = jnp.all(lane.trial == lane.here.x) & (lane.stalls > 0)
    spent = (lane.stalls >= _STALLS) | (lane.age >= _limit(lane.here.x))
    return still | spent | jnp.isinf(lane.here.values[0])


def _exact(problem: Problem) -> float:
    """Differences are too coarse for the usual test."""
    return by_precision(problem.space.center, *(_OPTIMAL if problem.measure is None else _EXACT))


def _merit(limits: Limits, values: Array, direction: Direction) -> Array:
    miss = jnp.abs(limits.excess(values[1:]))
    merit = where(
        direction.conflict,
        inner(direction.weights, miss**2),
        values[0] + inner(direction.weights, miss),
    )
    return where(values[0] < jnp.inf, merit, jnp.inf)


def _search_line(limits: Limits, lane: Lane, seen: Point) -> tuple[Array, Array, Array]:
    """Whether to take the trial, whether it gains more than rounding, and a shorter length."""
    direction, values = lane.direction, lane.here.values
    now, earlier, tried = (_merit(limits, a, direction) for a in (values, lane.before, seen.values))
    noise = jnp.abs(values[0]) + inner(direction.weights, jnp.abs(values[1:]))
    noise = 8 * eps(now) * where(direction.conflict, now, noise)
    promised = lane.length * direction.promise
    # A full step along a curved constraint may raise the merit and still be right (Maratos).
    ceiling = where(lane.tries == 0, jnp.maximum(now, (now + earlier) / 2), now)
    good = tried <= where(direction.conflict, now, ceiling) - ARMIJO * promised + noise
    parabola = promised / (2 * (tried - now + promised))
    share = where(parabola > 0.1, jnp.minimum(parabola, 0.5), 0.1)
    return good, tried < now - noise, share * lane.length


def _scale(space: Space, x: Array) -> Array:
    """The length that a step is measured in: the spread, or more once x has left its window."""
    return where(space.boxed, jnp.maximum(space.spread, jnp.abs(x - space.center)), space.width)


def _own_size(space: Space, x: Array) -> Array:
    return jnp.minimum(jnp.abs(x), _scale(space, x))


def _first_hessian(space: Space, limits: Limits, here: Point) -> Array:
    """The diagonal model whose step is `_FIRST_STEP` long."""
    spread = where(space.boxed, _scale(space, here.x), space.spread)
    slope = jnp.max(jnp.abs(space.tangent(here.jacobian[0], spread > 0)) * spread)
    slope = jnp.maximum(slope, 1e-3 * limits.objective_unit)
    return jnp.diag(slope / _FIRST_STEP / where(spread > 0, spread, 1) ** 2)


def _update_hessian(lane: Lane, s: Array, y: Array, wanted: Array) -> tuple[Array, Array]:
    """Powell's damped update, which keeps the model convex; and whether it is still plain."""
    pushed = matmul(lane.hessian, s)
    bend, modelled = inner(s, y), inner(s, pushed)
    # A model that is too stiff is slow to soften, so the first curvature rescales it (Oren).
    factor = where(lane.plain & (bend > 0), jnp.clip(divide(bend, modelled), 1e-3, 1), 1)
    pushed, modelled = factor * pushed, factor * modelled
    share = where(bend < 0.2 * modelled, divide(0.8 * modelled, modelled - bend), 1)
    y = share * y + (1 - share) * pushed
    added, taken = once((y / jnp.sqrt(inner(s, y)), pushed / jnp.sqrt(modelled)))
    wanted &= jnp.isfinite(inner(added, added) + inner(taken, taken)) & ~lane.direction.conflict
    updated = factor * lane.hessian + added[:, None] * added[None] - taken[:, None] * taken[None]
    return where(wanted, updated, lane.hessian), lane.plain & ~wanted


def _next_radius(space: Space, lane: Lane) -> Array:
    """It grows after a full step that reached it, and shrinks after one that was cut."""
    moved = lane.length * jnp.max(divide(jnp.abs(lane.direction.step), _scale(space, lane.here.x)))
    cut = where(lane.direction.conflict, moved, jnp.maximum(2 * moved, lane.radius / 4))
    return where(lane.length < 1, cut, jnp.clip(3 * moved, lane.radius, 1e3))


def _plan(
    space: Space, limits: Limits, here: Point, lane: Lane, old: Direction, wanted: Array
) -> Direction:
    """Solve the quadratic program at `here`, and weight the merit so that its step descends."""
    x, radius = here.x, lane.radius
    reach, totals = radius * _scale(space, here.x), space.totals
    sound = here.values[0] < jnp.inf
    values, rows = where(sound, here.values[1:], 0), here.jacobian[1:]
    held, count = jnp.zeros(len(totals), x.dtype), len(values)
    within = jax.vmap(lambda row: space.tangent(row, space.width > 0))(here.jacobian)
    program = qp.QuadraticProgram(
        lane.hessian,
        within[0],
        jnp.maximum(space.lower - x, -reach),
        jnp.minimum(space.upper - x, reach),
        jnp.concatenate([within[1:], totals]),
        jnp.append(limits.lower - values, held),
        jnp.append(limits.upper - values, held),
        jnp.append(old.multipliers, held),
        np.arange(count + len(held)) >= count,
    )
    step, multipliers, conflict, lengths = qp.solve(program, wanted)
    multipliers = where(conflict, old.multipliers, multipliers[:count])
    size = jnp.abs(multipliers)
    weights = jnp.maximum(1.2 * size, (size + where(old.conflict, 0, old.weights)) / 2)
    weights = where(conflict, divide(1, lengths[:count]) ** 2, weights)
    direction = Direction(step, multipliers, conflict, weights, radius)
    start = jnp.append(0 * radius, values)
    predicted = start + jnp.append(inner(within[0], step), matmul(rows, step))
    promise = _merit(limits, start, direction) - _merit(limits, predicted, direction)
    return direction._replace(promise=promise)


def _along(space: Space, x: Array, step: Array) -> Array:
    """x + step, exactly on the bounds that the step reaches."""
    low, high = step <= space.lower - x, step >= space.upper - x
    moved = where(low, space.lower, where(high, space.upper, x + step))
    if space.dim == space.size:
        return space.project(moved)
    free = ~low & ~high
    # Where rounding has left a total unmet and no weight is free, all must give way.
    unmet = jnp.any(jnp.abs(matmul(space.totals, moved - x)) > 16 * eps(x))
    free |= (step != 0) & unmet & jnp.any(matmul(space.totals, free.astype(x.dtype)) == 0)
    return space.step(moved, jnp.zeros_like(x), free)


def _kkt_error(space: Space, limits: Limits, lane: Lane, direction: Direction) -> Array:
    """What a move across the window could gain to first order, over the objective's own scale.

    It makes no use of the model, and a window that is too wide only makes it stricter.
    """
    (x, values, jacobian, _), multipliers = lane.here, direction.multipliers
    # With no multipliers at all, as at a feasible point of a constant objective, or with these.
    forces = jnp.stack([jacobian[0], jacobian[0] + matmul(multipliers, jacobian[1:])])
    forces = space.tangent(forces, space.free(jnp.stack([x, x]), forces))
    room = where(forces > 0, (x - space.lower)[None], (space.upper - x)[None])
    alone, balanced = jnp.max(jnp.abs(forces) * jnp.minimum(_scale(space, x)[None], room), axis=1)
    limit = where(multipliers > 0, limits.upper, limits.lower)
    slack = where(jnp.isfinite(limit), jnp.abs(values[1:] - limit), 1)
    gap = inner(jnp.abs(multipliers), jnp.maximum(slack - limits.tolerance, 0))
    # A gap in complementarity is a loss of the first order, where a slope's is of the second.
    balanced = where(direction.conflict, jnp.inf, balanced + by_precision(x, 100, 3) * gap)
    size = inner(jnp.abs(jacobian[0]), _own_size(space, x)) + lane.rise
    size += jnp.minimum(jnp.abs(values[0]), limits.objective_unit)
    error = jnp.minimum(alone, balanced)
    return where(error == 0, 0, error / size)
