"""The state of a `Search` from its record alone, where the saved one no longer fits.

It is a new search that is told the best of the runs, so it reads nothing of a method's state.
"""

import zlib
from typing import Any

import jax
import numpy as np

from ..core.arrays import PyTree
from ..tasks.inputs import as_key, start_rules
from . import search_table
from .search_file import Record
from .search_steps import SearchState, Steps
from .search_table import INSIDE, Evaluations


def rebuilt(steps: Steps, record: Record, new_limits: bool) -> SearchState:
    """A search with the record's evaluations, which awaits as many of its points as it can."""
    record = _with_best(record)
    start = jax.tree.map(lambda leaf: leaf[None], record.start)
    inside = all(np.all(rule.holds) for rule in start_rules(start, steps.domain))
    state = steps.begin(as_key(zlib.crc32(record.values.tobytes())), start if inside else None)
    table, leader = _table(steps, state, record), _row_of_best(record)
    state = state._replace(table=table)
    if table.length:
        best = np.asarray(steps.leaders(state, leader))
        for row in dict.fromkeys(best.tolist()):
            told = Evaluations._make([*(a[[row] * steps.batch] for a in table[:-1]), np.int32(1)])
            read = state if steps.reads_table else state._replace(table=None)
            state = steps.absorb(read, told, np.full(steps.batch, -1, np.int32))
            state = state._replace(table=table)
        leader = leader if steps.noisy and table.place[leader] != search_table.FAR else best[0]
    # The repeats of a noisy search count only while their point still leads.
    repeats_from = record.repeats_from if leader == _row_of_best(record) else -1
    counts: Any = np.int32(record.nfev), np.int32(repeats_from)
    state = state._replace(nfev=counts[0], repeats_from=counts[1])
    _, _, points, place, _ = jax.device_get(steps.locate(state.start, record.asked))
    kept = np.flatnonzero(place == INSIDE)[: steps.batch]
    asked = points[np.pad(kept, (0, steps.batch - len(kept)))]
    waiting = np.arange(steps.batch) < len(kept)
    return steps.refill(*steps.resume(state, asked, waiting, leader, np.bool_(new_limits)))


def _with_best(record: Record) -> Record:
    """The record with its best point among its rows, where a full table had lost that."""
    complete = len(record.values) >= record.nfev
    if complete or not np.isfinite(record.fun) or record.fun in record.values:
        return record
    rows = record.told, record.values, record.constraints
    best = record.x, record.fun, record.constraints_at_x
    told, values, constraints = jax.tree.map(lambda a, b: np.concatenate([a, b[None]]), rows, best)
    return record._replace(told=told, values=values, constraints=constraints)


def _row_of_best(record: Record) -> Any:
    """The first of the rows that are nearest to the best point, and among those to its value."""
    if not (length := len(record.values)):
        return np.int32(0)
    pairs = zip(jax.tree.leaves(record.told), jax.tree.leaves(record.x), strict=True)
    apart = sum(np.abs(rows - best).reshape(length, -1).sum(axis=1) for rows, best in pairs)
    return np.int32(np.lexsort([np.abs(record.values - record.fun), apart])[0])


def _table(steps: Steps, state: SearchState, record: Record) -> Evaluations:
    length, size = len(record.values), state.pending.shape[1]
    rows = search_table.room_for(length, steps.max_evals, size + 1)

    def padded(leaf: np.ndarray, filler: np.ndarray) -> PyTree:
        return np.concatenate([leaf, np.repeat(filler[None], rows - length, axis=0)])

    _, *located = steps.locate(state.start, jax.tree.map(padded, record.told, record.start))
    columns = *located, record.values, record.constraints, np.int32(length)
    return search_table.resized(Evaluations._make(columns), rows)
