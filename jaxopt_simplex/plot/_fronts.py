"""A Pareto front."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..fronts.result import Front
from ._canvas import axes, labels


def front(result: Front, *, names: Sequence[Any] | None = None, ax: Axes | None = None) -> Axes:
    """The objectives at the points of a front from `js.pareto`.

    Two are the axes, and a third is the colour. More are parallel coordinates: a line for each
    point, across an axis for each objective.
    """
    if not isinstance(result, Front):
        raise TypeError(f"result must come from js.pareto, not be a {type(result).__name__}.")
    if np.ndim(result.count):
        raise ValueError("result is a batch. Take one with jax.tree.map(lambda a: a[i], result).")
    fun = np.asarray(result.fun)[: int(result.count)]
    if not len(fun):
        raise ValueError(f"result has no points to draw. {result.message}")
    count = fun.shape[1]
    titles = [f"$f_{i + 1}$" for i in range(count)] if names is None else labels(names, count)
    ax = axes(ax)
    if count <= 3:
        dots = ax.scatter(fun[:, 0], fun[:, 1], c=fun[:, 2] if count == 3 else None)
        ax.set(xlabel=titles[0], ylabel=titles[1])
        if count == 3:
            ax.figure.colorbar(dots, ax=ax, label=titles[2])
        return ax
    low, high = fun.min(axis=0), fun.max(axis=0)
    ax.plot(((fun - low) / np.where(high > low, high - low, 1)).T, color="C0", alpha=0.5)
    ranges = (f"{title}\n{a:.3g} to {b:.3g}" for title, a, b in zip(titles, low, high, strict=True))
    ax.set_xticks(range(count), list(ranges))
    ax.set_yticks([0, 1], ["least", "greatest"])
    ax.grid(axis="x")
    return ax
