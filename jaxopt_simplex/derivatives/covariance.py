"""The error bars of a fit, from the Jacobian of its residuals at the solution."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from ..core.arrays import by_precision, divide, matmul, select, where
from ..core.differences import differentiate
from ..core.ledger import Ledger, Query
from ..core.problem import Problem
from ..core.space import Space
from ..tasks.constraints import Bounds

#: The most variables, and entries of the Jacobian, for which it is factored.
_MAX_SIZE, _MAX_ENTRIES = 1000, 10**8
#: With unit columns, a singular value below this share of the largest counts as zero, in float64
#: and float32: for an exact Jacobian, and for one by differences.
_SINGULAR, _SINGULAR_ROUGH = (1e-10, 1e-5), (1e-6, 1e-3)
#: A constraint holds the solution if it is within this share of its variation of its limit.
_ACTIVE = (1e-6, 1e-3)
#: A parameter is not identified if this much of its unit vector's square lies in the null space.
_LOOSE = 1e-4


def reserve(problem: Problem, budget: Array) -> Array:
    """The evaluations to keep back from a search for the error bars."""
    cost = problem.space.size + 1
    wanted = problem.traits.squares > 0 and _affordable(problem)
    wanted &= problem.measure is None or problem.on_host
    return where((budget >= 4 * cost) & wanted, jnp.int32(cost), 0)


def error_bars(
    problem: Problem, ledger: Ledger, bounds: Bounds | None, width: Array | None
) -> tuple[Ledger, dict[str, Any]]:
    """The fields that a `Fit` adds. `width` is the window that suits the solution, if known."""
    if not _affordable(problem):
        return ledger, {}
    problem = problem.hold(ledger.best.point)
    outer, best = problem.space, ledger.best
    problem = dataclasses.replace(problem, limits=None, penalty=None)
    if width is not None:
        problem = problem.zoom(best.point, where(outer.width > 0, width, 0))
    space, ratio = problem.space, outer.unit / problem.space.unit
    ledger, jacobian, values, known = _jacobian(problem, ledger.rescaled(ratio))
    point, count = best.point * ratio, problem.traits.squares

    rows = jacobian[count:]
    if bounds is not None:
        slack = jnp.minimum(values - bounds.lower, bounds.upper - values)
        reach = by_precision(point, *_ACTIVE) * matmul(jnp.abs(rows), space.spread)
        rows = where((slack <= reach)[:, None], rows, 0)
    held = (point <= space.lower) | (point >= space.upper)
    rough = problem.measure is None or problem.on_host
    cutoff = by_precision(point, *(_SINGULAR_ROUGH if rough else _SINGULAR))
    inverse, loose, rank = _invert(
        jacobian[:count], jnp.concatenate([rows, space.totals]), held, cutoff
    )
    freedom = jnp.asarray(problem.observations, rank.dtype) - rank
    variance = where(known & (freedom > 0), best.value / freedom, jnp.nan)
    return ledger.rescaled(1 / ratio), _fields(
        space, point, variance * inverse, held, loose & known
    )


def _affordable(problem: Problem) -> bool:
    size = problem.space.size
    return size <= _MAX_SIZE and size * problem.traits.squares <= _MAX_ENTRIES


def _jacobian(problem: Problem, ledger: Ledger) -> tuple[Ledger, Array, Array, Array]:
    """That of the residuals and the constraints, the latter's values, and whether it is known."""
    point, sound = ledger.best.point[None], ledger.best.value < jnp.inf
    if problem.residuals is not None and not problem.on_host:
        jacobians, (_, values) = problem.jacobians(point, of_residuals=True)
        if values.size:
            jacobians = jnp.concatenate([jacobians, problem.jacobians(point)[0][:, 1:]], axis=1)
        return ledger, jacobians[0], values[0], sound & jnp.all(jnp.isfinite(jacobians))

    def rows(ledger: Ledger, query: Query) -> tuple[Ledger, Array]:
        ledger, points, measured = problem.call(ledger, query)
        assert measured.residuals is not None
        if not measured.constraints.size:
            ledger = problem.record(ledger, Query(points), measured)[0]
        values = jnp.concatenate([measured.residuals, measured.constraints], axis=1)
        return ledger, select(measured.called, values, jnp.nan)

    def change(ledger: Ledger, probes: Array, wanted: Array) -> tuple[Ledger, Array]:
        ledger, near = rows(ledger, Query(probes[0], wanted[0]))
        return ledger, select(wanted, (near - base)[None], 0.0)

    # The search has ended, and what it was kept from spending is free now.
    resumed = ledger._replace(goal=-jnp.inf + 0 * point[0, 0], exhausted=~sound)
    resumed, base = rows(resumed, Query(point))
    resumed, slopes = differentiate(problem.space, point, sound[None], change, resumed)
    ledger = resumed._replace(goal=ledger.goal, exhausted=ledger.exhausted)
    return ledger, slopes[:, 0], base[0, problem.traits.squares :], jnp.all(jnp.isfinite(slopes))


def _invert(jacobian: Array, rows: Array, held: Array, cutoff: float) -> tuple[Array, Array, Array]:
    """(JᵀJ)⁺ on the moves that keep `rows` and `held`; the loose parameters; and the rank."""
    jacobian, rows = (where(jnp.isfinite(a), a, 0) for a in (jacobian, rows))
    lengths = jnp.linalg.norm(jacobian, axis=0)
    scale = where(held, 0, where(lengths > 0, divide(1, lengths), 1))
    projector = jnp.diag((~held).astype(scale.dtype))
    if len(rows):
        rows *= scale[None]
        rows = divide(rows, jnp.linalg.norm(rows, axis=1, keepdims=True))
        projector -= matmul(jnp.linalg.pinv(rows, rtol=cutoff), rows)
    scaled = matmul(jacobian * scale[None], projector)
    _, values, vectors = jnp.linalg.svd(scaled, full_matrices=False)
    kept = values > cutoff * jnp.maximum(values[0], 1)
    vectors = where(kept[:, None], vectors, 0)
    loose = jnp.diagonal(projector) - jnp.sum(vectors**2, axis=0) > _LOOSE
    half = divide(vectors, values[:, None]) * scale[None]
    return matmul(half.T, half), loose, jnp.sum(kept, dtype=scale.dtype)


def _fields(space: Space, point: Array, matrix: Array, held: Array, loose: Array) -> dict[str, Any]:
    """From the search's coordinates and order to the user's."""
    slopes = space.flatten(jax.jvp(space.decode, (point,), (jnp.ones_like(point),))[1])
    on_bound = held & (space.lower < space.upper)
    missing = on_bound | loose
    deviations = slopes * jnp.sqrt(jnp.diagonal(matrix))
    deviations = where(on_bound, jnp.nan, where(loose, jnp.inf, deviations))
    matrix = where(
        missing[:, None] | missing[None], jnp.nan, matrix * slopes[:, None] * slopes[None]
    )
    matrix = where(jnp.diag(loose), jnp.inf, matrix)
    order = ravel_pytree(space.unflatten(jnp.arange(space.size)))[0]
    return {
        "covariance": matrix[order][:, order],
        "stderr": space.unflatten(deviations),
        "on_bound": space.unflatten(on_bound),
        "identified": space.unflatten(~loose),
    }
