"""Specifications in a sheet, for one blend or for several grades."""

import itertools
import re
import unicodedata
from collections.abc import Collection, Iterator
from typing import NamedTuple

from ..expression import Vocabulary, names_in
from ..headings import role_of, role_of_row, words
from ..units import Unit, parse_unit, unit_of, without_unit
from .cells import MERGED, Cell
from .grid import Row, Sheet, first
from .marks import DITTO, role_of_marks
from .options import Numbers, Options
from .rules import Rule, holds_rules, rule_in, rule_places
from .specs import SIDES, Side, is_comparison, parse, sides

_REMARKS = {"note", "notes", "comment", "comments", "remark", "remarks", "source", "code", "method"}
_GRADES = {"grade", "grades", "product", "products", "blend", "ration", "recipe", "sorte"}
_TOTALS = {"total", "volume", "demand", "batch", "size", "quantity", "qty", "amount", "tonnes"}
_TOTALS |= {"production", "order", "menge"}
_SIDE_WORDS = r"(?i)(?<![^\W_])(min|max)(?:imum)?(?![^\W_])\.?"


class Listed(NamedTuple):
    """What a sheet of specifications holds."""

    sides: list[Side]
    totals: dict[str, Cell | None]  # each grade, with its total as a number
    rules: list[Rule]
    warnings: list[str]
    units: list[Unit]  # those that the totals are headed with


def holds_specs(sheet: Sheet) -> bool:
    """Whether a sheet is laid out as specifications are."""
    lines = (" ".join(cell.text for cell in row.values()) for row in sheet.rows[:50])
    if _layout(sheet) is not None:
        return True
    # On a sheet of rules, "RVP = index 1.25" is no limit.
    limit = re.compile(r"[<>≤≥]|=[\s\d.,%]*$" if holds_rules(sheet) else "")
    return all(is_comparison(line) and limit.search(line) for line in lines)


def named_for_specs(sheet: Sheet) -> bool:
    own = words(sheet.name or "")
    return any(role_of_row(word) == "unclear" or word in ("grade", "grades") for word in own)


def mentions(sheet: Sheet, vocabulary: Vocabulary) -> bool:
    """Whether the first rows of a sheet hold any of these names."""
    texts = {cell.text for row in sheet.rows[:50] for cell in row.values() if not cell.numeric}
    parts = {own for text in texts for own in re.split("[<>=≤≥]", re.sub(_SIDE_WORDS, "", text))}
    return any(names_in(without_unit(own.strip()), vocabulary) for own in parts if len(own) < 200)


def read_specs(sheet: Sheet, options: Options) -> Listed:
    """The limits in a sheet: a table with min and max, either way up, or lines of text."""
    layout = _layout(sheet)
    if layout is not None:
        return _Reader(*layout, options).read()
    lines = [(first(row), " ".join(cell.text for cell in row.values())) for row in sheet.rows]
    start = next((i for i, (_, line) in enumerate(lines) if is_comparison(line)), None)
    if start is None or any(cell.numeric for row in sheet.rows[:start] for cell in row.values()):
        raise ValueError(
            f"{sheet.title} should hold specifications, but does not say which are least and which "
            "greatest. Head its columns 'property', 'min' and 'max', or write lines such as Fe<=3."
        )
    found = [side for cell, line in lines[start:] for side in parse(line, options, sheet.at(cell))]
    return Listed(found, {}, [], [], [])


def _side_of(cell: Cell) -> str | None:
    text = without_unit(cell.text)
    if words(text) in (["exact"], ["exactly"], ["equal"], ["equals"]):
        return "exact"
    if is_comparison(text):
        return None
    if not {"min", "max", "minimum", "maximum", "lower", "upper"} & set(words(text)):
        return role if (role := role_of_row(text)) in SIDES else None
    return next((r for r in (role_of_row(text), role_of(text)) if r in SIDES), None)


def _named_side(cell: Cell) -> tuple[str, str] | None:
    """The property and the side in a heading such as "RVP max"."""
    found = re.findall(_SIDE_WORDS, cell.text)
    if len(found) != 1 or _side_of(cell) or is_comparison(cell.text):
        return None
    name = re.sub(r"\(\s*\)", "", re.sub(_SIDE_WORDS, "", cell.text))
    return " ".join(name.split()).strip("_,:"), found[0].lower()


def _headed(header: Row, kinds: Collection[str]) -> list[int]:
    owns = {p: set(words(without_unit(cell.text))) - {"name"} for p, cell in header.items()}
    return [place for place, own in owns.items() if own and all(word in kinds for word in own)]


def _layout(sheet: Sheet) -> tuple[Sheet, int] | None:
    """The sheet with a row for each property or each grade, and the place of its headings."""
    for turned in (sheet, sheet.transposed()):
        for place, row in enumerate(turned.rows[:50]):
            wide = _headed(row, _GRADES) and any(map(_named_side, row.values()))
            sided = wide or any(map(_side_of, row.values()))
            if sided and not any(cell.numeric for cell in row.values()):
                return turned, place
    return None


class _Reader:
    """Reads a table of specifications."""

    def __init__(self, sheet: Sheet, start: int, options: Options) -> None:
        self.sheet, self.options = sheet, options
        header = self.header = sheet.rows[start]
        texts = [cell.text for cell in header.values()]
        self.body = [r for r in sheet.rows[start + 1 :] if [c.text for c in r.values()] != texts]
        self.roles = {place: role for place, cell in header.items() if (role := _side_of(cell))}
        self.named = {p: own for p, cell in header.items() if (own := _named_side(cell))}
        self.named = {} if self.roles else self.named
        self.rules = rule_places(header)
        self.units = [p for p in _headed(header, ("unit", "units", "uom")) if p not in self.roles]
        remarks = {p for p, cell in header.items() if _REMARKS & set(words(cell.text))}
        taken = {*self.roles, *self.named, *self.rules, *self.units, *remarks}
        others = sorted({place for row in self.body for place in row} - taken)
        grades = [p for p in _headed(header, _GRADES) if p in others][:1]
        self.names = -1 if self.named else self._names([p for p in others if p not in grades])
        if self.names < 0 and not self.named:
            self.names, grades = self._names(others), []  # "Product" heads the names themselves
        self.grade = grades[0] if grades else -1
        totals = [p for p in _headed(header, _TOTALS) if p in others and p != self.names]
        self.total = totals[0] if totals and grades else -1
        self.others = [p for p in others if p not in (self.names, self.grade, self.total)]
        places = [*self.roles, *self.named, self.total]
        self.numbers = Numbers(sheet, (r[p] for r in self.body for p in places if p in r), options)
        self.amounts = self.numbers.of_amounts(r[self.total] for r in self.body if self.total in r)
        unit = unit_of(header[self.total].text) if self.total in header else None
        unit = unit or (parse_unit(header[self.total].text) if self.total in header else None)
        self.listed = Listed([], {}, [], [], [unit] if unit and unit.known else [])
        for row in sheet.rows[:start]:
            if is_comparison(first(row).text) or any(cell.numeric for cell in row.values()):
                self.listed.warnings.append(f"{sheet.at(first(row))} is above the table, unread.")

    def _names(self, places: list[int]) -> int:
        """The place with the most text beside the limits, so not that of a title."""
        rows = [row for row in self.body if any(cell.numeric for cell in row.values())]
        counts = {p: sum(p in row and not row[p].numeric for row in rows) for p in places}
        return max((p for p in places if counts[p]), key=counts.__getitem__, default=-1)

    def read(self) -> Listed:
        grade, labels = None, [row[self.grade].text for row in self.body if self.grade in row]
        repeated = any(a == b for a, b in itertools.pairwise(labels))
        for row in self.body:
            self._check_others(row)
            limits = list(self._limits(row))
            stated = bool(limits) or self.total in row
            if self.grade in row and row[self.grade].text not in DITTO:
                label = unicodedata.normalize("NFKC", row[self.grade].text)
                grade = next((g for g in self.listed.totals if g.lower() == label.lower()), label)
            elif self.grade >= 0 and grade is None and stated:
                raise ValueError(f"{self.sheet.at(first(row))} is in a row that names no grade.")
            elif self.grade >= 0 and self.grade not in row and stated and repeated:
                self.listed.warnings.append(
                    f"{self.sheet.at(first(row))} is in a row that names no grade, and was taken "
                    f"for {grade!r}. For every grade, write 'All'."
                )
            common = grade is None or grade.casefold() in ("all", "all grades", "*")
            if grade is not None and stated and (not common or self.total in row):
                self._note_total(grade, row.get(self.total))
            self.listed.sides.extend(a._replace(grade=None if common else grade) for a in limits)
            if self.names in row:
                self.listed.rules.extend(rule_in(self.sheet, row, row[self.names].text, self.rules))
        for place in (p for p in self.others if p in self.header):
            cells, heading = [row[place] for row in self.body if place in row], self.header[place]
            if role_of_marks(heading.text, cells, None) in ("use", "exclude"):
                raise ValueError(
                    f"{self.sheet.at(heading)}, {heading.text!r}, seems to switch specifications "
                    "off. Remove the column, and the rows that do not apply."
                )
            self.listed.warnings.append(
                f"{self.sheet.at(heading)}, {heading.text!r}, was not read."
            )
        return self.listed

    def _check_others(self, row: Row) -> None:
        for place in (p for p in self.others if p in row and row[p].numeric):
            raise ValueError(
                f"{self.sheet.at(row[place])} holds a number that is under neither 'min', 'max' "
                "nor 'exact'. Head it with one of them, or remove it."
            )

    def _note_total(self, grade: str, cell: Cell | None) -> None:
        totals = self.listed.totals
        totals.setdefault(grade, None)
        if cell is None or cell.text in DITTO:
            return
        if grade.casefold() in ("total", "sum", "all", "all grades", "*"):
            raise ValueError(
                f"{self.sheet.at(cell)} is a total for {grade!r}, no grade. Remove it."
            )
        if MERGED in cell.text:  # over the rows of its grade
            cell = cell._replace(value=cell.text.partition(MERGED)[0])
        own = self.amounts.read(cell, f"the total of {grade!r}")
        if own.sign or not own.value > 0:
            raise ValueError(f"{self.sheet.at(cell)}, the total of {grade!r}, must be an amount.")
        other = totals[grade] = totals[grade] or cell._replace(value=own.value)
        if other.value != own.value:
            raise ValueError(
                f"{self.sheet.at(cell)} makes the total of {grade!r} {own.value:g}, but cell "
                f"{other.address} makes it {other.text}. Keep one."
            )

    def _limits(self, row: Row) -> Iterator[Side]:
        def given(places: Collection[int]) -> list[int]:
            return [p for p in places if p in row and row[p].text not in ("-", "–", "—")]

        for place in given(self.named):
            name, side = self.named[place]
            own = self.numbers.read(row[place], name)
            yield from sides(name, side, own, self.options, self.sheet.at(row[place]))
        places = given(self.roles)
        if not places:
            return
        if self.names not in row:
            raise ValueError(f"{self.sheet.at(row[places[0]])} has no property's name beside it.")
        name = row[self.names].text
        figures = {row[place]: self.numbers.read(row[place], name) for place in places}
        self.numbers.settle(figures)
        units = [parse_unit(row[place].text) for place in given(self.units)]
        for place, (cell, own) in zip(places, figures.items(), strict=True):
            unit = units[0] if units else unit_of(self.header[place].text)
            where = self.sheet.at(cell)
            yield from sides(name, self.roles[place], own, self.options, where, unit)
