"""A lower bound for each box of a batch, and what is left of the box.

The tests are those of Hansen and Walster's "Global optimization using interval analysis". Arrays
have the axes (row, variable, box), or some of them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..core.arrays import once, where
from ..intervals import arithmetic as ia
from ..intervals.arithmetic import Interval
from ..intervals.interpreter import Enclosure
from . import relaxation
from .model import Model
from .region import Region


class Bounded(NamedTuple):
    boxes: Interval
    #: No feasible point of a box is below this, unless some other box has a better one.
    bound: Array
    trial: Array  # a promising point of each
    axis: Array  # the variable to cut next, or −1 if none can be
    centre: Interval  # the value at a point, of the function that gave the bound


class _Expansion(NamedTuple):
    """Rows in the mean-value form: each lies in at + Σ slope·(x − centre), if it is `valid`."""

    at: Interval
    slope: Interval
    valid: Array

    def over(self, offsets: Interval) -> tuple[Interval, Interval]:
        """The rows' ranges, and each variable's term in them."""
        terms = ia.mul(self.slope, offsets.map(lambda end: end[None]))
        return ia.unless(~self.valid, ia.add(self.at, ia.total(terms, (1,)))), terms


def _row(x: Interval, rows: int | slice) -> Interval:
    return x.map(lambda end: end[rows])


def _stacked(*parts: Interval) -> Interval:
    return Interval(*map(jnp.concatenate, zip(*parts, strict=True)))


def _common(a: Interval, b: Interval) -> Interval:
    return Interval(jnp.maximum(a.lo, b.lo), jnp.minimum(a.hi, b.hi))


def _middle(x: Interval) -> Array:
    return x.lo / 2 + x.hi / 2


def bound(model: Model, boxes: Interval, best: Array) -> Bounded:
    """Bound the boxes. A part of one that has no value below `best` may be dropped."""
    region, count = model.region, boxes.lo.shape[1]
    limits = model.limits(model.constraints())
    limits = ia.outward(*limits).map(lambda end: jnp.broadcast_to(end, (len(end), count)))
    coupled = bool(len(limits.lo) or region.mixtures)
    # Slopes that hold a little beyond a box show that a better point lies in another box.
    grown = ia.select(region.whole | region.flat.summed[:, None], boxes, ia.outward(*boxes))
    grown = once(_common(grown, region.limits))
    rows = model.over(grown, with_slopes=True)
    assert rows.slope is not None
    centre = once(_centre(region, boxes, _row(rows.slope, 0), rows.broken[0], coupled))
    at = model.over(Interval(centre, centre), with_slopes=False)
    form = _Expansion(at.value, rows.slope, once(~rows.broken & ~at.broken))
    offsets = ia.sub(boxes, Interval(centre, centre))
    ranges = _common(rows.value, form.over(offsets)[0])
    own = _row(ranges, slice(1, None))
    empty = rows.void.any(0) | jnp.any((own.lo > limits.hi) | (own.hi < limits.lo), 0)
    left, elsewhere = _downhill(region, boxes, grown, rows, limits)
    least, trial, value = ranges.lo[0], centre, ia.unless(at.broken[0], _row(at.value, 0))
    weights = jnp.ones_like(ranges.lo)

    if coupled:
        form, limits = _with_totals(region, form, limits, centre)
        solution = _relaxed(form, limits, offsets)
        combined, weights = _lagrangian(form, limits, solution)
        aimed = weights[0] > 0
        floor = combined.over(offsets)[0].lo[0]
        empty |= ~aimed & (floor > 0)
        least = where(aimed, jnp.maximum(least, floor), least)
        value = ia.select(aimed, _row(combined.at, 0), value)
        most = jnp.stack([jnp.broadcast_to(best, (count,)), where(aimed, best, 0)])
        tops = Interval(jnp.full_like(most, -jnp.inf), most)
        narrowed = _narrowed(
            jax.tree.map(lambda *parts: jnp.concatenate(parts), form, combined),
            _stacked(_row(tops, slice(1)), limits, _row(tops, slice(1, 2))),
            offsets,
        )
        left = region.tighten(_common(left, ia.add(narrowed, Interval(centre, centre))))
        empty |= jnp.any(left.lo > left.hi, 0)
        trial = _middle(boxes) + solution.point * (boxes.hi / 2 - boxes.lo / 2)
        weights = jnp.abs(weights[: len(ranges.lo)])

    unsure = (
        rows.broken[1:] | (own.lo < limits.lo[: len(own.lo)]) | (own.hi > limits.hi[: len(own.lo)])
    )
    relevant = jnp.concatenate([jnp.ones((1, count), bool), unsure])
    axis = _axis(region, left, rows, relevant, weights)
    return Bounded(left, where(empty | elsewhere, jnp.inf, least), trial, axis, value)


def _centre(
    region: Region, boxes: Interval, slope: Interval, broken: Array, coupled: bool
) -> Array:
    """Baumann's centre, which gives the best lower bound; under constraints, the midpoint."""
    falls, rises = jnp.maximum(-slope.lo, 0), jnp.maximum(slope.hi, 0)
    share = 1 / (1 + rises / falls)
    useful = ~jnp.isnan(share) & ~broken[None]
    share = where(useful & ia.unbounded(slope) if coupled else useful, share, 0.5)
    return region.rounded(boxes.lo * (1 - share) + boxes.hi * share, boxes)


def _downhill(
    region: Region, boxes: Interval, grown: Interval, rows: Enclosure, limits: Interval
) -> tuple[Interval, Array]:
    """The monotonicity test: the face that holds a box's best point, and which boxes can go.

    A variable may move one way if that neither raises the objective nor risks a constraint.
    """
    assert rows.slope is not None
    goal, slope = _row(rows.slope, 0), _row(rows.slope, slice(1, None))
    value = _row(rows.value, slice(1, None))
    under, over = (value.lo < limits.lo)[:, None], (value.hi > limits.hi)[:, None]
    rising, falling = slope.hi > 0, slope.lo < 0
    free = ~rows.broken.any(0)[None] & ~region.flat.summed[:, None]
    down = free & (goal.lo >= 0) & ~jnp.any((under & rising) | (over & falling), 0)
    up = free & (goal.hi <= 0) & ~jnp.any((under & falling) | (over & rising), 0) & ~down
    beyond = down & (goal.lo > 0) & (grown.lo < boxes.lo)
    beyond |= up & (goal.hi < 0) & (grown.hi > boxes.hi)
    return Interval(where(up, boxes.hi, boxes.lo), where(down, boxes.lo, boxes.hi)), beyond.any(0)


def _with_totals(
    region: Region, form: _Expansion, limits: Interval, centre: Array
) -> tuple[_Expansion, Interval]:
    """With a further row for each simplex."""
    for ones, mixture in zip(region.sums(), region.mixtures, strict=True):
        slope = jnp.broadcast_to(ones[None, :, None], (1, *centre.shape))
        at = ia.total(ia.point(centre[None, mixture.rows]), (1,))
        row = _Expansion(at, Interval(slope, slope), jnp.ones(at.lo.shape, bool))
        form = jax.tree.map(lambda *parts: jnp.concatenate(parts), form, row)
        limits = _stacked(
            limits, Interval(*(jnp.broadcast_to(a, at.lo.shape) for a in mixture.total))
        )
    return form, limits


def _relaxed(form: _Expansion, limits: Interval, offsets: Interval) -> relaxation.Solution:
    """The linear program of planes that lie below the objective and round each constraint."""
    goal, slope = _row(form.slope, 0), _row(form.slope, slice(1, None))
    cost = where(offsets.hi > 0, goal.lo * offsets.hi, 0) / 2
    cost -= where(offsets.lo < 0, goal.hi * offsets.lo, 0) / 2
    cost = where((form.valid[0] & jnp.isfinite(cost).all(0))[None], cost, 0)
    tilt, radius = _middle(slope), offsets.hi / 2 - offsets.lo / 2
    at = _row(form.at, slice(1, None))
    level = _middle(at) + jnp.sum(tilt * _middle(offsets)[None], 1)
    error = at.hi - at.lo + jnp.sum((slope.hi - tilt) * ia.magnitude(offsets)[None], 1)
    usable = form.valid[1:] & jnp.isfinite(level) & jnp.isfinite(error)
    program = (
        cost,
        where(usable[:, None], tilt * radius[None], 0),
        where(usable, limits.lo - level - error, -jnp.inf),
        where(usable, limits.hi - level + error, jnp.inf),
    )
    return relaxation.solve(*program)


def _lagrangian(
    form: _Expansion, limits: Interval, solution: relaxation.Solution
) -> tuple[_Expansion, Array]:
    """f + Σ y·(g − limit), which is at most f at a feasible point, and the rows' weights in it.

    Where f is left out, the rest is at most 0 at a feasible point.
    """
    y = solution.multipliers
    limit = where(y > 0, limits.hi, limits.lo)
    usable = jnp.isfinite(y) & jnp.isfinite(limit) & form.valid[1:]
    aimed = form.valid[0] & ~solution.infeasible
    weights = once(jnp.concatenate([aimed[None].astype(y.dtype), where(usable, y, 0)]))
    limit = jnp.concatenate([jnp.zeros_like(y[:1]), where(usable, limit, 0)])
    at = ia.total(ia.scale(ia.sub(form.at, Interval(limit, limit)), weights))
    slope = ia.total(ia.scale(form.slope, weights[:, None]))
    row = _Expansion(at, slope, jnp.ones_like(aimed))
    return jax.tree.map(lambda array: array[None], row), weights


def _narrowed(form: _Expansion, limits: Interval, offsets: Interval) -> Interval:
    """The offsets at which every row can be within its limits, each solved for each variable."""
    ranges, terms = form.over(offsets)
    ranges, limits = (a.map(lambda end: end[:, None]) for a in (ranges, limits))
    others = Interval(
        ia.sub(ia.point(ranges.lo), ia.point(terms.lo)).lo,
        ia.sub(ia.point(ranges.hi), ia.point(terms.hi)).hi,
    )
    solved = ia.div(ia.sub(limits, others), form.slope)
    solved = ia.unless(ia.has_zero(form.slope) | ~form.valid[:, None], solved)
    return Interval(solved.lo.max(0), solved.hi.min(0))


def _axis(
    region: Region, boxes: Interval, rows: Enclosure, relevant: Array, weights: Array
) -> Array:
    """The variable with the greatest share in the doubt, by Neveu and Trombettoni's smear sum."""
    assert rows.slope is not None
    extent, size = region.extent(boxes), ia.magnitude(rows.slope)
    # The linear program sees all that a constant slope does, except to a whole number.
    doubt = rows.slope.hi - rows.slope.lo + where(region.whole[None], size, size / 64)
    smear = where(extent[None] > 0, doubt * (boxes.hi - boxes.lo)[None], 0)

    def shares(scores: Array) -> Array:
        scores /= scores.sum(-2, keepdims=True)
        return where(jnp.isfinite(scores), scores, 0)

    no_slope = rows.broken | ~jnp.isfinite(smear.sum(1))
    widest = shares(extent)
    scores = where(no_slope[:, None], widest[None], shares(smear))
    scores = (
        jnp.sum(where(relevant[:, None], scores, 0), 0) / relevant.sum(0).astype(smear.dtype)[None]
    )
    if len(smear) > 1:
        scores += 2 * shares(jnp.sum(where(no_slope[:, None], 0, weights[:, None] * smear), 0))
    scores = where(extent > 0, scores + widest / 1024, -1)
    return where(jnp.any(extent > 0, 0), jnp.argmax(scores, 0).astype(jnp.int32), -1)
