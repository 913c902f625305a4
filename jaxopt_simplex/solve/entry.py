"""The entry points."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

from jax.sharding import Mesh

from ..core.arrays import PyTree
from ..core.checks import Rule, enforce
from ..core.method import Method, as_method
from ..core.result import Result
from ..domains.flat import widths_of
from ..domains.product import parts_of
from ..host.black_box import BlackBox
from ..tasks.constraints import Constraint, as_constraints
from ..tasks.inputs import as_budget, as_copies, as_key, as_optional_number, as_starts, goal_rules
from ..tasks.task import Options
from .discrete import with_values
from .dispatch import dispatch
from .keywords import advising
from .placement import placement


@advising
def minimize(
    fun: Callable[..., Any],
    domain: PyTree,
    *,
    args: Any = (),
    key: Any = 0,
    x0: Any = None,
    constraints: Constraint | Sequence[Constraint] = (),
    method: Method | None = None,
    gradients: bool = True,
    restarts: int | None = None,
    max_evals: Any = None,
    f_target: Any = None,
    progress: bool = False,
    history: bool = False,
    lanes: int | None = None,
    mesh: Mesh | None = None,
    max_seconds: Any = None,
    noisy: bool = False,
) -> Result:
    """Search `domain` for the least value of `fun(x, *args)`.

    The solve is a pure JAX function: it runs under `jit`, `vmap` and `grad`. It compiles once for
    each formula and set of shapes; new numbers, in `args` or closed over, do not recompile.

    Args:
        fun: A JAX function that returns a scalar, or a `black_box`. It is called only inside the
            domain; NaN and infinite values count as worst.
        domain: A `Simplex`, `Box` or `Unbounded`, or a pytree of them, which x then mirrors.
        args: Further arguments of `fun` and of the constraints. Anything but a tuple is one.
        key: An int or a JAX key. The same key gives the same result.
        x0: A start, or a stack of them that each begin a restart. The result is never worse.
        constraints: A `Constraint`, or a sequence of them.
        method: None for the default, or a method, which then runs alone and once.
        gradients: If False, `fun` is never differentiated.
        restarts: How many independent copies to run; those past `x0` start at random.
        max_evals: A hard cap on `nfev`, shared evenly by the restarts. If None, the default
            picks one from the dimension.
        f_target: Stop at a value this good. Until then the default goes on to its budget.
        progress: Show a progress bar.
        history: Fill `Result.history`.
        noisy: Values differ from call to call: report a mean, with `Result.fun_stderr`.
        lanes: The width of the default's search. If None, it is 32 or fewer on a CPU, and up to
            4,096 on a GPU. Under `vmap` over many solves on a GPU, pass 32.
        mesh: A `jax.sharding.Mesh` over whose devices the default spreads its lanes.
        max_seconds: Stop after this long, compiling aside, with the status `MAX_SECONDS`.

    >>> result = js.minimize(lambda w: jnp.sum((w - jnp.array([0.9, 0.3, 0])) ** 2), js.Simplex(3))
    >>> [round(weight, 2) for weight in result.x.tolist()]
    [0.8, 0.2, 0.0]
    """
    return _solve(1, **locals())


@advising
def maximize(
    fun: Callable[..., Any],
    domain: PyTree,
    *,
    args: Any = (),
    key: Any = 0,
    x0: Any = None,
    constraints: Constraint | Sequence[Constraint] = (),
    method: Method | None = None,
    gradients: bool = True,
    restarts: int | None = None,
    max_evals: Any = None,
    f_target: Any = None,
    progress: bool = False,
    history: bool = False,
    lanes: int | None = None,
    mesh: Mesh | None = None,
    max_seconds: Any = None,
    noisy: bool = False,
) -> Result:
    """Search for the greatest value, as `minimize`. Results and `f_target` keep their sign.

    >>> float(js.maximize(lambda x: x * (2 - x), js.Box(0, 3)).fun)
    1.0
    """
    return _solve(-1, **locals())


def _solve(
    sign: int,
    *,
    fun: Any,
    domain: PyTree,
    args: Any,
    key: Any,
    x0: Any,
    constraints: Any,
    method: Any,
    gradients: Any,
    restarts: Any,
    max_evals: Any,
    progress: Any,
    history: Any,
    lanes: Any,
    mesh: Any,
    max_seconds: Any,
    noisy: Any,
    f_target: Any = None,
    target: Any = None,
    tol: Any = None,
    loss: str | None = None,
    f_scale: Any = None,
) -> Result:
    if not callable(fun):
        raise TypeError(f"fun must be a function of x, not {type(fun).__name__}.")
    flags = {"gradients": gradients, "progress": progress, "history": history, "noisy": noisy}
    for name, flag in flags.items():
        if callable(flag) or flag not in (True, False):
            raise TypeError(f"{name} must be True or False, not {flag!r:.60}.")
    parts_of(domain)
    starts = as_starts(x0, domain)
    f_target, tol = as_optional_number("f_target", f_target), as_optional_number("tol", tol)
    budget = as_budget(max_evals)
    seconds = as_optional_number("max_seconds", max_seconds)
    enforce(goal_rules(budget, f_target, target, tol, f_scale, seconds))
    spent = int(loss is not None and isinstance(fun, BlackBox))
    if spent and budget is not None:
        enforce([Rule(budget > 1, "max_evals must be at least 2: one call counts the residuals.")])
    copies = as_copies(restarts, starts)
    options = Options(
        domain=domain,
        starts=starts,
        key=as_key(key),
        method=None if method is None else as_method("method", method),
        budget=budget,
        f_target=f_target,
        target=target,
        tol=tol,
        f_scale=f_scale,
        seconds=seconds,
        loss=loss,
        spent=spent,
        sign=sign,
        gradients=bool(gradients),
        copies=copies,
        progress=bool(progress),
        history=bool(history),
        noisy=bool(noisy),
        **placement(lanes, mesh, method, budget, copies, data=(args, domain, starts, key)),
    )
    args = args if type(args) is tuple else (args,)
    result = with_values(dispatch, fun, as_constraints(constraints), args, options)
    return result if copies == 1 else dataclasses.replace(result, _widths=widths_of(domain))
