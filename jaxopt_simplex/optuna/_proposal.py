"""One proposal of the surrogate search, from evaluations alone."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.arrays import PyTree, where
from ..core.ledger import best_of
from ..core.problem import Problem
from ..defaults.few_calls import rows_for
from ..domains.product import ProductSpace
from ..methods.archive import Archive
from ..methods.surrogate.feasibility import Restrictions
from ..methods.surrogate.search import Surrogate, caught_up, first_beliefs, standing
from ..staging.cache import compiled
from ..tasks.constraints import Bounds

#: The most running trials that a proposal keeps away from.
MOST_AWAITED = 32


def propose(
    domain: PyTree, told: PyTree, values: np.ndarray, awaited: PyTree, seed: np.ndarray
) -> PyTree:
    """The next x. Each row of `values` has one to minimise, and then any that must be at most 0."""
    length, waiting = len(values), len(jax.tree.leaves(awaited)[0])
    # Few sizes, since each is compiled.
    room = next(size for size in (128 * 4**power for power in range(12)) if size >= length)
    told, values = jax.tree.map(lambda a: _padded(a, room), (told, values))
    awaited = jax.tree.map(lambda a: _padded(a, MOST_AWAITED + 1), awaited)
    with jax.enable_x64(True):
        counts = np.int32(length), np.int32(waiting)
        return jax.device_get(_propose(domain, told, values, awaited, *counts, seed))


def _padded(rows: np.ndarray, length: int) -> np.ndarray:
    """Ones fill it up, since they have a logarithm."""
    return np.concatenate([rows, np.ones((length - len(rows), *rows.shape[1:]))])


@compiled
def _propose(
    domain: PyTree,
    told: PyTree,
    values: Array,
    awaited: PyTree,
    length: Array,
    waiting: Array,
    seed: Array,
) -> PyTree:
    space, unused, limited = ProductSpace(domain, values.dtype), None, values.shape[1] - 1
    problem = Problem(space, None, unused)  # type: ignore[arg-type]
    points = space.encode(told)
    inside = space.project(points)
    # Ranges may have changed, and an enqueued trial may lie anywhere.
    far = ~jnp.all(jnp.abs(points - inside) <= 0.02 * space.spread[None] + 1e-9, axis=1)
    points = where(jnp.isfinite(points) & far[:, None], points, inside)
    archive, restrictions = Archive(points, values[:, 0], values[:, 1:], length), None
    if limited:
        zeros = jnp.zeros(limited)
        bounds = Bounds(zeros - jnp.inf, zeros, zeros)
        restrictions = Restrictions(bounds, np.zeros(limited, bool), (limited,), space)
    # A study has no known end, so one proposal in three closes in as if it were near.
    asked = length + waiting
    budget = jnp.maximum(where(asked % 3 == 1, 5 * length // 4, 2 * length), 48)
    rows = rows_for(space.dim, len(points))
    surrogate = Surrogate(
        problem, rows, budget, restrictions, far=far, resolution=1e-4, cold_steps=60
    )
    leader = best_of(*standing(problem, surrogate.limits(archive), archive))
    beliefs = caught_up(first_beliefs(space, space.center, seed, False), length, asked, leader)
    pending = space.project(jnp.roll(space.encode(awaited), 1, axis=0))
    slots = jnp.arange(len(pending), dtype=jnp.int32)
    busy = (slots > 0) & (slots <= waiting)
    pending = surrogate.fill(beliefs, archive, pending, busy, jnp.int32(1))[1]
    return space.decode(pending[0])
