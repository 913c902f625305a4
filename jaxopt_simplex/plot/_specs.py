"""A blend against its specifications."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..blend.report import Report
from ._canvas import axes, legend, literal

_STATES = {"met": ("o", "C2"), "binds": ("D", "C0"), "missed": ("X", "C3")}


def blend(report: Report, *, ax: Axes | None = None) -> Axes:
    """Each specified property of a solved `Blend` against its range, on a scale of its own."""
    if not isinstance(report, Report):
        raise TypeError(f"report must come from Blend.solve, not be a {type(report).__name__}.")
    if np.ndim(report.cost):
        raise ValueError("report holds several scenarios. Take one with report[i].")
    specs = {name: limits for name, limits in report.specs.items() if np.isfinite(limits).any()}
    if not specs:
        raise ValueError("report has no specifications to draw.")
    ax = axes(ax, (6, 0.9 + 0.55 * len(specs)))
    entries: dict[str, Any] = {}
    text: dict[str, Any] = {"textcoords": "offset points", "ha": "center", "size": "small"}
    for row, (name, limits) in enumerate(specs.items()):
        value = float(report.properties[name])
        *ends, place = _places(float(limits[0]), float(limits[1]), value)
        entries["allowed"] = ax.barh(row, ends[1] - ends[0], 0.24, ends[0], color="0.85")
        for limit, end in zip(limits, ends, strict=True):
            if np.isfinite(limit):
                ax.vlines(end, row - 0.16, row + 0.16, color="0.3", linewidth=1)
                ax.annotate(f"{limit:.4g}", (end, row), (0, -15), color="0.35", **text)
        state = "missed" if report.missed[name] != 0 else "binds" if report.binding[name] else "met"
        marker, color = _STATES[state]
        entries[state] = ax.plot(place, row, marker, color=color)[0]
        ax.annotate(f"{value:.4g}", (place, row), (0, 8), color=color, **text)
    ax.set_yticks(range(len(specs)), [literal(name) for name in specs])
    ax.set(xlim=(0, 1), ylim=(len(specs) - 0.4, -0.6), xticks=[])
    ax.tick_params(left=False)
    ax.spines[:].set_visible(False)
    legend(ax, [(handle, state) for state, handle in entries.items()])
    return ax


def _places(least: float, most: float, value: float) -> np.ndarray:
    """Where the two limits and the value fall on a row that runs from 0 to 1."""
    numbers = np.array([least, most, value])
    known = numbers[np.isfinite(numbers)]
    ranged = np.isfinite(most - least) and most > least
    # With no range to compare it with, a gap is drawn against a tenth of the limit.
    span = max(np.ptp(known), 0 if ranged else 0.1 * np.abs(known).max()) or 1
    return np.clip(0.5 + 0.7 * (numbers - (known.min() + known.max()) / 2) / span, 0, 1)
