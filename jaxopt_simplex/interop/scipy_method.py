"""The default as a custom method of `scipy.optimize.minimize`."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from ..core.checks import real, unmasked, whole
from ..core.result import Result
from ..domains.declare import Box, Unbounded
from ..host.black_box import black_box
from ..methods.sampling.generation import usual_budget, usual_population
from ..solve.entry import minimize
from ..tasks.constraints import Constraint

#: Each option, and the argument of `minimize` that it sets.
_OPTIONS = {"maxfev": "max_evals", "disp": "progress"} | {
    name: name for name in ("max_evals", "key", "restarts", "f_target", "method")
}
#: Names that SciPy's own methods have for those options.
_ALIASES = {"maxfun": "maxfev", "max_nfev": "maxfev", "seed": "key", "rng": "key"}
#: The search refines to rounding error, which meets any tolerance.
_TOLERANCES = ("tol", "ftol", "xtol", "gtol", "xatol", "fatol")
#: The status that SciPy's own methods give when a callback stops them.
_STOPPED = 99
#: In choosing what to show a callback, a miss of the constraints up to this counts as none.
_NEARLY_MET = 1e-8


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    **options: Any,
) -> Any:
    """A global `method=` for `scipy.optimize.minimize`, in float64.

    It takes NumPy functions, and honours `args`, `jac`, `bounds`, `constraints` and `callback`,
    called at each new best point. The options are `maxfev` (or `max_evals`), `maxiter`, `disp`,
    and `key`, `restarts`, `f_target` and `method` as in `js.minimize`. It refines to rounding
    error, whatever `tol` is. Hessians and other options are ignored, with a warning.

    >>> from scipy.optimize import minimize, rosen
    >>> minimize(rosen, [-1, 2], method=js.scipy_method, bounds=[(-2, 2)] * 2).x.round(4).tolist()
    [1.0, 1.0]
    """
    from scipy.optimize import OptimizeResult, OptimizeWarning

    x0 = _start(x0)
    listed = constraints if isinstance(constraints, list | tuple) else [constraints]
    named = [(f"constraints[{i}]", c) for i, c in enumerate(listed) if c is not None]
    # Gradients help only if every function has them, and the method takes them.
    sloped = callable(jac) and all(_jac_of(constraint) for _, constraint in named)
    sloped = sloped and getattr(options.get("method"), "needs_gradients", True)
    derivatives = {"jac": None if sloped else jac, "hess": hess, "hessp": hessp}
    unused = {name: True for name, given in derivatives.items() if given not in (None, False)}
    settings = _settings(options | unused, len(x0))
    domain = _domain(bounds, x0)
    if isinstance(domain, Box) and np.any((x0 < domain.lower) | (x0 > domain.upper)):
        warnings.warn("x0 lies outside bounds, and is clipped.", OptimizeWarning, stacklevel=3)
        x0 = np.clip(x0, domain.lower, domain.upper)
    limits = [_limit(name, constraint, x0, sloped) for name, constraint in named]
    calls = _Calls(fun, args if isinstance(args, tuple) else (args,), limits, callback)

    limited = black_box(calls.constraints, jac=sloped and calls.jacobian)
    joined = [Constraint(limited, *calls.bounds)] if limits else []
    try:
        with jax.enable_x64(True):
            objective = black_box(calls.objective, jac=sloped and (lambda x: jac(x, *calls.args)))
            result = minimize(objective, domain, x0=x0, constraints=joined, **settings)
    except _Stop:
        message = "`callback` raised `StopIteration`."
        return OptimizeResult(calls.best, success=False, status=_STOPPED, message=message)
    return _as_scipy(result)


def _as_scipy(result: Result) -> Any:
    from scipy.optimize import OptimizeResult

    return OptimizeResult(
        x=np.array(result.x),
        fun=float(result.fun),
        maxcv=float(result.violation),
        nfev=int(result.nfev),
        nit=int(result.nit),
        success=bool(result.success),
        status=0 if result.success else int(result.status),
        message=result.message,
    )


class _Stop(Exception):
    """The callback's StopIteration, as opposed to one from the user's other functions."""


class _Limit(NamedTuple):
    """lower <= fun(x) <= upper, all vectors."""

    fun: Callable[[np.ndarray], np.ndarray]
    lower: np.ndarray
    upper: np.ndarray
    jac: Callable[[np.ndarray], np.ndarray]


class _Calls:
    """The user's functions, and the best point as the callback knows it."""

    def __init__(
        self, fun: Any, args: tuple[Any, ...], limits: list[_Limit], callback: Any
    ) -> None:
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a function, not {type(callback).__name__}.")
        self.fun, self.args, self.limits, self.callback = fun, args, limits, callback
        self.bounds = [np.concatenate([[], *(limit[side] for limit in limits)]) for side in (1, 2)]
        self.best: dict[str, Any] = {"nit": 0}
        self._nfev, self._rank = 0, (np.inf, np.inf)
        self._known: dict[bytes, np.ndarray] = {}  # constraint values that the solver will ask for

    def objective(self, x: np.ndarray) -> Any:
        value = self.fun(x.copy(), *self.args)
        self._nfev += 1
        if self.callback is not None and np.size(value) == 1 and value is not None:
            self._report(x, float(np.ravel(unmasked(value))[0]))
        return value

    def constraints(self, x: np.ndarray) -> np.ndarray:
        known = self._known.pop(x.tobytes(), None)
        if known is not None:
            return known
        return np.concatenate([limit.fun(x.copy()) for limit in self.limits])

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        return np.vstack([limit.jac(x.copy()) for limit in self.limits])

    def _report(self, x: np.ndarray, value: float) -> None:
        from scipy.optimize import OptimizeResult

        miss = 0.0
        if self.limits:
            values = self._known[x.tobytes()] = self.constraints(x)
            miss = float(np.max(np.abs(values - np.clip(values, *self.bounds)), initial=0))
        rank = (max(miss, _NEARLY_MET), value)
        if not (np.isfinite(rank).all() and rank < self._rank):
            return
        self._rank, nit = rank, self.best["nit"] + 1
        self.best = {"x": x.copy(), "fun": value, "maxcv": miss, "nfev": self._nfev, "nit": nit}
        try:
            if _wants_result(self.callback):
                self.callback(intermediate_result=OptimizeResult(self.best, x=x.copy()))
            else:
                self.callback(x.copy())
        except StopIteration:
            raise _Stop from None


def _wants_result(callback: Callable[..., Any]) -> bool:
    """SciPy's rule: the name of the one parameter decides."""
    try:
        return set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except (TypeError, ValueError):
        return False


def _settings(options: dict[str, Any], size: int) -> dict[str, Any]:
    """The arguments of `minimize` for SciPy's options."""
    given = {name: value for name, value in options.items() if value is not None}
    for alias, name in _ALIASES.items():
        if isinstance(given.get(alias), int | np.integer) and name not in given:
            given[name] = given.pop(alias)
    if "maxfev" in given and "max_evals" in given:
        raise ValueError("maxfev and max_evals are one option: give one of them.")
    if ignored := [name for name in given if name not in (*_OPTIONS, *_TOLERANCES, "maxiter")]:
        _warn(f"ignores {', '.join(ignored)}. Its options are maxiter, {', '.join(_OPTIONS)}.")
    settings = {_OPTIONS[name]: value for name, value in given.items() if name in _OPTIONS}
    if "progress" in settings:
        settings["progress"] = bool(settings["progress"])
    if given.get("maxiter", np.inf) < np.inf:
        # An iteration is a generation of evolution, or a gradient by differences if that is more.
        each = max(usual_population(size), size + 1)
        limit = each * max(whole("maxiter", given["maxiter"], 0), 1)
        # A limit far above what the search takes by itself must not make it search for longer.
        if limit < settings.get("max_evals", usual_budget(size)):
            settings["max_evals"] = limit
    return settings


def _warn(text: str, depth: int = 0) -> None:
    from scipy.optimize import OptimizeWarning

    warnings.warn(f"scipy_method {text}", OptimizeWarning, stacklevel=5 + depth)


def _start(x0: Any) -> np.ndarray:
    x0 = np.atleast_1d(real("x0", x0)).astype(float)
    if x0.ndim != 1 or not np.isfinite(x0).all():
        raise ValueError("x0 must be a vector of finite numbers.")
    return x0


def _domain(bounds: Any, x0: np.ndarray) -> Box | Unbounded:
    try:
        if bounds is None:
            sides = [-np.inf, np.inf]
        elif hasattr(bounds, "lb"):
            sides = [bounds.lb, bounds.ub]
        else:
            pairs = [(-np.inf if a is None else a, np.inf if b is None else b) for a, b in bounds]
            sides = list(np.array(pairs, float).reshape(len(pairs), 2).T)
        lower, upper = (np.broadcast_to(np.asarray(side, float), x0.shape) for side in sides)
    except (TypeError, ValueError):
        raise ValueError(
            f"bounds must be a Bounds, or a (low, high) pair for each of the {len(x0)} variables."
        ) from None
    if np.all(lower == -np.inf) and np.all(upper == np.inf):
        return Unbounded(x0, np.maximum(np.abs(x0), 1))
    if not np.all(lower <= upper):
        raise ValueError("bounds: each low must be at most its high, and neither may be NaN.")
    return Box(lower, upper)


def _jac_of(constraint: Any) -> Any:
    """The function that gives a constraint's Jacobian, or None."""
    if hasattr(constraint, "A"):
        return lambda x: constraint.A
    jac = (
        constraint.get("jac") if isinstance(constraint, dict) else getattr(constraint, "jac", None)
    )
    return jac if callable(jac) else None


def _parse(name: str, given: Any, x0: np.ndarray, sloped: bool) -> tuple[Any, Any, Any, Any]:
    """Any of SciPy's constraints, as a function, its args and its limits."""
    from scipy.optimize import LinearConstraint, NonlinearConstraint

    args: Any = ()
    extras: dict[str, Any]  # whether each setting that cannot be honoured is in use
    if isinstance(given, dict):
        kind = str(given.get("type")).lower()
        if kind not in ("eq", "ineq") or not callable(given.get("fun")):
            raise ValueError(f"{name} needs a 'type', 'eq' or 'ineq', and a function 'fun'.")
        fun, args, lower, upper = (
            given["fun"],
            given.get("args", ()),
            0,
            0 if kind == "eq" else np.inf,
        )
        extras = {key: given[key] is not None for key in given.keys() - {"type", "fun", "args"}}
    elif isinstance(given, LinearConstraint):
        if given.A.shape[1] != len(x0):
            raise ValueError(f"{name}: A has shape {given.A.shape}, but x0 has {len(x0)} entries.")
        fun, lower, upper = given.A.dot, given.lb, given.ub
        extras = {"keep_feasible": np.any(given.keep_feasible)}
    elif isinstance(given, NonlinearConstraint):
        fun, lower, upper = given.fun, given.lb, given.ub
        extras = {
            "keep_feasible": np.any(given.keep_feasible),
            "jac": callable(given.jac) or given.jac != "2-point",
            "hess": given.hess is not None and type(given.hess).__name__ != "BFGS",
            "finite_diff_rel_step": given.finite_diff_rel_step is not None,
            "finite_diff_jac_sparsity": given.finite_diff_jac_sparsity is not None,
        }
    else:
        raise TypeError(
            f"{name} must be a dict, a LinearConstraint or a NonlinearConstraint, "
            f"not {type(given).__name__}."
        )
    if extras.pop("keep_feasible", False):
        raise ValueError(
            f"scipy_method cannot honour keep_feasible of {name}: it calls fun where "
            "constraints are broken. State such limits as bounds."
        )
    if sloped:
        extras.pop("jac", None)
    if ignored := sorted(str(key) for key, used in extras.items() if used):
        _warn(f"ignores {', '.join(ignored)} of {name}.", 1)
    return fun, args, lower, upper


def _limit(name: str, given: Any, x0: np.ndarray, sloped: bool) -> _Limit:
    """A constraint as vectors. Its function is called once, at x0, for its size."""
    fun, args, lower, upper = _parse(name, given, x0, sloped)

    def values(x: np.ndarray) -> np.ndarray:
        returned = np.ravel(unmasked(fun(x, *args)))
        if returned.dtype.kind not in "fiub":
            raise TypeError(f"{name} must return real numbers, not {returned!r:.60}.")
        return returned

    def jacobian(x: np.ndarray) -> np.ndarray:
        matrix = _jac_of(given)(x, *args)
        return np.atleast_2d(matrix.toarray() if hasattr(matrix, "toarray") else unmasked(matrix))

    shape = values(x0.copy()).shape
    try:
        lower, upper = (np.broadcast_to(np.ravel(side), shape) for side in (lower, upper))
        return _Limit(values, lower, upper, jacobian)
    except ValueError:
        raise ValueError(
            f"{name} returns {shape[0]} values, which its lb and ub do not fit."
        ) from None
