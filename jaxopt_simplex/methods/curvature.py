"""Models of the inverse Hessian for `quasi_newton`, one a lane.

Each has `learn`, which takes a step s and its change of gradient y and returns the new model with
its product with a gradient. Where `keep` is 0 the model starts again from `scale` times the
diagonal `metric`; elsewhere it is first multiplied by `keep`. A lane with `inverse` (1/s·y) of 0
learns nothing from the pair.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..core.arrays import divide, once
from ..core.reductions import apply, combine, sums


class Lesson(NamedTuple):
    """What one step teaches, for each lane."""

    s: Array
    y: Array
    inverse: Array
    keep: Array
    scale: Array
    metric: Array


class Dense(NamedTuple):
    """The BFGS matrix. It copes with kinks and with any conditioning, at n² a step."""

    matrix: Array

    @classmethod
    def empty(cls, like: Array) -> "Dense":
        return cls(jnp.zeros((*like.shape, like.shape[-1]), like.dtype))

    def learn(self, lesson: Lesson, gradient: Array) -> tuple["Dense", Array]:
        s, y, inverse, keep, scale, metric = lesson
        restart = keep == 0
        diagonal = once(jnp.where(restart, scale, 0)[:, None] * metric)
        old_y = jnp.where(restart[:, None], 0, apply(self.matrix, y))
        old_bend, new_bend = sums(y * old_y, y * diagonal * y)
        # BFGS is slow to enlarge a matrix that is too small, so scale it up first (Al-Baali).
        keep = keep * jnp.clip(divide(1, inverse * old_bend), 1, 10)
        new_y, bend = keep[:, None] * old_y + diagonal * y, keep * old_bend + new_bend
        a, keep = once((inverse[:, None] * ((1 + inverse * bend)[:, None] / 2 * s - new_y), keep))
        eye = jnp.eye(s.shape[-1], dtype=bool)[None]
        kept = jnp.where(
            restart[:, None, None],
            jnp.where(eye, diagonal[:, None, :], 0),
            keep[:, None, None] * self.matrix,
        )
        matrix = kept + (a[:, :, None] * s[:, None, :] + s[:, :, None] * a[:, None, :])
        return Dense(matrix), apply(matrix, gradient)


class Limited(NamedTuple):
    """L-BFGS in the compact form of Byrd, Nocedal and Schnabel, which needs no inner loop."""

    steps: Array  # (lanes, memory, n), S
    changes: Array  # Y
    triangle: Array  # (lanes, memory, memory), the inverse of the upper triangle of S Yᵀ
    products: Array  # its diagonal, s·y
    scale: Array
    slot: Array

    @classmethod
    def empty(cls, like: Array, memory: int = 8) -> "Limited":
        lanes, n = like.shape
        shapes = [(memory, n), (memory, n), (memory, memory), (memory,), ()]
        zeros = [jnp.zeros((lanes, *shape), like.dtype) for shape in shapes]
        return cls(*zeros, jnp.zeros(lanes, jnp.int32))  # type: ignore[call-arg]

    def learn(self, lesson: Lesson, gradient: Array) -> tuple["Limited", Array]:
        s, y, inverse, keep, scale, metric = lesson
        memory = self.products.shape[-1]
        learns = inverse > 0
        here = (jnp.arange(memory, dtype=jnp.int32)[None] == self.slot[:, None]) & learns[:, None]
        # A pair is forgotten by clearing its row and column of the triangle.
        gone = here | (keep == 0)[:, None]
        triangle = jnp.where(gone[:, :, None] | gone[:, None, :], 0, self.triangle)
        steps = jnp.where(here[:, :, None], s[:, None], self.steps)
        changes = jnp.where(here[:, :, None], y[:, None], self.changes)
        column = jnp.where(here, 1, -apply(triangle, apply(steps, y))) * inverse[:, None]
        triangle = jnp.where(here[:, None, :], column[:, :, None], triangle)
        products = jnp.where(here, divide(1, inverse)[:, None], self.products)
        scale = jnp.where(learns | (keep == 0), scale, keep * self.scale)

        p = apply(triangle, apply(steps, gradient))
        r = scale[:, None] * metric * (gradient - combine(p, changes))
        product = r + combine(combine(products * p - apply(changes, r), triangle), steps)
        slot = jnp.where(learns, (self.slot + 1) % memory, self.slot)
        return Limited(steps, changes, triangle, products, scale, slot), product
