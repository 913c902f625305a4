"""The error bars of a fit, from the Jacobian of its residuals at the solution."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from ..core.arrays import by_precision, divide, eps, matmul, select, where
from ..core.fit import Statistics
from ..core.ledger import Entry, Ledger, Query
from ..core.method import Outcome
from ..core.noise import Noise, StepSearch, in_sum_of_squares
from ..core.problem import Problem
from ..core.runner_up import RunnersUp, rounding_of
from ..core.space import Space
from ..tasks.constraints import Bounds

#: The most variables, and entries of the Jacobian, for which it is factored.
_MAX_SIZE, _MAX_ENTRIES = 1000, 10**8
#: With unit columns, a singular value below this share of the largest counts as zero, in float64
#: and float32: for an exact Jacobian, and for one by differences.
_SINGULAR, _SINGULAR_ROUGH = (1e-10, 1e-5), (1e-8, 1e-5)
#: So does one below this many times the error of the differences in its direction.
_BLURRED = 2.5
#: A constraint holds the solution if it is within this share of its variation of its limit.
_ACTIVE = (1e-6, 1e-3)
#: A parameter is not identified if this much of its unit vector's square lies in the null space.
_LOOSE = 1e-4
#: The search for the steps of a black box's differences.
_STEPS = StepSearch(tolerance=(1e-8, 1e-4))
#: The rounds that it takes for a model that is rounded to a few digits.
_FEW_ROUNDS = 6
#: If the budget ends that search, a slope is used only if its error is within this.
_GOOD_ENOUGH = (1e-3, 3e-2)


class _Linear(NamedTuple):
    """The functions near the solution."""

    residuals: Array  # their Jacobian
    constraints: Array  # and theirs
    values: Array  # of the constraints
    known: Array
    blur: Array | None = None  # for differences, the error of each column of the residuals'
    noise: Array | None = None  # and the length of their noise


def prepared(problem: Problem, ledger: Ledger) -> Ledger:
    """The ledger of a fit, with room for its runners-up and for the noise of its differences."""
    if not _affordable(problem):
        return ledger
    point = ledger.best.point
    noise = Noise.unknown(point) if problem.measure is None else None
    others = RunnersUp.none(problem.space, point, problem.observations)
    return ledger._replace(noise=noise, runners_up=others)


def reserve(problem: Problem, budget: Array) -> Array:
    """The evaluations to keep back from a search for the error bars."""
    size = problem.space.size
    counted = problem.measure is None or problem.on_host
    if not (counted and problem.traits.squares and _affordable(problem)):
        return jnp.zeros_like(budget)
    if problem.measure is not None:  # the Jacobians of the residuals and of the constraints
        return where(budget >= 8, jnp.int32(2), 0)
    cost = jnp.clip(budget // 8, _STEPS.cost(size, 1), _STEPS.cost(size, _STEPS.max_rounds))
    return where(budget >= 8 * (size + 1), cost, 0)


def error_bars(
    problem: Problem, ledger: Ledger, bounds: Bounds | None, outcome: Outcome
) -> tuple[Ledger, Outcome]:
    """`outcome` with the fields that a `Fit` adds, unless the method has given them."""
    if outcome.fit is not None or not _affordable(problem):
        return ledger, outcome._replace(fit=outcome.fit or {})
    whole, best = problem.space, ledger.best
    problem = dataclasses.replace(problem.hold(best.point), limits=None, penalty=None)
    if outcome.width is not None:
        # A search that was cut short may not have measured one.
        measured = (problem.space.width > 0) & (outcome.width > 0)
        problem = problem.zoom(best.point, where(measured, outcome.width, problem.space.width))
    space, ratio = problem.space, whole.unit / problem.space.unit
    linearise = _by_differences if problem.residuals is None else _exactly
    ledger, linear = linearise(problem, ledger.rescaled(ratio))
    point, count = best.point * ratio, jnp.asarray(problem.observations, jnp.int32)

    rows = linear.constraints
    if bounds is not None:
        slack = jnp.minimum(linear.values - bounds.lower, bounds.upper - linear.values)
        reach = by_precision(point, *_ACTIVE) * matmul(jnp.abs(rows), space.spread)
        rows = where((slack <= reach)[:, None], rows, 0)
    held = (point <= space.lower) | (point >= space.upper)
    root, loose, rank = _invert(linear, jnp.concatenate([rows, space.totals]), held)
    free = jnp.sum(~held, dtype=jnp.int32) - len(space.totals)
    root, dof = where(linear.known, root, jnp.nan), count - where(linear.known, rank, free)
    variance = where(linear.known & (dof > 0), best.value / dof.astype(point.dtype), jnp.nan)

    squares = where(jnp.isfinite(linear.residuals), linear.residuals, 0) ** 2
    floor = rounding_of(jnp.sum(squares, axis=0), point)
    noise = jnp.sqrt(floor) / 16 if linear.noise is None else linear.noise
    rounding = floor + noise**2 + in_sum_of_squares(noise, best.value, count.astype(point.dtype))
    if linear.noise is not None:
        beaten = _beaten(space, ledger.best, best._replace(point=point), count, rounding)
        outcome = outcome._replace(
            converged=outcome.converged & ~beaten,
            stalled=outcome.stalled | (outcome.converged & beaten),
        )

    fields, unscaled, root = _fields(space, point, root, variance, held, loose & linear.known)
    others = ledger.runners_up
    statistics = Statistics(
        root,
        variance,
        rounding,
        count,
        _raveled(whole, best.point),
        _raveled(whole, whole.lower),
        _raveled(whole, whole.upper),
        whole.decode(others.points / whole.unit[None]),
        others.values,
        unscaled,
        differenced=problem.residuals is None or problem.on_host,
    )
    fields |= {"dof": dof, "_statistics": statistics}
    return ledger.rescaled(1 / ratio), outcome._replace(fit=fields)


def _affordable(problem: Problem) -> bool:
    size = problem.space.size
    return size <= _MAX_SIZE and size * problem.traits.squares <= _MAX_ENTRIES


def _exactly(problem: Problem, ledger: Ledger) -> tuple[Ledger, _Linear]:
    point, known = ledger.best.point[None], ledger.best.value < jnp.inf

    def jacobian_of(ledger: Ledger, residuals: bool) -> tuple[Ledger, Array, Array]:
        if not problem.on_host:
            (jacobian,), (_, (values,)) = problem.jacobians(point, of_residuals=residuals)
            return ledger, jacobian, values
        # The calls of a black box are counted.
        resumed, _, measured = problem.linearise(_resumed(ledger), Query(point), residuals)
        stack: Any = select(measured.called, measured.jacobians, jnp.nan)
        return _ended(resumed, ledger), stack[0], measured.constraints[0]

    ledger, jacobian, values = jacobian_of(ledger, True)
    rows = jacobian[:1]
    if values.size:
        ledger, rows, _ = jacobian_of(ledger, False)
    known &= jnp.isfinite(jacobian).all() & jnp.isfinite(rows[1:]).all()
    return ledger, _Linear(jacobian, rows[1:], values, known)


def _resumed(ledger: Ledger) -> Ledger:
    """The search has ended, and what it was kept from spending is free now."""
    best = ledger.best
    return ledger._replace(goal=-jnp.inf + 0 * best.point[0], exhausted=~(best.value < jnp.inf))


def _ended(resumed: Ledger, ledger: Ledger) -> Ledger:
    return resumed._replace(goal=ledger.goal, exhausted=ledger.exhausted)


def _by_differences(problem: Problem, ledger: Ledger) -> tuple[Ledger, _Linear]:
    space, count, point = problem.space, problem.traits.squares, ledger.best.point

    def rows(ledger: Ledger, query: Query) -> tuple[Ledger, Array]:
        ledger, points, measured = problem.call(ledger, query)
        assert measured.residuals is not None
        if not measured.constraints.size:
            ledger = problem.record(ledger, Query(points), measured)[0]
        values = jnp.concatenate([measured.residuals, measured.constraints], axis=1)
        return ledger, select(measured.called, values, jnp.nan)

    # With few evaluations left, the steps begin where they are likely to end.
    scant = ledger.budget - ledger.nfev < _STEPS.cost(space.size, _FEW_ROUNDS)
    usual, noise = jnp.abs(space.stencil(point, eps(point) ** 0.4)[0]), ledger.noise
    first = jnp.minimum(usual, 0.01 * noise.straight / space.unit)
    first = where(scant, jnp.maximum(first, 4 * noise.steps / space.unit), 0)
    resumed = _resumed(ledger)
    resumed, base, found = _STEPS.run(
        space, resumed, rows, count, ledger.best.constraints.size, first
    )
    ledger = _ended(resumed, ledger)

    vague = found.unfinished & (found.error > by_precision(point, *_GOOD_ENOUGH))
    jacobian, known = found.jacobian[:count], jnp.isfinite(base).all() & ~vague.any()
    blur = where(found.error < jnp.inf, found.error, 0) * jnp.linalg.norm(jacobian, axis=0)
    return ledger, _Linear(jacobian, found.jacobian[count:], base[count:], known, blur, found.noise)


def _beaten(space: Space, now: Entry, before: Entry, count: Array, rounding: Array) -> Array:
    """Whether a long probe has found a better point elsewhere, which no search has tested."""
    moved = jnp.abs(now.point - before.point) > 1e-4 * (jnp.abs(before.point) + 1e-3 * space.spread)
    slight = 0.01 * before.value / count.astype(rounding.dtype) + rounding
    return jnp.any(moved) & (now.value < before.value - slight)


def _invert(linear: _Linear, rows: Array, held: Array) -> tuple[Array, Array, Array]:
    """A root of (JᵀJ)⁺ on the moves that keep `rows` and `held`; the loose parameters; the rank."""
    jacobian, rows = (where(jnp.isfinite(a), a, 0) for a in (linear.residuals, rows))
    exact = linear.blur is None
    cutoff = by_precision(jacobian, *(_SINGULAR if exact else _SINGULAR_ROUGH))
    lengths = jnp.linalg.norm(jacobian, axis=0)
    scale = where(held, 0, where(lengths > 0, divide(1, lengths), 1))
    projector = jnp.diag((~held).astype(scale.dtype))
    if len(rows):
        rows *= scale[None]
        rows = divide(rows, jnp.linalg.norm(rows, axis=1, keepdims=True))
        projector -= matmul(jnp.linalg.pinv(rows, rtol=cutoff if exact else 100 * cutoff), rows)
    scaled = matmul(jacobian * scale[None], projector)
    _, values, vectors = jnp.linalg.svd(scaled, full_matrices=False)
    kept = values > cutoff * jnp.maximum(values[0], 1)
    if linear.blur is not None:
        kept &= values > _BLURRED * jnp.linalg.norm(vectors * (linear.blur * scale)[None], axis=1)
    vectors = where(kept[:, None], vectors, 0)
    loose = jnp.diagonal(projector) - jnp.sum(vectors**2, axis=0) > _LOOSE
    return divide(vectors, values[:, None]) * scale[None], loose, jnp.sum(kept, dtype=jnp.int32)


def _raveled(space: Space, point: Array) -> Array:
    return ravel_pytree(space.decode(point))[0]


def _fields(
    space: Space, point: Array, root: Array, variance: Array, held: Array, loose: Array
) -> tuple[dict[str, Any], dict[str, Any], Array]:
    """In the user's units and order: the fields, those for a variance of 1, and the root."""
    slopes = space.flatten(jax.jvp(space.decode, (point,), (jnp.ones_like(point),))[1])
    on_bound = held & (space.lower < space.upper)
    missing, inverse = on_bound | loose, matmul(root.T, root)
    order = ravel_pytree(space.unflatten(jnp.arange(space.size)))[0]

    def errors(matrix: Array) -> dict[str, Any]:
        deviations = slopes * jnp.sqrt(jnp.diagonal(matrix))
        deviations = where(on_bound, jnp.nan, where(loose, jnp.inf, deviations))
        matrix = where(
            missing[:, None] | missing[None], jnp.nan, matrix * slopes[:, None] * slopes[None]
        )
        matrix = where(jnp.diag(loose), jnp.inf, matrix)
        return {"covariance": matrix[order][:, order], "stderr": space.unflatten(deviations)}

    masks = {"on_bound": space.unflatten(on_bound), "identified": space.unflatten(~loose)}
    return errors(variance * inverse) | masks, errors(inverse), (root * slopes[None])[:, order]
