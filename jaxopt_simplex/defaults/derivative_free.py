"""The default without gradients: evolution to explore, and finite-difference descent to polish.

It opens with a few descents from different starts, which is the cheapest way to solve a smooth
bowl and to learn that a function is not one. After that, `Evolution` runs in stretches, and a
descent follows each stretch that finds a new best point. Between stretches come jumps along single
variables, and more descents from random points: see `exploration`.

In a wide batch the populations are as large as the batch, and descents run side by side.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..core import random
from ..core.arrays import MAX_COUNT, count, row, select, where
from ..core.ledger import Answer, Entry, Ledger, best_of
from ..core.method import Method, Outcome, drive
from ..core.problem import Problem
from ..methods.comparison import Comparison, ahead, distance, same_place
from ..methods.direct.poll import poll_cost
from ..methods.discrete import descent
from ..methods.discrete.neighbours import Moves
from ..methods.islands import rounds
from ..methods.local.descent import Standing
from ..methods.local.side_by_side import descend_together
from ..methods.sampling.evolution import WIDE, Evolution, Runs, caught_up
from ..methods.sampling.generation import breadth, usual_budget, usual_population
from .exploration import Jumps, Restarts
from .returns import Returns

#: The first and the last price of missing the constraints, in units of the objective's variation.
_PRICES = (4.0, 1e6)
#: The most evaluations of evolution between two descents, in a narrow batch.
_LONGEST_STRETCH = 30_000
#: Evolution's shares where descents and jumps do much of the work of local runs and of
#: differential evolution. Under constraints there are neither.
_SHARES = (0.55, 0.03, 0.3, 0.12)
#: Among integers a descent is dear, and a large population gains less than many small ones.
_MIXED_SHARES = (0.25, 0.2, 0.2, 0.35)
#: A descent from a random point counts as this many if it had to be cut short.
_CRAWLING = 5
#: If the descents have ended far apart, the second run's population is up to this many doublings
#: larger, if the budget has room for so many generations for each variable, and two more.
_LEAP, _GENERATIONS = 3, 40
#: A black box's workers get up to this many descents, if the budget has room for so many steps of
#: each.
_BUSY, _BUSY_STEPS = 8, 100
#: A black box gets up to this many batches of a generation at once, since a turn of the compiled
#: search costs as much as twenty cheap calls.
_TOGETHER = 4


class _Rounds(NamedTuple):
    number: Array
    opened: Array  # descents of the opening
    runs: Runs
    restarts: Restarts
    jumps: Jumps
    returns: Returns
    price: Array
    leeway: Array  # how far above its minimum the best descent may have ended
    simple: Array  # the opening descents agree, and nothing has beaten them
    resume: Array  # the best point is owed a descent, as after one that was cut short
    steps: Array  # of the descents
    done: Array


class _Plan(NamedTuple):
    """What a round is for. With neither flag, it evolves."""

    opening: Array
    restarting: Array
    interim: Array | bool = False  # its descent interrupts a run that leads

    @property
    def fresh(self) -> Array:
        """Whether its descents start at random."""
        return self.opening | self.restarting


class _Ends(NamedTuple):
    """What the descents of a round came to."""

    best: Entry
    points: Array  # of each
    scores: Array
    agree: Array  # with each other
    steps: Array
    cut: Array  # the best had not ended
    margin: Array | float = 0.0  # how far from the best another descent into its minimum may end


@dataclasses.dataclass(frozen=True)
class _Priced(Evolution):
    """Evolution on an exact penalty: unlike a Lagrangian, it stays one function between runs."""

    price: Array
    leeway: Array
    leap: Array  # if above 1, the second run is a wide one with this many doublings
    wait: Array  # the batches that the first run may then take: on a rough function it can crawl
    rugged: Callable[[Array], Array]  # whether descents have ended far from a point
    bottom: Array  # a run whose best has this value has no more to show

    def merit(self, problem: Problem, objective: Array, violation: Array) -> Array:
        if problem.limits is None:
            return objective
        return objective + self.price * problem.limits.objective_unit * jnp.sqrt(violation)

    def tell(self, problem: Problem, state: Runs, answer: Answer) -> Runs:
        values = self.merit(problem, answer.objective, answer.violation)
        return super().tell(problem, state, answer._replace(values=values))

    def _next_run(self, state: Runs) -> tuple[Array, Array]:
        wide = jnp.int32(WIDE), self.leap - 1
        return select(self._leaping(state), wide, super()._next_run(state))

    def _overdue(self, state: Runs) -> Array:
        late = self._leaping(state) & (state.batches > self.wait)
        return (late | (state.gaussian_watch.value == self.bottom)) & ~state.herding

    def _leeway(self) -> Array:
        return self.leeway

    def _leaping(self, state: Runs) -> Array:
        return (self.leap > 1) & (state.doublings == 0) & self.rugged(state.gaussian_watch.point)


@dataclasses.dataclass(frozen=True)
class DerivativeFree(Method):
    """Given `max_evals`, it ends well short of it only if nothing hints at a second optimum."""

    evaluates_start = True
    meets_constraints = True

    def budget(self, problem: Problem) -> int:
        return usual_budget(problem.space.dim, problem.lanes)

    def working_set(self, problem: Problem) -> int:
        n = problem.space.size
        each = 2 * n * min(n, 1024)  # a batch of finite differences, and the curvature
        evolution = Evolution(problem.lanes or usual_population(n))
        return evolution.working_set(problem) + each * _descents(problem)[0]

    def run(
        self, problem: Problem, ledger: Ledger, start: Array, seed: Array
    ) -> tuple[Ledger, Outcome]:
        search = _Search(problem, ledger, start, seed)
        ledger, state = rounds(problem, search.round, ledger, search.begin())
        replicated = state.simple | (state.runs.tally.hits >= 2)
        return ledger, Outcome(
            state.done & ~ledger.exhausted,
            state.runs.generations + state.steps,
            stalled=~replicated & (problem.limits is not None),
            hits=state.runs.tally.hits + where(state.simple, state.opened, 0),
        )


class _Search:
    """The parts of one search that do not change from round to round."""

    def __init__(self, problem: Problem, ledger: Ledger, start: Array, seed: Array) -> None:
        self.problem, self.start, self.seed, self.compare = (
            problem,
            start,
            seed,
            Comparison(problem),
        )
        space, self.constrained = problem.space, problem.limits is not None
        size, self.mixed = space.size, bool(space.discrete.any())
        # Side by side, the generations that a look spares take no longer than its descents.
        self.looks = not (self.constrained or self.mixed or problem.lanes)
        self.batch, self.began = problem.lanes or usual_population(space.dim), ledger.nfev
        self.budget = budget = ledger.budget - ledger.nfev
        self.openers = where(problem.brief, 2, where(problem.budgeted, 6, 3)).astype(jnp.int32)
        # A long run is interrupted for descents, and the last leaves room for the poll.
        longest = _LONGEST_STRETCH * breadth(space.dim, problem.lanes)
        self.stretch = jnp.maximum(jnp.minimum(budget // 5, longest), 20 * size)
        poll = poll_cost(int((~space.discrete).sum())) + len(Moves.columns_of(space))
        self.last = ledger.budget - jnp.minimum(poll, budget // 8)
        self.closing = self.last - budget // 32
        # On a rough function a descent can crawl for ever, at n + 1 evaluations a step.
        self.enough = (100 + 20 * size) * (3 if self.constrained else 1)
        self.most = jnp.clip(budget // (3 * (size + 1)), 30, self.enough)
        self.width, spare = _descents(problem)
        self.lane = jnp.arange(self.width, dtype=jnp.int32)
        self.busy = jnp.clip(budget // (3 * _BUSY_STEPS * (size + 1)), 1, self.width)
        self.spare = jnp.minimum(spare, self.busy)
        run = _GENERATIONS * (space.dim + 2) * max(self.batch, usual_population(space.dim))
        self.leap = count(budget // min(run, MAX_COUNT) >= 2 << jnp.arange(_LEAP, dtype=jnp.int32))

    def begin(self) -> _Rounds:
        runs = Evolution(self.batch).init(self.problem, self.start, random.fold(self.seed, 0))
        none, no, price = jnp.int32(0), jnp.array(False), jnp.full((), _PRICES[0], self.start.dtype)
        records = Restarts.none(self.start), Jumps.none(price), Returns.none(price)
        return _Rounds(none, none, runs, *records, price, 0 * price, ~no, no, none, no)

    def round(self, ledger: Ledger, state: _Rounds) -> tuple[Ledger, _Rounds]:
        """Descents from random points, or a stretch of evolution and a descent if one is due."""
        search, plan, former = self._evolution(state), self._plan(ledger, state), ledger.best
        ledger, runs = self._evolve(ledger, state, search, plan.fresh)
        ledger, state = self._jump(ledger, state, plan, runs)
        ended = runs.tally.runs > state.runs.tally.runs
        leading = ~caught_up(runs) & (runs.tally.runs > 0) & (ledger.nfev < self.closing)
        plan = plan._replace(interim=leading & ~plan.fresh & (not self.constrained))
        improved = state.resume | ahead(
            ledger.best, former.violation, ledger.best.value < former.value
        )
        # Evolution is slow along curved constraints, so there each run's end gets a descent.
        wanted = plan.fresh | improved | ((state.simple | self.constrained) & ended)
        starts = self.problem.space.sample(random.fold(self.seed, state.number), self.width)
        own = where(improved | ~ended, ledger.best.point, runs.last)
        own = where(plan.fresh, where(state.number == 0, self.start, starts[0]), own)
        lanes, before = where(plan.fresh, self.busy, where(wanted, self.spare, 0)), ledger.nfev
        ledger, ends = self._descend(ledger, state, plan, starts.at[0].set(own), lanes)

        votes = self.constrained & ended & search.independent(state.runs)
        # A descent that only polishes learns nothing of the scale, so the last one's stands.
        leeway = where(former.value - ledger.best.value <= state.leeway, state.leeway, 0)
        ends = ends._replace(margin=jnp.maximum(ends.margin, leeway))
        adopted, agrees = self._adopt(search, runs, ends, votes)
        # On a plateau, agreement shows nothing.
        agrees &= self.mixed | ~same_place(self.problem.space, ends.best.point, own)
        agrees = ends.agree & (agrees | (state.number == 0))
        opened = state.opened + where(plan.opening, lanes, 0)
        # The opening descents must leave evolution most of the budget, to refine a kink.
        each = (ledger.nfev - self.began) // jnp.maximum(opened, 1)
        cheap = ~ends.cut & (each <= self.budget // (3 * self.openers))
        beaten = self._beaten(ledger.best, former, state.leeway, runs, ended)
        leads = wanted & (ends.best.value <= runs.tally.value) & (ends.best.value < jnp.inf)
        # Repeats on a finite domain are free, and must not make these rounds endless.
        spent = jnp.maximum(ledger.nfev - before, self.batch) * where(
            ends.cut, jnp.int32(_CRAWLING), 1
        )
        restarts = state.restarts.add(ends.points, ends.scores, where(plan.restarting, spent, 0))
        short = where(plan.restarting, ledger.best.value < former.value, self.most < self.enough)
        state = state._replace(
            number=state.number + 1,
            opened=opened,
            leeway=where(leads, ends.margin, leeway),
            runs=select(wanted, adopted, runs),
            restarts=select(plan.fresh, restarts, state.restarts),
            simple=state.simple & where(plan.opening, agrees & cheap, ~beaten),
            resume=ends.cut & short,
            steps=state.steps + ends.steps,
        )
        if self.looks:
            ledger, runs, returns = state.returns.look(
                self.problem, ledger, state.runs, ~state.simple & ~plan.fresh
            )
            # The run would have found the bowl's last digits, so a precise descent must.
            resume = state.resume | (returns.bottom != state.returns.bottom)
            state = state._replace(runs=runs, returns=returns, resume=resume)
        return ledger, self._test_termination(ledger, state, search, plan.opening)

    def _evolution(self, state: _Rounds) -> _Priced:
        leap = where(state.simple | self.constrained | self.mixed, 0, self.leap)
        rugged = functools.partial(state.restarts.scattered, self.problem.space)
        wait = self.budget // (4 * self.batch)
        together = _TOGETHER if self.problem.on_host and self.problem.lanes is None else 1
        facts = state.price, state.leeway, leap, wait, rugged, state.returns.bottom
        search = _Priced(self.batch, *facts, together=together)
        shares = _MIXED_SHARES if self.mixed else _SHARES
        return search if self.constrained else dataclasses.replace(search, shares=shares)

    def _plan(self, ledger: Ledger, state: _Rounds) -> _Plan:
        ready = ~state.simple & ~state.resume & (state.runs.tally.runs > 0)
        ready &= (ledger.nfev < self.closing) & (not self.constrained)
        # A run that is already below all their ends is not kept waiting.
        ready &= state.runs.gaussian_watch.value >= state.restarts.lowest[0]
        due = state.restarts.due(self.compare, ledger.best, ledger.nfev - self.began)
        return _Plan(state.simple & (state.opened < self.openers), ready & due)

    def _jump(
        self, ledger: Ledger, state: _Rounds, plan: _Plan, runs: Runs
    ) -> tuple[Ledger, _Rounds]:
        """Under constraints, few jumps along one variable would be feasible."""
        if self.constrained:
            return ledger, state
        due = state.jumps.due(self.compare, ledger.best.value, ledger.nfev - self.began)
        due &= caught_up(runs) | (state.jumps.spent == 0)
        allowance = jnp.minimum(self.budget // 8, self.closing - ledger.nfev)
        allowance = where(due & ~state.simple & ~plan.fresh, allowance, 0)
        seed = random.fold(~self.seed, state.number)
        ledger, jumps = state.jumps.serve(self.problem, ledger, self.batch, allowance, seed)
        return ledger, state._replace(jumps=jumps)

    def _descend(
        self, ledger: Ledger, state: _Rounds, plan: _Plan, starts: Array, lanes: Array
    ) -> tuple[Ledger, _Ends]:
        """Descend from the first so many of `starts`."""
        # The last digits of a bowl need more than forward differences.
        precise = self.problem.brief | (state.simple & ~plan.opening)
        precise |= (ledger.best.value <= state.returns.bottom) & state.resume & ~plan.fresh
        problem = dataclasses.replace(self.problem, precise=precise)
        most, size, best = self._steps_left(ledger, problem), problem.space.size, ledger.best
        if self.mixed:
            began, allowance = ledger.nfev, most * (size + 1)
            ledger, end, ended = descent.descend(
                problem, ledger, starts[0], lanes > 0, most, allowance
            )
            steps = (ledger.nfev - began) // (size + 1)
            return ledger, _Ends(
                end, end.point[None], end.value[None], jnp.array(True), steps, ~ended
            )
        # A random start has only to show its basin, since a new best point is taken up again.
        most = where(plan.restarting | plan.interim, jnp.minimum(most, 20 + 4 * size), most)
        rival, wanted = where(plan.restarting, best.value, jnp.inf), self.lane < lanes
        awaited = plan.fresh | (self.lane == 0)
        ledger, now = descend_together(problem, ledger, starts, wanted, most, rival, awaited)
        return ledger, self._ends(best, now, wanted)

    def _ends(self, like: Entry, now: Standing, wanted: Array) -> _Ends:
        lane = best_of(now.score, now.miss)
        point, value, miss, done = (
            row(a, lane) for a in (now.points, now.score, now.miss, now.done)
        )
        agree = jnp.array(True)
        if self.width > 1:
            alike = distance(self.problem.space, point, now.points) <= 1
            agree = jnp.all(~wanted | alike | ~self.compare.below(value, now.score))
        best = like._replace(point=point, value=value, violation=miss)
        return _Ends(
            best,
            now.points,
            now.score,
            agree,
            jnp.max(now.age),
            ~done,
            row(jnp.asarray(now.leeway), lane),
        )

    def _steps_left(self, ledger: Ledger, problem: Problem) -> Array:
        """The steps that a descent may take without eating into the poll's evaluations."""
        each = 1 + problem.space.size * where(problem.precise, jnp.int32(2), jnp.int32(1))
        room = (self.last - ledger.nfev) // each
        return where(room > 0, jnp.minimum(room, self.most), self.most)

    def _evolve(
        self, ledger: Ledger, state: _Rounds, search: _Priced, idle: Array
    ) -> tuple[Ledger, Runs]:
        """Evolve until a run ends, the stretch does, or the window has been covered."""
        problem, runs, left = self.problem, state.runs, self.closing - ledger.nfev
        length = where(left > 0, left.clip(max=self.stretch), self.stretch)
        if self.constrained:
            length = where(state.simple, length.clip(max=300 * problem.space.size), length)
        until, uncovered = runs.batches + length // self.batch, ~search.covered(problem, runs)

        def paused(now: Runs) -> Array:
            ended = now.tally.runs > runs.tally.runs
            covered = uncovered & search.covered(problem, now) & state.simple
            narrow = self.looks and state.returns.due(problem.space, now) & ~state.simple
            return idle | ended | covered | narrow | (now.batches > until)

        return drive(search, problem, ledger, runs, paused)

    def _adopt(self, search: _Priced, runs: Runs, ends: _Ends, votes: Array) -> tuple[Runs, Array]:
        """Tell evolution where a descent ended, and say whether that agrees with its best."""
        end = ends.best
        value, tally = search.merit(self.problem, end.value, end.violation), runs.tally
        same = same_place(self.problem.space, end.point, tally.point)
        margin = where(same, jnp.inf, self.compare.margin(value) + ends.margin)
        agrees = jnp.abs(value - tally.value) <= margin
        return search.adopt(runs, end.point, value, margin, votes), agrees

    def _beaten(self, best: Entry, former: Entry, leeway: Array, runs: Runs, ended: Array) -> Array:
        """Whether evolution has refuted the opening descents."""
        beaten = self.compare.beats(best, former.value - leeway, former.violation)
        beaten &= ~ended | ~same_place(self.problem.space, best.point, former.point)
        return beaten | (ended & (runs.tally.hits == 0) & (not self.constrained))

    def _test_termination(
        self, ledger: Ledger, state: _Rounds, search: _Priced, opening: Array
    ) -> _Rounds:
        problem, runs, price = self.problem, state.runs, state.price
        closing = ledger.nfev >= self.closing
        checked = (search.covered(problem, runs) & caught_up(runs)) | closing
        done = state.simple & ~opening & (checked | (self.constrained & problem.brief))
        done |= search.settled(problem, runs, self.budget)
        # The poll follows, so two ends that agree will do when the budget allows no more.
        agreed = (runs.tally.hits >= 2) & caught_up(runs)
        done |= closing & (agreed | search.confirmed(runs, self.budget))
        done &= ~state.resume | closing
        if self.constrained:
            price, runs = _reprice(problem, search, runs, ledger.best)
            done &= price == state.price
        return state._replace(
            runs=runs, price=price, done=done | jnp.all(problem.space.spread == 0)
        )


def _descents(problem: Problem) -> tuple[int, int]:
    """How many descents run side by side, and how many of them fit in one batch of differences."""
    if problem.lanes is None or problem.space.discrete.any():
        return 1, 1
    spare = max(1, problem.lanes // (problem.space.size + 1))
    return max(spare, min(problem.lanes, _BUSY) if problem.on_host else 1), spare


def _reprice(problem: Problem, search: _Priced, runs: Runs, best: Entry) -> tuple[Array, Runs]:
    """Raise the price if it is so low that a less feasible point than `best` leads."""
    merit = search.merit(problem, best.value, best.violation)
    cheap = Comparison(problem).below(runs.tally.value, merit) & (search.price < _PRICES[1])
    dearer = dataclasses.replace(search, price=8 * search.price)
    anew = dearer.forget(runs, best.point, dearer.merit(problem, best.value, best.violation))
    return select(cheap, (dearer.price, anew), (search.price, runs))
