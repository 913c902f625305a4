"""The compiled steps of a `Search`. Here x is all floats, and a choice is an index."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..core import loops, random
from ..core.arrays import MAX_COUNT, PyTree, argmin, count, divide, eps, row, select, where
from ..core.checks import Rule, all_hold, settings, static
from ..core.ledger import Answer, Entry, Ledger, Query, best_of, open_ledger
from ..core.method import Outcome
from ..core.penalty import Limits
from ..core.problem import Measured, Problem
from ..core.result import Result
from ..core.space import Space
from ..core.status import Status
from ..defaults.portfolio.stopping import Evidence, Stopping
from ..domains.product import ProductSpace, parts_of
from ..methods.noise.estimate import repeats_for, standard_error
from ..methods.novelty import Taken
from ..methods.sampling import asynchronous
from ..methods.sampling.asynchronous import Returns, Tickets
from ..methods.sampling.evolution import Evolution, Runs
from ..methods.sampling.generation import usual_budget
from ..methods.surrogate.admission import Admission, least_gap
from ..methods.surrogate.feasibility import Restrictions
from ..methods.surrogate.search import (
    Beliefs,
    Surrogate,
    caught_up,
    design_size,
    first_beliefs,
    first_of_equals,
    standing,
)
from ..staging.cache import compiled
from ..tasks.constraints import Bounds, adopt_limits
from ..tasks.inputs import goal_rules, seed_of, start_rules
from ..tasks.verdict import conclude, summarise
from .search_table import FAR, INSIDE, NEAR, Evaluations

#: A point that is told stands for one that was asked if it is this near, in spreads: so a
#: laboratory may round what it is given.
_NEAR = 0.02
#: Evolution's price for missing the constraints, in units of the objective's variation.
_PRICE = 1000
#: The runs of evolution that end a search if all agree.
_QUORUM = 4


class Outsider(NamedTuple):
    """The best run that lies outside the domain."""

    nearest: Array  # the domain's point that is nearest to it
    value: Array  # inf if there is none
    due: Array  # evolution is still to ask for that point


class SearchState(NamedTuple):
    """All that a `Search` remembers. Its fields are private, and may change with any release."""

    start: PyTree  # a stack of one x, which sets the window of a box with an open side
    pending: Array  # the points that `ask` gives
    best: Entry  # with its constraints in the user's units
    nfev: Array
    runs: Runs
    tickets: Tickets
    returns: Returns
    beliefs: Beliefs
    repeats_from: Array  # under noise, the row of the table at which x was settled; or -1
    outsider: Outsider
    table: Any  # `Evaluations`; None in a step that does not read it, which then serves any length


@settings
@dataclasses.dataclass(frozen=True, eq=False)
class Steps:
    """A `Search` after its checks."""

    domain: PyTree
    calls: list[Any]  # of the constraints
    bounds: Bounds | None
    max_evals: Any
    f_target: Any
    batch: int = static()
    sign: int = static()
    rows: int | None = static()  # of the surrogate; None for evolution
    noisy: bool = static()
    reads_table: bool = static()
    dtype: Any = static()
    resolution: float = static(5e-4)  # points that differ by less are repeats: see `least_gap`
    early: int = static(256)  # evolution avoids repeats for so many evaluations

    @property
    def width(self) -> int:
        """The number of the constraints' values."""
        return 0 if self.bounds is None else self.bounds.lower.shape[-1]

    def rules(self) -> Iterator[Rule]:
        yield from goal_rules(self.max_evals, self.f_target, None, None)
        if self.max_evals is not None:
            message = f"max_evals must be at least batch_size, {self.batch}. Lower batch_size."
            yield Rule(self.max_evals >= self.batch, message)

    def space(self, start: PyTree) -> Space:
        return ProductSpace(self.domain, self.dtype, start)

    @compiled
    def begin(self, key: Any, start: PyTree) -> SearchState:
        """The state before anything is asked. `refill` makes it whole."""
        if start is None:
            space = self.space(None)
            start = space.decode(space.center[None])
        start = jax.tree.map(lambda leaf: jnp.asarray(leaf, self.dtype), start)
        problem, seed, none = self._problem(start), seed_of(key), jnp.int32(0)
        space = problem.space
        point = space.project(space.encode(start))[0]
        runs = Evolution(self.batch).init(problem, point, seed)
        tickets = asynchronous.issue(space, runs, self.batch, none == 0, none)
        state = SearchState(
            start=start,
            pending=space.project(tickets.wanted),
            best=open_ledger(point, none, point[0], self.width).best,
            nfev=none,
            runs=runs,
            tickets=tickets,
            returns=asynchronous.no_returns(tickets),
            beliefs=first_beliefs(space, point, seed, self.noisy),
            repeats_from=none - 1,
            outsider=Outsider(point, point[0] + jnp.inf, none > 0),
            table=None,
        )
        # Weak types would not survive a file, and would compile each step twice.
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, leaf.dtype), state)

    @compiled
    def decode(self, start: PyTree, points: Array) -> PyTree:
        return self.space(start).decode(points)

    @compiled
    def unflatten(self, start: PyTree, rows: Array) -> PyTree:
        return self.space(start).unflatten(rows)

    @compiled
    def asked(self, start: PyTree, points: Array) -> tuple[Any, ...]:
        """As `locate`, for the search's own points."""
        space = self.space(start)
        x = space.decode(points)
        place = jnp.full(len(points), INSIDE, jnp.int32)
        return x, space.flatten(x), points, place, jnp.zeros_like(points[:, 0])

    @compiled
    def locate(self, start: PyTree, x: PyTree) -> tuple[Any, ...]:
        """A stack of x without its rounding errors, and then its first columns for a table.

        A point that is exact, or is outside the domain, is kept as it is.
        """
        space = self.space(start)
        points, rows = space.encode(x), space.flatten(x)
        nearest, discrete = space.project(points), jnp.asarray(space.discrete)[None]
        apart = jnp.abs(nearest - points)
        reach = where(space.spread > 0, _NEAR * space.spread, 1e-4)
        near = jnp.all(apart <= reach[None] + 4 * eps(points) * jnp.abs(nearest), axis=1)
        inside = near
        for rule in start_rules(x, self.domain):
            inside &= jnp.reshape(rule.holds, (len(points), -1)).all(axis=1)
        exact = apart <= 16 * eps(points) * space.width[None]
        exact &= (points >= space.lower[None]) & (points <= space.upper[None])
        exact = jnp.all(exact | discrete, axis=1)
        rows = select(inside & ~exact, space.flatten(space.decode(nearest)), rows)
        # The logarithm of a run at 0 is no coordinate.
        moved = (inside[:, None] & (~exact[:, None] | discrete)) | ~jnp.isfinite(points)
        place = where(inside, INSIDE, where(near, NEAR, FAR)).astype(jnp.int32)
        blur = where(place == NEAR, 3 * where(discrete, 0, apart).max(axis=1), 0)
        return space.unflatten(rows), rows, where(moved, nearest, points), place, blur

    @compiled
    def match(
        self, state: SearchState, waiting: Array, told: Evaluations
    ) -> tuple[Array, Array, Array]:
        """Each told point's slot, or -1; the slots still waiting; and if a point had none."""
        space = self.space(state.start)
        reach = where(jnp.asarray(space.discrete), 0, _NEAR * space.spread)

        def claim(waiting: Array, lane: tuple[Array, Array]) -> tuple[Array, Array]:
            apart = jnp.abs(state.pending - lane[0][None])
            near = waiting & lane[1] & jnp.all(apart <= reach[None] + 4 * eps(apart), axis=1)
            slot = argmin(where(near, divide(apart, space.spread[None]).max(axis=1), jnp.inf))
            return waiting.at[slot].set(waiting[slot] & ~near.any()), where(near.any(), slot, -1)

        real = jnp.arange(self.batch, dtype=jnp.int32) < told.length
        waiting, slots = loops.scan(claim, waiting, (told.points, real))
        return slots, waiting, jnp.any(real & (slots < 0))

    @compiled
    def absorb(self, state: SearchState, told: Evaluations, slots: Array) -> SearchState:
        """Learn from evaluations, which are in the table already."""
        problem, no = self._problem(state.start), jnp.array(False)
        order = jnp.argsort(where(slots < 0, self.batch, slots), stable=True)
        points, place, _, fun, constraints, slots = (a[order] for a in (*told[1:-1], slots))
        inside = place == INSIDE
        points = select(inside, points, problem.space.project(points))
        measured = Measured(fun, constraints, order.astype(jnp.int32) < told.length, no)
        ledger, answer = self._record(problem, state, points, measured, inside)
        runs, returns = state.runs, state.returns
        lane, stray = (argmin(where(own, answer.values, jnp.inf)) for own in (inside, ~inside))
        tickets = jax.tree.map(lambda a: a[jnp.maximum(slots, 0)], state.tickets)
        tickets = tickets._replace(run=where(slots < 0, -1, tickets.run))
        if self.rows is None:
            runs, returns = asynchronous.hand_in(problem, runs, returns, tickets, answer)
        else:
            ledger = ledger._replace(best=first_of_equals(state.best, ledger.best))
        point, value = row(points, lane), row(answer.values, lane)
        leads = row(inside, lane) & jnp.all(point == ledger.best.point) & (value < runs.tally.value)
        adopted = asynchronous.take_up(problem.space, runs, point, value)
        runs = select(leads & (row(tickets.run, lane) < 0), adopted, runs)
        nfev = state.nfev + told.length
        # Evolution would chase a value from outside for ever, so it tries the nearest point.
        value = where(row(inside, stray), jnp.inf, row(answer.values, stray))
        due = (row(slots, stray) < 0) & (value < ledger.best.value)
        outsider = Outsider(row(points, stray), value, due)
        outsider = select(value < state.outsider.value, outsider, state.outsider)
        return state._replace(
            best=ledger.best, nfev=nfev, runs=runs, returns=returns, outsider=outsider
        )

    @compiled
    def refill(self, state: SearchState, waiting: Array) -> SearchState:
        """New points in place of those that are not `waiting`, and ahead of those that are."""
        order = jnp.argsort(waiting, stable=True)
        pending, tickets, waiting = jax.tree.map(
            lambda a: a[order], (state.pending, state.tickets, waiting)
        )
        state = state._replace(pending=pending, tickets=tickets)
        return (self._evolved if self.rows is None else self._modelled)(state, waiting)

    @compiled
    def leaders(self, state: SearchState, former: Array) -> Array:
        """The table's best rows inside the domain and outside it. A tie goes to `former`."""
        problem, table = self._problem(state.start), state.table
        ranks = standing(problem, self._limits(problem.space, table), table.archive)
        inside, outside = (
            best_of(*(where(own, column, jnp.inf) for column in ranks))
            for own in (table.place == INSIDE, table.place != INSIDE)
        )
        tied = jnp.stack([column[former] == column[inside] for column in (*ranks, table.place)])
        return jnp.stack([where(tied.all(), former, inside), outside])

    @compiled
    def resume(
        self, state: SearchState, asked: Array, waiting: Array, leader: Array, judged: Array
    ) -> tuple[SearchState, Array]:
        """A state that has absorbed its best rows, with the points that await values.

        If they are to be `judged`, those that break a known constraint wait no more.
        """
        space, table = self.space(state.start), state.table
        restrictions, limits = self._restrictions(space), self._limits(space, table)
        if restrictions is not None and limits is not None:
            waiting &= ~judged | (jax.vmap(lambda a: restrictions.miss(limits, a))(asked) == 0)
        beliefs = caught_up(state.beliefs, table.length, state.nfev + count(waiting), leader)
        tickets = state.tickets._replace(run=jnp.full_like(state.tickets.run, -1))
        return state._replace(pending=asked, tickets=tickets, beliefs=beliefs), waiting

    @compiled
    def feasible(self, start: PyTree, table: Evaluations) -> Array:
        limits, inside = self._limits(self.space(start), table), table.place == INSIDE
        if limits is None:
            return inside
        return inside & (limits.violation(table.constraints / limits.unit[None]) == 0)

    @compiled
    def done(self, state: SearchState) -> Array:
        _, ledger, outcome = self._standing(state)
        return ledger.stopped | outcome.converged | outcome.stalled | ~self._valid(state)

    @compiled
    def result(self, state: SearchState) -> Result:
        problem, ledger, outcome = self._standing(state)
        copy = summarise(problem, ledger, outcome, self.bounds, self.calls)
        # With no value inside the domain, all that can be offered is a point without one.
        outside = (copy.best.value == jnp.inf) & (state.outsider.value < jnp.inf)
        offer = open_ledger(state.outsider.nearest, state.nfev, ledger.goal, self.width).best
        copy = copy._replace(
            best=select(outside, offer, copy.best),
            status=where(outside, jnp.int32(Status.INFEASIBLE), copy.status),
        )
        copies = jax.tree.map(lambda leaf: leaf[None], copy)
        return conclude(problem.space, copies, self._valid(state))

    def _problem(self, start: PyTree) -> Problem:
        unused: Any = None
        return Problem(
            self.space(start), None, unused, self.sign, budgeted=self.max_evals is not None
        )

    def _restrictions(self, space: Space) -> Restrictions | None:
        return (
            None if self.bounds is None else Restrictions.of(self.calls, self.bounds, space, True)
        )

    def _limits(self, space: Space, table: Evaluations) -> Limits | None:
        restrictions = self._restrictions(space)
        if restrictions is None:
            return None
        return restrictions.limits(table.archive, design_size(space))

    def _ledger(self, state: SearchState, goal: Any = -jnp.inf) -> Ledger:
        point = state.best.point
        ledger = open_ledger(point, jnp.int32(MAX_COUNT), jnp.asarray(goal, point.dtype))
        return ledger._replace(best=state.best, nfev=state.nfev)

    def _record(
        self, problem: Problem, state: SearchState, points: Array, measured: Measured, inside: Array
    ) -> tuple[Ledger, Answer]:
        """The ledger after a batch's points `inside`, and its values as evolution ranks them."""
        ledger, limits = self._ledger(state), self._limits(problem.space, state.table)
        own = measured._replace(called=measured.called & inside)
        if limits is None:
            answer = problem.record(ledger, Query(points), measured)[1]
            return problem.record(ledger, Query(points), own)[0], answer
        problem, ledger = adopt_limits(problem, ledger, limits, points, own)
        answer = problem.record(ledger, Query(points), measured)[1]
        values = problem.priced(answer.objective, answer.violation, _PRICE)
        best = ledger.best._replace(constraints=ledger.best.constraints * limits.unit)
        return ledger._replace(best=best), answer._replace(values=values)

    def _evolved(self, state: SearchState, waiting: Array) -> SearchState:
        space, runs, returns = self.space(state.start), state.runs, state.returns
        usual = (returns.issued_at != runs.batches) & ~waiting.any() & ~returns.length.any()
        fresh = asynchronous.issue(space, runs, self.batch, usual, state.nfev)
        hinted = state.outsider.due & ~waiting[0]
        fresh = fresh._replace(
            wanted=fresh.wanted.at[0].set(where(hinted, state.outsider.nearest, fresh.wanted[0])),
            run=fresh.run.at[0].set(where(hinted, -1, fresh.run[0])),
        )
        points = space.project(fresh.wanted)
        pending, tickets = select(waiting, (state.pending, state.tickets), (points, fresh))
        return state._replace(
            pending=self._admitted(state, pending, fresh.wanted, waiting),
            tickets=tickets,
            returns=returns._replace(issued_at=runs.batches),
            outsider=state.outsider._replace(due=state.outsider.due & ~hinted),
        )

    def _admitted(self, state: SearchState, pending: Array, wanted: Array, waiting: Array) -> Array:
        """Evolution's new points, made feasible and new."""
        space, table = self.space(state.start), state.table
        restrictions, limits = self._restrictions(space), self._limits(space, table)
        finite, seed = space.discrete.all(), random.fold(state.beliefs.seed, state.nfev)
        # Later on, a search that is converging must be free to come as close as it likes.
        early = (state.nfev < self.early) | bool(finite)
        if not finite:
            table = jax.tree.map(lambda a: a[: self.early] if a.ndim else a, table)
        admission = Admission(space, restrictions, limits, table.blur)

        def going(carry: tuple[Array, Array]) -> Array:
            return ~carry[1].all() & (early | admission.constrained)

        def admit(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            (pending, placed), lane = carry, argmin(carry[1].astype(jnp.int32))
            point, own = row(pending, lane), random.fold(seed, lane)
            taken = Taken.of(table.archive, pending, placed)
            taken = taken._replace(mask=taken.mask & early)
            # Draws come together where they are moved onto a limit. Others only converge.
            moved = jnp.max(divide(jnp.abs(row(wanted, lane) - point), space.width))
            moved = where(admission.miss(point) > 0, 1, moved)
            gap = where(moved > self.resolution, least_gap(space, point, self.resolution), 0)
            point = admission.admit(point, taken, own, gap)[0]
            return pending.at[lane].set(point), placed.at[lane].set(True)

        return loops.while_loop(going, admit, (pending, waiting))[0]

    def _modelled(self, state: SearchState, waiting: Array) -> SearchState:
        assert self.rows is not None
        problem, slots, table = self._problem(state.start), count(~waiting), state.table
        # Under noise the last batches, which are whole, repeat the point that the others chose.
        budget = self.max_evals // self.batch * self.batch
        searched = budget - repeats_for(budget) if self.noisy else budget
        repeating = (state.nfev + self.batch > searched) & (state.nfev > 0) & self.noisy
        settled = repeating & (state.repeats_from >= 0)
        slots = where(settled, 0, where(repeating, 1, slots))
        restrictions = self._restrictions(problem.space)
        surrogate = Surrogate(
            problem,
            self.rows,
            searched,
            restrictions,
            self.noisy,
            far=table.place == FAR,
            blur=table.blur,
            resolution=self.resolution,
        )
        beliefs, pending, _ = surrogate.fill(
            state.beliefs, table.archive, state.pending, waiting, slots
        )
        leader = self._leader(problem.space, table, beliefs.leader)
        return state._replace(
            pending=select(waiting, state.pending, where(repeating, leader[None], pending)),
            tickets=state.tickets._replace(run=jnp.full_like(state.tickets.run, -1)),
            beliefs=beliefs,
            repeats_from=where(settled, state.repeats_from, where(repeating, table.length, -1)),
        )

    def _leader(self, space: Space, table: Evaluations, leader: Array) -> Array:
        """Under noise, the point to repeat: that row, or the nearest that may be asked for."""
        point = row(table.points, leader)
        if not self.noisy:
            return point
        nearest, restrictions = space.project(point), self._restrictions(space)
        point = where(row(table.place, leader) == INSIDE, point, nearest)
        if restrictions is None or (limits := self._limits(space, table)) is None:
            return point
        return restrictions.nearest(limits, point)

    def _standing(self, state: SearchState) -> tuple[Problem, Ledger, Outcome]:
        problem, runs = self._problem(state.start), state.runs
        most = max(usual_budget(problem.space.dim), 200 * self.batch)
        budget = jnp.int32(most) if self.max_evals is None else self.max_evals
        goal = -jnp.inf if self.f_target is None else problem.sign * self.f_target
        spent = budget - state.nfev < self.batch
        ledger = self._ledger(state, goal)._replace(exhausted=spent)
        if self.noisy:
            return problem, *self._estimated(problem, ledger, state)
        settled = complete = jnp.array(False)
        nit, space = state.beliefs.asked, problem.space
        if self.rows is None:
            tally, nit = runs.tally, runs.generations
            evidence = Evidence.of_runs(tally.hits, tally.misses, tally.found_at * self.batch)
            rule = Stopping.of(problem, budget, _QUORUM, most * 2 // 5, most)
            settled = rule.settled(evidence, runs.batches * self.batch) & ~runs.leading
            # Runs can all stall at a constraint, but not at one value.
            settled &= (runs.tally.hits >= 3) | (self.bounds is None)
            settled &= tally.runs > 0
        if space.discrete.all():
            table = state.table
            admission = Admission(space, self._restrictions(space), self._limits(space, table))
            taken = Taken(table.points, table.archive.filled & (table.place == INSIDE))
            complete = admission.exhausted(taken, table.length > 0)
            ledger = ledger._replace(exhausted=spent | complete)
        # No point is ever tested, so only having seen them all makes a search sure.
        free = self.f_target is None
        return problem, ledger, Outcome(complete & free, nit, stalled=settled & free)

    def _estimated(
        self, problem: Problem, ledger: Ledger, state: SearchState
    ) -> tuple[Ledger, Outcome]:
        """Under noise: the model's leader, with the mean of its values since it was settled."""
        table, leader = state.table, state.beliefs.leader
        places, sound = jnp.arange(len(table.fun), dtype=jnp.int32), table.archive.sound
        point = self._leader(problem.space, table, leader)
        there = jnp.abs(table.points - point[None]) <= _NEAR / 4 * problem.space.spread[None]
        there &= (table.points == point[None]) | jnp.asarray(~problem.space.discrete)[None]
        fresh = sound & there.all(axis=1) & (places >= state.repeats_from)
        fresh &= state.repeats_from >= 0
        alone = sound & (places == leader) & jnp.all(table.points == point[None], axis=1)
        used = where(fresh.any(), fresh, alone)[:, None]
        values = jnp.concatenate([table.fun[:, None], table.constraints], axis=1)
        number, first = jnp.sum(used, dtype=point.dtype), row(values, leader)
        mean = first + where(used, values - first[None], 0).sum(axis=0) / number
        squares = jnp.sum(where(used[:, 0], table.fun - mean[0], 0) ** 2)
        error = where(fresh.any(), standard_error(squares, number), jnp.nan)
        limits = self._limits(problem.space, table)
        miss = 0 * number if limits is None else limits.violation(mean[1:] / limits.unit)
        entry = Entry(point, problem.objective(mean[0]), mean[0], mean[1:], miss)
        ledger = ledger._replace(
            best=select(number > 0, entry, ledger.best),
            goal=where(error < jnp.inf, ledger.goal - 2 * error, -jnp.inf),
        )
        return ledger, Outcome(jnp.array(False), state.beliefs.asked, stderr=error)

    def _valid(self, state: SearchState) -> Array:
        rules = [rule for part in parts_of(self.domain)[0] for rule in part._rules()]
        if self.bounds is not None:
            rules.append(Rule(self.bounds.lower <= self.bounds.upper, ""))
        return all_hold([*rules, *start_rules(state.start, self.domain), *self.rules()])
