"""What a solve costs beyond its evaluations."""

from functools import partial
from tempfile import TemporaryDirectory

import jax
import numpy as np

import jaxopt_simplex as js
from bench.first_calls import DEFAULTS
from bench.fresh import in_fresh_process
from bench.problems import Problem, by_name
from bench.section import Options, Section, duration, figures3, goals
from bench.timing import timed, warm_time

NEAR_THE_LIMIT = ("keller4", "rastrigin-100-rotated")
BATCHES = (32, 256, 2048)
BUDGET = 10**6
METHOD = f"""\
Warm solves to the optimum are set against as many bare evaluations of \
`vmap(value_and_grad(fun))`, at the fastest of the batch sizes {BATCHES}. A first call is a whole \
solve in a fresh process, compilation included: the blend on the simplex, and ten variables in a \
box. The Python overhead is a one-evaluation solve called directly, less the same solve inside \
`jax.jit`. The last two rows are two processes in turn, with one `JAX_COMPILATION_CACHE_DIR`."""


def _solve_cost(problem: Problem, instances: int) -> float:
    """Return the time for each evaluation of warm solves."""
    domain, runs = problem.domain.build(), []
    for index in (0, *range(instances)):
        args, target = problem.instance(index)
        settings = {"args": args, "key": index, "f_target": target, "max_evals": BUDGET}
        runs.append(timed(js.minimize, problem.fun, domain, **settings))
    return sum(seconds for seconds, _ in runs[1:]) / sum(int(r.nfev) for _, r in runs[1:])


def _bare_cost(problem: Problem) -> float:
    """Return the least time for each value and gradient."""
    rng, (args, _) = np.random.default_rng(0), problem.instance(0)
    points = np.array([problem.domain.sample(rng) for _ in range(max(BATCHES))])
    bare = jax.jit(jax.vmap(jax.value_and_grad(problem.fun), in_axes=(0, *[None] * len(args))))
    return min(warm_time(bare, jax.device_put(points[:size]), *args)[0] / size for size in BATCHES)


def _python_overhead(problem: Problem) -> float:
    def solve(key):
        return js.minimize(problem.fun, problem.domain.build(), key=key, max_evals=1)

    return warm_time(solve, 0)[0] - warm_time(jax.jit(solve), 0)[0]


def _under(label: str, seconds: float, goal: float) -> tuple[str, str, str, bool]:
    return label, duration(seconds), f"< {duration(goal)}", seconds < goal


def run(options: Options) -> Section:
    """Measure each overhead against its goal."""
    problems, rows, notes = by_name(options.data), [], []
    for name in NEAR_THE_LIMIT[: 1 if options.quick else None]:
        if name not in problems:
            notes.append(f"Left out, for want of its data: {name}.")
            continue
        solve, bare = _solve_cost(problems[name], options.instances), _bare_cost(problems[name])
        measured = f"{figures3(solve / bare)}× ({duration(solve)} against {duration(bare)} each)"
        rows.append((f"Solve over bare evaluations, {name}", measured, "≤ 2×", solve <= 2 * bare))
    rows.append(_under("Python overhead of a call", _python_overhead(problems["blend"]), 1e-3))
    importing = in_fresh_process("bench.first_calls:import_time")
    rows.append(_under("Import, beyond jax and optax", importing, 0.5))

    first_call = partial(in_fresh_process, "bench.first_calls:first_call")
    for name in [] if options.quick else DEFAULTS:
        rows.append(_under(f"First call, {name}", first_call(name), 4))
    with TemporaryDirectory() as cache:
        caching = {"JAX_ENABLE_COMPILATION_CACHE": "true", "JAX_COMPILATION_CACHE_DIR": cache}
        caching["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
        for state in ("empty", "filled"):
            seconds = first_call("simplex", **caching)
            rows.append(_under(f"First call, simplex, persistent cache {state}", seconds, 4))
    return Section("Overheads", METHOD, [*notes, goals(rows)])
