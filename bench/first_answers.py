"""What a user waits for at the prompt: a new machine, a new process, a new formula, a repeat."""

import json
import sys
from time import perf_counter, process_time

import numpy as np

#: Each job is written twice, as two formulas of one size.
JOBS = ("bowl", "rippled box", "simplex", "constraint", "fit", "black box")


def job(name: str, variant: int):
    """Return a function that makes one direct call, as a user writes it."""
    import jax.numpy as jnp

    import jaxopt_simplex as js

    centre = np.linspace(-1.3, 2.1, 10) + 0.2 * variant
    box, ideal = js.Box(np.full(10, -4.0), 6.0), np.arange(1, 11) / 55
    t = np.linspace(0, 5, 40 + 7 * variant)
    y = 4 * np.exp(-0.7 * t) + 0.5 + 0.03 * np.sin(50 * t)
    bend = [lambda z: z**2, lambda z: z**2 + z**4 / 50, lambda z: z**2 + jnp.sin(z) ** 2 / 9][
        variant
    ]

    def ripples(z):
        return jnp.sum(bend(z) + 10 * (1 - jnp.cos(2 * jnp.pi * z)))

    def model(p):
        return p[0] * jnp.exp(-p[1] * t) + p[2] + variant * bend(p[2] - 0.5) / 100

    disc = js.Constraint(lambda x: x @ x, upper=4)
    return {
        "bowl": lambda: js.minimize(lambda x: jnp.sum(bend(x - centre)), box),
        "rippled box": lambda: js.minimize(lambda x: ripples(x - centre), box),
        "simplex": lambda: js.minimize(lambda w: ripples(20 * (w - ideal)), js.Simplex(10)),
        "constraint": lambda: js.minimize(
            lambda x: jnp.sum(bend(x - centre)), box, constraints=disc
        ),
        "fit": lambda: js.least_squares(lambda p: model(p) - y, js.Box([0, 0, -5], [10, 5, 5])),
        "black box": lambda: js.minimize(
            js.black_box(lambda x: float(np.sum((x - centre) ** 2) * (1 + variant))), box
        ),
    }[name]


def waits(name: str, variants: list[int]) -> list[float]:
    """Return the time of each call in turn. It is for a fresh process."""
    import jax

    jax.numpy.zeros(1).block_until_ready()
    times = []
    for variant in variants:
        solve = job(name, variant)
        began, cpu = perf_counter(), process_time()
        result = jax.block_until_ready(solve())
        times.append((round(perf_counter() - began, 4), round(process_time() - cpu, 4), int(result.nfev)))
        assert result.success, result
    return times


if __name__ == "__main__":
    print(sys.argv[1], json.dumps(waits(sys.argv[1], json.loads(sys.argv[2]))))
