"""From what the restarts found to a `Result` with a true status."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..core import misses
from ..core.arrays import horizon, row, where
from ..core.fit import Fit
from ..core.ledger import Entry, Ledger, best_of
from ..core.method import Outcome
from ..core.problem import Problem
from ..core.result import History, Result
from ..core.space import Space
from ..core.status import Status
from .constraints import Bounds


class Copy(NamedTuple):
    """The end of one restart."""

    best: Entry
    status: Array
    excess: Array  # the largest miss of a constraint, in the user's units
    nfev: Array
    outcome: Outcome
    history: History | None
    clock: Any = None
    noise_seen: Array | None = None
    stages: Any = None
    missed: misses.Misses | None = None


def summarise(
    problem: Problem, ledger: Ledger, outcome: Outcome, bounds: Bounds | None, calls: list[Any]
) -> Copy:
    """Judge one restart. The `calls` are those of the constraints."""
    best, reached = ledger.best, ledger.reached
    otherwise = (outcome.converged, Status.CONVERGED)
    if ledger.crossing is not None:
        reached |= problem.lenient & (best.value <= ledger.crossing.slack)
        otherwise = (jnp.array(True), Status.TARGET_NOT_FOUND)
    gone = jnp.max(jnp.abs(best.point)) >= horizon(best.point) ** 0.75
    # A test of optimality means nothing where one point has two values.
    lucky = ledger.crossing is None and ledger.noise_seen is not None and ledger.noise_seen
    status = jnp.int32(Status.MAX_EVALS)
    for holds, verdict in (  # a later line overrules an earlier one
        (outcome.stalled, Status.STALLED),
        otherwise,
        (outcome.converged & lucky, Status.STALLED),
        (gone & (problem.target is None), Status.NONFINITE),
        (reached, Status.TARGET_REACHED),
        (best.violation > 0, Status.INFEASIBLE),
        (jnp.isinf(best.value), Status.NONFINITE),
    ):
        status = where(holds, jnp.int32(verdict), status)
    excess, missed = jnp.zeros_like(best.fun), None
    if bounds is not None:
        values = best.constraints * (1 if problem.limits is None else problem.limits.unit)
        excess = jnp.max(jnp.abs(values - jnp.clip(values, bounds.lower, bounds.upper)))
        missed = misses.of_constraints(values, bounds, best.violation > 0, [c.shape for c in calls])
    kept = ledger.history, ledger.clock, ledger.noise_seen, ledger.stages, missed
    return Copy(best, status, excess, ledger.nfev, outcome, *kept)


def conclude(space: Space, copies: Copy, valid: Array) -> Result:
    """The result for a stack of restarts: the least violation wins, then the least value."""
    found = copies.best
    index = best_of(found.value, found.violation)
    winner: Copy = jax.tree.map(lambda a: row(a, index), copies)
    status = where(valid, winner.status, jnp.int32(Status.INVALID_INPUT))
    points = where(valid, found.point, jnp.nan)
    fit = winner.outcome.fit
    return (Result if fit is None else Fit)(
        x=space.decode(row(points, index)),
        fun=winner.best.fun,
        success=status <= int(Status.TARGET_REACHED),
        status=status,
        nfev=jnp.sum(copies.nfev, dtype=jnp.int32),
        nit=winner.outcome.nit,
        violation=winner.excess,
        restart_x=space.decode(points),
        restart_fun=where((found.violation == 0) & (found.value < jnp.inf), found.fun, jnp.nan),
        restart_status=where(valid, copies.status, jnp.int32(Status.INVALID_INPUT)),
        details=winner.outcome.details,
        history=winner.history,
        fun_stderr=winner.outcome.stderr,
        noise_seen=None if copies.noise_seen is None else copies.noise_seen.any(),
        hits=winner.outcome.hits,
        stages=winner.stages,
        misses=winner.missed,
        **(fit or {}),
    )
