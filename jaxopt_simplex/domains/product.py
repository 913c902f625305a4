"""A pytree of domains, flattened once into one `Space`."""

import copy
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag

from ..core import random
from ..core.arrays import PyTree, align, eps, where
from .box import BoxBlock
from .branch_and_bound import Mixtures
from .choice import Choice
from .declare import Box, Domain, Integer, Simplex, Unbounded
from .grid import GridBlock
from .semicontinuous import SemicontinuousBlock
from .simplex import SimplexBlock

Block = BoxBlock | SimplexBlock | GridBlock

_KINDS = {Simplex: "simplex", Integer: "integer", Choice: "choice"}


def parts_of(domain: PyTree) -> tuple[list[Domain], Any]:
    """The domains in a pytree and its structure, or a TypeError that says what to pass."""
    parts, structure = jax.tree.flatten(domain, is_leaf=lambda node: isinstance(node, Domain))
    strays = [part for part in parts if not isinstance(part, Domain)]
    if parts and not strays:
        return parts, structure
    hint = ""
    if hasattr(domain, "lb") and hasattr(domain, "ub"):
        hint = " For SciPy's Bounds, write js.Box(bounds.lb, bounds.ub)."
    elif strays and isinstance(strays[0], type):
        hint = " Call the class, as in js.Simplex(3)."
    elif strays:
        hint = (
            " For SciPy-style bounds [(low, high), ...], write js.Box(*zip(*bounds));"
            " for a start point, js.Unbounded(x0)."
        )
    raise TypeError(
        "domain must be a js.Simplex, js.Box, js.Unbounded, js.Integer or js.Choice, or a pytree "
        f"of them, not {type(domain).__name__} {domain!r:.60}.{hint}"
    )


def _logarithm(part: Domain, x: Any, dtype: Any) -> Array:
    """The user's variable, or its logarithm where the search works on that."""
    x = jnp.asarray(x, dtype)
    if not isinstance(part, Box | Integer) or not np.any(part.log):
        return x
    x = jnp.broadcast_to(x, np.broadcast_shapes(x.shape, part.shape))
    logged = np.broadcast_to(part.log, x.shape)
    return jnp.where(logged, jnp.log(jnp.where(logged, x, 1)), x)


def _exponential(part: Domain, u: Array) -> Array:
    """The inverse of `_logarithm`. It gives the bounds exactly, and nothing beyond them."""
    if not isinstance(part, Box | Integer) or not np.any(part.log):
        return u
    logged = np.broadcast_to(part.log, u.shape)
    x = jnp.exp(jnp.where(logged, u, 0))
    low, high = (
        jnp.broadcast_to(jnp.asarray(b, u.dtype), u.shape) for b in (part.lower, part.upper)
    )
    first, last = (_logarithm(part, bound, u.dtype) for bound in (low, high))
    exact = jnp.where(u <= first, low, jnp.where(u >= last, high, jnp.clip(x, low, high)))
    # The second term is zero, and carries the slope.
    slope = jnp.where(x < jnp.inf, x - jax.lax.stop_gradient(x), 0)
    return jnp.where(logged, jax.lax.stop_gradient(exact) + slope, u)


def _variable(part: Domain, u: Array) -> Array:
    """x from its coordinate, in the user's units."""
    x = _exponential(part, u)
    # Rounding alone could give -0.0, and equal points must have equal bytes.
    return where(jnp.abs(x) < 0.5, 0, jnp.round(x)) if isinstance(part, Integer | Choice) else x


def _group(part: Domain) -> Any:
    """What the parts that share a block have in common."""
    if isinstance(part, Simplex):
        return part.n, part.upper is None, part.max_nonzero, part._gapped
    return "grid" if isinstance(part, Integer | Choice) else "box"


def _grid(parts: list[Any], dtype: Any) -> GridBlock:
    def flat(xp: Any, name: str, kind: Any) -> Any:
        own = [xp.broadcast_to(xp.asarray(getattr(p, name), kind), p.shape) for p in parts]
        return xp.concatenate([limit.ravel() for limit in own])

    parts = [Integer(0, p._count - 1) if isinstance(p, Choice) else p for p in parts]
    bounds = flat(jnp, "lower", dtype), flat(jnp, "upper", dtype)
    return GridBlock.build(*jax.lax.stop_gradient(bounds), flat(np, "log", bool))


def _window(part: Box | Unbounded, starts: Array | None, dtype: Any) -> list[Array]:
    """Bounds and starting window of one part: lower, upper, low, high."""

    def flat(value: Any) -> Array:
        return jnp.broadcast_to(jnp.asarray(value, dtype), part.shape).ravel()

    if isinstance(part, Unbounded):
        center, scale = flat(part.center), flat(part.scale)
        # A window that rounds to nothing would pass for a fixed variable.
        scale = jnp.maximum(scale, 1024 * eps(center) * jnp.abs(center))
        return [flat(-jnp.inf), flat(jnp.inf), center - scale, center + scale]
    lower, upper = (
        flat(_logarithm(part, part.lower, dtype)),
        flat(_logarithm(part, part.upper, dtype)),
    )
    starts = None if starts is None else _logarithm(part, starts, dtype)
    floored, capped = jnp.isfinite(lower), jnp.isfinite(upper)
    anchor = where(floored, lower, where(capped, upper, 0))
    reach = jnp.maximum(jnp.abs(anchor), 1)
    if starts is not None:
        reach = jnp.fmax(reach, jnp.abs(starts.reshape(len(starts), -1) - anchor[None]).max(0))
    low, high = anchor - 2 * reach, anchor + 2 * reach
    return [lower, upper, where(floored, lower, low), where(capped, upper, high)]


def _simplices(parts: list[Any], dtype: Any) -> SimplexBlock:
    def stack(name: str, size: int) -> Array:
        limits = [jnp.asarray(getattr(part, name), dtype) for part in parts]
        return jnp.stack([jnp.broadcast_to(limit, (size,)) for limit in limits])

    n, k = parts[0].n, parts[0].max_nonzero
    upper = None if parts[0].upper is None else stack("upper", n)
    limits = stack("lower", n), upper, stack("total", 1), None if k == n else k
    if parts[0]._gapped:
        return SemicontinuousBlock.with_gaps(*limits, stack("min_if_used", n))
    return SimplexBlock.build(*limits)


class ProductSpace:
    """The `Space` of any domain. Parts of one kind share a block, so the program stays small.

    `starts`, a stack of x, widens the window of a box that is open on one side.
    """

    def __init__(self, domain: PyTree, dtype: Any, starts: PyTree = None) -> None:
        parts, self._structure = parts_of(domain)
        self._parts = parts
        self._shapes = [part.shape for part in parts]
        self.kinds = tuple(_KINDS.get(type(part), "box") for part in parts)
        groups: dict[Any, list[int]] = {}
        for index, part in enumerate(parts):
            groups.setdefault(_group(part), []).append(index)
        self._order = [index for members in groups.values() for index in members]
        hints = [None] * len(parts) if starts is None else self._structure.flatten_up_to(starts)
        self._blocks: list[Block] = []
        for group, members in groups.items():
            if group == "grid":
                self._blocks.append(_grid([parts[i] for i in members], dtype))
            elif group != "box":
                self._blocks.append(_simplices([parts[i] for i in members], dtype))
            else:
                windows = [_window(parts[i], hints[i], dtype) for i in members]  # type: ignore[arg-type]
                self._blocks.append(
                    BoxBlock.build(*map(jnp.concatenate, zip(*windows, strict=True)))
                )
        self.size = sum(block.unit.size for block in self._blocks)
        self.dim = sum(block.dim for block in self._blocks)
        self.convex = all(getattr(block, "max_nonzero", None) is None for block in self._blocks)
        self.convex &= not any(isinstance(block, SemicontinuousBlock) for block in self._blocks)
        self.boundless = all(isinstance(part, Unbounded) for part in parts)
        self.boxed = self._join(
            [jnp.full(b.unit.shape, not isinstance(b, SimplexBlock)) for b in self._blocks]
        )
        counts = [parts[i]._count if self.kinds[i] == "choice" else 0 for i in self._order]  # type: ignore[union-attr]
        sizes = [math.prod(self._shapes[i]) for i in self._order]
        self.options = np.repeat(counts, sizes)
        self.discrete = np.repeat([_group(parts[i]) == "grid" for i in self._order], sizes)
        self._describe()

    @property
    def totals(self) -> Array:
        rows = [
            np.kron(np.eye(len(block.unit)), np.ones(block.m))
            if isinstance(block, SimplexBlock)
            else np.zeros((0, block.dim))
            for block in self._blocks
        ]
        return jnp.asarray(block_diag(*rows), self.unit.dtype)

    @property
    def levels(self) -> Array:
        return self._on_grid(lambda grid: grid.levels, jnp.full_like(self.unit, jnp.inf))

    def rank(self, points: Array) -> Array:
        return self._on_grid(GridBlock.rank, jnp.zeros_like(points), points)

    def with_ranks(self, points: Array, ranks: Array) -> Array:
        return self._on_grid(GridBlock.at_rank, points, ranks)

    def cell(self, points: Array) -> Array:
        return self._on_grid(GridBlock.cell, jnp.zeros_like(points), points)

    def confine(self, points: Array) -> Array:
        return self._each(lambda block: getattr(block, "confine", block.project), points)

    def hold(self, point: Array, wanted: Array | bool = True) -> "ProductSpace":
        held = copy.copy(self)
        pieces = zip(self._blocks, self._pieces(point), strict=True)
        held._blocks = [b.hold(own, wanted) if isinstance(b, GridBlock) else b for b, own in pieces]
        held._describe()
        return held

    def zoom(self, center: Array, width: Array) -> "ProductSpace":
        zoomed = copy.copy(self)
        windows = zip(self._blocks, self._pieces(center), self._pieces(width), strict=True)
        zoomed._blocks = [b.zoom(*own) if isinstance(b, BoxBlock) else b for b, *own in windows]
        zoomed._describe()
        return zoomed

    def _describe(self) -> None:
        self.unit, self.lower, self.upper, self.center, self.width, self.spread = (
            self._join([getattr(block, name) for block in self._blocks])
            for name in ("unit", "lower", "upper", "center", "width", "spread")
        )

    def decode(self, points: Array) -> PyTree:
        leaves = self._structure.flatten_up_to(self.unflatten(points * align(self.unit, points)))
        return self._structure.unflatten(map(_variable, self._parts, leaves))

    def encode(self, x: PyTree) -> Array:
        pairs = zip(self._parts, self._structure.flatten_up_to(x), strict=True)
        leaves = (_logarithm(part, leaf, self.unit.dtype) for part, leaf in pairs)
        flat = self.flatten(self._structure.unflatten(leaves))
        return flat / align(self.unit, flat)

    def unflatten(self, vectors: Array) -> PyTree:
        sizes = [math.prod(self._shapes[index]) for index in self._order]
        pieces = dict(zip(self._order, _split(vectors, sizes), strict=True))
        lead = vectors.shape[:-1]
        return self._structure.unflatten(
            pieces[index].reshape(lead + shape) for index, shape in enumerate(self._shapes)
        )

    def flatten(self, tree: PyTree) -> Array:
        leaves = [
            jnp.asarray(leaf, self.unit.dtype) for leaf in self._structure.flatten_up_to(tree)
        ]
        lead = leaves[0].shape[: leaves[0].ndim - len(self._shapes[0])]
        return jnp.concatenate([leaves[index].reshape(*lead, -1) for index in self._order], -1)

    def project(self, points: Array) -> Array:
        return self._each(lambda block: block.project, points)

    def reflect(self, points: Array) -> Array:
        return self._each(lambda block: block.reflect, points)

    def inset(self, points: Array, margin: Array) -> Array:
        return self._each(lambda block: functools.partial(block.inset, margin=margin), points)

    def sample(self, seed: Array, count: int) -> Array:
        return self._join([block.sample(own, count) for block, own in self._seeded(seed)])

    def cover(self, seed: Array, first: Array, count: int) -> Array:
        return self._join(
            [
                block.cover(first, count)
                if isinstance(block, BoxBlock)
                else block.sample(own, count)
                for block, own in self._seeded(seed)
            ]
        )

    def scatter(self, seed: Array, count: int) -> Array:
        return self._join([block.scatter(own, count) for block, own in self._seeded(seed)])

    def lift(self, directions: Array) -> Array:
        pieces = _split(directions, [block.dim for block in self._blocks])
        return self._join([b.lift(piece) for b, piece in zip(self._blocks, pieces, strict=True)])

    def free(self, points: Array, gradients: Array) -> Array:
        return self._each(lambda block: block.free, points, gradients)

    def tangent(self, directions: Array, free: Array) -> Array:
        return self._each(lambda block: block.tangent, directions, free)

    def pooled(self, values: Array) -> Array:
        return self._on_simplices(SimplexBlock.pooled, values)

    def surplus(self, points: Array) -> Array:
        return self._on_simplices(SimplexBlock.surplus, points)

    def step(self, points: Array, moves: Array, free: Array) -> Array:
        return self._each(lambda block: block.step, points, moves, free)

    def advance(self, points: Array, moves: Array) -> Array:
        return self._each(lambda block: block.advance, points, moves)

    def stencil(self, points: Array, length: Array | float) -> tuple[Array, Array]:
        steps, partners, offset = [], [], 0
        for block, piece in zip(self._blocks, self._pieces(points), strict=True):
            step, partner = block.stencil(piece, length)
            steps.append(step)
            partners.append(where(partner < 0, partner, partner + offset))
            offset += block.unit.size
        return self._join(steps), self._join(partners)

    def mixtures(self) -> Mixtures:
        """The domain as linear limits. It must hold a simplex."""
        place, start = jnp.arange(self.size, dtype=jnp.int32)[None], 0
        members, totals, most = [], [], []
        for block in self._blocks:
            if isinstance(block, SimplexBlock):
                firsts = start + block.m * jnp.arange(len(block.lower), dtype=jnp.int32)[:, None]
                members.append((place >= firsts) & (place < firsts + block.m))
                totals.append(block.mass[:, 0] + block.lower.sum(-1))
                most.append(jnp.full(len(firsts), block.max_nonzero or block.m + 1, jnp.int32))
            start += block.unit.size
        lower = where(self.boxed, jnp.maximum(self.lower, self.center - self.width / 2), self.lower)
        upper = jnp.minimum(self.upper, lower + self.width)
        floors = self._join([getattr(block, "gaps", 0 * block.unit) for block in self._blocks])
        return Mixtures(lower, upper, floors, *map(jnp.concatenate, (members, totals, most)))

    def _seeded(self, seed: Array) -> list[tuple[Block, Array]]:
        return [
            (b, random.fold(seed, 2**20 + i) if i else seed) for i, b in enumerate(self._blocks)
        ]

    def _pieces(self, array: Array) -> list[Array]:
        pieces = _split(array, [block.unit.size for block in self._blocks])
        return [
            piece.reshape(array.shape[:-1] + block.unit.shape)
            for block, piece in zip(self._blocks, pieces, strict=True)
        ]

    def _join(self, pieces: list[Array]) -> Array:
        flat = [
            piece.reshape(*piece.shape[: piece.ndim - block.unit.ndim], block.unit.size)
            for block, piece in zip(self._blocks, pieces, strict=True)
        ]
        return flat[0] if len(flat) == 1 else jnp.concatenate(flat, axis=-1)

    def _on_grid(self, operation: Callable[..., Array], others: Array, *arrays: Array) -> Array:
        """`operation` on the discrete coordinates of `arrays`, and `others` elsewhere."""
        columns = zip(self._blocks, *map(self._pieces, (others, *arrays)), strict=True)
        return self._join(
            [operation(b, *own) if isinstance(b, GridBlock) else kept for b, kept, *own in columns]
        )

    def _on_simplices(self, operation: Callable[..., Array], array: Array) -> Array:
        """`operation` on the weights of `array`, and 0 elsewhere."""
        return self._each(
            lambda b: (
                functools.partial(operation, b) if isinstance(b, SimplexBlock) else jnp.zeros_like
            ),
            array,
        )

    def _each(self, operation: Callable[[Block], Callable[..., Array]], *arrays: Array) -> Array:
        columns = zip(self._blocks, *map(self._pieces, arrays), strict=True)
        return self._join([operation(block)(*pieces) for block, *pieces in columns])


def _split(array: Array, sizes: list[int]) -> list[Array]:
    return [array] if len(sizes) == 1 else list(jax.lax.split(array, sizes, axis=array.ndim - 1))
