"""The terms of the polynomial that an experiment is to fit."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.arrays import by_precision, matmul


def monomials(boxed: list[bool], degree: int) -> Iterator[tuple[int, ...]]:
    """The factors of each term. As in Scheffé's, a simplex's weight is in one at most once."""

    def extended(term: tuple[int, ...]) -> Iterator[tuple[int, ...]]:
        yield term
        first = term[-1] + (not boxed[term[-1]]) if term else 0
        for place in range(first, len(boxed)) if len(term) < degree else ():
            yield from extended((*term, place))

    return extended(())


def padded(terms: list[tuple[int, ...]], size: int) -> np.ndarray:
    """The terms as a matrix. The place `size`, after the last variable, stands for 1."""
    return np.array(list(itertools.zip_longest(*terms, fillvalue=size))).T


class Basis(NamedTuple):
    """Polynomials that are orthonormal on some points. A D-optimal design is so in any basis.

    Terms that the points cannot tell apart are dropped: the weights of a simplex sum to a constant,
    and bounds or constraints may fix more.
    """

    center: Array
    scale: Array
    mixing: Array  # from the monomials; a column of zeros for each that was dropped

    @classmethod
    def on(cls, points: Array, valid: Array, widths: Array, terms: Array) -> "Basis":
        low = jnp.min(points, axis=0, where=valid[:, None], initial=jnp.inf)
        high = jnp.max(points, axis=0, where=valid[:, None], initial=-jnp.inf)
        varies = (widths > 0) & (high - low > by_precision(points, 1e-7, 1e-4) * widths)
        center = jnp.where(valid.any(), (low + high) / 2, 0)
        scale = jnp.where(varies, 2 / (high - low), 0)
        raw = cls(center, scale, jnp.eye(len(terms), dtype=points.dtype)).at(points, terms)
        _, sizes, axes = jnp.linalg.svd(jnp.where(valid[:, None], raw, 0), full_matrices=False)
        kept = sizes > by_precision(points, 1e-8, 3e-5) * sizes[0]
        weights = jnp.where(kept, jnp.sqrt(valid.sum().astype(points.dtype)) / sizes, 0)
        return cls(center, scale, axes.T * weights[None])

    @property
    def kept(self) -> Array:
        return jnp.any(self.mixing != 0, axis=0)

    def at(self, points: Array, terms: Array) -> Array:
        """The value of each polynomial at each of a stack of points."""
        scaled = (points - self.center[None]) * self.scale[None]
        factors = jnp.concatenate([scaled, jnp.ones_like(scaled[:, :1])], axis=1)
        products = factors[:, terms[:, 0]]
        for column in terms.T[1:]:
            products *= factors[:, column]
        return matmul(products, self.mixing)
