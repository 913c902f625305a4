"""A D-optimal design on a whole domain: the solver proposes runs, and an exchange picks them."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..core import random
from ..core.arrays import PyTree, by_precision, inner, matmul
from ..core.space import Space
from ..core.status import has_solution
from ..defaults.local_descent import LocalDescent
from ..solve.entry import maximize
from .exchange import Exchange, whitening
from .polynomial import Basis


class Region(NamedTuple):
    """Where the runs may lie, and the terms that they are to fix."""

    domain: PyTree
    space: Space
    constraints: Any
    args: Any
    terms: Array


class _State(NamedTuple):
    design: Array
    rank: Array  # how many terms the region can tell apart; 0 while no point of it is known
    pool: Array  # (rounds, lanes, size): the candidates of the last rounds
    valid: Array
    round: Array
    idle: Array


class _Job(NamedTuple):
    """A descent for each lane."""

    starts: Array
    basis: Basis  # in which the design's information is the identity
    leaving: Array  # the run that a lane is to replace, in that basis


@dataclasses.dataclass(frozen=True)
class DesignSearch:
    """Each round moves every run to where it does most good, and tries as many new places."""

    exchange: Exchange = Exchange()
    explorers: int = 32  # the least number of lanes that start at random
    fillers: int = 4  # of those, the ones that stay between the runs, under constraints
    memory: int = 6  # the rounds whose candidates are kept
    patience: int = 6  # the rounds without gain that end the search
    rounds: int = 60

    def __call__(self, region: Region, runs: int, seed: Array) -> tuple[Array, Array]:
        """The runs as coordinates, and the number of terms that can be told apart."""
        space, lanes = region.space, runs + max(self.explorers, len(region.terms))
        # Two rounds of points that span the region stay for good.
        flat = space.sample(random.fold(seed, self.rounds), 2 * lanes).reshape(2, lanes, -1)
        pool = jnp.concatenate([flat, jnp.repeat(flat[:1], self.memory, axis=0)])
        valid = jnp.full(pool.shape[:2], not region.constraints).at[2:].set(False)
        first, zero = jnp.int32(0 if region.constraints else 2), jnp.int32(0)

        def going(state: _State) -> Array:
            possible = (state.round <= 2) | ((state.rank > 0) & (state.rank <= runs))
            return possible & (state.idle < self.patience) & (state.round < self.rounds)

        def step(state: _State) -> _State:
            own, opening = random.fold(seed, state.round), state.round < 2
            chosen, job = self._exchanged(region, state, own)
            entering = jnp.full(lanes, opening)
            if region.constraints:
                # Descents end on the region's edges, where some terms cannot be told apart.
                between = _between(space, chosen.design, self.fillers, own)
                starts = job.starts.at[-self.fillers :].set(between)
                job = job._replace(starts=jnp.where(opening, _spanning(space, state, own), starts))
                entering = entering.at[-self.fillers :].set(True)
                chosen = jax.tree.map(lambda a, b: jnp.where(opening, a, b), state, chosen)
            points, met = _descend(region, job, entering)
            slot = jnp.where(opening, state.round, 2 + state.round % self.memory)
            pool, valid = state.pool.at[slot].set(points), state.valid.at[slot].set(met)
            return chosen._replace(pool=pool, valid=valid, round=state.round + 1)

        end = jax.lax.while_loop(
            going, step, _State(flat[0, :runs], zero, pool, valid, first, zero)
        )
        return end.design, end.rank

    def _exchanged(self, region: Region, state: _State, seed: Array) -> tuple[_State, _Job]:
        """The best design among the candidates, and the descents that may better it."""
        space, runs, lanes = region.space, len(state.design), state.pool.shape[1]
        points = jnp.concatenate([state.design, state.pool.reshape(-1, space.size)])
        valid = jnp.concatenate([jnp.full(runs, state.rank > 0), state.valid.ravel()])
        basis = Basis.on(points, valid, space.width, region.terms)
        rows = jnp.where(valid[:, None], basis.at(points, region.terms), 0)
        places, gain = self.exchange(rows, valid, basis.kept, runs, random.fold(seed, 0))
        design, rank = points[places], basis.kept.sum(dtype=jnp.int32)
        idle = jnp.where(gain > runs * by_precision(points, 1e-9, 1e-5), 0, state.idle + 1)

        mixing = matmul(basis.mixing, whitening(rows[places], (~basis.kept).astype(rows.dtype)))
        basis = basis._replace(mixing=jnp.nan_to_num(mixing))
        others = random.integers(random.fold(seed, 1), (lanes - runs,), runs)
        leaving = basis.at(jnp.concatenate([design, design[others]]), region.terms)
        starts = jnp.concatenate([design, space.sample(random.fold(seed, 2), lanes - runs)])
        return state._replace(design=design, rank=rank, idle=idle), _Job(starts, basis, leaving)


def _spanning(space: Space, state: _State, seed: Array) -> Array:
    """Flat samples, and then mixtures of their projections, which may all be corners."""
    points, lanes = state.pool[0], state.pool.shape[1]
    weights = random.uniform(random.fold(seed, 3), (lanes, lanes), points.dtype) ** (lanes / 3)
    weights = jnp.where(state.valid[:1], weights, 0)
    mixed = matmul(weights, points) / weights.sum(axis=1, keepdims=True)
    return jnp.where(jnp.isfinite(mixed).all(), space.project(mixed), state.pool[state.round])


def _between(space: Space, design: Array, count: int, seed: Array) -> Array:
    """Random mixtures of the runs."""
    weights = random.uniform(random.fold(seed, 4), (count, len(design)), design.dtype) ** 2
    return space.project(matmul(weights, design) / weights.sum(axis=1, keepdims=True))


def _descend(region: Region, job: _Job, entering: Array) -> tuple[Array, Array]:
    """Where each lane ends, and whether that is in the region. An entering lane does no more."""
    space = region.space

    def lane(start: Array, leaving: Array, enters: Array) -> tuple[Array, Array]:
        def gain(x: PyTree, *_: Any) -> Array:
            """What x in place of a run multiplies the determinant by, less a constant."""
            point = space.encode(x)
            row = job.basis.at(point[None], region.terms)[0]
            factor = (1 - inner(leaving, leaving)) * inner(row, row) + inner(leaving, row) ** 2
            return jnp.where(enters, -inner(point - start, point - start), factor)

        result = maximize(
            gain,
            region.domain,
            x0=space.decode(start),
            method=LocalDescent(),
            constraints=region.constraints,
            args=region.args,
        )
        met = has_solution(result.status)
        return jnp.where(met, space.encode(result.x), start), met

    return jax.vmap(lane)(job.starts, job.leaving, entering)
