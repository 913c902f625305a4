"""What `certify` returns."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from ..core.arrays import PyTree
from ..core.result import Result
from ..core.status import ADVICE, Status

_PROVEN = {
    Status.CONVERGED: "Proven: x is a global optimum, to within the gap between fun and bound.",
    Status.INFEASIBLE: "Proven: no point of the domain meets the constraints with a finite fun. "
    "x is the nearest that was found.",
    Status.NONFINITE: "Proven: at no feasible point are fun and the constraints all finite.",
}
_VALID = "Not proven, but no feasible point is better than bound. "
_OPEN = {
    Status.MAX_EVALS: _VALID + "The proof reached max_boxes, or filled its frontier. Raise "
    "max_boxes or frontier, allow a wider gap, or narrow the domain.",
    Status.MAX_SECONDS: _VALID + "The proof was stopped by max_seconds. Give it more time, allow a "
    "wider gap, or narrow the domain.",
    Status.STALLED: _VALID + "Cutting the boxes further does not close the gap: rounding is too "
    "coarse for it, or fun has a pole or a jump. Use float64, allow a wider gap, or keep the "
    "domain clear of poles.",
    Status.INFEASIBLE: "No point that meets the constraints was found, and it is not proven that "
    "there is none; x violates them least. Raise max_boxes, max_seconds or frontier.",
}


class Boxes(NamedTuple):
    """Boxes that a proof closed, along a new first axis. The first `count` are real."""

    lower: PyTree
    upper: PyTree
    bound: Any
    count: Any  # type: ignore[assignment]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Certificate(Result):
    """The result of `certify`.

    Attributes:
        bound: No feasible point has a better value, whether or not the proof was completed.
        proven: Whether the gap was closed, or nothing is feasible.
        gap: The distance from `fun` to `bound`; 0 if it is proven that nothing is feasible.
        nboxes: How many boxes were bounded.
        boxes: With `keep_boxes`, the first that were closed.
    """

    bound: Any = None
    proven: Any = None
    gap: Any = None
    nboxes: Any = None
    boxes: Boxes | None = None

    @property
    def message(self) -> str:
        """What was proven, or why not; for a batch, a line for each outcome in it."""
        codes, proven = np.asarray(self._concrete("message").status), np.asarray(self.proven)
        pairs, counts = np.unique(np.c_[codes.ravel(), proven.ravel()], axis=0, return_counts=True)
        texts = [(ADVICE | (_PROVEN if done else _OPEN))[Status(code)] for code, done in pairs]
        if not codes.ndim:
            return texts[0]
        return "\n".join(f"{n} of {codes.size}: {t}" for n, t in zip(counts, texts, strict=True))

    def _shown(self) -> tuple[str, ...]:
        return ("proven", "fun", "bound", "gap", "x", "violation", "nfev", "nboxes")
