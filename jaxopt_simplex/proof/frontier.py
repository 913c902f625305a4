"""The boxes that are still open, in a ring of fixed size.

While it is under half full it is a queue, so that no corner of the domain waits, and only the most
promising boxes go to the front. After that it is a stack, whose growth is limited by the depth of
the tree. A step takes the same time however many boxes there are, which a heap's would not.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..core.arrays import where
from ..intervals.arithmetic import Interval


class Batch(NamedTuple):
    """Boxes as columns, with their bounds and the variables to cut."""

    boxes: Interval
    bound: Array
    axis: Array

    def rows(self) -> Array:
        axis = self.axis.astype(self.bound.dtype)
        return jnp.concatenate([self.bound[None], axis[None], *self.boxes]).T

    @classmethod
    def of(cls, rows: Array) -> "Batch":
        return cls(Interval(*jnp.split(rows.T[2:], 2)), rows[:, 0], rows[:, 1].astype(jnp.int32))


class Frontier(NamedTuple):
    rows: Array
    first: Array
    size: Array

    @classmethod
    def empty(cls, capacity: int, variables: int, dtype: jnp.dtype) -> "Frontier":
        return cls(jnp.zeros((capacity, 2 + 2 * variables), dtype), jnp.int32(0), jnp.int32(0))

    def take(self, width: int, most: Array) -> tuple["Frontier", Batch, Array]:
        """The first boxes, and which of them are real. The rest repeat the last real one."""
        places = jnp.arange(width, dtype=jnp.int32)
        taken = jnp.minimum(self.size, jnp.minimum(most, width))
        rows = self.rows[(self.first + jnp.minimum(places, taken - 1)) % len(self.rows)]
        rest = Frontier(self.rows, (self.first + taken) % len(self.rows), self.size - taken)
        return rest, Batch.of(rows), places < taken

    def put(self, batch: Batch, wanted: Array, urgent: Array) -> "Frontier":
        """With the wanted boxes, for which there must be room. Urgent ones go to the front."""
        capacity = len(self.rows)
        front = wanted & (urgent | (self.size > capacity // 2))
        ahead, behind = (jnp.cumsum(own, dtype=jnp.int32) for own in (front, wanted & ~front))
        places = self.first + where(front, -ahead, self.size + behind - 1)
        rows = self.rows.at[where(wanted, places % capacity, capacity)].set(
            batch.rows(), mode="drop"
        )
        return Frontier(
            rows, (self.first - ahead[-1]) % capacity, self.size + ahead[-1] + behind[-1]
        )

    def append(self, batch: Batch, wanted: Array) -> "Frontier":
        """With as many of the wanted boxes as fit, for a record from which none is taken."""
        ends = self.size + jnp.cumsum(wanted, dtype=jnp.int32)
        rows = self.rows.at[where(wanted, ends - 1, len(self.rows))].set(batch.rows(), mode="drop")
        return Frontier(rows, self.first, jnp.minimum(ends[-1], len(self.rows)))

    def bound(self) -> Array:
        """The least of the boxes' bounds."""
        places = (jnp.arange(len(self.rows), dtype=jnp.int32) - self.first) % len(self.rows)
        return jnp.min(where(places < self.size, self.rows[:, 0], jnp.inf))
