"""What a solve returns."""

import dataclasses
import html
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from .arrays import PyTree
from .distinct import Optimum, distinct
from .misses import Misses
from .status import ADVICE, Status
from .summary import summary

_NOISE_SEEN = (
    " The function gave two values at one point, so fun is likely a lucky draw. Pass noisy=True."
)
_REPEATED = (
    " With noisy=True, x is chosen by its estimated mean and is not tested for optimality; fun is "
    "the mean of fresh evaluations there."
)
_NOT_REPEATED = " x has not been evaluated afresh, so under noise fun may be a lucky draw."


class History(NamedTuple):
    """The best value so far against evaluations, at about eight points for each doubling.

    Entries before the first batch have `nfev` 0 and `fun` NaN; the last state fills the tail.
    """

    nfev: Array
    fun: Array


class Effort(NamedTuple):
    """What one stage of the default spent, and whether it found the best point's basin."""

    nfev: Array
    found: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The outcome of a solve; a pytree, so `vmap` adds leading axes to every field.

    Attributes:
        x: The best feasible point seen, in the structure of the domain.
        fun: The function's value at `x`, in the user's sign.
        success: Feasible, finite, and converged or at the target. No proof of a global optimum.
        status: Why the solve ended; compare it with `Status`.
        nfev: Points evaluated, over all restarts. A value with its gradient counts once.
        nit: The method's own steps, in the restart that found `x`.
        violation: The most by which a constraint is missed at `x`, in its own units.
        restart_x: The best point of each restart, along a new first axis.
        restart_fun: Their values; NaN for a restart that found no feasible point.
        details: What the method shows of its work, such as the Ψ trends; None for the defaults.
        history: A `History` of the restart that found `x`, if the solve had `history=True`.
        fun_stderr: With `noisy=True`, the standard error of `fun`, which is then a mean.
        noise_seen: For a black box without it, whether one point was seen to have two values.
        hits: How many of a default's independent descents ended at `x`, or at its value.
        stages: For a default, the `Effort` of each stage by name, in the restart that found `x`.
        restart_status: Why each restart ended.
        misses: With constraints or several targets, by how much `x` misses each.
    """

    x: PyTree
    fun: Array
    success: Array
    status: Array
    nfev: Array
    nit: Array
    violation: Array
    restart_x: PyTree
    restart_fun: Array
    details: Any = None
    history: History | None = None
    fun_stderr: Any = None
    noise_seen: Any = None
    hits: Array | None = None
    stages: dict[str, Effort] | None = None
    restart_status: Any = None
    _widths: Any = None
    misses: Misses | None = None

    @property
    def message(self) -> str:
        """The status in words, with advice; for a batch, a line for each status in it."""
        codes = np.asarray(self._concrete("message").status)
        if not codes.ndim:
            missed = "" if self.misses is None else self.misses.describe()
            return ADVICE[Status(int(codes))] + missed + self._evidence() + self._on_noise()
        kinds = zip(*np.unique(codes, return_counts=True), strict=True)
        lines = (f"{n} of {codes.size}: {ADVICE[Status(code)]}" for code, n in kinds)
        return "\n".join(lines) + self._on_noise()

    def _evidence(self) -> str:
        if self.hits is None or self.status != Status.CONVERGED:
            return ""
        if (hits := int(self.hits)) <= 1:
            return " No second independent descent found the best point."
        return f" {hits} independent descents found the best point."

    def distinct(self, tol: float = 1e-3) -> list[Optimum]:
        """The different points that the restarts ended at, best first, as (x, fun, hits).

        Two points are the same if each variable differs by at most `tol` times its own scale: the
        smaller of its range and max(|x|, 1), or |x| with `log`. Restarts that failed are left out.
        """
        if np.ndim(self.fun) > np.ndim(self.status):
            raise ValueError("distinct() ranks by one value. With several targets, read restart_x.")
        return distinct(self._concrete("distinct()"), tol)

    def __str__(self) -> str:
        """A short summary. `repr` shows the fields."""
        return summary(self) if self._is_concrete() and not np.ndim(self.fun) else repr(self)

    def __repr__(self) -> str:
        if not self._is_concrete():
            return f"Result(x={self.x!r}, fun={self.fun!r}, status={self.status!r})"
        lines = [
            f"{name:>10}: " + text.replace("\n", "\n" + " " * 12) for name, text in self._rows()
        ]
        return "\n".join(["Result", *lines])

    def _repr_html_(self) -> str:
        cells = "".join(
            f'<tr><th>{name}</th><td style="text-align:left;white-space:pre-wrap">'
            f"{html.escape(text)}</td></tr>"
            for name, text in self._rows()
        )
        return f"<table>{cells}</table>"

    def _on_noise(self) -> str:
        if self.fun_stderr is None:
            return _NOISE_SEEN if np.any(np.asarray(self.noise_seen)) else ""
        return _NOT_REPEATED if np.all(np.isnan(self.fun_stderr)) else _REPEATED

    def _shown(self) -> tuple[str, ...]:
        return ("success", "fun", "fun_stderr", "x", "violation", "nfev", "nit")

    def _rows(self) -> list[tuple[str, str]]:
        names = np.array([status.name for status in Status])[np.asarray(self.status)]
        rows = [("status", str(names))]
        with np.printoptions(precision=8, threshold=40, edgeitems=4, linewidth=88):
            for name in self._shown():
                if name == "fun_stderr" and self.fun_stderr is None:
                    continue
                shown = jax.tree.map(lambda a: _Text(np.asarray(a)), getattr(self, name))
                if name != "violation" or np.any(np.asarray(self.violation)):
                    rows.append((name, str(shown)))
            return [*rows, ("message", self.message)]

    def _is_concrete(self) -> bool:
        return all(
            isinstance(leaf, jax.Array | np.ndarray | np.generic)
            and not isinstance(leaf, jax.core.Tracer)
            for leaf in (self.status, self.fun)
        )

    def _concrete(self, what: str) -> "Result":
        if not self._is_concrete():
            raise TypeError(f"Result.{what} needs concrete values: use it outside jit and vmap.")
        return self


class _Text(str):
    """Text that prints without quotes inside a dict or a list."""

    __repr__ = str.__str__
