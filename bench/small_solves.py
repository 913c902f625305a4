"""Many two-variable Nelder-Mead solves: the job that the batch and scaling suites time."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_simplex as js
from bench.problems import functions
from bench.timing import in_turn, peak_process_memory

ACCURACY = 1e-8
valley = functions.moved(functions.rosenbrock)


def shifts(count: int) -> np.ndarray:
    """Return where each of ``count`` valleys has its optimum."""
    return np.random.default_rng(0).uniform(-1, 1, (count, 2))


def solve(shift: jax.Array, f_target: float | None = ACCURACY) -> js.Result:
    """Minimise one valley from the origin."""
    domain = js.Unbounded(jnp.zeros(2))
    return js.minimize(valley, domain, args=(shift,), method=js.NelderMead(), f_target=f_target)


def batched(f_target: float | None = ACCURACY, **settings):
    """Return a function from the shifts to the optima, whose solve is traced only once."""
    return js.batch(jax.jit(lambda shift: solve(shift, f_target).x), **settings)


def solved_share(points, optima) -> float:
    """Return the share of ``points`` whose value is within `ACCURACY`, allowing for rounding."""
    return float(np.mean(np.asarray(jax.vmap(valley)(points, optima)) <= 1.01 * ACCURACY))


def time_and_memory(count: int) -> tuple[float, int, float]:
    """Return the time of ``count`` solves, the process's peak memory, and the share solved."""
    optima = jnp.asarray(shifts(count))
    [(seconds, points)] = in_turn([partial(batched(), optima)], 1)
    return seconds, peak_process_memory(), solved_share(points, optima)


def times_on_devices(count: int, turns: int) -> list[float]:
    """Return the warm times of ``count`` solves on one device and on two."""
    meshes = [jax.sharding.Mesh(np.array(jax.devices()[:n]), ("solves",)) for n in (1, 2)]
    calls = [partial(jax.jit(batched(mesh=mesh)), shifts(count)) for mesh in meshes]
    return [seconds for seconds, _ in in_turn(calls, turns)]
