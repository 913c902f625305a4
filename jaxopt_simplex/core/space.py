"""What a method may ask of a domain."""

from typing import Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from .arrays import PyTree, align, by_precision


class Space(Protocol):
    """A domain flattened to vectors of `size` scaled coordinates.

    A coordinate is the user's variable, or its logarithm, divided by `unit`, a power of two that
    makes the starting window about 1 wide. Points have shape (..., size). Every operation that
    returns points returns points of the domain.

    A discrete coordinate is an `Integer`, or the index of a `Choice`'s option. Those operations
    round it to one of its values; it is never `free`, and `stencil` has no probe for it.
    """

    @property
    def size(self) -> int:
        """The number of coordinates."""

    @property
    def dim(self) -> int:
        """The number of independent directions: `size`, less one for each simplex."""

    @property
    def kinds(self) -> tuple[str, ...]:
        """For each part of the domain, "box", "simplex", "integer" or "choice"."""

    @property
    def convex(self) -> bool:
        """False if `max_nonzero` or `min_if_used` cuts the domain into faces."""

    @property
    def boundless(self) -> bool:
        """Whether every part is `Unbounded`, so that no point lies on a face."""

    @property
    def unit(self) -> Array:
        """The user's variable is `unit` times the coordinate."""

    @property
    def lower(self) -> Array:
        """The lower bounds; -inf where there is none."""

    @property
    def upper(self) -> Array:
        """The upper bounds; inf where there is none, or where a simplex's total implies it."""

    @property
    def center(self) -> Array:
        """The centre, a point of the domain."""

    @property
    def width(self) -> Array:
        """The range of each coordinate in the starting window; 0 if it is fixed."""

    @property
    def spread(self) -> Array:
        """The range of a coordinate among flat samples: `width` in a box, 2/m on a simplex."""

    @property
    def boxed(self) -> Array:
        """The mask of coordinates that belong to no simplex."""

    @property
    def totals(self) -> Array:
        """A row for each simplex, with ones at its weights."""

    @property
    def discrete(self) -> np.ndarray:
        """The static mask of the coordinates of each `Integer` and `Choice`."""

    @property
    def options(self) -> np.ndarray:
        """Static: the number of options of a `Choice`, which have no order; 0 elsewhere."""

    @property
    def levels(self) -> Array:
        """How many values each discrete coordinate has, as floats; inf for the others."""

    def rank(self, points: Array) -> Array:
        """Which of its values each discrete coordinate has, as floats from 0; 0 for the others."""

    def with_ranks(self, points: Array, ranks: Array) -> Array:
        """`points` with their discrete coordinates set by `ranks`, rounded and clipped."""

    def cell(self, points: Array) -> Array:
        """The length of the interval that rounds to each discrete coordinate; 0 for the others."""

    def confine(self, points: Array) -> Array:
        """`project` without the rounding: discrete coordinates are clipped to their outer cells."""

    def hold(self, point: Array, wanted: Array | bool = True) -> "Space":
        """The same coordinates, with the discrete ones fixed at those of `point` if `wanted`."""

    def zoom(self, center: Array, width: Array) -> "Space":
        """The same domain, with another starting window and so another unit. Only boxes change."""

    def decode(self, points: Array) -> PyTree:
        """x as floats, with the leading axes of `points`. See `domains.values` for a `Choice`."""

    def encode(self, x: PyTree) -> Array:
        """The inverse of `decode`. It does not project."""

    def unflatten(self, vectors: Array) -> PyTree:
        """The entries of `vectors`, as they are, in the structure of x."""

    def flatten(self, tree: PyTree) -> Array:
        """The inverse of `unflatten`."""

    def project(self, points: Array) -> Array:
        """The nearest points of the domain. NaN and infinite coordinates are repaired."""

    def reflect(self, points: Array) -> Array:
        """Fold points back at the faces, so that none pile up there."""

    def inset(self, points: Array, margin: Array) -> Array:
        """Move points about `margin` spreads (at most 1/2) away from the faces."""

    def sample(self, seed: Array, count: int) -> Array:
        """Flat samples of the starting window."""

    def cover(self, seed: Array, first: Array, count: int) -> Array:
        """Flat samples that avoid those with other numbers; these are `first` and the next."""

    def scatter(self, seed: Array, count: int) -> Array:
        """Samples of mixed character: flat, on faces or just inside, and of many magnitudes."""

    def lift(self, directions: Array) -> Array:
        """Map (..., dim) isometrically to directions that keep every simplex's total."""

    def free(self, points: Array, gradients: Array) -> Array:
        """The mask of coordinates that a descent may move."""

    def tangent(self, directions: Array, free: Array) -> Array:
        """Project directions onto those that move `free` coordinates only and keep the totals."""

    def pooled(self, values: Array) -> Array:
        """For each weight, the sum of `values` over its simplex; 0 for the other coordinates."""

    def surplus(self, points: Array) -> Array:
        """For each weight, how far its simplex is above its total; 0 for the other coordinates."""

    def step(self, points: Array, moves: Array, free: Array) -> Array:
        """Project points + moves, holding the coordinates that are not `free` exactly."""

    def advance(self, points: Array, moves: Array) -> Array:
        """Nearly the projection of points + moves, at less cost. It is exact for small moves."""

    def stencil(self, points: Array, length: Array | float) -> tuple[Array, Array]:
        """Steps for finite differences that stay inside, of about `length` widths.

        Returns (step, partner): probe i adds step[i] to coordinate i and, unless partner[i] is
        -1, takes it from coordinate partner[i]. A step of 0 means no probe. Derivative i is the
        slope of probe i plus the slope of its partner's probe.
        """


def nudge(space: Space, points: Array) -> Array:
    """Points a hair away from `points`, to leave a spot where the gradient is NaN."""
    return displace(space, points, by_precision(points, 1e-6, 1e-3), jnp.array([1, 2], jnp.uint32))


def displace(space: Space, points: Array, share: Array | float, seed: Array) -> Array:
    """`points`, moved by `share` of the way to a random point, and so off every face."""
    moved = points + share * (align(space.sample(seed, 1)[0], points) - points)
    if not space.convex or space.discrete.any():
        return space.project(moved)
    return jnp.clip(moved, align(space.lower, points), align(space.upper, points))
