"""What `least_squares` returns."""

import dataclasses
import functools
import numbers
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from . import band
from .arrays import PyTree
from .checks import is_traced, static
from .fit_summary import FitSummary, correlation_of
from .result import Result

#: Another fit is as good if it would lie in the intervals of this level,
_RIVAL_LEVEL = 0.95
#: and far away if a parameter differs by this many half-widths of its linearised interval.
_RIVAL_DISTANCE = 3.0
#: The degrees of freedom up to which Student's t is tabulated. Beyond, it is linear in 1 / dof.
_TABULATED = 500


class Interval(NamedTuple):
    """The two ends of confidence intervals, or of a band."""

    low: PyTree
    high: PyTree


class Rival(NamedTuple):
    """A fit far from the best that the data cannot tell from it."""

    x: PyTree
    fun: float


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Statistics:
    """What a `Fit`'s methods work from. Vectors are in the order of `ravel_pytree(x)`."""

    root: Any  # rootᵀroot is (JᵀJ)⁺
    variance: Any  # of one residual
    rounding: Any  # a change of the sum of squares that the function's own noise explains
    points: Any  # the number of residuals
    point: Any  # x as floats, with an index for an option
    lower: Any
    upper: Any
    other_x: PyTree  # a stack: the descents' best point, which a tie may have displaced, and others
    other_fun: Any
    unscaled: Any  # the covariance and the errors for a variance of 1, until `least_squares` ends
    differenced: bool = static(False)
    known_errors: bool = static(False)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fit(Result):
    """The result of `least_squares`. Its own fields are None for a fit too large to factor.

    Attributes:
        covariance: s²(JᵀJ)⁻¹, in the order of `ravel_pytree(x)`, where s² is `fun` over the
            degrees of freedom, or 1 with `sigma`. Totals and active constraints are held.
        stderr: The roots of its diagonal, in the structure of x: NaN for a parameter on a bound,
            and inf for one that the data do not determine.
        on_bound: The mask of the first kind.
        identified: False for the second.
        dof: The degrees of freedom: the residuals, less the parameters that they determine.
    """

    covariance: Any = None
    stderr: PyTree = None
    on_bound: PyTree = None
    identified: PyTree = None
    dof: Any = None
    _statistics: Statistics | None = None

    @property
    def correlation(self) -> Any:
        """The covariance scaled to a diagonal of 1; NaN for a parameter with no error bar."""
        if self.covariance is None:
            return None
        with np.errstate(invalid="ignore", divide="ignore"), jax.debug_nans(False):
            return correlation_of(_module_of(self.covariance), self.covariance)

    @property
    def rival(self) -> Rival | None:
        """The best fit seen far outside the error bars, if the data cannot tell it from `x`."""
        self._single("rival")
        if (own := self._statistics) is None:
            return None
        bar = float(self._threshold(np, _RIVAL_LEVEL))
        reach = _RIVAL_DISTANCE * np.sqrt(bar * np.sum(np.asarray(own.root, float) ** 2, axis=0))
        reach = np.where(np.isfinite(_flat(self.stderr)), reach, np.inf)
        structure, found = band.structure_of(self.stderr), []
        for stack, values in ((own.other_x, own.other_fun), (self.restart_x, self.restart_fun)):
            leaves = [np.asarray(leaf) for leaf in structure.flatten_up_to(stack)]
            for row in np.flatnonzero(np.asarray(values) <= float(self.fun) + bar):
                x = [leaf[row] for leaf in leaves]
                gaps = map(_gap, x, structure.flatten_up_to(self.x), jax.tree.leaves(self.stderr))
                if np.any(np.concatenate([*gaps]) > reach):
                    found.append(Rival(structure.unflatten(x), float(values[row])))
        return min(found, key=lambda rival: rival.fun, default=None)

    @property
    def message(self) -> str:
        """The status in words, which parameters have no error bar, and any rival."""
        text = super().message
        if np.ndim(self.status) or self.stderr is None:
            return text
        if names := _named(self.on_bound):
            text += f" On a bound, with no error bar: {names}."
        if names := _named(jax.tree.map(np.logical_not, self.identified)):
            text += f" The data cannot identify {names}: fix or remove one, or add data."
        return " ".join([text, *self._on_rival()])

    def summary(self, names: Sequence[str] | None = None) -> FitSummary:
        """The parameters with their errors, χ², AIC and the strong correlations, to print or show.

        `names` replaces the parameters' own, in the order of `ravel_pytree(x)`.
        """
        self._single("summary()")
        own = self._needed("summary()")
        labels = _labels(self.stderr)
        if names is not None and (isinstance(names, str) or len(names) != len(labels)):
            raise ValueError(f"names must hold one name for each of the {len(labels)} parameters.")
        values, remarks = self._entries()
        warnings = [] if self.success else [f"This fit is not a success. {super().message}"]
        if not self._has_errors(np):
            warnings.append(
                "There are no error bars: they need a finite Jacobian, evaluations left for a "
                "black box's differences, and either sigma or more residuals than parameters."
            )
        return FitSummary(
            labels if names is None else [str(name) for name in names],
            values,
            np.asarray(self.covariance, float),
            float(self.fun),
            int(own.points),
            int(self.dof),
            own.known_errors,
            remarks,
            [*warnings, *self._on_rival()],
        )

    def intervals(self, level: float = 0.95) -> Interval:
        """Each parameter's confidence interval by profile likelihood, as (low, high) like x.

        An interval holds the values at which the fit, with the other parameters fitted again, is
        not significantly worse. It ends at a bound if the data set no limit before that. If a
        profile finds a better fit, all are NaN, and outside `jit` a warning gives that fit.
        """
        self._needed("intervals()")
        profile = self.__dict__.get("_profile")
        if profile is None:
            raise ValueError(
                "intervals() needs the model, which a Fit leaves behind when it is returned from "
                "jit, vmap or js.batch, mapped over or pickled. Call it inside, as in "
                "js.batch(lambda y: js.least_squares(...).intervals())."
            )
        return Interval(*profile(self, _as_level(level)))

    def band(self, model: Callable[[PyTree], PyTree], level: float = 0.95) -> Interval:
        """The pointwise confidence band of `model(x)`, as (low, high) like its value.

        The model may compute any real numbers from the parameters, in JAX or not. It is
        linearised. If a parameter is not identified, the band is infinite.
        """
        own, level = self._needed("band()"), _as_level(level)
        if not callable(model):
            raise TypeError(f"model must be a function of x, not {type(model).__name__}.")
        one = functools.partial(Fit._band, model=model, level=level)
        if not np.ndim(self.status):
            return one(self)
        if is_traced(self) or not own.differenced:
            try:
                return jax.vmap(lambda fit: fit.band(model, level))(self)
            except TypeError:  # the model is not JAX
                if is_traced(self):
                    raise
        fits = jax.device_get(self)
        rows = (jax.tree.map(lambda a, i=i: a[i], fits) for i in range(len(self.status)))
        return jax.tree.map(lambda *a: np.stack(a), *(row.band(model, level) for row in rows))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "_profile"}

    def _band(self, model: Callable[[PyTree], PyTree], level: float) -> Interval:
        own, traced = self._needed("band()"), is_traced(self)
        xp: Any = jnp if traced else np
        root, found = xp.where(xp.isfinite(own.root), own.root, 0), None
        if not own.differenced:
            try:
                found = band.by_derivatives(
                    lambda move: model(band.moved(self.stderr, self.x, move)), root
                )
            except (TypeError, ValueError):  # it is not JAX, or will fail again below
                if traced:
                    raise
        # In standard errors, which a noisy model's differences need.
        scale = xp.where(self._has_errors(xp), xp.sqrt(xp.maximum(own.variance, own.rounding)), 1)
        if found is None:
            x, (point, *limits) = self.x, map(xp.asarray, (own.point, own.lower, own.upper))
            x = x if traced else jax.device_get(x)
            found = band.by_differences(
                xp,
                lambda move: model(band.moved(self.stderr, x, move, (limits[0], limits[1]))),
                scale * root,
                (point - limits[0], limits[1] - point),
            )
        else:
            scale = 1
        factor = self._quantile(xp, level) * xp.sqrt(own.variance) / xp.where(scale > 0, scale, 1)
        factor = xp.where(self._has_errors(xp), factor, xp.nan)
        loose = ~xp.all(xp.concatenate([a.ravel() for a in jax.tree.leaves(self.identified)]))

        def end(side: int, value: Any, error: Any) -> Any:
            xp = _module_of(error, factor)
            return value + side * xp.where(loose, xp.inf, xp.asarray(factor, error.dtype) * error)

        return Interval(*(jax.tree.map(functools.partial(end, side), *found) for side in (-1, 1)))

    def _quantile(self, xp: Any, level: float) -> Any:
        """The half-width of an interval in standard errors: normal, or else Student's."""
        own = self._needed("a quantile")
        inverses, values = _student(level)
        dof = xp.asarray(self.dof).astype(own.variance.dtype)
        inverse = xp.zeros_like(dof) if own.known_errors else 1 / xp.maximum(dof, 1)
        table = (xp.asarray(column, dof.dtype) for column in (inverses, values))
        return xp.interp(inverse, *table).astype(dof.dtype)

    def _threshold(self, xp: Any, level: float) -> Any:
        """The rise of the sum of squares at the end of an interval; NaN if it is unknown."""
        own = self._needed("a threshold")
        rise = self._quantile(xp, level) ** 2 * xp.asarray(own.variance)
        return xp.where(self._has_errors(xp), xp.maximum(rise, xp.asarray(own.rounding)), xp.nan)

    def _has_errors(self, xp: Any) -> Any:
        own = self._needed("errors")
        return xp.isfinite(xp.asarray(own.variance)) & xp.isfinite(xp.asarray(own.root)).all()

    def _needed(self, what: str) -> Statistics:
        if self._statistics is None:
            raise ValueError(
                f"{what} needs the covariance, which a fit lacks with noisy=True, or past 1,000 "
                "parameters or 1e8 entries in the Jacobian."
            )
        return self._statistics

    def _single(self, what: str) -> None:
        if np.ndim(self._concrete(what).status):
            raise ValueError(
                f"{what} is for one fit, and this result is a batch. "
                "Take one with jax.tree.map(lambda a: a[i], fit)."
            )

    def _entries(self) -> tuple[np.ndarray, list[str]]:
        """x as a vector, and a remark on each of its entries."""
        values, options = [], []
        leaves = band.structure_of(self.stderr).flatten_up_to(self.x)
        for leaf, like in zip(leaves, jax.tree.leaves(self.stderr), strict=True):
            number = _is_numbers(leaf, like)
            values.append(np.ravel(leaf).astype(float) if number else np.full(1, np.nan))
            options += [""] * like.size if number else [f"{leaf!r:.40}"]
        held = ~np.any(np.asarray(self._needed("remarks").root), axis=0)
        kinds = [_flat(self.on_bound), ~_flat(self.identified), held]
        remarks = np.select(kinds, ["on a bound", "not identified", "held"], "").tolist()
        return np.concatenate(values), [a or b for a, b in zip(options, remarks, strict=True)]

    def _on_rival(self) -> list[str]:
        if (rival := self.rival) is None:
            return []
        return [
            "Warning: the search saw another fit, far away, that the data cannot tell from this "
            f"one: fun = {rival.fun:.6g} against {float(self.fun):.6g}, at x = {shown(rival.x)}. "
            "The error bars leave it out. Narrow the domain, or add data."
        ]

    def _shown(self) -> tuple[str, ...]:
        return ("success", "fun", "fun_stderr", "x", "stderr", "violation", "nfev", "nit")


def shown(x: PyTree) -> str:
    """x on one line, for a message."""

    class Text(str):
        __repr__ = str.__str__

    def text(leaf: Any) -> Any:
        if not hasattr(leaf, "dtype"):
            return leaf
        digits: Any = {"float_kind": "{:.10g}".format}
        return Text(np.array2string(np.asarray(leaf), 10**6, separator=", ", formatter=digits,
                                    threshold=20).replace("\n", ""))  # fmt: skip

    return str(jax.tree.map(text, x))


def _as_level(level: Any) -> float:
    if is_traced(level) or not isinstance(level, numbers.Real | np.ndarray | Array):
        raise TypeError(f"level must be a number that is not traced, not {level!r:.60}.")
    if getattr(level, "ndim", 0) or not 0 < float(level) < 1:
        raise ValueError(f"level must be one probability between 0 and 1, as 0.95 is, not {level}.")
    return float(level)


@functools.lru_cache(maxsize=16)
def _student(level: float) -> tuple[np.ndarray, np.ndarray]:
    """Two-sided quantiles against 1 / dof. JAX has no inverse of Student's distribution."""
    from scipy import special

    dof, tail = np.arange(_TABULATED, 0, -1), (1 - level) / 2
    return np.append(0, 1 / dof), -np.append(special.ndtri(tail), special.stdtrit(dof, tail))


def _module_of(*arrays: Any) -> Any:
    return jnp if any(isinstance(array, Array) for array in arrays) else np


def _flat(tree: PyTree) -> np.ndarray:
    return np.concatenate([np.ravel(np.asarray(leaf)) for leaf in jax.tree.leaves(tree)])


def _is_numbers(leaf: Any, like: Any) -> bool:
    """False for an option that is not a number."""
    numeric = isinstance(leaf, numbers.Real | np.ndarray | Array)
    return numeric and np.shape(leaf) == like.shape and np.asarray(leaf).dtype.kind in "fiub"


def _gap(other: Any, own: Any, like: Any) -> np.ndarray:
    """How far apart two values of one part of x are, entry by entry."""
    if _is_numbers(other, like) and _is_numbers(own, like):
        # A black box that is handed float32 points has runners-up in doubles.
        other = np.asarray(other).astype(getattr(own, "dtype", float))
        return np.abs(other.astype(float) - np.asarray(own, float)).ravel()
    return np.full(1, 0.0 if other is own else np.inf)


def _labels(tree: PyTree) -> list[str]:
    """A short name for each entry of x, such as `rate`, `peak.width` or `x[1]`."""
    labels = []
    for path, leaf in jax.tree.leaves_with_path(tree):
        keys = [getattr(key, "key", getattr(key, "name", None)) for key in path]
        steps = (
            str(step) if key is None else f".{key}" for step, key in zip(path, keys, strict=True)
        )
        name = "".join(steps)
        name = name[1:] if name.startswith(".") else f"x{name}"
        labels += [f"{name}{list(index) or ''}" for index in np.ndindex(np.shape(leaf))]
    return labels


def _named(masks: PyTree, most: int = 8) -> str:
    """The entries of x that are marked, as they are written in Python."""
    names = [
        f"x{jax.tree_util.keystr(path)}{index.tolist() or ''}"
        for path, mask in jax.tree.leaves_with_path(masks)
        for index in np.argwhere(np.asarray(mask))
    ]
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if names[most:] else "")
