"""What is to be blended, as plain numbers. Nothing here needs JAX."""

import dataclasses
import graphlib
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .expression import Node
from .forms import Form, form_of
from .headings import match
from .index import Index, Indexed, index_in
from .inputs import by_name, is_tracer, number, positive, suggest, tidy
from .naming import Meaning, Names, Ratio
from .table import Table
from .units import unit_of

Range = tuple[Any, Any]
#: The name under which a limit on the cost stands among the specifications.
COST = "cost"


class Goal(NamedTuple):
    """A property to be optimised, in place of the cost."""

    name: str
    sign: int  # 1 to minimise, -1 to maximise


class Figures(NamedTuple):
    """The numbers of a report, from either solver. The specified properties come first."""

    cost: Any
    properties: Any
    least: Any
    most: Any
    marginal_costs: Any
    binding: Any
    missed: Any
    conflict: Any
    poorest: Any  # the least and the most of each specified property in any mixture, or NaN
    richest: Any
    prices: Any
    reduced_costs: Any
    entry_prices: Any
    lowest_prices: Any
    highest_prices: Any
    proven: Any
    bound: Any  # on the best value of the objective; the worst infinity if nothing is feasible
    searched: Any  # by our own solver, and not by HiGHS
    irreducible: Any  # no member of the conflict is spare


class Stock(NamedTuple):
    """Limits on what several products use together."""

    uses: np.ndarray  # (stocked components, the products' components end to end), of 0 and 1
    amounts: Any


@dataclasses.dataclass(frozen=True, eq=False)
class Formula:
    """A table and all that is asked of its mixture."""

    table: Table
    total: float | None
    max_nonzero: int | None
    opaque: tuple[str, ...] = ()  # the properties whose rule only JAX can evaluate
    indices: dict[str, Indexed] = dataclasses.field(default_factory=dict)
    derived: dict[str, Meaning] = dataclasses.field(default_factory=dict)
    ruled: tuple[str, ...] = ()
    ranges: dict[str, Range] = dataclasses.field(default_factory=dict)
    goal: Goal | None = None

    @classmethod
    def of(
        cls, table: Table, specs: Any, rules: Mapping[str, Any], total: Any, max_nonzero: int | None
    ) -> "Formula":
        """A checked formula."""
        table = table.claim(rules)
        names, opaque, indices, derived = Names(table, rules), [], {}, {}
        for name, rule in rules.items():
            if isinstance(rule, str):
                rule = name if tidy(rule).casefold() == "linear" else tidy(rule)
                rule = index_in(name, rule) or rule
            if isinstance(rule, Index):
                indices[name] = Indexed(name, rule, table)
            elif isinstance(rule, Ratio):
                derived[name] = names.of_ratio(name, rule)
            elif isinstance(rule, str):
                derived[name] = names.of_rule(name, rule)
            else:
                opaque.append(name)
        _refuse_circles(derived)
        total = None if total is None else positive("total", total)
        formula = cls(table, total, max_nonzero, tuple(opaque), indices, derived, tuple(rules))
        formula = formula.with_specs(specs)
        formula._check_limits()
        return formula

    @property
    def properties(self) -> tuple[str, ...]:
        """The names of all the properties, the specified ones first."""
        return tuple(dict.fromkeys([*self.ranges, *self.table.properties, *self.ruled]))

    @property
    def linear(self) -> bool:
        """Whether HiGHS can take it. The ranges must not be traced."""
        limited = [name for name, limits in self.ranges.items() if np.isfinite(limits).any()]
        limited += [self.goal.name] if self.goal else []
        return not self.opaque and all(self.form(name) is not None for name in limited)

    def used(self) -> set[str]:
        """The properties that a specification or a rule names."""
        leaves = (leaf for own in self.derived.values() for leaf in own.tree.names())
        return {*self.ranges, *self.ruled, *(leaf.value for leaf in leaves)}

    def with_specs(self, specs: Any) -> "Formula":
        """The formula with ranges that replace or add to its own."""
        given = by_name("specs", specs, "property")
        formula = dataclasses.replace(self, table=self.table.claim(given))
        ranges = {}
        for name, limits in given.items():
            formula, own = formula._knowing("specs", name)
            if own in ranges:
                raise ValueError(f"specs: {own!r} is given twice, once as {name!r}. Keep one.")
            ranges[own] = _range(f"specs: {name!r}", limits)
        return dataclasses.replace(formula, ranges=self.ranges | ranges)

    def with_goal(self, maximize: Any, minimize: Any, max_cost: Any) -> "Formula":
        """The formula with a property to optimise, or a limit on the cost, or both."""
        if maximize is not None and minimize is not None:
            raise ValueError("Give maximize or minimize, not both. Limit the other in specs.")
        formula = self
        for where, name, sign in (("maximize", maximize, -1), ("minimize", minimize, 1)):
            if name is None:
                continue
            if not isinstance(name, str):
                raise TypeError(f"{where} must name a property or a formula, not {name!r:.60}.")
            formula, own = formula._knowing(where, tidy(name))
            ranges = formula.ranges | {own: formula.ranges.get(own, (-math.inf, math.inf))}
            formula = dataclasses.replace(formula, ranges=ranges, goal=Goal(own, sign))
        if max_cost is None:
            return formula
        return dataclasses.replace(
            formula,
            derived=formula.derived | {COST: Meaning(Node("cost"))},
            ranges=formula.ranges | {COST: _range("max_cost", (None, max_cost))},
        )

    def priced(self, prices: np.ndarray) -> "Formula":
        return dataclasses.replace(self, table=dataclasses.replace(self.table, cost=prices))

    def _knowing(self, where: str, name: str) -> tuple["Formula", str]:
        """The formula with a property that `name` means, and that property."""
        table = self.table
        known = dict.fromkeys([*table.properties, *table.unreadable, *self.ruled, *self.derived])
        own = (match(name, known) if table.from_file else None) or name
        # "Ethanol" is an amount, and "Ethanol (%)" a share.
        if own not in known or (own != name and own in self.derived and own not in self.ruled):
            meaning = Names(table, self.ruled).of_spec(where, name)
            return dataclasses.replace(self, derived=self.derived | {name: meaning}), name
        table.claim([own])
        asked, unit = unit_of(name), table.unit(own)
        if own != name and asked and unit and asked.text != unit.text and asked[1:3] != unit[1:3]:
            raise ValueError(f"{where}: {name!r} is in {unit.text} in the table. Give it in that.")
        return self, own

    def tree(self, name: str) -> Node:
        """A property in terms of columns, amounts, and properties with an index or a function."""
        if name in self.derived:
            return self.derived[name].tree.replace(
                lambda leaf: self.tree(leaf.value) if leaf.kind == "property" else leaf
            )
        ruled = name in self.indices or name in self.opaque
        return Node("property" if ruled else "column", value=name)

    def form(self, name: str) -> Form | None:
        """A property as a sum over the amounts, a ratio of two, or an index; else None."""
        return form_of(self.tree(name), len(self.table.names), self.total, self.form_of_leaf)

    def form_of_leaf(self, leaf: Node) -> Form | None:
        table = self.table

        def mean(values: np.ndarray) -> Form:
            if self.total is not None:
                return Form(np.append(values / self.total, 0))
            return Form(np.append(values, 0), np.append(np.ones(len(values)), 0))

        if leaf.kind == "cost":
            return Form(np.append(table.cost, 0))
        if leaf.kind == "column":
            return Form(np.append(table.properties[leaf.value] / (self.total or 1), 0))
        if leaf.kind == "property":
            index = self.indices.get(leaf.value)
            if index is None or not index.monotone:
                return None
            return dataclasses.replace(mean(index.sign * index.indices), index=index)
        alone = 1.0 * (np.arange(len(table.names)) == leaf.value)
        return mean(alone) if leaf.kind == "share" else Form(np.append(alone, 0))

    def value(self, name: str, amounts: np.ndarray) -> float:
        """A property of a recipe; NaN if its rule needs JAX."""

        def of_leaf(leaf: Node) -> Any:
            if leaf.kind == "property" and (index := self.indices.get(leaf.value)):
                return np.float64(index.value(index.sign * index.indices @ amounts / amounts.sum()))
            form = self.form_of_leaf(leaf)
            return np.float64(np.nan if form is None else form.value(amounts))

        with np.errstate(all="ignore"):
            return float(self.tree(name).evaluate(np, of_leaf))

    def spans(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and the most of each specified property among the pure components."""
        spans = np.full((2, len(self.ranges)), np.nan)
        for i, name in enumerate(self.ranges):
            form, tree = self.form(name), self.tree(name)
            if form is None or name == COST:
                continue
            if form.index is not None:
                pure = form.index.values
            elif form.under is not None:
                with np.errstate(all="ignore"):
                    pure = form.over / form.under
            elif self.total is None:
                terms = form.over[:-1]
                ends = np.where([terms.min() < 0, terms.max() > 0], [-np.inf, np.inf], 0)
                pure = ends + form.over[-1]
            elif tree.kind == "column":
                pure = self.table.properties[tree.value]
            else:
                pure = form.over[:-1] * self.total
            spans[:, i] = np.nanmin(pure), np.nanmax(pure)
        return spans[0], spans[1]

    def refuse_stray_rules(self) -> None:
        """A misspelt rule would leave its property to blend linearly."""
        leaves = (leaf for own in self.derived.values() for leaf in own.tree.names())
        known = [*self.table.properties, *self.ranges]
        named = {*known, *(leaf.value for leaf in leaves)}
        for name in (own for own in self.ruled if own not in named):
            # A ratio or a formula of properties is plainly a new one.
            if name in self.opaque or any(own.kind == "share" for own in self.tree(name).names()):
                raise ValueError(
                    f"rules: {name!r} is in neither the table nor specs. {suggest(name, known)} "
                    f"To report a new property, list it in specs, as {name!r}: (None, None)."
                )

    def _check_limits(self) -> None:
        table, total = self.table, self.total
        table.check_limits()
        if total is None:
            return
        lower, upper = table.lower, table.upper
        for i in np.flatnonzero((upper > 1) & (upper < np.inf)) if total == 1 else ():
            raise ValueError(
                f"components: row {table.names[i]!r} has an upper limit above 1, but limits are "
                "shares of total=1. For percentages pass total=100; for amounts, the size of the "
                "batch."
            )
        slack = 8 * np.finfo(float).eps * total
        if lower.sum() > total + slack:
            raise ValueError(
                f"Blend: lower sums to {lower.sum():.10g}, more than total={total:.10g}. "
                "Reduce the least amounts or raise total."
            )
        if upper.sum() < total - slack:
            raise ValueError(
                f"Blend: upper sums to {upper.sum():.10g}, less than total={total:.10g}. "
                "Raise the greatest amounts or reduce total."
            )


def _refuse_circles(derived: dict[str, Meaning]) -> None:
    needs = {
        name: [leaf.value for leaf in own.tree.names() if leaf.kind == "property"]
        for name, own in derived.items()
    }
    try:
        graphlib.TopologicalSorter(needs).prepare()
    except graphlib.CycleError as error:
        circle = ", ".join(map(repr, error.args[1][1:]))
        raise ValueError(f"rules: {circle} are defined by one another. Break the circle.") from None


def _range(where: str, given: Any) -> Range:
    """A specification as its two limits."""
    pair = tuple(given) if isinstance(given, list | tuple) or np.ndim(given) else (given, given)
    if len(pair) != 2 or given is None or isinstance(given, Mapping | set):
        raise TypeError(
            f"{where} must be (least, most), with None for an open side, or one number; "
            f"not {given!r:.60}."
        )

    def limit(value: Any, side: str, default: float) -> Any:
        if is_tracer(value):
            from ..core.checks import scalar  # JAX is loaded, since it is tracing

            return scalar(f"{where}, {side} limit", value)
        if value is None:
            return default
        blank = "Write None for an open side."
        return number(f"{where}, {side} limit", value, infinite=True, blank=blank)

    least, most = limit(pair[0], "lower", -math.inf), limit(pair[1], "upper", math.inf)
    traced = is_tracer(least) or is_tracer(most)
    if not traced and not (least <= most and least < math.inf and most > -math.inf):
        raise ValueError(f"{where} runs from {least:g} to {most:g}. Write it as (least, most).")
    return least, most
