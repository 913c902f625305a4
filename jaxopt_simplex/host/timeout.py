"""A time limit for one call, kept by the worker that makes it. Workers import this, and no JAX.

So the time in a queue does not count, and a call that hangs costs its executor no worker.
"""

import contextlib
import contextvars
import ctypes
import math
import numbers
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any


class TimedOut:
    """What stands for the value of a call that took too long."""


def as_timeout(timeout: Any, executor: Any) -> float | None:
    """The `timeout` of a black box in seconds, or an error that says what to pass."""
    if timeout is None:
        return None
    if isinstance(timeout, bool) or not isinstance(timeout, numbers.Real):
        raise TypeError(f"timeout must be a number of seconds or None, not {timeout!r:.60}.")
    if not 0 < float(timeout) < math.inf:
        raise ValueError(f"timeout must be positive and finite, not {timeout}. None is no limit.")
    if executor is None:
        raise ValueError(
            "timeout needs an executor, since a call on the solver's own thread cannot be left "
            "behind. Pass executor=concurrent.futures.ThreadPoolExecutor(1), or a larger pool."
        )
    return min(float(timeout), threading.TIMEOUT_MAX)


def within(seconds: float, fun: Callable[..., Any], *args: Any) -> Any:
    """`fun(*args)`, on a thread that is left behind if it takes longer than `seconds`."""
    outcome: Future[Any] = Future()

    def call() -> None:
        # The request to stop may come at any line.
        with contextlib.suppress(SystemExit):
            try:
                outcome.set_result(fun(*args))
            except BaseException as error:
                outcome.set_exception(error)

    # As a daemon, it does not keep its process from ending.
    thread = threading.Thread(target=contextvars.copy_context().run, args=(call,), daemon=True)
    thread.start()
    thread.join(seconds)
    if outcome.done():
        return outcome.result()
    # A loop in Python would otherwise take a share of the interpreter for ever.
    stop = ctypes.pythonapi.PyThreadState_SetAsyncExc
    if thread.is_alive():
        stop(ctypes.c_ulong(thread.ident or 0), ctypes.py_object(SystemExit))
    return TimedOut()
