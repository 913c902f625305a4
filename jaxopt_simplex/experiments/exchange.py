"""The best runs among given candidates, by exchanging one at a time.

This is the modified Fedorov algorithm of Cook and Nachtsheim, "A comparison of algorithms for
constructing exact D-optimal designs".
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from ..core import random
from ..core.arrays import by_precision, inner, matmul


def information(rows: Array, diagonal: Array) -> Array:
    """XᵀX, with a diagonal added."""
    return matmul(rows.T, rows) + jnp.diag(diagonal)


def whitening(rows: Array, diagonal: Array) -> Array:
    """A matrix W for which WWᵀ is the inverse of the information."""
    factor = jnp.linalg.cholesky(information(rows, diagonal))
    return solve_triangular(factor, jnp.eye(len(factor), dtype=factor.dtype), lower=True).T


@dataclasses.dataclass(frozen=True)
class Exchange:
    """Improves the design so far and some random ones, and keeps the best."""

    starts: int = 12
    sweeps: int = 5
    #: A random design may be singular, so its first sweep adds this much to the diagonal.
    ridge: float = 1e-2

    def __call__(
        self, rows: Array, valid: Array, kept: Array, runs: int, seed: Array
    ) -> tuple[Array, Array]:
        """The places of the best `runs` rows, and their gain in log det over the first `runs`."""
        spare, own = (~kept).astype(rows.dtype), jnp.arange(runs, dtype=jnp.int32)
        usable = jnp.argsort(~valid).astype(jnp.int32)
        count = jnp.maximum(valid.sum(), 1)
        designs = usable[random.integers(seed, (self.starts, runs), count)]
        designs = designs.at[0].set(jnp.where(valid[:runs], own, designs[0]))
        ridges = jnp.full(self.starts, self.ridge, rows.dtype).at[0].set(0)

        def log_det(design: Array) -> Array:
            factor = jnp.linalg.cholesky(information(rows[design], spare))
            value = 2 * jnp.log(jnp.diagonal(factor)).sum()
            return jnp.where(valid[design].all() & ~jnp.isnan(value), value, -jnp.inf)

        def improved(design: Array, ridge: Array) -> Array:
            def sweep(number: Array, design: Array) -> Array:
                return _sweep(rows, valid, design, spare + jnp.where(number == 0, ridge, 0))

            return jax.lax.fori_loop(0, self.sweeps, sweep, design)

        designs = jnp.concatenate([own[None], jax.vmap(improved)(designs, ridges)])
        values = jax.vmap(log_det)(designs)
        return designs[jnp.argmax(values)], values.max() - values[0]


def _sweep(rows: Array, valid: Array, design: Array, diagonal: Array) -> Array:
    """Replace each run in turn by the candidate that raises the determinant most."""
    root = whitening(rows[design], diagonal)
    inverse = matmul(root, root.T)
    variances = inner(matmul(rows, inverse), rows)

    def updated(inverse: Array, variances: Array, row: Array, sign: int) -> tuple[Array, Array]:
        """After adding or removing a run, by the formula of Sherman and Morrison."""
        along = matmul(inverse, row)
        weight = sign / (1 + sign * inner(row, along))
        return inverse - weight * jnp.outer(along, along), variances - weight * matmul(
            rows, along
        ) ** 2

    def replace(state: tuple[Array, Array], old: Array) -> tuple[tuple[Array, Array], Array]:
        inverse, variances = state
        shared = matmul(rows, matmul(inverse, rows[old]))
        ratios = jnp.where(valid, (1 + variances) * (1 - variances[old]) + shared**2, -jnp.inf)
        best = jnp.argmax(ratios).astype(old.dtype)
        new = jnp.where(ratios[best] > ratios[old] + by_precision(rows, 1e-13, 1e-6), best, old)
        return updated(*updated(inverse, variances, rows[new], 1), rows[old], -1), new

    return jax.lax.scan(replace, (inverse, variances), design)[1]
