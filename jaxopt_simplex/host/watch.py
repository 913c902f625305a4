"""The progress bar and the history of a solve in steps, from what each request reports."""

import dataclasses
from typing import Any

import numpy as np

from ..core.ledger import MARKS
from ..core.result import History, Result
from ..tasks.task import Options
from .progress import Display


class Watch:
    """With neither `progress` nor `history`, it does nothing."""

    def __init__(self, options: Options, every_batch: bool) -> None:
        self.display = Display(options) if options.progress else None
        self._histories: dict[int, History] | None = {} if options.history else None
        self._every_batch, self._shown = every_batch, (-1, 0.0)

    def note(self, report: np.ndarray) -> None:
        """Take in the state of a restart before one of its batches."""
        if (self.display is None and self._histories is None) or np.isnan(report[0]):
            return
        index, nfev, budget, fun, value = report.tolist()
        if self._histories is not None:
            self._record(int(index), int(nfev), fun)
        # About √n / 2 updates in n evaluations, as inside a program.
        mark = index, nfev if self._every_batch else np.ceil(nfev**0.5 / 2)
        if self.display is not None and mark != self._shown:
            self._shown = mark
            self.display.advance(index, nfev, budget, value)

    def conclude(self, result: Result) -> Result:
        """The program's result, whose `history` says only which restart won, and after how long."""
        if self.display is not None:
            self.display.conclude(result)
        if self._histories is None:
            return dataclasses.replace(result, history=None)
        index, nfev = map(int, result.history)  # type: ignore[arg-type]
        counts, fun = self._record(index, nfev, result.fun)
        return dataclasses.replace(
            result, history=History(counts.copy(), fun.astype(result.fun.dtype))
        )  # type: ignore[arg-type]

    def _record(self, index: int, nfev: int, fun: Any) -> Any:
        assert self._histories is not None
        if index not in self._histories:
            blank = np.zeros(len(MARKS), np.int32), np.full(len(MARKS), np.nan)
            self._histories[index] = History(*blank)  # type: ignore[arg-type]
        history: Any = self._histories[index]
        first = MARKS.searchsorted(nfev)
        history.nfev[first:], history.fun[first:] = nfev, fun
        return history
