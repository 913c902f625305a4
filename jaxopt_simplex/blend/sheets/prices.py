"""Prices that stand apart from the analyses, on another sheet or in another file."""

import itertools
from collections.abc import Iterator

from ..headings import role_of, words
from .cells import Cell, option
from .grid import Row, Sheet, first
from .layout import CODES, JOINED, Layout, find_unpriced, price_places
from .options import Options


def analyses_for(prices: Layout, sheet: Sheet) -> Layout | None:
    """The table in a sheet that lists the components of `prices`, if there is one."""
    found = [(_key(own, prices), own) for own in find_unpriced(sheet)]
    (shared, *_), layout = max(found, key=lambda own: own[0][0], default=((0,), None))
    if layout is None or shared < 2 or 2 * shared < min(len(layout.body), len(prices.body)):
        return None
    return layout


def count_properties(layout: Layout) -> int:
    """How many columns hold numbers, and are neither prices, limits nor codes."""
    return sum(
        role_of(cell.text) is None
        and not CODES & set(words(cell.text))
        and any(place in row and row[place].numeric for row in layout.body)
        for place, cell in layout.header.items()
    )


def joined(table: Layout, prices: Layout, options: Options) -> Layout:
    """The table with the columns of `prices`, row by name. They replace any of its own prices."""
    shared, here, there = _key(table, prices)
    if not shared:
        raise ValueError(
            f"{prices.sheet.title} prices none of the components in {table.sheet.title}. Name them "
            "alike in both."
        )
    listed: dict[str, Row] = {}
    for row in (own for own in prices.body if there in own):
        if (other := listed.setdefault(row[there].text.casefold(), row)) is not row:
            raise ValueError(
                f"{prices.sheet.at(row[there])} repeats {row[there].text!r} of cell "
                f"{other[there].address}. Keep one price."
            )

    def moved(row: Row) -> Row:
        cells = ((place, cell) for place, cell in row.items() if place != there)
        return {JOINED + place: cell._replace(sheet=prices.sheet.title) for place, cell in cells}

    theirs = {cell.text.casefold() for place, cell in prices.header.items() if place != there}
    replaced = {p for p, cell in table.header.items() if cell.text.casefold() in theirs} - {here}
    replaced |= set(price_places(table.header, options))

    def kept(row: Row) -> Row:
        return {place: cell for place, cell in row.items() if place not in replaced}

    body, partners = [], {}
    for row in filter(None, map(kept, table.body)):
        partner = listed.pop(row[here].text.casefold(), {}) if here in row else {}
        body.append(row | moved(partner))
        partners[first(row)] = partner

    def hole(row: Row, place: int) -> Cell:
        if partner := partners.get(first(row)):
            return prices.hole(partner, place)._replace(sheet=prices.sheet.title)
        if place in price_places(prices.header, options):
            name = row.get(here, first(row))
            raise ValueError(
                f"{table.sheet.at(name)}, {name.text!r}, has no price in {prices.sheet.title}. Add "
                f"one, or pass {option('row', 'ignore', name.text)}."
            )
        return Cell("", first(row).row, first(row).column)

    spare = [row[there].text for row in listed.values() if any(c.numeric for c in row.values())]
    warnings = [*table.sheet.warnings, *prices.sheet.warnings]
    if spare:
        warnings.append(
            f"{prices.sheet.title} prices {', '.join(map(repr, spare[:8]))}"
            f"{' and others' * (len(spare) > 8)}, which the table lacks and the recipe cannot use."
        )
    sheet = table.sheet._replace(warnings=tuple(dict.fromkeys(warnings)))
    above = list(filter(None, map(kept, table.above)))
    return Layout(sheet, kept(table.header) | moved(prices.header), body, above, hole)


def _key(table: Layout, prices: Layout) -> tuple[int, int, int]:
    """The most labels that a column of each share, and the places of those columns."""
    pairs = itertools.product(_labels(table), list(_labels(prices)))
    shared = ((len(ours & theirs), here, there) for (here, ours), (there, theirs) in pairs)
    return max(shared, key=lambda own: own[0], default=(0, 0, 0))


def _labels(layout: Layout) -> Iterator[tuple[int, set[str]]]:
    for place in sorted({place for row in layout.body for place in row}):
        coded = place in layout.header and CODES & set(words(layout.header[place].text))
        cells = (row[place] for row in layout.body if place in row)
        if labels := {cell.text.casefold() for cell in cells if coded or not cell.numeric}:
            yield place, labels
