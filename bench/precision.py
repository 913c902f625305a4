"""The default in float32 beside float64."""

from dataclasses import replace

import jax

from bench.measure import measure, protocol
from bench.ours import ours
from bench.problems import by_name
from bench.section import Options, Section, table

HEADLINES = ("blend", "keller4", "ripple-50", "rastrigin-100-rotated", "rosenbrock-10")
METHOD = """\
The default alone, at one tolerance for both precisions: the problem's own, or a relative 1e-4 of \
the optimum where that is wider, since float32 cannot resolve the tightest."""


def run(options: Options) -> Section:
    """Measure the headline problems in both precisions."""
    options = replace(options, patience=options.instances)
    problems, rows = by_name(options.data), []
    for name in HEADLINES[: 1 if options.quick else None]:
        if name not in problems:
            rows.append([name, "left out: no data", "–", "–"])
            continue
        problem = problems[name]
        problem = replace(problem, tolerance=max(problem.tolerance, 1e-4 * abs(problem.optimum)))
        rows.append([name, f"{problem.tolerance:.1e}"])
        for wide in (True, False):
            with jax.enable_x64(wide):
                rows[-1].append(measure(ours(), problem, options))
    results = table(["Problem", "Tolerance", "float64", "float32"], rows)
    return Section("float32", f"{METHOD} {protocol(options)}", [results])
