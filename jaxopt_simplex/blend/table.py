"""A table of components. Whatever could be misread is refused, by row and column."""

import dataclasses
import difflib
import re
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from .headings import (
    MEANINGS,
    NO_LIMIT,
    RESERVED,
    doubt_about,
    heads_prices,
    lookalike,
    mixed_units,
    role_of,
    role_of_row,
)
from .inputs import by_name, named, number, suggest
from .units import Unit, unit_of

_NAME_HEADINGS = ("name", "component", "ingredient")

Rows = dict[str, dict[str, Any]]


class Limit(NamedTuple):
    """A column that limits the amounts."""

    role: str  # one of `NO_LIMIT`
    amounts: np.ndarray


class Reading(NamedTuple):
    """How a table was read, for its report."""

    columns: tuple[tuple[str, str], ...] = ()  # each heading, and what it was taken for
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


@dataclasses.dataclass(frozen=True, eq=False)
class Table:
    """The numbers of a table, each column in the order of `names`."""

    names: tuple[str, ...]
    cost: np.ndarray
    limits: dict[str, Limit]
    properties: dict[str, np.ndarray]
    reading: Reading
    from_file: bool = False
    headings: dict[str, str] = dataclasses.field(
        default_factory=dict
    )  # where they are not the name
    units: dict[str, Unit] = dataclasses.field(default_factory=dict)  # where the cells show them
    #: The properties that nothing has asked for and that cannot be read, each with the reason.
    unreadable: dict[str, str] = dataclasses.field(default_factory=dict)
    #: The columns that may be limits under a heading that we do not know; NaN where empty.
    suspects: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    amount_unit: Unit | None = None

    def unit(self, name: str) -> Unit | None:
        """The unit of a property."""
        return self.units.get(name) or unit_of(self.headings.get(name, name))

    def limit(self, *roles: str) -> np.ndarray:
        """The tightest of the columns with these roles, which all limit the same side."""
        none = np.full(len(self.names), NO_LIMIT[roles[0]])
        columns = [none, *(own.amounts for own in self.limits.values() if own.role in roles)]
        return np.min(columns, axis=0) if none[0] else np.max(columns, axis=0)

    @property
    def lower(self) -> np.ndarray:
        return self.limit("min")

    @property
    def upper(self) -> np.ndarray:
        return self.limit("max", "stock")

    @property
    def claimable(self) -> dict[str, np.ndarray]:
        """The columns that are limits only so long as no specification or rule names them."""
        return {
            heading: own.amounts
            for heading, own in self.limits.items()
            if heading.casefold() not in RESERVED and np.isfinite(own.amounts).all()
        }

    def claim(self, wanted: Collection[str]) -> "Table":
        """The table with those of the `claimable` columns that are `wanted` as properties."""
        for name in (own for own in wanted if own in self.unreadable):
            raise ValueError(self.unreadable[name])
        moved = {heading: cells for heading, cells in self.claimable.items() if heading in wanted}
        if not moved:
            return self
        columns = tuple((h, "property" if h in moved else was) for h, was in self.reading.columns)
        return dataclasses.replace(
            self,
            limits={heading: own for heading, own in self.limits.items() if heading not in moved},
            properties=self.properties | moved,
            reading=self.reading._replace(columns=columns),
        )

    def check_limits(self) -> None:
        """Refuse limits that contradict themselves."""
        lower, least = self.lower, self.limit("min_if_used")
        floors = np.where(lower > 0, np.maximum(lower, least), 0)
        for heading, (role, amounts) in self.limits.items():
            for i in () if NO_LIMIT[role] else np.flatnonzero(amounts < 0):
                raise ValueError(
                    f"{_cell(self.names[i], heading)} is negative. Write 0 for no limit."
                )
            for i in np.flatnonzero(amounts < floors) if NO_LIMIT[role] else ():
                raise ValueError(
                    f"{_cell(self.names[i], heading)} is {amounts[i]:g}, below the lower limit "
                    f"{floors[i]:g}. Swap or correct them."
                )


def read_table(components: Any, asked: Callable[[list[str], list[str]], list[str]]) -> Table:
    """The table in a dict of dicts or a DataFrame.

    `asked` gives the names that are known to be properties, from the headings and the components.
    """
    rows = _rows_of_frame(components) if hasattr(components, "iloc") else _rows_of_dict(components)
    _check_names(rows)
    headings = list(dict.fromkeys(heading for row in rows.values() for heading in row))
    wanted = asked(headings, list(rows))
    roles = _roles(headings, wanted)
    columns = {heading: _column(rows, heading, role) for heading, role in roles.items()}
    unsure = (h for h, role in roles.items() if role == "property" and h not in wanted)
    warnings = [*filter(None, map(doubt_about, unsure)), *mixed_units("components", roles)]
    meanings = tuple((heading, MEANINGS[role]) for heading, role in roles.items())
    table = assemble(tuple(rows), roles, columns, Reading(meanings, (), tuple(warnings)))
    if not hasattr(components, "iloc"):
        return table
    # A frame has often been read from somebody else's sheet.
    suspects = {h: own for h, own in table.properties.items() if may_be_limit(h, own)}
    return dataclasses.replace(table, suspects=suspects)


def may_be_limit(heading: str, cells: np.ndarray) -> bool:
    """Whether a column that was taken for a property could limit the amounts instead."""
    unit = unit_of(heading)
    measured = unit and unit.known and unit.kind not in ("mass", "volume") and unit.size != 1e-2
    return not measured and not (cells < 0).any() and doubt_about(heading) is None


def assemble(
    names: tuple[str, ...], roles: dict[str, str], columns: dict[str, np.ndarray], reading: Reading
) -> Table:
    """A table from its columns and their roles."""
    (cost,) = (cells for heading, cells in columns.items() if roles[heading] == "cost")
    limits = {h: Limit(roles[h], cells) for h, cells in columns.items() if roles[h] in NO_LIMIT}
    properties = {h: cells for h, cells in columns.items() if roles[h] == "property"}
    return Table(names, cost, limits, properties, reading)


def _check_names(rows: Rows) -> None:
    if not rows:
        raise ValueError("components is empty. Give at least one component.")
    seen: dict[str, str] = {}
    for name in rows:
        role = role_of_row(name)
        if role == "summary":
            raise ValueError(f"components: row {name!r} looks like a summary. Drop or rename it.")
        if role is not None:
            raise ValueError(
                f"components: row {name!r} looks like specifications, not a component. Move its "
                "numbers to specs, or rename it."
            )
        if seen.setdefault(name.casefold(), name) != name:
            raise ValueError(
                f"components: the rows {seen[name.casefold()]!r} and {name!r} differ only in "
                "letter case, so one is likely repeated. Rename one or drop it."
            )


def _roles(headings: list[str], wanted: Collection[str]) -> dict[str, str]:
    """What each column is. A reserved heading has its role even if it is `wanted`."""
    priced = any(RESERVED.get(heading.casefold()) == "cost" for heading in headings)
    loose = [] if "cost" in map(role_of, headings) else list(filter(heads_prices, headings))
    roles: dict[str, str] = {}
    first: dict[str, str] = {}
    for heading in headings:
        role = RESERVED.get(heading.casefold())
        if role is None and heading not in wanted:
            role = "cost" if heading in loose else role_of(heading)
            # Beside a column "cost", another such as "price_2020" is only a figure to report.
            role = None if role == "cost" and priced else role
            unsure = role is None or (role != "cost" and "%" in heading)
            if unsure and (near := lookalike(heading)):
                raise ValueError(
                    f"components: the column {heading!r} looks like a limit. Did you mean "
                    f"{near!r}? If it is a property, list it in specs, as {heading!r}: "
                    "(None, None)."
                )
        sole = role == "cost" or heading.casefold() in RESERVED
        if role is not None and sole and first.setdefault(role, heading) != heading:
            raise ValueError(
                f"components: the columns {first[role]!r} and {heading!r} mean the same. Keep one."
            )
        roles[heading] = role or "property"
    if "cost" not in first:
        raise ValueError(f"components has no column 'cost'. {suggest('cost', headings)}")
    return roles


def _cell(name: str, heading: str) -> str:
    return f"components: row {name!r}, column {heading!r}"


def _rows_of_dict(components: Any) -> Rows:
    if not isinstance(components, Mapping):
        raise TypeError(
            'components must be a DataFrame or a dict of dicts, such as {"corn": {"cost": 0.2, '
            f'"protein": 9}}}}, not {type(components).__name__}. '
            "Read a file with Blend.read, or pandas.read_csv."
        )
    return {
        name: by_name(f"components: row {name!r}", row, "column")
        for name, row in by_name("components", components, "row").items()
    }


def _rows_of_frame(frame: Any) -> Rows:
    if frame.ndim != 2 or frame.index.nlevels > 1 or frame.columns.nlevels > 1:
        raise ValueError(
            "components must have one row of headings and one name for each row. If pandas read "
            "it, check sep= and decimal=, and that the first line holds the headings."
        )
    if frame.shape[1] < 2 and any(
        mark in str([frame.index.name, *frame]) for mark in (";", r"\t", "|")
    ):
        raise ValueError("components was read as one column. Give pandas the separator, sep=.")
    columns = {name: list(cells) for name, cells in by_name("components", frame, "column").items()}
    names = list(frame.index)
    if frame.index.name is None and frame.index.dtype.kind in "iu":
        # Mere row numbers: the names are in a column.
        labelled = [heading for heading in columns if heading.casefold() in _NAME_HEADINGS]
        first = [h for h in list(columns)[:1] if role_of(h) is None and _is_text(columns[h])]
        names = columns.pop((labelled or first)[0]) if labelled or first else names
    elif frame.index.name is None and any(h.casefold() in _NAME_HEADINGS for h in columns):
        raise ValueError(
            "components has names in its index and a column of names too. If pandas read it, the "
            "lines have more cells than the headings, and every column is shifted."
        )
    # In a frame, None is an empty cell like any other, not a way to say "no limit".
    rows = (
        {heading: "" if cells[i] is None else cells[i] for heading, cells in columns.items()}
        for i in range(len(names))
    )
    return named("components", zip(names, rows, strict=True), "row")


def _is_text(cells: list[Any]) -> bool:
    """Whether a column holds words, as against numbers of which a few are mistyped."""
    words = [cell for cell in cells if isinstance(cell, str) and re.search(r"[^\W\d_]", cell)]
    return 2 * len(words) > len(cells)


def _column(rows: Rows, heading: str, role: str) -> np.ndarray:
    cells, default = [], NO_LIMIT.get(role)
    for name, row in rows.items():
        if default is not None and row.get(heading) is None:
            cells.append(default)
            continue
        if heading not in row:
            _refuse_missing(rows, name, heading)
        blank = "Fill it in." if default is None else f"Write {default:g} for no limit."
        cells.append(
            number(_cell(name, heading), row[heading], infinite=bool(default), blank=blank)
        )
    return np.array(cells)


def _refuse_missing(rows: Rows, name: str, heading: str) -> None:
    """A key that one row lacks is often a key that one row misspells."""
    other = next(own for own, row in rows.items() if heading in row)
    spare = [own for own in rows[name] if own not in rows[other]]
    near = difflib.get_close_matches(heading, spare, n=1)
    hint = f"Is its {near[0]!r} the same?" if near else "Give every component each property."
    raise ValueError(f"{_cell(name, heading)} is missing, though row {other!r} has it. {hint}")
