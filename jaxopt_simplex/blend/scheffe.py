"""Scheffé's polynomials for a property of a mixture, and their fit to trials."""

import dataclasses
import itertools
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from ..core.arrays import inner
from ..core.checks import assign, whole
from .inputs import by_name, number, suggest, tidy
from .table import Table


@dataclasses.dataclass(frozen=True)
class Scheffe:
    """A polynomial in the shares: Σ βᵢxᵢ + Σ βᵢⱼxᵢxⱼ + Σ βᵢⱼₖxᵢxⱼxₖ + …

    From H. Scheffé, "Experiments with mixtures".

    Args:
        terms: The coefficient of each component, by name, and of each product, by a tuple of
            names. A component with no term of its own takes its value in the property's column.

    >>> js.blend.Scheffe({"a": 90.2, "b": 88.5, ("a", "b"): -14.3}).terms["a", "b"]
    -14.3
    """

    terms: Mapping[Any, float]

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
                trials have one total, such as 1 or 100.
            values: The property as measured in each trial.
            degree: 1 is linear, 2 quadratic, and 3 the special cubic.

        >>> trials = {"a": [1, 0, 0.5], "b": [0, 1, 0.5]}
        >>> round(js.blend.Scheffe.fit(trials, [10, 20, 16]).terms["a", "b"], 6)
        4.0
        """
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
        return cls(dict(zip(terms, coefficients.tolist(), strict=True)))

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


def _trials(where: str, cells: Any) -> np.ndarray:
    if np.ndim(cells) != 1:
        raise ValueError(f"{where} must be a list with a number for each trial.")
    return np.array([number(f"{where}, row {i}", cell) for i, cell in enumerate(cells, 1)])


def _polynomial(groups: list[tuple[Array, Array]], shares: Array) -> Array:
    return jnp.sum(
        jnp.stack([inner(own, jnp.prod(shares[places], axis=1)) for places, own in groups])
    )
