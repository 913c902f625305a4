"""What solving a blend returns."""

import dataclasses
import html
import operator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ..core.checks import is_traced, settings, static
from ..core.result import Result
from ..core.status import Status

#: The most scenarios that a report prints.
_SHOWN = 20

#: Rows of text, the headings first.
Grid = list[list[str]]


class Figures(NamedTuple):
    """The numbers of a report. The specified properties come first."""

    cost: Array
    properties: Array
    least: Array
    most: Array
    marginal_costs: Array
    binding: Array
    missed: Array


@settings
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Report:
    """A solved blend; a pytree. It prints as a table, in a terminal or a notebook.

    With price scenarios every number gains a first axis, and `report[i]` is one scenario.

    Attributes:
        result: The solver's `Result`. Its `x` is the recipe as a vector, and its `fun` the cost
            plus any penalty.
    """

    result: Result
    _figures: Figures
    _components: tuple[str, ...] = static()
    _properties: tuple[str, ...] = static()

    @property
    def recipe(self) -> dict[str, Any]:
        """The amount of each component."""
        return _labelled(self._components, self.result.x)

    @property
    def cost(self) -> Array:
        """The cost of the recipe, with no penalty."""
        return self._figures.cost

    @property
    def properties(self) -> dict[str, Any]:
        """Each property of the recipe, specified or not."""
        return _labelled(self._properties, self._figures.properties)

    @property
    def specs(self) -> dict[str, tuple[Any, Any]]:
        """The range of each specified property; an open side is infinite."""
        least, most = (_labelled(self._properties, a) for a in self._figures[2:4])
        return {name: (least[name], most[name]) for name in least}

    @property
    def binding(self) -> dict[str, Any]:
        """For each specification, whether the recipe sits on one of its limits."""
        return _labelled(self._properties, self._figures.binding)

    @property
    def marginal_costs(self) -> dict[str, Any]:
        """For each specification, the change in `result.fun` as its range rises by one unit.

        It is positive at a lower limit, negative at an upper one, and NaN if the solve failed.
        """
        return _labelled(self._properties, self._figures.marginal_costs)

    @property
    def missed(self) -> dict[str, Any]:
        """For each specification, how far outside its range the property is; 0 if it is met."""
        return _labelled(self._properties, self._figures.missed)

    @property
    def status(self) -> Array:
        """Why the solve ended; compare it with `Status`."""
        return self.result.status

    @property
    def success(self) -> Array:
        """Whether the solve converged and met every hard specification."""
        return self.result.success

    def __getitem__(self, scenario: Any) -> "Report":
        if not np.ndim(self.cost):
            raise TypeError(
                "This report holds one blend; for a component, use report.recipe[name]."
            )
        if not is_traced(scenario):
            np.arange(len(self.cost))[scenario]  # JAX would clip an index that is out of range
        return jax.tree.map(operator.itemgetter(scenario), self)

    def __repr__(self) -> str:
        if not self._is_printable():
            return f"Report(cost={self.cost!r}, status={self.status!r})"
        title, grids = self._contents()
        return "\n\n".join([title, *map(_as_text, grids)])

    def _repr_html_(self) -> str | None:
        if not self._is_printable():
            return None
        title, grids = self._contents()
        return f'<p style="white-space:pre-wrap">{html.escape(title)}</p>' + "".join(
            map(_as_html, grids)
        )

    def _is_printable(self) -> bool:
        arrays = isinstance(self.cost, jax.Array | np.ndarray | np.generic)
        return arrays and not is_traced(self) and np.ndim(self.cost) < 2

    def _contents(self) -> tuple[str, list[Grid]]:
        report = jax.device_get(self)
        if np.ndim(report.cost):
            count = len(report.cost)
            shown = f"; the first {_SHOWN} are shown" if count > _SHOWN else ""
            return f"{count} scenarios, {report.success.sum()} solved{shown}", [report._scenarios()]
        grids = [report._recipe_grid(), report._property_grid()]
        return report._title(), [grid for grid in grids if len(grid) > 1]

    def _title(self) -> str:
        status = Status(int(self.status))
        title = f"{status.name}: cost {self.cost:.8g}"
        if not np.isclose(self.result.fun, self.cost, rtol=1e-6, atol=0, equal_nan=True):
            title += f", or {self.result.fun:.8g} with the penalty"
        if status == Status.INFEASIBLE:
            missed = ", ".join(name for name, amount in self.missed.items() if amount > 0)
            return (
                f"{title}\nNo recipe found meets every specification. The nearest misses {missed}."
            )
        return title if self.success else f"{title}\n{self.result.message}"

    def _recipe_grid(self) -> Grid:
        used = [[name, f"{amount:.6g}"] for name, amount in self.recipe.items() if amount != 0]
        unused = len(self._components) - len(used)
        return [["component", "amount"], *used, *([[f"({unused} unused)", "0"]] if unused else [])]

    def _property_grid(self) -> Grid:
        grid = [["property", "value", "range", "state", "marginal cost"]]
        specs, missed, binding, marginal = (
            self.specs,
            self.missed,
            self.binding,
            self.marginal_costs,
        )
        for name, value in self.properties.items():
            cells = ["", "", ""]
            if name in specs and np.isfinite(specs[name]).any():
                state = "binds" if binding[name] else "met"
                if missed[name] != 0:
                    side = "low" if value < specs[name][0] else "high"
                    state = f"missed: {missed[name]:.4g} too {side}"
                priced = state != "met" and np.isfinite(marginal[name])
                state = state if np.isfinite(value) else "undefined"
                cells = [_range(*specs[name]), state, f"{marginal[name]:+.6g}" if priced else ""]
            grid.append([name, f"{value:.6g}", *cells])
        return grid

    def _scenarios(self) -> Grid:
        used = {name: own for name, own in self.recipe.items() if np.any(own[:_SHOWN] != 0)}
        grid = [["scenario", "status", "cost", *used]]
        for i, cost in enumerate(self.cost[:_SHOWN]):
            amounts = (f"{own[i]:.4g}" for own in used.values())
            grid.append([str(i), Status(int(self.status[i])).name, f"{cost:.6g}", *amounts])
        return grid


def _labelled(names: tuple[str, ...], values: Array) -> dict[str, Any]:
    """The last axis by name, as far as it goes. NumPy slices concrete values far sooner."""
    array = values if is_traced(values) else np.asarray(values)
    return {name: array[..., i][()] for i, name in enumerate(names[: array.shape[-1]])}


def _range(least: float, most: float) -> str:
    if least == most:
        return f"= {least:.6g}"
    if np.isfinite(least) and np.isfinite(most):
        return f"{least:.6g} to {most:.6g}"
    return f">= {least:.6g}" if np.isfinite(least) else f"<= {most:.6g}"


def _as_text(grid: Grid) -> str:
    widths = [max(map(len, column)) for column in zip(*grid, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in grid)


def _as_html(grid: Grid) -> str:
    def line(tag: str, row: list[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row) + "</tr>"

    # The classes keep a notebook from typesetting a name that holds dollar signs.
    rows = line("th", grid[0]) + "".join(line("td", row) for row in grid[1:])
    return f'<table class="tex2jax_ignore mathjax_ignore">{rows}</table>'
