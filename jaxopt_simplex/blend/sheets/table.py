"""From the cells of a table to its numbers."""

import contextlib
import dataclasses
import math
import re
from collections.abc import Collection

import numpy as np

from ..headings import MEANINGS, NO_LIMIT, doubt_about, mixed_units, role_of_row, words
from ..inputs import suggest
from ..table import Reading, Table, assemble, may_be_limit
from ..units import FRACTION, PERCENT, Unit, priced_per, unit_of
from .cells import Cell, Quantity, option
from .grid import Row, first
from .layout import JOINED, Layout, column_roles, headings_for, is_code, is_description, row_role
from .marks import in_use, row_units, without_dittos
from .options import Numbers, Options
from .specs import Side, is_comparison, sides

_UNLIMITED = ("inf", "infinity", "∞", "unlimited", "no limit")
_DASHES = ("-", "–", "—")
_NUMERIC = ("cost", "property", *NO_LIMIT)
#: In a remark, these may be meant to limit the component.
_CAUTIONS = re.compile(
    r"(?i)\b(max|min|maximum|minimum|limit|limited|only|not|never|none|out of|no stock|sold out"
    r"|unavailable|discontinued|banned|expired|at most|at least|up to|per)\b|[<>≤≥]|/(kg|t|lb)\b"
)


class TableReader:
    """Reads one table. `wanted` are the names in the specifications and the rules."""

    def __init__(
        self, layout: Layout, options: Options, wanted: Collection[str], total: float | None
    ) -> None:
        self.layout, self.sheet, self.options, self.total = layout, layout.sheet, options, total
        self.aliases = headings_for(wanted, layout)
        self.roles = column_roles(layout, options, self.aliases)
        self.components: dict[str, Row] = {}
        self.limit_rows: list[tuple[str, str, Row]] = []  # the label, the role, the cells
        self.notes: list[str] = []
        self.warnings = list(self.sheet.warnings)
        self.specs: list[Side] = []
        self._sort_rows()
        self.places = [place for place, role in self.roles.items() if role in _NUMERIC]
        self.banned = self._banned()
        rows = [*self.components.values(), *(row for *_, row in self.limit_rows)]
        cells = [row[place] for row in rows for place in self.places if place in row]
        # Prices from another file may have another decimal mark.
        self.numbers = {
            title: Numbers(self.sheet, (cell for cell in cells if cell.sheet == title), options)
            for title in {None, *(cell.sheet for cell in layout.header.values())}
        }
        self.units: dict[str, Unit] = {}

    def read(self) -> Table:
        """The table. The specifications in its rows are then in `specs`."""
        header = self.layout.header
        roles, columns, meanings, unreadable = {}, {}, {}, {}
        suspects: dict[str, np.ndarray] = {}
        for place, cell in header.items():
            name, role = self.aliases.get(cell.text, cell.text), self.roles[place]
            meanings[cell.text] = MEANINGS[role]
            if role == "ignore":
                self._warn_of_text(place)
            if place not in self.places:
                continue
            try:
                columns[name], remarks = self._column(place, name)
            except ValueError as error:
                if self._needed(place):
                    raise
                unreadable[name], meanings[cell.text] = str(error), "unused, and not all numbers"
                self._warn_of_shift(place)
            else:
                roles[name] = role
                meanings[cell.text] += "".join(f"; {remark}" for remark in remarks)
            if role == "property" and cell.text.casefold() not in self.options.columns:
                own = columns[name] if name in columns else self._legible(place)
                suspects |= {name: own} if may_be_limit(cell.text, own) else {}
        if "cost" not in roles.values():
            raise ValueError(f"columns: {self.sheet.title} is left with no column of prices.")
        unsure = (cell.text for place, cell in header.items() if self._unsure(place))
        self.warnings += filter(None, map(doubt_about, unsure))
        amount_unit = self._convert(roles, columns)
        for heading, mask in self.banned.items():
            roles[heading], columns[heading] = "max", np.where(mask, 0, np.inf)
        if self.numbers[None].decimal == ",":
            self.notes.append("The decimal mark is a comma.")
        reading = Reading(tuple(meanings.items()), tuple(self.notes), tuple(self.warnings))
        return dataclasses.replace(
            assemble(tuple(self.components), roles, columns, reading),
            from_file=True,
            headings={name: heading for heading, name in self.aliases.items()},
            units=self.units,
            unreadable=unreadable,
            suspects=suspects,
            amount_unit=amount_unit,
        )

    def _cells(self, place: int) -> list[Cell]:
        return [row.get(place) or self.layout.hole(row, place) for row in self.components.values()]

    def _needed(self, place: int) -> bool:
        """Whether the answer depends on a column."""
        limited = any(
            place in row and row[place].text not in _DASHES for *_, row in self.limit_rows
        )
        named = self.layout.header[place].text in self.aliases
        return self.roles[place] != "property" or named or limited

    def _unsure(self, place: int) -> bool:
        chosen = self.layout.header[place].text.casefold() in self.options.columns
        return not chosen and not self._needed(place)

    def _banned(self) -> dict[str, np.ndarray]:
        """By each column of yes and no, the components that it rules out."""
        banned = {}
        for place in (p for p, role in self.roles.items() if role in ("use", "exclude")):
            heading, cells = self.layout.header[place], without_dittos(self._cells(place))
            used = in_use(self.sheet, heading, self.roles[place], cells)
            banned[heading.text] = {
                name for name, own in zip(self.components, used, strict=True) if not own
            }
            if names := [name for name in self.components if name in banned[heading.text]]:
                self.notes.append(f"The column {heading.text!r} rules out {', '.join(names)}.")
        needed = [p for p in self.places if self._needed(p) and self.roles[p] not in NO_LIMIT]
        for name in set().union(*banned.values()):
            # Nobody fills in the price of what is not for sale.
            if not all(
                p in self.components[name] and self.components[name][p].numeric for p in needed
            ):
                del self.components[name]
        if not self.components:
            raise ValueError(f"{self.sheet.title} rules out every component.")
        return {h: np.array([name in own for name in self.components]) for h, own in banned.items()}

    def _convert(self, roles: dict[str, str], columns: dict[str, np.ndarray]) -> Unit | None:
        """Put prices and limits in the unit of the total, if that is given; return their unit."""
        target = None if self.options.unit is None else priced_per(self.options.unit)
        price = next(heading for heading, role in roles.items() if role == "cost")
        units = [priced_per(price)] * len(self.components)
        for place in (p for p, role in self.roles.items() if role == "unit"):
            heading, cells = self.layout.header[place], without_dittos(self._cells(place))
            if self.total is None and target is None and not any("/" in c.text for c in cells):
                # In a diet each food may have a unit of its own, for its price and its contents.
                if len({cell.text.casefold() for cell in cells}) > 1:
                    self.warnings.append(
                        f"{_quoted(heading)} heads several units. Each row's price, limits and "
                        "properties were taken to be for its own."
                    )
                continue
            units = row_units(self.sheet, heading, cells, units[0], target)
            for limit in (h for h, role in roles.items() if role in NO_LIMIT and not unit_of(h)):
                if len({unit[1:3] for unit in units if unit}) > 1:
                    self.warnings.append(
                        f"The column {limit!r} was taken to be in {self.options.unit}."
                    )
        limits = {h: unit_of(h) for h, role in roles.items() if role in NO_LIMIT}
        limits = {h: own for h, own in limits.items() if own and own.kind in ("mass", "volume")}
        if target is None:
            # A column of units speaks for a heading that has none.
            said = f"{price} per {units[0].text}" if units[0] and not priced_per(price) else price
            headed = {said if heading == price else heading: own for heading, own in roles.items()}
            self.warnings += mixed_units(self.sheet.title, headed)
            return next(iter(limits.values()), units[0])

        def factor(heading: str, unit: Unit | None) -> float:
            if unit is None or unit[1:] == target[1:]:
                return 1.0
            if unit.kind != target.kind or unit.regional or target.regional:
                raise ValueError(
                    f"{self.sheet.title}: the column {heading!r} is in {unit.text!r}, which cannot "
                    f"safely be converted to {target.text!r}. Convert it in the sheet."
                )
            if (note := f"{heading!r} was converted to {target.text}.") not in self.notes:
                self.notes.append(note)
            return unit.per(target)

        columns[price] = columns[price] / [factor(price, unit) for unit in units]
        columns |= {h: columns[h] * factor(h, unit) for h, unit in limits.items()}
        return target

    def _warn_of_text(self, place: int) -> None:
        """A column that was passed over may still have been meant to say something."""
        heading = self.layout.header[place]
        cells = [row[place] for row in self.components.values() if place in row]
        if not cells or heading.text.casefold() in self.options.columns:
            return
        if not is_description(heading.text):
            self.warnings.append(
                f"The column {heading.text!r} was not read. If it does not matter, pass "
                f"{option('column', 'ignore', heading.text)}."
            )
        elif not is_code(heading.text):
            for cell in [own for own in cells if _CAUTIONS.search(own.text)][:5]:
                self.warnings.append(f"{_quoted(cell)} is a remark, and changes nothing.")

    def _warn_of_shift(self, place: int) -> None:
        """In a text file, a row that lacks a cell has all its later ones a column too early."""
        widths = self.sheet.widths if place < JOINED else ()
        short = [own for own in self._cells(place) if widths and widths[own.row - 1] == own.column]
        if short:
            self.warnings.append(
                f"Cell {short[0].address} is missing. Nothing uses its column, but check that the "
                "row has not lost a cell, which would shift the others."
            )

    def _legible(self, place: int) -> np.ndarray:
        """The numbers of a column that is not all numbers, and NaN for the rest."""
        values = np.full(len(self.components), np.nan)
        for i, cell in enumerate(self._cells(place)):
            with contextlib.suppress(ValueError):
                values[i] = self.numbers[cell.sheet].read(cell, "").value
        return values

    def _sort_rows(self) -> None:
        labels: dict[str, Cell] = {}
        met = set()
        for row in self._rows():
            label, role = row_role(self.layout, row, self.roles, self.options)
            met.add(label.text.casefold())
            unsure = role == "component" and label.text.casefold() not in self.options.rows
            if unsure and words(label.text)[:1] == ["total"] and self._sums(row):
                raise ValueError(
                    f"{self.sheet.at(label)}: the price of {label.text!r} is the sum of those "
                    f"above it. Pass {option('row', 'ignore', label.text)}, or 'component'."
                )
            if role == "component":
                other = labels.setdefault(label.text.casefold(), label)
                if other is not label:
                    raise ValueError(
                        f"{self.sheet.title}: the component {label.text!r} is repeated, in cells "
                        f"{other.address} ({other.text!r}) and {label.address}. Rename or drop one."
                    )
                self.components[label.text] = row
            elif role in ("min", "max", "exact"):
                self._refuse_lost_limits(row)
                self.limit_rows.append((label.text, role, row))
                self.notes.append(f"{_quoted(label)} is a row of specifications: {role}.")
            elif role == "remark":
                self.warnings.append(f"{_quoted(label)} has no figures beside it, and was skipped.")
            elif role == "summary" and self._sums(row) is False:
                self.warnings.append(
                    f"{_quoted(label)} has a price, but was taken for a summary and skipped. If it "
                    f"is a component, pass {option('row', 'component', label.text)}."
                )
            else:
                self.notes.append(f"{_quoted(label)} is no component, and its row was skipped.")
        for unknown in (name for name in self.options.rows if name not in met):
            raise ValueError(
                f"rows: {self.sheet.title} has no row {unknown!r}. {suggest(unknown, met)}"
            )
        if not self.components:
            raise ValueError(f"{self.sheet.title} has headings, but no component under them.")

    def _sums(self, row: Row) -> bool | None:
        """Whether a row's price is the sum or the mean of some just above; None with no price."""
        places = [place for place, role in self.roles.items() if role == "cost"][:1]
        cells = [own[p] for own in (*self.components.values(), row) for p in places if p in own]
        if not places or places[0] not in row:
            return None
        numbers = Numbers(self.sheet, cells, self.options)
        try:
            *above, own = (numbers.read(cell, "").value for cell in cells)
        except ValueError:
            return False
        sums = np.cumsum(above[::-1])
        # A price may match by chance, so a name such as "Total 2024" needs the sum of them all.
        if not any(role_of_row(cell.text) for cell in row.values()):
            return len(above) > 2 and math.isclose(sums[-1], own)
        some = np.r_[sums[1:], (sums / np.arange(1, len(sums) + 1))[1:]]
        return bool(np.isclose(some, own, rtol=1e-3, atol=0).any())

    def _refuse_lost_limits(self, row: Row) -> None:
        """A specification under a column that is not read would bind nothing."""
        for place, cell in row.items():
            heading = self.layout.header[place].text if place in self.layout.header else ""
            chosen = heading.casefold() in self.options.columns
            if cell.numeric and self.roles.get(place) == "ignore" and heading and not chosen:
                raise ValueError(
                    f"{self.sheet.at(cell)} limits the column {heading!r}, which looks like text "
                    f"or codes. Pass {option('column', 'property', heading)}, or 'ignore'."
                )

    def _rows(self) -> list[Row]:
        """The body, and the specifications that stand above the headings."""
        kept = []
        for row in self.layout.above:
            label = first(row)
            figures = any(cell.numeric for cell in row.values())
            if figures and role_of_row(label.text) not in (None, "summary"):
                kept.append(row)
            elif figures or is_comparison(label.text):
                self.warnings.append(f"{_quoted(label)} is outside the table, and was skipped.")
        return kept + self.layout.body

    def _column(self, place: int, name: str) -> tuple[np.ndarray, list[str]]:
        """The numbers of a column, and remarks on how they were read."""
        role, heading = self.roles[place], self.layout.header[place].text
        values, cells = np.zeros(len(self.components)), {}
        numbers = self.numbers[self.layout.header[place].sheet]
        numbers = numbers.of_amounts(self._cells(place)) if role in NO_LIMIT else numbers
        for i, (component, row) in enumerate(self.components.items()):
            cell = row.get(place) or self.layout.hole(row, place)
            about = f"row {component!r}, column {heading!r}"
            if (unsaid := self._unsaid(cell, role, about)) is None:
                cells[cell] = i, numbers.read(cell, about)
            else:
                values[i] = unsaid
        column = {cell: own for cell, (_, own) in cells.items()}
        percent = any(own.sign == "%" for own in column.values())
        remarks = [] if name == heading else [f"as {name!r}"]
        if len(cells) < len(values):
            remarks.append(
                "empty is no limit" if role in NO_LIMIT else f"empty is {self.options.blank:g}"
            )
        given = [i for i, _ in cells.values()]
        if role in NO_LIMIT and (
            percent or "%" in heading or {"percent", "pct"} & set(words(heading))
        ):
            values[given] = self._of_total(column, "%" in heading or not percent)
            remarks.append("in percent of the total")
            column = {}
        limits = self._limits(place, role)
        stated = {cell: numbers.read(cell, about) for cell, (_, about) in limits.items()}
        unit = unit_of(heading)
        other = role == "property" and unit and unit.known and unit[1:3] != PERCENT[1:3]
        if other and percent:
            cell = next(cell for cell, own in column.items() if own.sign == "%")
            raise ValueError(f"{self.sheet.at(cell)} is a percentage, under {heading!r}. Mend one.")
        if role == "property" and not other and (percent or (unit and unit.known)):
            shown = FRACTION if self.options.percent == "fraction" else PERCENT
            self.units[name] = shown._replace(basis=unit.basis if unit else "")
        column |= {} if other else stated
        settled = dict(zip(column, numbers.settle(column), strict=True))
        for cell in cells.keys() & settled.keys():
            values[cells[cell][0]] = settled[cell]
        for cell, (side, _) in limits.items():
            self.specs += sides(name, side, stated[cell], self.options, self.sheet.at(cell))
        if percent and role not in NO_LIMIT:
            remarks.append("15% is 0.15" if self.options.percent == "fraction" else "15% is 15")
        return values, remarks

    def _unsaid(self, cell: Cell, role: str, about: str) -> float | None:
        """What a cell with no number stands for; None if it should hold one."""
        if not isinstance(cell.value, str):
            return None
        text, default = cell.value.casefold(), NO_LIMIT.get(role)
        if default == math.inf:
            # A dash is how accounts show 0, and how people show no limit.
            return default if text in ("", *_UNLIMITED) else None
        if text not in ("", *_DASHES):
            return None
        if default is None and (role == "cost" or self.options.blank is None):
            mend = "" if role == "cost" else f", or pass {option('blank', 0)}"
            raise ValueError(f"{self.sheet.at(cell)} ({about}) is empty. Fill it in{mend}.")
        return self.options.blank if default is None else default

    def _of_total(self, column: dict[Cell, Quantity], headed: bool) -> list[float]:
        """Amounts from percentages of the total. If `headed`, the heading says that all are."""
        for cell, own in column.items():
            if self.total is None:
                raise ValueError(
                    f"{self.sheet.at(cell)} is a percentage of the total, which is free."
                )
            if own.value and own.sign != "%" and not headed:
                raise ValueError(
                    f"{self.sheet.at(cell)} is an amount, in a column of percentages. Give all its "
                    "limits in one way."
                )
        self.numbers[None].settle(column)
        return [own.value * (self.total or 0) / 100 for own in column.values()]

    def _limits(self, place: int, role: str) -> dict[Cell, tuple[str, str]]:
        """The cells of a column that are specifications, with their sides and descriptions."""
        heading, found = self.layout.header[place].text, {}
        for label, side, row in self.limit_rows:
            cell = row.get(place)
            if cell is None or cell.text.casefold() in (*_DASHES, *_UNLIMITED):
                continue
            if role == "property":
                found[cell] = side, f"row {label!r}, column {heading!r}"
            elif cell.text != "0":
                self.warnings.append(f"{_quoted(cell)} is under no property, and limits nothing.")
        return found


def _quoted(cell: Cell) -> str:
    return f"Cell {cell.address}, {cell.text[:40]!r},"
