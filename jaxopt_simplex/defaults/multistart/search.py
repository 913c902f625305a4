"""The default with gradients: cheap attempts first, and more effort only while it pays.

The search goes in rounds over a fixed set of lanes, each running one local descent:

1. The sampling stages move their estimates on, each if it is earning its share: smoothing by a
   round bowl, smoothing that learns the bowl's shape, and evolution.
2. Lanes that have ended start again: from those estimates, from the bottom of a funnel fitted to
   the minima, from random points, or from a disturbed minimum. All descend until enough have ended.
3. Quasi-Newton polishes finish a new best point, or lanes that were too slow to end.

The first round only samples and polishes the best start; after `opening.py`, it only samples.
The lanes take spectral steps, or Levenberg–Marquardt steps in a fit. With constraints or
`max_nonzero` they are SQP or quasi-Newton, and step 3 falls away.
"""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...core import random
from ...core.arrays import count, once, select, where
from ...core.checks import settings, static
from ...core.ledger import Entry, Ledger
from ...core.method import Method, Outcome, drive
from ...core.problem import Problem
from ...methods.comparison import Comparison
from ...methods.constrained.sqp import SQP
from ...methods.islands import rounds
from ...methods.local.descent import Standing
from ...methods.sampling import funnel
from ...staging.kernel import fused
from .efforts import SHAPE, Rivals
from .funnel_schedule import FunnelSchedule
from .layout import NARROW
from .plan import Plan, dear_patience, usual_budget, whole_budget
from .polish import Polished, polish
from .samplers import Samplers
from .stopping import Evidence
from .teams import Teams

#: In a look at part of the domain, the best point must stand for the usual budget over this.
_BRIEF_PATIENCE = 24
#: A polished random start costs as much as many short descents, so fewer need agree.
_POLISHED_VOTES = 3


@settings
@dataclasses.dataclass(frozen=True)
class Multistart(Method):
    """The switches of the stages are for the benchmark's ablation."""

    smoothing: bool = static(True)
    shape: bool = static(True)
    evolution: bool = static(True)
    funnel: bool = static(True)
    kicks: bool = static(True)
    polish: bool = static(True)
    scatter: bool = static(True)
    opened: bool = static(False)  # a descent in the whole window has gone before

    needs_gradients = True
    evaluates_start = True
    meets_constraints = True

    def budget(self, problem: Problem) -> int:
        return whole_budget(problem)

    def working_set(self, problem: Problem) -> int:
        n = problem.space.size
        return (512 * n + 8 * min(n, 256) ** 2) * max((problem.lanes or 0) // NARROW, 1)

    def run(
        self, problem: Problem, ledger: Ledger, start: Array, seed: Array
    ) -> tuple[Ledger, Outcome]:
        search = _Search(self, problem, start, seed)
        ledger, state = rounds(problem, search.round, ledger, search.begin(ledger))
        doubted = ~state.evidence.replicated & (problem.limits is not None)
        doubted &= jnp.any(problem.space.spread > 0)
        return ledger, Outcome(state.done, state.number, stalled=doubted, hits=state.evidence.hits)


class _Rounds(NamedTuple):
    number: Array
    lanes: Any
    fresh: Array  # lanes that set out from a random point, and so are independent
    hopped: Array  # lanes that set out from a disturbed minimum
    held: Array  # slow lanes that wait for the polish
    teams: Teams
    samplers: Samplers
    funnel: FunnelSchedule | None
    evidence: Evidence
    best: Entry  # at the end of the last round
    typical: Array
    ordinary: Array
    by_chance: Array
    by_lanes: Array
    unpolished: Array  # the best point still awaits the polish, or more of it
    done: Array


class _Search:
    """The parts of one search that do not change from round to round."""

    def __init__(self, stages: Multistart, problem: Problem, start: Array, seed: Array) -> None:
        self.stages, self.problem, self.start, self.seed = stages, problem, start, seed
        self.plan = Plan.of(problem)
        self.descent, self.layout = self.plan.descent, self.plan.layout
        self.polishes = self.plan.simple and stages.polish

    def begin(self, ledger: Ledger) -> _Rounds:
        problem, layout, stages, start = self.problem, self.layout, self.stages, self.start
        space, points = problem.space, jnp.broadcast_to(start, (layout.width, len(start)))
        fits = self.plan.simple and stages.funnel and funnel.terms(space.size) <= funnel.MAX_TERMS
        # On a line or a plane the funnel does the samplers' work in about half the evaluations.
        samples = space.convex and not self.plan.dear and not (fits and space.dim <= 2)
        switches = (
            stages.smoothing,
            stages.shape and self.polishes,
            stages.evolution and self.polishes,
        )
        wanted = tuple(samples and switch for switch in switches)
        worst, no = jnp.full((), jnp.inf, start.dtype), jnp.array(False)
        none = jnp.zeros(layout.width, bool)
        return _Rounds(
            jnp.int32(0),
            self.descent.idle(problem, points),
            *(none, none, none),
            Teams.empty(layout, start),
            Samplers.begin(problem, layout, wanted, start, random.fold(self.seed, 2**30)),
            FunnelSchedule.empty(points) if fits else None,
            Evidence.none(ledger.nfev),
            ledger.best,
            *(worst, worst, worst, worst),
            unpolished=no,
            done=no,
        )

    def round(self, ledger: Ledger, state: _Rounds) -> tuple[Ledger, _Rounds]:
        ledger, samplers = state.samplers.serve(self.problem, ledger, self.layout)
        began = ledger.nfev
        ledger, state = self._descend(ledger, state._replace(samplers=samplers))
        spent, now = ledger.nfev - began, self.descent.standing(state.lanes)
        after = Polished.nothing(now)
        state = self._take_stock(ledger, state, now)
        compare = Comparison(self.problem, state.typical, state.ordinary)
        if self.polishes:
            new = state.unpolished | compare.below(ledger.best.value, state.best.value)
            facts = now, state.fresh, state.number, new, samplers.pool, samplers.served[SHAPE]
            idle = (
                (state.number == 0)
                & ~jnp.asarray(self.problem.brief)
                & self.stages.opened
                & self.problem.persist
            )
            ledger, after = fused(partial(polish, self.problem, ledger, self.layout, *facts, idle))
            state = state._replace(held=after.held, unpolished=after.unpolished)
        state = fused(partial(self._learn, ledger, state, compare, after, spent))
        state = self._plan_funnel(ledger, state, compare, after.ends)
        return ledger, state._replace(number=state.number + 1, best=ledger.best)

    def _descend(self, ledger: Ledger, state: _Rounds) -> tuple[Ledger, _Rounds]:
        """Refill the lanes, and step until half have ended, with all those that follow a stage."""
        layout, guided = self.layout, state.samplers.guided(self.layout)
        if state.funnel is not None:
            guided |= state.funnel.leads & (layout.lane == layout.funnel_lane)
        state = fused(partial(self._restart, state, ledger.best, guided))

        def enough(lanes: Any) -> Array:
            now = self.descent.standing(lanes)
            quota = count(now.done) - layout.width * count(guided & ~now.done) >= layout.width // 2
            return quota | ((state.number == 0) & (now.age[0] > 0))

        # The name shows in a profile, and the GPU benchmark looks for it.
        with jax.named_scope("lanes"):
            ledger, lanes = fused(
                lambda: drive(self.descent, self.problem, ledger, state.lanes, enough)
            )
        return ledger, state._replace(lanes=lanes)

    def _restart(self, state: _Rounds, best: Entry, guided: Array) -> _Rounds:
        """Give new starts to the lanes that have ended, and to those that follow a stage."""
        space, layout, now = self.problem.space, self.layout, self.descent.standing(state.lanes)
        seeds = [random.fold(self.seed, 2 * state.number + i) for i in (0, 1)]
        leaderless, several = state.teams.leaderless(layout), state.evidence.multimodal
        fresh = ~several | layout.random | leaderless | state.teams.weary(layout)
        fresh = (fresh | (not self.stages.kicks)) & ~guided
        # What a team that has ended still has under way would tie its next run to its last.
        which = once((now.done & ~state.held) | guided | (leaderless & state.hopped))
        teams, hops = state.teams.hop(layout, space, now.points, which, seeds[0])
        bottom = self.start if state.funnel is None else state.funnel.bottom
        led = state.samplers.estimates(layout, jnp.broadcast_to(bottom, hops.shape))
        led = jnp.clip(led, space.lower[None], space.upper[None])
        drawn = (space.scatter if self.stages.scatter else space.sample)(seeds[1], layout.width)
        drawn = select((state.number == 0) & (layout.lane == 0), self.start[None], drawn)
        starts = select(fresh, drawn, space.reflect(once(select(guided, led, hops))))

        rival = where(best.violation == 0, best.value, jnp.inf)
        lanes = self.descent.restart(self.problem, state.lanes, which, starts, rival)
        # Some random starts go all the way, to show where they end.
        hasty = several & ~guided & (~fresh | (layout.lane % 4 > 0))
        own = jnp.repeat(teams.scores, layout.members)
        bars = where(layout.teamed, own, where(fresh, state.by_chance, rival))
        bars += self.plan.tolerated(Comparison(self.problem, ordinary=state.ordinary), rival)
        return state._replace(
            lanes=self.descent.hurry(lanes, which, where(hasty, bars, jnp.inf)),
            fresh=where(which, fresh, state.fresh),
            hopped=where(which, ~fresh & ~guided, state.hopped),
            teams=teams,
        )

    def _take_stock(self, ledger: Ledger, state: _Rounds, now: Standing) -> _Rounds:
        """Update the values that others are measured against."""
        scores = now.reached
        # Lane 0 began at x0 or the centre, which may be far better than chance.
        lucky = jnp.min(where(state.fresh & (self.layout.lane > 0), scores, jnp.inf))
        teamed = jnp.min(where(state.hopped & self.layout.teamed, scores, jnp.inf))
        return state._replace(
            typical=where(state.typical < jnp.inf, state.typical, ledger.best.value),
            ordinary=where(state.ordinary < jnp.inf, state.ordinary, lucky),
            by_chance=jnp.minimum(state.by_chance, lucky),
            by_lanes=jnp.minimum(state.by_lanes, jnp.minimum(lucky, teamed)),
        )

    def _learn(
        self, ledger: Ledger, state: _Rounds, compare: Comparison, after: Polished, spent: Array
    ) -> _Rounds:
        """Keep the new minima, weigh the evidence, and plan each stage's next round."""
        layout, best, now = self.layout, ledger.best, after.ends
        scores = now.reached
        own = now.done & ~state.held & (state.fresh | state.hopped)
        ends = now._replace(done=own, score=where(own, scores, jnp.inf))
        teams, by_teams = state.teams.learn(self.plan, compare, ends, state.hopped, best)
        rivals = Rivals(best.value, state.best.value, state.by_lanes, state.by_chance)
        samplers, trials = state.samplers.advance(
            layout, compare, (scores, after.shaped), rivals, best
        )

        votes = where(after.chosen, _POLISHED_VOTES, (now.done & ~now.unfinished).astype(jnp.int32))
        votes, trials = where(state.fresh, votes, 0), [by_teams, *trials]
        evidence = state.evidence.add(compare, state.best, best, now, votes, trials, ledger.nfev)
        state = state._replace(
            teams=teams,
            evidence=evidence,
            samplers=samplers.allot(layout, compare, spent, rivals, evidence),
        )
        return state._replace(done=self._settled(ledger, state))

    def _plan_funnel(
        self, ledger: Ledger, state: _Rounds, compare: Comparison, now: Standing
    ) -> _Rounds:
        if state.funnel is None:
            return state
        now = now._replace(score=now.reached)
        best, wanted = ledger.best, state.evidence.multimodal & ~ledger.stopped
        won = compare.below(best.value, state.best.value)
        won &= ~compare.below(best.value, now.score[self.layout.funnel_lane])
        noted = state.funnel.note(
            state.number, now.points, where(now.unfinished, jnp.inf, now.score)
        )
        return state._replace(
            funnel=noted.advance(self.problem.space, state.number, best, won, wanted)
        )

    def _settled(self, ledger: Ledger, state: _Rounds) -> Array:
        problem, usual = self.problem, usual_budget(self.problem)
        budget = jnp.maximum(ledger.budget, usual)
        patience = where(problem.budgeted, budget, usual) // 5 * 3
        longest = where(state.evidence.rugged, budget // 5 * 3, patience)
        if not self.plan.simple or self.plan.dear:
            longest = where(problem.budgeted, budget, usual) // 3
        dear = isinstance(self.descent, SQP) or problem.traits.dear
        if dear:
            rugged = state.evidence.rugged & isinstance(self.descent, SQP)
            longest = where(
                problem.budgeted,
                longest,
                dear_patience(problem) * where(rugged, 2, 1).astype(jnp.int32),
            )
        longest = where(problem.brief, jnp.minimum(usual // _BRIEF_PATIENCE, longest // 2), longest)
        # The test of the result needs the last of the budget.
        closing = ledger.nfev >= budget - budget // 10
        longest = where(closing, jnp.minimum(longest, budget // 16), longest)
        settled = state.evidence.settled(ledger.nfev, self.plan.quorum, patience, longest)
        settled &= ~state.samplers.pending | closing | problem.brief
        return (settled & ~state.unpolished) | jnp.all(problem.space.spread == 0)
