"""From formulas to one linear program, and from its optimum to their figures."""

import time
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...core.status import Status
from ..forms import Form
from ..formula import COST, Figures, Formula, Stock
from . import highs
from .conflict import nearest, smallest_conflict
from .goal import best_value
from .highs import TOLERANCE, Linear, Optimum, optimum
from .ranging import price_ranges

#: How much worse it is, in the nearest recipe, to overdraw the stock than to miss a specification.
_OVERDRAFT = 1e3
#: People write 1e30 for no limit, and HiGHS takes all from here on so.
_INFINITE = 1e20


class Solution(NamedTuple):
    """The recipes of some products, solved together."""

    status: Status
    steps: int
    amounts: list[np.ndarray]
    figures: list[Figures]
    stock_values: np.ndarray
    stock_conflict: np.ndarray


class _Row(NamedTuple):
    """terms·x ≤ limit for the amounts x, in the user's units."""

    terms: np.ndarray
    limit: float
    equal: bool
    group: int
    side: int = 1  # -1 for a lower limit, which is written negated


class Posed:
    """The linear program of some products, which can be solved at any prices."""

    def __init__(self, formulas: Sequence[Formula], stock: Stock | None = None) -> None:
        self.formulas = formulas
        self.ends = np.cumsum([0, *(len(formula.table.names) for formula in formulas)])
        self.firsts = np.cumsum([0, *(len(formula.ranges) for formula in formulas)])
        self.stock = stock or Stock(np.zeros((0, self.ends[-1])), np.zeros(0))
        units = _power_of_two([_typical_total(formula) for formula in formulas])
        self.unit = np.repeat(units, np.diff(self.ends))
        rows = list(self._rows())
        terms = np.array([row.terms * self.unit for row in rows]).reshape(-1, len(self.unit))
        limits, equal, groups, self.sides = (
            np.array([row[i] for row in rows]) for i in range(1, 5)
        )
        self.sizes = _power_of_two([_size(*row) for row in zip(terms, limits, strict=True)])
        lower, upper, floors = np.hstack([_bounds(formula) for formula in formulas]) / self.unit
        counts = tuple(
            (np.arange(*self.ends[i : i + 2]), formula.max_nonzero)
            for i, formula in enumerate(formulas)
            if formula.max_nonzero is not None and formula.max_nonzero < len(formula.table.names)
        )
        # HiGHS takes 1e20 for infinity, and refuses a row that must be below minus that.
        scaled = terms / self.sizes[:, None], np.clip(limits / self.sizes, -1e12, 1e19)
        kinds = equal.astype(bool), groups.astype(int)
        self.program = Linear(0 * lower, *scaled, *kinds, lower, upper, floors, counts)
        names = [name for formula in formulas for name in formula.table.names]
        self.component = np.unique(names, return_inverse=True)[1]
        self._diagnosis: tuple[Optimum, np.ndarray, bool] | None = None

    def solve(self, prices: Sequence[np.ndarray], deadline: float | None = None) -> Solution:
        """The best recipes at these prices for each product, by a time on `time.monotonic`."""
        first, goal = self.formulas[0], self.formulas[0].goal
        if COST in first.derived and not np.array_equal(first.table.cost, prices[0]):
            return Posed([first.priced(prices[0])], self.stock).solve(prices, deadline)
        price = np.concatenate(prices)
        deadline = time.monotonic() + highs.SECONDS if deadline is None else deadline
        program = self.program._replace(cost=price * self.unit, deadline=deadline)
        if goal is None:
            best = optimum(program)
        else:
            best = best_value(program, _form(first, goal.name), goal.sign, self.unit)
            best = best._replace(duals=goal.sign * best.duals)
        conflict, irreducible = np.zeros(0, int), True
        if best.status == Status.INFEASIBLE:
            best, conflict, irreducible = self._diagnose(program, best)
        count = self.firsts[-1] + len(self.stock.amounts)
        marginal, grouped = np.zeros(count), program.groups >= 0
        np.add.at(
            marginal, program.groups[grouped], (best.duals * self.sides / self.sizes)[grouped]
        )
        marginal *= 1 if best.status == Status.CONVERGED else np.nan
        blamed = np.isin(range(count), conflict)
        amounts = np.split(best.u * self.unit, self.ends[1:-1])
        by_component = np.split(self._prices(program, best, price), self.ends[1:-1], axis=1)
        by_spec = np.split(np.stack([marginal, blamed]), self.firsts[1:], axis=1)
        parts = zip(self.formulas, amounts, by_component, by_spec, strict=False)
        figures = [_figures(*part, best, irreducible) for part in parts]
        stock_values, stock_conflict = by_spec[-1]
        return Solution(best.status, best.steps, amounts, figures, stock_values, stock_conflict > 0)

    def _rows(self) -> Iterator[_Row]:
        for i, formula in enumerate(self.formulas):
            for row in _rows_of(formula, self.firsts[i]):
                room = self.ends[i], self.ends[-1] - self.ends[i + 1]
                yield row._replace(terms=np.pad(row.terms, room))
        for i, (uses, amount) in enumerate(zip(*self.stock, strict=True)):
            if amount < _INFINITE:
                yield _Row(uses, amount, False, self.firsts[-1] + i)

    def _diagnose(self, program: Linear, failed: Optimum) -> tuple[Optimum, np.ndarray, bool]:
        """The nearest recipes, and the conflict. Neither depends on the prices."""
        if self._diagnosis is None:
            spread = np.ptp(program.rows, axis=1)
            weights = np.where(program.groups < 0, 0, 1 / np.where(spread > TOLERANCE, spread, 1))
            weights[program.groups >= self.firsts[-1]] *= _OVERDRAFT
            # The nearest recipe may take all the time there is, so the conflict is left half.
            hurried = program._replace(deadline=program.deadline - program.seconds_left / 2)
            point, _ = nearest(hurried, weights / (weights.max(initial=0) or 1))
            if point.status == Status.INFEASIBLE:
                raise ValueError(
                    "Blend: no choice of components can make up the total within their limits, "
                    "max_nonzero and their least amounts if used. Loosen one of these."
                )
            hint = np.unique(program.groups[(point.duals != 0) & (program.groups >= 0)])
            point = failed._replace(u=point.u, steps=point.steps)
            if point.found and program.holds(point.u, 1e-12):
                # HiGHS has contradicted itself.
                point = point._replace(status=Status.STALLED, bound=-np.inf)
                return point, hint[:0], True
            self._diagnosis = point, *smallest_conflict(program, hint)
        return self._diagnosis

    def _prices(self, program: Linear, best: Optimum, price: np.ndarray) -> np.ndarray:
        """For each component: its price, reduced cost and entry price, and its range of prices."""
        first = self.formulas[0]
        if not best.proven or len(program.chosen) or first.goal or COST in first.derived:
            # Where components are chosen, no multiplier tells when the choice would change.
            return np.vstack([price, np.full((4, len(price)), np.nan)])
        reduced = (program.cost - best.duals @ program.rows) / self.unit
        reduced[(best.u > program.lower) & (best.u < program.upper)] = 0
        # A component's price moves in every product at once.
        moves = (self.component == np.arange(self.component.max() + 1)[:, None]) * self.unit
        step, money = self.unit.max(), np.abs(program.cost) @ best.u or 1.0
        program = program._replace(cost=program.cost / money)
        best = best._replace(duals=best.duals / money)
        ends = price + price_ranges(program, best, moves / step)[:, self.component] * money / step
        unused = np.bincount(self.component, best.u)[self.component] == 0
        return np.vstack([price, reduced, np.where(unused, ends[0], np.nan), ends])


def _power_of_two(sizes: list[float]) -> np.ndarray:
    """Scaling by these is exact, so an amount on a limit comes back as it was given."""
    return 2.0 ** np.round(np.log2(sizes))


def _typical_total(formula: Formula) -> float:
    """The total, or if that is free, about the least that the specifications call for."""
    if formula.total is not None:
        return formula.total
    needs = [formula.table.lower.sum(), formula.table.limit("min_if_used").max()]
    caps = []
    for name, limits in formula.ranges.items():
        form = formula.form(name)
        if form is not None and form.under is None and not form.constant:
            least, most = (
                np.subtract(limits, form.over[-1]) / np.abs(form.over[:-1]).max()
            ).tolist()
            needs.append(max(least, -most))
            caps.append(min(abs(least), abs(most)))
    known = [need for need in needs if 0 < need < _INFINITE]
    return float(np.median(known)) if known else min((a for a in caps if 0 < a < 1e9), default=1.0)


def _bounds(formula: Formula) -> np.ndarray:
    """The least and the greatest amounts, and the least if used."""
    table = formula.table
    lower, upper, floors = table.lower, table.upper, table.limit("min_if_used")
    upper = np.where(upper < _INFINITE, upper, np.inf)
    if formula.total is not None and (floors.any() or formula.max_nonzero is not None):
        upper = np.minimum(upper, formula.total)
    return np.stack([lower, upper, floors])


def _form(formula: Formula, name: str) -> Form:
    form = formula.form(name)
    assert form is not None, "only a linear formula is posed"
    return form


def _rows_of(formula: Formula, first: int) -> Iterator[_Row]:
    if formula.total is not None:
        yield _Row(np.ones(len(formula.table.names)), formula.total, True, -1)
    for group, (name, (least, most)) in enumerate(formula.ranges.items(), first):
        for side, limit in ((1, most),) if least == most else ((-1, least), (1, most)):
            if np.isfinite(limit):
                form = _form(formula, name)
                terms, limit = form.row(form.index.level(limit) if form.index else limit)
                yield _Row(side * terms, side * limit, least == most, group, side)


def _size(terms: np.ndarray, limit: float) -> float:
    """What a row is divided by: its limit, so that a trace is met as closely as the bulk."""
    sizes = np.abs(terms[terms != 0])
    if not len(sizes):
        return abs(limit) or 1.0
    return float(
        np.clip(
            abs(limit) or np.quantile(sizes, 0.25, method="lower"),
            1e-9 * sizes.max(),
            1e3 * sizes.max(),
        )
    )


def _figures(
    formula: Formula,
    x: np.ndarray,
    prices: np.ndarray,
    by_spec: np.ndarray,
    best: Optimum,
    irreducible: bool,
) -> Figures:
    values = np.array([formula.value(name, x) for name in formula.properties])
    sizes, slopes = np.abs(values), np.ones(len(values))
    for i, form in enumerate(map(formula.form, formula.ranges)):
        if form is not None:
            slopes[i] = form.slope(x)
            sizes[i] = sizes[i] if form.index else Form(np.abs(form.over), form.under).level(x)
    count = len(formula.ranges)
    least, most = np.array(list(formula.ranges.values()), float).reshape(count, 2).T
    with np.errstate(invalid="ignore"):
        outside = np.fmax(least - values[:count], values[:count] - most)
    rounding = 100 * TOLERANCE * np.nan_to_num(sizes[:count], posinf=0)
    met = (outside <= rounding) | (best.status == Status.CONVERGED)
    poorest, richest = formula.spans()
    return Figures(
        cost=prices[0] @ x,
        properties=values,
        least=least,
        most=most,
        marginal_costs=by_spec[0] * slopes[:count] + 0.0,
        binding=met & (outside >= -rounding),
        missed=np.where(met, 0, outside),
        conflict=by_spec[1] > 0,
        poorest=poorest,
        richest=richest,
        prices=prices[0],
        reduced_costs=prices[1],
        entry_prices=prices[2],
        lowest_prices=prices[3],
        highest_prices=prices[4],
        proven=np.bool_(best.proven),
        bound=np.float64(best.bound * (formula.goal.sign if formula.goal else 1)),
        searched=np.False_,
        irreducible=np.bool_(irreducible),
    )
