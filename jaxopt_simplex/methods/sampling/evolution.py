"""Covariance adaptation with restarts, after Hansen's BIPOP-CMA-ES.

Runs of three kinds share the evaluations: wide ones whose population grows, for a trend under
ripples; local ones from random points, for basins with no trend; and ones near the best point, for
finer ripples. A run is dropped as soon as its values vary far less than they trail the best, so
only a winner pays for the last digits.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...core import loops, random
from ...core.arrays import accelerated, argmin, by_precision, eps, horizon, once, row, select, where
from ...core.ledger import Answer, Query
from ...core.method import Stepper
from ...core.problem import Problem
from ...core.space import Space
from . import cma
from .generation import Summary, usual_population

WIDE, LOCAL, NEAR = range(3)


class Run(NamedTuple):
    """The progress of one run."""

    kind: Array
    point: Array  # its best
    value: Array
    median: Array  # the lowest of its generations' medians
    stale: Array  # generations since that fell
    calm: Array  # generations in a row whose values varied too little to matter

    @classmethod
    def at(cls, point: Array, kind: Array) -> "Run":
        worst = jnp.full((), jnp.inf, point.dtype)
        return cls(kind, point, worst, worst, jnp.int32(0), jnp.int32(0))


class Tally(NamedTuple):
    """What the runs that have ended say together."""

    point: Array  # the best end
    value: Array
    found_at: Array  # in batches
    runs: Array
    hits: Array  # independent runs that ended at `value`
    misses: Array  # and those that ended elsewhere
    scale: Array  # the range of the first generation whose values varied


class Runs(NamedTuple):
    """The state of `Evolution`."""

    seed: Array
    gaussian: cma.Gaussian
    run: Run
    last: Run  # the one that ended last
    doublings: Array
    spent: Array  # batches, by kind
    generations: Array
    tally: Tally

    @property
    def batches(self) -> Array:
        return self.spent.sum(dtype=jnp.int32)

    @property
    def leading(self) -> Array:
        """Whether the present run is ahead of those that have ended."""
        return self.run.value < self.tally.value - _noise(self.run.value)


@dataclasses.dataclass(frozen=True)
class Evolution(Stepper[Runs]):
    """It asks for `batch` points at a time, for ever.

    Where padding is free, it may ask for up to `together` batches of one generation at once. That
    is a power of two. Each pair of settings is for float64 and float32.
    """

    batch: int
    _: dataclasses.KW_ONLY
    together: int = 1
    shares: tuple[float, ...] = (0.45, 0.25, 0.3)  # of the evaluations, by kind
    #: The first step size of each kind, in spreads, lies between these.
    sigmas: tuple[tuple[float, float], ...] = ((0.2, 0.2), (0.02, 0.2), (0.003, 0.12))
    doublings: int = 0  # that the population skips after the first run
    growth: int = 32  # the largest population, in usual ones; less in many variables
    final_size: tuple[float, float] = (1e-13, 1e-8)  # in spreads
    confirming_size: tuple[float, float] = (1e-6, 1e-4)  # for a run that has not found a new best
    #: A run is hopeless if it trails by this many times its range for each variable.
    trailing: float = 5
    patience: int = 15  # generations without a lower median, beside 40 n / population
    ended: Array | bool = False  # the present run is to end with this generation

    def working_set(self, problem: Problem) -> int:
        space = problem.space
        return (3 * self._capacity(space) + min(space.dim, cma.DENSE_LIMIT)) * space.size

    def init(self, problem: Problem, start: Array, seed: Array) -> Runs:
        space, none, run = problem.space, jnp.int32(0), Run.at(start, jnp.int32(WIDE))
        sigma = jnp.full((), self.sigmas[WIDE][0], start.dtype)
        blank, population = cma.blank(space, self._capacity(space)), jnp.int32(self._least(space))
        tally = Tally(start, run.value, none, none, none, none, jnp.zeros_like(sigma))
        gaussian, spent = cma.begin(space, blank, start, sigma, population), jnp.zeros(3, jnp.int32)
        return Runs(seed, gaussian, run, run, jnp.int32(self.doublings), spent, none, tally)

    def ask(self, problem: Problem, state: Runs) -> Query:
        points = problem.space.project(self.propose(problem.space, state)[1])
        if self.together == 1:
            return Query(points)
        return Query(points, jnp.arange(len(points), dtype=jnp.int32) < state.gaussian.population)

    def tell(self, problem: Problem, state: Runs, answer: Answer) -> Runs:
        draws, wanted = self.propose(problem.space, state)
        lane, batches = argmin(answer.values), jnp.minimum(state.gaussian.population, len(draws))
        seen = state.run._replace(point=row(answer.points, lane), value=row(answer.values, lane))
        turn = jnp.arange(3, dtype=jnp.int32) == state.run.kind
        told = state._replace(
            seed=random.fold(state.seed, 0),
            gaussian=cma.gather(state.gaussian, draws, wanted - answer.points, answer.values),
            run=select(seen.value < state.run.value, seen, state.run),
            spent=state.spent + where(turn, batches // self.batch, 0),
        )
        full = told.gaussian.filled >= told.gaussian.population
        if accelerated() and not problem.on_host:
            # A branch would make a GPU wait for the host, and there most batches are generations.
            return select(full, self._close(problem.space, told), told)
        return loops.cond(full, lambda: self._close(problem.space, told), lambda: told)

    def propose(self, space: Space, state: Runs) -> tuple[Array, Array]:
        """The draws of the next batch, and their points before the projection."""
        rows = min(self.together * self.batch, self._capacity(space))
        draws, points = cma.propose(space, state.gaussian, state.seed, rows)
        # The very first point is the start itself.
        first = (jnp.arange(rows) == 0) & (state.batches == 0)
        at_start = jnp.zeros_like(draws), state.gaussian.mean[None]
        return once(select(first, at_start, (draws, points)))

    def _close(self, space: Space, state: Runs) -> Runs:
        """End a generation, and its run if that is over."""
        gaussian, summary = cma.adapt(space, state.gaussian)
        run, tally, over = self._judge(space, state, once(summary))
        state = state._replace(
            gaussian=gaussian, run=run, tally=tally, generations=state.generations + 1
        )
        return select(over, self._restart(space, state), state)

    def _judge(self, space: Space, state: Runs, summary: Summary) -> tuple[Run, Tally, Array]:
        """The run and the tally after a generation, and whether the run is over."""
        run, tally, n = state.run, state.tally, max(space.dim, 2)
        scale = where(tally.scale > 0, tally.scale, summary.range)
        noise, gap = _noise(run.value), run.value - tally.value
        # The first run may be slowly learning a narrow valley that a descent has gone down.
        hopeless = (n * self.trailing * summary.range < gap) & (tally.runs > 0)
        run = run._replace(
            median=jnp.minimum(run.median, summary.median),
            stale=where(summary.median < run.median - noise / 16, 0, run.stale + 1),
            calm=where((summary.range <= noise / 16) | hopeless, run.calm + 1, 0),
        )
        patience = self.patience + 40 * n // state.gaussian.population
        stuck = (run.stale > where(tally.runs > 0, patience, 4 * patience)) | (run.calm >= 3)
        confirming = (gap >= 0) & (tally.runs > 0) & (run.kind != NEAR)
        sizes = by_precision(gap, *self.confirming_size), by_precision(gap, *self.final_size)
        shrunk = summary.size <= where(confirming, *sizes).astype(gap.dtype)
        over = once(stuck | shrunk | self.ended | ~(summary.size < horizon(scale)))

        margin = noise + eps(scale) * scale + where(shrunk, 10 * summary.range, 0)
        ended = noted(state, run.point, run.value, margin, (run.kind != NEAR) & (scale > 0))
        tally = select(over, ended._replace(runs=tally.runs + 1), tally)
        return run, tally._replace(scale=scale), over

    def _restart(self, space: Space, state: Runs) -> Runs:
        """Begin a run of the kind that is furthest behind its share."""
        dtype, least = state.run.value.dtype, self._least(space)
        depth, crowd = random.uniform(random.fold(state.seed, 2), (2,), dtype)
        # The first run, with its small population, is no wide one.
        kind = argmin(state.spent.astype(dtype) / jnp.array(self.shares, dtype))
        kind = where((state.tally.runs == 1) & (self.doublings > 0), WIDE, kind)
        doublings = state.doublings + (kind == WIDE).astype(jnp.int32)
        wide = jnp.minimum(doublings, (self._capacity(space) // least).bit_length() - 1)
        near = jnp.minimum((crowd * (wide + 1).astype(dtype)).astype(jnp.int32), wide)
        population = least << row(jnp.stack([wide, jnp.int32(0), near]), kind)
        low, high = row(jnp.array(self.sigmas, dtype), kind)
        mean = where(kind == NEAR, state.tally.point, space.sample(state.seed, 1)[0])
        gaussian = cma.begin(space, state.gaussian, mean, low * (high / low) ** depth, population)
        return state._replace(
            gaussian=gaussian, run=Run.at(mean, kind), last=state.run, doublings=doublings
        )

    def _least(self, space: Space) -> int:
        return -(-usual_population(space.dim) // self.batch) * self.batch

    def _capacity(self, space: Space) -> int:
        """The largest population. Each generation's update costs as if it were this large."""
        growth = min(self.growth, max(2, 32 * 32 // max(space.dim, 1)))
        fits = growth * usual_population(space.dim) // self._least(space)
        return self._least(space) << (max(fits, 1).bit_length() - 1)


def noted(state: Runs, point: Array, value: Array, margin: Array, independent: Array) -> Tally:
    """The tally with one more end. Values within `margin` of each other agree."""
    tally = state.tally
    gap, vote = value - tally.value, (independent & (value < jnp.inf)).astype(jnp.int32)
    better, worse = once((gap < -margin, gap > margin))
    return tally._replace(
        point=where(gap < 0, point, tally.point),
        value=jnp.minimum(value, tally.value),
        found_at=where(better, state.batches, tally.found_at),
        hits=where(better, vote, where(worse, tally.hits, tally.hits + vote)),
        misses=tally.misses + where(better, tally.hits, where(worse, vote, 0)),
    )


def _noise(value: Array) -> Array:
    """Values this far apart are equal."""
    return where(value < jnp.inf, 64 * eps(value) * jnp.abs(value), 0)
