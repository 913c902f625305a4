"""What a user waits for at the prompt: a new machine, a new process, a new formula, a repeat."""

import json
import os
import subprocess
import sys
from pathlib import Path
from statistics import geometric_mean, median
from tempfile import TemporaryDirectory
from time import perf_counter

import numpy as np

ROOT = Path(__file__).resolve().parent.parent
#: The release that the times are set against.
BASELINE = "050e65d"
JOBS = ("bowl", "rippled box", "simplex", "constraint", "fit", "black box")
REPEATS = 5
METHOD = f"""\
Direct calls in ten variables (three for the fit), with JAX's own settings but for float64. Each \
cell is this code's time, and then that of release {BASELINE}, taken in turn in fresh processes. \
Importing JAX is left out. A new formula has other terms and, for the fit, more data. The release \
keeps nothing on disk, so its first call stands for a new process too. The same call again is the \
median of {REPEATS}. The α-pinene fit runs through diffrax, after another fit of that shape."""


def job(name: str, variant: int):
    """Return a function that makes one direct call, as a user writes it."""
    import jax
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
    descent = {"method": js.LocalDescent()}

    def through_descents(centres):
        def one(own):
            return js.minimize(lambda x: jnp.sum(bend(x - own)), box, **descent).x

        return jnp.sum(jax.vmap(one)(centres) ** 2)

    def pinene():
        from bench.problems.pinene import residuals

        rates = js.Box(np.full(5, 1e-7), 1e-2, log=True)
        return js.least_squares(lambda k: residuals(k) * (1 + variant), rates)

    return {
        "α-pinene": pinene,
        "LocalDescent": lambda: js.minimize(lambda x: ripples(x - centre), box, **descent),
        "derivative": lambda: jax.jit(jax.value_and_grad(through_descents))(np.ones((8, 10))),
        "jit": jax.jit(lambda: js.minimize(lambda x: ripples(x - centre), box)),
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
        solve, began = job(name, variant), perf_counter()
        result = jax.block_until_ready(solve())
        times.append(perf_counter() - began)
        assert getattr(result, "success", True), result
    return times


def _fresh(source: Path, cache: str, name: str, variants: list[int]) -> list[float]:
    settings = {"PYTHONPATH": str(source), "JAXOPT_SIMPLEX_CACHE_DIR": cache}
    command = [sys.executable, "-P", __file__, name, json.dumps(variants)]
    environment = os.environ | settings | {"JAX_ENABLE_X64": "true"}
    return json.loads(subprocess.check_output(command, env=environment))


def _measure(old: Path, cache: str, name: str) -> list[tuple[float, float]]:
    """Return ours and the baseline's: new machine, new process, new formula, and the same again."""
    session = [0] * (1 + REPEATS) + [1]
    ours, theirs = (_fresh(source, cache, name, session) for source in (ROOT, old))
    (later,) = _fresh(ROOT, cache, name, [2])
    again = median(ours[1:-1]), median(theirs[1:-1])
    return [(ours[0], theirs[0]), (later, theirs[0]), (ours[-1], theirs[-1]), again]


def run(options):
    """Time each job here and in the baseline, which is taken from git."""
    from bench.section import Section, duration, figures3, goals, table

    with TemporaryDirectory() as old, TemporaryDirectory() as caches:
        archive = subprocess.check_output(["git", "archive", BASELINE], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", old], input=archive, check=True)
        names = JOBS[:1] if options.quick else JOBS
        times = {name: _measure(Path(old), f"{caches}/{name}", name) for name in names}

        def both(name, variants):
            return (_fresh(source, caches, name, variants) for source in (ROOT, Path(old)))

        heads = ["First call on a new machine", "New formula, new process"]
        heads += ["New formula, same process", "The same call again"]
        ratios = [
            geometric_mean(a / b for a, b in own) for own in zip(*times.values(), strict=True)
        ]
        rows = list(zip(heads, ratios, (0.5, 0.2, 0.1, 5), strict=True))
        if not options.quick:
            _fresh(ROOT, caches, "α-pinene", [1])
            for label, name, goal in (
                ("The α-pinene fit, new process", "α-pinene", 0.4),
                (
                    "First call of `jit(value_and_grad)` over a `vmap` of `LocalDescent`",
                    "derivative",
                    0.5,
                ),
                ("First call of the default under `jit`", "jit", 0.6),
            ):
                (ours,), (theirs,) = both(name, [0])
                rows.append((f"{label} ({duration(ours)})", ours / theirs, goal))
            ours, theirs = (median(own[1:]) for own in both("LocalDescent", [0] * 200))
            rows.append((f"`LocalDescent` again ({duration(ours)})", ours / theirs, 1))
    met = [
        (label, f"{figures3(ratio)}×", f"≤ {goal}×", ratio <= goal) for label, ratio, goal in rows
    ]
    cells = [
        [name, *(" / ".join(map(duration, pair)) for pair in own)] for name, own in times.items()
    ]
    return Section("First answers", METHOD, [goals(met), table(["Job", *heads], cells)])


if __name__ == "__main__":
    print(json.dumps(waits(sys.argv[1], json.loads(sys.argv[2]))))
