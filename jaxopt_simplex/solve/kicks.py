"""New starts made from minima already found."""

import math

import jax.numpy as jnp
from jax import Array

from ..core import random
from ..core.space import Space


def kick(space: Space, bases: Array, population: Array, seed: Array) -> Array:
    """Disturb each of `bases` in one of three ways, on a random share of its coordinates.

    Noise of a random size hops to neighbouring minima (Wales and Doye's basin hopping). The
    difference of two members of `population` takes steps that fit the spacing of the minima
    (Storn and Price). Copying from a member recombines parts that are right.
    """
    lanes, size = bases.shape
    dials = random.uniform(random.fold(seed, 0), (5, lanes, 1), bases.dtype)
    kind, breadth, strength, place = dials[:4]
    touched = jnp.exp(breadth * math.log(size))
    draws = random.uniform(random.fold(seed, 1), (2, lanes, size), bases.dtype)
    columns = jnp.arange(size, dtype=bases.dtype)[None]
    chosen = (draws[0] * size < touched - 0.5) | (columns == jnp.floor(place * size))
    # On a simplex a few coordinates may take any share, and many only about their mean.
    reach = jnp.maximum(space.spread[None], space.width[None] / touched)
    noise = (2 * draws[1] - 1) * reach * jnp.exp(-4 * strength * jnp.minimum(1, 0.5 + breadth))
    first, second = population[random.integers(random.fold(seed, 2), (2, lanes), len(population))]
    learnt = jnp.where(kind < 0.8, first - second, first - bases)
    moves = jnp.where(kind < 0.6, noise, learnt)
    return space.reflect(bases + jnp.where(chosen | ((kind > 0.6) & (kind < 0.7)), moves, 0))
