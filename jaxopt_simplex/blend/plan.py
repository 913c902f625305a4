"""Several products as plain data: the stock that they share, and their joint report. No JAX."""

import dataclasses
import math
from collections.abc import Collection, Iterable, Sequence
from typing import Any

import numpy as np

from .formula import Formula
from .sheets.write import Tables
from .summary import (
    Grid,
    Labels,
    Summary,
    by_label,
    contents,
    headline,
    plain,
    reading_parts,
    tables,
    unused_columns,
)
from .table import Table


def stock_in(own_tables: Iterable[Table], given: Collection[str] = ()) -> dict[str, float]:
    """The amounts that the tables have in stock, but for those that are `given` instead."""
    found: dict[str, float] = {}
    for table in own_tables:
        for name, amount in zip(table.names, table.limit("stock"), strict=True):
            stated = amount < math.inf and name not in given
            if stated and found.setdefault(name, float(amount)) != amount:
                raise ValueError(
                    f"blends: one table has {found[name]:g} of {name!r} in stock, and another "
                    f"{amount:g}. Give the amount that they share in stock=."
                )
    return found


def uses_of(stocked: Collection[str], formulas: Iterable[Formula]) -> np.ndarray:
    """The `uses` of a `Stock`."""
    listed = [name for formula in formulas for name in formula.table.names]
    uses = np.array([[name == own for own in listed] for name in stocked], float)
    return uses.reshape(len(stocked), len(listed))


def unstocked(formula: Formula) -> Formula:
    """The formula without its own column of stock, which the shared one replaces."""
    limits = {heading: own for heading, own in formula.table.limits.items() if own.role != "stock"}
    return dataclasses.replace(formula, table=dataclasses.replace(formula.table, limits=limits))


def summarise_plan(
    products: dict[str, Summary], labels: Sequence[Labels], stocked: Sequence[str], *stock: Any
) -> Summary:
    """Everything that a plan holds. `stock` is its amounts, their values, and those in conflict."""
    amounts, values, blamed = stock
    conflict = [f"{name}: {spec}" for name, own in products.items() for spec in own["conflict"]]
    conflict += [f"stock: {stocked[int(i)]}" for i in np.flatnonzero(blamed)]
    owns, used = list(products.values()), {}
    for name in dict.fromkeys(name for own in owns for name in own["recipe"]):
        used[name] = _sum(own["recipe"].get(name, 0) for own in owns)
    # A column is unused if no product uses it, and may be a stock that they share.
    apart = [unused_columns(a, own["recipe"]) for a, own in zip(labels, owns, strict=True)]
    shared = [own for own in labels[0].suspects if all(own in a.suspects for a in labels)]
    total = None if any(a.total is None for a in labels) else sum(a.total or 0 for a in labels)
    warnings = unused_columns(labels[0]._replace(suspects=tuple(shared), total=total), used)
    for (name, own), label, unused in zip(products.items(), labels, apart, strict=True):
        alone = unused_columns(label._replace(suspects=tuple(shared)), own["recipe"])
        warnings += [] if warnings else alone
        for text in (text for text in own["warnings"] if text not in unused):
            common = all(text in other["warnings"] for other in owns)
            warnings.append(text if common else f"{name}: {text}")
    same = ("status", "success", "proven", "solver", "bound", "proven_infeasible", "irreducible")
    return {
        **{field: owns[0][field] for field in same},
        "cost": _sum(own["cost"] for own in owns),
        "cost_with_penalty": _sum(own["cost_with_penalty"] for own in owns),
        "used": used,
        "stock": by_label(stocked, amounts),
        "stock_values": by_label(stocked, values),
        "conflict": conflict,
        "warnings": list(dict.fromkeys(warnings)),
        "products": products,
    }


def _sum(values: Iterable[float | None]) -> float | None:
    return plain(sum(math.nan if own is None else own for own in values))


def side_by_side(kind: str, summaries: dict[Any, Summary]) -> Tables:
    """The tables of several reports, joined by a first column that says whose each row is."""
    joined: Tables = {}
    for label, summary in summaries.items():
        for name, (headings, *rows) in tables(summary).items():
            joined.setdefault(name, [[kind, *headings]]).extend([label, *row] for row in rows)
    return joined


def plan_tables(summary: Summary) -> Tables:
    """The plan as tables for a spreadsheet."""
    joined = side_by_side("product", summary["products"]) | {"Stock": _stock_table(summary)}
    joined["Summary"].append(["(all)", "cost", summary["cost"]])
    joined["Summary"] += [["(all)", "warning", text] for text in summary["warnings"]]
    return joined


def plan_contents(summary: Summary) -> list[str | Grid]:
    """The paragraphs and tables of the printed plan."""
    headings, *rows = _stock_table(summary)
    texts = [[name, *("" if a is None else f"{a:.6g}" for a in row)] for name, *row in rows]
    title = "\nWarning: ".join([headline(summary), *summary["warnings"]])
    parts: list[str | Grid] = [title, *([[headings, *texts]] if rows else [])]
    readings: list[str | Grid] = []
    for name, own in summary["products"].items():
        cost = math.nan if own["cost"] is None else own["cost"]
        parts += contents(
            own | {"warnings": [], "columns": {}, "notes": []}, f"{name}: cost {cost:.9g}"
        )
        readings += [part for part in reading_parts(own) if part not in readings]
    return parts + readings


def _stock_table(summary: Summary) -> list[list[Any]]:
    fields = ("used", "stock", "stock_values")
    rows = [[name, *(summary[field][name] for field in fields)] for name in summary["stock"]]
    return [["component", "used", "in stock", "marginal cost"], *rows]
