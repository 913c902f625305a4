"""Cells, and numbers as people type them."""

import math
import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

from ..headings import CURRENCIES

_CURRENCY = rf"(?:[a-z]{{0,2}}[$€£¥₹₽₩₺₪₫₴฿¢]|{'|'.join(CURRENCIES)}|kr\.?|zł|kč|rs\.?|fr\.?)"
_TYPED = re.compile(
    rf"(?P<sign>[+-]?) ?(?P<before>{_CURRENCY})? ?(?P<inner>[+-]?)"
    r"(?P<digits>[.,]?[0-9](?:[0-9.,' ]*[0-9])?[.,]?)(?P<power>e[+-]?[0-9]+)? ?"
    rf"(?P<after>%|{_CURRENCY})?",
    re.IGNORECASE,
)
_SPELLINGS = str.maketrans({"−": "-", "–": "-", "’": "'", "％": "%", "．": ".", "，": ","})
#: What stands in the place of a workbook's number that cannot be trusted.
UNSAVED = "a formula with no saved value: open the workbook and save it"
MERGED, UNMERGE = ", merged up to ", ": unmerge the cells"


class Cell(NamedTuple):
    """A cell that is not empty, or with the value "" the place of one that is."""

    value: str | float
    row: int  # from 1
    column: int  # from 0
    percent: bool = False  # a number that the workbook shows with a percent sign, as shown
    sheet: str | None = None  # the title of its own sheet, if it was joined to another

    @property
    def text(self) -> str:
        return self.value if isinstance(self.value, str) else f"{self.value:.15g}"

    @property
    def address(self) -> str:
        return f"{letters(self.column)}{self.row}"

    @property
    def numeric(self) -> bool:
        """Whether it holds a number, in some convention."""
        return not isinstance(self.value, str) or _typed(self.value) is not None


class Quantity(NamedTuple):
    """A number, and the percent or currency sign that it was written with."""

    value: float
    sign: str


def letters(column: int) -> str:
    """A column's letters in a spreadsheet."""
    return (letters(column // 26 - 1) if column >= 26 else "") + chr(65 + column % 26)


def _typed(text: str) -> re.Match[str] | None:
    if len(text) > 60:
        return None
    text = "".join(
        str(unicodedata.decimal(c)) if c.isdecimal() else c for c in text.translate(_SPELLINGS)
    )
    # Accountants put a negative number in brackets.
    found = _TYPED.fullmatch(re.sub(r"^\((.*)\)$", r"-\1", text).removeprefix("'"))
    return None if found is None or (found["sign"] and found["inner"]) else found


def _readings(digits: str) -> dict[str, str]:
    """The plain numeral for each decimal mark with which `digits` make sense."""
    readings = {}
    for mark, group in (".,", ",."):
        whole, _, fraction = digits.partition(mark)
        grouped = rf"[1-9]\d{{0,2}}([{group}' ])(\d{{3}}\1)*\d{{3}}|[1-9]\d?(,\d\d)+,\d{{3}}"
        if re.fullmatch(rf"\d*|{grouped}", whole) and re.fullmatch(r"\d*", fraction):
            readings[mark] = re.sub(r"\D", "", whole) + "." + fraction
    return readings


def decimal_marks(cells: Iterable[Cell]) -> set[str]:
    """The decimal marks that these cells show beyond doubt."""
    texts = {cell.value for cell in cells if isinstance(cell.value, str)}
    readings = (_readings(found["digits"]) for found in map(_typed, texts) if found)
    return {mark for own in readings if len(own) == 1 for mark in own}


def quantity(where: str, cell: Cell, decimal: str | None, *, strict: bool = False) -> Quantity:
    """The number in a cell. `decimal` settles a doubt or, if `strict`, is the only mark allowed."""
    if not isinstance(cell.value, str):
        return Quantity(cell.value, "%" * cell.percent)
    found = _typed(cell.value)
    readings = {} if found is None else _readings(found["digits"])
    if found is None or not readings:
        raise ValueError(f"{where} holds {cell.value!r:.90}, not a number. Write a plain number.")
    sign, power = found["sign"] + found["inner"], found["power"] or ""
    values = {mark: float(sign + numeral + power) for mark, numeral in readings.items()}
    if decimal in values:
        values = {decimal: values[decimal]}
    elif strict:
        raise ValueError(f"{where} holds {cell.value!r}, but the decimal mark is {decimal!r}.")
    if len(set(values.values())) > 1:
        raise ValueError(
            f"{where} holds {cell.value!r}, which may be {min(values.values()):g} or "
            f"{max(values.values()):g}. "
            f"Say which mark is the decimal one, with {option('decimal', ',')}."
        )
    value = values.popitem()[1]
    if math.isinf(value):
        raise ValueError(f"{where} holds {cell.value!r}, which is too large a number.")
    return Quantity(value, (found["after"] or found["before"] or "").casefold())


def option(name: str, value: object, key: str | None = None) -> str:
    """An option as the command and as `Blend.read` spell it, for a message."""
    if key is None:
        return f"--{name} {value!r} ({name}={value!r})"
    return f"--{name} {f'{key}={value}'!r} ({name}s={ {key: value}!r})"
