"""The progress bar."""

import contextlib
from collections.abc import Callable, Iterator

from jax import Array

from ..core.ledger import Ledger
from ..core.result import Result
from .task import Task

#: Gives, for a restart's index, the function to call after each of its batches.
Observer = Callable[[Array], Callable[[Ledger], None] | None]


@contextlib.contextmanager
def reporting(task: Task, budget: Array) -> Iterator[tuple[Observer, Callable[[Result], Result]]]:
    """The hooks for a solve's batches and for its result."""
    if task.options.progress:
        raise NotImplementedError("progress")
    yield (lambda index: None), (lambda result: result)
