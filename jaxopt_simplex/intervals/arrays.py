"""The rules that move the entries of arrays about, add them up, or look them up."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core.arrays import where
from . import arithmetic as ia
from . import logarithms
from .arithmetic import Interval
from .graph import Flags, Node

Combine = Callable[[Node, Node], Node]


def _over_boxes(move: Callable[..., Array]) -> Callable[..., Array]:
    return jax.vmap(move, in_axes=-1, out_axes=-1)


def linear(move: Callable[..., Array], *nodes: Node, terms: int = 1, copies: int = 1) -> Node:
    """A map in which each result adds up to `terms` entries, and each entry goes to `copies`."""
    move, values = _over_boxes(move), [node.value for node in nodes]
    rounded = (ia.summed(lambda end: end, value, terms) for value in values)
    value = Interval(*(move(*ends) for ends in zip(*rounded, strict=True)))

    def moved(*masks: Any) -> Any:
        if all(mask is False for mask in masks):
            return False
        pairs = zip(masks, values, strict=True)
        return move(*(jnp.broadcast_to(m, v.lo.shape).astype(v.lo.dtype) for m, v in pairs)) > 0

    flags = Flags(*map(moved, *(node.flags for node in nodes)))
    if terms > 1:
        flags |= Flags(nan=ia.unbounded(value))

    def pull(index: int, slope: Interval) -> Interval:
        zeros = [jnp.zeros_like(value.lo) for value in values]
        back = jax.vjp(lambda a: move(*zeros[:index], a, *zeros[index + 1 :]), zeros[index])[1]
        return ia.summed(lambda end: back(end)[0], slope, copies)

    return Node(value, flags, [(node, functools.partial(pull, i)) for i, node in enumerate(nodes)])


def broadcast(node: Node, shape: Sequence[int], axes: Sequence[int] | None = None) -> Node:
    """`lax.broadcast_in_dim`; with no `axes`, of a scalar or an array of the same rank."""
    if node.shape == tuple(shape):
        return node
    axes = range(len(node.shape)) if axes is None else axes
    return linear(
        lambda a: lax.broadcast_in_dim(a, shape, tuple(axes)),
        node,
        copies=math.prod(shape) // max(math.prod(node.shape), 1),
    )


def total(node: Node, axes: Sequence[int]) -> Node:
    terms = math.prod(node.shape[axis] for axis in axes)
    return linear(lambda a: jnp.sum(a, tuple(axes)), node, terms=terms)


def _rows(node: Node, start: int, stop: int, axis: int = 0) -> Node:
    return linear(lambda a: lax.slice_in_dim(a, start, stop, axis=axis), node)


def _joined(first: Node, second: Node, axis: int = 0) -> Node:
    return linear(lambda *parts: lax.concatenate(parts, axis), first, second)


def reduction(combine: Combine, node: Node, axes: Sequence[int]) -> Node:
    """An associative operation along some axes, by halves."""
    rest = [size for axis, size in enumerate(node.shape) if axis not in axes]
    node = linear(lambda a: jnp.moveaxis(a, axes, range(len(axes))).reshape(-1, *rest), node)
    while (size := node.shape[0]) > 1:
        half = size // 2
        paired = combine(_rows(node, 0, half), _rows(node, half, 2 * half))
        node = _joined(paired, _rows(node, size - 1, size)) if size % 2 else paired
    return linear(lambda a: a[0], node)


def running(combine: Combine, node: Node, axis: int, reverse: bool) -> Node:
    """Its running results along one axis, by Hillis and Steele's doubling."""
    flip = functools.partial(linear, lambda a: jnp.flip(a, axis))
    node, size, reach = flip(node) if reverse else node, node.shape[axis], 1
    while reach < size:
        later = combine(_rows(node, 0, size - reach, axis), _rows(node, reach, size, axis))
        node, reach = _joined(_rows(node, 0, reach, axis), later, axis), 2 * reach
    return flip(node) if reverse else node


def dot(a: Node, b: Node, dimensions: Any) -> Node:
    """`lax.dot_general`, as a sum of elementwise products."""
    (summed_a, summed_b), (shared_a, shared_b) = dimensions
    free_a = [i for i in range(len(a.shape)) if i not in (*summed_a, *shared_a)]
    free_b = [i for i in range(len(b.shape)) if i not in (*summed_b, *shared_b)]
    shape = [a.shape[i] for i in (*summed_a, *shared_a, *free_a)] + [b.shape[i] for i in free_b]
    common = len(summed_a) + len(shared_a)

    def spread(node: Node, order: list[int], first_free: int) -> Node:
        if order != sorted(order):
            node = linear(lambda array: jnp.transpose(array, order), node)
        axes = [*range(common), *range(first_free, first_free + len(order) - common)]
        return broadcast(node, shape, axes)

    left = spread(a, [*summed_a, *shared_a, *free_a], common)
    right = spread(b, [*summed_b, *shared_b, *free_b], common + len(free_a))
    return total(logarithms.product(left, right), range(len(summed_a)))


def look_up(
    take: Callable[..., Array], table: Node, indices: list[Node], dtypes: list[Any]
) -> Node:
    """`take(table, *indices)` for indices that depend on x. It must give −1 out of bounds.

    An entry's place in the flattened table rises with each index, so every entry that could be
    taken lies between those that the two ends of the indices take.
    """
    size = math.prod(table.shape)
    places = np.arange(size, dtype=np.int32)

    def taken(*ends: Array) -> Array:
        whole = (
            jnp.clip(end, max(jnp.iinfo(kind).min, -(2**30)), min(jnp.iinfo(kind).max, 2**30))
            for end, kind in zip(ends, dtypes, strict=True)
        )
        return take(jnp.asarray(places.reshape(table.shape)), *map(jnp.astype, whole, dtypes))

    first, last = (_over_boxes(taken)(*(i.value[end] for i in indices))[None] for end in (0, 1))
    places = places.reshape(size, *[1] * (first.ndim - 1))
    within, outside = (first <= places) & (places <= last), ((first < 0) | (last < 0))[0]

    def column(array: Array) -> Array:
        return array.reshape(*places.shape[:-1], array.shape[-1])

    def pull(slope: Interval) -> Interval:
        shares = ia.masked(within, slope.map(lambda end: jnp.broadcast_to(end, within.shape)))
        slope = ia.total(shares, tuple(range(1, within.ndim - 1)))
        return slope.map(lambda end: end.reshape(table.value.lo.shape))

    lo = where(within, column(table.value.lo), jnp.inf).min(0)
    hi = where(within, column(table.value.hi), -jnp.inf).max(0)
    flags = table.flags._replace(void=False).map(lambda mask: (within & column(mask)).any(0))
    flags |= Flags(nan=outside, broken=outside | (first < last)[0])
    if table.flags.void is not False:
        flags = flags._replace(void=~outside & (~within | column(table.flags.void)).all(0))
    return Node(ia.unless(outside, Interval(lo, hi)), flags, [(table, pull)])
