"""Functions that run in Python, outside the compiled program."""

import contextlib
import copy
import warnings
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import numpy as np

from ..core.result import Result
from .timeout import as_timeout


class BlackBox:
    """What `black_box` returns. It can still be called like the function that it wraps."""

    def __init__(
        self, fun: Callable[..., Any], vectorized: bool, executor: Any = None, jac: Any = None
    ) -> None:
        self._given, self._jac, self.vectorized, self.executor = fun, jac, vectorized, executor
        self.timeout: float | None = None
        #: The value alone; and the value with its derivatives, if there is a `jac`.
        self.fun = _ValueOf(fun) if jac is True else fun
        self.both = None if jac is None else _Both(fun, jac)
        #: The result of the latest solve outside `jit`, even one cut short by an exception.
        self.last_result: Result | None = None
        self._resume: Callable[[Any, bool], Result] | None = None
        self._memo: Any = None  # a `Memo`, in the copy that serves one solve on a finite domain

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self._given(*args, **kwargs)

    def resume(self, executor: Executor | None = None, *, retry: bool = True) -> Result:
        """Carry on the solve that an exception stopped, without repeating a call that returned.

        Args:
            executor: Replaces this black box's executor, for every function of the solve that
                shares it. A process pool that has lost a worker needs that.
            retry: If False, the calls that failed count as NaN, and are not made again.
        """
        if self._resume is None:
            raise ValueError(
                "There is nothing to resume: no exception stopped this black box's latest solve "
                "outside jit."
            )
        return self._resume(_as_executor(executor), retry)

    # Under a transformation, equal boxes share a compiled program.
    def __eq__(self, other: object) -> bool:
        if not isinstance(other, BlackBox):
            return False
        same = self.vectorized == other.vectorized and self.executor is other.executor
        same &= self.timeout == other.timeout
        pairs = (self._given, other._given), (self._jac, other._jac)
        return same and all(a is b or (a == b) is True for a, b in pairs)

    def __hash__(self) -> int:
        return hash(getattr(self._given, "__code__", type(self._given)))

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_resume": None, "_memo": None}


class _Both:
    """The value and the derivatives at a point. It can be pickled if the functions can."""

    def __init__(self, fun: Callable[..., Any], jac: Any = True) -> None:
        self.__wrapped__, self.jac = fun, jac

    def __call__(self, x: Any, *args: Any) -> Any:
        if self.jac is not True:
            # A copy, since a function may scribble on its input.
            return self.__wrapped__(copy.deepcopy(x), *args), self.jac(x, *args)
        pair = self.__wrapped__(x, *args)
        if not (isinstance(pair, tuple | list) and len(pair) == 2):
            raise TypeError(f"With jac=True, fun must return (value, gradient), not {pair!r:.60}.")
        return pair


class _ValueOf(_Both):
    def __call__(self, x: Any, *args: Any) -> Any:
        return super().__call__(x, *args)[0]

    # Under a transformation, equal boxes share a compiled program.
    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ValueOf) and self.__wrapped__ is other.__wrapped__

    def __hash__(self) -> int:
        return id(self.__wrapped__)


def black_box(
    fun: Callable[..., Any],
    *,
    jac: Callable[..., Any] | bool | None = None,
    vectorized: bool = False,
    executor: Executor | None = None,
    timeout: float | None = None,
) -> BlackBox:
    """Wrap a NumPy function, or any other Python one, as an objective or a constraint.

    It gets NumPy arrays, and is called for exactly `nfev` points. `jac` is a function that gives
    its gradient or Jacobian, or True if `fun` returns that after its value. With
    `vectorized=True` it gets a stack of points along a new first axis and returns their values.
    With an `executor` of `concurrent.futures`, the points of a batch are evaluated side by side,
    and the default's batches are as wide as it has workers. There a call that takes more than
    `timeout` seconds counts as failed, and does not hold up `max_seconds`.

    An exception, Ctrl-C included, stops the search and is raised again with the `Result` so far
    as its `result` attribute, which is also the wrapper's `last_result`. The wrapper's `resume()`
    carries on from there. Inside your own `jit`, JAX raises its own error in its place, quoting
    the type and the message.

    >>> f = js.black_box(lambda x: float(np.sum((x - 1) ** 2)))
    >>> js.minimize(f, js.Box([-5, -5], 5)).x.round(3).tolist()
    [1.0, 1.0]
    """
    if not callable(fun):
        raise TypeError(f"black_box needs a function, not {type(fun).__name__}.")
    if not (jac is None or isinstance(jac, bool) or callable(jac)):
        raise TypeError(f"jac must be a function, True or None, not {jac!r:.60}.")
    if isinstance(fun, BlackBox):
        fun, jac = (fun._given, fun._jac) if jac is None else (fun.fun, jac)
    box = BlackBox(fun, bool(vectorized), _as_executor(executor), None if jac is False else jac)
    box.timeout = as_timeout(timeout, executor)
    return box


def _as_executor(executor: Any) -> Executor | None:
    if executor is None or isinstance(executor, Executor):
        return executor
    hint = "Make one, such as concurrent.futures.ProcessPoolExecutor(8)."
    if hasattr(executor, "get_executor"):
        hint = "For a Dask client, pass client.get_executor(pure=False)."
    raise TypeError(f"executor must be a concurrent.futures.Executor, not {executor!r:.60}. {hint}")


def workers_of(executor: Executor | None) -> int | None:
    """How many calls an executor runs at once, if it shows that. `Executor` has no way to ask."""
    # The standard library's and loky's; mpi4py's.
    for name in ("_max_workers", "num_workers"):
        if isinstance(workers := getattr(executor, name, None), int):
            return workers or None
    with contextlib.suppress(AttributeError):
        return sum(executor._client.nthreads().values()) or None  # type: ignore[union-attr]
    return None


def rounded(name: str, values: np.ndarray, dtype: Any) -> np.ndarray:
    """`values` in `dtype`, with a warning if that turns any to zero or to infinity."""
    if values.dtype == dtype:
        return values
    limits, sizes = np.finfo(dtype), np.abs(values)
    if np.any(((sizes > 0) & (sizes < limits.tiny)) | ((sizes > limits.max) & (sizes < np.inf))):
        warnings.warn(
            f"{name}: a value lies outside the range of {limits.dtype}, and counts as 0 or as "
            'infinite. Rescale it, or call jax.config.update("jax_enable_x64", True).',
            RuntimeWarning,
            stacklevel=3,
        )
    with np.errstate(over="ignore"):
        return values.astype(dtype)
