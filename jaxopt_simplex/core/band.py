"""A model's standard error, from the covariance of its parameters, by the delta method."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .arrays import PyTree, matmul

#: The steps of differences, in standard errors. Long ones suit a noisy model, and short ones a
#: curved one, so the longest is taken that agrees best with the next.
_STEPS = 4.0 ** -np.arange(6)
#: Slopes that agree to this share end the search.
_AGREE = 1e-4


def structure_of(tree: PyTree) -> Any:
    """`jax.tree.structure`, whose type is hidden from checkers."""
    return jax.tree.structure(tree)


def moved(structure: Any, x: PyTree, move: Any, limits: tuple[Any, Any] | None = None) -> PyTree:
    """x, plus a vector in the order of `ravel_pytree`. Integers and options stay as they are.

    `structure` is a pytree of arrays of x's shapes. The sum is clipped to `limits`.
    """
    shapes, tree = jax.tree.leaves(structure), structure_of(structure)
    leaves, start = tree.flatten_up_to(x), 0
    for place, (leaf, like) in enumerate(zip(leaves, shapes, strict=True)):
        own, start = slice(start, start + like.size), start + like.size
        if hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.floating):
            leaf = leaf + move[own].reshape(like.shape).astype(leaf.dtype)
            ends = [end[own].reshape(like.shape).astype(leaf.dtype) for end in limits or ()]
            still = move[own].reshape(like.shape) == 0
            xp = leaf.__array_namespace__()
            leaves[place] = xp.where(still, leaves[place], leaf.clip(*ends))[()] if ends else leaf
    return tree.unflatten(leaves)


def by_derivatives(at: Callable[[Any], PyTree], root: Any) -> tuple[PyTree, PyTree]:
    """`at(0)` and its standard errors, for a JAX function of a move with covariance rootᵀroot."""
    root, zero = jnp.asarray(root), jnp.zeros(root.shape[1], root.dtype)

    def twice(move: Any) -> tuple[PyTree, PyTree]:
        values = jax.tree.map(jnp.asarray, _real(at(move)))
        return values, values

    try:
        slopes, values = jax.jacfwd(twice, has_aux=True)(zero)
    except TypeError:  # it may have reverse-mode derivatives only
        slopes, values = jax.jacrev(twice, has_aux=True)(zero)

    def spread(slopes: Any, values: Any) -> Any:
        return jnp.linalg.norm(matmul(slopes.astype(root.dtype), root.T), axis=-1).astype(
            values.dtype
        )

    return values, jax.tree.map(spread, slopes, values)


def by_differences(
    xp: Any, at: Callable[[Any], PyTree], root: Any, room: tuple[Any, Any]
) -> tuple[PyTree, PyTree]:
    """The same for any function, by moves within the `room` below and above the point."""
    leaves, tree = jax.tree.flatten(_as_arrays(xp, at(xp.zeros_like(root[0]))))

    def flat(move: Any) -> Any:
        return xp.concatenate([a.ravel() for a in jax.tree.leaves(_as_arrays(xp, at(move)))])

    base = xp.concatenate([leaf.ravel() for leaf in leaves])
    squares = xp.zeros_like(base)
    for direction in root:
        if xp is not np or np.any(direction):
            squares = squares + _slope(xp, flat, direction, room).astype(base.dtype) ** 2
    pieces = xp.split(xp.sqrt(squares), np.cumsum([leaf.size for leaf in leaves])[:-1])
    errors = [piece.reshape(leaf.shape) for piece, leaf in zip(pieces, leaves, strict=True)]
    return jax.tree.unflatten(tree, leaves), jax.tree.unflatten(tree, errors)


def _real(values: PyTree) -> PyTree:
    if not (leaves := jax.tree.leaves(values)) or any(map(np.iscomplexobj, leaves)):
        raise TypeError("model must return real numbers. Give the two parts of a complex one.")
    return values


def _as_arrays(xp: Any, values: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: xp.array(leaf, float), _real(values))


def _slope(xp: Any, flat: Callable[[Any], Any], direction: Any, room: tuple[Any, Any]) -> Any:
    """The central difference along `direction` whose step agrees best with the next shorter."""
    size = xp.abs(direction)
    longest = xp.min(xp.where(size > 0, xp.minimum(*room) / xp.where(size > 0, size, 1), 2)) / 2
    longest = xp.clip(longest, 1e-6, 1)
    best, least, former = None, math.inf, None
    for share in _STEPS.tolist():
        step = share * longest
        slope = flat(step * direction) - flat(-step * direction)
        slope = slope / (2 * step).astype(slope.dtype)
        if former is None:
            best = slope
        else:
            length = xp.linalg.norm(former)
            gap = xp.linalg.norm(slope - former) / xp.where(length > 0, length, 1)
            # A step too short to change a rounded model agrees with the next, and shows nothing.
            closer = (gap < least) & (length > 0)
            best, least = xp.where(closer, former, best), xp.where(closer, gap, least)
            if xp is np and (least < _AGREE or length == 0):
                break
        former = slope
    return best
