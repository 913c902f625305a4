"""Fedorov's experiment: time and value against the number of variables."""

from statistics import median

import jaxopt_simplex as js
from bench.plots import panels
from bench.problems import Problem, functions
from bench.problems.box import shifted
from bench.section import Options, Section, duration, table
from bench.timing import timed

SHAPES = (functions.rosenbrock, functions.rastrigin, functions.ackley)
BUDGET = 10**6
RUNS = 3
DIFFUSION = 0.01
METHOD = f"""\
The three functions of the convection-diffusion paper, shifted at random in [−10, 10]ⁿ. \
`ConvectionDiffusion(diffusion={DIFFUSION})` runs alone, with no polish, beside the default. Each \
stops at f ≤ 1e-4, by its own rule, or after {BUDGET:,} evaluations. A cell gives the median warm \
time and the median value of {RUNS} instances. The default takes longer to compile, so it runs at \
fewer sizes."""


def _time_and_value(problem: Problem, method) -> tuple[float, float]:
    domain = problem.domain.build()

    def solve(index, budget):
        args, target = problem.instance(index)
        settings = {"args": args, "key": index, "f_target": target, "max_evals": budget}
        seconds, result = timed(js.minimize, problem.fun, domain, method=method, **settings)
        return seconds, float(result.fun)

    solve(0, 100)
    times, values = zip(*(solve(index, BUDGET) for index in range(RUNS)), strict=True)
    return median(times), median(values)


def _plot(curves):
    figure, axes = panels(2, len(SHAPES), (9, 5), sharex=True, sharey="row")
    for (shape, label), curve in curves.items():
        above, below = axes[:, SHAPES.index(shape)]
        times, values = zip(*curve.values(), strict=True)
        above.semilogy(list(curve), times, "o-", label=label)
        below.semilogy(list(curve), [max(value, 1e-16) for value in values], "o-")
        above.set_title(shape.__name__.title())
        below.set_xlabel("variables")
    axes[0, 0].set_ylabel("time (s)")
    axes[1, 0].set_ylabel("value reached")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    return figure


def run(options: Options) -> Section:
    """Measure the published method and the default as the dimension grows."""
    sizes = (10, 20) if options.quick else range(10, 101, 10)
    entrants = {
        "ConvectionDiffusion": (js.ConvectionDiffusion(diffusion=DIFFUSION), sizes),
        "default": (None, (10,) if options.quick else (10, 50, 100)),
    }
    curves = {
        (shape, label): {n: _time_and_value(shifted(shape, n), method) for n in its_sizes}
        for shape in SHAPES[: 1 if options.quick else None]
        for label, (method, its_sizes) in entrants.items()
    }
    header = ["n", *(f"{shape.__name__.title()}, {label}" for shape, label in curves)]
    rows = [
        [n, *(f"{duration(c[n][0])}; {c[n][1]:.2g}" if n in c else "" for c in curves.values())]
        for n in sizes
    ]
    figures = {"Time and value against the number of variables.": _plot(curves)}
    return Section("The paper's experiment", METHOD, [table(header, rows)], figures)
