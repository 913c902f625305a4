"""Branch and bound: each step halves a batch of open boxes, bounds the halves, and keeps some."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..core import random
from ..core.arrays import by_precision, where
from ..core.checks import settings, static
from ..intervals import arithmetic as ia
from ..intervals.arithmetic import Interval
from ..solve.formulas import Statement
from . import bounds, watch
from .frontier import Batch, Frontier
from .model import Model


class Tree(NamedTuple):
    """The state of a proof. Values are those of the function that is minimised."""

    frontier: Frontier
    x: Array
    best: Array  # the value at x, or inf while no feasible point is known
    typical: Array  # a middling value of the function
    closed: Array  # the least bound of a box that was closed
    abandoned: Array  # the least of one that was too small to cut, or to bound any closer
    valid: Array  # false for invalid traced input
    lead: Array  # a point of an open box with a low bound, for a descent to start from
    boxes: Array  # how many were bounded
    kept: Frontier | None  # the first that were closed, for a picture
    timer: watch.Timer | None

    def bound(self) -> Array:
        return jnp.minimum(jnp.minimum(self.closed, self.frontier.bound()), self.best)

    def offer(self, x: Array, value: Array, margin: Any = 0) -> "Tree":
        """With this feasible point, if it is better by the margin."""
        better = value < self.best - margin
        return self._replace(x=where(better, x, self.x), best=where(better, value, self.best))


@settings
@dataclasses.dataclass(frozen=True, eq=False)
class BranchAndBound:
    """The settings of a proof, and its steps."""

    statement: Statement
    gap: Any
    relative_gap: Any
    max_boxes: Any
    maximize: bool = static()
    batch: int = static()  # boxes bounded in a step
    capacity: int = static()
    keep: int = static()
    progress: bool = static()
    #: The default gap, as a share of the function's size, in float64 and float32.
    closeness: tuple[float, float] = static((1e-6, 1e-4))
    #: Two values are within rounding if they differ by this many widths of a point's enclosure.
    rounding: int = static(4)
    #: The most of the function's variation that the default gap may put down to rounding.
    coarsest: float = static(1e-3)
    #: Steps between two reports of progress.
    stride: int = static(64)

    def model(self) -> Model:
        return Model(self.statement, self.maximize)

    def start(self, x: Array, best: Array, valid: Array, seconds: Any) -> Tree:
        model = self.model()
        region, inf = model.region, jnp.full((), jnp.inf, model.region.dtype)
        root = region.root
        valid &= jnp.all(jnp.isfinite(root.lo) & jnp.isfinite(root.hi))
        extent = region.extent(root)
        axis = where(jnp.any(extent > 0), jnp.argmax(extent, 0).astype(jnp.int32), -1)
        frontier = Frontier.empty(self.capacity, len(x), region.dtype)
        shares = random.uniform(jnp.array([5, 6], jnp.uint32), (len(x), 15), region.dtype)
        points, inside = region.admit(root.lo * (1 - shares) + root.hi * shares, root)
        values = model.at(points)[0]
        return Tree(
            frontier=frontier.put(Batch(root, -inf[None], axis), valid[None], valid[None]),
            x=x,
            best=best.astype(region.dtype),
            typical=jnp.nanmedian(where(inside & jnp.isfinite(values), values, jnp.nan)),
            closed=where(valid, inf, -inf),
            abandoned=inf,
            valid=valid,
            lead=x,
            boxes=jnp.int32(0),
            kept=Frontier.empty(self.keep, len(x), region.dtype) if self.keep else None,
            timer=None if seconds is None else watch.Timer.of(seconds),
        )

    def tolerance(self, tree: Tree) -> Array:
        """The gap that counts as closed."""
        size = where(tree.best < jnp.inf, jnp.abs(tree.best), 0)
        if self.gap is None and self.relative_gap is None:
            scale = jnp.fmin(jnp.abs(tree.typical - tree.best), jnp.maximum(size, 1))
            return by_precision(tree.x, *self.closeness) * scale
        absolute, relative = (
            jnp.asarray(0 if given is None else given, size.dtype)
            for given in (self.gap, self.relative_gap)
        )
        return jnp.maximum(absolute, relative * size)

    def cutoff(self, tree: Tree) -> Array:
        """A box whose bound reaches this is done with. That of an infinity is about `huge`."""
        return where(tree.best < jnp.inf, tree.best - self.tolerance(tree), ia.huge(tree.best) / 2)

    def is_proven(self, tree: Tree) -> Array:
        closed = (tree.frontier.size == 0) & (tree.abandoned >= self.cutoff(tree))
        return tree.valid & closed

    def is_late(self, tree: Tree) -> Array:
        return jnp.array(False) if tree.timer is None else tree.timer.left <= 0

    def has_room(self, tree: Tree) -> Array:
        return tree.frontier.size + self.batch // 2 <= self.capacity

    def is_open(self, tree: Tree) -> Array:
        """Whether there is more to do, and the means to do it."""
        going = (tree.frontier.size > 0) & (tree.boxes + 2 <= self.max_boxes) & self.has_room(tree)
        return going & ~self.is_late(tree)

    def advance(self, tree: Tree, until: Array) -> Tree:
        """Take steps until the proof ends, or so many boxes have been bounded in all."""
        model = self.model()

        def going(tree: Tree) -> Array:
            return self.is_open(tree) & (tree.boxes < until)

        def stretch(tree: Tree) -> Tree:
            steps = self.stride if tree.timer is None else tree.timer.steps
            _, tree = lax.while_loop(
                lambda state: (state[0] < steps) & going(state[1]),
                lambda state: (state[0] + 1, self._step(model, state[1])),
                (jnp.int32(0), tree),
            )
            if self.progress:
                watch.show(self.maximize, tree.boxes, tree.best, tree.bound())
            return tree if tree.timer is None else tree._replace(timer=tree.timer.read())

        if tree.timer is None and not self.progress:
            return lax.while_loop(going, lambda tree: self._step(model, tree), tree)
        if tree.timer is not None:
            tree = tree._replace(timer=watch.Timer.of(tree.timer.left).read())
        return lax.while_loop(going, stretch, tree)

    def _step(self, model: Model, tree: Tree) -> Tree:
        region = model.region
        frontier, parents, real = tree.frontier.take(
            self.batch // 2, (self.max_boxes - tree.boxes) // 2
        )
        boxes = region.tighten(region.halves(parents.boxes, parents.axis))
        tried = jnp.tile(real, 2)
        real = tried & jnp.all(boxes.lo <= boxes.hi, 0)
        boxes = ia.select(real[None], boxes, parents.boxes.map(lambda end: jnp.tile(end, (1, 2))))
        found = bounds.bound(model, boxes, tree.best)
        # A NaN, which no rule should give, leaves the parent's bound standing.
        bound = jnp.fmax(found.bound, jnp.tile(parents.bound, 2))

        trials, inside = region.admit(found.trial, boxes)
        inside &= real
        trials = where(inside[None], trials, tree.x[:, None])
        values = where(inside, model.feasible_values(trials), jnp.inf)
        winner = jnp.argmin(values)
        # A slight gain is not worth giving up a point that a descent has polished.
        tree = tree.offer(trials[:, winner], values[winner], self.tolerance(tree) / 4)

        short = real & (bound < self.cutoff(tree))
        blurred, excused = self._within_rounding(tree, bound, found.centre)
        stuck = short & (blurred | (found.axis < 0))
        wanted = short & ~stuck
        done = real & ~wanted
        lead = jnp.argmin(where(wanted & inside, bound, jnp.inf))
        return tree._replace(
            frontier=frontier.put(
                Batch(found.boxes, bound, found.axis), wanted, _lowest(bound, wanted)
            ),
            closed=jnp.min(where(done, bound, tree.closed)).clip(max=tree.closed),
            abandoned=jnp.min(where(stuck & ~excused, bound, jnp.inf)).clip(max=tree.abandoned),
            lead=where((wanted & inside)[lead], trials[:, lead], tree.lead),
            boxes=tree.boxes + jnp.sum(tried, dtype=jnp.int32),
            kept=tree.kept and tree.kept.append(Batch(boxes, bound, found.axis), done),
        )

    def _within_rounding(self, tree: Tree, bound: Array, centre: Interval) -> tuple[Array, Array]:
        """Which bounds fall short by rounding alone, and which of those the default gap allows."""
        precision = float(jnp.finfo(tree.x.dtype).eps)
        width = (centre.hi - centre.lo) * (precision / float(jnp.finfo(bound.dtype).eps))
        noise = self.rounding * (width + precision * jnp.abs(tree.best))
        blurred = (
            jnp.isfinite(noise) & (bound >= tree.best - noise) & (centre.hi <= tree.best + noise)
        )
        if self.gap is not None or self.relative_gap is not None:
            # A gap that was asked for is given up only where a point's own enclosure exceeds it.
            return blurred & (centre.lo < self.cutoff(tree)), jnp.zeros_like(blurred)
        variation = jnp.nan_to_num(jnp.abs(tree.typical - tree.best))
        most = self.coarsest * variation + 256 * precision * jnp.abs(tree.best)
        return blurred, blurred & (bound >= tree.best - most)


def _lowest(bound: Array, wanted: Array, sample: int = 64) -> Array:
    """About a quarter of a batch, with the least bounds. It counts, since sorts are slow."""
    bound = where(wanted, bound, jnp.inf)
    others = bound[:: max(1, len(bound) // sample)]
    return jnp.sum(others[:, None] <= bound[None], 0) <= max(1, len(others) // 4)
