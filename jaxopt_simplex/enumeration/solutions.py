"""What `find_minima` and `find_roots` return."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from ..core.arrays import PyTree
from ..core.checks import is_traced
from ..core.status import ADVICE, Status

_ADVICE = ADVICE | {
    Status.CONVERGED: "New ones ceased to turn up. That is no proof that there are no more.",
    Status.MAX_EVALS: "The search reached max_evals, or its limit of descents, while new ones "
    "could still turn up. Raise max_evals.",
    Status.STALLED: "New ones ceased to turn up, but some descents ended at points that could be "
    "neither confirmed nor bettered, and those are left out. fun may be noisy or kinked: use "
    "float64, or raise tol.",
    Status.TARGET_NOT_FOUND: "No root was found. If the residuals are known only roughly, give "
    "residual_tol. js.certify can prove that there is none.",
    Status.INFEASIBLE: "No descent ended at a point that meets the constraints.",
}
_TOO_FEW = "There are more than `most` of them, or they form a continuum. Raise most."


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Solutions:
    """Distinct minima or roots, best first, in arrays of `most` rows; a pytree.

    Attributes:
        x: The points, along a new first axis. Rows from `count` on are NaN, or 0 for integers.
        fun: Their values; for roots, the sums of squares of the residuals.
        count: How many rows are real.
        hits: How many descents ended at each.
        success: Some were found, all fit, and new ones have ceased to turn up.
        truncated: Whether `most` was too few.
        status: Why the search ended; compare it with `Status`.
        nfev: Points evaluated.
        descents: How many were started in the search, those of the tests aside.
    """

    x: PyTree
    fun: Array
    count: Array
    hits: Array
    success: Array
    truncated: Array
    status: Array
    nfev: Array
    descents: Array

    @property
    def message(self) -> str:
        """Why the search ended, with advice; for a batch, a line for each reason in it."""
        if is_traced(self.status):
            raise TypeError("message needs concrete values: use it outside jit and vmap.")
        codes = np.where(self.truncated, -1, self.status)
        kinds, counts = np.unique(codes, return_counts=True)
        texts = [_TOO_FEW if code < 0 else _ADVICE[Status(code)] for code in kinds]
        if not codes.ndim:
            return texts[0]
        return "\n".join(f"{n} of {codes.size}: {t}" for n, t in zip(counts, texts, strict=True))

    def __repr__(self) -> str:
        if is_traced(self.status) or not hasattr(self.status, "ndim"):
            return f"Solutions(x={self.x!r}, fun={self.fun!r}, count={self.count!r})"
        real = slice(None if self.status.ndim else int(self.count))

        def shown(rows: Any) -> np.ndarray:
            return np.asarray(rows)[real]

        with np.printoptions(precision=8, threshold=40, edgeitems=4, linewidth=88):
            rows = {"count": self.count, "fun": shown(self.fun), "x": jax.tree.map(shown, self.x)}
            rows |= {"hits": shown(self.hits), "nfev": self.nfev, "message": self.message}
            texts = {name: str(row).replace("\n", "\n" + " " * 12) for name, row in rows.items()}
        return "\n".join(["Solutions", *(f"{name:>10}: {text}" for name, text in texts.items())])
