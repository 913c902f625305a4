"""Limits as they were written, under the table's names and in its units."""

from collections.abc import Collection

from ..headings import match, split_ratio
from ..naming import Names
from ..table import Table
from ..units import PERCENT, Unit, unit_of, without_unit
from .specs import Side


def apart_from_unit(side: Side, headings: list[str]) -> Side:
    """A limit on "Protein (%)" as one on "Protein" in percent, if the table has another unit."""
    unit, bare = unit_of(side.name), without_unit(side.name)
    if unit is None or match(side.name, headings) or not match(bare, headings):
        return side
    return side._replace(name=bare, unit=side.unit or unit) if unit.known else side


class Resolver:
    """Resolves limits against a table. What the report should say is in `notes` and `warnings`."""

    def __init__(self, table: Table, ruled: Collection[str], total: float | None) -> None:
        self.table, self.total, self.names = table, total, Names(table, ruled)
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self._spellings: dict[object, str] = {}

    def resolve(self, side: Side) -> Side:
        table, known = self.table, self.names.properties
        if (name := match(side.name, known)) is not None:
            table.claim([name])
            if match(side.name, table.names):
                self.warnings.append(
                    f"{side.name!r} is a property and a component. Its limit is on the property."
                )
            # A name may carry its own unit, as "Protein (%)" does above a limit of 200 g/kg.
            unit = table.unit(name) or unit_of(side.name)
            return self._converted(side._replace(name=name), unit)
        meaning = self.names.of_spec(side.where, side.name)
        parts = split_ratio(side.name, known, loosely=True)
        side = side._replace(name=self._spellings.setdefault(parts or meaning.tree, side.name))
        share = side.unit is not None and side.unit.kind == "share"
        if side.name.rstrip(")] ").endswith("%") and not parts and meaning.unit is None:
            return self._converted(side, PERCENT)
        if share and meaning.is_ratio:
            plain = self._converted(side, Unit("", "share"), quietly=True)
            self.warnings.append(
                f"{side.where} is a share, and was read as a ratio of {plain.limit:g}."
            )
            return plain
        if share and meaning.of_amounts:
            return self._converted(side._replace(name=f"{side.name} (%)"), PERCENT, quietly=True)
        if not meaning.of_amounts:
            return side if meaning.is_ratio else self._converted(side, meaning.unit)
        if (
            side.unit is None
            and not meaning.is_ratio
            and 0 < side.limit <= 1 < (self.total or 0) / 100
        ):
            self.warnings.append(
                f"{side.where} is an amount, {side.limit:g} in a total of {self.total:g}. For a "
                f"share, write {100 * side.limit:g}%."
            )
        return self._converted(side, table.amount_unit)

    def _converted(self, side: Side, unit: Unit | None, *, quietly: bool = False) -> Side:
        own, name = side.unit, side.name
        if own is None:
            return side
        if own.kind == "share" and self.total is None and name in self.table.properties:
            self.warnings.append(
                f"{side.where} is a share, but with a free total {name} is a sum over the amounts."
            )
        if unit is None:
            values = self.table.properties.get(name)
            if own.text == "%" and values is not None and values.max() * own.size > 1:
                self.warnings.append(
                    f"{side.where} is a percentage, but {name} has no unit and runs to "
                    f"{values.max():g}. It was taken to be in percent too."
                )
            return side
        if own.basis and unit.basis and own.basis != unit.basis:
            raise ValueError(
                f"{side.where} is by {own.basis}, but {name} is by {unit.basis}. Convert one."
            )
        if own.kind != unit.kind and own.known and unit.known:
            raise ValueError(
                f"{side.where} is in {own.text}, which cannot be converted to the {unit.text} of "
                f"{name}. Give it as a plain number, in {unit.text}."
            )
        if own.kind != unit.kind:
            self.warnings.append(
                f"{side.where} is in {own.text} and {name} in {unit.text}. Nothing was converted."
            )
            return side
        limit = float(f"{side.limit * own.per(unit):.15g}") if own.size != unit.size else side.limit
        if limit != side.limit and not quietly:
            self.notes.append(f"{side.where} was converted to {limit:g} {unit.text}.")
        return side._replace(limit=limit, unit=unit)
