"""The entry points for all minima and all roots."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from ..core.arrays import PyTree, where
from ..core.checks import Rule, all_hold, enforce, float_dtype, is_traced, on_host, real, whole
from ..domains import values
from ..domains.product import parts_of
from ..host.black_box import BlackBox
from ..solve.formulas import Statement, call_jitted, held, state
from ..solve.keywords import advising
from ..staging.cache import quietly
from ..staging.compiler import at_top_level
from ..tasks.constraints import Constraint, as_constraints
from ..tasks.inputs import as_budget, as_key, as_optional_number
from .census import Census
from .geometry import Geometry
from .kinds import Kind, Minima, Roots
from .solutions import Solutions


@dataclasses.dataclass(frozen=True)
class _Effort:
    #: Descents in a round: for a formula on a CPU, on an accelerator, and for a black box.
    lanes: tuple[int, int, int] = (32, 512, 8)
    #: The default `tol`, in float64 and float32.
    tol: tuple[float, float] = (1e-4, 1e-3)
    evals: int = 2**30
    least_evals: int = 256
    #: The most numbers in the rows of x.
    most_numbers: int = 2**22


_EFFORT = _Effort()


@advising
def find_minima(
    fun: Callable[..., Any],
    domain: PyTree,
    *,
    most: int = 64,
    tol: Any = None,
    args: Any = (),
    key: Any = 0,
    constraints: Constraint | Sequence[Constraint] = (),
    gradients: bool = True,
    max_evals: Any = None,
) -> Solutions:
    """The distinct local minima of `fun(x, *args)`, each tested, best first.

    `x` and `fun` have `most` rows, of which the first `count` are real. The search ends when new
    minima have ceased to turn up, and `truncated` says if `most` was too few: the best are then
    kept. It runs under `jit`, `vmap`, `grad` and `js.batch`.

    Args:
        fun: A JAX function that returns a scalar, or a `black_box`.
        domain, args, key, constraints, gradients: As for `minimize`.
        most: The number of rows.
        tol: Two points are the same if each variable differs by at most this share of its scale,
            the smaller of its range and max(|x|, 1). If None, 1e-4, or 1e-3 in float32.
        max_evals: A hard cap on `nfev`.

    >>> found = js.find_minima(lambda x: (x**2 - 1) ** 2 + 0.1 * x, js.Box(-2, 2), most=4)
    >>> [round(x, 2) for x in found.x[: found.count].tolist()]
    [-1.01, 0.99]
    """
    return _find(Minima, "fun", **locals())


@advising
def find_roots(
    residuals: Callable[..., Any],
    domain: PyTree,
    *,
    most: int = 64,
    tol: Any = None,
    residual_tol: Any = None,
    args: Any = (),
    key: Any = 0,
    constraints: Constraint | Sequence[Constraint] = (),
    gradients: bool = True,
    max_evals: Any = None,
) -> Solutions:
    """The distinct points at which all of `residuals(x, *args)` are zero, each tested.

    The result's `fun` holds their sums of squares. The other arguments are those of `find_minima`.

    Args:
        residuals: Returns an array or a pytree of arrays, each in any units; or a `black_box`.
        residual_tol: How near zero is enough: one number, or one for each residual. If None,
            what a change of x in its last digits explains.

    >>> found = js.find_roots(lambda x: x**3 - 4 * x, js.Box(-1, 3), most=4)
    >>> sorted(round(abs(x), 3) for x in found.x[: found.count].tolist())
    [0.0, 2.0]
    """
    given = dict(locals())
    if residual_tol is not None:
        given["residual_tol"] = real("residual_tol", residual_tol)
    return _find(Roots, "residuals", fun=given.pop("residuals"), **given)


def _find(
    kind: type[Kind],
    name: str,
    *,
    fun: Any,
    domain: PyTree,
    most: Any,
    tol: Any,
    args: Any,
    key: Any,
    constraints: Any,
    gradients: Any,
    max_evals: Any,
    **own: Any,
) -> Solutions:
    if not callable(fun):
        raise TypeError(f"{name} must be a function of x, not {type(fun).__name__}.")
    if callable(gradients) or gradients not in (True, False):
        raise TypeError(f"gradients must be True or False, not {gradients!r:.60}.")
    size, dtype = sum(int(np.prod(part.shape)) for part in parts_of(domain)[0]), float_dtype(domain)
    if (most := whole("most", most)) * size > _EFFORT.most_numbers:
        raise ValueError(f"most must be at most {_EFFORT.most_numbers // size:,} for this domain.")
    tol = _EFFORT.tol[dtype != np.float64] if tol is None else as_optional_number("tol", tol)
    budget = np.int32(_EFFORT.evals) if max_evals is None else as_budget(max_evals)
    rules = _rules(tol, budget, own.get("residual_tol"))
    enforce(rules)
    args, constraints = args if type(args) is tuple else (args,), as_constraints(constraints)
    outside = any(isinstance(f, BlackBox) for f in (fun, *(c.fun for c in constraints)))
    if outside and not at_top_level() and isinstance(fun, BlackBox) and kind is Roots:
        raise TypeError("find_roots calls a black box directly, so use it outside jit and vmap.")
    if outside:
        statement = Statement(fun, domain, constraints)
    else:
        statement, args = state(name, fun, domain, constraints, args), ()
    geometry = Geometry(values.indexed(domain), tol, dtype)
    problem = kind(statement, args, geometry, bool(gradients), outside and at_top_level(), **own)
    lanes = _EFFORT.lanes[2 if outside else jax.default_backend() != "cpu"]
    if max_evals is not None and not is_traced(budget):
        lanes = max(4, min(lanes, int(budget) // _EFFORT.least_evals // 2 * 2))
    valid = all_hold(rules) if is_traced([rule.holds for rule in rules]) else np.True_
    census = Census(problem, as_key(key), budget, valid, most, lanes)
    if not outside:
        return call_jitted(_compiled, census, domain)
    found = quietly(census.run)
    return _shown(found, geometry, domain, problem.eager and isinstance(fun, BlackBox))


def _rules(tol: Any, budget: Any, residual_tol: Any) -> list[Rule]:
    tol = on_host(tol)[1]
    rules = [
        Rule((tol > 0) & (tol <= 0.1), "tol must be positive, and at most 0.1."),
        Rule(budget >= _EFFORT.least_evals, f"max_evals must be at least {_EFFORT.least_evals}."),
    ]
    if residual_tol is not None:
        rules.append(Rule(on_host(residual_tol)[1] >= 0, "residual_tol must be zero or positive."))
    return rules


def _compiled(census: Census, domain: PyTree) -> Solutions:
    found = held(census).run()
    x, fun = _with_derivatives(census.kind, found.x, found.fun)
    return _shown(dataclasses.replace(found, x=x, fun=fun), census.kind.geometry, domain, False)


def _shown(found: Solutions, geometry: Geometry, domain: PyTree, as_objects: bool) -> Solutions:
    flat = geometry.flat
    x = flat.unravel(where(flat.whole[None] & jnp.isnan(found.x), 0, found.x))
    convert = values.as_objects if as_objects else values.as_arrays
    return dataclasses.replace(found, x=convert(domain, x))


@jax.custom_jvp
def _with_derivatives(kind: Kind, x: Array, fun: Array) -> tuple[Array, Array]:
    """The solutions, with the derivatives that the solver gives a descent from each."""
    return x, fun


@functools.partial(_with_derivatives.defjvp, symbolic_zeros=True)
def _differentiate(primals: Any, tangents: Any) -> Any:
    (kind, x, fun), changes = primals, jax.tree.leaves(tangents[0])
    leaves, structure = jax.tree.flatten(kind)
    varied = [i for i, change in enumerate(changes) if not isinstance(change, SymbolicZero)]
    real, anchor = ~jnp.isnan(fun), held(kind)
    # Free rows stand at a real one, so that no NaN enters reverse mode.
    spare = where(real[0], x[0], anchor.geometry.samples(1)[0])
    points = lax.stop_gradient(where(real[:, None], x, spare[None]))
    scales = {"sizes": anchor.prepared()[0].sizes} if isinstance(anchor, Roots) else {}  # type: ignore[attr-defined]

    def solutions(*numbers: Array) -> tuple[Array, Array]:
        given = dict(zip(varied, numbers, strict=True))
        moved = jax.tree.unflatten(structure, [given.get(i, leaf) for i, leaf in enumerate(leaves)])
        return lax.map(dataclasses.replace(moved, **scales).refined, points)

    moves, rises = jax.jvp(solutions, [leaves[i] for i in varied], [changes[i] for i in varied])[1]
    moves, rises = where(real[:, None], moves, 0), where(real & kind.ranked, rises, 0)
    return _with_derivatives(kind, x, fun), (moves, rises)
