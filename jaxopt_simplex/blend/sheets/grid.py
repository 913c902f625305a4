"""A sheet of cells, and the most that one may hold."""

from collections.abc import Iterable
from typing import NamedTuple

from .cells import Cell

MAX_BYTES = 20 * 10**6
MAX_CELLS = 250_000
MAX_COLUMNS = 2_000
#: Excel's own limit. Empty rows count, since even they take time to pass.
_MAX_ROWS = 2**20

#: The cells of a row that are not empty, by their place in it.
Row = dict[int, Cell]


class Refusal(ValueError):
    """A file that will not be read, as against one that a parser fails on."""


class Sheet(NamedTuple):
    """The rows of a sheet that are not empty."""

    file: str
    name: str | None  # None for a text file
    rows: list[Row]
    delimiter: str | None = None
    warnings: tuple[str, ...] = ()
    hidden: bool = False
    widths: tuple[int, ...] = ()  # of a text file's rows, empty cells included
    fault: str | None = None  # why its rows could not be read

    @property
    def title(self) -> str:
        return self.file if self.name is None else f"{self.file}, sheet {self.name!r}"

    def at(self, cell: Cell) -> str:
        """The start of a message about a cell."""
        return f"{cell.sheet or self.title}: cell {cell.address}"

    def transposed(self) -> "Sheet":
        """The sheet with its columns as rows. Each cell keeps its address."""
        columns: dict[int, Row] = {}
        for row in self.rows:
            for place, cell in row.items():
                columns.setdefault(place, {})[cell.row] = cell
        return self._replace(rows=[columns[place] for place in sorted(columns)])


def first(row: Row) -> Cell:
    """The first cell of a row that is not empty."""
    return next(iter(row.values()))


def too_large(name: str, limit: str) -> Refusal:
    return Refusal(f"{name} is too large: the limit is {limit}. Save the table by itself.")


def gather(name: str, rows: Iterable[list[Cell]]) -> list[Row]:
    """The rows that are not empty. It stops reading as soon as a limit is passed."""
    kept, count = [], 0
    for number, cells in enumerate(rows):
        count += len(cells)
        if number >= _MAX_ROWS:
            raise too_large(name, f"{_MAX_ROWS:,} rows")
        if count > MAX_CELLS:
            raise too_large(name, f"{MAX_CELLS:,} cells")
        if cells and cells[-1].column >= MAX_COLUMNS:
            raise too_large(name, f"{MAX_COLUMNS:,} columns")
        if cells:
            kept.append({cell.column: cell for cell in cells})
    return kept
