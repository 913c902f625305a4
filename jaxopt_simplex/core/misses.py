"""Which requirements a result misses, and by how much."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .arrays import by_precision, where


class Misses(NamedTuple):
    """In each one's own units: positive if too high, negative if too low, and 0 if it is met."""

    constraints: tuple[Array, ...] = ()  # each in the shape of its value
    target: Array | None = None  # for `find_target` with several values

    def describe(self, most: int = 8) -> str:
        """A sentence that names them; empty if all are met."""
        named = {f"constraints[{index}]": miss for index, miss in enumerate(self.constraints)}
        named |= {} if self.target is None else {"target": self.target}
        clauses = [
            f"{name}{list(at) or ''} is {abs(miss):.4g} too {'high' if miss > 0 else 'low'}"
            for name, misses in named.items()
            for at, miss in np.ndenumerate(np.asarray(misses))
            if abs(miss) > 0
        ]
        more = f"; and {len(clauses) - most} more" if clauses[most:] else ""
        return f" At x, {'; '.join(clauses[:most])}{more}." if clauses else ""


def of_constraints(
    values: Array, bounds: Any, infeasible: Array, shapes: Sequence[tuple[int, ...]]
) -> Misses:
    """From the constraints' values at a point, in the user's units, and their `Bounds`."""
    nearest = jnp.clip(values, bounds.lower, bounds.upper)
    # The tolerances of a search are no looser than this, and have ended with it.
    usual = by_precision(values, 1e-9, 1e-5) * where(nearest == 0, 1, jnp.abs(nearest))
    share = jnp.abs(values - nearest) / where(jnp.isnan(bounds.tol), usual, bounds.tol)
    missed = infeasible & ((share > 1) | (share == share.max()))
    ends = np.cumsum([math.prod(shape) for shape in shapes])
    pieces = jnp.split(where(missed, values - nearest, 0), ends[:-1])
    return Misses(tuple(a.reshape(shape) for a, shape in zip(pieces, shapes, strict=True)))
