"""The default without gradients when `max_evals` is small for the dimension: a surrogate search."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..core import random
from ..core.arrays import PyTree, row, select, where
from ..core.checks import is_traced
from ..core.ledger import Ledger, Query
from ..core.method import Method, Outcome, repeat
from ..core.problem import Problem
from ..core.space import Space
from ..domains.declare import Simplex
from ..domains.product import parts_of
from ..methods.archive import Archive
from ..methods.direct.poll import poll_cost
from ..methods.novelty import count_points
from ..methods.surrogate import search
from ..methods.surrogate.feasibility import Restrictions
from ..methods.surrogate.search import Beliefs, Surrogate
from ..tasks.constraints import adopt_limits

#: The surrogate serves a budget of so many evaluations for each variable and one more, and of at
#: most so many. Past that its own time would show, and evolution has room to work.
_EACH, _MOST = 100, 1200
#: In a budget of over half that, so many for each variable are kept for a descent before the test.
_DESCENT = 15
#: The most variables, and the widest batch, that a model of a few hundred points can serve.
_MOST_VARIABLES, _WIDEST = 100, 64
#: The most points that one model sees.
MOST_ROWS = 256
#: The descent begins early if this many evaluations for each variable and one more gain nothing.
_PATIENCE = 20
#: A model that takes this share of the variance for noise has the best point evaluated again.
_SUSPECT = 1e-3
#: Bounds this many times further apart than the start is large give no scale.
_VAST = 1e6


class SurrogateSize(NamedTuple):
    """What a budget decides about the program. Other budgets with the same plan share it."""

    rows: int  # the most points that one model sees
    tested: bool  # the budget has room for a descent and a test of its end


def _capacity(dim: int) -> int:
    return min(_EACH * (dim + 1), _MOST)


def plan_for(domain: PyTree, budget: Any, batch: int | None) -> SurrogateSize | None:
    """How the surrogate serves a budget; None if that is large, traced or not given."""
    parts = parts_of(domain)[0]
    dim = sum(math.prod(part.shape) - isinstance(part, Simplex) for part in parts)
    if budget is None or is_traced(budget) or budget > _capacity(dim):
        return None
    if not 0 < dim <= _MOST_VARIABLES or (batch or 1) > _WIDEST:
        return None
    return SurrogateSize(rows_for(dim, budget), bool(budget > _capacity(dim) // 2))


def rows_for(dim: int, evaluations: int) -> int:
    """A proposal takes time as the cube of the rows, so they are few more than fix a quadratic."""
    needed = min(evaluations, max((dim + 1) * (dim + 2) // 2 + 3 * dim, 96))
    return next((rows for rows in (64, 96, 128) if rows >= needed), MOST_ROWS)


class _Rounds(NamedTuple):
    beliefs: Beliefs
    archive: Archive
    gained_at: Array
    complete: Array  # every point of a finite domain has been evaluated


@dataclasses.dataclass(frozen=True)
class FewCalls(Method):
    """The surrogate, and `then` a tested descent from its best point if the budget has room."""

    rows: int
    then: Method | None
    restrictions: Restrictions | None
    hinted: Array | bool  # the user chose the start
    noisy: bool = False  # it then leaves the point of best estimated mean in the ledger

    evaluates_start = True
    meets_constraints = True

    def working_set(self, problem: Problem) -> int:
        return 2048 * (self.rows + problem.space.size)

    def run(
        self, problem: Problem, ledger: Ledger, start: Array, seed: Array
    ) -> tuple[Ledger, Outcome]:
        whole = problem.space.center, problem.space.width
        posed = problem.zoom(
            *select(jnp.asarray(self.hinted), _window(problem.space, start), whole)
        )
        ratio = problem.space.unit / posed.space.unit
        ledger, state = self._model(posed, ledger.rescaled(ratio), start * ratio, seed)
        ledger, nit = ledger.rescaled(1 / ratio), state.beliefs.asked
        if self.then is None:
            return ledger, Outcome(state.complete, nit)
        idle = ledger._replace(paused=ledger.paused | state.complete)
        after, outcome = self.then.run(problem, idle, ledger.best.point, random.fold(seed, 1))
        outcome = outcome._replace(
            converged=outcome.converged | state.complete, nit=nit + outcome.nit
        )
        return after._replace(paused=ledger.paused), outcome

    def _model(
        self, problem: Problem, ledger: Ledger, start: Array, seed: Array
    ) -> tuple[Ledger, _Rounds]:
        space, batch = problem.space, problem.lanes or 1
        capacity, budget = _capacity(space.dim), ledger.budget - ledger.nfev
        if self.then is not None:
            reserve = poll_cost(space.size) + _DESCENT * (space.dim + 1)
            fits = count_points(space) <= budget.astype(start.dtype)
            budget = where(fits, budget, jnp.maximum(budget - reserve, capacity // 2))
        budget = jnp.minimum(budget, capacity)
        restrictions = self.restrictions and self.restrictions.within(space)
        surrogate = Surrogate(problem, self.rows, budget, restrictions, self.noisy)

        def done(state: _Rounds) -> Array:
            waited = state.archive.length - state.gained_at
            stale = (waited > _PATIENCE * (space.dim + 1)) & (self.then is not None)
            stale &= count_points(space) > ledger.budget.astype(start.dtype)
            return state.complete | stale | (state.archive.length >= budget)

        def step(ledger: Ledger, state: _Rounds) -> tuple[Ledger, _Rounds]:
            slots = where(ledger.stopped, 0, jnp.minimum(batch, budget - state.archive.length))
            blank = jnp.broadcast_to(start[None], (batch, space.size)), jnp.zeros(batch, bool)
            beliefs, points, wanted = surrogate.fill(state.beliefs, state.archive, *blank, slots)
            state = state._replace(beliefs=beliefs)
            points = points.at[0].set(
                where(self._suspects_noise(surrogate, state, slots), ledger.best.point, points[0])
            )
            return self._evaluate(surrogate, ledger, state, Query(points, wanted))

        archive = Archive.empty(capacity, space.size, ledger.best.constraints.size, start.dtype)
        beliefs = search.first_beliefs(space, start, seed, self.noisy)
        state = _Rounds(beliefs, archive, jnp.int32(0), jnp.array(False))
        ledger, state = repeat(done, step, ledger, state)
        return (_recommended(surrogate, ledger, state) if self.noisy else ledger), state

    def _evaluate(
        self, surrogate: Surrogate, ledger: Ledger, state: _Rounds, query: Query
    ) -> tuple[Ledger, _Rounds]:
        """The constraints' scales come from the archive, so no evaluation is spent on them."""
        problem, before = surrogate.problem, ledger.best
        ledger, points, measured = problem.call(ledger, query)
        archive = state.archive.add(points, *measured[:3])
        if (limits := surrogate.limits(archive)) is None:
            ledger = problem.record(ledger, Query(points), measured)[0]
        else:
            ledger = adopt_limits(problem, ledger, limits, points, measured)[1]
            best = ledger.best._replace(constraints=ledger.best.constraints * limits.unit)
            ledger = ledger._replace(best=best)
        ledger = ledger._replace(best=search.first_of_equals(before, ledger.best))
        values = where(archive.sound, problem.objective(archive.fun), ledger.best.value)
        slight = 1e-6 * (values[: search.design_size(problem.space)].mean() - ledger.best.value)
        gained = ledger.best.value < before.value - slight
        gained |= ledger.best.violation < before.violation
        complete = archive.length.astype(slight.dtype) >= count_points(problem.space)
        complete |= ~query.active.any() & ~ledger.stopped  # type: ignore[union-attr]
        gained_at = where(gained, archive.length, state.gained_at)
        return ledger, _Rounds(state.beliefs, archive, gained_at, complete & (not self.noisy))

    def _suspects_noise(self, surrogate: Surrogate, state: _Rounds, slots: Array) -> Array:
        """Whether the last call is better spent on seeing if a black box repeats its values."""
        problem, budget = surrogate.problem, surrogate.budget
        last = (state.archive.length + slots >= budget) & (budget >= 20)
        hyper = state.beliefs.hyper
        rough = ((hyper.noise > math.log(_SUSPECT)) | hyper.collapsed)[:2].any()
        wanted = problem.on_host and self.then is None and not self.noisy
        return last & rough & (count_points(problem.space) == jnp.inf) & wanted


def _window(space: Space, start: Array) -> tuple[Array, Array]:
    """The whole window, but for bounds so far from the user's start that they stand for none."""
    near = 2 * jnp.maximum(jnp.abs(start * space.unit), 1)
    vast = space.boxed & (space.width * space.unit > _VAST * near)
    return where(vast, start, space.center), where(vast, near / space.unit, space.width)


def _recommended(surrogate: Surrogate, ledger: Ledger, state: _Rounds) -> Ledger:
    """The ledger with the model's leader as its best point."""
    archive = state.archive
    objective, violation = search.standing(surrogate.problem, surrogate.limits(archive), archive)
    columns = archive.points, objective, archive.fun, archive.constraints, violation
    leader = type(ledger.best)(*(row(column, state.beliefs.leader) for column in columns))
    usable = (leader.value < jnp.inf) & (leader.violation <= ledger.best.violation)
    return ledger._replace(best=select(usable, leader, ledger.best))
