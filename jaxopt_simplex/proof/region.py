"""The domain as branch and bound sees it. Boxes and points are the columns of (n, b) arrays."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.arrays import where
from ..domains.declare import Simplex
from ..domains.flat import Flat
from ..intervals import arithmetic as ia
from ..intervals.arithmetic import Interval


class Mixture:
    """One simplex: its total, and its limits on which weights are used."""

    def __init__(self, part: Simplex, rows: slice, limits: Interval, dtype: Any) -> None:
        def column(value: Any, size: int) -> Array:
            return jnp.broadcast_to(jnp.asarray(value, dtype), (size,)).astype(limits.lo.dtype)

        self.rows, self.most = rows, part.max_nonzero or part.n
        self.sparse = self.most < part.n or part._gapped
        self.least, self.exact = column(part.min_if_used, part.n)[:, None], column(part.total, 1)
        lower, upper = limits.map(lambda end: end[rows])
        # Limits such as three floors of 1/3 meet the total only up to rounding.
        slack = (8 * float(jnp.finfo(dtype).eps) if self.sparse else 0.0) * jnp.abs(self.exact)
        self.total = Interval(
            jnp.minimum(self.exact - slack, ia.total(ia.point(upper)).lo),
            jnp.maximum(self.exact + slack, ia.total(ia.point(lower)).hi),
        )

    def tighten(self, box: Interval) -> Interval:
        lo, hi = box
        if self.sparse:
            used = jnp.sum(lo > 0, 0, keepdims=True)
            hi = where((hi < self.least) | ((used >= self.most) & (lo <= 0)), 0, hi)
            lo = where(lo > 0, jnp.maximum(lo, self.least), lo)
            lo = where(used > self.most, hi + 1 + jnp.abs(hi), lo)

        def leaves(ends: Array) -> Interval:
            """What the total leaves for each weight, with the others at these ends."""
            rest = ia.sub(self.total, ia.total(ia.point(ends)))
            return ia.add(rest.map(lambda end: end[None]), ia.point(ends))

        hi = jnp.minimum(hi, leaves(lo).hi)
        return Interval(jnp.maximum(lo, leaves(hi).lo), hi)

    def admit(self, point: Array, box: Interval) -> tuple[Array, Array]:
        """A point moved within its box to the total, and whether that is in the simplex."""
        if self.sparse:
            larger = jnp.sum(point[None] > point[:, None], 1)
            idle = (box.lo <= 0) & ((point < self.least) | (larger >= self.most))
            box = Interval(where(idle, 0, jnp.maximum(box.lo, self.least)), where(idle, 0, box.hi))
            point = jnp.clip(point, *box)
        lack = self.exact[None] - point.sum(0, keepdims=True)
        room = where(lack > 0, box.hi, box.lo) - point
        share = lack / room.sum(0, keepdims=True)
        point = jnp.clip(point + room * where(jnp.isfinite(share), share, 0), *box)
        rounding = 4 * float(jnp.finfo(point.dtype).eps) * jnp.abs(point).sum(0)
        inside = jnp.abs(point.sum(0) - self.exact) <= rounding
        if self.sparse:
            inside &= jnp.sum(point > 0, 0) <= self.most
            inside &= jnp.all((point == 0) | (point >= self.least), 0)
        return point, inside


class Region:
    """The box round the domain, and what else a point must meet to lie in the domain."""

    def __init__(self, flat: Flat) -> None:
        # Bounds are taken in the widest precision at hand, since the function may use that too.
        self.flat, self.dtype = flat, jnp.result_type(float)
        self.limits = Interval(*(end.astype(self.dtype)[:, None] for end in flat.limits()))
        self.whole, self.logged = flat.whole[:, None], flat.logged[:, None]
        self.mixtures = [
            Mixture(part, rows, self.limits, flat.dtype)
            for part, rows in zip(flat.parts, flat.slices, strict=True)
            if isinstance(part, Simplex)
        ]
        self.root = self.tighten(self.limits)

    def sums(self) -> np.ndarray:
        """A row for each simplex, which adds up its weights."""
        rows = np.zeros((len(self.mixtures), self.flat.size), self.dtype)
        for row, mixture in zip(rows, self.mixtures, strict=True):
            row[mixture.rows] = 1
        return rows

    def tighten(self, boxes: Interval) -> Interval:
        """Smaller boxes with the same points of the domain. An empty one has lo > hi somewhere."""
        lo = where(self.whole, jnp.ceil(boxes.lo), boxes.lo)
        hi = where(self.whole, jnp.floor(boxes.hi), boxes.hi)
        for mixture in self.mixtures:
            own = mixture.tighten(Interval(lo[mixture.rows], hi[mixture.rows]))
            lo, hi = lo.at[mixture.rows].set(own.lo), hi.at[mixture.rows].set(own.hi)
        return Interval(lo, hi)

    def rounded(self, points: Array, boxes: Interval) -> Array:
        """The nearest points of the boxes that are whole where they must be."""
        return jnp.clip(where(self.whole, jnp.round(points), points), *boxes)

    def admit(self, points: Array, boxes: Interval) -> tuple[Array, Array]:
        """Points of the domain near these, in the precision of x, and which were found."""
        points = self.rounded(points, boxes)
        found = jnp.all(jnp.isfinite(points), 0)
        for mixture in self.mixtures:
            rows = mixture.rows
            own, inside = mixture.admit(points[rows], Interval(boxes.lo[rows], boxes.hi[rows]))
            points, found = points.at[rows].set(own), found & inside
        return points.astype(self.flat.dtype), found

    def middle(self, boxes: Interval) -> Array:
        """Where to cut: halfway, on each variable's own scale."""
        lo, hi = boxes
        middle = lo / 2 + hi / 2
        if self.flat.logged.any():
            middle = where(self.logged, jnp.sqrt(lo) * jnp.sqrt(hi), middle)
        return jnp.clip(middle, lo, hi)

    def extent(self, boxes: Interval) -> Array:
        """Each side as a share of the domain's, on that scale; 0 if it cannot be cut."""

        def length(box: Interval) -> Array:
            plain = box.hi / 2 - box.lo / 2
            if not self.flat.logged.any():
                return plain
            return where(self.logged, jnp.log1p(2 * plain / box.lo), plain)

        middle = self.middle(boxes)
        cuttable = where(self.whole, boxes.lo < boxes.hi, (boxes.lo < middle) & (middle < boxes.hi))
        tiny = float(jnp.finfo(self.dtype).tiny)
        return where(cuttable, jnp.fmax(length(boxes) / length(self.root), tiny), 0)

    def halves(self, boxes: Interval, axes: Array) -> Interval:
        """The lower halves of all the boxes, and then the upper ones."""
        cut = jnp.arange(self.flat.size, dtype=axes.dtype)[:, None] == axes[None]
        middle = self.middle(boxes)
        below = where(self.whole, jnp.clip(jnp.floor(middle), boxes.lo, boxes.hi - 1), middle)
        above = where(self.whole, below + 1, middle)
        return Interval(
            jnp.concatenate([boxes.lo, where(cut, above, boxes.lo)], 1),
            jnp.concatenate([where(cut, below, boxes.hi), boxes.hi], 1),
        )
