"""The options that settle what a sheet leaves in doubt, and numbers read under them."""

import dataclasses
import os
from collections.abc import Iterable, Mapping
from typing import Any

from ..headings import MEANINGS
from ..inputs import by_name, number
from ..units import priced_per
from .cells import Cell, Quantity, decimal_marks, option, quantity
from .grid import Sheet

ROW_ROLES = ("component", "min", "max", "exact", "ignore")


@dataclasses.dataclass(frozen=True)
class Options:
    """See `Blend.read`."""

    sheet: str | None = None
    columns: Any = None
    rows: Any = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    percent: str | None = None
    blank: float | None = None
    prices: Any = None
    unit: str | None = None

    def __post_init__(self) -> None:
        for name, choices in (("decimal", (".", ",")), ("percent", ("shown", "fraction"))):
            if getattr(self, name) not in (None, *choices):
                raise ValueError(f"{name} must be one of {choices}, not {getattr(self, name)!r}.")
        for name in ("sheet", "encoding", "delimiter", "unit"):
            if not isinstance(getattr(self, name), str | None):
                raise TypeError(f"{name} must be text, not {getattr(self, name)!r:.60}.")
        if self.delimiter is not None and (len(self.delimiter) != 1 or self.delimiter in '"\r\n '):
            raise ValueError(f"delimiter must be one mark or a tab, not {self.delimiter!r}.")
        if not isinstance(self.prices, str | os.PathLike | None):
            raise TypeError(f"prices must name a sheet or a file, not {self.prices!r:.60}.")
        if self.unit is not None and priced_per(self.unit) is None:
            raise ValueError(f"unit must be such as 'kg', 't', 'lb' or 'bbl', not {self.unit!r}.")
        self.__dict__.update(
            columns=_roles("column", self.columns, MEANINGS),
            rows=_roles("row", self.rows, ROW_ROLES),
            blank=None if self.blank is None else number("blank", self.blank),
        )

    def value(self, own: Quantity) -> float:
        """15% is 15, as it is shown, unless `percent` asks for 0.15."""
        return own.value / 100 if own.sign == "%" and self.percent == "fraction" else own.value


def _roles(kind: str, given: Mapping[str, str] | None, choices: Iterable[str]) -> dict[str, str]:
    roles = by_name(f"{kind}s", {} if given is None else given, kind)
    for name, role in roles.items():
        if role not in tuple(choices):
            raise ValueError(f"{kind}s: {name!r} must be one of {tuple(choices)}, not {role!r}.")
    return {name.casefold(): role for name, role in roles.items()}


class Numbers:
    """Reads the numbers of one sheet, with the decimal mark that its `cells` show."""

    def __init__(self, sheet: Sheet, cells: Iterable[Cell], options: Options) -> None:
        self.sheet, self.options = sheet, options
        marks = decimal_marks(cells) or ({"."} if sheet.delimiter == "," else set())
        self.decimal = options.decimal or (marks.pop() if len(marks) == 1 else None)

    def of_amounts(self, column: Iterable[Cell]) -> "Numbers":
        """Semicolons go with points between thousands, so an 8.5 elsewhere settles no 25.000."""
        if self.sheet.delimiter == ";" and self.decimal == ".":
            return Numbers(self.sheet, column, self.options)
        return self

    def read(self, cell: Cell, about: str) -> Quantity:
        """One number. `about` names its row and column, for a message."""
        where, strict = f"{self.sheet.at(cell)} ({about})", self.options.decimal is not None
        return quantity(where, cell, self.decimal, strict=strict)

    def settle(self, column: Mapping[Cell, Quantity]) -> list[float]:
        """The values of a column's numbers, unless their signs leave its unit in doubt."""
        signed = {own.sign: cell for cell, own in column.items() if own.sign}
        if len(signed) > 1:
            one, other, *_ = signed.values()
            raise ValueError(
                f"{self.sheet.at(one)} holds {one.text!r} and cell {other.address} {other.text!r}, "
                "in different units. Give the column one unit."
            )
        plain = [cell for cell, own in column.items() if own.value and not own.sign]
        small = plain and all(abs(column[cell].value) <= 1 for cell in plain)
        if "%" in signed and small and self.options.percent is None:
            value = column[plain[0]].value
            raise ValueError(
                f"{self.sheet.at(plain[0])} holds {value:g} where cell {signed['%'].address} is a "
                f"percentage, so it may be {value:g}% or {100 * value:g}%. Add the sign, or pass "
                f"{option('percent', 'shown')} for the first or 'fraction' for the second."
            )
        return [self.options.value(own) for own in column.values()]
