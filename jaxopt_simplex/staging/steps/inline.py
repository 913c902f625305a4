"""Running a Python loop so that XLA executes its steps on the calling thread.

XLA hands a CPU program of over 1,000 operations to another thread, and waking that thread and being
woken by it takes as long as the step. It makes an exception for a program called from a host
callback. So the loop becomes the callback of an empty program, which XLA runs where it is called.
Should a version of XLA do otherwise, the loop runs as it is, only more slowly.

Inside a callback, subnormal numbers are flushed to zero. So the loop must run none of the user's
Python, and must compile nothing.
"""

import functools
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np

from ..cache import quietly

T = TypeVar("T")

#: One loop at a time, since a device has room for only so many unfinished programs.
_inside = threading.Lock()
#: The loop that each thread is about to run. A callback on another thread finds none.
_waiting = threading.local()


def inline(loop: Callable[[], T]) -> T:
    """`loop()`, on this thread and with this thread's JAX settings."""
    porter, device = _porter(), jax.config.values["jax_default_device"]
    results: list[T] = []
    errors: list[BaseException] = []

    def guarded() -> None:
        try:
            with jax.default_device(device):  # JAX sets its own for a callback
                results.append(loop())
        except BaseException as error:
            errors.append(error)

    if porter is not None and _inside.acquire(blocking=False):
        try:
            _waiting.loop = guarded
            porter().block_until_ready()
        finally:
            _waiting.loop = None
            _inside.release()
    if errors:
        raise errors.pop()
    return results[0] if results else loop()


def _callback() -> np.bool_:
    if (loop := getattr(_waiting, "loop", None)) is not None:
        loop()
    return np.True_


@functools.cache
def _porter() -> Any:
    """The empty program, or None where there is nothing to gain."""
    if jax.default_backend() != "cpu" or not jax.config.values["jax_cpu_enable_async_dispatch"]:
        return None
    program = jax.jit(lambda: jax.pure_callback(_callback, jax.ShapeDtypeStruct((), bool)))
    # A new thread has none of the caller's meshes and modes.
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(quietly, lambda: program.lower().compile()).result()
