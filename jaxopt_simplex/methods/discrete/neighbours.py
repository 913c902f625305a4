"""The neighbours of a point: one integer moved by a step, or one choice changed."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...core.arrays import equal_chunks, row, select, where
from ...core.ledger import Ledger, Query
from ...core.method import repeat
from ...core.problem import Problem
from ...core.space import Space

#: The most points in a batch, where the user has chosen no width.
_AT_ONCE = 32


class Moves(NamedTuple):
    """Changes of one discrete coordinate each: two rounds of the integers, and then the options."""

    columns: np.ndarray
    steps: Array  # in ranks; 0 where the bounds leave no room

    @staticmethod
    def columns_of(space: Space) -> np.ndarray:
        integers, choices = integer_columns(space), np.flatnonzero(space.options)
        return np.concatenate([integers, integers, np.repeat(choices, space.options[choices])])

    @classmethod
    def at(cls, space: Space, point: Array) -> "Moves":
        """An integer steps up and down, or on a bound one and two steps inward."""
        integers, choices = integer_columns(space), np.flatnonzero(space.options)
        ranks, levels = space.rank(point), space.levels
        own, top = ranks[integers], levels[integers] - 1
        first = where(own < top, 1, -jnp.ones_like(own))
        second = where((own > 0) & (own < top), -1, 2 * first)
        columns = cls.columns_of(space)
        options = np.concatenate([[], *map(np.arange, space.options[choices])]).astype(own.dtype)
        steps = jnp.concatenate([first, second, options - ranks[columns[2 * len(integers) :]]])
        ends = ranks[columns] + steps
        return cls(columns, where((ends >= 0) & (ends < levels[columns]), steps, 0))

    def dense(self, which: Array, size: int) -> Array:
        """A row of steps for each of the moves `which`."""
        columns = jnp.asarray(self.columns, jnp.int32)[which]
        axis = jnp.arange(size, dtype=jnp.int32)
        return where(axis[None] == columns[:, None], self.steps[which][:, None], 0)


class Measures(NamedTuple):
    """The objective and the violation at some points; inf where they were not evaluated."""

    values: Array
    misses: Array
    constraints: Array | None = None  # scaled, where they were asked for; NaN if not evaluated


def integer_columns(space: Space) -> np.ndarray:
    """The discrete coordinates whose values have an order."""
    return np.flatnonzero(space.discrete & (space.options == 0))


def shifted(space: Space, points: Array, steps: Array) -> Array:
    """`points`, with their discrete coordinates moved by whole `steps`."""
    return space.with_ranks(points, space.rank(points) + steps)


def measure_all(
    problem: Problem,
    ledger: Ledger,
    count: int,
    points: Callable[[Array], Query],
    wanted: Array | bool = True,
    with_constraints: bool = False,
) -> tuple[Ledger, Measures]:
    """Evaluate the `points` that have the numbers below `count`, a batch at a time."""
    width, padded = equal_chunks(count, problem.lanes or _AT_ONCE)
    numbers = jnp.arange(padded, dtype=jnp.int32).reshape(-1, width)
    State = tuple[Array, Measures]

    def batch(ledger: Ledger, state: State) -> tuple[Ledger, State]:
        chunk, seen = state
        which = row(numbers, chunk)
        query = points(jnp.minimum(which, count - 1))
        assert query.active is not None
        ledger, answer = problem.evaluate(
            ledger, Query(query.points, query.active & (which < count))
        )
        constraints = select(answer.evaluated, answer.constraints, jnp.nan)
        new = Measures(
            answer.objective, answer.violation, constraints if with_constraints else None
        )
        return ledger, (chunk + 1, jax.tree.map(lambda a, b: a.at[chunk].set(b), seen, new))

    unknown = jnp.full(numbers.shape, jnp.inf, ledger.best.value.dtype)
    blank = jnp.full((*numbers.shape, ledger.best.constraints.size), jnp.nan, unknown.dtype)
    seen = Measures(unknown, unknown, blank if with_constraints else None)
    state = where(wanted, 0, jnp.int32(len(numbers))), seen
    ledger, (_, seen) = repeat(lambda state: state[0] >= len(numbers), batch, ledger, state)
    return ledger, jax.tree.map(lambda a: a.reshape(padded, *a.shape[2:])[:count], seen)


def poll_neighbours(problem: Problem, ledger: Ledger) -> tuple[Ledger, Array]:
    """Evaluate the best point's neighbours, and say whether all had its value."""
    space, base = problem.space, ledger.best
    moves = Moves.at(space, base.point)

    def points(which: Array) -> Query:
        steps = moves.dense(which, space.size)
        return Query(shifted(space, base.point[None] + 0 * steps, steps), moves.steps[which] != 0)

    ledger, seen = measure_all(problem, ledger, len(moves.columns), points)
    # A tie would go to a neighbour, whose own neighbours have not been tried.
    tied = (ledger.best.value == base.value) & (ledger.best.violation == base.violation)
    flat = jnp.all((seen.values == base.value) | (moves.steps == 0)) & jnp.any(
        seen.values < jnp.inf
    )
    return ledger._replace(best=select(tied, base, ledger.best)), flat
