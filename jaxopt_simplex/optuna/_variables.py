"""A study's parameters as a domain, and their values as its points."""

import math
from typing import Any

import numpy as np
from optuna.distributions import CategoricalDistribution, FloatDistribution

from ..domains.choice import Choice
from ..domains.declare import Box, Integer, Simplex
from ._suggest import weights_of

Params = dict[str, Any]


class Variables:
    """Parameters by their distributions, and the limits of each simplex among them.

    A row has a float for each of `names`: the number itself, or the index of a step or an option.
    """

    def __init__(self, distributions: dict[str, Any], simplexes: dict[str, Any]) -> None:
        self.distributions, self.names = distributions, []
        self.domain: list[Any] = []
        for name, limits in sorted(simplexes.items()):
            weights = [f"{name}[{index}]" for index in range(limits["n"])]
            if all(isinstance(distributions.get(own), FloatDistribution) for own in weights):
                self.names += weights
                self.domain.append(Simplex(**limits))
        for name in sorted(distributions.keys() - set(self.names)):
            if not distributions[name].single():
                self.names.append(name)
                self.domain.append(_part(distributions[name]))

    def row(self, params: Params) -> np.ndarray:
        """NaN for a parameter that is missing, or has a value of another kind."""
        row = np.array([_number(self.distributions[name], params, name) for name in self.names])
        first = 0
        for simplex in (part for part in self.domain if isinstance(part, Simplex)):
            own = slice(first, first := first + simplex.n)
            row[own] = np.nan if np.isnan(row[own]).any() else weights_of(simplex, row[own])
        return row

    def params(self, row: np.ndarray) -> Params:
        pairs = zip(self.names, row.tolist(), strict=True)
        return {name: _value(self.distributions[name], number) for name, number in pairs}

    def x(self, rows: np.ndarray) -> list[np.ndarray]:
        """A stack of rows in the structure of the domain."""
        ends = np.cumsum([math.prod(part.shape) for part in self.domain])
        pieces = zip(np.split(rows, ends[:-1], axis=1), self.domain, strict=True)
        return [piece.reshape(len(rows), *part.shape) for piece, part in pieces]


def _stepped(distribution: Any) -> bool:
    whole = not isinstance(distribution, FloatDistribution)
    return distribution.step != (1 if whole else None)


def _part(distribution: Any) -> Any:
    if isinstance(distribution, CategoricalDistribution):
        return Choice(range(len(distribution.choices)))
    if _stepped(distribution):
        return Integer(0, round((distribution.high - distribution.low) / distribution.step))
    kind = Box if isinstance(distribution, FloatDistribution) else Integer
    return kind(distribution.low, distribution.high, log=distribution.log)


def _number(distribution: Any, params: Params, name: str) -> float:
    try:
        number = float(distribution.to_internal_repr(params[name]))
    except (KeyError, ValueError):
        return math.nan
    if isinstance(distribution, CategoricalDistribution) or not _stepped(distribution):
        return number
    return float(round((number - distribution.low) / distribution.step))


def _value(distribution: Any, number: float) -> Any:
    if not isinstance(distribution, CategoricalDistribution):
        if _stepped(distribution):
            number = distribution.low + number * distribution.step
        number = min(max(number, distribution.low), distribution.high)
    return distribution.to_external_repr(number)
