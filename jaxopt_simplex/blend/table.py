"""Reading a table of components. Whatever could be misread is refused, by row and column."""

import difflib
import math
import numbers
import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping
from decimal import Decimal
from typing import Any, NamedTuple

import jax
import numpy as np

#: The headings, in any case, of the columns that are not properties.
_ROLES = {
    **dict.fromkeys(("cost", "price"), "cost"),
    **dict.fromkeys(("lower", "min", "minimum"), "lower"),
    **dict.fromkeys(("upper", "max", "maximum"), "upper"),
}
_NAME_HEADINGS = ("name", "component", "ingredient")
_SUMMARIES = ("total", "totals", "grand total", "sum", "average", "mean")
_NO_LIMIT = {"lower": 0.0, "upper": math.inf}
_NUMERAL = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf)", re.ASCII | re.IGNORECASE)

Rows = dict[str, dict[str, Any]]


class Table(NamedTuple):
    """The numbers of a table, each column in the order of `names`."""

    names: tuple[str, ...]
    cost: np.ndarray
    lower: np.ndarray
    upper: np.ndarray | None
    properties: dict[str, np.ndarray]


def suggest(name: Any, known: Iterable[str]) -> str:
    """The end of a message about an unknown name: its nearest match, or what there is."""
    folded = {own.casefold(): own for own in known}
    near = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    if near:
        return f"Did you mean {folded[near[0]]!r}?"
    listed = ", ".join(map(repr, list(folded.values())[:12]))
    return (
        f"Choose from {listed}{', …' if len(folded) > 12 else ''}." if folded else "There is none."
    )


def tidy(name: Any) -> str:
    """A name without the differences that cannot be seen."""
    return " ".join(unicodedata.normalize("NFC", str(name)).replace("\ufeff", "").split())


def by_name(
    owner: str, given: Any, kind: str, known: Collection[str] | None = None
) -> dict[str, Any]:
    """A mapping, Series or DataFrame as a dict with tidy keys, none repeated or unknown."""
    if not hasattr(given, "items"):
        raise TypeError(f"{owner} must be a dict with a key for each {kind}, not {given!r:.60}.")
    return _named(owner, given.items(), kind, known)


def _named(
    owner: str, pairs: Iterable[tuple[Any, Any]], kind: str, known: Collection[str] | None = None
) -> dict[str, Any]:
    named: dict[str, Any] = {}
    for place, (key, value) in enumerate(pairs, 1):
        name = tidy(key)
        if _is_empty(key) or re.fullmatch(r"Unnamed: \d+", name):
            raise ValueError(f"{owner}: {kind} number {place} has no name. Name it or drop it.")
        # pandas reads a second "octane" as "octane.1".
        first = name if name in named else re.sub(r"\.1$", "", name)
        if first in named and (first == name or kind == "column"):
            raise ValueError(
                f"{owner}: the {kind} {first!r} is repeated, as numbers "
                f"{list(named).index(first) + 1} and {place}. Rename one or drop it."
            )
        if known is not None and name not in known:
            raise ValueError(f"{owner}: there is no {kind} {name!r}. {suggest(name, known)}")
        named[name] = value
    return named


def _is_empty(cell: Any) -> bool:
    if isinstance(cell, str):
        return not tidy(cell)
    nan = isinstance(cell, float | np.floating | Decimal) and math.isnan(cell)
    return nan or cell is None or type(cell).__name__ in ("NAType", "NaTType")


def number(where: str, cell: Any, *, infinite: bool = False, blank: str = "Fill it in.") -> float:
    """One cell as a float. Text passes only if it is a plain numeral, as a CSV reader gives."""
    if isinstance(cell, jax.core.Tracer):
        raise TypeError(f"{where} is traced. Pass traced numbers to Blend.solve instead.")
    if isinstance(cell, jax.Array | np.ndarray) and not cell.ndim:
        cell = cell.item()
    if _is_empty(cell):
        raise ValueError(f"{where} is empty. {blank}")
    if isinstance(cell, str) and not _NUMERAL.fullmatch(cell.strip()):
        hint = "Write a plain number, with no unit; drop a column that holds notes."
        if re.fullmatch(r"[+-]?\d+,\d+", cell.strip()):
            marks = (".", "") if cell.strip()[-4:-3] == "," else (".",)
            readings = " or ".join(cell.strip().replace(",", mark) for mark in marks)
            hint = f'Did you mean {readings}? Give pandas decimal="," or thousands=",".'
        raise ValueError(f"{where} holds the text {cell!r:.60}, not a number. {hint}")
    if isinstance(cell, bool) or not isinstance(cell, str | numbers.Real | Decimal):
        raise TypeError(f"{where} must be a number, not {cell!r:.60}.")
    if math.isinf(float(cell)) and not infinite:
        raise ValueError(f"{where} must be finite, not {cell}.")
    return float(cell)


def read_table(components: Any, wanted: Collection[str]) -> Table:
    """The table in a dict of dicts or a DataFrame. `wanted` are known to be properties."""
    rows = _rows_of_frame(components) if hasattr(components, "iloc") else _rows_of_dict(components)
    if not rows:
        raise ValueError("components is empty. Give at least one component.")
    for name in rows:
        if name.casefold().rstrip(":") in _SUMMARIES:
            raise ValueError(f"components: row {name!r} looks like a summary. Drop or rename it.")
    headings = list(dict.fromkeys(heading for row in rows.values() for heading in row))
    roles: dict[str, str] = {}
    for heading in headings:
        role = _ROLES.get(heading.casefold())
        if role is not None and roles.setdefault(role, heading) != heading:
            raise ValueError(
                f"components: the columns {roles[role]!r} and {heading!r} mean the same. Keep one."
            )
    if "cost" not in roles:
        raise ValueError(f"components has no column 'cost'. {suggest('cost', headings)}")
    properties = [heading for heading in headings if heading not in roles.values()]
    for heading in properties:
        if heading not in wanted:
            _refuse_lookalike(heading)
    columns = {role: _column(rows, heading, role) for role, heading in roles.items()}
    lower, upper = columns.get("lower", np.zeros(len(rows))), columns.get("upper")
    for index, name in enumerate(rows):
        if lower[index] < 0:
            raise ValueError(f"{_cell(name, roles['lower'])} is negative. Write 0 for no limit.")
        if upper is not None and upper[index] < lower[index]:
            raise ValueError(
                f"{_cell(name, roles['upper'])} is {upper[index]:g}, below the lower limit "
                f"{lower[index]:g}. Swap or correct them."
            )
    values = {heading: _column(rows, heading, None) for heading in properties}
    return Table(tuple(rows), columns["cost"], lower, upper, values)


def _cell(name: str, heading: str) -> str:
    return f"components: row {name!r}, column {heading!r}"


def _rows_of_dict(components: Any) -> Rows:
    if not isinstance(components, Mapping):
        raise TypeError(
            'components must be a DataFrame or a dict of dicts, such as {"corn": {"cost": 0.2, '
            f'"protein": 9}}}}, not {type(components).__name__}. Read a file with pandas.read_csv.'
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
        first = [
            h for h in list(columns)[:1] if h.casefold() not in _ROLES and _is_text(columns[h])
        ]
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
    return _named("components", zip(names, rows, strict=True), "row")


def _is_text(cells: list[Any]) -> bool:
    """Whether a column holds words, as against numbers of which a few are mistyped."""
    words = [cell for cell in cells if isinstance(cell, str) and re.search(r"[^\W\d_]", cell)]
    return 2 * len(words) > len(cells)


def _refuse_lookalike(heading: str) -> None:
    """A limit under a heading such as "max %" would pass for a property, and bind nothing."""
    limits = [word for word, role in _ROLES.items() if role != "cost"]
    for word in re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading).casefold()):
        for near in difflib.get_close_matches(word, limits, n=1, cutoff=0.85):
            raise ValueError(
                f"components: the column {heading!r} looks like a limit. Did you mean {near!r}? "
                f"If it is a property, list it in specs, as {heading!r}: (None, None)."
            )


def _column(rows: Rows, heading: str, role: str | None) -> np.ndarray:
    cells, default = [], _NO_LIMIT.get(role or "")
    for name, row in rows.items():
        if default is not None and row.get(heading) is None:
            cells.append(default)
            continue
        if heading not in row:
            _refuse_missing(rows, name, heading)
        blank = "Fill it in." if default is None else f"Write {default:g} for no limit."
        cells.append(
            number(_cell(name, heading), row[heading], infinite=role == "upper", blank=blank)
        )
    return np.array(cells)


def _refuse_missing(rows: Rows, name: str, heading: str) -> None:
    """A key that one row lacks is often a key that one row misspells."""
    other = next(own for own, row in rows.items() if heading in row)
    spare = [own for own in rows[name] if own not in rows[other]]
    near = difflib.get_close_matches(heading, spare, n=1)
    hint = f"Is its {near[0]!r} the same?" if near else "Give every component each property."
    raise ValueError(f"{_cell(name, heading)} is missing, though row {other!r} has it. {hint}")
