"""Several products that draw on one stock."""

import dataclasses
import math
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
from jax import Array

from ..core.checks import is_traced, scalar, settings, static
from ..core.method import Method
from .formula import Stock
from .inputs import by_name, number
from .model import Blend
from .plan import plan_contents, plan_tables, stock_in, summarise_plan, unstocked, uses_of
from .program import stack
from .report import Printable, Report, labelled
from .routing import search_options, solve_products
from .sheets.options import Options
from .sheets.read import read_grades
from .sheets.write import Tables
from .summary import Grid, Labels, Summary


class Products:
    """The cheapest recipes for several blends that share their components' stock.

    Args:
        blends: A `Blend` for each product, by name. Components of one name are the same.
        stock: The most of each component that all the products may use together. It replaces or
            adds to the tables' `stock` column, which is shared too.

    >>> feed = {"corn": {"cost": 2, "protein": 9}, "soy": {"cost": 5, "protein": 49}}
    >>> blends = {"hens": js.Blend(feed, {"protein": (19, None)}, total=40),
    ...           "pigs": js.Blend(feed, {"protein": (14, None)}, total=80)}
    >>> plan = js.blend.Products(blends, stock={"corn": 90}).solve()
    >>> round(float(plan.cost)), round(float(plan.stock_values["corn"]))
    (330, -3)
    """

    def __init__(self, blends: Mapping[str, Blend], stock: Mapping[str, Any] | None = None) -> None:
        self._blends = by_name("blends", blends, "product")
        if not self._blends:
            raise ValueError("blends is empty. Give at least one product.")
        for name, blend in self._blends.items():
            if not isinstance(blend, Blend):
                raise TypeError(f"blends: {name!r} must be a js.Blend, not {blend!r:.60}.")
        self._listed = [name for blend in self._blends.values() for name in blend.components]
        spellings: dict[str, str] = {}
        for name in self._listed:
            if spellings.setdefault(name.casefold(), name) != name:
                raise ValueError(
                    f"blends: {spellings[name.casefold()]!r} and {name!r} differ only in letter "
                    "case, and would not share their stock. Spell them alike."
                )
        given = self._amounts(stock)
        self._stock = stock_in((blend._table for blend in self._blends.values()), given) | given

    @classmethod
    def read(
        cls,
        path: str | os.PathLike[str],
        specs: Any = None,
        *,
        rules: Any = None,
        total: float | None = 1,
        max_nonzero: int | None = None,
        penalty: float | None = None,
        **options: Any,
    ) -> "Products":
        """The grades in a workbook, or in a table and a file of `specs`.

        The specifications have a column `Grade`, and a column `Total` unless all have one `total`.
        The arguments are those of `Blend.read`.
        """
        grades = read_grades(path, specs, rules, ... if total == 1 else total, Options(**options))
        if None in grades:
            raise ValueError(
                "The specifications name no grades. Give them columns 'Grade' and 'Total', or read "
                "one blend with js.Blend.read."
            )
        shared: dict[str, Any] = {"max_nonzero": max_nonzero, "penalty": penalty}
        return cls(
            {
                str(name): Blend(own.table, own.specs, rules=own.rules, total=own.total, **shared)
                for name, own in grades.items()
            }
        )

    def solve(
        self,
        *,
        cost: Mapping[str, Any] | None = None,
        specs: Mapping[str, Mapping[str, Any]] | None = None,
        stock: Mapping[str, Any] | None = None,
        key: Any = 0,
        method: Method | None = None,
        restarts: int | None = None,
        max_evals: Any = None,
        progress: bool = False,
        max_seconds: float | None = None,
    ) -> "Plan":
        """Find the recipes with the least cost in all. The numbers may be traced.

        Args:
            cost: The prices that change, by component.
            specs: By product, the ranges that replace or add to its own.
            stock: The amounts in stock that change, by component.
            key, method, restarts, max_evals, progress, max_seconds: As in `Blend.solve`.
        """
        cost = by_name("cost", {} if cost is None else cost, "component", self._listed)
        specs = by_name("specs", {} if specs is None else specs, "product", self._blends)
        for name in (name for name, price in cost.items() if np.ndim(price)):
            raise ValueError(f"cost: {name!r} must be one price. For scenarios, use js.batch.")
        prices = [
            blend._prices({name: cost[name] for name in blend.components if name in cost})
            for blend in self._blends.values()
        ]
        products = [own._product(specs.get(name, {})) for name, own in self._blends.items()]
        products = [own._replace(formula=unstocked(own.formula)) for own in products]
        amounts = self._stock | self._amounts(stock)
        amounts = {name: own for name, own in amounts.items() if is_traced(own) or own < math.inf}
        uses = uses_of(amounts, (product.formula for product in products))
        shared = Stock(uses, stack([*amounts.values()]))
        options = search_options(key, method, restarts, max_evals, progress, max_seconds)
        solved = solve_products(products, shared, prices, options)
        labels = (Labels.of(product.formula) for product in products)
        reports = tuple(map(Report, solved.results, solved.figures, labels))
        figures = shared.amounts, solved.stock_values, solved.stock_conflict
        return Plan(reports, *figures, tuple(self._blends), tuple(amounts))

    def __repr__(self) -> str:
        return f"Products({list(self._blends)}, stock={self._stock})"

    def _amounts(self, stock: Any) -> dict[str, Any]:
        amounts = by_name("stock", {} if stock is None else stock, "component", self._listed)
        for name, amount in amounts.items():
            where = f"stock: {name!r}"
            if is_traced(amount):
                amounts[name] = scalar(where, amount)
                continue
            amounts[name] = number(where, amount, infinite=True, blank="Write inf for no limit.")
            if amounts[name] < 0:
                raise ValueError(f"{where} is negative. Write 0 for none.")
        return amounts


@settings
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Plan(Printable):
    """The solved `Products`; a pytree. It prints and exports as a `Report` does."""

    _reports: tuple[Report, ...]
    _stock: Any
    _stock_values: Any
    _stock_conflict: Any
    _products: tuple[str, ...] = static()
    _stocked: tuple[str, ...] = static()

    @property
    def reports(self) -> dict[str, Report]:
        """Each product's report. Its marginal figures are changes in the cost of the whole plan."""
        return dict(zip(self._products, self._reports, strict=True))

    @property
    def cost(self) -> Any:
        """The cost of all the products, with no penalty."""
        return sum(report.cost for report in self._reports)

    @property
    def used(self) -> dict[str, Any]:
        """The amount of each component in all the products."""
        used: dict[str, Any] = {}
        for report in self._reports:
            used |= {name: used.get(name, 0) + amount for name, amount in report.recipe.items()}
        return used

    @property
    def stock_values(self) -> dict[str, Any]:
        """For each component in stock, the change in cost as its stock rises by one unit."""
        return labelled(self._stocked, self._stock_values)

    @property
    def conflict(self) -> tuple[str, ...]:
        """If nothing is feasible, a smallest set of specifications and stocks that conflict."""
        return tuple(self.to_dict()["conflict"])

    @property
    def status(self) -> Array:
        """Why the solve ended; compare it with `Status`."""
        return self._reports[0].status

    @property
    def success(self) -> Array:
        """Whether the solve converged, within the stock and every hard specification."""
        return self._reports[0].success

    @property
    def proven(self) -> Array:
        """Whether it is proved that no plan is cheaper, by HiGHS or by `certify`."""
        return self._reports[0].proven

    @property
    def bound(self) -> Array:
        """No plan costs less, with any penalty. It is inf if there is surely no plan."""
        return self._reports[0].bound

    @property
    def warnings(self) -> tuple[str, ...]:
        """What looks wrong in the tables or the specifications."""
        return tuple(self.to_dict()["warnings"])

    def _is_printable(self) -> bool:
        return self._reports[0]._is_printable() and not np.ndim(self.status)

    def _summary(self) -> Summary:
        products = {name: report._summary() for name, report in self.reports.items()}
        labels = [report._labels for report in self._reports]
        stock = self._stock, self._stock_values, self._stock_conflict
        return summarise_plan(products, labels, self._stocked, *stock)

    def _tables(self, summary: Summary) -> Tables:
        return plan_tables(summary)

    def _contents(self) -> list[str | Grid]:
        return plan_contents(self._summary())
