"""A solve with black boxes, outside `jit`: a plain Python loop over compiled steps."""

import functools
import itertools
import time
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from ..core.result import Result
from ..staging.steps import inline
from ..staging.steps.run import Run
from .black_box import BlackBox
from .call import EVALUATE
from .clock import out_of_time
from .evaluation import Batch, Function
from .memo import new_batch
from .progress import Display

#: If this many turns take less than so many seconds, the steps are worth running inline.
_TRIAL, _BRISK = 16, 0.05


class Loop:
    """Answers a program's requests, on the user's thread and with the user's JAX settings."""

    def __init__(
        self,
        begin: Callable[..., Run],
        functions: list[Function],
        structure: Any,
        seconds: float | None,
        display: Display | None,
        present: Callable[[Result], Result],
    ) -> None:
        """`begin` makes a run, from a snapshot if given one; `present` converts its output."""
        self.begin, self.functions, self.structure = begin, functions, structure
        self.seconds, self.display, self.present = seconds, display, present
        self._batch: Batch | None = None
        self._step: int | None = None  # at which the batch was asked for
        self._answered = False  # the first batch is begun however late it is

    def solve(self, snapshot: Any = None) -> Result:
        """Run to the end. An exception is raised again, with the result so far."""
        run = self.begin(snapshot)
        self._step = None if self._batch is None else run.steps
        deadline = None if self.seconds is None else time.monotonic() + self.seconds
        try:
            in_time = self._serve(run, deadline)
        except BaseException as error:
            self._suspend(run, deadline, error)
            raise
        return self._conclude(run, not in_time, None)

    def _serve(self, run: Run, deadline: float | None) -> bool:
        """Answer until the program ends, or else until the time is up, which gives False."""
        inline.prepare()
        self._answered, alone = False, not any(function.box.executor for function in self.functions)
        turns = functools.partial(self._turns, run, deadline)
        while True:
            began, in_time = time.monotonic(), turns(range(_TRIAL))
            if in_time is None and alone and time.monotonic() - began < _BRISK:
                in_time = inline.inline(lambda: turns(itertools.count()))
            if in_time is not None:
                return in_time

    def _turns(self, run: Run, deadline: float | None, turns: Iterable[int]) -> bool | None:
        """`_serve`, or None if the `turns` run out first."""
        for _ in turns:
            if (message := self._next_request(run)) is None:
                return True
            batch = self._batch_for(run, message)
            late = deadline is not None and self._answered and time.monotonic() >= deadline
            if late or not batch.run(deadline):
                return False
            run.reply(*batch.values, batch.called, False)
            self._answered = True
        return None

    def _next_request(self, run: Run) -> list[np.ndarray] | None:
        while True:
            topic, message = run.wait()
            if topic is None or topic == EVALUATE:
                return None if topic is None else message
            assert self.display is not None
            self.display.advance(*message)
            run.reply()

    def _batch_for(self, run: Run, message: list[np.ndarray]) -> Batch:
        if self._batch is None or self._step != run.steps:
            memo = self.functions[0].box._memo
            batch = new_batch(memo, self.functions, self.structure, message[1:], message[0])
            self._batch, self._step = batch, run.steps
        return self._batch

    def _suspend(self, run: Run, deadline: float | None, error: BaseException) -> None:
        """Keep the solve as it stands for `resume`, and give the exception its result."""
        run.recover()
        batch = self._batch if self._step == run.steps else None
        if deadline is not None:
            self.seconds = deadline - time.monotonic()
        result = self._conclude(run, False, functools.partial(self._resume, run.snapshot(), batch))
        error.result = result  # type: ignore[attr-defined]
        error.add_note(
            f"The search stopped after {result.nfev} evaluations, with best value {result.fun}. "
            "The result so far is this exception's `result`, and the black box's `last_result`. "
            "Its `resume()` carries on."
        )

    def _resume(
        self, snapshot: Any, batch: Batch | None, box: BlackBox, executor: Any, retry: bool
    ) -> Result:
        if executor is not None:
            old = box.executor
            for other in (function.box for function in self.functions):
                if other is box or (old is not None and other.executor is old):
                    other.executor = executor
        if batch is not None and not retry:
            batch.give_up()
        self._batch = batch
        return self.solve(snapshot)

    def _conclude(self, run: Run, late: bool, resume: Callable[..., Result] | None) -> Result:
        """Hand in what has been measured, refuse the rest, and take the program's result."""
        while (message := self._next_request(run)) is not None:
            batch = self._batch_for(run, message)
            run.reply(*batch.values, batch.called, True)
        result = self.present(out_of_time(run.outputs(), late, np))
        if self.display is not None:
            self.display.conclude(result)
        for box in (function.box for function in self.functions):
            box.last_result = result
            box._resume = None if resume is None else functools.partial(resume, box)
        return result
