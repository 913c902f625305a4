"""Excel workbooks, read as they are shown."""

import io
import math
import posixpath
import re
import warnings
import zipfile
from collections.abc import Iterator
from decimal import Decimal
from typing import Any
from xml.etree import ElementTree

from ..inputs import tidy
from .cells import MERGED, UNMERGE, UNSAVED, Cell
from .grid import MAX_CELLS, Refusal, Row, Sheet, gather, too_large

_MAX_UNPACKED = 50 * 10**6
#: Parsing takes time by the element, and a cell has up to three.
_MAX_ELEMENTS = 4 * MAX_CELLS
#: openpyxl pads a row with empty cells up to its last formatted one.
_MAX_PADDED = 20 * MAX_CELLS
_FORMULA = rb"<(\w+:)?f[ >/]"


def read_workbook(name: str, content: bytes) -> list[Sheet]:
    """The sheets, hidden or not."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles and extensions, which are not read
            _check_size(name, archive)
            return list(_sheets(name, content, archive))
    except (Refusal, ImportError):
        raise
    except Exception as error:  # a broken archive fails in many ways, depending on the byte
        raise ValueError(
            f"{name} is damaged, or is not an .xlsx workbook. Save it as .xlsx or CSV."
        ) from error


def _check_size(name: str, archive: zipfile.ZipFile) -> None:
    """Refuse a bomb before any of it is parsed."""
    members = archive.infolist()
    if sum(member.file_size for member in members) > _MAX_UNPACKED or len(members) > 2000:
        raise too_large(name, f"{_MAX_UNPACKED // 10**6} MB unpacked, in 2,000 parts")
    elements = 0
    for member in members:
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise zipfile.BadZipFile("a workbook is stored or deflated")
        # A bounded read also stops a part that lies about its size, by its checksum.
        with archive.open(member) as file:
            part = file.read(member.file_size + 1)
        if b"<!DOCTYPE" in part.replace(b"\0", b"") and "media/" not in member.filename:
            raise Refusal(f"{name} declares XML entities, which no spreadsheet program writes.")
        elements += part.count(b"<") - part.count(b"</")
        if elements > _MAX_ELEMENTS or part.count(b"<c ") > MAX_CELLS:
            raise too_large(name, f"{MAX_CELLS:,} cells")


def _sheets(name: str, content: bytes, archive: zipfile.ZipFile) -> Iterator[Sheet]:
    import openpyxl  # a third of a second, which a CSV file need not wait for

    book = openpyxl.load_workbook(
        io.BytesIO(content), read_only=True, data_only=True, keep_links=False
    )
    sources, settings = _sources(archive)
    # XlsxWriter, and so pandas, stores 0 for each formula and asks Excel to work it out on opening.
    placeholders = settings.get("fullCalcOnLoad") in ("1", "true")
    for sheet in book.worksheets:
        source, hidden = archive.read(sources[sheet.title]), sheet.sheet_state != "visible"
        try:
            rows = gather(name, _cells(name, sheet, _unsaved_formulas(source, placeholders)))
        except Refusal as refusal:
            yield Sheet(name, sheet.title, [], hidden=hidden, fault=str(refusal))
            continue
        _mark_merged(rows, source)
        doubts = ["is hidden, but was read."] * hidden
        if re.search(rb'<(\w+:)?(row|col) [^>]*hidden="(1|true)"', source):
            doubts.append("has hidden rows or columns, which were read too.")
        if settings.get("calcMode") == "manual" and re.search(_FORMULA, source):
            doubts.append("has formulas that are worked out only on request, and may be stale.")
        texts = tuple(f"The sheet {sheet.title!r} {doubt}" for doubt in doubts)
        yield Sheet(name, sheet.title, rows, None, texts, hidden)


def _sources(archive: zipfile.ZipFile) -> tuple[dict[str, str], dict[str, str]]:
    """The part of the archive that holds each sheet, and the workbook's settings."""

    def elements(part: str) -> list[dict[str, str]]:
        tree = ElementTree.fromstring(archive.read(part)).iter()
        return [{key.rpartition("}")[2]: text for key, text in own.items()} for own in tree]

    (book,) = (
        own["Target"].lstrip("/")
        for own in elements("_rels/.rels")
        if own.get("Type", "").endswith("/officeDocument")
    )
    folder, file = posixpath.split(book)
    links = elements(posixpath.join(folder, "_rels", f"{file}.rels"))
    targets = {own["Id"]: posixpath.join(folder, own["Target"]) for own in links if "Id" in own}
    sheets = (own for own in elements(book) if "sheetId" in own and own.get("id") in targets)
    parts = {own["name"]: posixpath.normpath(targets[own["id"]]).lstrip("/") for own in sheets}
    return parts, {key: text for own in elements(book) for key, text in own.items()}


def _unsaved_formulas(source: bytes, placeholders: bool) -> set[str]:
    """The addresses of formulas that were saved with no value, and would pass for empty or 0."""
    if not re.search(_FORMULA, source):
        return set()
    return {
        cell.get("r", "")
        for cell in ElementTree.fromstring(source).iterfind(".//{*}c[{*}f]")
        if (not cell.findtext("{*}v") and (placeholders or cell.get("t") != "str"))
        or (placeholders and cell.findtext("{*}v") in ("0", "0.0"))
    }


def _cells(name: str, sheet: Any, unsaved: set[str]) -> Iterator[list[Cell]]:
    sheet.reset_dimensions()  # some programs write them wrong
    padded = 0
    for row, cells in enumerate(sheet.iter_rows(), 1):
        padded += len(cells)
        if padded > _MAX_PADDED:
            raise too_large(name, f"{MAX_CELLS:,} cells")
        shown = (
            Cell(UNSAVED, row, column)
            if unsaved and getattr(cell, "coordinate", "") in unsaved
            else _shown(cell, row, column)
            for column, cell in enumerate(cells)
            if cell.value is not None or (unsaved and getattr(cell, "coordinate", "") in unsaved)
        )
        yield [cell for cell in shown if cell.value != ""]


def _shown(cell: Any, row: int, column: int) -> Cell:
    value = cell.value
    if isinstance(value, bool) or not isinstance(value, int | float) or not math.isfinite(value):
        return Cell(tidy(value), row, column)
    pattern = cell.number_format or ""
    # A quoted or escaped percent sign is only text, and scales nothing.
    if "%" in re.sub(r'"[^"]*"|[\\_*].', "", pattern):
        value = Decimal(repr(value)) * 100
    return Cell(float(value), row, column, "%" in re.sub(r"[_*].", "", pattern))


def _mark_merged(rows: list[Row], source: bytes) -> None:
    """Turn a number that spans several cells to text: it may be for each, or shared by all."""
    spans = dict(re.findall(r'mergeCell ref="(\w+):(\w+)"', source.decode("utf-8", "replace")))
    for row in rows if spans else ():
        for place, cell in row.items():
            if cell.address in spans and cell.numeric:
                row[place] = cell._replace(
                    value=f"{cell.text}{MERGED}{spans[cell.address]}{UNMERGE}"
                )
