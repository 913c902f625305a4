"""Moving a point onto constraints that cost nothing to evaluate.

The steps are Newton's, of least length and within the domain. Integers have differences for
slopes, and their steps are rounded at random (Raghavan and Thompson, "Randomized rounding").
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve

from ...core import loops, random
from ...core.arrays import argmin, by_precision, count, divide, inner, matmul, row, select, where
from ...core.penalty import Limits
from ...core.space import Space


class _Walk(NamedTuple):
    step: Array
    point: Array
    values: Array
    best: Array
    least: Array  # its miss


@dataclasses.dataclass(frozen=True)
class Repair:
    """Called with a point, it gives a nearby one that meets the limits, or misses them least."""

    space: Space
    values: Callable[[Array], Array]  # of the constraints, in the units of `limits`
    limits: Limits
    steps: int = 24
    lengths: tuple[float, ...] = (1, 0.5, 0.1)  # the shares of a step that are tried
    roundings: int = 16  # of each, where there are integers
    passes: int = 3  # that look for the bounds which block a step

    def __call__(self, point: Array, seed: Array) -> Array:
        def advance(walk: _Walk) -> _Walk:
            trials = self._trials(walk, random.fold(seed, walk.step))
            values = jax.vmap(self.values)(trials)
            misses = self._miss(values)
            point, values, miss = (row(a, argmin(misses)) for a in (trials, values, misses))
            kept = select(miss < walk.least, (point, miss), (walk.best, walk.least))
            return _Walk(walk.step + 1, point, values, *kept)

        def going(walk: _Walk) -> Array:
            return (walk.least > 0) & (walk.step < self.steps)

        values = self.values(point)
        start = _Walk(jnp.int32(0), point, values, point, self._miss(values))
        return loops.while_loop(going, advance, start).best

    @property
    def _margin(self) -> Array:
        """How far inside an inequality a step aims, so that no rounding takes it out again."""
        return jnp.minimum(self.limits.tolerance, (self.limits.upper - self.limits.lower) / 2)

    def _miss(self, values: Array) -> Array:
        """0 only if the inequalities hold outright, and the equalities with tolerance to spare."""
        spare = (self.limits.tolerance - self._margin) / 2
        miss = self.limits._replace(tolerance=spare).violation(values)
        return where(jnp.isnan(miss), jnp.inf, miss)

    def _trials(self, walk: _Walk, seed: Array) -> Array:
        space, point = self.space, walk.point
        mixed = space.discrete.any() and not space.discrete.all()
        # Continuous variables get every second step to themselves, to make up for the rounding.
        rounds = (walk.step % 2 == 1) | (not mixed)
        move, free = self._newton(walk, rounds)
        shares = jnp.array(self.lengths, point.dtype)
        if not space.discrete.any():
            moves = shares[:, None] * move[None]
        else:
            moves = jnp.repeat(shares, self.roundings)[:, None] * move[None]
            luck = random.uniform(seed, moves.shape, point.dtype) - 0.5
            # Noise of one cell rounds without bias. More of it finds a way round a dead end.
            widths = jnp.tile(jnp.linspace(0, 1, self.roundings, dtype=point.dtype), len(shares))
            widths = 1 + 3 * widths[:, None] ** 2
            moves += where(rounds, luck * widths * space.cell(point)[None], 0)
            free |= jnp.asarray(space.discrete)
        points, free = (jnp.broadcast_to(a[None], moves.shape) for a in (point, free))
        return space.step(points, moves, free)

    def _newton(self, walk: _Walk, rounds: Array) -> tuple[Array, Array]:
        """The step, and the mask of the coordinates that it moves."""
        space, limits, point, margin = self.space, self.limits, walk.point, self._margin
        aim = jnp.clip(walk.values, limits.lower + margin, limits.upper - margin)
        # A limit that has just been reached is held, or two of them would be met in turn for ever.
        active = limits.slack(walk.values) <= 4 * margin
        jacobian = self._jacobian(point, walk.values)
        jacobian = where(active[:, None] & jnp.isfinite(jacobian), jacobian, 0)
        wanted = where(active, aim - walk.values, 0)
        ordered = jnp.asarray(space.discrete & (space.options == 0)) & rounds

        def solve(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
            move, free = carry
            room = where(move > 0, point < space.upper, point > space.lower)
            free &= where(jnp.asarray(space.discrete), ordered & room, space.free(point, -move))
            rows = jax.vmap(lambda slopes: space.tangent(slopes, free))(jacobian)
            return (_least_norm(rows, wanted), free), None

        start = matmul(wanted, jacobian), space.width > 0
        return loops.scan(solve, start, length=self.passes)[0]

    def _jacobian(self, point: Array, values: Array) -> Array:
        space = self.space
        if space.discrete.all():
            slopes = jnp.zeros((len(values), space.size), point.dtype)
        else:
            slopes = jax.jacrev(self.values)(point)
        if not space.discrete.any():
            return slopes
        ranks = space.rank(point)
        toward = jnp.diag(where(ranks + 1 < space.levels, 1, -1).astype(point.dtype))
        probes = space.with_ranks(jnp.broadcast_to(point[None], toward.shape), ranks[None] + toward)
        rises = jax.vmap(self.values)(probes) - values[None]
        differences = divide(rises, (jnp.diagonal(probes) - point)[:, None]).T
        return where(jnp.asarray(space.discrete)[None], differences, slopes)


def _least_norm(rows: Array, wanted: Array) -> Array:
    """The shortest d with rows·d = wanted, or nearest to that, through the smaller Gram matrix."""
    lengths = jnp.sqrt(inner(rows, rows))
    rows, wanted = divide(rows, lengths[:, None]), divide(wanted, lengths)
    wide = len(rows) <= rows.shape[1]
    gram = matmul(rows, rows.T) if wide else matmul(rows.T, rows)
    ridge = by_precision(rows, 1e-12, 1e-6) * (1 + count(lengths > 0).astype(rows.dtype))
    factor = jnp.linalg.cholesky(gram + ridge * jnp.eye(len(gram), dtype=rows.dtype)), True
    if wide:
        move = matmul(cho_solve(factor, wanted), rows)
    else:
        move = cho_solve(factor, matmul(wanted, rows))
    return where(jnp.isfinite(move), move, 0)
