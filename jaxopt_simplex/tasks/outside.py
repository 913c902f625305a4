"""Functions that are evaluated outside the solver's program, and the table that they answer in.

A request holds points as flat vectors in the order of x's leaves. The table has the shape
(points, rows, columns): a row for each value of each function in turn, and in it the value and
then, if they were asked for, its derivatives.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.arrays import PyTree, divide, inner, where
from ..core.checks import settings, static
from ..core.problem import Measured, Need, Traits
from ..core.space import Space
from ..staging.tracing import TracedCall
from .losses import softened


class Shapes(NamedTuple):
    """The shapes of x's leaves, and their tree."""

    structure: Any
    leaves: tuple[tuple[int, ...], ...]

    def unravel(self, flat: Any) -> list[Any]:
        """The leaves of flat vectors, with their leading axes. They may be NumPy's or JAX's."""
        leaves, start, lead = [], 0, flat.shape[:-1]
        for shape in self.leaves:
            stop = start + math.prod(shape)
            leaves.append(flat[..., start:stop].reshape(lead + shape))
            start = stop
        return leaves


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Outside:
    """All that the solver knows of such functions."""

    sizes: tuple[int, ...]  # the rows of each; for a fit, first those of the residuals
    boxed: tuple[bool, ...]  # whether each is a black box
    differentiable: bool
    traits: Traits
    dtype: Any  # of the points that they are handed
    fit: bool = False
    rotated: bool = False  # the residuals are those of `_rotated`, which come with a Jacobian only

    def summed(self, need: Need) -> bool:
        """Whether the table's first row is the objective, and not a residual."""
        if not self.fit or self.boxed[0]:
            return not self.fit
        return self.rotated if need == Need.VALUES else need != Need.RESIDUALS

    def rows(self, need: Need) -> tuple[int, ...]:
        """Those of each function."""
        return (1, *self.sizes[1:]) if self.summed(need) else self.sizes

    def table(self, need: Need, points: Any) -> tuple[int, int, int]:
        """The shape of the answer at `points`."""
        rows = 1 if need == Need.WEIGHTED else sum(self.rows(need))
        return len(points), rows, 1 + (0 if need == Need.VALUES else points.shape[1])


@settings
@dataclasses.dataclass(frozen=True, eq=False)
class Formulas:
    """Those of the functions that are written in JAX. A black box's place holds None."""

    calls: list[TracedCall | None]
    f_scale: Any
    loss: str | None = static()
    shapes: Shapes = static()
    outside: Outside = static()

    def table(self, need: Need, points: Array, weights: Array | None = None) -> Array:
        """Their rows of the table."""
        if len(points) == 1:
            # Under `vmap`, a loop would select each of its values at each step.
            return self._at(need, points[0], None if weights is None else weights[0])[None]
        return jax.vmap(lambda point, own: self._at(need, point, own))(points, weights)

    def _at(self, need: Need, point: Array, weights: Array | None) -> Array:
        def rows(point: Array) -> tuple[Array, Array]:
            values = self._values(need, point)
            if weights is not None:
                values = jnp.sum(weights * values, keepdims=True)
            return values, values

        if need == Need.VALUES:
            return rows(point)[0][:, None]
        count = jax.eval_shape(rows, point)[0].size
        if count == 1:
            value, slopes = jax.value_and_grad(lambda point: rows(point)[0][0])(point)
            return jnp.append(value, slopes)[None]
        # A reverse pass costs several forward ones, and spreads one row's NaN to the others.
        forward = self._forward and 4 * count > len(point)
        slopes, values = (jax.jacfwd if forward else jax.jacrev)(rows, has_aux=True)(point)
        table = jnp.concatenate([values[:, None], slopes], axis=1)
        if need != Need.RESIDUALS or not self.outside.rotated:
            return table
        count = math.prod(self.calls[0].shape)  # type: ignore[union-attr]
        return jnp.concatenate([_rotated(table[:count]), table[count:]])

    def _values(self, need: Need, point: Array) -> Array:
        x = self.shapes.structure.unflatten(self.shapes.unravel(point))
        values = [call.one(x) for call in self.calls if call is not None]
        if self.loss is not None:
            misses = softened(values[0], self.loss, jnp.asarray(self.f_scale, point.dtype))
            if self.outside.summed(need):
                misses = jnp.sum(misses**2, keepdims=True)
            elif not self.outside.rotated:
                misses = jnp.pad(misses, (0, self.outside.sizes[0] - len(misses)))
            values[0] = misses
        return jnp.concatenate(values)

    @property
    def _forward(self) -> bool:
        return all(call.forward for call in self.calls if call is not None)


def rotated_rows(size: int) -> int:
    """The rows of `_rotated` for this many variables."""
    return size + 2


def _rotated(table: Array) -> Array:
    """Residuals r and their Jacobian J in a few rows that have the same JᵀJ, Jᵀr and rᵀr.

    They are R of the QR factorisation of [J r], so a solver need not know the length of the data.
    Derivatives that are not finite count as 0, and the last row has NaN in their columns.
    """
    size, finite = table.shape[1] - 1, jnp.isfinite(table)
    factor = jnp.linalg.qr(jnp.roll(where(finite, table, 0), -1, axis=1), mode="r")
    factor = jnp.roll(jnp.pad(factor, ((0, size + 1 - len(factor)), (0, 0))), 1, axis=1)
    # The sum of squares must not depend on whether it came with a Jacobian.
    stretch = jnp.sqrt(divide(jnp.sum(table[:, 0] ** 2), jnp.sum(factor[:, 0] ** 2)))
    marks = where(jnp.all(finite, axis=0), jnp.zeros_like(table[0]), jnp.nan)
    return jnp.concatenate([factor.at[:, 0].multiply(stretch), marks[None]])


def flat_points(xs: PyTree, count: int) -> Array:
    """A stack of `count` values of x, as the vectors of a request."""
    return jnp.concatenate([leaf.reshape(count, -1) for leaf in jax.tree.leaves(xs)], axis=1)


def read_table(
    outside: Outside,
    need: Need,
    table: Array,
    flags: tuple[Array, Array],
    soften: Callable[[Array], Array],
) -> Measured:
    """What a table holds. The derivatives are still those in x."""
    first = outside.rows(need)[0]
    own, rest = table[:, :first], table[:, first:]
    fun, slopes, residuals = own[:, 0, 0], own[:, :, 1:], None
    if not outside.summed(need):
        residuals = own[:, :, 0]
        if outside.boxed[0]:
            residuals, factor = jax.jvp(soften, (residuals,), (jnp.ones_like(residuals),))
            slopes *= factor[:, :, None]
        fun = inner(residuals, residuals)
        if need == Need.SLOPES:
            slopes = 2 * jnp.sum(residuals[:, :, None] * slopes, axis=1, keepdims=True)
    if need != Need.RESIDUALS:
        slopes = jnp.concatenate([slopes, rest[:, :, 1:]], axis=1)
    return Measured(fun, rest[:, :, 0], *flags, residuals, None if need == Need.VALUES else slopes)


def in_coordinates(space: Space, shapes: Shapes, points: Array, slopes: Array) -> Array:
    """Derivatives in x, of shape (points, rows, size), as those in the space's coordinates."""
    stretch = space.flatten(jax.jvp(space.decode, (points,), (jnp.ones_like(points),))[1])
    ordered = space.flatten(shapes.structure.unflatten(shapes.unravel(slopes)))
    return where(np.asarray(space.discrete)[None, None], 0, ordered * stretch[:, None])
