"""Clocks and memory gauges for JAX calls."""

from collections.abc import Callable, Sequence
from pathlib import Path
from statistics import median
from time import perf_counter
from typing import Any

import jax


def timed(call: Callable[..., Any], *args: Any, **keywords: Any) -> tuple[float, Any]:
    """Return how long one call takes to finish, and its result."""
    began = perf_counter()
    result = jax.block_until_ready(call(*args, **keywords))
    return perf_counter() - began, result


def warm_time(call: Callable[..., Any], *args: Any, seconds: float = 0.3) -> tuple[float, Any]:
    """Return the median time of the calls that fill ``seconds`` after a first, and the result."""
    _, result = timed(call, *args)
    times = [timed(call, *args)[0]]
    deadline = perf_counter() + seconds - times[0]
    while perf_counter() < deadline:
        times.append(timed(call, *args)[0])
    return median(times), result


def in_turn(calls: Sequence[Callable[[], Any]], turns: int) -> list[tuple[float, Any]]:
    """Return each call's median warm time and its result.

    The calls take turns, so that a machine whose speed drifts favours none of them.
    """
    results = [timed(call)[1] for call in calls]
    times = [[timed(call)[0] for call in calls] for _ in range(turns)]
    return list(zip(map(median, zip(*times, strict=True)), results, strict=True))


def program_memory(compiled: Any) -> int:
    """Return the bytes that XLA sets aside for a compiled program, with its inputs and outputs."""
    sizes = compiled.memory_analysis()
    return sizes.temp_size_in_bytes + sizes.argument_size_in_bytes + sizes.output_size_in_bytes


def peak_process_memory() -> int:
    """Return the most bytes that this process has held in the host's memory."""
    status = Path("/proc/self/status")
    if status.exists():
        # On Linux `ru_maxrss` starts from the parent's peak.
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
