"""Constraints: their declaration, and their scales and tolerances."""

import copy
import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.arrays import by_precision, divide, eps, power_of_two, select, where
from ..core.checks import Rule, assign, enforce, on_host, real, settings
from ..core.ledger import Ledger, Query
from ..core.penalty import Limits
from ..core.problem import Measured, Problem
from ..core.space import Space
from ..domains.declare import ordered

#: Points evaluated to learn how much the objective and each constraint vary.
_SAMPLES = 15


@settings
@dataclasses.dataclass(frozen=True, eq=False)
class Constraint:
    """The requirement lower <= fun(x, *args) <= upper. Equal bounds make an equality.

    `fun` returns a number or an array, and gets the objective's `args` unless it takes x alone.
    It is met if it misses by at most `tol`, in its own units. The default is 1e-9 (1e-5 in
    float32) of the smaller of how much it varies over the domain and its bound's magnitude (1 for
    a bound of 0), but no less than rounding allows.

    >>> disc = js.Constraint(lambda x: x @ x, upper=1)
    >>> round(float(js.minimize(jnp.sum, js.Box([-2, -2], 2), constraints=disc).fun), 3)
    -1.414
    """

    fun: Callable[..., Any]
    lower: Any = -math.inf
    upper: Any = math.inf
    _: dataclasses.KW_ONLY
    tol: Any = None

    def __post_init__(self) -> None:
        if not callable(self.fun):
            raise TypeError(
                f"Constraint's fun must be a function of x, not {type(self.fun).__name__}. "
                "For a matrix A, pass lambda x: A @ x."
            )
        names = ("lower", "upper") if self.tol is None else ("lower", "upper", "tol")
        limits = {name: real(f"Constraint's {name}", getattr(self, name)) for name in names}
        assign(self, **limits)
        shapes = [np.shape(limit) for limit in limits.values()]
        try:
            np.broadcast_shapes(*shapes)
        except ValueError:
            raise ValueError(f"Constraint: {names} have shapes {shapes}, which differ.") from None
        enforce(self._rules())

    def _rules(self) -> Iterator[Rule]:
        yield from ordered("Constraint", self.lower, self.upper)
        if self.tol is not None:
            yield Rule(on_host(self.tol)[1] > 0, "Constraint: tol must be positive.")


def without_function(constraint: Constraint) -> Constraint:
    """The limits of a constraint alone, as a pytree of numbers."""
    limits = copy.copy(constraint)
    assign(limits, fun=None)
    return limits


def as_constraints(constraints: Any) -> tuple[Constraint, ...]:
    """One constraint or a sequence as a tuple, or a TypeError that says what to pass."""
    if constraints is None:
        return ()
    listed = tuple(constraints) if isinstance(constraints, list | tuple) else (constraints,)
    for given in listed:
        if not isinstance(given, Constraint):
            raise TypeError(
                f"constraints must be js.Constraint objects, not {type(given).__name__}. SciPy's "
                "'ineq' is js.Constraint(fun, lower=0), 'eq' is js.Constraint(fun, 0, 0), and "
                "NonlinearConstraint(fun, lb, ub) is js.Constraint(fun, lb, ub)."
            )
        if all(isinstance(b, float) and math.isinf(b) for b in (given.lower, given.upper)):
            raise ValueError("constraints: a Constraint has no limit. Give it lower or upper.")
    return listed


class Bounds(NamedTuple):
    """The limits of all the constraints as vectors, in the user's units. A NaN `tol` is unset."""

    lower: Array
    upper: Array
    tol: Array


def given_limits(constraint: Constraint) -> tuple[Any, Any, Any]:
    """A constraint's lower, upper and tol, with NaN for no tol."""
    return constraint.lower, constraint.upper, np.nan if constraint.tol is None else constraint.tol


def flat_limits(
    xp: Any, name: str, given: Sequence[Any], shape: tuple[int, ...], dtype: Any
) -> list[Any]:
    """A constraint's lower, upper and tol, once for each of its values."""
    limits = [xp.asarray(limit, dtype) for limit in given]
    for index, limit in enumerate(limits):
        try:
            limits[index] = xp.broadcast_to(limit.reshape(()) if limit.size == 1 else limit, shape)
        except ValueError:
            raise ValueError(
                f"{name} returns shape {shape}, but its limits have shape {limit.shape}. "
                "Give one number, or one for each value."
            ) from None
    return [limit.ravel() for limit in limits]


def joined_limits(xp: Any, columns: list[list[Any]]) -> Bounds | None:
    """The `flat_limits` of all constraints end to end, if they hold any."""
    bounds = Bounds(*map(xp.concatenate, zip(*columns, strict=True))) if columns else None
    return bounds if bounds is not None and bounds.lower.size else None


def _quantile(values: Array, usable: Array, share: float) -> Array:
    """A quantile of the usable entries of each column, or 0. It counts: sorts compile slowly."""
    values = where(usable, values, jnp.inf)
    rank = jnp.sum(values[:, None] >= values[None], axis=1, dtype=values.dtype)
    enough = usable & (rank >= share * jnp.sum(usable, axis=0, keepdims=True, dtype=values.dtype))
    least = jnp.min(values, axis=0, where=enough, initial=jnp.inf)
    return where(jnp.isfinite(least), least, 0)


def _variation(values: Array) -> Array:
    """The median distance of each column from its median, ties left out."""
    usable = jnp.isfinite(values)
    distance = jnp.abs(values - _quantile(values, usable, 0.5)[None])
    return _quantile(distance, usable & (distance > 64 * eps(values) * jnp.abs(values)), 0.5)


def _spread_of(values: Array) -> tuple[Array, Array]:
    """How much each column varies, and the size of its smaller entries."""
    size = _quantile(jnp.abs(values), jnp.isfinite(values) & (values != 0), 0.2)
    varies = _variation(values)
    return where(varies > 0, varies, size), size


def _limits_from(
    bounds: Bounds, varies: Array, size: Array, caps: tuple[Any, Any], grain: Array
) -> Limits:
    """Scales and tolerances, from the variation and size of the objective and each constraint."""
    bound = jnp.minimum(jnp.abs(bounds.lower), jnp.abs(bounds.upper))
    bound, (most, loosest) = where(jnp.isfinite(bound), bound, 0), caps
    varies, size = jnp.minimum(where(varies > 0, varies, 1), most), jnp.minimum(size, most)
    tolerance = jnp.maximum(
        by_precision(size, 1e-9, 1e-5) * jnp.minimum(varies[1:], where(bound > 0, bound, 1)),
        by_precision(size, 64, 8) * eps(size) * where(bound > 0, bound, size[1:]),
    )
    tolerance = jnp.maximum(tolerance, where(bound > 0, 0, 2 * grain * varies[1:]))
    tolerance = where(jnp.isnan(bounds.tol), jnp.minimum(tolerance, loosest), bounds.tol)
    unit = power_of_two(varies[1:])
    return Limits(bounds.lower / unit, bounds.upper / unit, tolerance / unit, unit, varies[0])


def probes_of(space: Space) -> Array:
    """The points at which the functions show how much they vary."""
    return space.scatter(jnp.array([3, 4], jnp.uint32), _SAMPLES)


def limits_among(bounds: Bounds, space: Space, values: Array) -> Limits:
    """The limits for rows of the objective's and the constraints' values; NaN where unknown."""
    return _limits_from(bounds, *_spread_of(values), (math.inf, math.inf), _grain(space))


def calibrate(
    problem: Problem,
    ledger: Ledger,
    starts: Query,
    bounds: Bounds,
    caps: tuple[Any, Any] = (math.inf, math.inf),
) -> tuple[Problem, Ledger]:
    """Evaluate `starts` and a few samples, and give the problem its limits from them.

    The samples are the same for every key, so that restarts agree on what is feasible. The
    ledger's best point, with its constraints in the user's units, is judged again. `caps` are
    the most that the functions are taken to vary, and the loosest tolerances.
    """
    space, given = problem.space, len(starts.points)
    samples = probes_of(space)
    active = None if starts.active is None else jnp.append(starts.active, jnp.ones(_SAMPLES, bool))
    query = Query(jnp.concatenate([starts.points, samples]), active)
    ledger, points, measured = problem.call(ledger, query)
    values = jnp.concatenate([measured.fun[:, None], measured.constraints], axis=1)
    values = select(measured.called, values, jnp.nan)[given:]
    limits = _limits_from(bounds, *_spread_of(values), caps, _grain(space))
    return adopt_limits(problem, ledger, limits, points, measured)


def calibrate_at(
    problem: Problem, ledger: Ledger, start: Array, bounds: Bounds, caps: tuple[Any, Any]
) -> tuple[Problem, Ledger]:
    """As `calibrate`, from one evaluation: the values and the Jacobian at `start`."""
    ledger, points, measured = problem.linearise(ledger, Query(start[None]))
    jacobian = measured.jacobians[0]  # type: ignore[index]
    slopes = where(jnp.isfinite(jacobian), jnp.abs(jacobian), 0)
    space, values = problem.space, jnp.append(measured.fun, measured.constraints)
    slack = jnp.abs(jnp.minimum(values[1:] - bounds.lower, bounds.upper - values[1:]))
    varies = jnp.max(slopes * space.spread[None], axis=1) / 4
    varies = varies.at[1:].max(where(jnp.isfinite(slack), slack, 0))
    size = where(jnp.isfinite(values), jnp.minimum(jnp.abs(values), varies), 0)
    limits = _limits_from(bounds, varies, size, caps, _grain(space))
    return adopt_limits(problem, ledger, limits, points, measured)


def _grain(space: Space) -> Array:
    """The rounding of x, in widths."""
    return eps(space.center) * jnp.max(divide(jnp.abs(space.center), space.width))


def adopt_limits(
    problem: Problem, ledger: Ledger, limits: Limits, points: Array, measured: Measured
) -> tuple[Problem, Ledger]:
    """Give the problem its limits, judge the best point again, and record a batch."""
    penalty = limits.start(jnp.full((), 10, points.dtype))
    problem = dataclasses.replace(problem, limits=limits, penalty=penalty)
    scaled = ledger.best.constraints / limits.unit
    violation = where(ledger.best.value < jnp.inf, limits.violation(scaled), jnp.inf)
    ledger = ledger._replace(best=ledger.best._replace(constraints=scaled, violation=violation))
    return problem, problem.record(ledger, Query(points), measured)[0]
