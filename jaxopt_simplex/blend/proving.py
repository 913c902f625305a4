"""A short attempt to prove what the search found for a blend that is not linear."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..core.status import Status, has_solution
from ..defaults.local_descent import LocalDescent
from ..domains.declare import Box
from ..proof.certificate import Certificate
from ..proof.certify import certify
from .formula import Stock
from .program import Program, Solved, problem_of


def attempt(
    programs: list[Program], stock: Stock, costs: Any, solved: Solved, seconds: float
) -> Certificate | None:
    """The proof so far; None if the blend is of a kind that `certify` does not take."""
    fun, keywords = problem_of(programs, stock, costs)
    starts = [own.point(result.x) for own, result in zip(programs, solved.results, strict=True)]
    if not all(np.isfinite(start).all() for start in starts):
        return None
    domain = [_capped(*own, solved, costs) for own in zip(programs, costs, strict=True)]
    try:
        return certify(
            fun, domain, x0=starts, method=LocalDescent(), max_seconds=seconds, **keywords
        )
    except (TypeError, ValueError):
        # It refuses an unbounded amount, and an operation for which it has no interval rule.
        return None


def _capped(program: Program, cost: Any, solved: Solved, costs: Any) -> Any:
    """With a free total, no better recipe spends more on one component than this one in all."""
    domain, feasible = program.domain, has_solution(solved.results[0].status)
    if not isinstance(domain, Box) or program.goal or not feasible or min(map(np.min, costs)) <= 0:
        return domain
    spent = sum(float(result.fun) for result in solved.results)
    return Box(domain.lower, np.minimum(domain.upper, 1.001 * spent / np.asarray(cost)))


def beats(proof: Certificate, solved: Solved, sign: int) -> bool:
    """Whether the proof met a recipe that the search had missed."""
    if not has_solution(proof.status) or not np.isfinite(proof.fun):
        return False
    fun = sign * sum(float(result.fun) for result in solved.results)
    return not has_solution(solved.results[0].status) or not _reaches(fun, proof)


def _reaches(fun: float, proof: Certificate) -> bool:
    rounding = 1e-7 if proof.fun.dtype == np.float64 else 2e-5
    return fun <= float(proof.fun) + rounding * abs(fun)


def with_proof(solved: Solved, proof: Certificate, sign: int) -> Solved:
    """The figures with the bound, and as proven if their own recipe is the one that was."""
    fun = sign * sum(float(result.fun) for result in solved.results)
    feasible = bool(has_solution(solved.results[0].status))
    proven = feasible and bool(proof.proven & proof.success) and _reaches(fun, proof)
    bound = sign * (min(float(proof.bound), fun) if feasible else float(proof.bound))
    figures = [
        own._replace(
            **jax.device_put({"proven": np.bool_(proven), "bound": own.cost.dtype.type(bound)})
        )
        for own in solved.figures
    ]
    done: dict[str, Any] = (
        {"status": jnp.int32(Status.CONVERGED), "success": jnp.bool_(True)} if proven else {}
    )
    results = [dataclasses.replace(own, **done) for own in solved.results]
    return solved._replace(figures=figures, results=results)
