"""The papers' example functions and published results, for the demo and the tests."""

import jax.numpy as jnp
from jax import Array

#: The blend of Livshits and Sizikov: their Ψ estimate and their final point.
BLEND_ESTIMATE, BLEND_FINAL = (0.3259, 0.3934, 0.2807), (0.3702, 0.3990, 0.2308)
#: The two runs of Naidenov and Tarasenko on `ridge`, to 0.8 ± 0.0005: start, end and value.
RIDGE_RUNS = (((3.0, 2.5), (1.2170, 1.1352), 0.7996), ((2.5, 3.0), (1.2294, 1.1509), 0.8001))


def blend(x: Array) -> Array:
    """The cost of a fuel, plus 10 times the squared percentages by which it misses three limits."""
    a, b, c = x
    octane = 90.2 * a + 88.5 * b + 73.6 * c - 14.3 * a * b - 9.8 * a * c + 28.4 * a * b * c
    density = 0.82 * a + 0.59 * b + 0.67 * c
    sulphur = 0.001 * a + 0.003 * b + 0.002 * c
    misses = jnp.stack([1 - octane / 85, density / 0.68 - 1, sulphur / 0.002 - 1])
    return 1.5 * a + 1.3 * b + c + 10 * jnp.sum((100 * jnp.maximum(misses, 0)) ** 2)


def rosenbrock(x: Array) -> Array:
    """A curved valley, with its minimum of 0 at (1, …, 1)."""
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def ackley(x: Array, shift: Array | float = 0.0) -> Array:
    """A rippled funnel, with its minimum of 0 at `shift`."""
    z = x - shift
    funnel = jnp.exp(-0.2 * jnp.sqrt(jnp.mean(z**2)))
    return 20 + jnp.e - 20 * funnel - jnp.exp(jnp.mean(jnp.cos(2 * jnp.pi * z)))


def rastrigin(x: Array, shift: Array | float = 0.0) -> Array:
    """A bowl with a well at every whole offset from `shift`, where its minimum is 0."""
    z = x - shift
    return jnp.sum(z**2 + 10 * (1 - jnp.cos(2 * jnp.pi * z)))


def ridge(x: Array) -> Array:
    """A long, narrow ridge, with its peak of 1 at (1, 1)."""
    return x[0] ** 2 * jnp.exp(1 - x[0] ** 2 - 20.25 * (x[0] - x[1]) ** 2)
