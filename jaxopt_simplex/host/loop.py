"""A solve in steps: a plain Python loop that evaluates what a compiled solver asks for."""

import dataclasses
import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..core.problem import Need
from ..core.result import Result
from ..staging.steps.inline import inline
from ..staging.steps.run import Run, Unprepared
from ..staging.waiting import Compiling
from ..tasks.outside import Outside, Shapes
from .black_box import BlackBox
from .call import Request, interleaved
from .clock import out_of_time
from .evaluation import Batch, Function
from .formulas import Evaluator
from .gradients import function_for
from .interrupt import attach_result
from .memo import new_batch
from .watch import Watch


class Functions(NamedTuple):
    """The user's functions, as the loop calls them."""

    boxes: list[Function]
    formulas: Evaluator | None
    outside: Outside
    shapes: Shapes
    pure: bool  # they run none of the user's Python


@dataclasses.dataclass
class Loop:
    """Answers a program's requests, on the user's thread and with the user's JAX settings."""

    begin: Callable[..., Run]  # makes a run, from a snapshot if given one
    functions: Functions
    seconds: float | None
    watch: Watch
    compiling: Compiling
    turnstile: Any  # a context for running the steps
    present: Callable[[Result], Result]  # converts the program's output

    _batch: Batch | None = None
    _step: int | None = None  # at which the batch was asked for
    _deadline: float | None = None
    _answered: bool = False  # the first batch is begun however late it is

    def solve(self, snapshot: Any = None) -> Result:
        """Run to the end. An exception is raised again, with the result so far."""
        run = self.begin(snapshot)
        self._step, self._answered = None if self._batch is None else run.steps, False
        self._deadline = None if self.seconds is None else time.monotonic() + self.seconds
        serve = functools.partial(self._serve, run)
        try:
            in_time = self._prepared(lambda: inline(serve) if self.functions.pure else serve())
            return self._conclude(run, not in_time, None)
        except BaseException as error:
            self._suspend(run, error)
            raise

    def _prepared(self, work: Callable[[], Any]) -> Any:
        """`work()`, which goes on after each thing that it needs has been compiled."""
        while True:
            try:
                return work()
            except Unprepared as missing:
                prepare, before = missing.prepare, self.compiling.seconds
            try:
                with self.compiling:
                    prepare()
            finally:
                if self._deadline is not None:
                    self._deadline += self.compiling.seconds - before

    def _serve(self, run: Run) -> bool:
        """Answer until the program ends, or else until the time is up, which gives False."""
        deadline, boxed = self._deadline, bool(self.functions.boxes)
        with self.turnstile:
            stop = self._next(run)
        while stop is not None:
            if deadline is not None and self._answered and time.monotonic() >= deadline:
                return False
            if boxed and not self._batch_for(run, *stop).run(deadline):
                return False
            with self.turnstile:
                run.reply(*self._answer(run, *stop), False)
                self._answered = True
                stop = self._next(run)
        return True

    def _next(self, run: Run) -> tuple[Need, Request] | None:
        need, message = run.wait()
        if not isinstance(need, Need):
            return None
        request = Request(*message)
        self.watch.note(request.report)
        return need, request

    def _answer(self, run: Run, need: Need, request: Request) -> tuple[np.ndarray, np.ndarray]:
        """The table, with what the black boxes have given so far, and the mask of those called."""
        boxes, formulas, outside = self.functions[:3]
        own = None if formulas is None else formulas(need, request)
        if not boxes:
            return own, request.wanted  # type: ignore[return-value]
        batch, (points, _, columns) = (
            self._batch_for(run, need, request),
            outside.table(need, request.points),
        )
        tables = [values.reshape(points, -1, columns) for values in batch.values]
        return interleaved(np, outside, need, tables, own), batch.called

    def _batch_for(self, run: Run, need: Need, request: Request) -> Batch:
        if self._batch is None or self._step != run.steps:
            boxes, _, outside, shapes, _ = self.functions
            if need != Need.VALUES:
                boxes = [function_for(*box, need, shapes) for box in boxes]
            leaves = shapes.unravel(request.points.astype(outside.dtype, copy=False))
            memo = boxes[0].box._memo
            self._batch = new_batch(memo, boxes, shapes.structure, leaves, request.wanted)
            self._step = run.steps
        return self._batch

    def _suspend(self, run: Run, error: BaseException) -> None:
        """Keep the solve as it stands for `resume`, and give the exception its result."""
        run.recover()
        batch = self._batch if self._step == run.steps else None
        if self._deadline is not None:
            self.seconds = self._deadline - time.monotonic()
        resume = functools.partial(self._resume, run.snapshot(), batch)
        try:
            run.wait()
        except Unprepared:
            # A search that is told to stop one batch sooner never enters the part that is missing.
            if not run.rewind():
                return
        attach_result(error, self._conclude(run, False, resume), bool(self.functions.boxes))

    def _resume(
        self, snapshot: Any, batch: Batch | None, box: BlackBox, executor: Any, retry: bool
    ) -> Result:
        if executor is not None:
            old = box.executor
            for other in (function.box for function in self.functions.boxes):
                if other is box or (old is not None and other.executor is old):
                    other.executor = executor
        if batch is not None and not retry:
            batch.give_up()
        self._batch = batch
        return self.solve(snapshot)

    def _conclude(self, run: Run, late: bool, resume: Callable[..., Result] | None) -> Result:
        """Hand in what has been measured, refuse the rest, and take the program's result."""
        self._prepared(functools.partial(self._refuse, run, resume is not None))
        result = self.present(self.watch.conclude(out_of_time(run.outputs(), late, np)))
        for box in (function.box for function in self.functions.boxes):
            box.last_result = result
            box._resume = None if resume is None else functools.partial(resume, box)
        return result

    def _refuse(self, run: Run, failed: bool) -> None:
        while (stop := self._next(run)) is not None:
            need, request = stop
            begun = self._step == run.steps and self._batch and self._batch.called.any()
            # The error bars of a fit that ran out of time still get their Jacobian.
            if begun or not (failed or self.functions.boxes or request.counted):
                run.reply(*self._answer(run, *stop), True)
            else:
                table = np.full(self.functions.outside.table(need, request.points), np.nan)
                run.reply(table, np.zeros_like(request.wanted), True)
