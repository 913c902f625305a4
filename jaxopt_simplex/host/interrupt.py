"""Ctrl-C in a solve that is one program, and the result that an exception carries.

On a CPU, XLA reads an aligned NumPy array in place. So the program is given one as a switch, looks
at it after each batch, and winds up once a signal handler has set it. Should XLA copy the array,
the solve runs to its end, and Ctrl-C then still has its result.
"""

import signal
import threading
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from ..core.arrays import row
from ..core.ledger import Ledger
from ..core.result import Result
from ..staging.compiler import at_top_level

Observe = Callable[[Ledger, Array], Ledger]

#: The alignment, in bytes, at which XLA takes an array as it is.
_ALIGNED = 64


def new_switch() -> np.ndarray:
    """Two flags that are always equal."""
    room = np.zeros(2 + _ALIGNED, bool)
    return room[-room.ctypes.data % _ALIGNED :][:2]


def heeding(switch: Any, observe: Observe | None) -> Observe | None:
    """`observe`, and then a look at the switch, if there is one."""
    if switch is None:
        return observe

    def look(ledger: Ledger, size: Array) -> Ledger:
        ledger = ledger if observe is None else observe(ledger, size)
        # By an index that varies, or XLA would read the flag once, before the loop.
        return ledger._replace(exhausted=ledger.exhausted | row(switch, ledger.nfev & 1))

    return look


def interruptible(solve: Callable[[], Result], switch: np.ndarray) -> Result:
    """`solve()`, waited for. Ctrl-C sets the switch, and is raised once the result is in."""
    ours = threading.current_thread() is threading.main_thread()
    if not ours or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        return jax.block_until_ready(solve())

    def stop(*_: Any) -> None:
        if switch.any() or not at_top_level():  # for the second time, or while tracing
            raise KeyboardInterrupt
        switch[:] = True

    signal.signal(signal.SIGINT, stop)
    try:
        result = jax.block_until_ready(solve())
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
    if switch.any():
        raise attach_result(KeyboardInterrupt(), result, False)
    return result


def attach_result(error: BaseException, result: Result, boxed: bool) -> BaseException:
    """Give an exception the result so far, unless it has a `result` of its own, and a note."""
    places = ["the black box's `last_result`"] if boxed else []
    if isinstance(getattr(error, "result", result), Result):
        # Not by `setattr`, which a frozen dataclass refuses.
        vars(error)["result"] = result
        places.insert(0, "this exception's `result`")
    note = f"The search stopped after {result.nfev} evaluations, with best value {result.fun}."
    note += f" The result so far is {', and '.join(places)}." if places else ""
    note += " Its `resume()` carries on." if boxed else ""
    vars(error).setdefault("__notes__", []).append(note)
    return error
