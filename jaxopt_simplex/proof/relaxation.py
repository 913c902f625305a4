"""Many small linear programs at once, by the dual simplex method on a dense tableau.

No proof rests on this being right: any multipliers give a valid bound, which the caller works out
in interval arithmetic, as in Neumaier and Shcherbina's "Safe bounds in linear and mixed-integer
linear programming". So there are no safeguards here, only a limit on the pivots.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..core.arrays import by_precision, where


class Solution(NamedTuple):
    point: Array  # (n, b)
    multipliers: Array  # (m, b): positive on an upper limit, and negative on a lower one
    infeasible: Array  # (b,): the multipliers then combine the rows into one that cannot hold


class _Variables(NamedTuple):
    """Those of one side of the tableau. The rows' own values are numbered from n on."""

    number: Array
    lower: Array
    upper: Array


class _Tableau(NamedTuple):
    """basic = matrix @ nonbasic, and the objective is cost @ nonbasic."""

    matrix: Array
    cost: Array
    basic: _Variables
    nonbasic: _Variables
    raised: Array  # which nonbasic variables are at their upper limit
    active: Array

    def values(self) -> tuple[Array, Array]:
        nonbasic = where(self.raised, self.nonbasic.upper, self.nonbasic.lower)
        return jnp.sum(self.matrix * nonbasic[None], 1), nonbasic


def _first(scores: Array) -> Array:
    """A mask of the greatest in each column."""
    return jnp.arange(len(scores))[:, None] == jnp.argmax(scores, 0)[None]


def _picked(mask: Array, values: Array) -> Array:
    return jnp.sum(where(mask, values, 0), 0, dtype=values.dtype)


def _leaving(tableau: _Tableau) -> tuple[Array, Array, Array, Array, Array]:
    """The most violated row, the way that it must go, its entries, and the columns that help."""
    basic, small = tableau.values()[0], by_precision(tableau.cost, 1e-10, 1e-5)
    below, above = tableau.basic.lower - basic, basic - tableau.basic.upper
    miss = jnp.maximum(below, above)
    row = _first(miss)
    sign = where(jnp.any(row & (below > above), 0), jnp.ones_like(miss[0]), -1)
    entries = _picked(row[:, None], tableau.matrix)
    helps = where(tableau.raised, -entries, entries) * sign[None] > small
    helps &= tableau.nonbasic.lower < tableau.nonbasic.upper
    return jnp.max(miss, 0) > small, row, sign, entries, helps


def _pivot(tableau: _Tableau) -> _Tableau:
    violated, row, sign, entries, helps = _leaving(tableau)
    active = violated & helps.any(0)
    column = _first(where(helps, -jnp.abs(tableau.cost / entries), -jnp.inf)) & active[None]
    row &= active[None]
    solved = where(column, 1, -entries) / _picked(column, entries)[None]
    solved = where(active[None], solved, 0)
    through = jnp.sum(where(column[None], tableau.matrix, 0), 1, keepdims=True)
    matrix = where(column[None], 0, tableau.matrix) + through * solved[None]
    pairs = list(zip(tableau.basic, tableau.nonbasic, strict=True))
    return _Tableau(
        where(row[:, None], solved[None], matrix),
        where(column, 0, tableau.cost) + _picked(column, tableau.cost)[None] * solved,
        _Variables(*(where(row, _picked(column, other)[None], own) for own, other in pairs)),
        _Variables(*(where(column, _picked(row, other)[None], own) for other, own in pairs)),
        where(column, sign[None] < 0, tableau.raised),
        active,
    )


def solve(cost: Array, matrix: Array, lower: Array, upper: Array) -> Solution:
    """Minimise cost·z over −1 <= z <= 1 with lower <= matrix @ z <= upper, for each column."""
    m, n, count = matrix.shape
    sizes = jnp.max(jnp.abs(matrix), 1)
    sizes, ones = where(sizes > 0, sizes, 1), jnp.ones_like(cost)
    numbers = jnp.broadcast_to(jnp.arange(n + m, dtype=jnp.int32)[:, None], (n + m, count))
    start = _Tableau(
        matrix / sizes[:, None],
        cost,
        _Variables(numbers[n:], lower / sizes, upper / sizes),
        _Variables(numbers[:n], -ones, ones),
        cost < 0,
        jnp.ones(count, bool),
    )
    _, end = lax.while_loop(
        lambda state: (state[0] < 2 * (m + n)) & state[1].active.any(),
        lambda state: (state[0] + 1, _pivot(state[1])),
        (0, start),
    )
    violated, row, sign, entries, helps = _leaving(end)
    infeasible = violated & ~helps.any(0)

    def by_number(basic: Array, nonbasic: Array) -> Array:
        own = jnp.concatenate([end.basic.number, end.nonbasic.number])
        return _picked(own[:, None] == numbers[None], jnp.concatenate([basic, nonbasic])[:, None])

    multipliers = by_number(
        where(row & infeasible[None], -sign[None], 0),
        where(infeasible[None], sign[None] * entries, -end.cost),
    )
    return Solution(by_number(*end.values())[:n], multipliers[n:] / sizes, infeasible)
