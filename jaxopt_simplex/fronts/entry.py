"""`pareto`: its checks, and the choice of its search."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from ..core.arrays import MAX_COUNT, PyTree
from ..core.checks import enforce, float_dtype, is_traced, whole
from ..domains import values
from ..domains.declare import Integer
from ..domains.product import parts_of
from ..host import functions
from ..host.black_box import BlackBox, workers_of
from ..solve.discrete import presenter
from ..solve.keywords import advising
from ..staging.cache import compiled, quietly
from ..staging.compiler import at_top_level
from ..staging.tracing import TracedCall
from ..tasks.constraints import Constraint, as_constraints
from ..tasks.inputs import as_key
from .descents import Descents
from .evolution import Breeding, Population
from .problem import Goals
from .result import Front

#: Points are compared in pairs, which takes memory as the square of their number.
_MOST_POINTS, _MOST_OBJECTIVES = 1024, 5
#: The name of the objectives in messages.
_NAME = "fun(x)"


@advising
def pareto(
    fun: Callable[..., Any],
    domain: PyTree,
    *,
    points: int = 32,
    maximize: bool | Sequence[bool] = False,
    args: Any = (),
    key: Any = 0,
    constraints: Constraint | Sequence[Constraint] = (),
    gradients: bool = True,
    max_evals: int | None = None,
) -> Front:
    """Search `domain` for the best trade-offs among the objectives that `fun(x, *args)` returns.

    The result's `x` and `fun` have `points` rows, spread evenly over the front whatever the
    objectives' units. The first `count` are real. It runs under `jit` and `vmap`.

    Args:
        fun: A JAX function or a `black_box` that returns two to five values.
        points: How many points of the front are wanted.
        maximize: One flag for all the objectives, or one for each.
        gradients: If False, nothing is differentiated, and the search is that of a black box.
        max_evals: A hard cap on `nfev`. Without gradients it is spent, and by default is
            1,000 (n + 2) for n variables.

    The other arguments are those of `minimize`.

    >>> both = js.black_box(lambda x: [x**2, (x - 2) ** 2])
    >>> js.pareto(both, js.Box(-5, 5), points=3).x.round(1).tolist()
    [0.0, 1.0, 2.0]
    """
    if not callable(fun):
        raise TypeError(f"fun must be a function of x, not {type(fun).__name__}.")
    if not isinstance(gradients, bool | np.bool_):
        raise TypeError(f"gradients must be True or False, not {gradients!r:.60}.")
    if (points := whole("points", points, 2)) > _MOST_POINTS:
        raise ValueError(f"points must be at most {_MOST_POINTS:,}, not {points:,}.")
    budget = None if max_evals is None else min(whole("max_evals", max_evals), MAX_COUNT)
    parts, dtype = parts_of(domain)[0], float_dtype(domain)
    enforce(part._exact_in(dtype) for part in parts if isinstance(part, Integer))
    args, constraints = args if type(args) is tuple else (args,), as_constraints(constraints)
    flags, key = _as_flags(maximize), as_key(key)
    limits, bounds = quietly(functions.prepare_constraints, domain, constraints, args)
    spent = int(isinstance(fun, BlackBox) and not flags.ndim)
    if spent and budget == 1:
        raise ValueError("max_evals must be at least 2: one call counts the objectives.")
    shape = _count_objectives(fun, domain, args) if spent else flags.shape
    call = quietly(functions.prepare, _NAME, fun, domain, args, shape)
    signs = np.where(_each(flags, call.shape), -1, 1).astype(dtype)
    tolerated = tuple(constraint.tol is not None for constraint in constraints)
    goals = Goals(
        values.indexed(domain), [call, *limits], bounds, signs, key, tolerated, points, dtype
    )
    goals = functions.copied(goals)
    traced = all(isinstance(call, TracedCall) for call in goals.calls)
    if traced and gradients and Descents(budget).affordable(goals):
        return _shown(domain, Descents(budget).run(goals), False)

    given = [fun, *(constraint.fun for constraint in constraints)]
    size = sum(math.prod(part.shape) for part in parts)
    budget = (budget or min(1000 * (size + 2), MAX_COUNT)) - spent
    workers = max(
        (workers_of(f.executor) or 1 for f in given if isinstance(f, BlackBox)), default=1
    )
    # A small budget needs generations more than it needs their breadth.
    offspring = min(32, max(8, 1 << (budget // 40).bit_length()))
    breeding = Breeding(-(-offspring // workers) * workers, bool(gradients))
    if traced:
        return _shown(domain, _evolve_traced(breeding, goals, np.int32(budget)), False)

    def measure(xs: PyTree, wanted: Any) -> list[Any]:
        return functions.values_at(domain, given, goals.calls, xs, wanted, args)

    def finish(front: Front) -> Front:
        front = dataclasses.replace(front, nfev=front.nfev + spent)
        return _shown(domain, front, isinstance(fun, BlackBox))

    if at_top_level():
        return _evolve_on_host(breeding, goals, np.int32(budget), measure, finish)
    return finish(_evolve(breeding, goals, np.int32(budget), measure))


def _as_flags(maximize: Any) -> np.ndarray:
    if is_traced(maximize) or (flags := np.asarray(maximize)).dtype != bool or flags.ndim > 1:
        raise TypeError(
            f"maximize must be True, False or one of them for each objective, not {maximize!r:.60}."
        )
    return flags


def _each(flags: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """A flag for each objective."""
    if len(shape) != 1 or not 2 <= shape[0] <= _MOST_OBJECTIVES:
        raise ValueError(
            f"fun must return a vector of 2 to {_MOST_OBJECTIVES} objectives, not shape {shape}. "
            "For one use minimize. Of more, state some as constraints."
        )
    if flags.shape not in ((), shape):
        raise ValueError(f"maximize has {len(flags)} flags, but fun returns {shape[0]} objectives.")
    return np.broadcast_to(flags, shape)


def _count_objectives(box: Any, domain: PyTree, args: tuple[Any, ...]) -> tuple[int, ...]:
    if is_traced(domain, args):
        raise TypeError(
            "With a traced domain or args, pareto cannot call a black box to count its "
            "objectives. Give maximize as one flag for each."
        )
    value = functions.value_at_center(box, domain, args)
    if not value.ndim and value.dtype.kind == "f" and np.isnan(value):
        raise ValueError(
            "fun failed at the domain's centre, where pareto counts its objectives. Give maximize "
            "as one flag for each."
        )
    return value.shape


def _going(breeding: Breeding, state: Population, budget: Any) -> Any:
    """Offspring that are not new cost nothing, so a small finite domain needs another limit."""
    return (state.nfev < budget) & (state.generation < 2 * (budget // breeding.offspring + 1))


def _evolve(breeding: Breeding, goals: Goals, budget: Any, measure: Any) -> Front:
    def step(carry: tuple[Population, PyTree]) -> tuple[Population, PyTree]:
        return breeding.step(goals, carry[0], measure(carry[1], carry[0].wanted), budget)

    first = breeding.begin(goals, budget)
    last = jax.lax.while_loop(lambda carry: _going(breeding, carry[0], budget), step, first)
    return breeding.front(goals, last[0])


@compiled
def _evolve_traced(breeding: Breeding, goals: Goals, budget: Any) -> Front:
    return _evolve(breeding, goals, budget, lambda xs, _: [call.many(xs) for call in goals.calls])


def _evolve_on_host(
    breeding: Breeding, goals: Goals, budget: Any, measure: Any, finish: Callable[[Front], Front]
) -> Front:
    """`_evolve` as a Python loop. An exception is raised again, with the front so far."""
    goals = quietly(jax.device_put, goals)
    state, xs = breeding.begin(goals, budget)
    try:
        while _going(breeding, _counts(state), budget):
            state, xs = breeding.step(goals, state, measure(xs, state.wanted), budget)
    except BaseException as error:
        # Some exceptions take no attribute, and some have a `result` of their own.
        vars(error).setdefault("result", finish(breeding.front(goals, state)))
        raise
    return finish(breeding.front(goals, state))


def _counts(state: Population) -> Population:
    return state._replace(nfev=np.asarray(state.nfev), generation=np.asarray(state.generation))  # type: ignore[arg-type]


def _shown(domain: PyTree, front: Front, on_host: bool) -> Front:
    """The front with integers and options in its x."""
    return dataclasses.replace(front, x=presenter(domain, front.x, on_host, "front")(front.x))
