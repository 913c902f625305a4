"""What a compiled proof asks of Python while it runs: the time, and a bar that shows the gap."""

import time
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..host import progress


class Timer(NamedTuple):
    """A time limit that counts only the time between readings, and so leaves out compiling."""

    left: Array  # seconds
    latest: Array  # the last reading, as the words of a double; zero before the first
    steps: Array  # how many may be taken before the next

    @classmethod
    def of(cls, seconds: Any) -> "Timer":
        return cls(jnp.asarray(seconds).astype(jnp.float32), jnp.zeros(2, jnp.uint32), jnp.int32(1))

    def read(self) -> "Timer":
        return jax.pure_callback(_read, self, self, vmap_method="sequential")


def _read(timer: Timer, interval: float = 0.02) -> Timer:
    now, latest = time.monotonic(), np.array(timer.latest).view(np.float64).item()
    passed, steps = now - latest if latest else 0.0, int(timer.steps)
    left = float(timer.left) - passed
    if latest:
        steps = int(np.clip(steps * min(interval, left) / max(passed, 1e-9), 1, 2 * steps))
    words = np.array([now]).view(np.uint32)
    return Timer(np.float32(left), words, np.int32(steps))  # type: ignore[arg-type]


class _GapBar(progress.Display):
    """Within `batch` it counts solves, as any other does."""

    def __init__(self, sign: int) -> None:
        self.sign, self.bar, self.spent, self.best, self.bound = sign, None, {}, np.inf, -np.inf

    def report(self, boxes: Any, best: Any, bound: Any, status: Any) -> None:
        self.bound = float(bound)
        if int(status) < 0:
            self.advance(0, boxes, 0, best)
        else:
            self.finish(1, boxes, best, status)

    def _show(self, nfev: int, budget: float, value: float) -> None:
        if self.bar is None:
            self.bar = progress._open(unit=" boxes")
        text = f"best: none yet, bound: {self.sign * self.bound:.8g}"
        if np.isfinite(value):
            text = f"best: {self.sign * value:.8g}, gap: {value - self.bound:.3g}"
        self.bar.set_postfix_str(text, refresh=False)
        self.bar.update(nfev - self.bar.n)


_BARS = {False: _GapBar(1), True: _GapBar(-1)}


def show(maximize: bool, boxes: Array, best: Array, bound: Array, status: Any = -1) -> None:
    """Update the bar; with a status, close it."""
    jax.debug.callback(_BARS[maximize].report, boxes, best, jnp.minimum(bound, best), status)
