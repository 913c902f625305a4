"""What the defaults add for a domain with integers or choices."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..core import random
from ..core.arrays import MAX_COUNT, select, where
from ..core.ledger import Ledger, Query
from ..core.method import Around, Method, Outcome, repeat
from ..core.problem import Problem
from ..core.space import Space
from ..methods.comparison import Comparison
from ..methods.discrete.descent import descend
from ..methods.sampling.cma import DENSE_LIMIT
from .local_descent import Finish, LocalDescent
from .portfolio.search import Portfolio

#: With no `max_evals`, the most points at which an expensive function is tried in order to be sure.
_FEW_POINTS = 1000
#: The points in a batch of the sweep, where the user has chosen no width.
_AT_ONCE = 64
#: The most turns that each of two searches takes.
_TURNS = 3


def for_discrete(search: Method, problem: Problem) -> Method:
    """The search that does the job of `search`, a default or a descent, in this domain."""
    space = problem.space
    if not space.discrete.any():
        return search
    if isinstance(search, LocalDescent):
        return Neighbourhood(search)
    without_gradients = Portfolio(gradients=False)
    if space.discrete.all():
        return Exhaustive(without_gradients)
    if isinstance(search, Portfolio) and not search.gradients:
        return search
    # Evolution among many continuous variables would add little to their descents.
    many = (~space.discrete).sum() > DENSE_LIMIT
    return Alternate(search, Neighbourhood(Finish()) if many else without_gradients)


@dataclasses.dataclass(frozen=True)
class Neighbourhood(Around):
    """A descent over the neighbours, and then `search`, a local method, with the integers held."""

    def budget(self, problem: Problem) -> int:
        return 10 * self.search.budget(problem)

    def run(
        self, problem: Problem, ledger: Ledger, start: Array, seed: Array
    ) -> tuple[Ledger, Outcome]:
        most, left = jnp.int32(300 + 60 * problem.space.size), ledger.budget - ledger.nfev
        ledger, _, ended = descend(problem, ledger, start, jnp.array(True), most, left)
        if problem.space.discrete.all():
            return ledger, Outcome(ended, jnp.int32(1))
        best = ledger.best.point
        ledger, outcome = self.search.run(problem.hold(best), ledger, best, seed)
        # Only the poll vouches for the neighbours of the point as it now stands.
        return ledger, outcome._replace(converged=outcome.converged & ended, certified=None)


class _Turns(NamedTuple):
    number: Array
    outcome: Outcome
    done: Array


@dataclasses.dataclass(frozen=True)
class Alternate(Around):
    """`search` takes a brief look by gradients at many settings of the integers; `then` moves them.

    Next `search` runs in full with the best setting held, and they take turns while both gain.
    """

    then: Method

    def budget(self, problem: Problem) -> int:
        return min(self.search.budget(problem) + self._own(problem), MAX_COUNT)

    def working_set(self, problem: Problem) -> int:
        return self.search.working_set(problem) + self.then.working_set(problem)

    def run(
        self, problem: Problem, ledger: Ledger, start: Array, seed: Array
    ) -> tuple[Ledger, Outcome]:
        def turn(ledger: Ledger, state: _Turns) -> tuple[Ledger, _Turns]:
            return self._turn(problem, ledger, state, start, random.fold(seed, state.number))

        no, zero = jnp.array(False), jnp.int32(0)
        state = _Turns(zero, Outcome(no, zero, stalled=no, hits=zero), no)
        ledger, state = repeat(lambda state: state.done, turn, ledger, state)
        return ledger, state.outcome._replace(converged=state.outcome.converged & state.done)

    def _turn(
        self, problem: Problem, ledger: Ledger, state: _Turns, start: Array, seed: Array
    ) -> tuple[Ledger, _Turns]:
        compare, later, before = Comparison(problem), state.number > 0, ledger.best
        start = where(later, before.point, start)
        left = ledger.budget - ledger.nfev
        share = where(later, left - left // 8, (left + 3) // 4)
        posed = dataclasses.replace(problem.hold(start, later), narrowed=problem.narrowed | ~later)
        ledger, first = _within(share, self.search, posed, ledger, start, seed)
        middle, paused = ledger.best, ledger.paused
        idle = later & ~compare.beats(middle, before.value, before.violation)
        left = ledger.budget - ledger.nfev
        # A budget that the user chose is not to be spent whole on the first turn.
        allowance = where(problem.budgeted, left - left // 4, left.clip(max=self._own(problem)))
        ledger = ledger._replace(paused=paused | idle)
        ledger, second = _within(allowance, self.then, problem, ledger, middle.point, ~seed)
        gained = compare.beats(ledger.best, middle.value, middle.violation)
        # A point stands on the word of either search, unless only the second has been there.
        stalled = second.stalled & (gained | first.stalled)
        converged = second.converged | (first.converged & ~gained)
        nit = state.outcome.nit + first.nit + second.nit
        # Descents with the integers held are not independent of those that chose them.
        hits = where(gained | later, 0, first.hits) + (0 if second.hits is None else second.hits)
        outcome = Outcome(converged, nit, stalled=jnp.asarray(stalled), hits=hits)
        kept = state.outcome._replace(
            converged=state.outcome.converged | first.converged,
            nit=nit,
            stalled=state.outcome.stalled & first.stalled,
        )
        done = ~gained & (later | problem.narrowed) | (state.number + 1 >= _TURNS)
        state = _Turns(state.number + 1, select(idle, kept, outcome), done)
        return ledger._replace(paused=paused), state

    def _own(self, problem: Problem) -> int:
        """The budget of `then`: for an expensive function, no more than that of `search`."""
        return min(self.then.budget(problem), self.search.budget(problem))


@dataclasses.dataclass(frozen=True)
class Exhaustive(Around):
    """Every point of a finite domain if the budget allows, and otherwise `search`.

    A black box is never called twice at a point. So there the search loses nothing by going
    first, and a solve that is stopped early has a good point.
    """

    def run(
        self, problem: Problem, ledger: Ledger, start: Array, seed: Array
    ) -> tuple[Ledger, Outcome]:
        points, left = jnp.prod(problem.space.levels), ledger.budget - ledger.nfev
        count = jnp.minimum(points, MAX_COUNT).astype(jnp.int32)
        affordable = (count < MAX_COUNT) & (count <= (ledger.budget if problem.on_host else left))
        if problem.on_host or problem.traits.expensive:
            affordable &= (count <= _FEW_POINTS) | problem.budgeted
        allowance = where(affordable, count // 2 if problem.on_host else 0, left)
        ledger, outcome = _within(allowance, self.search, problem, ledger, start, seed)
        ledger = ledger._replace(exhausted=ledger.exhausted & ~(affordable & ~_cut_off(ledger)))
        ledger, complete = _sweep(problem, ledger, start, where(affordable, count, 0))
        converged = where(affordable, complete, outcome.converged)
        return ledger, outcome._replace(
            converged=converged, stalled=outcome.stalled & ~complete, certified=complete
        )


def _cut_off(ledger: Ledger) -> Array:
    """Whether something other than the budget has ended the solve."""
    return jnp.array(False) if ledger.interrupted is None else ledger.interrupted


def _within(
    allowance: Array, method: Method, problem: Problem, ledger: Ledger, start: Array, seed: Array
) -> tuple[Ledger, Outcome]:
    """Run `method` on a part of the budget."""
    budget, spent = ledger.budget, ledger.exhausted
    ledger = ledger._replace(budget=ledger.nfev + allowance, exhausted=spent | (allowance <= 0))
    ledger, outcome = method.run(problem, ledger, start, seed)
    spent |= _cut_off(ledger) | (ledger.exhausted & (ledger.budget >= budget))
    return ledger._replace(budget=budget, exhausted=spent), outcome


def _sweep(problem: Problem, ledger: Ledger, start: Array, count: Array) -> tuple[Ledger, Array]:
    """Evaluate the `count` points of a finite domain from `start` on, and say if that was done."""
    width, budget = problem.lanes or _AT_ONCE, ledger.budget

    def batch(ledger: Ledger, first: Array) -> tuple[Ledger, Array]:
        numbers = first + jnp.arange(width, dtype=jnp.int32)
        query = Query(_numbered(problem.space, start, numbers), numbers < count)
        return problem.evaluate(ledger, query)[0], first + width

    # Repeats are counted until the black box has refunded them, and must not be refused.
    ledger = ledger._replace(budget=jnp.full_like(budget, MAX_COUNT))
    ledger, first = repeat(lambda first: first >= count, batch, ledger, jnp.int32(0))
    return ledger._replace(budget=budget), (count > 0) & (first >= count) & ~ledger.exhausted


def _numbered(space: Space, start: Array, numbers: Array) -> Array:
    """The points whose ranks exceed those of `start` by the digits of `numbers`, cyclically."""
    levels = jnp.minimum(space.levels, MAX_COUNT).astype(jnp.int32)[None]
    places = jnp.cumprod(levels, axis=1, dtype=jnp.int32) // levels
    digits = numbers[:, None] // jnp.maximum(places, 1) + space.rank(start).astype(jnp.int32)[None]
    ranks = (digits % levels).astype(start.dtype)
    return space.with_ranks(ranks, ranks)
