"""`noisy=True`: choose a point by estimated means, and then measure it afresh.

The values that chose a point are biased in its favour, so none of them enters the reported mean.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..core import random
from ..core.arrays import argmin, row, select, where
from ..core.ledger import Entry, Ledger, Query
from ..core.method import Around, Method, Outcome, Stepper, repeat
from ..core.problem import Problem
from ..methods.noise.averaging import Averaging
from ..methods.noise.estimate import repeats_for, standard_error
from ..methods.noise.race import Race
from ..methods.sampling.evolution import Evolution
from ..methods.sampling.generation import usual_population
from ..methods.surrogate.feasibility import Restrictions
from ..tasks.constraints import Bounds

#: The shares of the search's budget at which exploring, its race and refining end.
_EXPLORED, _RACED, _REFINED = 0.35, 0.45, 0.92
#: Exploring is cut into this many stretches, and the best point of each enters the race.
_STRETCHES = 8
#: The refined point rests on far more values than the last race, so it starts this far ahead.
_HEAD_START = 2.0


@dataclasses.dataclass(frozen=True)
class ExploreAndAverage(Method):
    """Evolution finds candidates, a race picks one, and a growing population refines it."""

    restrictions: Restrictions | None

    evaluates_start = True
    meets_constraints = True

    def budget(self, problem: Problem) -> int:
        return min(1000 * (problem.space.dim + 2), 200_000)

    def run(
        self, problem: Problem, ledger: Ledger, start: Array, seed: Array
    ) -> tuple[Ledger, Outcome]:
        space, began = problem.space, ledger.nfev
        batch, lanes = usual_population(space.dim), problem.lanes or 1
        batch = -(-batch // lanes) * lanes

        def mark(share: Any) -> Array:
            return began + (share * (ledger.budget - began).astype(jnp.float32)).astype(jnp.int32)

        explorer, refiner, race = Evolution(batch), Averaging(batch), Race()

        def explore(ledger: Ledger, state: Any) -> tuple[Ledger, Any]:
            index, runs, leaders = state
            until = mark((index + 1).astype(jnp.float32) * _EXPLORED / _STRETCHES)
            ledger, after, leader = self._evolve(explorer, problem, ledger, runs, until)
            # Noise keeps a run from ending by itself, so one that has lasted a stretch is dropped.
            own = random.fold(seed, index + 2)
            anew = explorer.init(problem, space.sample(own, 1)[0], own)
            runs = select(after.tally.runs > runs.tally.runs, after, anew)
            return ledger, (index + 1, runs, leaders.at[index].set(leader))

        leaders = jnp.broadcast_to(start[None], (_STRETCHES + 1, space.size))
        state = jnp.int32(0), explorer.init(problem, start, seed), leaders
        ledger, (_, _, leaders) = repeat(lambda s: s[0] >= _STRETCHES, explore, ledger, state)
        ledger, field = _raced(problem, ledger, leaders, mark(_RACED))
        found = row(leaders, race.winner(problem, field))

        drift = refiner.init(problem, found, random.fold(seed, 1))
        ledger, drift, _ = self._evolve(refiner, problem, ledger, drift, mark(_REFINED))
        refined = self._feasible(problem, space.project(drift.average[None]))[0]
        finalists = jnp.stack([refined, found, ledger.best.point])
        ledger, field = _raced(problem, ledger, finalists, ledger.budget)
        point, fun, violation = (
            row(column, race.winner(problem, field, _HEAD_START))
            for column in (finalists, field.mean, field.violation)
        )
        winner = Entry(point, problem.objective(fun), fun, ledger.best.constraints, violation)
        best = select((field.rounds > 0) & (violation < jnp.inf), winner, ledger.best)
        return ledger._replace(best=best), Outcome(jnp.array(False), (ledger.nfev - began) // batch)

    def _evolve(
        self, method: Stepper[Any], problem: Problem, ledger: Ledger, state: Any, until: Array
    ) -> tuple[Ledger, Any, Array]:
        """Step until so many evaluations are spent. It also returns the best point of those."""

        def step(ledger: Ledger, carry: Any) -> tuple[Ledger, Any]:
            _, state, leader, least = carry
            points = self._feasible(problem, method.ask(problem, state).points)
            ledger, answer = problem.evaluate(ledger, Query(points))
            answer = answer._replace(values=problem.priced(answer.objective, answer.violation))
            lane = argmin(answer.values)
            rival = row(points, lane), row(answer.values, lane)
            best = select(rival[1] < least, rival, (leader, least))
            return ledger, (ledger.nfev, method.tell(problem, state, answer), *best)

        carry = ledger.nfev, state, ledger.best.point, jnp.full_like(ledger.best.value, jnp.inf)
        ledger, (_, state, leader, _) = repeat(lambda c: c[0] >= until, step, ledger, carry)
        return ledger, state, leader

    def _feasible(self, problem: Problem, points: Array) -> Array:
        if (restrictions := self.restrictions) is None or (limits := problem.limits) is None:
            return points
        return jax.vmap(lambda point: restrictions.nearest(limits, point))(points)


def _raced(problem: Problem, ledger: Ledger, points: Array, until: Array) -> tuple[Ledger, Any]:
    """Race the points, in whole rounds, until one is left or so many evaluations are spent."""
    race = Race()

    def done(carry: Any) -> Array:
        nfev, field = carry
        return race.done(field) | (nfev + jnp.sum(field.running, dtype=jnp.int32) > until)

    def step(ledger: Ledger, carry: Any) -> tuple[Ledger, Any]:
        ledger, answer = problem.evaluate(ledger, race.ask(problem, carry[1]))
        return ledger, (ledger.nfev, race.tell(problem, carry[1], answer))

    ledger, (_, field) = repeat(done, step, ledger, (ledger.nfev, race.begin(points)))
    return ledger, field


class _Repeats(NamedTuple):
    left: Array
    number: Array  # of those with finite values
    mean: Array  # of f, and then of each constraint
    squares: Array  # of f, about its mean


@dataclasses.dataclass(frozen=True)
class Remeasured(Around):
    """`search` on most of the budget; the rest measures the point that it leaves as the best."""

    bounds: Bounds | None = None

    def run(
        self, problem: Problem, ledger: Ledger, start: Array, seed: Array
    ) -> tuple[Ledger, Outcome]:
        budget, goal, repeats = ledger.budget, ledger.goal, repeats_for(ledger.budget)
        # One lucky value must not end the search.
        aimless = ledger._replace(budget=budget - repeats, goal=jnp.full_like(goal, -jnp.inf))
        ledger, outcome = self.search.run(problem, aimless, start, seed)
        halted = budget <= 0 if ledger.interrupted is None else ledger.interrupted | (budget <= 0)
        ledger = ledger._replace(budget=budget, exhausted=halted)
        repeats = where(problem.budgeted, jnp.minimum(budget - ledger.nfev, 2 * repeats), repeats)
        ledger, seen = _repeated(problem, ledger, where(ledger.best.value < jnp.inf, repeats, 0))
        error = where(seen.number > 0, standard_error(seen.squares, seen.number), jnp.nan)
        best = select(seen.number > 0, self._entry(problem, ledger.best, seen.mean), ledger.best)
        miss = problem.objective(best.fun)
        reached = miss + 2 * error <= goal
        if problem.target is not None:
            reached = miss <= (jnp.maximum(goal, 2 * error) if problem.lenient else goal)
            reached &= error < jnp.inf
        goal = where(reached, jnp.full_like(goal, jnp.inf), -jnp.inf)
        if ledger.crossing is not None:
            ledger = ledger._replace(crossing=ledger.crossing._replace(slack=goal))
        outcome = Outcome(jnp.array(False), outcome.nit, outcome.details, stderr=error)
        return ledger._replace(best=best, goal=goal), outcome

    def _entry(self, problem: Problem, chosen: Entry, mean: Array) -> Entry:
        """The chosen point with its fresh means. Restarts are still ranked by its old value."""
        if self.bounds is None:
            return chosen._replace(fun=mean[0])
        lower, upper, tol = self.bounds
        unit = 1 if problem.limits is None else problem.limits.unit
        if problem.limits is not None:
            tol = problem.limits.tolerance * unit
        elif chosen.constraints.size:
            # A miss that the search has accepted is within the tolerance that it had.
            accepted = jnp.abs(chosen.constraints - jnp.clip(chosen.constraints, lower, upper))
            tol = jnp.fmax(tol, where(chosen.violation == 0, accepted, 0))
        miss = jnp.abs(mean[1:] - jnp.clip(mean[1:], lower, upper))
        violation = where(jnp.all(miss <= tol), 0, jnp.max(miss / unit))
        return chosen._replace(fun=mean[0], constraints=mean[1:] / unit, violation=violation)


def _repeated(problem: Problem, ledger: Ledger, repeats: Array) -> tuple[Ledger, _Repeats]:
    """Evaluate the best point so many times. A run that fails is left out of the mean."""
    best, batch = ledger.best, problem.lanes or 8
    points = jnp.broadcast_to(best.point[None], (batch, len(best.point)))

    def step(ledger: Ledger, seen: _Repeats) -> tuple[Ledger, _Repeats]:
        wanted = jnp.arange(batch, dtype=jnp.int32) < seen.left
        ledger, _, measured = problem.call(ledger, Query(points, wanted))
        if problem.observe is not None:
            ledger = problem.observe(ledger, jnp.sum(measured.called, dtype=jnp.int32))
        values = jnp.concatenate([measured.fun[:, None], measured.constraints], axis=1)
        sound = (measured.called & jnp.isfinite(values).all(axis=1))[:, None]
        # About a value that was seen, equal values give an exact mean.
        old = where(seen.number > 0, seen.mean, row(values, argmin(-sound[:, 0].astype(jnp.int32))))
        count = seen.number + jnp.sum(sound, dtype=values.dtype)
        before = where(sound, values - old[None], 0)
        mean = old + before.sum(axis=0) / jnp.maximum(count, 1)
        squares = seen.squares + jnp.sum(where(sound, before * (values - mean[None]), 0)[:, 0])
        return ledger, _Repeats(seen.left - batch, count, mean, squares)

    zero = jnp.zeros_like(best.fun)
    seen = _Repeats(repeats, zero, jnp.append(zero, best.constraints), zero)
    return repeat(lambda seen: seen.left <= 0, step, ledger, seen)
