"""A domain's variables as one vector in the user's own units, read from its declared limits."""

import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.arrays import PyTree
from .choice import Choice
from .declare import Domain, Integer, Simplex, Unbounded
from .product import parts_of


def limits_of(part: Domain) -> tuple[Any, Any]:
    """The declared limits of a part, which may be infinite. A choice is an index."""
    if isinstance(part, Unbounded):
        return -math.inf, math.inf
    if isinstance(part, Choice):
        return 0.0, part._count - 1.0
    return part.lower, math.inf if part.upper is None else part.upper


def widths_of(domain: PyTree) -> Any:
    """The range of each variable, for `core.distinct.scale_of`: 0 on a logarithmic scale."""
    xp = jnp if any(isinstance(a, jax.core.Tracer) for a in jax.tree.leaves(domain)) else np
    widths = []
    for part in parts_of(domain)[0]:
        lower, upper = (xp.broadcast_to(xp.asarray(a, float), part.shape) for a in limits_of(part))
        width = upper - lower
        if isinstance(part, Simplex):
            width = xp.minimum(width, xp.abs(xp.asarray(part.total, float) - lower.sum()))
        if isinstance(part, Unbounded):
            # Its scale is no range, but it may say that the variable is small.
            scale = xp.broadcast_to(xp.asarray(part.scale, float), part.shape)
            width = xp.where(scale < 1, scale, width)
        widths.append(xp.where(np.asarray(getattr(part, "log", False)), 0.0, width).ravel())
    return xp.concatenate(widths)


class Flat:
    """Where each part lies in the vector, and the limits of each variable."""

    def __init__(self, domain: PyTree, dtype: Any) -> None:
        self.parts, self.structure = parts_of(domain)
        ends = [0, *itertools.accumulate(math.prod(part.shape) for part in self.parts)]
        self.slices = list(itertools.starmap(slice, itertools.pairwise(ends)))
        self.size, self.dtype = ends[-1], dtype
        self.whole = self._marked(isinstance(part, Integer | Choice) for part in self.parts)
        self.summed = self._marked(isinstance(part, Simplex) for part in self.parts)
        self.logged = self._marked(getattr(part, "log", False) for part in self.parts)

    def _marked(self, marks: Any) -> np.ndarray:
        pairs = zip(marks, self.parts, strict=True)
        return np.concatenate([np.broadcast_to(mark, part.shape).ravel() for mark, part in pairs])

    def limits(self) -> tuple[Array, Array]:
        """The lower and the upper ones."""
        own = [
            [jnp.broadcast_to(jnp.asarray(a, self.dtype), p.shape).ravel() for a in limits_of(p)]
            for p in self.parts
        ]
        lower, upper = zip(*own, strict=True)
        return jnp.concatenate(lower), jnp.concatenate(upper)

    def shapes(self) -> PyTree:
        """The shapes of x, with floats for its integers and its indices of options."""
        shapes = (jax.ShapeDtypeStruct(part.shape, self.dtype) for part in self.parts)
        return self.structure.unflatten(shapes)

    def unravel(self, vectors: Any) -> PyTree:
        """Such an x, from the last axis of `vectors`."""
        pairs, stack = zip(self.parts, self.slices, strict=True), vectors.shape[:-1]
        leaves = (vectors[..., own].reshape((*stack, *part.shape)) for part, own in pairs)
        return self.structure.unflatten(leaves)

    def ravel(self, x: PyTree) -> Array:
        """The inverse of `unravel`."""
        leaves = [jnp.asarray(leaf).astype(self.dtype) for leaf in self.structure.flatten_up_to(x)]
        stack = leaves[0].shape[: leaves[0].ndim - len(self.parts[0].shape)]
        return jnp.concatenate([leaf.reshape(*stack, -1) for leaf in leaves], axis=-1)
