"""Rules from text such as "RVP = index 1.25", and from a sheet of them."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from ..headings import words
from ..inputs import tidy
from .grid import Row, Sheet, first

_RULES = {"rule", "rules", "formula", "equation", "model", "blends"}
_POWERS = {"index", "power", "exponent"}
_FILLERS = {"blending", "blend", "mixing", "by", "as", "law"}


class Rule(NamedTuple):
    """The rule of one property, as it was given."""

    name: str
    rule: Any
    where: str


def parse_rule(text: str, where: str = "rules") -> Rule:
    """The rule in "RVP = index 1.25", "RVP^1.25" or "octane = 90*a + 80*b - 5*a*b"."""
    found = re.fullmatch(r"([^=<>]+)=([^=<>]+)|([^=<>^]+)(\^[^=<>]+)", tidy(text))
    if found is None:
        raise ValueError(
            f"{where}: {text!r:.60} is no file, no other sheet, and no rule such as "
            "'RVP=index 1.25' or 'octane=90*a+80*b-5*a*b'."
        )
    return Rule(tidy(found[1] or found[3]), tidy(found[2] or found[4]), where)


def rule_places(header: Row) -> dict[int, bool]:
    """The columns that hold rules, and whether each holds only the power of an index."""
    owns = {place: set(words(cell.text)) - _FILLERS for place, cell in header.items()}
    return {
        place: own <= _POWERS
        for place, own in owns.items()
        if own and own <= _RULES | _POWERS and place != min(header)
    }


def rule_in(sheet: Sheet, row: Row, name: str, places: dict[int, bool]) -> Iterator[Rule]:
    """The rule in a row of a table, if it has one. One cell may say "index", and the next 1.25."""
    cells = {place: row[place] for place in places if place in row and row[place].text != "-"}
    if cells:
        text = " ".join(cell.text for cell in cells.values()).removeprefix("=").strip()
        bare = all(map(places.get, cells)) and text.casefold() != "linear"
        yield Rule(name, "index " * bare + text, sheet.at(first(cells)))


def holds_rules(sheet: Sheet) -> bool:
    """Whether a sheet is named for rules, or has a column of them."""
    named = bool({"rule", "rules"} & set(words(sheet.name or "")))
    return named or _header(sheet) is not None


def _header(sheet: Sheet) -> int | None:
    rows = enumerate(sheet.rows[:20])
    texts = (i for i, row in rows if rule_places(row) and not any(c.numeric for c in row.values()))
    return next(texts, None)


def read_rules(sheet: Sheet) -> list[Rule]:
    """The rules in a sheet: a table with a column of them, pairs of cells, or lines of text."""
    start = _header(sheet)
    rules: list[Rule] = []
    if start is not None:
        places, names = rule_places(sheet.rows[start]), min(sheet.rows[start])
        for row in sheet.rows[start + 1 :]:
            if places.keys() & row.keys() and names not in row:
                raise ValueError(f"{sheet.at(first(row))} has no property's name beside it.")
            if names in row:
                rules += rule_in(sheet, row, row[names].text, places)
        return rules
    for row in sheet.rows:
        name, *rest = (cell.text for cell in row.values())
        where = sheet.at(first(row))
        if "=" in name or "^" in name:
            # A decimal comma in a line of text has been taken for a separator.
            rules.append(parse_rule((sheet.delimiter or " ").join([name, *rest]), where))
        elif rest:
            rules.append(Rule(name, " ".join(rest).removeprefix("=").strip(), where))
        elif rules:
            parse_rule(name, where)
    if not rules:
        raise ValueError(f"{sheet.title} holds no rules. Head its columns 'property' and 'rule'.")
    return rules
