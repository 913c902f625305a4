"""Restarted covariance adaptation and differential evolution, taking turns on one batch size.

Runs of four kinds share the evaluations, after Hansen's BIPOP-CMA-ES: wide ones whose population
doubles, for a trend under ripples; local ones from random points, for basins with no trend; ones
near the best point, for finer ripples; and differential evolution. A run is dropped as soon as its
values vary far less than they trail the best, so only a winner pays for the last digits.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...core import loops, random
from ...core.arrays import (
    MAX_COUNT,
    accelerated,
    argmin,
    by_precision,
    eps,
    horizon,
    once,
    row,
    select,
    where,
)
from ...core.ledger import Answer, Query
from ...core.method import Stepper
from ...core.problem import Problem
from ...core.space import Space
from ..comparison import same_place
from . import cma
from . import differential_evolution as de
from .generation import Summary, usual_budget, usual_population

_KINDS = WIDE, _LOCAL, _NEAR, _POPULATION = range(4)
#: Each kind's share of the evaluations.
_SHARES = (0.35, 0.15, 0.25, 0.25)
#: The first step size of each kind of Gaussian, in spreads, lies between these.
_SIGMAS = ((0.2, 0.2), (0.02, 0.2), (0.003, 0.12))
#: A run has converged at this size in spreads, in float64 and float32. One that only confirms the
#: best value need not find its last digits again, if its values vary by the third share or less.
_FINAL_SIZE, _CONFIRMING_SIZE, _SMOOTH = (1e-13, 1e-8), (1e-6, 1e-4), (1e-10, 1e-6)
#: A run is hopeless if it trails by this many times its range for each variable, and is dropped
#: after this many such generations. The first of each pair holds while all runs agree: one that is
#: slowly learning a narrow valley must not be taken for a second optimum.
_TRAILING, _CALM = (1000, 5), (20, 3)
#: Generations without a lower median that end differential evolution.
_STALE_POPULATION = 50
#: Values this many times their noise apart are equal.
_ROUNDING = 16
#: Before agreement counts, this many points for each variable, and one more, cover the window.
_COVER = 100
#: A look at part of the domain ends after the usual budget divided by this has brought nothing.
_BRIEF_PATIENCE = 16


class Progress(NamedTuple):
    """The progress of one run."""

    point: Array  # its best
    value: Array
    median: Array  # the lowest of its generations' medians
    stale: Array  # generations since that fell
    calm: Array  # generations in a row whose values varied too little to matter


class Tally(NamedTuple):
    """What the runs that have ended say together."""

    point: Array  # the best end
    value: Array
    kind: Array  # of the run that found it
    found_at: Array  # in batches
    runs: Array
    hits: Array  # independent runs that ended at `value`
    misses: Array  # and those that ended elsewhere
    scale: Array  # the range of the first generation whose values varied


class Runs(NamedTuple):
    """The state of `Evolution`. Search files store its arrays by name: see `host.search_file`.

    In those names, `herd` is the population of differential evolution, and `watch` a `Progress`.
    """

    seed: Array
    gaussian: cma.Gaussian
    gaussian_watch: Progress
    herd: de.Population
    herd_watch: Progress
    kind: Array  # of the Gaussian's run
    herding: Array  # whether it is differential evolution's turn
    doublings: Array
    spent: Array  # batches, by kind
    generations: Array
    last: Array  # the best point of the run that ended last
    tally: Tally

    @property
    def batches(self) -> Array:
        return self.spent.sum(dtype=jnp.int32)


@dataclasses.dataclass(frozen=True)
class Evolution(Stepper[Runs]):
    """It asks for `batch` points at a time, for ever: its driver ends it by `settled`.

    Where padding is free and `batch` is the usual population, it may ask for up to `together`
    batches of one generation at once. That is a power of two.
    """

    batch: int
    shares: tuple[float, ...] = dataclasses.field(default=_SHARES, kw_only=True)
    together: int = dataclasses.field(default=1, kw_only=True)

    def working_set(self, problem: Problem) -> int:
        space = problem.space
        rows = 3 * self._capacity(space) + self._members(space) + min(space.dim, cma.DENSE_LIMIT)
        return rows * space.size

    def init(self, problem: Problem, start: Array, seed: Array) -> Runs:
        space, none = problem.space, jnp.int32(0)
        watch = _watch(start)
        sigma, population = (
            jnp.full((), _SIGMAS[WIDE][0], start.dtype),
            jnp.int32(self._least(space)),
        )
        gaussian = cma.blank(space, self._capacity(space))
        return Runs(
            seed=seed,
            gaussian=cma.begin(space, gaussian, start, sigma, population),
            gaussian_watch=watch,
            herd=de.begin(space.sample(seed, self._members(space))),
            herd_watch=watch,
            kind=jnp.int32(WIDE),
            herding=jnp.array(False),
            doublings=none,
            spent=jnp.zeros(len(_KINDS), jnp.int32),
            generations=none,
            last=start,
            tally=Tally(start, watch.value, none, none, none, none, none, jnp.zeros_like(sigma)),
        )

    def ask(self, problem: Problem, state: Runs) -> Query:
        points = problem.space.project(self._propose(problem.space, state)[0])
        if self.together == 1:
            return Query(points)
        rows = jnp.arange(len(points), dtype=jnp.int32)
        return Query(points, rows < self._asked(problem.space, state))

    def tell(self, problem: Problem, state: Runs, answer: Answer) -> Runs:
        space, points, values = problem.space, answer.points, answer.values
        wanted, draws, controls = self._propose(space, state)
        lane = argmin(values)

        def seen(watch: Progress) -> Progress:
            best = watch._replace(point=row(points, lane), value=row(values, lane))
            return select(best.value < watch.value, best, watch)

        def population_turn() -> Runs:
            herd = de.gather(state.herd, controls, points[: len(controls)], values[: len(controls)])
            return state._replace(herd=herd, herd_watch=seen(state.herd_watch))

        def gaussian_turn() -> Runs:
            gaussian = cma.gather(state.gaussian, draws, wanted - points, values)
            return state._replace(gaussian=gaussian, gaussian_watch=seen(state.gaussian_watch))

        told = select(state.herding, population_turn(), gaussian_turn())
        turn = jnp.arange(len(_KINDS), dtype=jnp.int32) == _turn(state)
        spent = state.spent + turn.astype(jnp.int32) * (self._asked(space, state) // self.batch)
        told = told._replace(seed=random.fold(state.seed, 0), spent=spent)
        full = told.herd.filled == len(told.herd.values)
        full |= told.gaussian.filled >= told.gaussian.population
        if accelerated() and not problem.on_host:
            # A branch would make a GPU wait for the host, and there most batches are generations.
            return select(full, self._close(problem, told), told)
        return loops.cond(full, lambda: self._close(problem, told), lambda: told)

    def settled(self, problem: Problem, state: Runs, budget: Array) -> Array:
        """Whether independent runs agree, or nothing has improved for long.

        If the user chose the budget, agreement counts only while no run has ended elsewhere.
        """
        tally, usual = state.tally, usual_budget(problem.space.dim, problem.lanes)
        agreed = _unanimous(tally) & (tally.hits >= where(problem.budgeted, 8, 4))
        chosen = jnp.maximum(jnp.minimum(budget, min(10 * usual, MAX_COUNT)), usual // 3)
        agreed |= (tally.hits >= 6) & (state.doublings >= 3) & ~jnp.asarray(problem.budgeted)
        # Two runs may agree by chance. Each further one shortens the wait.
        patience = where(problem.budgeted, chosen, budget // (3 * jnp.maximum(tally.hits - 1, 1)))
        # While the function has shown only one value, any point may be the one that differs.
        patience = where(tally.scale > 0, patience, jnp.minimum(budget, usual))
        patience = where(problem.brief, usual // _BRIEF_PATIENCE, patience)
        agreed |= _unanimous(tally) & (tally.hits >= 3) & problem.brief
        agreed &= self.covered(problem, state)
        return (agreed | self._quiet(state, patience)) & caught_up(state)

    def covered(self, problem: Problem, state: Runs) -> Array:
        """Whether the window has been sampled evenly enough to trust runs that agree."""
        enough = state.spent[_POPULATION] >= _COVER * (min(problem.space.dim, 9) + 1) // self.batch
        varied = (state.tally.scale > 0) | (problem.limits is not None)
        return (enough & varied) | problem.brief

    def confirmed(self, state: Runs, budget: Array) -> Array:
        """Whether the best value counts as converged, when the budget is about to end."""
        tally = state.tally
        quiet = self._quiet(state, budget // 4) & (tally.runs >= 3)
        return ((tally.hits >= 3) | quiet | (tally.scale == 0)) & caught_up(state)

    def independent(self, state: Runs) -> Array:
        """Whether the Gaussian's run began without knowledge of the best point."""
        return state.kind != _NEAR

    def adopt(self, state: Runs, point: Array, value: Array, margin: Array, votes: Array) -> Runs:
        """Take note of where another method has ended."""
        return state._replace(tally=_record(state, point, value, margin, votes))

    def forget(self, state: Runs, point: Array, value: Array) -> Runs:
        """Drop all values but this one, because the function has changed."""
        none = jnp.int32(0)
        tally = state.tally._replace(point=point, value=value, hits=none, misses=none)
        return state._replace(
            gaussian_watch=_watch(point),
            herd=de.begin(state.herd.points),
            herd_watch=_watch(point),
            tally=tally._replace(found_at=state.batches),
        )

    def _quiet(self, state: Runs, evaluations: Array) -> Array:
        waited = state.batches - state.tally.found_at
        return (waited >= evaluations // self.batch) & (state.tally.runs > 0)

    def _propose(self, space: Space, state: Runs) -> tuple[Array, Array, Array]:
        rows, members = self._rows(space)
        draws, sampled = cma.propose(space, state.gaussian, state.seed, rows)
        # The very first point is the start itself.
        first = (jnp.arange(rows) == 0) & (state.batches == 0)
        at_start = (jnp.zeros_like(draws), state.gaussian.mean[None])
        draws, sampled = select(first, at_start, (draws, sampled))
        controls, trials = de.propose(state.herd, state.seed, members)
        trials = jnp.concatenate([trials, sampled[members:]])
        return once(where(state.herding, trials, sampled)), draws, controls

    def _rows(self, space: Space) -> tuple[int, int]:
        """The rows of a query, and how many of them differential evolution fills."""
        rows = min(self.together * self.batch, self._capacity(space))
        return rows, min(rows, self._members(space))

    def _asked(self, space: Space, state: Runs) -> Array | int:
        """The rows of the next query that are not padding."""
        rows, members = self._rows(space)
        if rows == self.batch:
            return rows
        return where(state.herding, members, jnp.minimum(state.gaussian.population, rows))

    def _close(self, problem: Problem, state: Runs) -> Runs:
        """End a generation, and its run if that is over; then choose whose turn it is."""
        space = problem.space

        def population_turn() -> tuple[Runs, Summary]:
            herd, summary = de.adapt(space, state.herd)
            return state._replace(herd=herd), summary

        def gaussian_turn() -> tuple[Runs, Summary]:
            gaussian, summary = cma.adapt(space, state.gaussian)
            return state._replace(gaussian=gaussian), summary

        founding = state.herd.founding
        state, summary = select(state.herding, population_turn(), gaussian_turn())
        watch, tally, over = _judge(
            space, state, once(summary), self._overdue(state), self._leeway()
        )
        # The first generation of a population covers the window. It evolves only if it leads.
        sampled = state.herding & founding & self._covering(problem, state)
        sampled &= watch.value >= tally.value - _ROUNDING * _noise(watch.value)
        watches = (state.gaussian_watch, watch), (watch, state.herd_watch)
        gaussian_watch, herd_watch = select(state.herding, *watches)
        state = state._replace(
            gaussian_watch=gaussian_watch,
            herd_watch=herd_watch,
            generations=state.generations + 1,
            tally=tally,
        )
        state = select(over | sampled, self._restart(space, state, watch.point), state)
        # An easy problem is over before differential evolution joins in.
        joined = ~_unanimous(tally) | (state.batches > 2000 * space.dim // self.batch)
        spent, shares = state.spent.astype(summary.size.dtype), self._shares(state)
        behind = spent[_POPULATION] * shares.sum() < shares[_POPULATION] * spent.sum()
        return state._replace(herding=(joined & behind) | self._covering(problem, state))

    def _covering(self, problem: Problem, state: Runs) -> Array:
        """Whether a run has ended, and nothing has yet shown that there is another optimum."""
        return (state.tally.runs > 0) & _unanimous(state.tally) & ~self.covered(problem, state)

    def _restart(self, space: Space, state: Runs, last: Array) -> Runs:
        """Replace the run whose turn it was; a Gaussian's by the kind furthest behind."""
        dtype, least = last.dtype, self._least(space)
        first = state.spent[_POPULATION] * self.batch
        points = space.cover(random.fold(state.seed, 1), first, self._members(space))
        depth, crowd = random.uniform(random.fold(state.seed, 2), (2,), dtype)
        kind, doublings = self._next_run(state)
        most = (self._capacity(space) // least).bit_length() - 1
        wide = jnp.minimum(doublings + 1, most)
        near = jnp.minimum((crowd * (wide + 1).astype(dtype)).astype(jnp.int32), wide)
        growth = row(jnp.stack([wide, jnp.int32(0), near]), kind)
        low, high = row(jnp.array(_SIGMAS, dtype), kind)
        mean = where(kind == _NEAR, state.tally.point, space.sample(state.seed, 1)[0])
        gaussian = cma.begin(
            space, state.gaussian, mean, low * (high / low) ** depth, least << growth
        )
        return select(
            state.herding,
            state._replace(herd=de.begin(points), herd_watch=_watch(last)),
            state._replace(
                gaussian=gaussian, gaussian_watch=_watch(last), kind=kind, doublings=doublings
            ),
        )._replace(last=last)

    def _next_run(self, state: Runs) -> tuple[Array, Array]:
        """The kind of the next Gaussian's run, and how often the population has then doubled."""
        kind = argmin((state.spent.astype(state.last.dtype) / self._shares(state))[:_POPULATION])
        # Local runs are the cheapest, and the likeliest to show that there is a second optimum.
        kind = where(_unanimous(state.tally), _LOCAL, kind)
        return kind, state.doublings + (kind == WIDE).astype(jnp.int32)

    def _overdue(self, state: Runs) -> Array | bool:
        """Whether the run whose turn it is must end, however it fares."""
        return False

    def _leeway(self) -> Array | float:
        """How far above its minimum the best end may lie, if another method left it."""
        return 0.0

    def _shares(self, state: Runs) -> Array:
        """The kind of run that found the best point gets a double share."""
        shares = jnp.array(self.shares, state.last.dtype)
        return where(
            jnp.arange(len(_KINDS), dtype=jnp.int32) == state.tally.kind, 2 * shares, shares
        )

    def _least(self, space: Space) -> int:
        return self._whole_batches(usual_population(space.dim))

    def _capacity(self, space: Space) -> int:
        """The largest population. Each generation's update costs as if it were this large."""
        factor = 32 if space.dim <= 20 else 8 if space.dim <= cma.DENSE_LIMIT else 2
        fits = factor * usual_population(space.dim) // self._least(space)
        return self._least(space) << (max(fits, 1).bit_length() - 1)

    def _members(self, space: Space) -> int:
        # A small one that restarts often beat 3 and 4 times the usual population.
        return self._whole_batches(2 * usual_population(space.dim))

    def _whole_batches(self, count: int) -> int:
        return -(-count // self.batch) * self.batch


def _watch(point: Array) -> Progress:
    worst = jnp.full((), jnp.inf, point.dtype)
    return Progress(point, worst, worst, jnp.int32(0), jnp.int32(0))


def _turn(state: Runs) -> Array:
    return where(state.herding, _POPULATION, state.kind)


def _noise(value: Array) -> Array:
    return where(value < jnp.inf, 4 * eps(value) * jnp.abs(value), 0)


def _unanimous(tally: Tally) -> Array:
    return tally.misses == 0


def caught_up(state: Runs) -> Array:
    """Whether no run that is still going is ahead of those that have ended."""
    ahead = jnp.minimum(state.gaussian_watch.value, state.herd_watch.value)
    return ahead >= state.tally.value - _ROUNDING * _noise(ahead)


def _judge(
    space: Space, state: Runs, summary: Summary, overdue: Array | bool, leeway: Array | float
) -> tuple[Progress, Tally, Array]:
    """The run's progress and the tally after a generation, and whether the run is over."""
    tally, kind = state.tally, _turn(state)
    scale = where(tally.scale > 0, tally.scale, summary.range)
    watch, given_up = _track(space, state, summary)
    shrunk = _converged(state, summary, watch.value - tally.value, scale)
    over = given_up | overdue | shrunk | ~(summary.size < horizon(scale))

    margin = _ROUNDING * _noise(watch.value) + eps(scale) * scale + leeway
    margin += where(shrunk, 10 * summary.range, 0)
    same = (
        _unanimous(tally) & shrunk & (tally.hits > 0) & same_place(space, watch.point, tally.point)
    )
    margin, over = once((where(same, jnp.inf, margin), over))
    ended = _record(state, watch.point, watch.value, margin, (kind != _NEAR) & (scale > 0))
    finder = where(watch.value - tally.value < -margin, kind, tally.kind)
    ended = ended._replace(runs=tally.runs + 1, kind=finder)
    return watch, select(over, ended, tally)._replace(scale=scale), over


def _track(space: Space, state: Runs, summary: Summary) -> tuple[Progress, Array]:
    """The progress of the run whose turn it is, and whether it is stuck or cannot catch up."""
    watch = select(state.herding, state.herd_watch, state.gaussian_watch)
    alone, n = _unanimous(state.tally), max(space.dim, 2)
    noise, gap = _noise(watch.value), watch.value - state.tally.value
    hopeless = (n * where(alone, *_TRAILING)).astype(gap.dtype) * summary.range < gap
    calm = once((summary.range <= noise) | hopeless)
    watch = watch._replace(
        median=jnp.minimum(watch.median, summary.median),
        stale=where(summary.median < watch.median - noise, 0, watch.stale + 1),
        calm=where(calm, watch.calm + 1, 0),
    )
    patience = where(alone, 4, 1) * (15 + 40 * n // state.gaussian.population)
    stuck = watch.stale > where(state.herding, _STALE_POPULATION, patience)
    return watch, stuck | (watch.calm >= where(hopeless & alone, *_CALM))


def _converged(state: Runs, summary: Summary, gap: Array, scale: Array) -> Array:
    """Whether a run, which is `gap` above the best end, has shrunk to a point."""
    smooth = summary.range < by_precision(gap, *_SMOOTH) * scale
    # With no gap and no hit, the best end is only this run's own point, as a descent left it.
    confirming = where(state.tally.hits > 0, gap >= 0, smooth & (gap > 0)) & (_turn(state) != _NEAR)
    size = where(confirming, by_precision(gap, *_CONFIRMING_SIZE), by_precision(gap, *_FINAL_SIZE))
    level = (summary.range < eps(gap) ** 1.25 * scale) & (summary.range > 0)
    return once((summary.size <= size) | (confirming & level))


def _record(state: Runs, point: Array, value: Array, margin: Array, independent: Array) -> Tally:
    """Add the end of a run. Values within `margin` of each other agree."""
    tally, now = state.tally, state.batches
    gap, vote = value - tally.value, (independent & (value < jnp.inf)).astype(jnp.int32)
    better, worse = once((gap < -margin, gap > margin))
    return tally._replace(
        point=where(gap < 0, point, tally.point),
        value=jnp.minimum(value, tally.value),
        found_at=where(better, now, tally.found_at),
        hits=where(better, vote, where(worse, tally.hits, tally.hits + vote)),
        misses=tally.misses + where(better, tally.hits, where(worse, vote, 0)),
    )
