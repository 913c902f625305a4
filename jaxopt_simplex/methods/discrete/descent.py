"""Descent over integers and choices, with a quasi-Newton descent for the continuous part.

Each round tries every neighbour, and then what their values suggest: the good moves together, the
best one extended, and Newton's step in whole numbers, which meets any equalities. When that gains
nothing, the continuous part descends. When that does not help either, a thorough round lets it
follow each move, which a constraint or a narrow valley may demand, and tries the moves in pairs.
The descent ends when a thorough round gains nothing.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...core import loops
from ...core.arrays import MAX_COUNT, equal_chunks, matmul, row, select, where
from ...core.ledger import Entry, Ledger, Query, best_of
from ...core.method import repeat
from ...core.problem import Problem
from ..comparison import Comparison
from ..local.side_by_side import descend_together
from . import lattice
from .neighbours import Measures, Moves, integer_columns, measure_all, shifted

#: The most pairs of moves that are tried, and the most numbers kept on how the continuous part
#: follows each move. A larger problem does without.
_MOST_PAIRS, _MOST_DRIFT = 8192, 2**22
#: The descents that share a batch, at least.
_LANES = 8
#: Newton's step is also tried at these lengths, and the best move at these.
_SHORTER, _LONGER = (1 / 2, 1 / 4, 1 / 16, 2), (2, 4, 16, 64, 512, 4096)


class _Round(NamedTuple):
    here: Entry  # only its point, value and violation mean anything
    moved: Array  # the continuous part has yet to descend from there
    settling: Array  # and does so in this round
    thorough: Array
    done: Array


class _Survey(NamedTuple):
    """What each move from a point led to."""

    moves: Moves
    seen: Measures
    drift: Array | None  # (moves, size): how the continuous part followed
    constraints: Array | None = None  # at the point itself, and then after each move


def descend(
    problem: Problem, ledger: Ledger, start: Array, wanted: Array, most: Array, allowance: Array
) -> tuple[Ledger, Entry, Array]:
    """The end of a descent, if one is `wanted`, and whether it ended within its `allowance`.

    The allowance is in evaluations, and no descent of the continuous part exceeds `most` steps.
    """
    descent, worst = _Descent(problem, most, ledger.nfev + allowance), jnp.inf + 0 * start[0]
    here = ledger.best._replace(point=start, value=worst, violation=worst)
    no = jnp.array(False)
    state = _Round(here, jnp.array(descent.continuous > 0), no, no, ~wanted)
    ledger, state = repeat(lambda state: state.done, descent.round, ledger, state)
    return ledger, state.here, (ledger.nfev < descent.until) & ~ledger.exhausted


class _Descent:
    """The parts of one descent that do not change from round to round."""

    def __init__(self, problem: Problem, most: Array, until: Array) -> None:
        space = problem.space
        self.problem, self.space, self.most, self.until = problem, space, most, until
        self.compare, self.integers = Comparison(problem), integer_columns(space)
        columns, count = Moves.columns_of(space), len(self.integers)
        self.continuous = int(np.sum(~space.discrete))
        self.follows = self.continuous > 0 and len(columns) * space.size <= _MOST_DRIFT
        # Steps are expensive without gradients, and a move need only show whether it is the better.
        plain = problem.measure is None and problem.limits is None
        self.scouting = 8 + 4 * self.continuous if plain else MAX_COUNT
        # A model needs one pair for each two integers. Under constraints any exchange may be the
        # only feasible one.
        paired = count if problem.limits is None else len(columns)
        first, second = np.triu_indices(
            paired if paired * (paired - 1) <= 2 * _MOST_PAIRS else 0, 1
        )
        self.pairs = np.stack([first, second], axis=1)[columns[first] != columns[second]]
        # Which constraints are equalities is known only when it runs.
        self.equal = None
        if problem.limits is not None and count > 1 and len(self.pairs):
            self.equal = problem.limits.lower == problem.limits.upper

    def round(self, ledger: Ledger, state: _Round) -> tuple[Ledger, _Round]:
        ledger, here, survey = self._survey(ledger, state)
        single = best_of(survey.seen.values, survey.seen.misses)
        best = _better(here, self._reach(here, survey, single[None, None])[0], survey.seen, single)
        joint = None
        if len(self.pairs):
            ledger, best, joint = self._try_pairs(ledger, here, best, survey, state.thorough)
        ledger, best = self._try_leaps(ledger, here, best, survey, joint)

        gained = self.compare.beats(best, here.value, here.violation)
        moved = (gained | (state.moved & ~state.settling)) & (self.continuous > 0)
        stuck = ~gained & ~moved
        # Where the continuous part has had to follow once, it mostly has to again.
        thorough = stuck | (state.thorough & self.follows)
        last = state.thorough | (not self.follows and not len(self.pairs))
        done = (last & stuck) | (ledger.nfev >= self.until)
        settling = moved & (~gained | thorough)
        return ledger, _Round(select(gained, best, here), moved, settling, thorough, done)

    def _survey(self, ledger: Ledger, state: _Round) -> tuple[Ledger, Entry, _Survey]:
        """Settle the point itself, and measure each move from it."""
        here, moves = state.here, Moves.at(self.space, state.here.point)
        count, following = len(moves.columns), state.thorough & self.follows
        if self.continuous:
            ledger, here, followed = self._follow(ledger, state, moves)
        unknown = ~(here.violation < jnp.inf) & ~state.settling
        itself = unknown if self.equal is None else unknown | jnp.any(self.equal)

        def points(which: Array) -> Query:
            """The point itself comes first."""
            steps = select(which > 0, moves.dense(which - 1, self.space.size), 0.0)
            wanted = where(which > 0, (moves.steps[which - 1] != 0) & ~following, itself)
            return Query(shifted(self.space, here.point[None] + 0 * steps, steps), wanted)

        ledger, seen = measure_all(
            self.problem, ledger, count + 1, points, ~following, self.equal is not None
        )
        here = select(unknown, here._replace(value=seen.values[0], violation=seen.misses[0]), here)
        survey = _Survey(moves, Measures(seen.values[1:], seen.misses[1:]), None, seen.constraints)
        if not self.follows:
            return ledger, here, survey
        seen = select(following, followed.seen, survey.seen)
        return ledger, here, survey._replace(seen=seen, drift=followed.drift)

    def _follow(self, ledger: Ledger, state: _Round, moves: Moves) -> tuple[Ledger, Entry, _Survey]:
        """Descend from the point if the round is settling, and from each move if it is thorough."""
        space, count = self.space, len(moves.columns) if self.follows else 1
        each = 1 if self.problem.measure is not None else self.continuous
        lanes, padded = equal_chunks(count, max(_LANES, (self.problem.lanes or 1) // each))
        chunks, lane = padded // lanes, jnp.arange(lanes, dtype=jnp.int32)
        end = where(state.thorough & self.follows, jnp.int32(chunks), 0)
        # A model needs the last digits of moves that lose, and with gradients they come cheap.
        exact = self.problem.measure is not None and self.problem.limits is None
        State = tuple[Array, Entry, tuple[Array, Array, Array]]

        def chunk(ledger: Ledger, now: State) -> tuple[Ledger, State]:
            number, here, table = now
            which, own = jnp.clip(number * lanes + lane, 0, count - 1), number < 0
            steps = where(own, 0, moves.dense(which, space.size))
            wanted = (moves.steps[which] != 0) & (number * lanes + lane < count)
            wanted = where(own, lane == 0, wanted)
            starts = shifted(space, here.point[None] + 0 * steps, steps)
            rival = where(own | exact | (here.violation > 0), jnp.inf, here.value)
            most = where(own, self.most, jnp.minimum(self.most, self.scouting))
            ledger, ends = descend_together(self.problem, ledger, starts, wanted, most, rival)
            settled = here._replace(
                point=ends.points[0], value=ends.score[0], violation=ends.miss[0]
            )
            drift = select(wanted & ~own, ends.points - starts, 0.0)
            rows = zip(table, (ends.score, ends.miss, drift), strict=True)
            table = tuple(old.at[jnp.maximum(number, 0)].set(new) for old, new in rows)  # type: ignore[assignment]
            number = where(ledger.nfev < self.until, number + 1, end)
            return ledger, (number, select(own, settled, here), table)

        worst = jnp.full((chunks, lanes), jnp.inf, state.here.point.dtype)
        table = worst, worst, jnp.zeros((chunks, lanes, space.size), worst.dtype)
        first = where(state.settling, jnp.int32(-1), 0), state.here, table
        ledger, (_, here, table) = repeat(lambda now: now[0] >= end, chunk, ledger, first)
        values, misses, drift = (a.reshape(padded, *a.shape[2:])[:count] for a in table)
        return ledger, here, _Survey(moves, Measures(values, misses), drift)

    def _reach(self, here: Entry, survey: _Survey, made: Array) -> Array:
        """The points that some moves lead to together: one for each row of their numbers."""
        steps = survey.moves.dense(made.ravel(), self.space.size).reshape(*made.shape, -1).sum(1)
        drift = 0 * steps if survey.drift is None else survey.drift[made].sum(1)
        return self._placed(here, steps, drift)

    def _placed(self, here: Entry, steps: Array, drift: Array) -> Array:
        points = here.point[None] + drift
        return shifted(self.space, self.space.project(points) if self.follows else points, steps)

    def _try_pairs(
        self, ledger: Ledger, here: Entry, best: Entry, survey: _Survey, wanted: Array
    ) -> tuple[Ledger, Entry, Array]:
        """It also returns the value at each pair."""
        pairs = jnp.asarray(self.pairs, jnp.int32)

        def points(which: Array) -> Query:
            possible = jnp.all(survey.moves.steps[pairs[which]] != 0, axis=1)
            return Query(self._reach(here, survey, pairs[which]), possible)

        ledger, seen = measure_all(self.problem, ledger, len(pairs), points, wanted)
        index = best_of(seen.values, seen.misses)
        return ledger, _better(best, points(index[None]).points[0], seen, index), seen.values

    def _try_leaps(
        self, ledger: Ledger, here: Entry, best: Entry, survey: _Survey, joint: Array | None
    ) -> tuple[Ledger, Entry]:
        """Try the good moves together, Newton's steps, and the best step at greater lengths."""
        space, moves = self.space, survey.moves
        weights = _together(here, survey, space.size)
        if self.problem.limits is None and len(self.integers):
            weights = jnp.concatenate([weights, self._newton(here, survey, joint)])
        if self.equal is not None:
            weights = jnp.concatenate([weights, self._within_equalities(here, survey, joint)])
        steps = jnp.zeros((len(weights), space.size), weights.dtype)
        steps = steps.at[:, moves.columns].add(weights * moves.steps[None])
        drift = 0 * steps if survey.drift is None else matmul(weights, survey.drift)

        ranks, longer = space.rank(here.point), jnp.array(_LONGER, weights.dtype)[:, None]
        stride = jnp.where(space.options > 0, 0, space.rank(best.point) - ranks)
        followed = jnp.where(space.discrete, 0, best.point - here.point)
        steps = jnp.concatenate([steps, longer * stride[None]])
        leaps = self._placed(here, steps, jnp.concatenate([drift, longer * followed[None]]))
        # One that a bound or a rounding has made equal to another is left out, as are neighbours.
        landed, number = space.rank(leaps), jnp.arange(len(leaps))
        again = jnp.all(landed[:, None] == landed[None], axis=2) & (number[:, None] > number[None])
        new = ~jnp.any(again, axis=1) & (jnp.abs(landed - ranks[None]).sum(axis=1) > 1)

        ledger, seen = measure_all(
            self.problem, ledger, len(leaps), lambda which: Query(leaps[which], new[which])
        )
        index = best_of(seen.values, seen.misses)
        return ledger, _better(best, row(leaps, index), seen, index)

    def _within_equalities(self, here: Entry, survey: _Survey, joint: Array | None) -> Array:
        """`_newton` for the linearised equalities; no steps if there are none."""
        limits, measured, count = self.problem.limits, survey.constraints, len(self.integers)
        assert limits is not None and measured is not None and self.equal is not None
        steps = survey.moves.steps[:count, None]
        # A step of 1 or -1 is its own inverse.
        rows = ((measured[1 : count + 1] - measured[:1]) * steps).T
        rows = where(self.equal[:, None] & jnp.isfinite(rows), rows, 0)
        felt = jnp.any(rows != 0, axis=1)
        kept = lax.top_k(felt.astype(rows.dtype), min(len(rows), count))[1]
        equalities = lattice.Equalities(
            rows[kept], where(felt, limits.lower - measured[0], 0)[kept]
        )

        def newton(_: Array | None) -> Array:
            return self._newton(here, survey, joint, equalities)

        return loops.seldom(jnp.any(felt), newton, jnp.zeros_like(jax.eval_shape(newton, None)))

    def _newton(
        self,
        here: Entry,
        survey: _Survey,
        joint: Array | None,
        equalities: lattice.Equalities | None = None,
    ) -> Array:
        """The model's steps, as weights of the moves."""
        count, space = len(self.integers), self.space
        steps = survey.moves.steps[: 2 * count].reshape(2, count)
        rises = survey.seen.values[: 2 * count].reshape(2, count) - here.value
        if joint is not None:
            modelled = np.all(self.pairs < count, axis=1)
            (first, second), joint = self.pairs[modelled].T, joint[modelled]
            unknown = jnp.full((count, count), jnp.inf, joint.dtype)
            joint = unknown.at[first, second].set(joint).at[second, first].set(joint) - here.value
        ranks, levels = space.rank(here.point)[self.integers], space.levels[self.integers]
        model = lattice.fit(steps, rises, joint, -ranks, levels - 1 - ranks)
        whole = lattice.best_steps(model, equalities)
        others = jnp.round(jnp.array(_SHORTER, whole.dtype)[:, None] * whole[:1])
        weights = jnp.concatenate([whole, others]) * steps[:1]
        weights = where(jnp.isfinite(weights), weights, 0)
        return jnp.pad(weights, ((0, 0), (0, len(survey.moves.columns) - count)))


def _better(entry: Entry, point: Array, seen: Measures, index: Array) -> Entry:
    """`entry`, or the `point` with the measures at `index` if that is better."""
    value, miss = row(seen.values, index), row(seen.misses, index)
    wins = (miss < entry.violation) | ((miss == entry.violation) & (value < entry.value))
    return select(wins, entry._replace(point=point, value=value, violation=miss), entry)


def _together(here: Entry, survey: _Survey, size: int) -> Array:
    """Weights for the best 2, 4, 16 … and all of the moves that gain, one for each variable."""
    (values, misses, _), columns = survey.seen, survey.moves.columns
    feasible = here.violation == 0
    rises = where(feasible, where(misses == 0, values - here.value, 0), misses - here.violation)
    rises = where(rises < 0, rises, 0)
    rises = where(rises == jnp.zeros(size, rises.dtype).at[columns].min(rises)[columns], rises, 0)
    counts = sorted({min(count, len(columns)) for count in (2, 4, 16, 128, len(columns))})
    bars = jnp.sort(rises)[np.array(counts) - 1]
    return ((rises[None] <= bars[:, None]) & (rises < 0)[None]).astype(rises.dtype)
