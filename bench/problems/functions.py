"""Standard test functions, each with its least value, 0, at z = 0."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from bench.problems.base import product


def moved(shape: Callable[[jax.Array], jax.Array]) -> Callable[..., jax.Array]:
    """Return ``shape`` as a function of ``(x, shift)`` or of ``(x, shift, matrix)``."""

    def fun(x, shift, matrix=None):
        return shape(x - shift if matrix is None else product(matrix, x - shift))

    return fun


def sphere(z):
    """A round bowl."""
    return jnp.sum(z**2)


def ripples(z):
    """The periodic part of Rastrigin's function."""
    return 10 * jnp.sum(1 - jnp.cos(2 * jnp.pi * z))


def rastrigin(z):
    """A bowl with a local minimum near every integer point."""
    return sphere(z) + ripples(z)


def ackley(z):
    """A rippled funnel with a sharp tip."""
    funnel = 20 * (1 - jnp.exp(-0.2 * jnp.sqrt(jnp.mean(z**2))))
    return funnel + jnp.e - jnp.exp(jnp.mean(jnp.cos(2 * jnp.pi * z)))


def rosenbrock(z):
    """A narrow curved valley."""
    y = z + 1
    return jnp.sum(100 * (y[1:] - y[:-1] ** 2) ** 2 + z[:-1] ** 2)


def ellipsoid(z):
    """A quadratic with condition number 1e6."""
    return jnp.sum(jnp.logspace(0, 6, z.size, dtype=z.dtype) * z**2)


def taxicab(z):
    """The L1 norm, with a kink along every axis."""
    return jnp.sum(jnp.abs(z))


def plateaus(z):
    """A bowl of flat steps: the gradient is zero wherever it exists."""
    return sphere(jnp.round(z))


def griewank(z):
    """A wide bowl with ripples that couple all the coordinates."""
    index = jnp.arange(1, z.size + 1, dtype=z.dtype)
    return 1 + sphere(z) / 4000 - jnp.prod(jnp.cos(z / jnp.sqrt(index)))


def levy(z):
    """A bowl whose ripples grow with the distance from its bottom."""
    u = z / 4
    body = jnp.sum(u[:-1] ** 2 * (1 + 10 * jnp.sin(jnp.pi * u[:-1] + 1) ** 2))
    tail = u[-1] ** 2 * (1 + jnp.sin(2 * jnp.pi * u[-1]) ** 2)
    return jnp.sin(jnp.pi * u[0]) ** 2 + body + tail
