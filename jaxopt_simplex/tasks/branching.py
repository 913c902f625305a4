"""A JAX function of the user's x as one of floats, even where x holds strings or other objects.

JAX cannot trace such an option, so the function is traced for each combination of them. Those
that compute the same share a branch: a function that never reads the options has one.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..core.arrays import PyTree
from ..core.checks import is_traced
from ..domains import values
from ..domains.choice import Choice
from ..domains.product import parts_of
from ..staging.cache import split
from ..staging.tracing import TracedCall, trace


def on_floats(
    name: str, fun: Callable[..., Any], domain: PyTree, most_combinations: int = 1024
) -> Callable[..., Any]:
    """`fun`, for an x that is all floats and in which a choice is an index."""
    parts, structure = parts_of(domain)
    listed = {i: p for i, p in enumerate(parts) if isinstance(p, Choice) and not p._numeric}
    counts = [part._count for part in listed.values()]
    if math.prod(counts) > most_combinations:
        raise TypeError(
            f"The options that are not numbers have {math.prod(counts):,} combinations, and a JAX "
            f"function is traced for at most {most_combinations:,}. Wrap {name} in js.black_box."
        )

    def given(options: tuple[Any, ...], args: tuple[Any, ...], x: PyTree) -> Any:
        chosen = dict(zip(listed, options, strict=True))
        pairs = enumerate(zip(parts, structure.flatten_up_to(x), strict=True))
        leaves = (chosen[i] if i in chosen else values.as_arrays(*pair) for i, pair in pairs)
        return fun(structure.unflatten(leaves), *args)

    @functools.wraps(fun, assigned=(), updated=())
    def converted(x: PyTree, *args: Any) -> Any:
        if not listed:
            return given((), args, x)
        shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), x)
        branches: dict[Any, tuple[int, TracedCall]] = {}
        table = []
        for options in itertools.product(*(part.options for part in listed.values())):
            call = trace(name, functools.partial(given, options, args), shapes, ())
            table.append(branches.setdefault(_identity(call), (len(branches), call))[0])
        calls = [call for _, call in branches.values()]
        if len({call.shape for call in calls}) > 1:
            raise ValueError(f"{name} must return one shape for all the options of a Choice.")
        leaves = structure.flatten_up_to(x)
        place = tuple(leaves[i].astype(jnp.int32) for i in listed)
        branch = jnp.asarray(np.reshape(table, counts), jnp.int32)[place]
        return jax.lax.switch(branch, [call.one for call in calls], x).reshape(calls[0].shape)

    return converted


def _identity(call: TracedCall) -> Any:
    numbers, skeleton = split(call)
    return skeleton, *(id(a) if _opaque(a) else np.asarray(a).tobytes() for a in numbers)


def _opaque(number: Any) -> bool:
    keyed = isinstance(number, jax.Array) and jnp.issubdtype(number.dtype, jax.dtypes.prng_key)
    return keyed or is_traced(number)
