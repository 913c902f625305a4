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
from ..defaults.local_descent import LocalDescent
from ..solve.batch import batch
from ..staging.cache import call_compiled, quietly
from ..tasks.inputs import as_budget, as_key
from .formula import Formula, Stock
from .inputs import positive
from .program import Program, Solved, solve
from .proving import attempt, beats, with_proof
from .rules import Bound
from .summary import idle_specs

#: The time for the proof of a blend that is not linear, unless `max_seconds` is given.
_PROOF_SECONDS = 2.0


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

    cheap = plain and all(own.gradients for own in products) and not traced
    if not cheap:
        return call_compiled(lambda: solve(programs, stock, options, prices))
    return _by_search(programs, stock, prices, options)


def _by_search(
    programs: list[Program], stock: Stock, prices: list[Any], options: dict[str, Any]
) -> Solved:
    """One concrete solve: the search, then a proof or a gap, and a conflict if there is one."""
    seconds, sign = options["max_seconds"], programs[0].sign
    limits = sum(len(own.least) for own in programs) + len(stock.amounts)

    def search(programs: list[Program], stock: Stock, share: float, **how: Any) -> Solved:
        how = options | how | {"max_seconds": seconds and share * seconds}
        return call_compiled(lambda: solve(programs, stock, how, prices))

    def prove(programs: list[Program], stock: Stock, solved: Solved, share: float) -> Any:
        return attempt(programs, stock, prices, solved, share * (seconds or _PROOF_SECONDS / 0.4))

    solved = search(programs, stock, 0.3)
    if is_traced(solved):  # a rule closes over a traced number
        return solved
    proof = prove(programs, stock, solved, 0.4)
    if proof is not None and beats(proof, solved, sign):
        solved = search(programs, stock, 0.1, x0=proof.x, method=LocalDescent())
    solved = solved if proof is None else with_proof(solved, proof, sign)
    if int(solved.results[0].status) != Status.INFEASIBLE:
        return solved

    def infeasible(kept: np.ndarray) -> bool:
        found = search(*_only(programs, stock, kept), 0.1 / limits)
        return int(found.results[0].status) == Status.INFEASIBLE

    parts = [(np.isfinite(own.least) | np.isfinite(own.most)) & own.hard for own in programs]
    everything = np.concatenate([*parts, np.isfinite(stock.amounts)])
    blamed, irreducible = _conflict(everything, infeasible), True
    if proof is not None and proof.proven and (blamed != everything).any():
        # The report will speak of a proof, so that must hold for the conflict that it names.
        again = prove(*_only(programs, stock, blamed), solved, 0.1)
        if again is None or again.bound < np.inf:
            blamed, irreducible = everything, False
    cuts = np.cumsum([len(own.least) for own in programs])
    *masks, stocked = jax.device_put(np.split(blamed, cuts))
    figures = [
        own._replace(conflict=mask, irreducible=jnp.bool_(irreducible))
        for own, mask in zip(solved.figures, masks, strict=True)
    ]
    return solved._replace(figures=figures, stock_conflict=stocked)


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
            result = Result(x, fun, solved, status, *counts, violation, *restart)  # type: ignore[arg-type]
            results.append(dataclasses.replace(result, restart_status=np.asarray(status)[None]))
        return Solved(results, found.figures, found.stock_values, found.stock_conflict)

    prices = [np.asarray(own, float) for own in prices]
    if prices[0].ndim == 2:
        solved = jax.tree.map(lambda *leaves: np.stack(leaves), *map(one, *prices))
    else:
        solved = one(*prices)
    typed = jax.tree.map(lambda a: np.asarray(a, dtype if a.dtype.kind == "f" else None), solved)
    return quietly(jax.device_put, typed)


def _conflict(blamed: np.ndarray, infeasible: Callable[[np.ndarray], bool]) -> np.ndarray:
    """The limits that conflict, by dropping each in turn."""
    for index in np.flatnonzero(blamed):
        trial = blamed & (np.arange(len(blamed)) != index)
        if trial.any() and infeasible(trial):
            blamed = trial
    return blamed


def _only(programs: list[Program], stock: Stock, kept: np.ndarray) -> tuple[list[Program], Stock]:
    """The problem with its other hard limits opened. That compiles nothing new."""
    *masks, stocked = np.split(kept, np.cumsum([len(own.least) for own in programs]))
    opened = [
        dataclasses.replace(
            own, least=np.where(keep, own.least, -np.inf), most=np.where(keep, own.most, np.inf)
        )
        for own, keep in zip(programs, masks, strict=True)
    ]
    return opened, stock._replace(amounts=np.where(stocked, stock.amounts, np.inf))
