"""A fit against its data."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from mpl_toolkits.axes_grid1 import make_axes_locatable

from ..core.checks import unmasked
from ..core.fit import Fit
from ._canvas import axes, labels, legend, single

#: The points of the curve.
_GRID = 400


def fit(
    result: Fit,
    model: Callable[[Any, Any], Any],
    t: Any,
    y: Any,
    *,
    sigma: Any = None,
    level: float = 0.95,
    names: Sequence[Any] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The data `y` at `t`, the curve `model(x, t)` with its confidence band, and the residuals.

    `sigma` draws error bars, and scales the residuals. `names` labels the two axes.
    """
    if not isinstance(result, Fit):
        raise TypeError(
            f"result must come from js.least_squares, not be a {type(result).__name__}."
        )
    if not callable(model):
        raise TypeError(f"model must be a function of x and t, not {type(model).__name__}.")
    single(result)
    t, y = (unmasked(values).astype(float) for values in (t, y))
    if t.ndim != 1 or t.shape != y.shape or not np.isfinite(t).any():
        raise ValueError(f"t and y must be vectors of one length, not {t.shape} and {y.shape}.")
    if sigma is not None:
        sigma = unmasked(sigma).astype(float)
        if sigma.shape not in ((), y.shape) or not np.all(sigma > 0):
            raise ValueError("sigma must be one positive number, or one for each entry of y.")
    across, up = ("t", "y") if names is None else labels(names, 2)

    def curve(x: Any, at: np.ndarray) -> np.ndarray:
        values = np.asarray(model(x, at))
        if values.shape not in ((), at.shape):
            raise ValueError(f"model must return a value for each t, not shape {values.shape}.")
        return np.broadcast_to(values, at.shape)

    # With the data's own places, the curve is as fine as they are where they crowd.
    known = t[np.isfinite(t)]
    grid = np.union1d(np.linspace(known.min(), known.max(), _GRID), known)
    fitted, misses = curve(result.x, grid), y - curve(result.x, t)
    ends = None if result.covariance is None else result.band(lambda x: model(x, grid), level)

    ax = axes(ax, (6, 5))
    dots: dict[str, Any] = {"fmt": "o", "markersize": 3, "color": "0.25", "elinewidth": 0.8}
    entries: list[tuple[Any, str]] = [(ax.errorbar(t, y, sigma, **dots), "data")]
    entries.append((ax.plot(grid, fitted, color="C0", zorder=3)[0], "fit"))
    below = _foot_of(ax)
    below.axhline(0, color="C0", linewidth=1)
    below.errorbar(t, misses if sigma is None else misses / sigma, **dots)
    if ends is not None and np.isfinite(np.asarray(ends)).any():
        low, high = (np.broadcast_to(end, grid.shape) for end in ends)
        shade: dict[str, Any] = {"color": "C0", "alpha": 0.25, "linewidth": 0}
        entries.append((ax.fill_between(grid, low, high, **shade), f"{100 * level:g}% band"))
        if sigma is None or not sigma.ndim:
            unit = 1 if sigma is None else sigma
            below.fill_between(grid, (low - fitted) / unit, (high - fitted) / unit, **shade)
    ax.set_ylabel(up)
    ax.tick_params(labelbottom=False)
    below.set(xlabel=across, ylabel="residual" if sigma is None else "residual / σ")
    legend(ax, entries)
    return ax


def _foot_of(ax: Axes) -> Axes:
    """New axes in the lowest quarter of the place of `ax`."""
    place = ax.get_subplotspec()
    if place is None:
        return make_axes_locatable(ax).append_axes("bottom", "30%", pad=0.1, sharex=ax)
    # A figure's layout makes room for the labels of a subplot only.
    rows = place.subgridspec(2, 1, height_ratios=(3, 1), hspace=0.05)
    ax.set_subplotspec(rows[0])
    return ax.figure.add_subplot(rows[1], sharex=ax)
