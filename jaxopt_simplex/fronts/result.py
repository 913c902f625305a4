"""What `pareto` returns."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.arrays import PyTree, count, select, where
from ..core.ledger import best_of
from ..core.status import ADVICE, Status
from .problem import Goals
from .selection import Found, Frame, front_of, spread_evenly

_ADVICE = ADVICE | {
    Status.CONVERGED: "No point of the front has a neighbour that dominates it. That is no proof "
    "that the front is the global one.",
    Status.STALLED: "No point that was found dominates one of the front, but not all of these "
    "passed the test of local optimality. fun may be kinked or steep there.",
    Status.MAX_EVALS: "The budget ended the search. No point that was found dominates one of the "
    "front, but these are not tested for optimality.",
    Status.INFEASIBLE: "No point that meets the constraints was found; the first row of x violates "
    "them least. Check that they can be met together, or raise max_evals.",
}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Front:
    """The outcome of `pareto`; a pytree.

    Attributes:
        x: A stack of `points` x, from the best in the first objective to the worst. Rows past
            `count` repeat the last real one.
        fun: Their objectives, a row each, in the user's signs; NaN past `count`.
        count: How many rows are real: feasible, distinct, and not dominated.
        success: Whether there are any, and each passed the test of local optimality.
        status: Why the search ended; compare it with `Status`.
        nfev: Points evaluated.
        violation: The most by which a row of x misses a constraint, in its own units.
    """

    x: PyTree
    fun: Array
    count: Array
    success: Array
    status: Array
    nfev: Array
    violation: Array

    @property
    def message(self) -> str:
        """The status in words; for a batch, a line for each status in it."""
        return "\n".join(_ADVICE[Status(code)] for code in np.unique(np.asarray(self.status)))

    def __repr__(self) -> str:
        if not isinstance(self.status, jax.Array) or isinstance(self.status, jax.core.Tracer):
            return f"Front(x={self.x!r}, fun={self.fun!r}, status={self.status!r})"
        names = np.array([status.name for status in Status])[np.asarray(self.status)]
        rows = {"status": names, "count": self.count, "fun": np.asarray(self.fun)}
        rows |= {"nfev": self.nfev, "message": self.message}
        with np.printoptions(precision=6, threshold=24, edgeitems=3):
            texts = {
                name: str(value).replace("\n", "\n" + " " * 12) for name, value in rows.items()
            }
        return "\n".join(["Front", *(f"{name:>10}: {text}" for name, text in texts.items())])


def conclude(
    goals: Goals, found: Found, frame: Frame, usual: Array, nfev: Any, untested: Status
) -> Front:
    """An even choice among the points that nothing dominates. Those that were tested go first."""
    front, frame = front_of(found, frame, usual)
    y, sure = frame(found.fun), front & found.tested
    # A descent that stalled often has a twin that did not.
    twinned = (jnp.abs(y[:, None] - y[None]).max(axis=-1) < 0.1 / goals.points) & sure[None]
    rows, real = spread_evenly(y, sure | (front & ~twinned.any(axis=1)), goals.points)
    rows = rows[jnp.argsort(where(real, found.fun[rows, 0], jnp.inf))]
    number = count(real)
    places = jnp.arange(goals.points, dtype=jnp.int32)
    least = best_of(found.fun[:, 0], where(found.sound, found.violation, jnp.inf))
    chosen = found.take(where(number > 0, rows[jnp.minimum(places, number - 1)], least))
    status = jnp.int32(untested)
    for holds, verdict in (  # a later line overrules an earlier one
        (chosen.tested.all(), Status.CONVERGED),
        (number == 0, Status.INFEASIBLE),
        (~found.sound.any(), Status.NONFINITE),
        (~goals.valid, Status.INVALID_INPUT),
    ):
        status = where(holds, jnp.int32(verdict), status)
    number = where(goals.valid, number, 0)
    return Front(
        x=jax.tree.map(lambda leaf: where(goals.valid, leaf, jnp.nan), chosen.x),
        fun=select(places < number, chosen.fun * goals.signs[None], jnp.nan),
        count=number,
        success=status == int(Status.CONVERGED),
        status=status,
        nfev=jnp.asarray(nfev, jnp.int32),
        violation=chosen.excess.max(),
    )
