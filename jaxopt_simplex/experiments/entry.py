"""`design`: the runs of an experiment."""

import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.arrays import PyTree
from ..core.checks import float_dtype, is_traced, whole
from ..domains.declare import Box, Simplex
from ..domains.product import ProductSpace, parts_of
from ..staging.cache import call_compiled
from ..tasks.constraints import Constraint, as_constraints
from ..tasks.inputs import as_key, seed_of
from .polynomial import monomials, padded
from .search import DesignSearch, Region

_MAX_TERMS, _MAX_RUNS = 300, 1000
_FLOATS = np.dtype("float32"), np.dtype("float64")


def design(
    domain: PyTree,
    runs: int,
    *,
    degree: int = 2,
    args: Any = (),
    key: Any = 0,
    constraints: Any = (),
) -> PyTree:
    """The points of a D-optimal experiment, stacked along a first axis.

    They maximise det(XᵀX) for a polynomial, and so fix its coefficients most closely. The best
    design that the search finds is returned, with no proof. Its rows are sorted, and may repeat.

    Args:
        domain: A `Simplex`, a `Box` with finite bounds, or a pytree of them.
        runs: How many points: at least as many as the polynomial has terms.
        degree: On a simplex, that of Scheffé's polynomial as `blend.Scheffe.fit` has it: products
            of up to so many different weights. In a box, that of the full polynomial; with `log`,
            it is one in the logarithm.
        args, key, constraints: As in `minimize`. `args` go to the constraints.

    Under `jit` and `vmap`, the points are NaN where a call with concrete values would raise.

    >>> [round(float(x), 2) + 0 for x in js.design(js.Box(10, 30), 3)]
    [10.0, 20.0, 30.0]
    """
    runs, degree, key = whole("runs", runs), whole("degree", degree), as_key(key)
    constraints, parts = as_constraints(constraints), parts_of(domain)[0]
    _check(parts, runs, degree, constraints)
    terms = _terms(parts, degree)

    def search() -> tuple[PyTree, Array]:
        own_domain, own_constraints, own_args = _as_inputs((domain, constraints, args))
        space = ProductSpace(own_domain, float_dtype(domain))
        # A space has its own order of the variables.
        places = jax.tree.leaves(space.unflatten(jnp.arange(space.size)))
        order = jnp.concatenate([*map(jnp.ravel, places), jnp.array([space.size])])
        region = Region(own_domain, space, own_constraints, own_args, order[terms])
        points, rank = DesignSearch()(region, runs, seed_of(jax.lax.optimization_barrier(key)))
        # Equal levels must sort as ties, and an irrational step puts no round one on an edge.
        rough = jnp.round(300 * math.pi * points / jnp.where(space.width > 0, space.width, 1)[None])
        ordered = space.decode(points[jnp.lexsort(rough.T[::-1])])
        sound = (rank > 0) & (rank <= runs)
        for rule in (rule for part in parts for rule in part._rules()):
            sound &= jnp.all(rule[0])
        return jax.tree.map(lambda leaf: jnp.where(sound, leaf, jnp.nan), ordered), rank

    points, rank = call_compiled(search)
    if not is_traced(rank):
        if not rank:
            raise ValueError("constraints: no point was found that meets them all. Loosen one.")
        _check_runs(runs, int(rank), degree)
    return points


def _as_inputs(tree: PyTree) -> PyTree:
    """A number that is first met inside a loop is compiled into it, and a new one recompiles."""
    leaves = jax.tree.leaves(tree)
    numeric = [isinstance(a, float) or (hasattr(a, "dtype") and a.dtype in _FLOATS) for a in leaves]
    numbers = iter(jax.lax.optimization_barrier(list(itertools.compress(leaves, numeric))))
    inputs = [next(numbers) if own else a for a, own in zip(leaves, numeric, strict=True)]
    return jax.tree.unflatten(jax.tree.structure(tree), inputs)


def _check(parts: list[Any], runs: int, degree: int, constraints: tuple[Constraint, ...]) -> None:
    for part in parts:
        if not isinstance(part, Box | Simplex):
            raise TypeError(
                f"domain must be made of Simplex and Box, not {type(part).__name__}. Give the "
                "range of each factor as a Box."
            )
        bounds = (part.lower, part.upper) if isinstance(part, Box) else ()
        if not is_traced(bounds) and not all(np.isfinite(bound).all() for bound in bounds):
            raise ValueError("domain: a design needs finite bounds, since its runs go to them.")
    if runs > _MAX_RUNS:
        raise ValueError(f"runs must be at most {_MAX_RUNS}. Repeat a smaller design.")
    # In a plain domain the terms can be counted at once. In any other, the search counts them.
    part = parts[0]
    if len(parts) > 1 or constraints or is_traced(part):
        return
    upper = np.inf if part.upper is None else part.upper
    free = int(np.broadcast_to(np.less(part.lower, upper), part.shape).sum())
    if isinstance(part, Box):
        _check_runs(runs, math.comb(free + degree, degree), degree)
    elif np.broadcast_to(part.lower, part.shape).sum() < 0.999 * part.total < part.total:
        roomy = np.broadcast_to(upper, part.shape).sum() > 1.001 * part.total
        most = min(degree, part.max_nonzero or free)
        _check_runs(runs, roomy * sum(math.comb(free, k + 1) for k in range(most)), degree)


def _check_runs(runs: int, terms: int, degree: int) -> None:
    if runs < terms:
        raise ValueError(
            f"runs={runs} cannot fix the {terms} terms of degree {degree}. Give at least {terms} "
            "runs, or lower degree."
        )


def _terms(parts: list[Any], degree: int) -> np.ndarray:
    """The monomials, in the variables of the parts end to end."""
    boxed = [isinstance(part, Box) for part in parts for _ in range(math.prod(part.shape))]
    terms = list(itertools.islice(monomials(boxed, min(degree, _MAX_TERMS)), _MAX_TERMS + 1))
    if len(terms) > _MAX_TERMS:
        raise ValueError(
            f"The polynomial of degree {degree} has more than {_MAX_TERMS} terms. Lower degree, or "
            "screen the variables with degree=1 first."
        )
    return padded(terms, len(boxed))
