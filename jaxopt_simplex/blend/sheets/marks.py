"""Columns of text that bear on the answer: whether to use a row, and what its price is for."""

import re
import unicodedata

from ..headings import CURRENCIES, words
from ..units import Unit, priced_per
from .cells import Cell, option
from .grid import Sheet

DITTO = ('"', "''", "〃", "”", "„", "ditto", "do.")
_YES = {
    "y",
    "yes",
    "true",
    "1",
    "x",
    "✓",
    "✔",
    "☑",
    "on",
    "ok",
    "j",
    "ja",
    "oui",
    "si",
    "sí",
    "sim",
}
_NO = {"n", "no", "false", "0", "✗", "✘", "☐", "off", "nein", "non", "não", "nee"}
_INCLUDING = {"use", "used", "include", "included", "active", "enable", "enabled", "select"}
_INCLUDING |= {"selected", "usable", "permitted", "approved", "verwenden"}
_EXCLUDING = {"exclude", "excluded", "disable", "disabled", "inactive", "banned", "skip", "omit"}
_EXCLUDING |= {"blocked", "unavailable", "discontinued"}
_FILLERS = {"y", "n", "yes", "no", "in", "is", "it", "to", "recipe", "blend", "mix", "formula"}
_UNITS = {"unit", "units", "uom", "per", "currency", "einheit", "unite", "unidad", "waehrung"}


def role_of_marks(heading: str, cells: list[Cell], role: str | None) -> str | None:
    """ "use", "exclude" or "unit" for such a column. `role` is what its heading alone suggests."""
    own, texts = set(words(heading)) - _FILLERS, {cell.text.casefold() for cell in cells}
    if not texts:
        return None
    worded = any(not cell.numeric for cell in cells)
    if len(own) == 1 and own <= _INCLUDING | _EXCLUDING:
        # "Active" may also be the share of an active ingredient.
        flags = texts <= _YES | _NO or (worded and not any(cell.numeric for cell in cells))
        return ("use" if own <= _INCLUDING else "exclude") if flags else None
    if role in ("stock", "max") and worded and texts <= _YES | _NO:
        return "use"
    # "Price unit" is no price, but "Price per unit" over "210 €/t" is.
    figures = any(cell.numeric or (role and re.search(r"\d", cell.text)) for cell in cells)
    if figures or role not in (None, "cost"):
        return None
    if own & _UNITS and own <= _UNITS | {"price", "cost", "of", "measure", "pricing"}:
        # In a refinery, the units may also be the plants that the streams come from.
        return "unit" if any(priced_per(text) or _currency(text) for text in texts) else None
    priced = all(_currency(text) or text in DITTO for text in texts)
    return "unit" if priced and all(len(text) < 14 for text in texts) else None


def in_use(sheet: Sheet, heading: Cell, role: str, cells: list[Cell]) -> list[bool]:
    """Whether each component may be used, by a column of yes and no."""
    marks = [cell.text.casefold() for cell in cells]
    for cell, mark in zip(cells, marks, strict=True):
        # Beside ticks alone an empty cell may mean no, or only that nobody has filled it in.
        unsure = not mark and role == "use" and bool(_YES & set(marks))
        if unsure or (mark and mark not in _YES | _NO):
            raise ValueError(
                f"{sheet.at(cell)}, under {heading.text!r}, says neither yes nor no. Write Y or N, "
                f"or pass {option('column', 'ignore', heading.text)}."
            )
    return [mark not in (_NO if role == "use" else _YES) for mark in marks]


def without_dittos(cells: list[Cell]) -> list[Cell]:
    """The cells of a column, each ditto mark replaced by what stands above it."""
    filled = cells[:1]
    for cell in cells[1:]:
        filled.append(cell._replace(value=filled[-1].value) if cell.text in DITTO else cell)
    return filled


def row_units(
    sheet: Sheet, heading: Cell, cells: list[Cell], default: Unit | None, target: Unit | None
) -> list[Unit | None]:
    """What each price is for. They must agree, unless there is a `target` to convert them to."""
    ignore = option("column", "ignore", heading.text)
    currencies = {_currency(cell.text): cell for cell in reversed(cells) if _currency(cell.text)}
    if len(currencies) > 1:
        one, other, *_ = sorted(currencies.values(), key=cells.index)
        raise ValueError(
            f"{sheet.at(one)} holds {one.text!r} and cell {other.address} {other.text!r}, in two "
            f"currencies. Give every price in one; or if they are, pass {ignore}."
        )
    rests = [_MONEY.sub("", cell.text.casefold()).strip(" /") for cell in cells]
    units = [priced_per(rest) if rest else default for rest in rests]
    kinds = [
        unit[1:3] if unit else rest.removeprefix("per ")
        for unit, rest in zip(units, rests, strict=True)
    ]
    convertible = all(unit and unit.kind == (target or units[0] or unit).kind for unit in units)
    odd = next((i for i, kind in enumerate(kinds) if kind != kinds[0]), None)
    for cell, kind in zip(cells, kinds, strict=True) if default and target else ():
        if default and kind != default[1:3]:
            raise ValueError(
                f"{sheet.at(cell)} holds {cell.text!r}, but the prices' heading says "
                f"{default.text!r}. Mend one, or pass {ignore}."
            )
    if odd is not None and not (convertible and target):
        mend = "Give every price for one unit"
        if convertible and units[0]:
            mend = f"To convert, give the unit of the total, as in {option('unit', units[0].text)}"
        raise ValueError(
            f"{sheet.at(cells[0])} holds {cells[0].text!r} and cell {cells[odd].address} "
            f"{cells[odd].text!r}, so the prices cannot be compared. {mend}. If the column is of "
            f"something else, pass {ignore}."
        )
    return units


_MONEY = re.compile(rf"\b[a-z]{{1,2}}\$|[$€£¥₹₽₩₺¢]|\b({'|'.join(CURRENCIES)}|euros?|cents?|ct)\b")
_SIGNS = {"€": "eur", "euro": "eur", "euros": "eur", "$": "usd", "us$": "usd", "£": "gbp"}


def _currency(text: str) -> str | None:
    found = _MONEY.search(unicodedata.normalize("NFKC", text).casefold())
    return None if found is None else _SIGNS.get(found[0], found[0])
