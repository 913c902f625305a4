"""Several sums or maxima in one pass, for the loops whose cost is their count of kernels.

On a CPU, XLA cuts a lone reduction of over 32 entries into three kernels: the terms, partial
results, and the rest. A reduction of several operands stays one kernel, with its terms computed in
it. Three inner products of 32 by 171 numbers took a fifth of the time, and compiled sooner.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .arrays import matmul

_Merge = Callable[[list[Array], list[Array]], list[Array]]

#: The longest axis that XLA reduces in one kernel anyway.
_SHORT = 32
#: Past this length, sums are left to XLA's tree, which rounds less.
_LONG = 2048
#: From this many entries on, a matrix product beats a fused multiply and sum, by up to six times.
_PRODUCT = 2048


def sums(*terms: Array, axis: int = -1) -> list[Array]:
    """The sum of each of `terms`, which broadcast together."""
    if max(term.shape[axis] for term in terms) > _LONG:
        return [jnp.sum(term, axis, term.dtype) for term in _broadcast(terms)]
    return _reduce(_add, 0, terms, axis)


def maxima(*terms: Array, axis: int = -1) -> list[Array]:
    """The greatest entry of each of `terms`, which are floats and broadcast together."""
    return _reduce(_max, -np.inf, terms, axis)


def apply(matrices: Array, vectors: Array) -> Array:
    """Each of a stack of matrices times its vector."""
    if matrices.size >= _PRODUCT:
        return matmul(matrices, vectors[:, :, None])[..., 0]
    return sums(matrices * vectors[:, None, :])[0]


def combine(weights: Array, matrices: Array) -> Array:
    """The weighted sum of the rows of each of a stack of matrices."""
    if matrices.size >= _PRODUCT:
        return matmul(weights[:, None], matrices)[:, 0]
    return sums(weights[:, :, None] * matrices, axis=1)[0]


def _broadcast(terms: tuple[Array, ...]) -> list[Array]:
    shape = np.broadcast_shapes(*(term.shape for term in terms))
    return [term if term.shape == shape else jnp.broadcast_to(term, shape) for term in terms]


def _reduce(merge: _Merge, neutral: float, terms: tuple[Array, ...], axis: int) -> list[Array]:
    operands = _broadcast(terms)
    axes = (axis % operands[0].ndim,)
    if len(operands) == 1 and operands[0].shape[axis] > _SHORT:
        operands *= 2
    starts = [np.array(neutral, operand.dtype) for operand in operands]
    return lax.reduce(operands, starts, merge, axes)[: len(terms)]


def _add(left: list[Array], right: list[Array]) -> list[Array]:
    return list(map(lax.add, left, right))


def _max(left: list[Array], right: list[Array]) -> list[Array]:
    return list(map(lax.max, left, right))
