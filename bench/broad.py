"""The suite to decide by: many families, with and without gradients, counted in evaluations.

Tune on one half, and report the other. `python -m bench.broad [stage]` prints the tuning half,
with that stage left out.
"""

import sys
from pathlib import Path

import jax
import numpy as np

import jaxopt_simplex as js
from bench.problems import Problem, by_name
from bench.problems.real import Task, designs, families, liquids, portfolios
from bench.section import Options, Section, figures3, table

KEYS = 5
#: A search without gradients is tried up to this many variables, with so many calls.
MOST_VARIABLES, CALLS = 20, 50_000
#: The problems of the races, by family: those to tune on, and those to report.
RACED = {
    "ripples": (
        "rastrigin-10-rotated ackley-10 levy-10",
        "rastrigin-10 ackley-10-rotated ripple-10",
    ),
    "stretched": (
        "rastrigin-10-stretched-100 ackley-10-stretched-1000",
        "rastrigin-10-stretched-1000 ackley-10-stretched-100",
    ),
    "deceptive": ("schwefel-10 lunacek-10 wells-10", "fm-sound"),
    "cliques": ("keller4", "C125.9 p_hat300-1 brock200_2"),
    "clusters": ("", "lennard-jones-13 lennard-jones-26"),
    "NIST": ("Misra1a MGH09", "BoxBOD Eckerle4 MGH10 Rat43"),
}
METHOD = f"""\
The default, with an `f_target` at the known optimum, on {KEYS} keys. A cell gives the runs that \
reached it, and the median of their evaluations. Without gradients it has {CALLS:,} calls, and is \
tried in up to {MOST_VARIABLES} variables. It was not tuned on this half of the suite."""


def _task(problem: Problem, family: str) -> Task:
    target, domain = problem.optimum + problem.tolerance, problem.domain.build()
    return Task(
        problem.name, family, problem.fun, domain, target, args=lambda k: problem.case(k).args
    )


def half(data: Path, reported: bool) -> list[Task]:
    """Return one half of the problems. Of each real family, every second one is reported."""
    known = by_name(data)
    raced = [(name, family) for family, own in RACED.items() for name in own[reported].split()]
    tasks = [_task(known[name], family) for name, family in raced if name in known]
    for family in (designs(), liquids(), portfolios(data), families()):
        tasks += family[reported::2]
    return tasks


def score(task: Task, gradients: bool, **settings) -> str:
    """Return the successes, and the median of their evaluations."""
    if not gradients and task.domain.shape[0] > MOST_VARIABLES:
        return ""
    settings |= {} if gradients else {"gradients": False, "max_evals": CALLS}
    settings["constraints"] = [js.Constraint(task.limits, upper=0)] if task.limits else []
    results = [
        js.minimize(
            task.fun, task.domain, args=task.args(key), key=key, f_target=task.target, **settings
        )
        for key in range(KEYS)
    ]
    spent = [int(result.nfev) for result in results if result.status == js.Status.TARGET_REACHED]
    return f"{len(spent)}/{KEYS}" + (f", {figures3(np.median(spent))}" if spent else "")


def rows(tasks: list[Task], **settings):
    """Yield a row of the table for each task."""
    for task in tasks:
        scores = (score(task, gradients, **settings) for gradients in (True, False))
        yield [task.family, task.name, task.domain.shape[0], *scores]


def run(options: Options) -> Section:
    """Run the half that is reported."""
    tasks = half(options.data, True)[: 1 if options.quick else None]
    heads = ["Family", "Problem", "Variables", "With gradients", "Without"]
    return Section("The broad suite", METHOD, [table(heads, rows(tasks))])


if __name__ == "__main__":
    from jaxopt_simplex.defaults.portfolio.search import STAGES, Portfolio

    jax.config.update("jax_enable_x64", True)
    kept = tuple(stage for stage in STAGES if stage.name not in sys.argv[1:])
    for row in rows(half(Options.data, False), method=Portfolio(stages=kept)):
        print(*row, sep=" | ", flush=True)
