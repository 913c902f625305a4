"""Which solver takes a blend: HiGHS if it is linear and concrete, and else our own."""

import dataclasses
import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from ..core.checks import is_traced, whole
from ..core.result import Result
from ..core.status import Status
from ..solve.batch import batch
from ..staging.cache import call_compiled, quietly
from ..tasks.inputs import as_budget, as_key
from .formula import Formula, Stock
from .inputs import positive
from .program import Program, Solved, solve
from .rules import Bound
from .summary import idle_specs


class Product(NamedTuple):
    """A blend, with the ranges of one solve."""

    formula: Formula
    rules: dict[str, Bound]
    penalty: float | None
    gradients: bool


def search_options(
    key: Any, method: Any, restarts: Any, max_evals: Any, progress: Any, max_seconds: Any
) -> dict[str, Any]:
    """The checked arguments of `minimize`."""
    return {
        "key": as_key(key),
        "method": method,
        "restarts": None if restarts is None else whole("restarts", restarts),
        "max_evals": as_budget(max_evals),
        "progress": progress,
        "max_seconds": None if max_seconds is None else positive("max_seconds", max_seconds),
    }


def solve_products(
    products: Sequence[Product], stock: Stock, prices: list[Any], options: dict[str, Any]
) -> Solved:
    """The cheapest recipes. The prices are all vectors, or all matrices of scenarios."""
    formulas = [product.formula for product in products]
    for formula in (own for own in formulas if not is_traced(own.ranges)):
        limits = np.array(list(formula.ranges.values())).reshape(-1, 2).T
        for text in idle_specs(formula.properties, *limits, *formula.spans()):
            warnings.warn(text, stacklevel=3)
    seconds = options["max_seconds"]
    plain = options["progress"] is False and all(
        options[name] is None for name in ("method", "restarts", "max_evals")
    )
    traced = is_traced(prices, stock, options["key"], [own.ranges for own in formulas])
    linear = not traced and all(own.formula.linear and own.penalty is None for own in products)
    if linear and plain and prices[0].size:
        return _by_highs(formulas, stock, prices, seconds)
    programs = [Program.of(*product) for product in products]
    if prices[0].ndim == 2:
        return batch(Partial(solve, programs, stock, options))(prices)

    def search(programs: list[Program], stock: Stock) -> Solved:
        return call_compiled(lambda: solve(programs, stock, options, prices))

    solved = search(programs, stock)
    cheap = plain and all(own.gradients for own in products) and not is_traced(solved)
    if cheap and int(solved.results[0].status) == Status.INFEASIBLE:
        return _with_conflict(solved, programs, stock, search)
    return solved


def _by_highs(
    formulas: list[Formula], stock: Stock, prices: list[Any], seconds: float | None
) -> Solved:
    from .linear.solve import Posed  # scipy.optimize is slow to load

    posed, dtype = Posed(formulas, stock), jnp.result_type(float)
    deadline, goal = None if seconds is None else time.monotonic() + seconds, formulas[0].goal

    def one(*prices: np.ndarray) -> Solved:
        found = posed.solve(prices, deadline)
        status, results = np.int32(found.status), []
        solved = status == Status.CONVERGED
        for x, own in zip(found.amounts, found.figures, strict=True):
            counts = np.int32(0), np.int32(found.steps)
            fun = own.properties[formulas[0].properties.index(goal.name)] if goal else own.cost
            restart = (
                x[None],
                np.where(np.any(own.missed) | (status > Status.MAX_EVALS), np.nan, fun)[None],
            )
            violation = np.max(own.missed, initial=0)
            results.append(Result(x, fun, solved, status, *counts, violation, *restart))  # type: ignore[arg-type]
        return Solved(results, found.figures, found.stock_values, found.stock_conflict)

    prices = [np.asarray(own, float) for own in prices]
    if prices[0].ndim == 2:
        solved = jax.tree.map(lambda *leaves: np.stack(leaves), *map(one, *prices))
    else:
        solved = one(*prices)
    typed = jax.tree.map(lambda a: np.asarray(a, dtype if a.dtype.kind == "f" else None), solved)
    return quietly(jax.device_put, typed)


def _with_conflict(
    solved: Solved, programs: list[Program], stock: Stock, search: Callable[..., Solved]
) -> Solved:
    """Name the limits that conflict, by dropping each in turn. That compiles nothing new."""
    cuts = np.cumsum([len(own.least) for own in programs])
    parts = [(np.isfinite(own.least) | np.isfinite(own.most)) & own.hard for own in programs]
    blamed = np.concatenate([*parts, np.isfinite(stock.amounts)])
    for index in np.flatnonzero(blamed):
        trial = blamed & (np.arange(len(blamed)) != index)
        *kept, stocked = np.split(trial, cuts)
        opened = [
            dataclasses.replace(
                own, least=np.where(keep, own.least, -np.inf), most=np.where(keep, own.most, np.inf)
            )
            for own, keep in zip(programs, kept, strict=True)
        ]
        rest = stock._replace(amounts=np.where(stocked, stock.amounts, np.inf))
        if trial.any() and int(search(opened, rest).results[0].status) == Status.INFEASIBLE:
            blamed = trial
    *masks, stocked = jax.device_put(np.split(blamed, cuts))
    figures = [own._replace(conflict=mask) for own, mask in zip(solved.figures, masks, strict=True)]
    return solved._replace(figures=figures, stock_conflict=stocked)
