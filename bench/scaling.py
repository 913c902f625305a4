"""Time and memory at ten times the variables, samples, restarts and batch."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

import jaxopt_simplex as js
from bench import small_solves
from bench.measure import ANY_VALUE
from bench.problems import Problem, functions
from bench.problems.box import shifted
from bench.problems.simplex import sparse_bowl
from bench.section import Options, Section, duration, figures3, megabytes, table
from bench.timing import program_memory, timed, warm_time

DEFAULT_EVALUATIONS = 5000
LARGE_BUDGET = 10**6
METHOD = f"""\
Each job is compiled and timed warm at sizes a factor of ten apart; the growth from the row above \
is in brackets. Memory is what XLA sets aside for the compiled program. The default is held to \
{DEFAULT_EVALUATIONS:,} evaluations, with a target that it cannot reach. An evaluation should cost \
about ten times as much at ten times the variables, and no more at ten times the samples, restarts \
or batch. It costs more where the memory outgrows the processor's cache."""

Job = tuple[Callable[..., js.Result], Any]


def _job(problem: Problem, **settings: Any) -> Job:
    domain = problem.domain.build()
    return lambda args: js.minimize(problem.fun, domain, args=args, **settings), problem.instance(
        0
    )[0]


def _default(problem: Problem) -> Job:
    return _job(problem, max_evals=DEFAULT_EVALUATIONS, f_target=-ANY_VALUE)


def _chain(size: int) -> Job:
    method = js.ConvectionDiffusion(max_steps=30, rounds=1, tol=1e-12)
    return _job(shifted(functions.rosenbrock, size), method=method)


def _samples(count: int) -> Job:
    return _job(sparse_bowl(10), method=js.PsiTransform(samples=count))


def _restarts(count: int) -> Job:
    return _job(shifted(functions.rastrigin, 5), method=js.NelderMead(), restarts=count)


def _descents(count: int) -> Job:
    method = js.OptaxDescent(optax.adam(0.05))
    return _job(shifted(functions.rosenbrock, 10), method=method, restarts=count)


def _batch(count: int) -> Job:
    return js.batch(small_solves.solve), jnp.asarray(small_solves.shifts(count))


JOBS: dict[str, tuple[Callable[[int], Job], tuple[int, ...]]] = {
    "`ConvectionDiffusion`, variables": (_chain, (100, 1000, 10_000, 100_000)),
    "`PsiTransform`, samples": (_samples, (100_000, 1_000_000)),
    "`NelderMead`, restarts": (_restarts, (100, 1000)),
    "`OptaxDescent`, restarts": (_descents, (100, 1000)),
    "`js.batch`, solves": (_batch, (1000, 10_000)),
    "Default on the simplex, components": (lambda n: _default(sparse_bowl(n)), (1000, 10_000)),
    "Default in a box, variables": (lambda n: _default(shifted(functions.ackley, n)), (100, 1000)),
}


def _growth(name: str, make: Callable[[int], Job], sizes: tuple[int, ...]) -> list[list[str]]:
    rows, before = [], None
    for size in sizes:
        solve, inputs = make(size)
        compiled = jax.jit(solve).lower(inputs).compile()
        seconds, result = warm_time(compiled, inputs)
        now = seconds / int(result.nfev.sum()), program_memory(compiled)
        cells = [duration(now[0]), megabytes(now[1])]
        if before:
            cells = [
                f"{c} (×{figures3(a / b)})" for c, a, b in zip(cells, now, before, strict=True)
            ]
        rows.append([name, f"{size:,}", *cells])
        before = now
    return rows


def _large_rastrigin(runs: int) -> list[str]:
    problem, rows = shifted(functions.rastrigin, 1000), []
    domain = problem.domain.build()

    def solve(index, budget):
        args, target = problem.instance(index)
        settings = {"args": args, "key": index, "f_target": target, "max_evals": budget}
        return timed(js.minimize, problem.fun, domain, **settings)

    solve(0, 1)
    for index in range(runs):
        seconds, result = solve(index, LARGE_BUDGET)
        rows.append([index, f"{float(result.fun):.2g}", f"{int(result.nfev):,}", duration(seconds)])
    return [
        f"Shifted Rastrigin in 1,000 variables, to f ≤ 1e-4 with `max_evals={LARGE_BUDGET:_}`:",
        table(["Instance", "Value", "Evaluations", "Warm time"], rows),
    ]


def run(options: Options) -> Section:
    """Measure how each job grows."""
    rows = []
    for name, (make, sizes) in list(JOBS.items())[: 2 if options.quick else None]:
        rows += _growth(name, make, sizes[: 2 if options.quick else None])
    growth = table(["Job", "Size", "Time for an evaluation", "Memory"], rows)
    return Section("Scaling", METHOD, [growth, *([] if options.quick else _large_rastrigin(2))])
