"""Minimisation problems with known optima."""

from pathlib import Path

from bench.problems.base import BoxSpec, Case, Problem, SimplexSpec
from bench.problems.box import box_suite
from bench.problems.nist import missing_regressions, nist_suite
from bench.problems.simplex import missing_graphs, simplex_suite

__all__ = [
    "BoxSpec",
    "Case",
    "Problem",
    "SimplexSpec",
    "box_suite",
    "by_name",
    "missing_graphs",
    "missing_regressions",
    "nist_suite",
    "simplex_suite",
]


def by_name(data: Path) -> dict[str, Problem]:
    """Return every problem that can be built from the folder ``data``."""
    return {p.name: p for p in simplex_suite(data) + box_suite(data) + nist_suite(data)}
