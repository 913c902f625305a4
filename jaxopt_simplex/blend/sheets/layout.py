"""Finding the table in a sheet, and what each of its rows and columns is."""

import re
from collections.abc import Callable, Collection, Iterator
from typing import NamedTuple

from ..expression import names_in
from ..headings import (
    NO_LIMIT,
    RESERVED,
    heads_prices,
    is_plain_label,
    lookalike,
    match,
    role_of,
    role_of_row,
    words,
)
from ..inputs import suggest
from ..naming import vocabulary
from .cells import Cell, option
from .grid import Row, Sheet, first
from .marks import role_of_marks
from .options import Options

_NAMES = {"name", "component", "ingredient", "material", "feedstuff", "feed", "food", "item"}
_NAMES |= {"product", "stream", "description", "rohstoff", "zutat", "nom", "nombre"}
CODES = {"code", "id", "sku", "no", "nr", "number", "ref", "index", "lot", "unnamed"}
REMARKS = {
    "supplier",
    "vendor",
    "note",
    "notes",
    "comment",
    "comments",
    "date",
    "remark",
    "remarks",
}
#: Added to the places of the columns that were joined from another sheet.
JOINED = 2**21


class Layout(NamedTuple):
    """A table in a sheet, with a row for each component."""

    sheet: Sheet
    header: Row
    body: list[Row]
    above: list[Row]
    joined_hole: Callable[[Row, int], Cell] | None = None

    def hole(self, row: Row, place: int) -> Cell:
        """The cell of a row at a place, empty or not."""
        if place >= JOINED and self.joined_hole is not None:
            return row.get(place) or self.joined_hole(row, place - JOINED)
        known, own = next(iter(row.items()))
        if known != own.column:  # the table was turned
            return row.get(place, Cell("", place, own.column))
        return row.get(place, Cell("", own.row, place))


def price_places(header: Row, options: Options) -> list[int]:
    """The columns that are said to hold prices, or else those whose headings say so best."""
    texts = {place: cell.text for place, cell in header.items() if not cell.numeric}
    chosen = [p for p, text in texts.items() if options.columns.get(text.casefold()) == "cost"]
    texts = {p: text for p, text in texts.items() if text.casefold() not in options.columns}
    plain = [place for place, text in texts.items() if role_of(text) == "cost"]
    return chosen or plain or [place for place, text in texts.items() if heads_prices(text)]


def find_table(sheet: Sheet, options: Options) -> Layout | None:
    """The table under the fullest row of headings that has a price among them."""
    return next(_tables(sheet, lambda row: bool(price_places(row, options))), None)


def find_unpriced(sheet: Sheet) -> Iterator[Layout]:
    """What the table in a sheet may be if it has no prices: either way up."""
    return _tables(sheet, lambda row: not any(cell.numeric for cell in row.values()))


def _tables(sheet: Sheet, heads: Callable[[Row], bool]) -> Iterator[Layout]:
    for turn in (False, True):
        turned = sheet.transposed() if turn else sheet
        rows = turned.rows
        # In a table that lies on its side, a lone "cost" heads nothing.
        places = [
            i
            for i, row in enumerate(rows[:-1][:100])
            if 2 * sum(not cell.numeric for cell in row.values()) > len(row) > 1 and heads(row)
        ]
        if places:
            start = max(places, key=lambda i: len(rows[i]))
            yield _with_units(Layout(turned, rows[start], rows[start + 1 :], rows[:start]))


def _with_units(layout: Layout) -> Layout:
    """Join a second row of headings, such as one of units, to the first."""
    header, (row, *body) = dict(layout.header), layout.body
    label = row.get(min(header))
    if any(cell.numeric for cell in row.values()) or len(row) < 2:
        return layout
    if label is not None and label.text.casefold() not in ("unit", "units", "-"):
        return layout
    for place, cell in row.items():
        if cell is not label and cell.text != "-":
            text = (
                f"{header[place].text} ({cell.text.strip('()[]')})"
                if place in header
                else cell.text
            )
            header[place] = header.get(place, cell)._replace(value=text)
    return layout._replace(header=dict(sorted(header.items())), body=body)


def column_roles(layout: Layout, options: Options, wanted: Collection[str]) -> dict[int, str]:
    """The role at each place that holds anything. `wanted` are the headings of properties."""
    sheet, header = layout.sheet, layout.header
    texts = [cell.text.casefold() for cell in header.values()]
    for unknown in (heading for heading in options.columns if heading not in texts):
        hint = suggest(unknown, (cell.text for cell in header.values()))
        raise ValueError(f"columns: {sheet.title} has no column {unknown!r}. {hint}")
    places = sorted({*header, *(place for row in layout.body for place in row)})
    prices = price_places(header, options)
    roles = {place: _column_role(layout, place, options, wanted, prices) for place in places}
    if "name" not in roles.values():
        roles[_place_of_names(layout, roles)] = "name"
    roles = {
        place: role if role not in ("text", "code") else "ignore" for place, role in roles.items()
    }
    seen: dict[str, Cell] = {}
    for place, cell in (
        (place, cell) for place, cell in header.items() if roles[place] != "ignore"
    ):
        # "Co" and "CO" are two properties, if the specifications say so.
        keys = [cell.text, *([] if cell.text in wanted else [cell.text.casefold() + " "])]
        keys += [roles[place] + "\n"] if roles[place] in ("cost", "name") else []
        for other in (seen[key] for key in keys if seen.setdefault(key, cell) is not cell):
            if other.text.casefold() == cell.text.casefold():
                raise ValueError(
                    f"{sheet.title}: the column {cell.text!r} is repeated, in cells "
                    f"{other.address} and {cell.address}. Rename one or drop it."
                )
            raise ValueError(
                f"{sheet.title}: cells {other.address} ({other.text!r}) and {cell.address} "
                f"({cell.text!r}) both head a {roles[place]}. Drop one, or pass "
                f"{option('column', 'ignore', cell.text)}."
            )
    return roles


def _column_role(
    layout: Layout, place: int, options: Options, wanted: Collection[str], prices: list[int]
) -> str:
    """A role of `MEANINGS`, or else "text" or "code" for a column that may hold the names."""
    cells = [row[place] for row in layout.body if place in row]
    numbers = [cell for cell in cells if cell.numeric]
    if place not in layout.header:
        if numbers and place > min(layout.header):
            raise ValueError(
                f"{layout.sheet.at(numbers[0])} holds a number, but its column has no heading. "
                "Head or remove it. In a CSV file, check its row for a comma that shifts the cells."
            )
        return "code" if 2 * len(numbers) > len(cells) else "text"
    cell = layout.header[place]
    heading, own = cell.text, set(words(cell.text))
    if heading.casefold() in options.columns:
        return options.columns[heading.casefold()]
    role = RESERVED.get(heading.casefold()) or ("property" if heading in wanted else None)
    known = "cost" if place in prices else role_of(heading)
    if role is None and (marks := role_of_marks(heading, cells, known)):
        return marks
    role = role or known
    if role == "cost" and place not in prices:
        return "ignore"  # the user has named another
    if role is not None:
        return role
    if any(re.search(r"\d", cell.text) for cell in cells) and (near := lookalike(heading)):
        raise ValueError(
            f"{layout.sheet.at(cell)}: the column {heading!r} looks like a limit. Say what it is, "
            f"as in {option('column', role_of(near), heading)}; or one of "
            f"{', '.join(repr(own) for own in NO_LIMIT if own != role_of(near))}, 'property' or "
            "'ignore'."
        )
    if not cells or own & REMARKS:
        return "ignore"
    if is_code(heading):
        return "code"
    words_in = [cell for cell in cells if not cell.numeric and cell.text != "-"]
    named = own & _NAMES and own <= _NAMES | {"raw"}
    return "text" if named or 2 * len(words_in) > len(cells) else "property"


def is_code(heading: str) -> bool:
    own = set(words(heading))
    return (
        bool(own & CODES and own <= CODES | _NAMES | {"raw", "part", "article"}) or heading == "#"
    )


def is_description(heading: str) -> bool:
    """Whether a column of text only describes a component, by its heading."""
    own = {word.removesuffix("s") for word in words(heading)}
    return is_code(heading) or bool(
        own & {*_NAMES, *REMARKS, "category", "group", "type", "origin"}
    )


def _place_of_names(layout: Layout, roles: dict[int, str]) -> int:
    """A column headed as names, or else the first full one of text, or else one of codes."""

    def rank(place: int) -> tuple[bool, ...]:
        heading = layout.header[place].text if place in layout.header else ""
        own = {word.removesuffix("s") for word in words(heading)}
        sparse = 2 * sum(place in row for row in layout.body) < len(layout.body)
        return sparse, roles[place] == "code", not own & _NAMES, "name" not in own

    places = [place for place, role in roles.items() if role in ("text", "code")]
    if not places:
        raise ValueError(
            f"{layout.sheet.title} has no column with names in it. Add one, or say which it is, as "
            f"in {option('column', 'name', 'HEADING')}."
        )
    return min(places, key=rank)


def row_role(layout: Layout, row: Row, roles: dict[int, str], options: Options) -> tuple[Cell, str]:
    """A row's label, and its role: one of `ROW_ROLES`, "summary" or "remark"."""
    names = next(place for place, role in roles.items() if role == "name")
    # "Min" may stand in any column of text, such as that of the codes.
    texts = [cell for p, cell in row.items() if roles.get(p, "ignore") == "ignore"]
    label = row.get(names) or next((cell for cell in texts if role_of_row(cell.text)), None)
    data = [cell for p, cell in row.items() if roles.get(p) not in ("name", "ignore", None)]
    if label is not None and label.text.casefold() in options.rows:
        return label, options.rows[label.text.casefold()]
    prices = [cell for place, cell in row.items() if roles.get(place) == "cost"]
    priced = any(cell.numeric and re.search("[1-9]", cell.text) for cell in prices)
    if label and priced and role_of_row(label.text) and not is_plain_label(label.text):
        raise ValueError(
            f"{layout.sheet.at(label)}: the row {label.text!r} has a price, but its name is like "
            f"that of a summary or a limit. Pass {option('row', 'component', label.text)}; or "
            "'ignore', 'min' or 'max'."
        )
    if label is not None and role_of_row(label.text) in ("min", "max"):
        return label, str(role_of_row(label.text))
    if not data or (len(row) == 1 and not data[0].numeric):
        return label or first(row), "remark"
    if label is None:
        raise ValueError(
            f"{layout.sheet.at(layout.hole(row, names))} is empty, but its row has figures. Name "
            "the component, or remove the row."
        )
    role = role_of_row(label.text)
    if not prices and words(label.text)[:1] == ["total"] and role is None:
        return label, "summary"
    if role == "unclear":
        raise ValueError(
            f"{layout.sheet.at(label)}: the row {label.text!r} looks like specifications, not a "
            "component, and does not say which are least and which greatest. Write rows 'Min' and "
            f"'Max', or pass {option('row', 'min', label.text)}; or 'max', 'exact', 'ignore' or "
            "'component'."
        )
    return label, role or "component"


def headings_for(names: Collection[str], layout: Layout) -> dict[str, str]:
    """The headings that specifications or rules of these names refer to, and by which name."""
    headings = [cell.text for cell in layout.header.values()]
    found: dict[str, str] = {}
    # Longer names among the components hide those of headings: "Tank 4" is not "Tank".
    labels = {cell.text for row in layout.body for cell in row.values() if not cell.numeric}
    known = vocabulary({own: own for own in headings}, labels, loosely=True)
    for name in names:
        whole = match(name, headings)
        for part in [name] if whole else re.split("[/:]", name):
            heading = match(part.strip(), headings)
            if heading is not None:
                found.setdefault(heading, part.strip())
    for name in (own for own in names if not match(own, headings)):
        for leaf in (own for own in names_in(name, known) if own.kind == "property"):
            found.setdefault(leaf.value, leaf.value)
    return found
