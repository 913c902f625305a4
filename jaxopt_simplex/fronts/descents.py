"""A front from descents: one global search for each objective, then rounds of local ones.

Each descent minimises a smooth maximum of the objectives' distances above a reference point
(Wierzbicki, "The use of reference objectives in multiobjective optimization"; Lin and others,
"Smooth Tchebycheff scalarization for multi-objective optimization"). That rises with every
objective, so its minima are not dominated nearby, and it reaches the concave parts of a front.
"""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core import random
from ..core.arrays import PyTree, count, where
from ..core.ledger import best_of
from ..core.status import Status
from ..defaults.local_descent import LocalDescent
from ..solve.batch import batch
from ..solve.entry import minimize
from ..staging.cache import compiled
from ..tasks.constraints import Constraint
from ..tasks.inputs import seed_of
from .problem import Goals
from .result import Front, conclude
from .selection import Found, Frame, along_curve, distances, farthest_first, front_of, usual_scale


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Descents:
    """The settings, and the search."""

    max_evals: int | None
    rounds: int = 5
    sharpness: float = 200  # of the maximum, where the front is 1 across
    samples: int = 64  # that give the objectives their first scales
    candidates: int = 12  # reference points for each descent, of which the most isolated is taken
    overshoot: float = 0.25  # how far past two points one may lie, so that the front can grow
    edges: float = 0.25  # the share that is moved to where one objective is at its least
    holes: float = 0.4  # what a gap counts for, where a descent has been and found no front
    fewest_lanes: int = 16
    fewest_evals: int = 50  # for one descent
    global_share: float = 0.25  # of `max_evals`

    def lanes(self, goals: Goals) -> int:
        """The descents of one round: one for each end of the front, and the others."""
        return len(goals.signs) + max(goals.points, self.fewest_lanes)

    def pool(self, goals: Goals) -> int:
        """The candidates for a round's reference points."""
        return self.candidates * self.lanes(goals)

    def budgets(self, goals: Goals) -> tuple[int | None, int | None]:
        """For one global search and for one descent, each less the evaluation of its end."""
        if self.max_evals is None:
            return None, None
        left, share = self.max_evals - self.samples - self.pool(goals), self.global_share
        descents = self.rounds * self.lanes(goals)
        return int(left * share / len(goals.signs)) - 1, int(left * (1 - share) / descents) - 1

    def affordable(self, goals: Goals) -> bool:
        each = self.budgets(goals)[1]
        return each is None or each >= self.fewest_evals

    @compiled
    def run(self, goals: Goals) -> Front:
        space, seed, objectives = goals.space, seed_of(goals.key), len(goals.signs)
        samples = space.decode(space.sample(seed, self.samples))
        usual = usual_scale(goals.calls[0].many(samples))
        keys = functools.partial(random.integers, high=2**30)

        def search(index: Array, key: Array) -> tuple[Found, Array]:
            budget = self.budgets(goals)[0]
            return _solve(goals, lambda fun: fun[index], key=key, max_evals=budget)

        indices = jnp.arange(objectives, dtype=jnp.int32)
        ends, spent = batch(search)(indices, keys(seed, (objectives,)))
        lanes = self.lanes(goals)
        # Being best in one objective alone is no sign of being good in the others. So these points
        # only start the first round, which then takes their rows.
        blank = ends.take(np.zeros(self.rounds * lanes - objectives, np.int32))
        found = ends.join(blank._replace(fun=jnp.full_like(blank.fun, jnp.inf)))

        def one_round(carry: Any, number: Array) -> tuple[Any, Array]:
            found, aims, frame = carry
            own = random.fold(seed, number + 1)
            front, frame = front_of(found, frame, usual)
            references, starts = self._plan(goals, found, front, frame, aims, number, own)
            descend = functools.partial(self._descend, goals, frame)
            new, spent = batch(descend)(references, starts, keys(own, (lanes,)))
            places = number * lanes + jnp.arange(lanes, dtype=jnp.int32)
            found = jax.tree.map(lambda a, b: a.at[places].set(b), found, new)
            # Beside where it ended, a reference keeps its meaning when the frame changes.
            aimed = new.fun + frame.scale[None] * _level(references - frame(new.fun))
            aims = aims.at[places[objectives:]].set(aimed[objectives:])
            return (found, aims, frame), spent.sum(dtype=jnp.int32)

        start = found, jnp.full_like(found.fun, jnp.nan), Frame.around(ends.fun, ends.sound, usual)
        numbers = jnp.arange(self.rounds, dtype=jnp.int32)
        (found, _, frame), more = lax.scan(one_round, start, numbers)
        nfev = (
            self.samples + self.pool(goals) + spent.sum(dtype=jnp.int32) + more.sum(dtype=jnp.int32)
        )
        untested = Status.STALLED if self.max_evals is None else Status.MAX_EVALS
        return conclude(goals, found, frame, usual, nfev, untested)

    def _descend(
        self, goals: Goals, frame: Frame, reference: Array, start: PyTree, key: Array
    ) -> tuple[Found, Array]:
        def height(fun: Array) -> Array:
            return self._height(frame(fun) - reference)

        budget = self.budgets(goals)[1]
        return _solve(goals, height, x0=start, key=key, method=LocalDescent(), max_evals=budget)

    def _height(self, above: Array) -> Array:
        return jax.nn.logsumexp(self.sharpness * above, axis=-1) / self.sharpness

    def _plan(
        self,
        goals: Goals,
        found: Found,
        front: Array,
        frame: Frame,
        aims: Array,
        number: Array,
        seed: Array,
    ) -> tuple[Array, PyTree]:
        """A round's reference points, where the front has the widest gaps, and their starts."""
        space, objectives = goals.space, len(goals.signs)
        y, points = where(found.sound[:, None], frame(found.fun), 0), space.encode(found.x)
        pool, starts, fresh = self._candidates(goals, points, y, front, frame, number, seed)
        # A descent that ended far from its reference has shown a hole in the front, or its edge.
        reached, aimed = _level(y), _level(frame(aims))
        short, apart = jnp.linalg.norm(aimed - reached, axis=1), distances(pool, aimed)
        apart = jnp.maximum(apart - short[None], self.holes * apart)
        # But it has only been trapped, if another point is better for that reference.
        rivals = self._height(y[None] - aimed[:, None])
        least = jnp.min(rivals, axis=1, where=front[None], initial=jnp.inf)
        trusted = jnp.diagonal(rivals) <= least + 1e-5
        room = jnp.minimum(distances(pool, reached), where(trusted[None], apart, jnp.inf))
        room = jnp.min(room, axis=1, where=front[None], initial=1)
        chosen = farthest_first(pool, room, self.lanes(goals) - objectives)[0]
        # Only one objective counts, where the others' references are so high.
        ends = 3 * (1 - jnp.eye(objectives, dtype=goals.dtype))
        references, starts = jnp.concatenate([ends, pool[chosen]]), starts[chosen]
        violation = where(found.sound, found.violation, jnp.inf)
        heights = self._height(y[None] - references[:, None])
        best = points[jax.vmap(best_of, (0, None))(heights, violation)]
        starts = best.at[objectives:].set(where(fresh, starts, best[objectives:]))
        if objectives == 2:
            # The last two rounds aim at the very places that are wanted. Each is displaced by the
            # smoothing as its neighbours were.
            before, after, share = along_curve(y, front, goals.points)
            aimed = where(short[:, None] < 10 / self.sharpness, aimed, reached)
            even, near = (
                a[before] + share[:, None] * (a[after] - a[before]) for a in (aimed, points)
            )
            last, own = (number >= self.rounds - 2) & ~fresh, slice(-goals.points, None)
            references = where(last, references.at[own].set(even), references)
            starts = where(last, starts.at[own].set(space.project(near)), starts)
        return references, space.decode(starts)

    def _candidates(
        self,
        goals: Goals,
        points: Array,
        y: Array,
        front: Array,
        frame: Frame,
        number: Array,
        seed: Array,
    ) -> tuple[Array, Array, Array]:
        """Reference points and their starts; or False, if the best point known is to be the start.

        In the first round both are random. In the second, the starts are crosses of two points of
        the front, which may lie in a new piece of it, and each has its own values as its reference.
        After that the references lie between two points of the front.
        """
        space, size = goals.space, self.pool(goals)
        luck = random.uniform(random.fold(seed, 0), (5, size), goals.dtype)
        genes = random.uniform(random.fold(seed, 1), (size, space.size), goals.dtype)
        flat = random.exponential(random.fold(seed, 2), (size, y.shape[1]), goals.dtype) ** 2
        pairs = jnp.argsort(~front)[(luck[:2] * count(front).astype(goals.dtype)).astype(jnp.int32)]
        share = ((1 + 2 * self.overshoot) * luck[2] - self.overshoot)[:, None]
        mix = where((luck[3] < 0.5)[:, None], jnp.round(genes), jnp.clip(share, 0, 1))
        crosses = space.project(points[pairs[0]] + mix * (points[pairs[1]] - points[pairs[0]]))
        pool = y[pairs[0]] + share * (y[pairs[1]] - y[pairs[0]])

        def measured() -> Array:
            own = frame(goals.minimised(goals.calls[0].many(space.decode(crosses))))
            return where(jnp.abs(own - 0.5) < 1, own, pool)

        pool = lax.cond(number == 1, measured, lambda: pool)
        opening = (number == 0) | (count(front) < 2)
        pool = where(opening, flat / flat.sum(axis=1, keepdims=True), pool)
        # The aim is a little beyond the edge, since a smooth maximum stops short.
        edge = (pool == pool.min(axis=1, keepdims=True)) & (luck[4] < self.edges)[:, None]
        beyond = -6 / self.sharpness
        pool = jnp.clip(where(edge, beyond, pool), beyond, 1 if y.shape[1] == 2 else None)
        starts = where(opening, space.sample(random.fold(seed, 3), size), crosses)
        return _level(pool), starts, opening | (number == 1)


def _level(y: Array) -> Array:
    """Points moved along the diagonal, on which a reference's place makes no difference."""
    return y - y.mean(axis=1, keepdims=True)


def _solve(goals: Goals, scalarise: Any, **how: Any) -> tuple[Found, Array]:
    """Minimise a function of the objectives under the constraints; and count the evaluations."""

    def floats(x: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: leaf.astype(goals.dtype), x)

    def objectives(x: PyTree) -> Array:
        return goals.minimised(goals.calls[0].one(floats(x)))

    result = minimize(
        lambda x: scalarise(objectives(x)), goals.domain, constraints=_limits(goals, floats), **how
    )
    met = result.status != int(Status.INFEASIBLE)
    violation = where(jnp.isfinite(result.fun), where(met, 0, result.violation), jnp.inf)
    found = floats(result.x), objectives(result.x), violation, result.violation, result.success
    return Found(*found), result.nfev + 1


def _limits(goals: Goals, floats: Any) -> list[Constraint]:
    if goals.bounds is None:
        return []
    constraints, first = [], 0
    for call, given in zip(goals.calls[1:], goals.tolerated, strict=True):
        own = slice(first, first := first + math.prod(call.shape))
        lower, upper, tol = (limit[own] for limit in goals.bounds)
        constraints.append(
            Constraint(lambda x, c=call: c.one(floats(x)), lower, upper, tol=tol if given else None)
        )
    return constraints
