"""Derivatives of a solve."""

from ..core.result import Result
from .restarts import run
from .task import Task


def solve_task(task: Task) -> Result:
    """The result of a task."""
    return run(task)
