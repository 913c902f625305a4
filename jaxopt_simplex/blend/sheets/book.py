"""Which sheet holds what: the table, the prices, the specifications and the rules."""

import os
from pathlib import Path
from typing import Any

from ..expression import names_in
from ..headings import may_be_prices, role_of
from ..inputs import suggest
from ..naming import vocabulary
from ..units import without_unit
from .cells import option
from .files import read_sheets
from .grid import Sheet
from .layout import Layout, find_table, find_unpriced, is_description
from .options import Options
from .prices import analyses_for, count_properties, joined
from .rules import holds_rules
from .specs_table import holds_specs, mentions, named_for_specs


class Book:
    """The sheets of a file. `layout` is its table, and `others` are those not yet put to use."""

    def __init__(self, path: Path, options: Options) -> None:
        self.file, self.options = path.name, options
        self.sheets = read_sheets(path, options.encoding, options.delimiter)
        self.others = [sheet for sheet in self.sheets if sheet.rows or sheet.fault]
        self.notes: list[str] = []
        self.warnings: list[str] = []
        layout = self.layout = self._table()
        texts = [cell.text for cell in layout.header.values()]
        headings = {h: h for h in texts[1:] if not role_of(h) and not is_description(h)}
        self._properties = vocabulary(headings, (), loosely=True)
        labels = {c.text for row in layout.body for c in list(row.values())[:2] if not c.numeric}
        self._names = vocabulary(headings, [a for a in labels if not role_of(a)], loosely=True)

    def find(self, where: Any) -> list[Sheet] | None:
        """The sheet of this name, or the sheets of the file at this path; None if it is neither."""
        named = [own for own in self.sheets if (own.name or "").casefold() == str(where).casefold()]
        if named and named[0].name != self.layout.sheet.name:
            return self.take(named)
        return self._outside(where) if os.path.exists(where) else None

    def take(self, sheets: list[Sheet]) -> list[Sheet]:
        """Put sheets to use."""
        for sheet in (own for own in sheets if own.fault):
            raise ValueError(sheet.fault)
        self.others = [own for own in self.others if own[:2] not in [a[:2] for a in sheets]]
        return sheets

    def specs_among(self, sheets: list[Sheet], *, named: bool = False) -> list[Sheet]:
        """The sheet of specifications, if there is one. `named` sheets are known to hold it."""

        def fits(sheet: Sheet) -> bool:
            if find_table(sheet, self.options) or not sheet.rows:
                return False
            if named_for_specs(sheet):
                return (named and holds_specs(sheet)) or mentions(sheet, self._names)
            return holds_specs(sheet) and (named or mentions(sheet, self._properties))

        found = [sheet for sheet in sheets if fits(sheet)]
        found = [sheet for sheet in found if not sheet.hidden] or found
        if self.options.sheet is not None:
            found = list(filter(named_for_specs, found)) or found
        if len(found) > 1:
            raise ValueError(
                f"{found[0].file} has specifications on each of the sheets "
                f"{', '.join(repr(sheet.name) for sheet in found)}. Choose one, as in "
                f"{option('specs', found[0].name)}."
            )
        return found

    def is_meant(self, sheet: Sheet) -> bool:
        """Whether a fault in what looks like specifications is a reason to refuse the file."""
        return named_for_specs(sheet) or (self.options.sheet is None and not sheet.hidden)

    def knows(self, names: list[str]) -> bool:
        """Whether each of these holds the name of a property or a component."""
        return all(names_in(without_unit(name), self._names) for name in names)

    def own_rules(self) -> list[Sheet]:
        """The other sheets that hold rules for this table."""
        sheets = [own for own in self.others if holds_rules(own) and not holds_specs(own)]
        return self.take([own for own in sheets if mentions(own, self._names)])

    def report_unread(self) -> None:
        for sheet in self.others:
            title = f"The {'hidden ' * sheet.hidden}sheet {sheet.name!r}"
            table = find_table(sheet, self.options)
            if table and count_properties(table) and (self.options.sheet or sheet.hidden):
                self.notes.append(f"{title} was not read.")
            elif sheet.fault:
                self.warnings.append(f"{title} is too large, and was not read.")
            elif mentions(sheet, self._names) or (named_for_specs(sheet) and holds_specs(sheet)):
                self.warnings.append(
                    f"{title} may bear on the answer, but was not read. If it does, name it with "
                    "--specs, --rules or --prices (specs=, rules= or prices=)."
                )
            else:
                self.notes.append(f"{title} was not read.")

    def _outside(self, path: Any) -> list[Sheet]:
        return [own for own in read_sheets(Path(path), self.options.encoding, None) if own.rows]

    def _table(self) -> Layout:
        options, several = self.options, len(self.others) > 1
        prices = None if options.prices is None else self._prices(options.prices)
        sheets = self.others if options.sheet is None else self.take(self._named(options.sheet))
        layouts = [own for sheet in sheets if (own := find_table(sheet, options))]
        table = None
        if prices is None and not layouts and options.sheet is not None:
            lists = [own for sheet in self.others if (own := find_table(sheet, options))]
            prices = self._only([a for a in lists if analyses_for(a, sheets[0])], "prices")
        if prices is None and layouts:
            # A list of prices has fewer properties than the analyses of the same components.
            lists = [own for own in layouts if self._analyses(own, self.others)]
            if len(lists) == len(layouts):
                prices, sheets = self._only(lists, "prices"), self.others
        if prices is not None:
            self.take([prices.sheet])
            found = self._analyses(prices, sheets, fuller=options.prices is None)
            if options.prices is not None:
                found = [own for own in layouts if count_properties(own)] or found
                found = found or [own for sheet in sheets[:1] for own in find_unpriced(sheet)][:1]
            table = self._only(found, "sheet")
        table = table or self._only(layouts, "sheet")
        if table is None:
            raise self._no_table(sheets)
        self.take([table.sheet])
        self.notes += [f"The table is on the sheet {table.sheet.name!r}."] * several
        if prices is None or prices.sheet[:2] == table.sheet[:2]:
            return table
        self.notes.append(f"Prices come from {prices.sheet.title}.")
        return joined(table, prices, options)

    def _analyses(self, prices: Layout, sheets: list[Sheet], fuller: bool = True) -> list[Layout]:
        unpriced = (own for own in sheets if not find_table(own, self.options))
        found = filter(None, (analyses_for(prices, sheet) for sheet in unpriced))
        least = count_properties(prices) if fuller else 0
        # Beside a table that is whole, a sheet of more analyses is for the user to ask for.
        whole = least > (self.options.sheet is None)
        return [own for own in found if count_properties(own) > least and not whole]

    def _named(self, name: str) -> list[Sheet]:
        found = [own for own in self.sheets if (own.name or "").casefold() == name.casefold()]
        if not found:
            names = [sheet.name for sheet in self.sheets if sheet.name is not None]
            raise ValueError(f"{self.file} has no sheet {name!r}. {suggest(name, names)}")
        return found

    def _prices(self, where: Any) -> Layout:
        named = [own for own in self.sheets if (own.name or "").casefold() == str(where).casefold()]
        if not named and not os.path.exists(where):
            raise ValueError(f"prices: {os.fspath(where)!r} is no file and no sheet.")
        sheets = self.take(named) or self._outside(where)
        layouts = [own for sheet in sheets if (own := find_table(sheet, self.options))]
        prices = self._only(layouts, "prices")
        if prices is None:
            raise self._no_table(sheets, sheets[0].title if sheets else Path(where).name)
        return prices

    def _only(self, layouts: list[Layout], name: str) -> Layout | None:
        layouts = [own for own in layouts if not own.sheet.hidden] or layouts
        if len(layouts) > 1:
            names = [str(layout.sheet.name) for layout in layouts]
            raise ValueError(
                f"{layouts[0].sheet.file} has a table on each of the sheets "
                f"{', '.join(map(repr, names))}. Choose one, as in {option(name, names[0])}."
            )
        return layouts[0] if layouts else None

    def _no_table(self, sheets: list[Sheet], file: str | None = None) -> ValueError:
        self.take(sheets)
        file, rows = file or self.file, [row for sheet in sheets for row in sheet.rows[:10]]
        if len(rows) < 2:
            return ValueError(
                f"{file} has no table: it needs headings, and a row for each component."
            )
        header = max(rows, key=lambda row: (sum(not c.numeric for c in row.values()), len(row)))
        headings = [cell.text for cell in header.values()]
        if max(map(len, rows)) == 1:
            return ValueError(f"{file} was read as one column. Pass {option('delimiter', ':')}.")
        likely = list(filter(may_be_prices, headings))
        return ValueError(
            f"{file} has no column 'cost' or 'price' among {', '.join(map(repr, headings[:12]))}. "
            "Head one so, or say which it is, as in "
            f"{option('column', 'cost', likely[0] if len(likely) == 1 else 'HEADING')}. If the "
            "prices are in another file, name that with --prices (prices=)."
        )
