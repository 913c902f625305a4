"""Writing the small matrix products of a traced program as sums.

XLA hands even a small product to a library, and a loop that calls one cannot be a single kernel.
The terms are the same, in full precision; only the order in which they are added may differ.
"""

import functools
import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr

from .jaxprs import equations, replaced

#: The most multiplications in a product that is rewritten. Past this the library is quicker.
_MOST = 2**14


def is_summable(equation: Any) -> bool:
    """Whether an operation is a product that `as_sums` rewrites."""
    if equation.primitive.name != "dot_general":
        return False
    left, right, result = (atom.aval for atom in (*equation.invars, *equation.outvars))
    terms = math.prod(left.shape[axis] for axis in equation.params["dimension_numbers"][0][0])
    precision = equation.params["precision"]
    # An algorithm that the user has named is a choice of rounding.
    usual = precision is None or isinstance(precision, tuple)
    floats = left.dtype == right.dtype == result.dtype and str(left.dtype) in ("float32", "float64")
    return usual and floats and 0 < terms * result.size <= _MOST


def as_sums(value: Any, largest: int) -> Any:
    """A jaxpr, or those in a parameter, with sums over arrays of at most `largest` numbers."""
    if type(value) in (tuple, list):
        return type(value)(as_sums(part, largest) for part in value)
    if not isinstance(value, Jaxpr | ClosedJaxpr) or not any(map(is_summable, equations(value))):
        return value
    if not isinstance(value, Jaxpr):
        return ClosedJaxpr(as_sums(value.jaxpr, largest), value.consts)
    return value.replace(eqns=[new for old in value.eqns for new in _rewritten(old, largest)])


def _rewritten(equation: Any, largest: int) -> list[Any]:
    if not is_summable(equation):
        params = {name: as_sums(value, largest) for name, value in equation.params.items()}
        return [equation.replace(params=params)]
    product = functools.partial(_product, equation.params["dimension_numbers"], largest)
    return replaced(equation, product)


def _product(axes: Any, largest: int, left: Array, right: Array) -> Array:
    """`lax.dot_general`, by a few terms at a time."""
    stacks, shape = [], [left.shape[axis] for axis in axes[1][0]]
    for array, summed, shared in zip((left, right), *axes, strict=True):
        own = [axis for axis in range(array.ndim) if axis not in (*summed, *shared)]
        groups = (summed, shared, own)
        sizes = [math.prod(array.shape[axis] for axis in group) for group in groups]
        stacks.append(jnp.transpose(array, (*summed, *shared, *own)).reshape(sizes))
        shape += [array.shape[axis] for axis in own]
    (left, right), each = stacks, max(largest // math.prod(shape), 1)
    parts = (
        jnp.sum(left[at : at + each, :, :, None] * right[at : at + each, :, None], axis=0)
        for at in range(0, len(left), each)
    )
    return functools.reduce(lax.add, parts).reshape(shape)
