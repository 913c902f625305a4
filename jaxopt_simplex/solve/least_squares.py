"""The entry point for fits. Known errors and profiles are added outside the solver's program."""

import copy
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from ..core.arrays import PyTree, where
from ..core.checks import all_hold, assign, enforce, is_traced, scalar
from ..core.fit import Fit
from ..core.method import Method
from ..domains import values
from ..host.black_box import BlackBox
from ..staging.cache import quietly
from ..tasks.constraints import Constraint, as_constraints
from ..tasks.losses import LOSSES
from ..tasks.weights import Weighted, WeightedPair, as_sigma, sigma_rules
from .discrete import _relayed
from .entry import _solve
from .keywords import advising
from .profile_model import remembered
from .profiles import intervals


@advising
def least_squares(
    residuals: Callable[..., Any],
    domain: PyTree,
    *,
    sigma: Any = None,
    loss: str = "linear",
    f_scale: Any = 1.0,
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
) -> Fit:
    """Search `domain` for the least sum of squares of `residuals(x, *args)`, with error bars.

    The result's `fun` is that sum, not half of it. It also has `stderr`, `covariance`,
    `summary()`, `intervals()` and `band(model)`. The other arguments are those of `minimize`.

    Args:
        residuals: Returns an array or a pytree of arrays, real or complex; or a `black_box`.
        sigma: The known standard deviation of the measurements: one number, or one for each
            residual. It divides them, so `fun` is χ², and the covariance is not rescaled.
        loss: "linear", or one that discounts outliers: "soft_l1", "huber", "cauchy" or "arctan".
        f_scale: The size of residual beyond which such a loss takes effect.

    >>> t, y = np.arange(4.0), np.array([0.1, 1.9, 4.1, 5.9])
    >>> fit = js.least_squares(lambda slope: slope * t - y, js.Box(0, 10))
    >>> round(float(fit.x), 3), round(float(fit.stderr), 3)
    (1.986, 0.03)
    """
    given = {name: value for name, value in locals().items() if name not in ("residuals", "sigma")}
    if not callable(residuals):
        raise TypeError(f"residuals must be a function of x, not {type(residuals).__name__}.")
    if not isinstance(loss, str) or loss not in LOSSES:
        raise ValueError(f"loss must be one of {', '.join(LOSSES)}, not {loss!r:.60}.")
    f_scale, constraints, weighted = (
        scalar("f_scale", f_scale),
        as_constraints(constraints),
        residuals,
    )
    if sigma is not None:
        sigma = as_sigma(sigma)
        enforce(sigma_rules(sigma))
        weighted = _weighted(residuals, sigma)
        if is_traced(sigma):
            # The solver knows no sigma, and gives INVALID_INPUT for this scale.
            f_scale = where(all_hold(sigma_rules(sigma)), f_scale, np.nan)
    args = args if type(args) is tuple else (args,)
    recall = functools.partial(
        remembered,
        least_squares,
        weighted,
        constraints,
        args,
        domain,
        loss,
        f_scale,
        bool(gradients),
    )
    finish = _Finisher(domain, isinstance(residuals, BlackBox), sigma is not None, recall)

    # Each black box has a stand-in, so that what a solve leaves on the user's own is finished too.
    functions = [residuals, *(constraint.fun for constraint in constraints)]
    fun, *rest = inner = [_stand_in(function) for function in (weighted, *functions[1:])]
    boxes = [(a, b) for a, b in zip(functions, inner, strict=True) if isinstance(a, BlackBox)]
    given |= {"f_scale": f_scale, "constraints": tuple(map(_with_function, constraints, rest))}
    solve = functools.partial(_solve, 1, fun=fun, **given)
    return _relayed(boxes, finish, solve)  # type: ignore[arg-type,return-value]


class _Finisher:
    """From the solver's result to the user's. The same one gives the same object."""

    def __init__(
        self, domain: PyTree, on_host: bool, known_errors: bool, recall: Callable[[Fit], Any]
    ) -> None:
        self.domain, self.on_host, self.known, self.recall = domain, on_host, known_errors, recall
        self.last: tuple[Fit, Fit] | None = None

    def __call__(self, fit: Fit) -> Fit:
        own = fit._statistics
        if own is None or own.unscaled is None:
            return fit
        if self.last is not None and self.last[0] is fit:
            return self.last[1]
        changes = own.unscaled if self.known else {}
        own = dataclasses.replace(own, unscaled=None, known_errors=self.known)
        if self.known:
            own = dataclasses.replace(own, variance=np.ones((), own.variance.dtype)[()])
        if values.has_discrete(self.domain):
            host = self.on_host and not is_traced(own.other_x)
            others = quietly(
                values.as_objects if host else values.as_arrays, self.domain, own.other_x
            )
            own = dataclasses.replace(own, other_x=others)
        finished = dataclasses.replace(fit, _statistics=own, **changes)
        # No field, so that a fit stays a pytree of a few numbers, whatever its model and data.
        assign(finished, _profile=functools.partial(intervals, self.recall(finished)))
        self.last = fit, finished
        return finished


def _weighted(residuals: Callable[..., Any], sigma: PyTree) -> Callable[..., Any]:
    if not isinstance(residuals, BlackBox):
        return Weighted(residuals, sigma)
    if is_traced(sigma):
        raise TypeError("With a black box, sigma must not be traced. Call it outside jit and vmap.")
    box, how = _stand_in(residuals), (jax.device_get(sigma), True, residuals.vectorized)
    box.fun = box._given = Weighted(residuals.fun, *how)
    box.both = box.both and WeightedPair(box.both, *how)
    return box


def _stand_in(function: Any) -> Any:
    if not isinstance(function, BlackBox):
        return function
    box = copy.copy(function)
    box.last_result = None
    return box


def _with_function(constraint: Constraint, function: Any) -> Constraint:
    constraint = copy.copy(constraint)
    assign(constraint, fun=function)
    return constraint
