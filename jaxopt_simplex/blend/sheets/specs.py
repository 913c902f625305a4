"""Specifications as single limits, and from text such as "Fe<=3"."""

import math
import re
from collections.abc import Iterable
from typing import NamedTuple

from ..inputs import tidy
from ..units import FRACTION, PERCENT, Unit, parse_unit
from .cells import Cell, Quantity, quantity
from .options import Options

SIDES = {"min": ("min",), "max": ("max",), "exact": ("min", "max")}
_SIGNS = {
    **dict.fromkeys(("<=", "=<", "≤", "<"), "max"),
    **dict.fromkeys((">=", "=>", "≥", ">"), "min"),
    **dict.fromkeys(("==", "="), "exact"),
}
_MIRRORED = {"min": "max", "max": "min", "exact": "exact"}
_COMPARISON = re.compile("(" + "|".join(sorted(_SIGNS, key=len, reverse=True)) + ")")


class Side(NamedTuple):
    """One limit of one property."""

    name: str
    side: str  # "min" or "max"
    limit: float
    where: str
    unit: Unit | None = None  # if the limit was written with one
    grade: str | None = None  # None for a limit on every grade


def sides(
    name: str, role: str, own: Quantity, options: Options, where: str, unit: Unit | None = None
) -> list[Side]:
    """The one or two limits that a number under "min", "max" or "exact" sets."""
    if own.sign == "%":
        unit = FRACTION if options.percent == "fraction" else PERCENT
    return [Side(name, side, options.value(own), where, unit) for side in SIDES[role]]


def is_comparison(text: str) -> bool:
    return _COMPARISON.search(text) is not None


def parse(text: str, options: Options, where: str = "specs") -> list[Side]:
    """The limits in "Fe<=3", "12.5 <= Si <= 15", "Ca >= 2*P" or "salt = 5 g/kg"."""
    parts = [tidy(part) for part in _COMPARISON.split(text)]
    roles = [_SIGNS[sign] for sign in parts[1::2]]
    cells, units = zip(*map(_with_unit, parts[::2]), strict=True)
    # The name is the middle of three, or else the first unless only that is a number.
    place = int(len(cells) == 3 or (len(cells) == 2 and cells[0].numeric > cells[1].numeric))
    chained = len(roles) == 2 and roles[0] == roles[1] != "exact"
    if not (len(roles) == 1 or chained) or not all(parts):
        raise ValueError(
            f"{where}: {text!r:.60} is no specification. Write one such as 'Fe<=3', 'Al>=75', "
            "'12.5<=Si<=15' or 'salt=0.5'."
        )
    where, found = f"{where}: {text!r}", []
    if len(cells) == 2 and not (cells[0].numeric or cells[1].numeric):
        return sides(f"{parts[0]} - ({parts[2]})", roles[0], Quantity(0, ""), options, where)
    for i, cell in enumerate(cells):
        if i != place:
            role = _MIRRORED[roles[0]] if i < place else roles[-1]
            # Nothing else tells whether "1,500" is more than a thousand.
            decimal = options.decimal if "," in cell.text else "."
            limit, unit = (
                quantity(where, cell, decimal),
                units[i] or next(filter(None, units), None),
            )
            found += sides(parts[2 * place], role, limit, options, where, unit)
    return found


def _with_unit(text: str) -> tuple[Cell, Unit | None]:
    """A side of a comparison, and apart from it the unit of one such as "5 g/kg"."""
    found = re.fullmatch(r"([-+]?[\d.,]+) ?([^\d.,].*)", text)
    if found and not Cell(text, 1, 0).numeric and (unit := parse_unit(found[2])).known:
        return Cell(found[1], 1, 0), unit
    return Cell(text, 1, 0), None


def ranges(*layers: Iterable[Side]) -> dict[str, tuple[float, float]]:
    """The range of each property. A limit replaces that of an earlier layer, on its side."""
    limits: dict[tuple[str, str], Side] = {}
    for layer in layers:
        own: dict[tuple[str, str], Side] = {}
        for side in layer:
            other = own.setdefault((side.name, side.side), side)
            if other.limit != side.limit:
                raise ValueError(
                    f"{side.where} makes the {side.side} of {side.name!r} {side.limit:g}, but "
                    f"{other.where} makes it {other.limit:g}. Keep one."
                )
        limits |= own
    found = {name: [-math.inf, math.inf] for name, _ in limits}
    for side in limits.values():
        found[side.name][side.side == "max"] = side.limit
    return {name: (least, most) for name, (least, most) in found.items()}
