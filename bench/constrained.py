"""Constrained problems with many variables: a kinked limit, and hundreds of inequalities."""

from statistics import median

import jaxopt_simplex as js
from bench.problems import constrained
from bench.section import Options, Section, duration, goals
from bench.timing import timed

KEYS = 3
METHOD = """\
The least variance of a five-factor model with Σ|w − 1/n| ≤ 0.1, written with `abs`, against SLSQP \
on the smooth form that splits each trade in two. And 26 circles in a unit square with the largest \
sum of radii (78 variables, 429 constraints), by the default: with `f_target` and \
`max_seconds=60`, and with no setting but the key. Times include compiling, which later keys are \
spared."""


def _circles(keys: int) -> list[tuple[str, str, str, bool]]:
    record, goal = constrained.CIRCLES_RECORD, f"≥ {constrained.CIRCLES_RECORD} in 60 s"
    runs = [
        timed(constrained.pack_circles, 26, key=key, f_target=record, max_seconds=60)
        for key in range(keys)
    ]
    times = [seconds for seconds, result in runs if result.success and seconds < 60]
    measured = f"{len(times)} of {keys}, in a median of {duration(median(s for s, _ in runs))}"
    rows = [("Circles, with the target", measured, goal, len(times) >= 0.9 * keys)]
    for key in range(KEYS):
        seconds, result = timed(constrained.pack_circles, 26, key=key)
        met = bool(result.success) and result.fun >= record and seconds < 60
        rows.append((f"Circles, key {key}", f"{result.fun:.5f} in {duration(seconds)}", goal, met))
    return rows


def run(options: Options) -> Section:
    """Solve each problem once."""
    rows = []
    for assets in (65,) if options.quick else (65, 100, 300):
        matrix = constrained.covariance(assets)
        least = constrained.least_variance_with_turnover(matrix, 0.1)
        for name, method in (("default", None), ("`LocalDescent`", js.LocalDescent())):
            seconds, result = timed(constrained.rebalance, matrix, method=method)
            error = abs(result.fun / least - 1)
            met = bool(result.success) and error <= 1e-5
            rows.append(
                (
                    f"Turnover, {assets} assets, {name}",
                    f"{error:.0e} in {duration(seconds)}",
                    "≤ 1e-5",
                    met,
                )
            )
    if not options.quick:
        rows += _circles(options.instances)
    return Section("Larger constrained problems", METHOD, [goals(rows)])
