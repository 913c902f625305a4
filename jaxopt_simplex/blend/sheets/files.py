"""From a file to sheets of cells."""

import codecs
import csv
import itertools
import re
from collections.abc import Iterator
from pathlib import Path

from ..headings import role_of, role_of_row
from ..inputs import tidy
from .cells import Cell, option
from .grid import MAX_BYTES, Sheet, gather, too_large
from .quotes import records
from .workbook import read_workbook

#: The longer marks come first, since that of UTF-32 begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old .xls workbook, or one with a password",
    b"%PDF": "a PDF",
    b"\x1f\x8b": "compressed with gzip",
}


def read_sheets(path: Path, encoding: str | None, delimiter: str | None) -> list[Sheet]:
    """The sheets of a workbook, or the one of a text file. The content tells which it is."""
    with path.open("rb") as file:
        content = file.read(MAX_BYTES + 1)
    if len(content) > MAX_BYTES:
        raise too_large(path.name, f"{MAX_BYTES // 10**6} MB")
    if content.startswith(b"PK\x03\x04"):
        return read_workbook(path.name, content)
    for kind in (kind for start, kind in _OTHER_FORMATS.items() if content.startswith(start)):
        raise ValueError(f"{path.name} is {kind}. Save it as .xlsx or CSV.")
    text, warnings = _decode(path.name, content, encoding)
    declared = re.match(r'"?sep=(.)"?[,;\t]*\r?\n', text, re.IGNORECASE)
    if declared:
        text = "\n" + text[declared.end() :]
    delimiter = delimiter or (declared[1] if declared else _likeliest_delimiter(text))
    strays: list[int] = []
    widths: list[int] = []
    try:
        rows = gather(path.name, _cells(text, delimiter, strays, widths))
    except csv.Error as error:
        raise ValueError(f"{path.name} cannot be read as CSV: {error}.") from None
    for row in strays[:1]:
        warnings += (f"{path.name}: a quote in row {row} is never closed, and was read as text.",)
    return [Sheet(path.name, None, rows, delimiter, warnings, widths=tuple(widths))]


def _decode(name: str, content: bytes, encoding: str | None) -> tuple[str, tuple[str, ...]]:
    """The text, and a warning if its encoding is a guess."""
    encoding = encoding or next((_MARKS[m] for m in _MARKS if content.startswith(m)), None)
    if encoding is None and content[:200].count(0) > len(content[:200]) / 8:
        encoding = (
            "utf-16-le" if content[1:200:2].count(0) > content[:200:2].count(0) else "utf-16-be"
        )
    mend = f"Give its encoding, such as {option('encoding', 'cp1251')}."
    try:
        text, guessed = content.decode(encoding or "utf-8"), False
    except LookupError:
        raise ValueError(f"encoding: there is no text encoding {encoding!r}.") from None
    except UnicodeError:
        if encoding is not None:
            raise ValueError(f"{name} is not text in {encoding}. {mend}") from None
        # Code pages agree on digits and differ in letters, so a wrong guess spoils only names.
        text, guessed = content.decode("cp1252", "replace"), True
    if re.search(r"[\x00-\x08]", text):
        raise ValueError(f"{name} is neither text nor an .xlsx workbook. Save it as one of them.")
    guess = f"{name} is not UTF-8, and was read as Windows-1252. Do names look wrong? {mend}"
    return text.rstrip("\x1a"), (guess,) * guessed


def _cells(text: str, delimiter: str, strays: list[int], widths: list[int]) -> Iterator[list[Cell]]:
    for row, fields in enumerate(records(text, delimiter, strays), 1):
        widths.append(len(fields))
        texts = ((column, tidy(field)) for column, field in enumerate(fields) if field)
        yield [Cell(own, row, column) for column, own in texts if own]


def _likeliest_delimiter(text: str) -> str:
    """The one that cuts the first lines into the most numbers and known headings."""

    def sense(delimiter: str) -> int:
        try:
            rows = list(
                itertools.islice(filter(None, _cells(text[:20_000], delimiter, [], [])), 30)
            )
        except csv.Error:
            return -1
        cells = (cell for row in rows if len(row) > 1 for cell in row)
        return sum(bool(c.numeric or role_of(c.text) or role_of_row(c.text)) for c in cells)

    return max("\t;,|", key=sense)
