"""A dense convex quadratic program, by Mehrotra's predictor-corrector interior point method.

    minimise g·d + d·Bd/2   with   lower <= d <= upper   and   least <= Ad - δ(y - y₀) <= most

where y are the multipliers of the rows. The small δ is the stabilisation of Wright, "Superlinear
convergence of a stabilized SQP method to a degenerate solution". With it the program always has a
solution: dependent rows share their multipliers, and rows that conflict are met in least squares.
qpax has neither, and takes bounds as dense rows.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from ...core import loops
from ...core.arrays import (
    accelerated,
    by_precision,
    divide,
    inner,
    matmul,
    once,
    select,
    tiny,
    where,
)
from ...core.reductions import maxima, sums

# Each pair is for float64 and float32, in units where the rows, the gradient and the step are 1.
#: δ. The Newton system's condition number is its inverse.
_STABILISATION = (1e-10, 3e-5)
#: The mean product of a slack and its multiplier at which the iteration ends.
_GAP = (1e-15, 1e-8)
#: The mean product from which the multipliers are nearly final.
_SETTLED = (1e-4, 1e-2)
#: A bound nearer than this that presses on the step is met exactly.
_TOUCHING = (1e-9, 1e-4)
#: A row is in conflict with others if it is missed by this much.
_CONFLICT = (1e-5, 1e-2)
_MAX_STEPS = 40
#: With fewer variables, every row is kept.
_SCREENED_FROM = 32


class QuadraticProgram(NamedTuple):
    """The bounds on d are finite; the limits of the rows need not be."""

    hessian: Array
    gradient: Array
    lower: Array
    upper: Array
    rows: Array
    least: Array
    most: Array
    multipliers: Array  # y₀
    hard: Any  # the NumPy mask of the last rows, which never give way; d = 0 meets them


class Solution(NamedTuple):
    step: Array
    multipliers: Array  # positive where a row's upper limit holds
    conflict: Array  # the rows cannot all be met within the bounds
    lengths: Array  # of the rows, whose inverse squares weight such a miss


class _Iterate(NamedTuple):
    """Bounds and rows are one list of quantities, each with a slack and a price on either side."""

    step: Array
    multipliers: Array  # (rows + size,)
    slacks: Array  # (2, rows + size)
    prices: Array


def solve(program: QuadraticProgram, wanted: Array) -> Solution:
    """Solve a program, if that is `wanted`.

    Few of a great many rows can hold at once, and each costs n² in every iteration. So only the
    nearest are kept, and the step is cut short at the first of the others that it meets.
    """
    size, count = len(program.gradient), len(program.rows)
    if size < _SCREENED_FROM or count < 3 * size:
        return _solve(program, wanted)
    room = jnp.maximum(program.upper, -program.lower)
    reach = matmul(jnp.abs(program.rows), room)
    slack = jnp.minimum(-program.least, program.most)
    nearness = -slack / (reach + tiny(reach))
    soft, hard = np.flatnonzero(~program.hard), np.flatnonzero(program.hard).astype(np.int32)
    kept = jnp.append(lax.top_k(nearness[soft].astype(jnp.float32), 2 * size)[1], hard)
    rows = (array[kept] for array in program[4:8])
    flags = np.arange(len(kept)) >= 2 * size
    found = _solve(QuadraticProgram(*program[:4], *rows, flags), wanted)  # type: ignore[call-arg]
    change = matmul(program.rows, found.step)
    overshoot = divide(change, where(change > 0, program.most, program.least))
    overshoot = where(slack > 0, overshoot, 0).at[kept].set(0)
    multipliers, lengths = (
        jnp.zeros_like(slack).at[kept].set(a) for a in (found.multipliers, found.lengths)
    )
    return Solution(
        found.step / jnp.maximum(jnp.max(overshoot), 1), multipliers, found.conflict, lengths
    )


def _solve(program: QuadraticProgram, wanted: Array) -> Solution:
    """Scale the program to be of order one, and iterate."""
    hessian, gradient, lower, upper, rows, least, most, guess, hard = program
    room = jnp.maximum(upper, -lower)
    # Where the curvature is slight, the bounds set the length of the step.
    pull = jnp.max(jnp.abs(gradient) * room)
    columns = divide(room, jnp.sqrt(jnp.diagonal(hessian) * room**2 + pull))
    rows = rows * columns[None]
    squares, reach = sums(rows**2, jnp.abs(program.rows) * room[None])
    lengths = jnp.sqrt(squares)
    least, most = (
        divide(jnp.clip(limit, -2 * reach, 2 * reach), lengths) for limit in (least, most)
    )
    size = jnp.max(jnp.concatenate([jnp.abs(gradient) * columns, least, -most]))
    size = where(size > 0, size, 1)
    rows, least, most = once((divide(rows, lengths[:, None]), least / size, most / size))
    scaled = QuadraticProgram(
        hessian * columns[:, None] * columns[None],
        gradient * columns / size,
        divide(lower, columns * size),
        divide(upper, columns * size),
        rows,
        least,
        most,
        guess * lengths / size,
        hard,
    )
    last, count = _iterate(scaled._replace(hessian=once(scaled.hessian)), wanted), len(rows)
    touching = (last.slacks < jnp.minimum(last.prices, by_precision(size, *_TOUCHING)))[:, count:]
    step = jnp.clip(last.step * columns * size, lower, upper)
    step = where(touching[0], lower, where(touching[1], upper, step))
    multipliers = last.multipliers[:count]
    conflict = _in_conflict(multipliers, scaled)
    return Solution(step, divide(multipliers * size, lengths), conflict, lengths)


def _iterate(program: QuadraticProgram, wanted: Array) -> _Iterate:
    limits = jnp.stack(
        [jnp.append(program.least, program.lower), jnp.append(program.most, program.upper)]
    )
    equal = limits[1] - limits[0] <= by_precision(limits, *_GAP)
    slacks = jnp.maximum(jnp.stack([-limits[0], limits[1]]), 1)
    prices = where(equal[None], 0, 1 / slacks)
    first = _Iterate(jnp.zeros_like(program.gradient), prices[1] - prices[0], slacks, prices)
    State = tuple[_Iterate, Array, Array, Array]

    def step(state: State) -> State:
        now, centre, _, steps = state
        moved, error = _newton(program._replace(multipliers=centre), limits, equal, now)
        # Near the end the system may be too ill-conditioned to factor.
        sound = error < jnp.inf
        going = sound & (error > by_precision(error, *_GAP)) & (steps < _MAX_STEPS)
        moved = select(sound, moved, now)
        # Once the rows are known to agree, y₀ follows y, so that they are met exactly.
        reached = moved.multipliers[: len(centre)]
        settled = (error < by_precision(error, *_SETTLED)) & ~_in_conflict(reached, program)
        return moved, where(settled | program.hard, reached, centre), going, steps + 1

    state = (first, program.multipliers, wanted, jnp.int32(0))
    if accelerated():
        # A GPU would wait for the host to read the condition, here and so in each step of SQP.
        idle = loops.scan(
            lambda now, _: (select(now[2], step(now), now), None), state, length=_MAX_STEPS + 1
        )
        return idle[0][0]  # type: ignore[no-any-return]
    return loops.while_loop(lambda state: state[2], step, state)[0]


def _in_conflict(multipliers: Array, program: QuadraticProgram) -> Array:
    miss = by_precision(multipliers, *_STABILISATION) * jnp.abs(multipliers - program.multipliers)
    return jnp.any(miss > by_precision(miss, *_CONFLICT))


def _newton(
    program: QuadraticProgram, limits: Array, equal: Array, now: _Iterate
) -> tuple[_Iterate, Array]:
    """One predictor and one corrector on one factorisation, and the error that is left."""
    rows, count, (step, multipliers, slacks, prices) = program.rows, len(program.rows), now
    sides, pairs = (
        jnp.array([[1], [-1]], step.dtype),
        jnp.maximum(2 * jnp.sum(~equal, dtype=step.dtype), 1),
    )
    give = where(
        (jnp.arange(len(equal)) < count) | equal, by_precision(step, *_STABILISATION), 0 * step[0]
    )
    values = jnp.append(matmul(rows, step), step)
    values -= give * (multipliers - jnp.append(program.multipliers, jnp.zeros_like(step)))
    primal = sides * (values[None] - limits) - slacks
    dual = matmul(program.hessian, step) + program.gradient
    stiffness = jnp.sum(prices / slacks, axis=0)
    weights = once(1 / (give + where(equal, 0, 1 / stiffness)))
    matrix = (
        program.hessian + matmul(rows.T * weights[None, :count], rows) + jnp.diag(weights[count:])
    )
    factor = lax.linalg.cholesky(matrix, symmetrize_input=False)

    def direction(products: Array) -> _Iterate:
        """The move that takes each slack times its price to `products`."""
        wanted = products / slacks - prices - prices / slacks * primal
        shift = where(equal, values - limits[0], (wanted[1] - wanted[0]) / stiffness)
        force = multipliers + weights * shift
        move = -cho_solve((factor, True), dual + matmul(force[:count], rows) + force[count:])
        change = jnp.append(matmul(rows, move), move)
        rise = weights * (change + shift)
        slack_move = where(equal[None], 0, primal + sides * (change - give * rise)[None])
        price_move = where(equal[None], 0, (products - prices * slack_move) / slacks - prices)
        return once(_Iterate(move, rise, slack_move, price_move))

    def longest(move: _Iterate) -> Array:
        shrink = jnp.maximum(-move.slacks / slacks, -divide(move.prices, prices))
        return 1 / jnp.maximum(maxima(shrink.ravel())[0], 1e-3)

    gap = inner(slacks.ravel(), prices.ravel()) / pairs
    affine = direction(jnp.zeros_like(slacks))
    length = jnp.minimum(longest(affine), 1)
    reached = jnp.sum((slacks + length * affine.slacks) * (prices + length * affine.prices)) / pairs
    move = direction(gap * divide(reached, gap) ** 3 - length**2 * affine.slacks * affine.prices)
    length = jnp.minimum(longest(move) * (1 - jnp.clip(gap, 1e-4, 5e-3)), 1)
    moved = _Iterate(*(old + length * new for old, new in zip(now, move, strict=True)))
    error = inner(moved.slacks.ravel(), moved.prices.ravel()) / pairs
    error += (1 - length) * jnp.max(where(equal[None], 0, jnp.abs(primal))) * 1e-3
    return moved, error + 0 * jnp.sum(moved.step)
