"""Telling apart the points that several searches ended at."""

from typing import Any, NamedTuple

import jax
import numpy as np

from .arrays import PyTree
from .status import Status


class Optimum(NamedTuple):
    """One of the different points that the restarts ended at, and how many did."""

    x: PyTree
    fun: float
    hits: int


def scale_of(xp: Any, x: Any, widths: Any) -> Any:
    """The unit in which each variable is compared, which no other variable has a say in.

    It is the variable's range, but no more than max(|x|, 1), since a range may be a mere guess
    such as ±1e20. A width of 0 stands for a logarithmic scale, whose unit is |x|.
    """
    return xp.where(widths > 0, xp.minimum(widths, xp.maximum(xp.abs(x), 1)), xp.abs(x))


def distinct(result: Any, tol: float) -> list[Optimum]:
    """`Result.distinct`."""
    values = np.asarray(result.restart_fun)
    if values.ndim != 1:
        raise ValueError(
            "distinct() is for one solve, and this result is a batch. "
            "Take one with jax.tree.map(lambda a: a[i], result)."
        )
    if not tol >= 0:
        raise ValueError(f"tol must be zero or positive, not {tol}.")
    points = jax.tree.map(np.asarray, result.restart_x)
    leaves = [leaf.reshape(len(values), -1) for leaf in jax.tree.leaves(points)]
    rows = np.hstack([_numbers(leaf) for leaf in leaves])
    continuous = np.hstack([np.full(leaf.shape[1], leaf.dtype.kind == "f") for leaf in leaves])
    widths = getattr(result, "_widths", None)
    known = widths is not None and np.shape(widths) == continuous.shape
    widths = np.asarray(widths, float) if known else np.inf
    # `fun` is the best value, whichever way the solve was pointed.
    order = np.argsort(np.abs(values - float(result.fun)), kind="stable")
    left = order[(np.isfinite(values) & _ended_well(result))[order]]
    optima = []
    while len(left):
        reach = tol * scale_of(np, rows[left[0]], widths) * continuous
        same = np.all(np.abs(rows[left] - rows[left[0]]) <= reach, axis=1)
        x = jax.tree.map(lambda leaf, first=left[0]: leaf[first], points)
        optima.append(Optimum(x, float(values[left[0]]), int(same.sum())))
        left = left[~same]
    return optima


def _ended_well(result: Any) -> np.ndarray:
    """The restarts that succeeded; if the budget let none do so, those that it cut short."""
    statuses = getattr(result, "restart_status", None)
    alone = statuses is None or np.size(statuses) == 1
    statuses = np.asarray(result.status if alone else statuses)
    succeeded = statuses <= Status.TARGET_REACHED
    return (
        succeeded if succeeded.any() else np.isin(statuses, [Status.MAX_EVALS, Status.MAX_SECONDS])
    )


def _numbers(rows: np.ndarray) -> np.ndarray:
    """One array of x for each restart, with a number for each different option."""
    if rows.dtype == object:
        names = [id(option) for option in rows[:, 0]]
        return np.array([[names.index(name)] for name in names], float)
    return rows.astype(float)
