"""The objective and the constraints as rows, at points and over boxes. Row 0 is minimised."""

import copy
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..core.arrays import where
from ..core.checks import assign
from ..intervals.arithmetic import Interval
from ..intervals.interpreter import Enclosure, enclose
from ..intervals.primitives import Unsupported
from ..solve.formulas import Statement
from ..tasks.constraints import Constraint
from .region import Region


class Model:
    def __init__(self, statement: Statement, maximize: bool) -> None:
        self.flat = statement.flat
        self.region = Region(self.flat)
        self.objective = (lambda x: -statement.fun(x)) if maximize else statement.fun
        self.given = statement.constraints
        self.functions = [self.objective, *(constraint.fun for constraint in self.given)]

    def constraints(self) -> list[Constraint]:
        """With any `tol` taken into the limits, so that all that the user accepts is covered."""
        widened = list(map(copy.copy, self.given))
        for own in widened:
            if own.tol is not None:
                limits = (jnp.asarray(a, self.flat.dtype) for a in (own.lower, own.upper, own.tol))
                lower, upper, tol = jnp.broadcast_arrays(*limits)
                assign(own, lower=lower - tol, upper=upper + tol, tol=None)
        return widened

    def limits(self, constraints: Any) -> Interval:
        """A column of those of each constraint's values."""

        def column(limit: Any, shape: tuple[int, ...]) -> Array:
            limit = jnp.asarray(limit, self.flat.dtype).astype(self.region.dtype)
            limit = limit.reshape(()) if limit.size == 1 else limit
            return jnp.broadcast_to(limit, shape).reshape(-1, 1)

        none = jnp.zeros((0, 1), self.region.dtype)
        lower = [column(own.lower, own.fun.call.shape) for own in constraints]
        upper = [column(own.upper, own.fun.call.shape) for own in constraints]
        return Interval(jnp.concatenate([none, *lower]), jnp.concatenate([none, *upper]))

    def at(self, points: Array) -> Array:
        """The rows at the columns of `points`, as the user's functions give them."""

        def rows(point: Array) -> Array:
            x = self.flat.unravel(point)
            return jnp.concatenate([function(x).ravel() for function in self.functions])

        return jax.vmap(rows, 1, 1)(points).astype(self.region.dtype)

    def feasible_values(self, points: Array) -> Array:
        """The objective there, or inf where a constraint is missed by more than rounding."""
        rows, (lower, upper) = self.at(points), self.limits(self.constraints())
        slack = 8 * float(jnp.finfo(self.flat.dtype).eps) * jnp.abs(rows[1:])
        met = (rows[1:] + slack >= lower) & (rows[1:] - slack <= upper)
        return where(met.all(0) & jnp.isfinite(rows).all(0), rows[0], jnp.inf)

    def violation(self, point: Array) -> Array:
        """The largest miss of a constraint's declared limits."""
        rows = self.at(point[:, None])[1:]
        return jnp.max(jnp.abs(rows - jnp.clip(rows, *self.limits(self.given))), initial=0)

    def over(self, boxes: Interval, *, with_slopes: bool) -> Enclosure:
        """The rows over the boxes."""
        shapes = jax.tree.leaves(self.flat.shapes())
        whole = [bool(self.flat.whole[rows.start]) for rows in self.flat.slices]

        def one(index: int, function: Callable[..., Array]) -> Enclosure:
            def of_leaves(*leaves: Array) -> Array:
                return function(self.flat.structure.unflatten(leaves))

            try:
                return enclose(of_leaves, shapes, boxes, whole=whole, with_slopes=with_slopes)
            except Unsupported as error:
                name = f"constraints[{index - 1}].fun" if index else "fun"
                raise TypeError(
                    f"certify cannot bound {name}: it applies {error}, which has no interval "
                    "rule. Restate it with arithmetic, elementary functions, abs, max, where, "
                    "sums, indexing and loops of known length, or use js.minimize."
                ) from None

        found = [one(index, function) for index, function in enumerate(self.functions)]
        return jax.tree.map(lambda *parts: jnp.concatenate(parts), *found)
