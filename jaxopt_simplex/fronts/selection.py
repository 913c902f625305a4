"""Choosing among points by their objectives, which here are all minimised."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..core.arrays import argmin, by_precision, divide, eps, row, where


class Found(NamedTuple):
    """Points, a row each, and what is known of them."""

    x: Any
    fun: Array  # the objectives; inf in an empty row, or where any is not finite
    violation: Array  # 0 where the constraints are met
    excess: Array  # the largest miss of a constraint, in its own units
    tested: Array  # it passed the solver's test of local optimality

    @property
    def sound(self) -> Array:
        return jnp.isfinite(self.fun).all(axis=1) & (self.violation < jnp.inf)

    @property
    def feasible(self) -> Array:
        return self.sound & (self.violation == 0)

    def take(self, rows: Any) -> "Found":
        return Found._make(jax.tree.map(lambda a: a[rows], tuple(self)))

    def join(self, other: "Found") -> "Found":
        return Found._make(jax.tree.map(lambda *a: jnp.concatenate(a), tuple(self), tuple(other)))


class Frame(NamedTuple):
    """The units in which a front reaches from 0 to 1 in each objective."""

    ideal: Array
    scale: Array

    @classmethod
    def around(cls, fun: Array, among: Array, usual: Array) -> "Frame":
        """From some rows. An objective that hardly varies among them gets its `usual` scale."""
        low = jnp.min(fun, axis=0, where=among[:, None], initial=jnp.inf)
        high = jnp.max(fun, axis=0, where=among[:, None], initial=-jnp.inf)
        noise = by_precision(fun, 1e-8, 1e-4) * usual + 16 * eps(fun) * jnp.abs(low)
        return cls(where(among.any(), low, 0), where(high - low > noise, high - low, usual))

    def __call__(self, fun: Array) -> Array:
        """Each objective, with a trace of the others.

        So a point that gains next to nothing in one for a great loss in another is dominated
        (Ikeda, Kita and Kobayashi, "Failure of Pareto-based MOEAs").
        """
        ideal, scale = (jnp.broadcast_to(a, fun.shape) for a in self)
        scaled = (fun - ideal) / scale
        return scaled + by_precision(fun, 1e-4, 1e-3) * scaled.sum(axis=-1, keepdims=True)


def usual_scale(fun: Array) -> Array:
    """How much each objective varies among samples, whatever their outliers and failures."""
    fun = where(jnp.isfinite(fun), fun, jnp.nan)
    apart = jnp.abs(fun - jnp.nanmedian(fun, axis=0, keepdims=True))
    scale = jnp.nanmedian(where(apart > 0, apart, jnp.nan), axis=0)
    return where(scale > 0, scale, 1)


def nondominated(y: Array, among: Array) -> Array:
    """The rows `among` that no other of them beats in one column and matches in all."""
    gain = y[None] - y[:, None]
    beats = (gain.min(axis=-1) >= 0) & (gain.max(axis=-1) > 0) & among[:, None]
    return among & ~beats.any(axis=0)


def front_of(found: Found, frame: Frame, usual: Array) -> tuple[Array, Frame]:
    """The feasible rows that are not dominated, and the frame that they set."""
    front = nondominated(frame(found.fun), found.feasible)
    return front, Frame.around(found.fun, front, usual)


def distances(a: Array, b: Array) -> Array:
    """From each row of `a` to each of `b`."""
    return jnp.sqrt(jnp.sum((a[:, None] - b[None]) ** 2, axis=-1))


def farthest_first(y: Array, room: Array, count: int) -> tuple[Array, Array]:
    """Rows, each with the most `room` that those before it have left; and that room.

    Gonzalez, "Clustering to minimize the maximum intercluster distance".
    """

    def pick(room: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        index = argmin(-room)
        left = jnp.minimum(room, distances(row(y, index)[None], y)[0]).at[index].set(-jnp.inf)
        return left, (index, row(room, index))

    return lax.scan(pick, room, length=count)[1]


def along_curve(y: Array, among: Array, count: int) -> tuple[Array, Array, Array]:
    """Equal steps along a front of two objectives, where a break in it counts as one step.

    Each place is given by the rows before and after it, and its share of the way between them.
    """
    order, members = jnp.argsort(where(among, y[:, 0], jnp.inf)), jnp.sum(among, dtype=jnp.int32)
    inner = jnp.arange(1, len(y), dtype=jnp.int32) < members
    steps = where(inner, jnp.linalg.norm(jnp.diff(y[order], axis=0), axis=1), 0)
    for _ in range(4):
        steps = jnp.minimum(steps, steps.sum() / (count - 1))
    reached = jnp.cumsum(steps)
    marks = jnp.linspace(0, reached[-1], count, dtype=y.dtype)
    before = jnp.clip(jnp.searchsorted(reached, marks), 0, jnp.maximum(members - 2, 0))
    share = 1 - divide(reached[before] - marks, steps[before])
    return order[before], order[before + 1], jnp.clip(share, 0, 1)


def spread_evenly(y: Array, among: Array, count: int, sweeps: int = 6) -> tuple[Array, Array]:
    """`count` rows, and the mask of those that are real: distinct rows `among`.

    They hold the best in each column. Along a curve they are at equal steps if there are enough.
    Otherwise they are exchanged to lower their Riesz energy (Hardin and Saff, "Discretizing
    manifolds via minimum energy points").
    """
    y, columns = where(among[:, None], y, 0), y.shape[1]
    ends = argmin(where(among[None], y.T, jnp.inf))
    first = jnp.zeros(len(y), bool).at[ends].set(True)
    rows, room = farthest_first(y, where(among, where(first, 1e3, 1e2), -1).astype(y.dtype), count)
    same = min(1e-3, 0.01 / count)
    real = room > same

    def energy(index: Array) -> Array:
        # In units of the spacing, and with a floor, so that float32 holds every term.
        apart = distances(y[index], y) * count ** (1 / (columns - 1))
        return jnp.maximum(apart, 1e-2) ** -(columns + 1)

    def exchange(carry: tuple[Array, Array], slot: Array) -> tuple[tuple[Array, Array], None]:
        rows, terms = carry
        others = jnp.arange(count, dtype=jnp.int32) != slot
        total = jnp.sum(terms, axis=0, where=others[:, None])
        taken = jnp.zeros(len(y), bool).at[rows].set(others)
        new = argmin(where(among & ~taken, total, jnp.inf))
        new = where(real.all() & ~first[rows[slot]], new, rows[slot])
        return (rows.at[slot].set(new), terms.at[slot].set(energy(new[None])[0])), None

    slots = jnp.tile(jnp.arange(count, dtype=jnp.int32), sweeps)
    rows = lax.scan(exchange, (rows, energy(rows)), slots)[0][0]
    if columns > 2:
        return rows, real
    before, after, share = along_curve(y, among, count)
    even = where(share < 0.5, before, after).astype(rows.dtype)
    distinct = jnp.all(jnp.linalg.norm(jnp.diff(y[even], axis=0), axis=1) > same)
    return where(distinct & real.all(), even, rows), real
