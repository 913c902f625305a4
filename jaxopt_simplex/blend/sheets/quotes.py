"""The records of a CSV file, where a stray quote must not swallow the rows after it."""

import collections
import csv
import io
import re
from collections.abc import Iterator

from .cells import Cell


def records(text: str, delimiter: str, strays: list[int]) -> Iterator[list[str]]:
    """The fields of each record. The number of one whose quote was never closed joins `strays`."""

    def reader(lines: Iterator[str], strict: bool = False) -> Iterator[list[str]]:
        return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)

    source = io.StringIO(text, newline="")
    if '"' not in text:
        yield from reader(source)
        return
    counts = (line.count(delimiter) for line in text[:50_000].splitlines())
    usual = collections.Counter(filter(None, counts)).most_common(1) or [(1, 0)]
    cuts, mark = usual[0][0], re.escape(delimiter)
    lone = re.compile(rf'(^|{mark}) *" *({mark}|$)')
    field = re.compile(rf' *(?:"((?:[^"]|"")*)" *|([^{mark}]*))(?:{mark}|$)')

    def swallows(own: str) -> bool:
        """Whether a field that spans lines holds cells of the table."""
        pieces = re.split(rf"{mark}|[\r\n]+", own)
        figures = any(Cell(piece.strip(), 0, 0).numeric for piece in pieces)
        return own.count(delimiter) >= cuts and figures and re.search("[\r\n]", own) is not None

    number = 0
    while line := source.readline():
        number, after, bare = number + 1, source.tell(), line.rstrip("\r\n")
        source.seek(after - len(line))
        ditto = lone.search(bare) is not None
        try:
            fields = next(reader(iter(source.readline, ""), strict=True))
            stray = any(map(swallows, fields))
        except csv.Error:
            fields, stray = [], True
        if stray:
            strays += [number] * (bare.count('"') % 2 and not ditto)
            fields = [(a.replace('""', '"') or b) for a, b in field.findall(bare)]
            source.seek(after)
        elif ditto and delimiter in fields and len(fields) == cuts:
            fields = bare.split(delimiter)  # two ditto marks side by side
        yield fields
