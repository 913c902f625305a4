"""What solving a blend returns."""

import dataclasses
import operator
import os
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array

from ..core.checks import is_traced, settings, static
from ..core.result import Result
from ..core.status import Status
from .formula import Figures
from .plan import side_by_side
from .sheets.write import Tables, write
from .summary import Grid, Labels, Summary, as_html, as_text, contents, summarise, tables

#: The most scenarios that a report prints.
_SHOWN = 20


class Printable:
    """What a report and a plan share: both print, and export what `to_dict` gives."""

    cost: Any
    status: Any

    def to_dict(self) -> Summary:
        """Everything, as plain Python that `json.dumps` takes. What is not finite is None."""
        if not self._is_printable():
            raise TypeError(
                "This needs the concrete values of one solve: use it outside jit and vmap."
            )
        return jax.device_get(self)._summary()

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write a .json, .csv, .tsv or .xlsx file."""
        summary = self.to_dict()
        write(Path(path), summary, self._tables(summary))

    def __repr__(self) -> str:
        if not self._is_printable():
            return f"{type(self).__name__}(cost={self.cost!r}, status={self.status!r})"
        return as_text(jax.device_get(self)._contents())

    def _repr_html_(self) -> str | None:
        return as_html(jax.device_get(self)._contents()) if self._is_printable() else None

    def _is_printable(self) -> bool:
        arrays = isinstance(self.cost, jax.Array | np.ndarray | np.generic)
        return arrays and not is_traced(self) and np.ndim(self.cost) < 2

    def _tables(self, summary: Summary) -> Tables:
        raise NotImplementedError


@settings
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Report(Printable):
    """A solved blend; a pytree. It prints as a table, in a terminal or a notebook.

    With price scenarios every number gains a first axis, and `report[i]` is one scenario.

    Attributes:
        result: The solver's `Result`. Its `x` is the recipe as a vector, and its `fun` the cost
            plus any penalty, or else the property that was optimised.
    """

    result: Result
    _figures: Figures
    _labels: Labels = static()

    @property
    def recipe(self) -> dict[str, Any]:
        """The amount of each component."""
        return labelled(self._labels.components, self.result.x)

    @property
    def cost(self) -> Array:
        """The cost of the recipe, with no penalty."""
        return self._figures.cost

    @property
    def properties(self) -> dict[str, Any]:
        """Each property of the recipe, specified or not."""
        return labelled(self._labels.properties, self._figures.properties)

    @property
    def specs(self) -> dict[str, tuple[Any, Any]]:
        """The range of each specified property; an open side is infinite."""
        least, most = (labelled(self._labels.properties, a) for a in self._figures[2:4])
        return {name: (least[name], most[name]) for name in least}

    @property
    def binding(self) -> dict[str, Any]:
        """For each specification, whether the recipe sits on one of its limits."""
        return labelled(self._labels.properties, self._figures.binding)

    @property
    def marginal_costs(self) -> dict[str, Any]:
        """For each specification, the change in `result.fun` as its range rises by one unit.

        It is positive at a lower limit, negative at an upper one, and NaN if the solve failed.
        """
        return labelled(self._labels.properties, self._figures.marginal_costs)

    @property
    def missed(self) -> dict[str, Any]:
        """For each specification, how far outside its range the property is; 0 if it is met."""
        return labelled(self._labels.properties, self._figures.missed)

    @property
    def reduced_costs(self) -> dict[str, Any]:
        """For each component, the change in cost as the limit that it sits on rises by one unit."""
        return labelled(self._labels.components, self._figures.reduced_costs)

    @property
    def entry_prices(self) -> dict[str, Any]:
        """For each unused component, the price below which it would be used; else NaN."""
        return labelled(self._labels.components, self._figures.entry_prices)

    @property
    def price_ranges(self) -> dict[str, tuple[Any, Any]]:
        """For each component, the prices between which the recipe holds if no other moves."""
        ends = self._figures.lowest_prices, self._figures.highest_prices
        low, high = (labelled(self._labels.components, end) for end in ends)
        return {name: (low[name], high[name]) for name in low}

    @property
    def proven(self) -> Array:
        """Whether it is proved that no recipe is better, by HiGHS or by `certify`."""
        return self._figures.proven

    @property
    def bound(self) -> Array:
        """No recipe has a better `result.fun`. It is the worst infinity if there is surely none.

        For one of several products, it is a bound on them all together.
        """
        return self._figures.bound

    @property
    def conflict(self) -> tuple[str, ...]:
        """If nothing is feasible, a smallest set of specifications that cannot all be met."""
        return tuple(self._one("conflict")["conflict"])

    @property
    def warnings(self) -> tuple[str, ...]:
        """What looks wrong in the table or the specifications."""
        return tuple(self._one("warnings")["warnings"])

    @property
    def columns(self) -> dict[str, str]:
        """How each column of the table was read."""
        return dict(self._labels.reading.columns)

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

    def _one(self, field: str) -> Summary:
        if np.ndim(self.cost):
            raise TypeError(f"This report holds several scenarios. Use report[i].{field}.")
        return self.to_dict()

    def _summary(self) -> Summary:
        if np.ndim(self.cost):
            return {"scenarios": [self[i]._summary() for i in range(len(self.cost))]}
        result = self.result
        return summarise(
            self._labels, self._figures, result.x, Status(int(self.status)), result.fun
        )

    def _tables(self, summary: Summary) -> Tables:
        if "scenarios" not in summary:
            return tables(summary)
        return side_by_side("scenario", dict(enumerate(summary["scenarios"])))

    def _contents(self) -> list[str | Grid]:
        if not np.ndim(self.cost):
            return contents(self._summary())
        count = len(self.cost)
        shown = f"; the first {_SHOWN} are shown" if count > _SHOWN else ""
        return [f"{count} scenarios, {self.success.sum()} solved{shown}", self._scenarios()]

    def _scenarios(self) -> Grid:
        used = {name: own for name, own in self.recipe.items() if np.any(own[:_SHOWN] != 0)}
        grid = [["scenario", "status", "cost", *used]]
        for i, cost in enumerate(self.cost[:_SHOWN]):
            amounts = (f"{own[i]:.4g}" for own in used.values())
            grid.append([str(i), Status(int(self.status[i])).name, f"{cost:.6g}", *amounts])
        return grid


def labelled(names: tuple[str, ...], values: Array) -> dict[str, Any]:
    """The last axis by name, as far as it goes. NumPy slices concrete values far sooner."""
    array = values if is_traced(values) else np.asarray(values)
    return {name: array[..., i][()] for i, name in enumerate(names[: array.shape[-1]])}
