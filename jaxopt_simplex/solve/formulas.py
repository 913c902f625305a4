"""A user's problem as a pytree, for entry points that call the solver in a loop of their own."""

import copy
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from ..core.arrays import PyTree
from ..core.checks import assign, float_dtype, settings, static
from ..domains import values
from ..domains.choice import Choice
from ..domains.flat import Flat
from ..domains.product import parts_of
from ..staging.cache import detached, quietly, split, split_fixing_ints, staged
from ..staging.tracing import TracedCall, arguments_for, trace, with_rules
from ..tasks.constraints import Constraint

T = TypeVar("T")


@settings
@dataclasses.dataclass(frozen=True, eq=False)
class Formula:
    """A function of x alone, whose numbers are leaves. It takes a choice as its index."""

    call: TracedCall
    dtype: Any = static()

    def __call__(self, x: PyTree) -> Array:
        x = jax.tree.map(lambda leaf: leaf.astype(self.dtype), x)
        return self.call.program(self.call.constants, self.call.numbers, x)


class Statement(NamedTuple):
    """A problem whose functions are formulas, on a domain whose options are indices."""

    fun: Any
    domain: PyTree
    constraints: tuple[Any, ...]

    @property
    def flat(self) -> Flat:
        return Flat(self.domain, self.fun.dtype)


def state(
    name: str,
    fun: Callable[..., Any],
    domain: PyTree,
    constraints: tuple[Constraint, ...],
    args: tuple[Any, ...],
    *,
    starts: PyTree = None,
    fix_ints: bool = False,
) -> Statement:
    """Trace the functions as they are now. With `fix_ints`, Python ints in args are constants."""
    dtype = float_dtype((domain, starts))
    x = Flat(domain, dtype).shapes()
    if (choice := values.objects_in(domain)) is not None:
        raise TypeError(
            f"Choice's options {choice.options!r:.60} are not all numbers, so a JAX function "
            "cannot take them. Choose an index with js.Integer, for jax.lax.switch or a table."
        )

    def formula(name: str, function: Callable[..., Any]) -> Formula:
        given = arguments_for(name, function, args)
        numbers, rebuild = split_fixing_ints(given) if fix_ints else (given, tuple)

        def of_indices(x: PyTree, *numbers: Any) -> Any:
            return function(values.as_arrays(domain, x), *rebuild(list(numbers)))

        return Formula(with_rules(quietly(trace, name, of_indices, x, tuple(numbers)), x), dtype)

    traced = tuple(map(copy.copy, constraints))
    for index, constraint in enumerate(traced):
        assign(constraint, fun=formula(f"constraints[{index}].fun", constraint.fun))
    return Statement(formula(name, fun), values.indexed(domain), traced)


def as_indices(domain: PyTree, x: PyTree) -> PyTree:
    """The user's x, or a stack of them, with the index of each option in its place."""
    parts, structure = parts_of(domain)
    return structure.unflatten(
        part._indices("x", leaf, jnp.result_type(float)) if isinstance(part, Choice) else leaf
        for part, leaf in zip(parts, structure.flatten_up_to(x), strict=True)
    )


def call_jitted(function: Callable[..., T], *args: Any) -> T:
    """`function(*args)`, compiled once for all values of the numbers in `args`."""
    numbers, skeletons = zip(*map(split, args), strict=True)
    return quietly(staged(function, *skeletons).here, *map(detached, numbers))


def held(tree: T) -> T:
    """`tree`, with no derivative."""

    def hold(leaf: Any) -> Any:
        traced = isinstance(leaf, jax.core.Tracer) and jnp.issubdtype(leaf.dtype, jnp.inexact)
        return jax.lax.stop_gradient(leaf) if traced else leaf

    return jax.tree.map(hold, tree)
