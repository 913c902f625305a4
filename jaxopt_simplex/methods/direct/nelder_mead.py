"""Nelder and Mead's simplex search, with the coefficients of Gao and Han and with restarts."""

import dataclasses
from collections.abc import Iterator
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from ...core import loops, random
from ...core.arrays import by_precision, divide, eps, matmul, once, select, where
from ...core.checks import Rule, settings
from ...core.ledger import Answer, Ledger, Query
from ...core.method import Method, Outcome, Stepper, drive, repeat
from ...core.problem import Problem
from ...core.space import Space
from ...staging.kernel import one_kernel, suits_kernel
from ..local.units import own_share
from ..rules import accept, accept_limit, like, positive, refuse_above
from .polytope import MAX_DRAWS, MAX_SIZE, Coefficients, Polytope, advance, regular, trial

#: The edge of the simplex that checks a supposed minimum, in tolerances.
_CHECK = 32
#: A simplex is rebuilt after this many trials for each vertex on faces that it does not lie in.
#: Projection otherwise grinds it into a sliver, which in 12 variables took over 35,000 calls.
_GRAZES = 3
#: After this many rebuilds in a row with no gain, such a simplex counts as settled.
_BARREN = 8


class NelderMeadDetails(NamedTuple):
    """The last simplex, best vertex first. A vertex that was never evaluated has the value NaN."""

    vertices: Any
    values: Array
    rebuilds: Array  # how often the simplex was built afresh


class _Descent(NamedTuple):
    """What changes at every evaluation."""

    polytope: Polytope
    scale: Array  # how much f varies over the first simplex
    steps: Array
    grazes: Array
    settled: Array  # this simplex has no more to give

    @property
    def worn(self) -> Array:
        return self.grazes >= _GRAZES * len(self.polytope.values)


class _State(NamedTuple):
    descent: _Descent
    claim: Array  # where a simplex last settled
    claim_value: Array
    least: Array  # the best value at the last rebuild
    barren: Array  # the rebuilds in a row that gained nothing on it
    seed: Array
    rebuilds: Array
    converged: Array
    done: Array


@settings
@dataclasses.dataclass(frozen=True, eq=False)
class NelderMead(Method):
    """A local search without derivatives, for up to 1,000 variables and best below about 20.

    In n dimensions it reflects by 1, expands by 1 + 2/n, contracts by 3/4 - 1/(2n) and shrinks by
    1 - 1/n. Trial points are projected onto the domain. A simplex can collapse short of a
    minimum, so the search ends only when a fresh one, built there, finds nothing better.

    Args:
        edge: The edge of the first, regular simplex, as a share of each variable's range.
        tol: A simplex has settled when its size is this share of each variable's range, and its
            values differ by this share of what they first did. None is 1e-8, or 1e-5 in float32.
        max_steps: The most iterations. None is 2,000 for each variable, up to 200,000.

    >>> result = js.minimize(lambda x: abs(x - 1), js.Box(0, 3), method=js.NelderMead())
    >>> round(float(result.x), 3)
    1.0
    """

    edge: Any = 0.1
    tol: Any = None
    max_steps: Any = None

    evaluates_start: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if self.max_steps is not None:
            accept_limit(self, "max_steps")
        accept(self, ("edge",) if self.tol is None else ("edge", "tol"))

    def rules(self) -> Iterator[Rule]:
        return positive(self, "edge", "tol", "max_steps")

    def check(self, problem: Problem) -> None:
        refuse_above(self, problem.space.size, MAX_SIZE)

    def working_set(self, problem: Problem) -> int:
        return 8 * (problem.space.size + 2) ** 2

    def init(self, problem: Problem, start: Array, seed: Array) -> _State:
        space, no, zero = problem.space, jnp.array(False), jnp.int32(0)
        polytope = regular(space, start, like(self.edge, start) * space.spread)
        descent = _Descent(polytope, like(0, start), zero, zero, no)
        worst = like(jnp.inf, start)
        return _State(descent, start, worst, worst, zero, seed, zero, no, no)

    def done(self, state: _State) -> Array:
        return state.done

    def outcome(self, problem: Problem, state: _State) -> Outcome:
        vertices, values, _ = state.descent.polytope
        details = NelderMeadDetails(
            problem.space.decode(vertices), problem.sign * values, state.rebuilds
        )
        return Outcome(state.converged, state.descent.steps, details)

    def run(
        self, problem: Problem, ledger: Ledger, start: Array, seed: Array
    ) -> tuple[Ledger, Outcome]:
        # Two loops, since under `vmap` a `cond` in one loop would rebuild at every step.
        def descend(ledger: Ledger, state: _State) -> tuple[Ledger, _State]:
            ledger, descent = drive(self._iteration(problem), problem, ledger, state.descent)
            state = state._replace(descent=descent)
            return ledger, loops.seldom(descent.settled, partial(self._rebuild, problem), state)

        ledger, state = one_kernel(
            lambda: repeat(self.done, descend, ledger, self.init(problem, start, seed)),
            # Side by side, the loops would be too large for one kernel, and wait for the longest.
            in_turn=True,
        )
        outcome = self.outcome(problem, state)
        return ledger, outcome._replace(converged=outcome.converged & ~ledger.exhausted)

    def width(self, problem: Problem) -> int:
        return 1

    def _iteration(self, problem: Problem) -> "_Iteration":
        space, n = problem.space, max(problem.space.dim, 2)
        tol = by_precision(space.width, 1e-8, 1e-5) if self.tol is None else self.tol
        limit = min(2000 * n, 200_000) if self.max_steps is None else self.max_steps
        coefficients = Coefficients(1 + 2 / n, 0.75 - 0.5 / n, 1 - 1 / n)
        # Inside one kernel a loop's test is free, and a scan's idle steps cost 70% more time.
        block = 1 if suits_kernel(space.size * (space.dim + 1)) else 4
        return _Iteration(coefficients, like(tol, space.width), like(limit, jnp.int32(0)), block)

    def _rebuild(self, problem: Problem, state: _State) -> _State:
        """End if the settled simplex confirms an earlier one's claim, or else start another."""
        space, iteration, descent = problem.space, self._iteration(problem), state.descent
        vertices, values, _ = descent.polytope
        best, value = vertices[0], values[0]
        edge = _CHECK * (
            iteration.tol * space.spread * own_share(space, best) + 4 * eps(best) * jnp.abs(best)
        )
        resolution = iteration.tol * jnp.min(own_share(space, best))
        noise = resolution**2 * descent.scale + 4 * eps(best) * jnp.abs(value)
        stayed = jnp.all(jnp.abs(best - state.claim) <= edge / 2) & (state.claim_value < jnp.inf)
        barren = where(state.least - value <= noise, state.barren + 1, 0)
        lost, spent = jnp.isinf(value), descent.steps >= iteration.limit
        worn = descent.worn & (barren < _BARREN)
        converged = ~(lost | spent | worn) & (stayed | (state.claim_value - value <= noise))
        done = converged | spent | (lost & (state.rebuilds >= MAX_DRAWS))

        # A worn simplex claims nothing: it goes on at its size, within the best vertex's face.
        growth = jnp.maximum(jnp.max(divide(jnp.abs(vertices - best[None]), edge[None])), 1)
        edge = where(worn & _on_bound(space, best[None])[0], 0, growth * edge)
        around = descent.polytope._replace(
            vertices=jnp.concatenate([best[None], best[None] + _axes(space, best, edge)]),
            values=jnp.append(value, jnp.full(space.dim, jnp.nan, best.dtype)),
        )
        elsewhere = space.sample(random.fold(state.seed, state.rebuilds), 1)[0]
        anew = regular(space, elsewhere, like(self.edge, best) * space.spread)
        fresh = descent._replace(
            polytope=select(lost, anew, around), grazes=jnp.int32(0), settled=done
        )
        return _State(
            select(done, descent, fresh),
            *select(worn, (state.claim, state.claim_value), (best, value)),
            value,
            barren,
            state.seed,
            state.rebuilds + (~done).astype(jnp.int32),
            converged,
            done,
        )


@dataclasses.dataclass(frozen=True)
class _Iteration(Stepper[_Descent]):
    """The steps of one simplex, until it settles."""

    coefficients: Coefficients
    tol: Array
    limit: Array
    block: int  # type: ignore[misc]

    def ask(self, problem: Problem, state: _Descent) -> Query:
        return Query(trial(problem.space, state.polytope, self.coefficients))

    def tell(self, problem: Problem, state: _Descent, answer: Answer) -> _Descent:
        space = problem.space
        polytope = advance(
            state.polytope, answer.points[0], answer.values[0], self.coefficients, greedy=False
        )
        best, gap = polytope.values[0], polytope.values[-1] - polytope.values[0]
        scale = where((state.scale == 0) & jnp.isfinite(gap), jnp.abs(gap), state.scale)
        level = gap <= self.tol * scale + 4 * eps(best) * jnp.abs(best)
        # Across a jump the values never meet, so there the size alone decides, further down.
        reach = where(level, self.tol, eps(best)) * space.spread[None]
        reach *= own_share(space, polytope.vertices[0])[None]
        ended = polytope.within(reach) | jnp.isinf(best) | (state.steps >= self.limit)
        steps = state.steps + state.polytope.at_rest.astype(jnp.int32)
        grazed = jnp.any(_on_bound(space, answer.points) & ~_on_bound(space, polytope.vertices))
        grazes = state.grazes + (grazed & state.polytope.complete).astype(jnp.int32)
        return _Descent(polytope, scale, steps, grazes, polytope.at_rest & (ended | state.worn))

    def done(self, state: _Descent) -> Array:
        return state.settled


def _on_bound(space: Space, points: Array) -> Array:
    """The coordinates at a bound, but for the dust that projection onto a simplex leaves."""
    if space.boundless:
        return jnp.zeros(points.shape, bool)
    dust = 16 * eps(points) * space.width
    low, high = once((space.lower + dust, space.upper - dust))
    return (points <= low[None]) | (points >= high[None])


def _axes(space: Space, point: Array, edge: Array) -> Array:
    """`dim` moves from `point` into the domain, each of which frees one variable from its bound."""
    step, partner = space.stencil(point, 1e-3)
    lengths = (jnp.sign(step) * edge)[:, None]
    moves = lengths * jnp.eye(space.size, dtype=point.dtype)
    if space.dim == space.size:
        return moves
    index = jnp.arange(space.size, dtype=jnp.int32)
    moves -= (partner[:, None] == index[None]).astype(point.dtype) * lengths
    # One weight of each simplex pays for the others, and has no move of its own.
    place = where(step != 0, jnp.cumsum(step != 0, dtype=jnp.int32) - 1, -1)
    return matmul((index[: space.dim, None] == place[None]).astype(point.dtype), moves)
