"""A solved blend as plain Python data, and that data as tables of text. Nothing here needs JAX."""

import html
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..core.status import ADVICE, Status
from .formula import Figures, Formula, Goal
from .sheets.cells import option
from .sheets.write import Tables
from .table import Reading

Summary = dict[str, Any]
#: Rows of text, the headings first.
Grid = list[list[str]]

#: The most unused components that a report prints.
_SHOWN = 10


class Labels(NamedTuple):
    """The words of a report."""

    components: tuple[str, ...]
    properties: tuple[str, ...]
    reading: Reading
    goal: Goal | None
    total: float | None
    #: The unused columns that may be limits, each with its cells; None where there is no number.
    suspects: tuple[tuple[str, tuple[float | None, ...]], ...]

    @classmethod
    def of(cls, formula: Formula) -> "Labels":
        table, meanings, used = formula.table, formula.derived.values(), formula.used()
        reading = table.reading._replace(
            notes=(*table.reading.notes, *(text for own in meanings for text in own.notes)),
            warnings=(*table.reading.warnings, *(a for own in meanings for a in own.warnings)),
        )
        # A rule that is a function may read any column.
        unused = () if formula.opaque else (name for name in table.suspects if name not in used)
        suspects = tuple((name, tuple(map(plain, table.suspects[name]))) for name in unused)
        return cls(table.names, formula.properties, reading, formula.goal, formula.total, suspects)


def plain(value: Any) -> Any:
    """A number as JSON has it: None unless it is finite. float32 keeps only its own digits."""
    if np.asarray(value).dtype == bool:
        return bool(value)
    return float(str(value)) + 0.0 if math.isfinite(value) else None


def by_label(names: Sequence[str], values: Any) -> dict[str, Any]:
    """`plain` values by name, as far as they go."""
    return dict(zip(names, map(plain, values), strict=False))


def summarise(labels: Labels, figures: Figures, amounts: Any, status: Status, fun: Any) -> Summary:
    """Everything that a report holds, for one solve."""
    components, properties, reading, goal, *_ = labels
    recipe, values = by_label(components, amounts), by_label(properties, figures.properties)
    sign = goal.sign if goal else 1
    specs = zip(properties, figures.least, figures.most, strict=False)
    ends = zip(components, figures.lowest_prices, figures.highest_prices, strict=True)
    return {
        "status": status.name,
        "success": status <= Status.TARGET_REACHED,
        "proven": bool(figures.proven),
        "solver": "search" if figures.searched else "HiGHS",
        "bound": plain(figures.bound),
        "proven_infeasible": bool(sign * figures.bound == np.inf),
        "goal": goal
        and {"maximize" if sign < 0 else "minimize": goal.name, "value": values[goal.name]},
        "cost": plain(figures.cost),
        "cost_with_penalty": plain(figures.cost if goal else fun),
        "recipe": recipe,
        "properties": values,
        "specs": {name: [plain(least), plain(most)] for name, least, most in specs},
        **{
            field: by_label(properties, getattr(figures, field))
            for field in ("binding", "marginal_costs", "missed")
        },
        **{
            field: by_label(components, getattr(figures, field))
            for field in ("prices", "reduced_costs", "entry_prices")
        },
        "price_ranges": {
            name: None if np.isnan(pair).any() else list(map(plain, pair)) for name, *pair in ends
        },
        "conflict": [properties[i] for i in np.flatnonzero(figures.conflict)],
        "irreducible": bool(figures.irreducible),
        "columns": dict(reading.columns),
        "notes": list(reading.notes),
        "warnings": [
            *reading.warnings,
            *unused_columns(labels, recipe),
            *_doubts(labels, figures, amounts),
        ],
    }


def unused_columns(labels: Labels, recipe: dict[str, float | None]) -> list[str]:
    """A warning of the unused columns that would change this recipe if they were limits."""
    x = np.array([recipe[name] for name in labels.components], float)
    total, broken = labels.total, []
    for name, cells in labels.suspects:
        values = np.array(cells, float)
        most, sparse = np.nan_to_num(values, nan=np.inf), np.nan_to_num(values) == 0
        # As greatest amounts, percentages or shares, they must leave room for the total.
        readings = [most] + [
            most * total / whole for whole in (100, 1) if total and not (values > whole).any()
        ]
        capped = any(own.sum() >= (total or 0) and (x > own * 1.000001).any() for own in readings)
        floored = 2 * sparse.sum() > len(x) and np.nansum(values) <= (total or np.inf)
        if capped or (floored and (x < values).any()):
            broken.append(name)
    if not broken:
        return []
    listed = ", ".join(map(repr, broken[:12])) + ", …" * (len(broken) > 12)
    return [
        f"Nothing uses the column{'s' * (len(broken) > 1)} {listed}. If one is a stock or a limit, "
        "this recipe breaks it: head it 'stock', 'max' or 'min', or pass "
        f"{option('column', 'stock', 'HEADING')}. The role 'property' ends this warning."
    ]


def idle_specs(names: Sequence[str], *limits_and_spans: Any) -> Iterator[str]:
    """A warning for each specification that no mixture could break."""
    for name, least, most, poorest, richest in zip(names, *limits_and_spans, strict=False):
        if least <= poorest and richest <= most and np.isfinite([least, most]).any():
            yield (
                f"No mixture could break {name} {_range(plain(least), plain(most))}: {name} runs "
                f"only from {poorest:.6g} to {richest:.6g}. Check that the units agree."
            )


def _doubts(labels: Labels, figures: Figures, amounts: Any) -> Iterator[str]:
    limits = figures.least, figures.most, figures.poorest, figures.richest
    yield from idle_specs(labels.properties, *limits)
    for name, value, least, most, poorest, richest in zip(
        labels.properties, figures.properties, *limits, strict=False
    ):
        if least > richest or most < poorest:
            yield (
                f"No mixture could meet {name} {_range(plain(least), plain(most))}: {name} runs "
                f"only from {poorest:.6g} to {richest:.6g}. Check that the units agree."
            )
        elif not np.isfinite(value) and np.isfinite(amounts).all() and not np.isnan(poorest):
            yield f"The ratio {name} has no value, since the recipe holds none of its denominator."
    if not np.isfinite(limits[:2]).any() and labels.goal is None:
        yield "There are no specifications, so this is only the cheapest way to make up the total."
    for i in np.flatnonzero((figures.prices == 0) & (amounts > 0)):
        yield f"{labels.components[i]!r} costs nothing and is used. Check that it is a component."
    bounded = np.isfinite(figures.richest).all() and len(figures.prices) > 1
    if bounded and labels.goal is None and np.ptp(figures.prices) == 0:
        yield "All prices are equal, so every recipe costs the same. A diet needs a free total."


def headline(summary: Summary) -> str:
    """The status and the cost, and what to make of them."""
    status, cost, fun = Status[summary["status"]], summary["cost"], summary.get("cost_with_penalty")
    title = f"{status.name}: cost {_money(cost)}"
    if None not in (cost, fun) and not math.isclose(fun, cost, rel_tol=1e-6):  # type: ignore[arg-type]
        title += f", or {fun:.8g} with the penalty"
    if goal := summary.get("goal"):
        name, fun = goal.get("maximize") or goal["minimize"], goal["value"]
        best = "greatest" if "maximize" in goal else "least"
        value = _shown(fun, ".8g") or "nan"
        title = f"{status.name}: {best} {name} {value}, at a cost of {_money(cost)}"
    if status != Status.INFEASIBLE:
        advice = [] if summary["success"] or summary["proven"] else [_advice(summary)]
        return "\n".join([title, *advice, *_proof(summary, fun)])
    missed = [name for name, amount in summary.get("missed", {}).items() if amount]
    if summary["proven_infeasible"]:
        title += f"\nNo recipe meets every specification. That is proven, by {_prover(summary)}."
    else:
        title += "\nNo recipe found meets every specification. That there is none is not proven."
    title += f" The nearest misses {', '.join(missed)}." if missed else ""
    conflict = summary["conflict"]
    if conflict and not summary["irreducible"]:
        return (
            f"{title}\nThese conflict, and time ran out to tell if fewer do: {', '.join(conflict)}."
        )
    if len(conflict) > 1:
        return f"{title}\nThese conflict, and no fewer of them do: {', '.join(conflict)}."
    return f"{title}\nThis cannot be met even alone: {conflict[0]}." if conflict else title


def _money(cost: float | None) -> str:
    """Eight digits, or more if the cents need them."""
    return _shown(cost, ".2f" if 1e6 <= abs(cost or 0) < 1e13 else ".8g") or "nan"


def _prover(summary: Summary) -> str:
    return "HiGHS" if summary["solver"] == "HiGHS" else "branch and bound on intervals"


def _proof(summary: Summary, fun: float | None) -> list[str]:
    """The proof, or else how much better a recipe may be."""
    bound = summary["bound"]
    if summary["proven"] and summary["solver"] == "HiGHS":
        return ["The optimum is proven, by HiGHS."]
    if fun is None:
        return []
    if bound is None:
        return ["The optimum is not proven, and no bound on it is known."]
    gap = f"{100 * abs(fun - bound) / abs(fun):.2g}%" if fun else f"{abs(bound):.2g}"
    verdict = f"proven, by {_prover(summary)}" if summary["proven"] else "not proven"
    return [f"The optimum is {verdict}: no recipe does better than {bound:.8g}, a gap of {gap}."]


def _advice(summary: Summary) -> str:
    status = Status[summary["status"]]
    if status == Status.NONFINITE and summary["solver"] == "HiGHS" and summary.get("goal"):
        return "The property improves without end: limit the cost or the amounts."
    if summary["cost"] is None and status == Status.NONFINITE:
        return "The cost falls without end: limit the components that have a negative price."
    if summary["solver"] != "HiGHS":
        return ADVICE[status]
    if status == Status.MAX_EVALS:
        return "Time ran out. Allow more, with --max-seconds (max_seconds=)."
    return "HiGHS could not solve this. Look for numbers that are out of all scale with the others."


def tables(summary: Summary) -> Tables:
    """The report as tables for a spreadsheet."""
    fields = ("recipe", "prices", "reduced_costs", "entry_prices")
    recipe = [
        [name, *(summary[field][name] for field in fields), *(ends or [None, None])]
        for name, ends in summary["price_ranges"].items()
    ]
    properties = [
        [
            *(name, value, *summary["specs"].get(name, [None, None])),
            *(_state(summary, name), summary["marginal_costs"].get(name)),
        ]
        for name, value in summary["properties"].items()
    ]
    prices = ["price", "reduced cost", "enters at", "lowest price", "highest price"]
    return {
        "Recipe": [["component", "amount", *prices], *recipe],
        "Properties": [["property", "value", "min", "max", "state", "marginal cost"], *properties],
        "Summary": [
            ["item", "value"],
            *([key, summary[key]] for key in ("status", "cost", "proven", "bound")),
            *map(list, (summary["goal"] or {}).items()),
            *(["conflict", name] for name in summary["conflict"]),
            *(["warning", text] for text in summary["warnings"]),
            *(["note", text] for text in summary["notes"]),
        ],
        "Columns": [["column", "read as"], *map(list, summary["columns"].items())],
    }


def contents(summary: Summary, title: str | None = None) -> list[str | Grid]:
    """The paragraphs and tables of the printed report."""
    title = "\nWarning: ".join([title or headline(summary), *summary["warnings"]])
    grids = [_recipe_grid(summary), _unused_grid(summary), _property_grid(summary)]
    return [title, *(grid for grid in grids if len(grid) > 1), *reading_parts(summary)]


def reading_parts(summary: Summary) -> list[str | Grid]:
    """How the columns were read, and the notes."""
    kinds: dict[str, list[str]] = {}
    for heading, meaning in summary["columns"].items():
        kinds.setdefault(meaning, []).append(heading)
    columns = [["read as", "columns"], *([kind, ", ".join(own)] for kind, own in kinds.items())]
    notes = "\n".join(summary["notes"])
    return [*([columns] if kinds else []), *([notes] if notes else [])]


def _recipe_grid(summary: Summary) -> Grid:
    ranges, recipe = summary["price_ranges"], summary["recipe"]
    grid = [["component", "amount", "price", "recipe holds at"]]
    for name, amount in recipe.items():
        if amount:
            held = _range(*ranges[name]) if ranges[name] else ""
            grid.append([name, _shown(amount), _shown(summary["prices"][name]), held])
    unused = sum(amount == 0 for amount in recipe.values())
    grid += [[f"({unused} unused)", "0", "", ""]] * bool(unused)
    return grid if any(ranges.values()) else [row[:3] for row in grid]


def _unused_grid(summary: Summary) -> Grid:
    """The unused components that are nearest to entering."""
    prices = summary["prices"]
    entries = {name: own for name, own in summary["entry_prices"].items() if own is not None}
    names = sorted(entries, key=lambda name: prices[name] - entries[name])
    rows = [[name, _shown(prices[name]), _shown(entries[name])] for name in names[:_SHOWN]]
    more = [[f"({len(names) - _SHOWN} more)", "", ""]] if len(names) > _SHOWN else []
    return [["unused", "price", "enters below"], *rows, *more]


def _property_grid(summary: Summary) -> Grid:
    margin = "marginal value" if summary["goal"] else "marginal cost"
    grid = [["property", "value", "range", "state", margin]]
    for name, value in summary["properties"].items():
        cells, state = ["", "", ""], _state(summary, name)
        if state is not None:
            marginal = summary["marginal_costs"][name] if state != "met" else None
            cells = [_range(*summary["specs"][name]), state, _shown(marginal, "+.6g")]
        grid.append([name, _shown(value), *cells])
    return grid


def _state(summary: Summary, name: str) -> str | None:
    least, most = summary["specs"].get(name, (None, None))
    value = summary["properties"][name]
    if least is None and most is None:
        return None
    if value is None:
        return "undefined"
    if missed := summary["missed"][name]:
        return (
            f"missed: {missed:.4g} too {'low' if least is not None and value < least else 'high'}"
        )
    return "binds" if summary["binding"][name] else "met"


def _shown(value: float | None, pattern: str = ".6g") -> str:
    return "" if value is None else format(value, pattern)


def _range(least: float | None, most: float | None) -> str:
    if least is None:
        return "any" if most is None else f"<= {most:.6g}"
    if most is None:
        return f">= {least:.6g}"
    return f"= {least:.6g}" if least == most else f"{least:.6g} to {most:.6g}"


def as_text(parts: Sequence[str | Grid]) -> str:
    """Paragraphs and tables for a terminal, which a name must not be able to control."""

    def aligned(grid: Grid) -> str:
        widths = [max(map(len, column)) for column in zip(*grid, strict=True)]
        return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in grid)

    text = "\n\n".join(part if isinstance(part, str) else aligned(part) for part in parts)
    return text.translate({code: "�" for code in (*range(32), *range(127, 160)) if code != 10})


def as_html(parts: Sequence[str | Grid]) -> str:
    """Paragraphs and tables for a notebook."""
    # The classes keep a notebook from typesetting a name that holds dollar signs.
    literal = 'class="tex2jax_ignore mathjax_ignore"'

    def line(tag: str, row: list[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row) + "</tr>"

    def block(part: str | Grid) -> str:
        if isinstance(part, str):
            return f'<p {literal} style="white-space:pre-wrap">{html.escape(part)}</p>'
        rows = line("th", part[0]) + "".join(line("td", row) for row in part[1:])
        return f"<table {literal}>{rows}</table>"

    return "".join(map(block, parts))
