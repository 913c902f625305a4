"""The progress bar. With `progress=False` nothing here enters the program."""

import contextlib
import functools
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core import loops
from ..core.arrays import MAX_COUNT, where
from ..core.checks import is_traced
from ..core.ledger import Ledger
from ..core.result import Result
from ..core.status import Status
from ..tasks.task import Options, Task

#: Gives, for a restart's index, the function to call with the ledger after each of its batches
#: and with that batch's size.
Observer = Callable[[Array], Callable[[Ledger, Array], Ledger] | None]

# Callbacks arrive on the threads of JAX, several at once from a mesh.
_lock = threading.Lock()


def _open(**settings: Any) -> Any:
    from tqdm.auto import tqdm

    return tqdm(miniters=0, **settings)


class _Tally:
    """The one bar of a `batch`, which counts the solves that have ended."""

    current: "_Tally | None" = None

    def __init__(self, size: int) -> None:
        self.size, self.nfev = size, 0
        self.bar: Any = None

    def add(self, solves: int, nfev: int) -> None:
        if self.bar is None:
            self.bar = _open(total=self.size, unit=" solves")
        self.nfev += nfev
        self.bar.set_postfix_str(f"{self.nfev} evals", refresh=False)
        self.bar.update(min(solves, self.size - self.bar.n))


@contextlib.contextmanager
def counting_solves(size: int) -> Iterator[None]:
    """Within this, solves with `progress=True` share one bar."""
    tally = _Tally.current = _Tally(size)
    try:
        yield
    finally:
        with _lock:
            _Tally.current = None
            if tally.bar is not None:
                tally.bar.close()


class Display:
    """The bar of one compiled solve. Each run of the program opens and closes its own."""

    def __init__(self, options: Options) -> None:
        self.label, self.sign = "best" if options.target is None else "miss", options.sign
        self.target = None if is_traced(options.target) else options.target
        self.bar: Any = None
        self.spent: dict[int, int] = {}
        self.best = np.inf

    def advance(self, index: Any, nfev: Any, budget: Any, value: Any) -> np.int32:
        with _lock:
            if _Tally.current is not None:
                _Tally.current.add(0, 0)
                return np.int32(0)
            if int(nfev) < self.spent.get(int(index), 0):
                self._close()  # left open by a run that was interrupted
            self.spent[int(index)] = int(nfev)
            self._show(sum(self.spent.values()), float(budget), float(value))
        return np.int32(0)

    def finish(self, solves: Any, nfev: Any, value: Any, status: Any) -> None:
        with _lock:
            if _Tally.current is not None:
                return _Tally.current.add(int(solves), int(nfev))
            self.best = float(value)
            self._show(int(nfev), np.inf, self.best)
            # The budget is a cap, so a search that ends short of it is complete.
            self.bar.total = self.bar.n
            self.bar.set_description_str(Status(int(status)).name, refresh=False)
            self._close()

    def conclude(self, result: Result) -> None:
        """`finish`, for a result on the host."""
        fun = float(result.fun)
        value = self.sign * fun if self.target is None else abs(fun - float(self.target))
        self.finish(1, result.nfev, np.inf if np.isnan(value) else value, result.status)

    def _show(self, nfev: int, budget: float, value: float) -> None:
        if self.bar is None:
            total = int(budget) if budget < MAX_COUNT // 2 else None
            self.bar = _open(total=total, unit=" evals")
        self.best = min(self.best, value)
        best = f"{self.sign * self.best:.8g}" if np.isfinite(self.best) else "none yet"
        self.bar.set_postfix_str(f"{self.label}: {best}", refresh=False)
        self.bar.update(nfev - self.bar.n)

    def _close(self) -> None:
        self.bar.close()
        self.bar, self.spent, self.best = None, {}, np.inf


def announce_compiling() -> None:
    """Say why a solve with `progress=True` shows none."""
    from tqdm.auto import tqdm

    tqdm.write("Compiling. Later solves of this kind will start at once.", file=sys.stderr)


def _pooled(report: Callable[..., Array], *reductions: Callable[[Array], Array]) -> Any:
    """`report` of some scalars, which under `vmap` is called once, with each of them reduced."""
    pooled = jax.custom_batching.custom_vmap(report)

    @pooled.def_vmap
    def reduce(size: int, _: Any, *values: Array) -> tuple[Array, bool]:
        lanes = (jnp.broadcast_to(value, (size,)) for value in values)
        return pooled(*(how(own) for how, own in zip(reductions, lanes, strict=True))), False

    return pooled


@contextlib.contextmanager
def reporting(task: Task, budget: Array) -> Iterator[tuple[Observer, Callable[[Result], Result]]]:
    """The hooks for a solve's batches and for its result."""
    options = task.options
    if not options.progress:
        yield (lambda index: None), (lambda result: result)
        return
    display = Display(options)
    # Counts summed over a `vmap` may pass int32.
    real = functools.partial(jnp.asarray, dtype=float)

    def advance(due: Array, *state: Array) -> Array:
        call = functools.partial(jax.pure_callback, display.advance, jnp.int32(0), *state)
        return loops.cond(due, call, lambda: jnp.int32(0))

    def close(*state: Array) -> Array:
        jax.debug.callback(display.finish, *state)
        return jnp.int32(0)

    def observe(index: Array, ledger: Ledger, size: Array) -> Ledger:
        # About √n / 2 calls in n evaluations. A black box may be slow, so it reports every batch.
        marks = jnp.ceil(jnp.sqrt(real(jnp.stack([ledger.nfev - size, ledger.nfev]))) / 2)
        due = size > 0 if task.on_host else marks[0] < marks[1]
        value = where(ledger.best.violation == 0, ledger.best.value, jnp.inf)
        # Restarts that share a `vmap` would each count the whole budget.
        whole = where(index == 0, real(budget), 0)
        zero = _pooled(advance, jnp.any, jnp.min, jnp.sum, jnp.sum, jnp.min)(
            due, index, real(ledger.nfev), whole, value
        )
        # Adding the callback's zero keeps it in its place, ahead of the call that closes the bar.
        return ledger._replace(nfev=ledger.nfev + zero)

    def finish(result: Result) -> Result:
        value = options.sign * result.fun
        if options.target is not None:
            value = jnp.abs(result.fun - jnp.asarray(options.target, task.dtype))
        value = where(jnp.isnan(value), jnp.inf, value)
        _pooled(close, jnp.sum, jnp.sum, jnp.min, jnp.max)(
            real(1), real(result.nfev), value, result.status
        )
        return result

    yield (lambda index: functools.partial(observe, index)), finish
