"""The contract between the runner and a suite: ``run(options: Options) -> Section``."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class Options:
    """What the command line asked for. The runner has already switched JAX to float64."""

    data: Path = Path("../shared/data")
    quick: bool = False
    instances: int = 10
    cap_scale: float = 1.0
    """Multiplies every problem's wall-clock cap."""
    patience: int = 10
    """A solver that fails this many first instances of a problem is not run on the rest."""


@dataclass(frozen=True)
class Section:
    """One suite's part of the report."""

    title: str
    method: str
    """A paragraph on what was measured, and how."""
    tables: Sequence[str] = ()
    """Markdown blocks, in order: tables, and the sentences that go between them."""
    figures: dict[str, Any] = field(default_factory=dict)
    """Matplotlib figures by caption."""


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Return a Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    cells = [[str(cell).replace("|", "\\|") for cell in line] for line in lines]
    return "\n".join(f"| {' | '.join(line)} |" for line in cells)


def figures3(value: float) -> str:
    """Format a number to three significant figures, with no exponent when it is large."""
    return f"{float(f'{value:.3g}'):,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def duration(seconds: float) -> str:
    """Format a time in the unit that suits it. An infinite one, of no success, is a dash."""
    if not abs(seconds) < float("inf"):
        return "–"
    for unit, size in (("s", 1.0), ("ms", 1e-3), ("µs", 1e-6)):
        if abs(seconds) >= size:
            return f"{figures3(seconds / size)} {unit}"
    return f"{figures3(seconds * 1e9)} ns"


def megabytes(size: float) -> str:
    """Format a number of bytes."""
    return f"{figures3(size / 1e6)} MB"


def goals(rows: Iterable[tuple[str, str, str, bool]]) -> str:
    """Return a table of (quantity, measured, goal, whether it is met)."""
    return table(
        ["Quantity", "Measured", "Goal", "Met"],
        [(*row, "yes" if met else "**no**") for *row, met in rows],
    )
