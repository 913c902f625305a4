"""Which bounds and constraints hold a solution in place.

A distance cannot tell: a method may stop well short of a bound that it presses on, and an
optimum may lie much nearer one that it does not. So this takes one projected-gradient step from
the solution, within the domain and the linearised constraints, and sees what stops the step.

That fails for a slope that grows without bound toward a face. An error in x that no value can show
changes it wholly, so it says little about the rest, and that face holds only what lies on it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..core import loops
from ..core.arrays import by_precision, eps, inner, matmul, select, where
from ..core.space import Space
from .null_space import Totals

#: The length of the trial step, in widths of the domain, for a gradient of typical size.
_STEP = 0.02
#: The most by which a slope may exceed the typical one, in float64 and float32.
_STEEPEST = (1e6, 1e3)
#: A slope is steep if, over this share of the way to the centre, it changes so many times faster
#: than over a tenth.
_SHORT, _STEEP = (1e-8, 1e-4), 4
#: A cap on the Newton steps for the multipliers; about ten are usual.
_MAX_STEPS = 200

#: A point to the values of the objective and the constraints, and their Jacobian.
Linearise = Callable[[Array], tuple[Array, Array]]


class ActiveSet(NamedTuple):
    """Masks over the coordinates, then over the constraints."""

    point: Array  # the solution, moved by a rounding error if its gradient is not finite
    sizes: Array  # the typical gradient of the objective and of each constraint
    trust: (
        Array  # in each coordinate's slope: 1, or if that is steep, its relative gap to the bound
    )
    held: Array
    capped: Array  # a held coordinate follows its upper bound, not its lower
    barred: Array  # kept at zero by `max_nonzero`
    active: Array
    above: Array  # an active constraint follows its upper limit
    multipliers: Array  # for functions divided by `sizes`; an estimate with the right signs


def find_active(
    space: Space,
    totals: Totals,
    linearise: Linearise,
    point: Array,
    limits: tuple[Array, Array],
    crowded: Array,
    *,
    optimum: bool,
) -> ActiveSet:
    """The active set at a minimum, or else what merely touches `point`.

    `limits` are those of the constraints, and `crowded` marks the coordinates of a simplex that
    has all the weights that `max_nonzero` allows.
    """
    fixed = space.lower == space.upper
    low, high = _touching(space, point)
    inside, barred = ~low & ~high, crowded & (point == 0)

    slopes = _slopes(space, totals, linearise, point, high & ~fixed, inside)
    safe, values, jacobian, sizes, trust = slopes
    steepest = by_precision(point, *_STEEPEST)

    under, over = (values - limits[0]) / sizes[1:], (limits[1] - values) / sizes[1:]
    above, equal = over < under, limits[0] == limits[1]
    slack = jnp.minimum(under, over)
    rounding = by_precision(point, 1e-8, 1e-5) + 8 * eps(point) * jnp.abs(values) / sizes[1:]
    slack = where((slack > rounding) & ~equal, jnp.minimum(slack, steepest), 0)
    if not optimum:
        # In a corner, only leaving the bounds can follow the target.
        held = where(jnp.any(inside & (jacobian[0] != 0)), ~inside, fixed | barred)
        return ActiveSet(safe, sizes, trust, held, high, barred, slack == 0, above, 0 * slack)

    sides = where(above, 1, -1).astype(point.dtype)
    steep, damped = trust < 1, jacobian * where(inside | (trust == 1), jnp.sqrt(trust), 0)[None]
    rows = sides[:, None] * damped[1:]
    push = _STEP * where(barred, steepest, damped[0])
    pulls, stop = _trial_step(space, totals, point, push, rows, slack, equal)
    multipliers = sides * pulls / _STEP
    on_lower, on_upper = _touching(space, where(steep, point, stop))
    held = on_lower | on_upper
    force = jacobian[0] + matmul(multipliers, jacobian[1:])

    # Where the function is stiff the step overshoots, and the force turns round on the way.
    change = (linearise((safe + stop) / 2)[1][0] - linearise(safe)[1][0]) / sizes[0]
    pressing = totals.centred(force, where(held, 0, trust))
    held &= ~(inside & (pressing * (pressing + 2 * change) < 0) & (jnp.abs(change) < jnp.inf))

    held &= ~_answering(totals, force, held, ~fixed & ~barred & on_lower, ~fixed & on_upper)

    active, above = equal | (pulls > 0), where(equal, multipliers > 0, above)
    return ActiveSet(safe, sizes, trust, held, on_upper, barred, active, above, multipliers)


def _slopes(
    space: Space, totals: Totals, linearise: Linearise, point: Array, capped: Array, inside: Array
) -> tuple[Array, Array, Array, Array, Array]:
    """A point with finite derivatives, and there the constraints' values and the scaled Jacobian.

    Then come the scale of each row, and the trust in each column.
    """
    fixed = space.lower == space.upper
    # At √w or w·log w a zero move times an infinite slope would turn every derivative to NaN.
    hair = eps(point) * jnp.maximum(jnp.abs(point), eps(point))
    moved = point + where(capped, -hair, hair)
    # The move toward the centre comes last, so that `near` is on no face, where slopes may be inf.
    aside = space.project(point + 0.01 * _wave(point))
    near = space.project(aside + 0.1 * (space.center - aside))
    close = moved + by_precision(point, *_SHORT) * (space.center - point)
    values, jacobians = jax.vmap(linearise)(jnp.stack([point, near, moved, close]))
    trust = _trust(space, point, *jacobians[1:])
    smooth = jnp.all(jnp.isfinite(jacobians[0]))
    # Second derivatives can be infinite where the first is not, as in w^1.5.
    safe = where(~smooth | (~inside & ~fixed & (point == 0)), moved, point)
    jacobians = jnp.stack([where(smooth, jacobians[0], jacobians[2]), jacobians[1]])
    jacobians = where(jnp.isfinite(jacobians) & ~fixed[None, None], jacobians, 0)
    weights = where(inside, trust, 0)
    jacobians = jax.vmap(jax.vmap(lambda row: totals.centred(row, weights)))(jacobians)
    sizes, steepest = _sizes(jacobians, inside), by_precision(point, *_STEEPEST)
    scaled = jnp.clip(jacobians[0] / sizes[:, None], -steepest, steepest)
    return safe, values[0, 1:], scaled, sizes, trust


def _trust(space: Space, point: Array, near: Array, here: Array, close: Array) -> Array:
    """From the Jacobians a tenth of the way to the centre, at the point, and a `_SHORT` way."""

    def gap(x: Array) -> Array:
        return jnp.minimum(x - space.lower, space.upper - x)

    rounding = 64 * eps(point) * jnp.abs(here)
    quick = (jnp.abs(close - here) - rounding) / by_precision(point, *_SHORT)
    slow = jnp.abs(near - here) / 0.1
    steep = jnp.any(quick > _STEEP * slow, axis=0) & (4 * gap(point) < gap(space.center))
    return where(steep, jnp.maximum(gap(point) / gap(space.center), eps(point) ** 2), 1)


def _answering(
    totals: Totals, force: Array, held: Array, may_rise: Array, may_fall: Array
) -> Array:
    """Where all weights are held, one must answer the total: the cheapest to add, or to cut."""
    stuck = (totals.summed & (totals.add((~held).astype(force.dtype)) == 0))[totals.part]
    adding = where(stuck & may_rise, force, jnp.inf)
    cutting = where(stuck & may_fall, -force, jnp.inf)
    price = where(totals.least(adding) < jnp.inf, adding, cutting)
    return (price == totals.least(price)) & (price < jnp.inf)


def _wave(point: Array) -> Array:
    """A fixed direction with no symmetry."""
    return jnp.sin(jnp.arange(1, len(point) + 1, dtype=point.dtype))


def _touching(space: Space, point: Array) -> tuple[Array, Array]:
    """The coordinates that equal their lower and their upper bound, up to rounding."""
    rounding = 4 * eps(point) * jnp.abs(point)
    return point - space.lower <= rounding, space.upper - point <= rounding


def _sizes(jacobians: Array, inside: Array) -> Array:
    """The size of each function's gradient, from the solution and from a point near it.

    The second matters at an interior optimum, where the first is noise. Slopes into a bound count
    for little, as a steep one would hide what goes on among the other coordinates.
    """
    slopes = jnp.abs(jacobians)
    moving = jnp.max(slopes, axis=(0, 2), where=inside[None, None], initial=0)
    share = jnp.full_like(moving, 1e-2).at[0].set(by_precision(moving, 1e-5, 1e-2))
    sizes = jnp.maximum(moving, share * jnp.max(slopes[1], axis=1))
    return where(sizes > 0, sizes, 1)


class _Dual(NamedTuple):
    """The trial step's dual function at some multipliers."""

    pulls: Array
    stop: Array
    value: Array
    excess: Array  # the gradient


def _trial_step(
    space: Space, totals: Totals, point: Array, push: Array, rows: Array, slack: Array, equal: Array
) -> tuple[Array, Array]:
    """Minimise push·d + |d|²/2 with point + d in the domain and rows·d <= slack.

    Returns the multipliers of the rows and point + d, by damped Newton steps on the dual.
    """

    def dual(pulls: Array) -> _Dual:
        stop = space.project(point - push - matmul(pulls, rows))
        move = stop - point
        excess = matmul(rows, move) - slack
        return _Dual(pulls, stop, inner(push + move / 2, move) + inner(pulls, excess), excess)

    if not len(rows):
        return slack, dual(slack).stop
    rounding = 16 * eps(point) * matmul(jnp.abs(rows), jnp.abs(point) + _STEP)

    def working(now: _Dual) -> Array:
        return equal | (now.pulls > 0) | (now.excess > rounding)

    def going(state: tuple[_Dual, Array, Array]) -> Array:
        now, damping, steps = state
        unsettled = jnp.any(working(now) & (jnp.abs(now.excess) > rounding)) | (steps == 0)
        return unsettled & (steps < _MAX_STEPS) & (damping < 1e12)

    def step(state: tuple[_Dual, Array, Array]) -> tuple[_Dual, Array, Array]:
        now, damping, steps = state
        free, used = ~jnp.logical_or(*_touching(space, now.stop)), working(now)
        within = jax.vmap(lambda row: totals.centred(row, free))(rows)
        within = where(used[:, None] & free[None], within, 0)
        matrix = matmul(within, within.T)
        matrix += jnp.diag(damping * (1 + jnp.diagonal(matrix)))
        pulls = now.pulls + jnp.linalg.solve(matrix, where(used, now.excess, 0))
        new = dual(where(equal, pulls, jnp.maximum(pulls, 0)))
        # The dual is concave, so its slope shows a rise that rounding hides in its value.
        rose = (new.value > now.value) | (inner(new.excess, new.pulls - now.pulls) >= 0)
        damping = where(rose, jnp.maximum(damping / 8, 16 * eps(point)), 8 * damping)
        return select(rose, new, now), damping, steps + 1

    # With no excess the first step stays at zero multipliers, and evaluates the dual there.
    zeros, one = jnp.zeros_like(slack), jnp.ones((), point.dtype)
    last = loops.while_loop(going, step, (_Dual(zeros, point, 0 * one, zeros), one, jnp.int32(0)))[
        0
    ]
    return last.pulls, last.stop
