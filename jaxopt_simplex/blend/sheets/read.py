"""From a file, and specifications and rules wherever they are, to what is to be blended."""

import dataclasses
import math
import os
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from ..headings import match, words
from ..inputs import by_name, positive, tidy
from ..naming import Ratio
from ..table import Table
from .book import Book
from .cells import option
from .grid import Sheet
from .limits import Resolver, apart_from_unit
from .options import Options
from .rules import Rule, holds_rules, parse_rule, read_rules
from .specs import Side, is_comparison, parse, ranges
from .specs_table import Listed, read_specs
from .table import TableReader

#: Refiners blend none of these linearly.
_INDEXED = {"rvp", "dvpe", "viscosity", "flash", "pour"}


class Grade(NamedTuple):
    """One blend, as `Formula.of` takes it."""

    table: Table
    specs: dict[str, Any]
    rules: dict[str, Any]
    total: float | None


def read_grades(
    path: Any, specs: Any, rules: Any, total: Any, options: Options, also: Collection[str] = ()
) -> dict[str | None, Grade]:
    """Each grade by name, or one blend under None. `also` are formulas that will be asked for.

    A `total` of `...` was not given: that is 1 for one blend, and an error for a grade with none.
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be the path of a CSV, TSV or Excel file, not {path!r:.60}.")
    total = total if total is None or total is ... else positive("total", total)
    book = Book(Path(path), options)
    given = list(_given_rules(rules, book))
    whole, typed, listed = _specs(specs, book)
    own_rules = [
        *(rule for sheet in book.own_rules() for rule in _rules_in(sheet, book)),
        *listed.rules,
    ]
    book.report_unread()
    headings = [cell.text for cell in book.layout.header.values()]
    typed, sides = ([apart_from_unit(a, headings) for a in own] for own in (typed, listed.sides))
    named = [*whole, *(side.name for side in (*typed, *sides))]
    wanted = [*(rule.name for rule in given), *named, *_read_by([*given, *own_rules]), *also]
    grades = {}
    for grade, size in _totals(listed, total, book).items():
        reader = TableReader(book.layout, options, wanted, size)
        table = reader.read()
        for unit in listed.units:
            if table.amount_unit is not None and unit[1:3] != table.amount_unit[1:3]:
                raise ValueError(
                    f"The grades' totals are in {unit.text}, and the table's figures in "
                    f"{table.amount_unit.text}. To convert those, pass {option('unit', unit.text)}."
                )
        known = [*table.properties, *table.unreadable, *named]
        ruled = _by_property(own_rules, known) | _by_property(given, known)
        resolver = Resolver(table, ruled, size)
        layers = (
            reader.specs,
            [a for a in sides if grade is None or a.grade in (None, grade)],
            typed,
        )
        rows, own, texts = ([resolver.resolve(side) for side in layer] for layer in layers)
        if grade is None:
            stated = ranges([*rows, *own], texts)
        else:
            common = [*rows, *(side for side in own if side.grade is None)]
            stated = _tighter(ranges([a for a in own if a.grade]), ranges(common, texts))
        for name, limits in whole.items():
            stated[match(name, resolver.names.properties) or name] = limits
        reading = table.reading
        doubts = [*book.warnings, *resolver.warnings, *_doubts(table, stated, ruled, grade)]
        reading = reading._replace(
            notes=tuple(dict.fromkeys([*book.notes, *reading.notes, *resolver.notes])),
            warnings=tuple(dict.fromkeys([*reading.warnings, *doubts])),
        )
        grades[grade] = Grade(dataclasses.replace(table, reading=reading), stated, ruled, size)
    return grades


def _listed(name: str, given: Any, example: str) -> Iterator[Any]:
    for own in given if isinstance(given, list | tuple) else [given]:
        if not isinstance(own, str | os.PathLike):
            raise TypeError(
                f"{name} must be a dict; or a text such as {example!r}, the name of a sheet or the "
                f"path of a file; or a list of those. It is not {own!r:.60}."
            )
        yield own


def _specs(specs: Any, book: Book) -> tuple[dict[str, Any], list[Side], Listed]:
    """`specs` as whole ranges, as limits typed in text, and as what its sheets hold."""
    whole, typed, sources = {}, [], []
    if specs is None or hasattr(specs, "items"):
        whole, specs = by_name("specs", {} if specs is None else specs, "property"), []
    for own in _listed("specs", specs, "Fe<=3"):
        if (sheets := book.find(own)) is not None:
            found = sheets if len(sheets) == 1 else book.specs_among(sheets, named=True)
            if not found:
                raise ValueError(f"specs: {Path(own).name} holds no specifications.")
            sources += book.take(found)
            # The rules may stand beside them.
            book.others += [a for a in sheets if a not in found and a not in book.sheets]
        elif isinstance(own, str) and is_comparison(own):
            typed += parse(own, book.options)
        else:
            raise ValueError(
                f"specs: {os.fspath(own)!r} is no file, no other sheet, and no specification such "
                "as 'Fe<=3'."
            )
    listed = Listed([], {}, [], [], [])
    for sheet in sources or book.specs_among(book.others):
        try:
            part = read_specs(sheet, book.options)
        except ValueError:
            if sources or book.is_meant(sheet):
                raise
            continue
        if (
            not sources
            and not book.is_meant(sheet)
            and not book.knows([a.name for a in part.sides])
        ):
            continue
        book.take([sheet])
        book.notes.append(f"Specifications come from {sheet.title}.")
        book.warnings += [*sheet.warnings, *part.warnings]
        listed.sides.extend(part.sides)
        listed.rules.extend(part.rules)
        listed.units.extend(part.units)
        for grade, cell in part.totals.items():
            other = listed.totals[grade] = listed.totals.get(grade) or cell
            if cell and other and cell.value != other.value:
                raise ValueError(f"{sheet.at(cell)} gives {grade!r} a second total. Keep one.")
    return whole, typed, listed


def _given_rules(rules: Any, book: Book) -> Iterator[Rule]:
    if rules is None or hasattr(rules, "items"):
        for name, rule in by_name("rules", {} if rules is None else rules, "property").items():
            yield Rule(name, rule, "rules")
        return
    for own in _listed("rules", rules, "RVP=index 1.25"):
        sheets = book.find(own)
        if sheets is None:
            yield parse_rule(os.fspath(own))
            continue
        found = sheets if len(sheets) == 1 else list(filter(holds_rules, sheets))
        if not found:
            raise ValueError(f"rules: {Path(own).name} holds no rules.")
        for sheet in book.take(found):
            yield from _rules_in(sheet, book)


def _rules_in(sheet: Sheet, book: Book) -> list[Rule]:
    book.notes.append(f"Rules come from {sheet.title}.")
    book.warnings += sheet.warnings
    return read_rules(sheet)


def _read_by(rules: list[Rule]) -> Iterator[str]:
    """The names and the formulas that may refer to columns."""
    for name, rule, _ in rules:
        yield name
        if isinstance(rule, Ratio):
            yield from map(tidy, (rule.numerator, rule.denominator))
        elif isinstance(rule, str):
            yield tidy(rule)


def _by_property(rules: list[Rule], known: list[str]) -> dict[str, Any]:
    """The rules under the names that the table, or else the specifications, have."""
    found: dict[str, Rule] = {}
    for rule in rules:
        name = next(filter(None, (match(rule.name, [own]) for own in known)), rule.name)
        name = rule.name if rule.name in known else name
        other = found.setdefault(name, rule)
        if other.rule != rule.rule:
            raise ValueError(f"{rule.where} gives {name!r} a second rule, {rule.rule!r}. Keep one.")
    return {name: own.rule for name, own in found.items()}


def _totals(listed: Listed, total: Any, book: Book) -> dict[str | None, float | None]:
    """The total of each grade; under None, that of the one blend."""
    if len(listed.totals) < 2 and not any(listed.totals.values()):
        return {None: 1.0 if total is ... else total}
    for grade in (name for name, cell in listed.totals.items() if not cell and total is ...):
        raise ValueError(
            f"The grade {grade!r} has no total. Give it one in a column 'Total', or pass --total "
            "(total=) for every grade that has none."
        )
    if total is not ... and all(listed.totals.values()):
        book.warnings.append("Each grade has its own total, so the one given was not used.")
    return {name: float(cell.value) if cell else total for name, cell in listed.totals.items()}


def _tighter(*layers: dict[str, tuple[float, float]]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for name, (least, most) in (item for layer in layers for item in layer.items()):
        low, high = found.get(name, (-math.inf, math.inf))
        found[name] = max(low, least), min(high, most)
    return found


def _doubts(
    table: Table, specs: Collection[str], ruled: Collection[str], grade: str | None
) -> Iterator[str]:
    for name in (own for own in specs if own in table.properties):
        own, unit = set(words(name)), table.unit(name)
        if name not in ruled and own & _INDEXED and not own & {"index", "number", "vbn"}:
            yield (
                f"{name} was blended linearly, which it seldom does. Give its rule, such as "
                f"--rule '{name}=index POWER', or else '{name}=linear'."
            )
        priced = [heading for heading, role in table.reading.columns if role.startswith("price")]
        if unit and unit.basis == "dry matter" and "dm" not in words(priced[0]):
            yield (
                "Some properties are of the dry matter, and were blended by the amounts as they "
                "stand. That is right only if prices and amounts are of dry matter too."
            )
    meanings = dict(table.reading.columns)
    for heading, limit in table.limits.items() if grade is not None else ():
        stated = ((limit.amounts > 0) & (limit.amounts < math.inf)).any()
        if limit.role == "max" and stated and "percent" not in meanings[heading]:
            yield (
                f"The column {heading!r} limits each grade by itself. If the grades share it, pass "
                f"--column '{heading}=stock'."
            )
