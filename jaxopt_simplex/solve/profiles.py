"""Confidence intervals by profile likelihood.

A profile holds one parameter, fits the others, and moves it until the sum of squares has risen by
a threshold. The root of that rise is linear in the distance for a linear model, so the end is found
by a safeguarded secant method on it (Bates and Watts, "Nonlinear regression analysis and its
applications"). Each side of each parameter is a lane of one batch.
"""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core import loops
from ..core.arrays import PyTree, argmin, by_precision, divide, matmul, select, where
from ..core.checks import float_dtype, is_traced
from ..core.fit import Fit, shown
from ..core.status import Status
from ..host.black_box import BlackBox
from ..staging.cache import compiled, quietly, split, staged
from ..staging.tracing import flat_residuals
from ..tasks.losses import softened
from .batch import batch
from .profile_model import Model, Region


class Solution(NamedTuple):
    """What the profiles set out from. Rises of the sum of squares are in thresholds."""

    point: Array
    root: Array  # of the covariance, scaled so that a linear model's intervals are ± its norms
    rounding: Array  # a rise that the function's noise explains
    gain: Array  # a fall that shows a better fit
    sound: Array


class Lane(NamedTuple):
    """One side of one profile. Places are logarithms where the search works on those."""

    parameter: Array
    side: Array
    room: Array  # the distance to the bound, or to where the search gives up
    trial: Array  # the distance to try next
    inside: Array  # the furthest distance that is known to be within the interval
    place: Array  # the fit there
    direction: Array  # and how that changes with the distance
    outside: Array  # the nearest distance that is known not to be
    last: tuple[Array, Array]  # the latest distance, and the root of its rise
    steps: Array
    end: Array  # the parameter at the interval's end; NaN until it is found
    done: Array
    lowest: tuple[Array, Array]  # the least rise seen, and the point there


@dataclasses.dataclass(frozen=True)
class Profiles:
    """The search for the ends of intervals."""

    tolerance: float = 1e-3  # of the root of the rise; a last secant step gains three more digits
    narrowest: float = 1e-4  # a bracket this share of its distance holds a jump of the profile
    secant_steps: int = 8  # after these, every second step bisects
    growth: float = 8.0  # of the distance in one step, and its square after the secant steps
    max_steps: int = 80
    blind_step: float = 1e-3  # the first, as a share of a parameter that has no error bar
    horizon: tuple[float, float] = (1e15, 1e8)  # in first steps; an interval that long has no end
    window: float = 1e3  # of a refit, in half-widths

    def begin(self, domain: PyTree, solution: Solution) -> tuple[Region, Lane, Array]:
        """The region, all the lanes, and the window of a refit."""
        point = solution.point
        region, size = Region.about(domain, point), len(point)
        origin = _place(region, point)
        root = solution.root * where(np.array(region.logged), divide(1, point), 1)[None]
        reach = jnp.linalg.norm(root, axis=0)
        span = _place(region, region.upper) - _place(region, region.lower)
        scale = jnp.minimum(where(origin == 0, 1, jnp.abs(origin)), span)
        first = where(reach > 0, reach, self.blind_step * scale)
        overflow = float(np.log(jnp.finfo(point.dtype).max)) / 2

        def lane(index: Any, side: Any) -> Lane:
            bound = where(side < 0, region.lower, region.upper)
            room = side * (_place(region, bound) - origin)[index]
            horizon = by_precision(point, *self.horizon) * first[index]
            horizon = where(jnp.asarray(region.logged)[index], overflow, horizon)
            room = jnp.minimum(room, horizon)
            along = divide(matmul(divide(root[:, index], reach[index]), root), reach[index])
            direction = side * where(jnp.arange(size, dtype=index.dtype) == index, 1, along)
            zero, ended = jnp.zeros_like(room), ~(room > 0) | ~solution.sound
            end = where(ended & solution.sound & ~region.held[index], point[index], jnp.nan)
            bracket = jnp.minimum(first[index], room), zero, origin, direction, zero + jnp.inf
            state = (zero, zero), jnp.int32(0), end, ended, (zero, point)
            return Lane(index, side, room, *bracket, *state)

        sides = np.repeat([-1, 1], size).astype(point.dtype)
        lanes = jax.vmap(lane)(np.tile(np.arange(size, dtype=np.int32), 2), sides)
        # A last lane holds nothing, and sees a better fit that is too near for the others.
        free = jax.tree.map(lambda a: a[:1], lanes)
        free = free._replace(
            parameter=free.parameter + size, trial=0 * free.trial, done=~solution.sound[None]
        )
        lanes = jax.tree.map(lambda *a: jnp.concatenate(a), lanes, free)
        return region, lanes, jnp.concatenate(region.packing.pack(self.window * reach, 0))

    def ask(self, region: Region, solution: Solution, lane: Lane) -> tuple[PyTree, PyTree]:
        """The domain and the start of the next refit."""
        which = jnp.arange(len(solution.point), dtype=jnp.int32) == lane.parameter
        guess = _value(region, lane.place + (lane.trial - lane.inside) * lane.direction)
        guess = where(jnp.isfinite(guess), guess, solution.point)
        return region.holding(which, where(which, _at(region, solution, lane, lane.trial), guess))

    def tell(
        self, region: Region, solution: Solution, lane: Lane, x: PyTree, rise: Array, status: Array
    ) -> Lane:
        """Narrow the bracket by a refit's result, and choose the next distance."""
        point, trial = region.packing.unpack(jnp, x), lane.trial
        failed = (status == int(Status.INFEASIBLE)) | jnp.isnan(rise)
        rise = where(failed, jnp.inf, rise.astype(trial.dtype))
        height, (former, former_height) = jnp.sqrt(jnp.maximum(rise, 0)), lane.last
        within, place = height < 1, _place(region, point)
        chord = divide(place - lane.place, trial - lane.inside)
        inside, place, direction = select(
            within, (trial, place, chord), (lane.inside, lane.place, lane.direction)
        )
        # A start far from the profile may have led to another minimum. So the outer end of a
        # bracket that has closed on a jump is tried once more, from just inside.
        again = trial >= lane.outside
        outside = where(within, where(again, jnp.inf, lane.outside), trial)
        closed = outside - inside < self.narrowest * outside

        secant = trial + (1 - height) * (trial - former) / (height - former_height)
        late = lane.steps >= self.secant_steps
        trusted = (secant > inside) & (secant < outside) & jnp.isfinite(height - former_height)
        furthest = jnp.minimum(where(late, self.growth**2, self.growth) * inside, lane.room)
        outward = where(trusted & ~(late & (lane.steps % 4 == 3)), secant, jnp.inf)
        middle = where(inside > 0, jnp.sqrt(inside) * jnp.sqrt(outside), outside / self.growth)
        between = where(trusted & ~(late & (lane.steps % 2 == 1)), secant, middle)
        following = where(outside < jnp.inf, between, jnp.minimum(outward, furthest))

        met = jnp.abs(height - 1) <= self.tolerance + jnp.minimum(solution.rounding / 2, 0.02)
        open_ended, jumped = within & (trial >= lane.room), again & ~within
        close = trusted & (jnp.abs(secant - trial) < 0.05 * trial)
        end = _at(region, solution, lane, where(jumped, inside, where(close, secant, trial)))
        end = where(
            open_ended, where(lane.side < 0, region.lower, region.upper)[lane.parameter], end
        )
        found = met | open_ended | jumped
        # A refit that was cut short says only that the profile is no higher.
        invalid = status == int(Status.INVALID_INPUT)
        known = found & (open_ended | (status != int(Status.MAX_EVALS))) & ~invalid
        over = (lane.steps + 1 >= self.max_steps) | (lane.parameter == len(point))
        return lane._replace(
            trial=where(closed, outside, following),
            inside=inside,
            place=place,
            direction=direction,
            outside=outside,
            last=(trial, height),
            steps=lane.steps + 1,
            end=where(known, end, jnp.nan),
            done=found | invalid | over | (rise < -solution.gain),
            lowest=select(rise < lane.lowest[0], (rise, point), lane.lowest),
        )


def _place(region: Region, point: Array) -> Array:
    logged = np.array(region.logged)
    return where(logged, jnp.log(where(logged, point, 1)), point) if logged.any() else point


def _value(region: Region, place: Array) -> Array:
    logged = np.array(region.logged)
    return where(logged, jnp.exp(where(logged, place, 0)), place) if logged.any() else place


def _at(region: Region, solution: Solution, lane: Lane, distance: Array) -> Array:
    """The lane's parameter at this distance from the solution."""
    point = _value(region, _place(region, solution.point) + lane.side * distance)
    return jnp.take(jnp.clip(point, region.lower, region.upper), lane.parameter, mode="clip")


class _Ends(NamedTuple):
    low: PyTree
    high: PyTree
    rise: Array  # the least that any profile saw
    x: PyTree  # and where
    better: Array


def _gathered(region: Region, solution: Solution, lanes: Lane) -> _Ends:
    rise, point = (column[argmin(lanes.lowest[0])] for column in lanes.lowest)
    better = rise < -solution.gain
    low, high = where(better, jnp.nan, lanes.end[:-1]).reshape(2, -1)
    tree = region.packing.tree
    return _Ends(tree(low), tree(high), rise, tree(point), better)


def _solution(xp: Any, fit: Fit, level: float) -> tuple[Solution, Any]:
    """It also gives the threshold."""
    own, bar = fit._needed("intervals()"), fit._threshold(xp, level)
    variance, rounding, root = map(xp.asarray, (own.variance, own.rounding, own.root))
    status = xp.asarray(fit.status)
    sound = (bar > 0) & (status != int(Status.INFEASIBLE)) & (status != int(Status.INVALID_INPUT))
    bar = xp.where(sound, bar, 1)
    # A hundredth of a variance is a tenth of a standard error.
    gain = xp.maximum(0.01 * variance, rounding) / bar
    root = xp.where(sound, xp.sqrt(bar) * root, 0)
    return Solution(xp.asarray(own.point), root, rounding / bar, gain, sound), bar


def _as_one_program(model: Model, fit: Fit, level: "_Level") -> _Ends:
    model, fit = jax.lax.stop_gradient((model, fit))
    search, (solution, bar) = Profiles(), _solution(jnp, fit, level.value)
    region, lanes, width = search.begin(model.domain, solution)

    def step(lane: Lane) -> Lane:
        found = model.refit(*search.ask(region, solution, lane), width)
        rise = (found.fun - fit.fun) / bar
        return search.tell(region, solution, lane, found.x, rise, found.status)

    follow = functools.partial(loops.while_loop, lambda lane: ~lane.done, step)
    return _gathered(region, solution, batch(follow)(lanes))


@dataclasses.dataclass(frozen=True)
class _Level:
    """A number that is part of a program's key."""

    value: float


_begin, _ask, _tell = (compiled(getattr(Profiles(), name)) for name in ("begin", "ask", "tell"))
_gather = compiled(_gathered)


def _in_turn(model: Model, fit: Fit, level: float) -> _Ends:
    """With a black box, each refit is a direct call."""
    if is_traced(fit, model):
        raise TypeError("intervals() cannot call a black box from jit or vmap. Call it outside.")
    solution, bar = _solution(np, fit, level)
    dtype = float_dtype(fit.x)
    solution = jax.tree.map(
        lambda a: np.asarray(a, a.dtype if a.dtype == bool else dtype), solution
    )
    region, lanes, width = _begin(model.domain, solution)
    if solution.sound:
        _check_unchanged(model, region, solution, float(fit.fun), float(bar))
    ended, lanes = [], jax.device_get(lanes)
    for row in range(len(lanes.done)):
        lane = jax.tree.map(lambda a, row=row: a[row], lanes)
        while not lane.done:
            domain, start = _ask(region, solution, lane)
            found = model.refit(domain, start, width)
            rise = np.asarray(
                np.clip((float(found.fun) - float(fit.fun)) / bar, -1e30, 1e30), dtype
            )
            lane = _tell(region, solution, lane, found.x, rise, found.status)
        ended.append(lane)
    return _gather(region, solution, jax.tree.map(lambda *a: np.stack(a), *ended))


def _check_unchanged(
    model: Model, region: Region, solution: Solution, fun: float, bar: float
) -> None:
    """A black box cannot be copied, and may by now close over other data."""
    if not isinstance(box := model.calls[0], BlackBox):
        return
    packed = jax.tree.map(np.array, region.packing.pack(solution.point))
    residuals = flat_residuals(
        np, box(tuple(a[None] for a in packed) if box.vectorized else packed)
    )
    now = float(np.sum(np.square(np.asarray(softened(residuals, model.loss, model.f_scale)))))
    if not abs(now - fun) <= float(solution.gain) * bar + 1e-5 * fun:
        raise ValueError(
            f"The black box now gives a sum of squares of {now:.8g} at x, and gave {fun:.8g} in "
            "the fit. Call intervals() before its model or data change, or pass the data in args."
        )


def intervals(recall: Callable[[], Model], fit: Fit, level: float) -> tuple[PyTree, PyTree]:
    """The low and the high ends, with a warning if a profile finds a better fit."""
    model = recall()
    if model.on_host:
        ends = _in_turn(model, fit, level)
    else:
        own = dataclasses.replace(fit, history=None, details=None)
        numbers, skeletons = zip(*map(split, (model, own, _Level(level))), strict=True)
        ends = quietly(staged(_as_one_program, *skeletons).here, *numbers)
    if not is_traced(ends) and ends.better:
        fun = float(fit.fun) + float(ends.rise) * float(fit._threshold(np, level))
        warnings.warn(
            f"A profile found a better fit, so the intervals are NaN: fun = {fun:.6g} against "
            f"{float(fit.fun):.6g}, at x = {shown(ends.x)}. Fit again from there, as x0.",
            RuntimeWarning,
            stacklevel=3,
        )
    return ends.low, ends.high
