"""Every minimum beside SciPy's `shgo`, and every azeotrope of many mixtures."""

from statistics import median
from time import process_time

import jax
import numpy as np
from scipy.optimize import shgo

import jaxopt_simplex as js
from bench.problems import multimodal
from bench.section import Options, Section, duration, table

SAMPLES = (2**7, 2**10, 2**13)
MIXTURES = 1000
METHOD = """\
`find_minima` with `most=300`, on {keys} keys. A run is complete if it lists every known \
minimum to 1e-3, and nothing else. `shgo` has no rule for when to stop, so it gets Sobol \
samples of 128, 1,024 and 8,192 points in turn, and its best run is shown. In eight variables \
it gets only the 128, since it must triangulate them. Times are CPU seconds."""


def _shgo(landscape: multimodal.Landscape) -> str:
    bounds, runs = list(zip(landscape.lower, landscape.upper, strict=True)), []
    plans = [{"n": n, "sampling_method": "sobol"} for n in SAMPLES]
    for plan in plans if len(bounds) < 8 else plans[:1]:
        began = process_time()
        result = shgo(landscape.fun, bounds, args=(np,), **plan)
        found = multimodal.matched(getattr(result, "xl", np.zeros(0)), landscape.minima)[0]
        runs.append((-found, process_time() - began))
        if found == len(landscape.minima):
            break
    return f"{-min(runs)[0]} in {duration(min(runs)[1])}"


def row(landscape: multimodal.Landscape, keys: int) -> list[str]:
    box, times, complete, nfev = js.Box(landscape.lower, landscape.upper), [], 0, []
    for key in range(100, 100 + keys):
        began = process_time()
        found = jax.block_until_ready(js.find_minima(landscape.fun, box, most=300, key=key))
        times.append(process_time() - began)
        counts = multimodal.matched(np.asarray(found.x)[: int(found.count)], landscape.minima)
        complete += counts == (len(landscape.minima), 0) and bool(found.success)
        nfev.append(int(found.nfev))
    ours = [f"{complete} of {keys}", f"{median(nfev):,.0f}", duration(times[0])]
    return [
        landscape.name,
        len(landscape.minima),
        *ours,
        duration(median(times[1:])),
        _shgo(landscape),
    ]


def azeotropes(count: int) -> str:
    mixtures = multimodal.DOUBLE_AZEOTROPE * np.random.default_rng(0).uniform(0.5, 1.5, (count, 2))
    box, times = js.Box([0, 330], [1, 380]), []
    solve = js.batch(lambda own: js.find_roots(multimodal.azeotropy, box, args=own, most=4))
    for _ in range(2):
        began = process_time()
        found = jax.block_until_ready(solve(mixtures))
        times.append(process_time() - began)
    rows = zip(np.asarray(found.x), np.asarray(found.count), mixtures, strict=True)
    right = sum(
        multimodal.matched(x[:n], multimodal.azeotropes(own), 1e-6) == (2, 0) for x, n, own in rows
    )
    return (
        f"`find_roots` under `js.batch`, in a box of mole fraction and kelvins, finds both "
        f"azeotropes and nothing else in {right:,} of {count:,} made-up binaries that have two, as "
        f"bracketing confirms to 1e-6. That takes {duration(times[1])}, or {duration(times[0])} "
        "with compiling."
    )


HEADER = ["Problem", "Minima", "Complete", "Evaluations", "First call", "Warm", "shgo finds"]


def run(options: Options) -> Section:
    keys, problems = max(options.instances, 2), list(multimodal.landscapes().values())
    rows = [row(landscape, keys) for landscape in problems[: 1 if options.quick else None]]
    tables = [table(HEADER, rows), azeotropes(10 if options.quick else MIXTURES)]
    return Section("Every minimum and root", METHOD.format(keys=keys), tables)
