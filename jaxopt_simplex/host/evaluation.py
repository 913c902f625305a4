"""Calling the black boxes of a solve at one batch of points, in turn or through executors."""

import math
import time
import weakref
from collections.abc import Sequence
from concurrent import futures
from typing import Any, NamedTuple

import numpy as np
from jax.tree_util import treedef_is_leaf

from ..core.arrays import PyTree
from ..core.checks import unmasked
from ..staging.tracing import flat_residuals
from .black_box import BlackBox, workers_of
from .timeout import TimedOut, within

#: The lane of one point, or the lanes of a stack.
Lanes = Any
#: For each executor, the calls that even their worker could not give up.
_stuck: weakref.WeakKeyDictionary[Any, list[futures.Future[Any]]] = weakref.WeakKeyDictionary()


class Function(NamedTuple):
    """A black box as one solve calls it."""

    name: str
    box: BlackBox
    args: tuple[Any, ...]
    shape: tuple[int, ...]

    def checked(self, returned: Any, lead: tuple[int, ...]) -> Any:
        """What it returned for a stack of shape `lead`, with one row for each point."""
        if self.name == "residuals" and not lead:
            returned = flat_residuals(np, returned)
        value, name, shape = unmasked(returned), self.name, lead + self.shape
        if value.dtype.kind not in "fiub":
            raise TypeError(f"{name} must return real numbers, not {returned!r:.60}.")
        if not value.ndim and not lead and np.isnan(value):  # one NaN marks a failed run
            return np.full(math.prod(shape), np.nan)
        if value.size != math.prod(shape) or (value.ndim > 1 and value.shape[: len(lead)] != lead):
            hint = " A black-box constraint takes its shape from its bounds."
            hint = hint if name.startswith("constraints") else ""
            each = ", a value for each point of the stack" if lead else ""
            raise ValueError(f"{name} must return shape {shape}{each}, not {value.shape}.{hint}")
        return value.reshape(*lead, -1)


def call_once(box: BlackBox, x: PyTree, args: tuple[Any, ...]) -> Any:
    """What a black box returns on this thread, where a shape has to be learned from it."""
    if box.timeout is None:
        return box.fun(x, *args)
    if isinstance(returned := within(box.timeout, box.fun, x, *args), TimedOut):
        raise TimeoutError(
            "The black box's first call, which shows how many values it returns, took longer than "
            f"its timeout of {box.timeout:g} s. Raise that, or begin elsewhere."
        )
    return returned


class Batch:
    """The calls for one batch. What returned before an exception is kept, and `run` can go on.

    The functions are called point by point, so that a batch cut short has whole evaluations.
    """

    #: The seconds, past twice its timeout, after which a call's worker is taken to be stuck.
    grace = 30.0

    def __init__(
        self, functions: Sequence[Function], structure: Any, leaves: list[Any], wanted: np.ndarray
    ) -> None:
        self.functions, self.structure, self.leaves = functions, structure, leaves
        self.lanes = wanted.nonzero()[0].tolist()
        self.values = [np.full((len(wanted), math.prod(f.shape)), np.nan) for f in functions]
        #: The points that the first function was called at, which `nfev` counts.
        self.called = np.zeros(len(wanted), bool)
        self._settled = np.zeros((len(functions), len(wanted)), bool)
        self._failed: list[tuple[int, Lanes]] = []
        self._pending: dict[futures.Future[Any], tuple[int, Lanes]] = {}
        self._error: BaseException | None = None
        self._fresh = True
        self._deadline: float | None = None
        self._cut_short = False
        self._heard = 0.0  # when a call last began or ended

    def run(self, deadline: float | None = None) -> bool:
        """Make the calls that are left, and say whether there was time for all.

        After the first point, none is begun past the `deadline`, and one that has begun is ended.
        But one with a timeout is not waited for then, and counts as failed.
        """
        fresh, self._fresh, box = self._fresh, False, self.functions[0].box
        if fresh and len(self.functions) == 1 and not (box.executor or box.vectorized):
            return self._run_plainly(deadline)
        self._deadline, self._heard, self._cut_short = deadline, time.monotonic(), False
        self._collect(0)  # calls that outlasted a Ctrl-C; any that failed are made again
        self._failed, self._error, in_time = [], None, False
        try:
            try:
                in_time = self._begin_all(deadline)
            except Exception as error:
                self._error = self._error or error
            self._collect(0)
        except BaseException:
            self._abandon()
            raise
        if self._error is not None:
            raise self._error
        return in_time and not self._cut_short

    def give_up(self) -> None:
        """Count the calls that failed as NaN."""
        for index, lanes in self._failed:
            self._settled[index, lanes] = True
            self.called[lanes] |= index == 0

    def _run_plainly(self, deadline: float | None) -> bool:
        """`run` for one function on this thread, where each microsecond of a call counts."""
        (function,), values, called = self.functions, self.values[0], self.called
        fun, args, check = function.box.fun, function.args, function.checked
        scalar, settled = not function.shape, self._settled[0]
        lone = self.leaves[0].copy() if treedef_is_leaf(self.structure) else None
        for lane in self.lanes:
            if deadline and lane != self.lanes[0] and time.monotonic() >= deadline:
                return False
            called[lane] = True
            try:
                value = fun(self._point(lane) if lone is None else lone[lane], *args)
                values[lane] = value if scalar and isinstance(value, float) else check(value, ())
            except Exception:
                self._failed.append((0, lane))
                raise
            settled[lane] = True
        return True

    def _begin_all(self, deadline: float | None) -> bool:
        """Make or submit the calls, until one fails or the time is up."""
        boxes = [function.box for function in self.functions]
        # What works elsewhere, or on a whole stack, goes first.
        ranks = [(not box.executor, not box.vectorized, index) for index, box in enumerate(boxes)]
        together = any(box.vectorized for box in boxes)
        # Few calls are queued, since none can be taken back: Dask would cancel a running one too.
        workers = {id(box.executor): workers_of(box.executor) for box in boxes if box.executor}
        room = sum(count or math.inf for count in workers.values()) * (1 if deadline else 2)
        for number, group in enumerate([self.lanes] if together else [[a] for a in self.lanes]):
            if workers:
                self._collect(room - 1)
            if self._error or (deadline and number and time.monotonic() >= deadline):
                return False
            for *_, index in sorted(ranks):
                self._begin(index, group, workers.get(id(boxes[index].executor)) or 1)
        return True

    def _point(self, lanes: Lanes) -> PyTree:
        """A copy, since a function may scribble on its input."""
        return self.structure.unflatten([leaf[lanes].copy() for leaf in self.leaves])

    def _begin(self, index: int, group: list[int], workers: int) -> None:
        """Call one function at a group of points, or submit those calls."""
        _, box, args, _ = self.functions[index]
        parts: Any = [lane for lane in group if not self._settled[index, lane]]
        if box.vectorized and parts:
            stack = np.array(parts)
            parts = [stack] if workers == 1 else np.array_split(stack, min(workers, len(stack)))
        for lanes in parts:
            if box.executor:
                timed = () if box.timeout is None else (within, box.timeout)
                future = box.executor.submit(*timed, box.fun, self._point(lanes), *args)
                self._pending[future], self._heard = (index, lanes), time.monotonic()
                continue
            if index == 0:
                self.called[lanes] = True
            try:
                self._store(index, lanes, box.fun(self._point(lanes), *args))
            except Exception:
                self._failed.append((index, lanes))
                raise

    def _store(self, index: int, lanes: Lanes, returned: Any) -> None:
        lead = getattr(lanes, "shape", ())
        if not isinstance(returned, TimedOut):
            self.values[index][lanes] = self.functions[index].checked(returned, lead)
        self._settled[index, lanes] = True

    def _collect(self, most: float) -> None:
        """Wait until at most so many calls are out."""
        until = futures.FIRST_COMPLETED if most else futures.ALL_COMPLETED
        while len(self._pending) > most:
            # Without a timeout, Ctrl-C would not end the wait on Windows.
            left = 0 if self._deadline is None else self._deadline - time.monotonic()
            futures.wait(self._pending, left if 0 < left < 1 else 1, until)
            self._take_finished()
            self._drop_overdue()

    def _drop_overdue(self) -> None:
        """Stop waiting for calls with a timeout, at the deadline or if their workers are stuck.

        A worker keeps its own time, which it cannot do under a call that holds Python's lock.
        """
        now = time.monotonic()
        late, silence = self._deadline is not None and now >= self._deadline, now - self._heard
        for future, (index, lanes) in list(self._pending.items()):
            box = self.functions[index].box
            if box.timeout is None:
                continue
            if late:
                self._cut_short = True
                # Dask would cancel a running call too, but it does not show which are running.
                begun = not future.cancel()
            elif silence < 2 * box.timeout + self.grace:
                continue
            elif begun := future.running():
                _stuck.setdefault(box.executor, []).append(future)
                self._heard = now
            elif self._heard < now and _all_stuck(box.executor):
                future.cancel()
                self._error = self._error or TimeoutError(
                    "Every worker is stuck in a call that its timeout could not end. End those "
                    "workers, and give the black box's resume() a new executor."
                )
            else:
                continue
            self.called[lanes] |= begun and index == 0
            self._settled[index, lanes] = begun
            del self._pending[future]

    def _take_finished(self) -> None:
        for future in [future for future in self._pending if future.done()]:
            index, lanes = self._pending[future]
            error = futures.CancelledError() if future.cancelled() else future.exception()
            lost = isinstance(error, futures.BrokenExecutor | futures.CancelledError)
            self.called[lanes] |= index == 0 and not lost
            if error is None:
                try:
                    self._store(index, lanes, future.result())
                except (TypeError, ValueError) as wrong:
                    error = wrong
            if error is not None:
                self._failed.append((index, lanes))
                self._error = self._error or error
            del self._pending[future]
            self._heard = time.monotonic()

    def _abandon(self) -> None:
        """At Ctrl-C, keep what has returned and wait for nothing. `run` takes up what goes on."""
        self._take_finished()
        self._pending = {future: at for future, at in self._pending.items() if not future.cancel()}


def _all_stuck(executor: Any) -> bool:
    stuck = sum(not future.done() for future in _stuck.get(executor, ()))
    return stuck >= (workers_of(executor) or math.inf)
