"""A blend as a formulator states it."""

import os
import warnings
from collections.abc import Collection, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..core.checks import is_traced, real, whole
from ..core.method import Method
from ..host.black_box import BlackBox
from .expression import names_in
from .formula import Formula, Stock
from .inputs import by_name, number, positive, tidy
from .naming import Ratio, vocabulary
from .program import domain_of, stack
from .report import Report
from .routing import Product, search_options, solve_products
from .rules import bind, columns_read, is_opaque
from .sheets.options import Options
from .sheets.read import read_grades
from .summary import Labels
from .table import Table, read_table


class Blend:
    """The cheapest mixture of components whose properties lie in given ranges.

    Args:
        components: A dict of dicts or a DataFrame, with a row for each component. The columns are
            `cost` (or `price`), optional limits on the amount, `min`, `max`, `stock` and
            `min_if_used`, and properties. For a file, see `Blend.read`.
        specs: For each specified property, `(least, most)` with None for an open side, or one
            number to be met exactly. A name may be a formula of properties and components' amounts,
            such as "Ca/P" or "(RON+MON)/2"; "Ethanol (%)" is that component's share.
        rules: For each property that does not blend linearly, a `js.blend.Index`, a
            `js.blend.Scheffe`, a `js.blend.Ratio`, a text such as "index 1.25" or "90*a + 80*b -
            5*a*b", or a function of `(shares, columns)`: the vector of shares in the table's
            order, and a dict of the table's properties as vectors.
        total: The size of the batch. Amounts and their limits are in its units. None leaves
            it free, as in a diet; a property is then the sum over the amounts, not their mean.
        max_nonzero: The most components that a recipe may use.
        penalty: None makes the specifications hard. A weight μ makes them soft: each unit of the
            batch costs μ·Σφ² more, where φ is the percentage by which a property misses its limit.

    >>> feed = {"corn": {"cost": 2, "protein": 9}, "soy": {"cost": 5, "protein": 49}}
    >>> report = js.Blend(feed, {"protein": (19, None)}).solve()
    >>> round(float(report.recipe["soy"]), 3), round(float(report.marginal_costs["protein"]), 4)
    (0.25, 0.075)
    """

    def __init__(
        self,
        components: Any,
        specs: Mapping[str, Any] | None = None,
        *,
        rules: Mapping[str, Any] | None = None,
        total: float | None = 1,
        max_nonzero: int | None = None,
        penalty: float | None = None,
    ) -> None:
        specs = by_name("specs", {} if specs is None else specs, "property")
        rules = by_name("rules", {} if rules is None else rules, "property")
        table = components
        if not isinstance(table, Table):
            table = read_table(components, lambda *names: _wanted(specs, rules, *names))
        table = table.claim(columns_read(rules, table))
        most = None if max_nonzero is None else whole("Blend's max_nonzero", max_nonzero)
        self._rules = {
            name: bind(name, rule, table, free=total is None)
            for name, rule in rules.items()
            if is_opaque(rule)
        }
        formula = self._formula = Formula.of(table, specs, rules, total, most)
        formula.refuse_stray_rules()
        if total is not None and most is not None:
            domain_of(formula)  # refuses a count that the limits rule out
        self._penalty = None if penalty is None else positive("penalty", penalty)
        if total is None and penalty is not None:
            raise ValueError("penalty is charged on each unit of the batch, so it needs a total.")
        self._gradients = not any(isinstance(rule, BlackBox) for rule in rules.values())
        for text in table.reading.warnings:
            warnings.warn(text, stacklevel=2)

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
        sheet: str | None = None,
        columns: Mapping[str, str] | None = None,
        rows: Mapping[str, str] | None = None,
        encoding: str | None = None,
        delimiter: str | None = None,
        decimal: str | None = None,
        percent: str | None = None,
        blank: float | None = None,
        prices: str | os.PathLike[str] | None = None,
        unit: str | None = None,
    ) -> "Blend":
        """A blend from a CSV, TSV or Excel file. What is ambiguous is refused, by its cell.

        Args:
            path: The file. Its rows `Min` and `Max`, or a second sheet, may hold specifications.
            specs: More of them, which prevail: a dict as for `Blend`; or a text such as "Fe<=3",
                the name of a sheet or the path of a file; or a list of those.
            rules: A dict as for `Blend`; or a text such as "RVP = index 1.25", the name of a sheet
                or the path of a file; or a list of those.
            total, max_nonzero, penalty: As for `Blend`.
            sheet: The sheet of the table, if there are several tables.
            columns: By heading, what a column is: "name", "cost", "min", "max", "stock",
                "min_if_used", "use", "exclude", "unit", "property" or "ignore".
            rows: By name, what a row is: "component", "min", "max", "exact" or "ignore".
            encoding, delimiter, decimal: Those of a text file, where it does not show them.
            percent: "shown" reads 15% as 15, as is usual, and "fraction" as 0.15. Either allows a
                column to mix percentages with numbers that might be fractions.
            blank: The value of an empty cell of a property.
            prices: The sheet or the file that holds the prices, by component.
            unit: That of the total, such as "t". Prices and limits in others are converted.

        >>> import pathlib
        >>> lines = ["Name;Price/kg;Protein", "corn;0,2;9%", "soy;0,5;49%"]
        >>> _ = pathlib.Path("feed.csv").write_text("\\n".join(lines))
        >>> round(float(js.Blend.read("feed.csv", "protein >= 19", total=100).solve().cost), 3)
        27.5
        """
        how = sheet, columns, rows, encoding, delimiter, decimal, percent, blank, prices, unit
        grades = read_grades(path, specs, rules, ... if total == 1 else total, Options(*how))
        if len(grades) > 1:
            raise ValueError(
                f"The specifications are for the grades {', '.join(map(repr, grades))}. Read them "
                "with js.blend.Products.read."
            )
        ((table, ranges, ruled, size),) = grades.values()
        return cls(table, ranges, rules=ruled, total=size, max_nonzero=max_nonzero, penalty=penalty)

    @property
    def components(self) -> tuple[str, ...]:
        """The names of the components, in the order of every vector of shares or prices."""
        return self._table.names

    @property
    def _table(self) -> Table:
        return self._formula.table

    def solve(
        self,
        *,
        cost: Any = None,
        specs: Mapping[str, Any] | None = None,
        key: Any = 0,
        method: Method | None = None,
        restarts: int | None = None,
        max_evals: Any = None,
        progress: bool = False,
        maximize: str | None = None,
        minimize: str | None = None,
        max_cost: Any = None,
        max_seconds: float | None = None,
    ) -> Report:
        """Find the cheapest recipe. New prices or limits do not recompile, and may be traced.

        A linear blend with concrete numbers goes to HiGHS, which proves its optimum. Any other goes
        to `minimize`, as does one with a `method`, `restarts`, `max_evals` or `progress`. After a
        plain search with concrete numbers, `certify` has a short time to prove its answer.

        Args:
            cost: Prices in place of the table's: a vector, or a dict or Series of those that
                change. A matrix or DataFrame with a row for each scenario, or a dict of lists,
                solves all the scenarios in one call.
            specs: Ranges that replace or add to the blend's own.
            key, method, restarts, max_evals, progress: As in `minimize`.
            maximize, minimize: A property or a formula to optimise, in place of the cost.
            max_cost: The most that the batch may cost.
            max_seconds: The time for the whole solve, compiling aside.
        """
        product = self._product({} if specs is None else specs)
        formula = product.formula.with_goal(maximize, minimize, max_cost)
        if self._penalty is not None and (formula.goal or max_cost is not None):
            raise ValueError("maximize, minimize and max_cost need hard limits. Leave out penalty.")
        product = product._replace(formula=formula)
        options = search_options(key, method, restarts, max_evals, progress, max_seconds)
        stock = Stock(np.zeros((0, len(self.components))), np.zeros(0))
        solved = solve_products([product], stock, [self._prices(cost)], options)
        return Report(solved.results[0], solved.figures[0], Labels.of(product.formula))

    def __repr__(self) -> str:
        return f"Blend({len(self.components)} components, specs={self._formula.ranges})"

    def _product(self, specs: Any) -> Product:
        return Product(self._formula.with_specs(specs), self._rules, self._penalty, self._gradients)

    def _prices(self, cost: Any) -> Any:
        """A vector of prices, or a matrix with a row for each scenario."""
        own, names = self._table.cost, self.components
        if cost is None:
            return own
        if hasattr(cost, "items"):
            given = by_name("cost", cost, "component", names)
            columns = [
                _column(name, given.get(name, price))
                for name, price in zip(names, own, strict=True)
            ]
            lengths = {len(column) for column in columns if np.ndim(column)}
            if len(lengths) > 1:
                raise ValueError(f"cost: the lists of prices differ in length, {sorted(lengths)}.")
            return stack(columns)
        prices = real("cost", cost)
        if np.ndim(prices) not in (1, 2) or prices.shape[-1] != len(names):
            raise ValueError(
                f"cost has shape {np.shape(prices)}. Give {len(names)} prices, a row of them for "
                "each scenario, or a dict by component."
            )
        for *_, i in () if is_traced(prices) else np.argwhere(~np.isfinite(prices)):
            raise ValueError(f"cost: a price of {names[i]!r} is NaN or infinite. Fill it in.")
        return prices.astype(float if isinstance(prices, np.ndarray) else jnp.result_type(float))


def _column(name: str, prices: Any) -> Any:
    if is_traced(prices):
        return real(f"cost: {name!r}", prices)
    if not np.ndim(prices):
        return number(f"cost: {name!r}", prices)
    cells = np.asarray(prices, object)
    return np.array([number(f"cost: row {i}, column {name!r}", a) for i, a in enumerate(cells)])


def _wanted(
    specs: Collection[str], rules: Mapping[str, Any], headings: list[str], components: list[str]
) -> list[str]:
    """The names in `specs` and `rules` that may be those of columns."""
    known = vocabulary({own: own for own in headings}, components, loosely=False)
    texts = [*specs, *(tidy(rule) for rule in rules.values() if isinstance(rule, str))]
    ratios = [rule for rule in rules.values() if isinstance(rule, Ratio)]
    return [
        *(*specs, *rules),
        *(
            leaf.value
            for text in texts
            for leaf in names_in(text, known)
            if leaf.kind == "property"
        ),
        *(tidy(part) for own in ratios for part in (own.numerator, own.denominator)),
    ]
