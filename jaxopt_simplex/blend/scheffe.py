"""Scheffé's polynomials for a property of a mixture, and their fit to trials."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from ..core.arrays import inner
from ..core.checks import assign, whole
from ..core.fit_summary import FitSummary
from .inputs import by_name, number, suggest, tidy
from .table import Table


class LackOfFit(NamedTuple):
    """The F test of a model's misses against the scatter of repeated trials."""

    f: float
    p_value: float  # a small one says that the polynomial is too simple
    dof: int
    pure_error_dof: int


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class _Summary(FitSummary):
    """The summary of any fit, and what is asked of a response surface besides."""

    r_squared: float = math.nan
    adjusted_r_squared: float = math.nan
    lack_of_fit: LackOfFit | None = None

    def _tables(self) -> list[list[tuple[str, ...]]]:
        parameters, statistics, *others = super()._tables()
        figures = {"R²": self.r_squared, "Adjusted R²": self.adjusted_r_squared}
        if (test := self.lack_of_fit) is not None:
            figures[f"Lack of fit, F({test.dof}, {test.pure_error_dof})"] = test.f
            figures["Lack of fit, p"] = test.p_value
        rows = [(name, "–" if math.isnan(own) else f"{own:.4g}") for name, own in figures.items()]
        return [parameters, [*statistics, *rows], *others]


@dataclasses.dataclass(frozen=True)
class Scheffe:
    """A polynomial in the shares: Σ βᵢxᵢ + Σ βᵢⱼxᵢxⱼ + Σ βᵢⱼₖxᵢxⱼxₖ + …

    From H. Scheffé, "Experiments with mixtures". Call it with a recipe for its value there. One
    that `fit` made also has `stderr`, `r_squared`, `lack_of_fit` and a `summary()`.

    Args:
        terms: The coefficient of each component, by name, and of each product, by a tuple of
            names. A component with no term of its own takes its value in the property's column.

    >>> js.blend.Scheffe({"a": 90.2, "b": 88.5, ("a", "b"): -14.3}).terms["a", "b"]
    -14.3
    """

    terms: Mapping[Any, float]
    _fitted: _Summary | None = dataclasses.field(
        default=None, init=False, repr=False, compare=False
    )

    def __post_init__(self) -> None:
        if not hasattr(self.terms, "items"):
            raise TypeError('Scheffe\'s terms must be a dict, such as {("a", "b"): -14.3}.')
        terms, seen = {}, set()
        for key, value in self.terms.items():
            names = tuple(map(tidy, key if isinstance(key, tuple) else (key,)))
            if tuple(sorted(names)) in seen:
                raise ValueError(f"Scheffe: the term {key!r} is given twice. Keep one.")
            seen.add(tuple(sorted(names)))
            terms[names[0] if len(names) == 1 else names] = number(f"Scheffe's term {key!r}", value)
        assign(self, terms=terms)

    @classmethod
    def fit(cls, recipes: Any, values: Any, *, degree: int = 2) -> "Scheffe":
        """Fit every product of up to `degree` different components, by least squares.

        Args:
            recipes: A DataFrame or a dict of columns: each component's amount in each trial. All
                trials have one total, such as 1 or 100. The columns of a matrix, such as
                `js.design` gives, are named x1, x2, ….
            values: The property as measured in each trial.
            degree: 1 is linear, 2 quadratic, and 3 the special cubic.

        >>> trials = {"a": [1, 0, 0.5], "b": [0, 1, 0.5]}
        >>> round(js.blend.Scheffe.fit(trials, [10, 20, 16]).terms["a", "b"], 6)
        4.0
        """
        if not hasattr(recipes, "items") and np.ndim(recipes) == 2:
            recipes = {f"x{i}": own for i, own in enumerate(np.asarray(recipes).T, 1)}
        columns = {
            name: _trials(f"recipes: column {name!r}", cells)
            for name, cells in by_name("recipes", recipes, "column").items()
        }
        measured = _trials("values", values)
        for name, column in columns.items():
            if len(column) != len(measured):
                raise ValueError(
                    f"recipes: column {name!r} has {len(column)} trials, but values has "
                    f"{len(measured)}."
                )
        if not columns or not len(measured):
            raise ValueError("recipes is empty. Give a column for each component.")
        totals = np.sum(list(columns.values()), axis=0)
        usual = np.median(totals)
        for i in np.flatnonzero(~(np.abs(totals - usual) < 0.02 * usual)):
            raise ValueError(
                f"recipes: row {i + 1} sums to {totals[i]:g}, and the usual row to {usual:g}. "
                "Give every component's amount, and no other column."
            )
        orders = range(1, whole("degree", degree) + 1)
        terms = [term for order in orders for term in itertools.combinations(columns, order)]
        design = np.array([np.prod([columns[n] / totals for n in term], axis=0) for term in terms])
        coefficients, _, rank, _ = np.linalg.lstsq(design.T, measured, rcond=1e-10)
        if rank < len(terms):
            raise ValueError(
                f"recipes: these trials fix only {rank} of the {len(terms)} terms of degree "
                f"{degree}. Add different recipes, or lower degree."
            )
        model = cls(dict(zip(terms, coefficients.tolist(), strict=True)))
        shares = np.array(list(columns.values())).T / totals[:, None]
        assign(model, _fitted=_summarise(terms, design.T, coefficients, shares, measured))
        return model

    @property
    def components(self) -> tuple[str, ...]:
        """The names in its terms, in the order of a vector that it is called with."""
        alone = [key for key in self.terms if not isinstance(key, tuple)]
        joined = [name for key in self.terms if isinstance(key, tuple) for name in key]
        return tuple(dict.fromkeys([*alone, *joined]))

    def __call__(self, recipe: Any) -> Any:
        """The property of a recipe, or of each of a stack of them. JAX can trace it.

        Args:
            recipe: The amounts, with any total: by name, as in a dict or a DataFrame, or along
                the last axis of an array, in the order of `components`.

        >>> float(js.blend.Scheffe({"a": 10, "b": 20, ("a", "b"): 4})({"a": 50, "b": 50}))
        16.0
        """
        names = self.components
        for absent in (name for name in names if name not in self.terms):
            raise ValueError(f"Scheffe has no term for {absent!r} alone, so it has no value.")
        xp = jnp if any(isinstance(a, jax.Array) for a in jax.tree.leaves(recipe)) else np
        if hasattr(recipe, "items"):
            given = by_name("recipe", recipe, "component", names)
            for absent in (name for name in names if name not in given):
                raise ValueError(f"recipe has no amount of {absent!r}. Write 0 for none.")
            amounts = [xp.asarray(given[name]) * 1.0 for name in names]
        elif xp.asarray(recipe).shape[-1:] == (len(names),):
            amounts = list(xp.moveaxis(xp.asarray(recipe) * 1.0, -1, 0))
        else:
            raise ValueError(
                f"recipe must have an amount for each of {names}, along its last axis."
            )
        total = sum(amounts)
        shares = {name: own / total for name, own in zip(names, amounts, strict=True)}
        return sum(
            value * math.prod(shares[name] for name in (key if isinstance(key, tuple) else [key]))
            for key, value in self.terms.items()
        )

    def summary(self) -> _Summary:
        """The coefficients with their errors, and how well they fit. Print it."""
        if self._fitted is None:
            raise ValueError("This Scheffe was not fitted to trials. Make it with Scheffe.fit.")
        return self._fitted

    @property
    def stderr(self) -> dict[Any, float]:
        """The standard error of each term; NaN if there were no more trials than terms."""
        return dict(zip(self.terms, self.summary().stderr.tolist(), strict=True))

    @property
    def r_squared(self) -> float:
        """The share of the trials' variance about their mean that the polynomial explains."""
        return self.summary().r_squared

    @property
    def lack_of_fit(self) -> LackOfFit | None:
        """Its F test; None unless some trials repeat and there are more recipes than terms."""
        return self.summary().lack_of_fit

    def _bind(self, name: str, table: Table) -> Callable[[Array], Array]:
        place = {component: i for i, component in enumerate(table.names)}
        own = dict(zip(table.names, table.properties.get(name, ()), strict=False))
        orders: dict[int, list[tuple[list[int], float]]] = {}
        for key, value in {**own, **self.terms}.items():
            names = key if isinstance(key, tuple) else (key,)
            for unknown in (n for n in names if n not in place):
                raise ValueError(
                    f"rules: {name!r} has a term in {unknown!r}, which is no component. "
                    f"{suggest(unknown, place)}"
                )
            orders.setdefault(len(names), []).append(([place[n] for n in names], value))
        for absent in (n for n in place if n not in own and n not in self.terms):
            raise ValueError(
                f"rules: {name!r} has no term for {absent!r} alone. Add one, or a column {name!r}."
            )
        groups = [
            (np.array([term[0] for term in terms], np.int32), np.array([term[1] for term in terms]))
            for terms in orders.values()
        ]
        return Partial(_polynomial, groups)


def _summarise(
    terms: list[tuple[str, ...]],
    matrix: np.ndarray,
    coefficients: np.ndarray,
    shares: np.ndarray,
    measured: np.ndarray,
) -> _Summary:
    count, dof = len(measured), len(measured) - len(terms)
    residual = float(np.sum((matrix @ coefficients - measured) ** 2))
    # The shares sum to 1, so the model holds a constant, and R² is about the mean.
    spread = float(np.sum((measured - measured.mean()) ** 2)) or math.nan
    variance, inverse = residual / dof if dof else math.nan, np.linalg.pinv(matrix, rcond=1e-10)
    test, warnings = _lack_of_fit(shares, measured, residual, len(terms)), []
    if not dof:
        warnings.append("There are as many terms as trials, so the errors are unknown. Add trials.")
    elif test is None:
        warnings.append("Lack of fit is untested: it needs repeats, and more recipes than terms.")
    elif test.p_value < 0.05:
        warnings.append("The polynomial misses by more than repeated trials differ. Raise degree.")
    return _Summary(
        names=["·".join(term) for term in terms],
        values=coefficients,
        covariance=variance * inverse @ inverse.T,
        chi_square=residual,
        points=count,
        dof=dof,
        warnings=warnings,
        r_squared=1 - residual / spread,
        adjusted_r_squared=1 - variance * (count - 1) / spread,
        lack_of_fit=test,
    )


def _lack_of_fit(
    shares: np.ndarray, measured: np.ndarray, residual: float, terms: int
) -> LackOfFit | None:
    from scipy.special import fdtrc  # slow to load

    # A design's repeats agree only to the precision of its search.
    near = 1e-3 * np.ptp(shares, axis=0)
    groups = np.array([(np.abs(shares - own) <= near).all(axis=1).argmax() for own in shares])
    groups = np.unique(groups, return_inverse=True)[1]
    means = np.bincount(groups, measured) / np.bincount(groups)
    pure, dof, pure_dof = (
        np.sum((measured - means[groups]) ** 2),
        len(means) - terms,
        len(groups) - len(means),
    )
    if dof < 1 or pure_dof < 1:
        return None
    lack = residual - pure if residual - pure > 1e-24 * (measured @ measured) else 0
    f = lack / dof / (pure / pure_dof) if pure else math.inf if lack else math.nan
    return LackOfFit(float(f), float(fdtrc(dof, pure_dof, f)), dof, pure_dof)


def _trials(where: str, cells: Any) -> np.ndarray:
    if np.ndim(cells) != 1:
        raise ValueError(f"{where} must be a list with a number for each trial.")
    return np.array([number(f"{where}, row {i}", cell) for i, cell in enumerate(cells, 1)])


def _polynomial(groups: list[tuple[Array, Array]], shares: Array) -> Array:
    return jnp.sum(
        jnp.stack([inner(own, jnp.prod(shares[places], axis=1)) for places, own in groups])
    )
