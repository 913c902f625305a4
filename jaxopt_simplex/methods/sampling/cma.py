"""Covariance matrix adaptation, with a population that is gathered over several batches.

The rates are those of Hansen, "The CMA evolution strategy: a tutorial", negative weights included.
The update is that of Beyer and Sendhoff, "Simplify your covariance matrix adaptation evolution
strategy": it adapts a square root of the covariance, which needs no eigendecomposition and keeps
twice the digits. A draw outside the domain is evaluated at its projection and ranked with a
penalty, so that faces and vertices are hit exactly. Integers are rounded, and their deviation has
a floor so that they never freeze (Marty, Hansen, Auger, Semet and Héron, "LB+IC-CMA-ES: two simple
modifications of CMA-ES to handle mixed-integer problems").
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...core import random
from ...core.arrays import divide, inner, matmul, once, where
from ...core.space import Space
from .generation import Summary, ahead, put, ranks_of, summarise

#: Past this many directions only the diagonal is adapted.
DENSE_LIMIT = 128
#: The deviation of an integer stays above this many steps, or μ_eff / n of one if that is less.
_LEAST_CELLS = 0.2


class Gaussian(NamedTuple):
    """The search distribution, and the generation that is being gathered from it."""

    mean: Array
    sigma: Array  # in spreads
    root: Array  # (dim, dim), or its diagonal
    path: Array  # the fading sum of the mean's steps, before `root` shapes them
    extent: Array  # the standard deviation of each coordinate
    price: Array  # the penalty for lying one `extent` outside in every coordinate
    population: Array
    filled: Array
    draws: Array  # (capacity, dim)
    values: Array
    merits: Array  # the values with their penalties
    ranks: Array


def blank(space: Space, capacity: int) -> Gaussian:
    """Room for populations of up to `capacity`; `begin` makes it ready."""
    dim, center = space.dim, space.center
    draws = jnp.zeros((capacity, dim), center.dtype)
    root = jnp.zeros((dim, dim) if dim <= DENSE_LIMIT else dim, center.dtype)
    zero, values = jnp.zeros((), center.dtype), jnp.zeros(capacity, center.dtype)
    none, ranks = jnp.int32(0), jnp.zeros(capacity, jnp.int32)
    path = jnp.zeros(dim, center.dtype)
    return Gaussian(
        center, zero, root, path, center, zero, none, none, draws, values, values, ranks
    )


def begin(space: Space, old: Gaussian, mean: Array, sigma: Array, population: Array) -> Gaussian:
    """A round distribution. `population` is a multiple of the batch."""
    return old._replace(
        mean=mean,
        sigma=sigma,
        root=(jnp.eye if old.root.ndim == 2 else jnp.ones)(space.dim, dtype=mean.dtype),
        path=jnp.zeros_like(old.path),
        extent=sigma * space.spread,
        price=jnp.zeros_like(old.price),
        population=population,
        filled=jnp.int32(0),
    )


def root_of(space: Space, covariance: Array) -> Array:
    """A dense `root` of that shape, with long axes of about 1; round if there is none."""
    eye = jnp.eye(space.dim, dtype=covariance.dtype)
    basis = divide(space.lift(eye), space.spread[None])
    shape = matmul(matmul(basis, covariance), basis.T)
    shape /= jnp.trace(shape)
    root = jnp.linalg.cholesky(shape / jnp.sum(shape**2))
    return where(jnp.all(jnp.isfinite(root)), root, eye)


def propose(space: Space, state: Gaussian, seed: Array, batch: int) -> tuple[Array, Array]:
    """Standard normal draws, and the points that they stand for, which may lie outside."""
    draws = once(random.normal(seed, (batch, space.dim), state.mean.dtype))
    points = state.mean[None] + _moves(space, state, _shaped(state, draws))
    if space.discrete.any():
        # Rounding is no reason for a penalty, so only what lies beyond the outer cells is kept.
        rounded = space.project(points) + (points - space.confine(points))
        points = jnp.where(space.discrete[None], rounded, points)
    return draws, points


def gather(state: Gaussian, draws: Array, outside: Array, values: Array) -> Gaussian:
    """Add a batch to the generation. `outside` is what the projection took from each point."""
    distance = jnp.mean(divide(outside, state.extent[None]) ** 2, axis=-1)
    merit = values + state.price * distance
    merit = once(where(merit < jnp.inf, merit, jnp.inf))
    places = jnp.arange(len(state.values), dtype=jnp.int32)
    new, filled = state.filled + places[: len(values)], state.filled + len(values)
    merits = where(places < filled, put(state.merits, merit, state.filled), jnp.inf)
    if len(values) == len(places):
        ranks = ranks_of(merits)
    else:
        ranks = state.ranks + ahead(merit, new, merits, places)
        ranks = put(ranks, ahead(merits, places, merit, new), state.filled)
    return state._replace(
        filled=filled,
        draws=put(state.draws, draws, state.filled),
        values=put(state.values, values, state.filled),
        merits=merits,
        ranks=ranks,
    )


def adapt(space: Space, state: Gaussian) -> tuple[Gaussian, Summary]:
    """Learn from a full generation."""
    n, dtype, draws = max(space.dim, 1), state.mean.dtype, state.draws
    population = state.population.astype(dtype)
    present = jnp.arange(len(draws), dtype=jnp.int32) < state.population
    raw = where(present, jnp.log((population + 1) / (2 * state.ranks.astype(dtype) + 2)), 0)
    good, bad = jnp.maximum(raw, 0), jnp.minimum(raw, 0)
    good, bad = good / good.sum(), bad / bad.sum()
    mass = 1 / inner(good, good)  # μ_eff

    # A diagonal has fewer numbers to learn (Ros and Hansen).
    speedup = 1 if state.root.ndim == 2 else (n + 2) / 3
    path_rate = (mass + 2) / (n + mass + 5)
    rank_one = speedup * 2 / ((n + 1.3) ** 2 + mass)
    rank_many = speedup * 2 * (mass - 1.75 + 1 / mass) / ((n + 2) ** 2 + mass)
    rank_many = jnp.minimum(rank_many, 1 - rank_one)
    # A root stays regular under twice the negative weights that a covariance would bear.
    bearable = 2 * (1 - rank_one - rank_many) / (n * rank_many)
    against = jnp.minimum(1 + rank_one / rank_many, bearable)

    step = matmul(good, draws)
    path = (1 - path_rate) * state.path + jnp.sqrt(path_rate * (2 - path_rate) * mass) * step
    length = jnp.sqrt(inner(path, path)) / (n**0.5 * (1 - 1 / (4 * n) + 1 / (21 * n**2)))
    # Half the tutorial's damping, which took a seventh fewer evaluations on rugged functions.
    damping = 0.5 + jnp.maximum(jnp.sqrt((mass - 1) / (n + 1)) - 1, 0)
    damping += path_rate

    # A long path means that sigma is too small, which is no news about the shape.
    damped_path = path / jnp.maximum(length / 2, 1)
    weights = rank_many * (good - against * bad * divide(n, inner(draws, draws)))
    kept = 1 - (rank_one + rank_many * (1 - against)) / 2
    shaped = _shaped(state, draws)
    if state.root.ndim == 2:
        change = matmul(shaped.T * weights[None], draws)
        change += rank_one * matmul(state.root, damped_path)[:, None] * damped_path[None]
    else:
        change = state.root * (matmul(weights, draws**2) + rank_one * damped_path**2)

    moves = _moves(space, state, shaped)
    # Squares of a step in spreads could underflow.
    relative = divide(moves, state.extent[None])
    extent = state.extent * jnp.sqrt(
        0.3 + 0.7 * matmul(present.astype(dtype), relative**2) / population
    )
    summary = summarise(
        space,
        state.values,
        raw > 0,
        state.mean,
        extent / _stretch(space, state) if space.discrete.any() else extent,
    )
    adapted = state._replace(
        mean=state.mean + matmul(good, moves),
        sigma=state.sigma * jnp.exp(jnp.minimum(path_rate / damping * (length - 1), 1)),
        root=kept * state.root + change / 2,
        path=path,
        extent=extent,
        price=summary.range,
        filled=jnp.int32(0),
    )
    return adapted, summary


def _shaped(state: Gaussian, draws: Array) -> Array:
    return matmul(draws, state.root.T) if state.root.ndim == 2 else draws * state.root[None]


def _moves(space: Space, state: Gaussian, shaped: Array) -> Array:
    moves = state.sigma * space.lift(shaped) * space.spread[None]
    if space.discrete.any():
        moves *= _stretch(space, state)[None]
    return space.tangent(moves, jnp.broadcast_to(space.spread[None] > 0, moves.shape))


def _stretch(space: Space, state: Gaussian) -> Array:
    """The factor that keeps each integer's deviation at its least; 1 for other coordinates."""
    root = state.root.T if state.root.ndim == 2 else state.root[None]
    own = state.sigma * space.spread * jnp.linalg.norm(space.lift(root), axis=0)
    # The population's μ_eff is about a quarter of it.
    share = jnp.minimum(
        _LEAST_CELLS, (1 + state.population.astype(own.dtype) / 4) / max(space.dim, 1)
    )
    return jnp.maximum(1, divide(share * space.cell(state.mean), own))
