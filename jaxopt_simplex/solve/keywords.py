"""Advice for keywords that other optimisers take and these entry points do not."""

import difflib
import functools
import inspect
from collections.abc import Callable
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

_INSTEAD = {
    ("bounds",): "Pass js.Box(lower, upper) as the second argument, and a start as x0=.",
    ("jac", "hess", "hessp"): "JAX finds the derivatives of fun. See js.black_box(fun, jac=...).",
    ("seed", "rng", "random_state"): "Use key=.",
    ("maxiter", "maxfev", "maxfun", "niter", "options"): "Use max_evals=, or a method's settings.",
    ("tol", "atol", "ftol", "xtol"): "The default converges fully; f_target= stops it sooner.",
    ("disp", "callback", "verbose"): "Use progress=True or history=True.",
    ("workers", "vectorized"): "See js.black_box(fun, vectorized=True, executor=pool).",
    ("timeout", "max_time", "maxtime", "time_limit"): "Use max_seconds=.",
}


def advising(entry: Callable[P, T]) -> Callable[P, T]:
    """`entry`, with a TypeError that says what to write in place of an unknown keyword."""
    known = inspect.signature(entry).parameters

    @functools.wraps(entry)
    def advised(*args: P.args, **kwargs: P.kwargs) -> T:
        for name in kwargs:
            if name not in known:
                near = [f"Did you mean {n}=?" for n in difflib.get_close_matches(name, known, 1)]
                advice = [text for names, text in _INSTEAD.items() if name in names] or near
                raise TypeError(" ".join([f"{entry.__name__} takes no {name}=.", *advice]))
        return entry(*args, **kwargs)

    return advised
