"""A front without derivatives: a population that is bred and thinned, generation by generation.

Offspring come from simulated binary crossover and polynomial mutation, as in Deb, Pratap, Agarwal
and Meyarivan's NSGA-II, or from a difference of two members (Storn and Price). Survivors are
picked one by one, each for how much it improves on those before it: the shifted distance of Li,
Yang and Liu, "Shift-based density estimation for Pareto-based algorithms".
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..core import random
from ..core.arrays import PyTree, argmin, count, row, where
from ..core.penalty import Limits
from ..core.space import Space
from ..core.status import Status
from ..methods.novelty import same
from ..methods.surrogate.feasibility import Restrictions
from ..staging.cache import compiled
from ..tasks.constraints import limits_among
from ..tasks.inputs import seed_of
from .problem import Goals
from .result import Front, conclude
from .selection import Found, Frame, front_of, usual_scale


class Population(NamedTuple):
    members: Found  # the best first; their x is in the space's coordinates
    asked: Array
    wanted: Array  # those that are new, and within the budget
    frame: Frame
    usual: Array
    limits: Limits | None
    nfev: Array
    generation: Array


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Breeding:
    """The settings, and the steps. Its driver evaluates what is `wanted` of what is `asked`."""

    offspring: int
    repairs: bool  # JAX constraints may be differentiated, and called freely
    crowd: int = 4  # members for each point of the front, so that an even choice can be made
    crossover: float = 15  # the distribution indices, η
    mutation: float = 20
    differential: float = 0.3  # the share of the offspring that come from a difference
    pressure: float = 3  # a parent's place among the members is a uniform number to this power

    @compiled
    def begin(self, goals: Goals, budget: Array) -> tuple[Population, PyTree]:
        space, seed, objectives = goals.space, seed_of(goals.key), len(goals.signs)
        size = max(self.crowd * goals.points, self.offspring)
        worst = jnp.full(size, jnp.inf, goals.dtype)
        fun, ones = jnp.tile(worst[:, None], (1, objectives)), jnp.ones(objectives, goals.dtype)
        members = Found(space.sample(seed, size), fun, worst, worst, worst < 0)
        limits = self._limits(goals, None)
        state = Population(
            members, worst, worst, Frame(0 * ones, ones), ones, limits, jnp.int32(0), jnp.int32(0)
        )
        first = members.x[: self.offspring].at[0].set(space.center)
        return self._asking(goals, state, first, budget)

    @compiled
    def step(
        self, goals: Goals, state: Population, values: list[Array], budget: Array
    ) -> tuple[Population, PyTree]:
        """Take in the values of each function at what was asked, and breed again."""
        fun = where(state.wanted[:, None], goals.minimised(values[0]), jnp.inf)
        # Until the first finite value, there is nothing to take a scale from.
        fresh = ~state.members.sound.any()
        usual = where(fresh, usual_scale(fun), state.usual)
        frame = Frame(state.frame.ideal, where(fresh, usual, state.frame.scale))
        violation = excess = jnp.zeros_like(fun[:, 0])
        limits = state.limits
        if limits is not None and goals.bounds is not None:
            measured = where(state.wanted[:, None], jnp.concatenate(values[1:], axis=1), jnp.nan)
            first = self._limits(goals, measured)
            limits = jax.tree.map(lambda a, b: where(fresh, a, b), first, limits)
            scaled = measured / limits.unit[None]
            violation = where(jnp.isfinite(scaled).all(axis=1), limits.violation(scaled), jnp.inf)
            excess = jnp.max(jnp.abs(limits.excess(scaled)) * limits.unit[None], axis=1)
        everyone = state.members.join(Found(state.asked, fun, violation, excess, violation < 0))
        frame = front_of(everyone, frame, usual)[1]
        members = everyone.take(_survivors(everyone, frame, len(state.members.fun)))
        nfev, generation = state.nfev + count(state.wanted), state.generation + 1
        state = Population(members, *state[1:3], frame, usual, limits, nfev, generation)
        seed = random.fold(seed_of(goals.key), generation)
        return self._asking(goals, state, self._bred(goals.space, members, seed), budget)

    @compiled
    def front(self, goals: Goals, state: Population) -> Front:
        found = state.members._replace(x=goals.space.decode(state.members.x))
        return conclude(goals, found, state.frame, state.usual, state.nfev, Status.MAX_EVALS)

    def _restrictions(self, goals: Goals) -> Restrictions | None:
        bounds = goals.bounds
        return bounds and Restrictions.of(goals.calls[1:], bounds, goals.space, self.repairs)

    def _limits(self, goals: Goals, measured: Array | None) -> Limits | None:
        """From the constraints' values at the first generation; or before it, at free samples."""
        if (restrictions := self._restrictions(goals)) is None:
            return None
        samples = goals.space.sample(seed_of(goals.key), self.offspring)
        values = jax.vmap(restrictions.at)(samples)
        if measured is not None:
            values = where(jnp.asarray(restrictions.known)[None], values, measured)
        values = jnp.concatenate([jnp.ones_like(values[:, :1]), values], axis=1)
        return limits_among(restrictions.bounds, goals.space, values)

    def _asking(
        self, goals: Goals, state: Population, points: Array, budget: Array
    ) -> tuple[Population, PyTree]:
        restrictions, limits = self._restrictions(goals), state.limits
        if restrictions is not None and limits is not None:
            points = jax.vmap(lambda point: restrictions.nearest(limits, point))(points)
        known = same(points[:, None], state.members.x[None]) & state.members.sound[None]
        twins = jnp.tril(same(points[:, None], points[None]), -1)
        wanted = ~known.any(axis=1) & ~twins.any(axis=1) & goals.valid
        wanted &= jnp.cumsum(wanted, dtype=jnp.int32) <= budget - state.nfev
        return state._replace(asked=points, wanted=wanted), goals.space.decode(points)

    def _bred(self, space: Space, members: Found, seed: Array) -> Array:
        dtype, shape = members.x.dtype, (self.offspring, space.size)
        draws = random.uniform(random.fold(seed, 0), (4, self.offspring), dtype)
        alive = jnp.maximum(count(members.sound), 1).astype(dtype)
        first, second, third = members.x[(draws[:3] ** self.pressure * alive).astype(jnp.int32)]
        crossed, spread, side, mutated, reach = random.uniform(
            random.fold(seed, 1), (5, *shape), dtype
        )
        unordered = jnp.asarray(space.options > 0)[None]

        spread = where(spread < 0.5, 2 * spread, 0.5 / (1 - spread)) ** (1 / (self.crossover + 1))
        spread = where(unordered, 1, spread) * where(side < 0.5, 1, -1).astype(dtype)
        child = where(crossed < 0.5, (first + second + spread * (first - second)) / 2, first)
        moved = first + where(unordered, 0, second - third) / 2
        child = where(draws[3, :, None] < self.differential, moved, child)

        step = 1 - (2 * jnp.minimum(reach, 1 - reach)) ** (1 / (self.mutation + 1))
        step = jnp.maximum(step * space.width[None], space.cell(first))
        samples = space.sample(random.fold(seed, 2), self.offspring)
        mutant = where(unordered, samples, child + where(reach < 0.5, step, -step))
        child = where(mutated < min(1 / space.size, 0.5), mutant, child)
        return where(members.sound.any(), space.project(child), samples)


def _survivors(everyone: Found, frame: Frame, size: int) -> Array:
    """Rows, the most useful first. Infeasible ones follow in the order of their violation."""
    feasible = everyone.feasible
    y = where(feasible[:, None], frame(everyone.fun), 0)
    # Among dominated points, which gain nothing, those that trail by least come first.
    trail = jnp.max(y[:, None] - y[None], axis=-1)
    worse = jnp.sqrt(jnp.sum(jnp.maximum(y[:, None] - y[None], 0) ** 2, axis=-1))
    gains = where(worse > 0, worse, jnp.tanh(trail) - 1e-9)
    order = jnp.argsort(jnp.argsort(where(everyone.sound, everyone.violation, jnp.inf)))
    ends = jnp.zeros(len(y), bool).at[argmin(where(feasible[None], y.T, jnp.inf))].set(True)
    worth = where(feasible, where(ends, 1e30, 1e20), -2 - order.astype(y.dtype)).astype(y.dtype)

    def pick(worth: Array, _: None) -> tuple[Array, Array]:
        index = argmin(-worth)
        worth = where(feasible[index], jnp.minimum(worth, row(gains, index)), worth)
        return worth.at[index].set(-jnp.inf), index

    return lax.scan(pick, worth, length=size)[1]
