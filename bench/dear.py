"""Few calls and noise: a data mixture, BBOB, two models' settings, and error bars."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from time import perf_counter

import numpy as np
from scipy.stats import rankdata

from bench.fresh import in_fresh_process
from bench.peers.few_calls import PEERS
from bench.problems import dear
from bench.section import Options, Section, duration, figures3, goals, table

OURS, GP, TPE = "jaxopt_simplex", "Optuna GP", "Optuna TPE"
#: Gaps below this tie, as at BBOB's final target.
SOLVED = 1e-8


def _domain(kind, *limits):
    import jaxopt_simplex as js

    if kind == "log":
        return js.Box(*limits, log=True)
    kinds = {"simplex": js.Simplex, "box": js.Box, "integer": js.Integer, "choice": js.Choice}
    return kinds[kind](*limits)


def _ours(problem, seed):
    import jaxopt_simplex as js

    domain = {name: _domain(*setting) for name, setting in problem.settings.items()}
    return js.minimize(js.black_box(problem.fun), domain, max_evals=problem.calls, key=seed).fun


def on_keys(solver, name, keys, data):
    """Return a solver's least values on one problem."""
    problem = dear.data_mixture(Path(data)) if name == "mixture" else getattr(dear, name)()
    return [float(PEERS.get(solver, _ours)(problem, key)) for key in range(keys)]


def on_bbob(solver, dimension, functions, instance=1):
    """Return a solver's gaps on BBOB functions."""
    solve = PEERS.get(solver, _ours)
    return [float(solve(dear.bbob(f, dimension, instance), f)) for f in functions]


def under_noise(dimension, budget, runs):
    """Return the share of error bars that cover the truth, their median, and the median gap."""
    import jaxopt_simplex as js

    rows = []
    for key in range(runs):
        rng = np.random.default_rng(key)
        center = rng.uniform(-1, 1, dimension)

        def truth(x, center=center):
            return 1 + np.sum((np.asarray(x) - center) ** 2, axis=-1)

        def seen(x, rng=rng):
            return truth(x) + rng.normal(0, 0.1, len(x))

        box, domain = js.black_box(seen, vectorized=True), js.Box(np.full(dimension, -2), 2)
        result = js.minimize(box, domain, noisy=True, max_evals=budget, key=key)
        rows.append((result.fun - truth(result.x), result.fun_stderr, truth(result.x) - 1))
    misses, errors, gaps = np.array(rows).T
    return [np.mean(np.abs(misses) <= 2 * errors), np.median(errors), np.median(gaps)]


def proposal_seconds(points):
    """Return the longest of 10 rounds of tell and ask, after so many mixtures of 17 weights."""
    import jaxopt_simplex as js

    def loss(w):
        return np.sum((np.sqrt(w) - np.linspace(0, 0.4, 17)) ** 2, axis=-1)

    search = js.Search(js.Simplex(17), batch_size=1, max_evals=points + 64)
    earlier = np.random.default_rng(0).dirichlet(np.ones(17), points)
    state, seconds = search.tell(search.init(), loss(earlier), x=earlier), []
    for _ in range(11):
        began = perf_counter()
        state = search.tell(state, loss(np.asarray(search.ask(state))))
        np.asarray(search.ask(state))
        seconds.append(perf_counter() - began)
    return max(seconds[1:])


def _side_by_side(name, jobs):
    """Nothing here is timed, so two processes work at once."""
    with ThreadPoolExecutor(2) as pool:
        columns = pool.map(
            lambda job: in_fresh_process(f"bench.dear:{name}", *job, OMP_NUM_THREADS="1"), jobs
        )
        return [np.array(column) for column in columns]


def _tuning(options):
    """The problems with a dict of settings."""
    problems = {"mixture": [OURS, GP, TPE, "random"]} if (options.data / "regmix").is_dir() else {}
    if options.quick:
        problems = {"regressor": [OURS, TPE]}
    else:
        problems |= {name: [OURS, TPE, "random"] for name in ("regressor", "classifier")}
    pairs = [(solver, name) for name, solvers in problems.items() for solver in solvers]
    jobs = [(*pair, options.instances, str(options.data)) for pair in pairs]
    found = dict(zip(pairs, _side_by_side("on_keys", jobs), strict=True))
    median = {pair: np.median(values) for pair, values in found.items()}
    rows = [
        [name, solver, *map(figures3, (median[solver, name], values.mean(), values.max()))]
        for (solver, name), values in found.items()
    ]
    bars = [(name, "TPE's", median[TPE, name]) for name in problems if name != "mixture"]
    if "mixture" in problems:
        bars.append(("mixture", "a third of TPE's", median[TPE, "mixture"] / 3))
        bars.append(("mixture", "the GP sampler's", median[GP, "mixture"]))
    met = [
        (f"Median on {name}", figures3(own), f"{whose}, {figures3(bar)}", own <= bar)
        for name, whose, bar in bars
        for own in [median[OURS, name]]
    ]
    return table(["Problem", "Solver", "Median", "Mean", "Worst"], rows), met


def _ranks(options):
    """BBOB with 20 calls a variable."""
    solvers, dimensions, functions = [OURS, GP, TPE, "COBYQA", "pycma"], (5, 10), [*range(1, 25)]
    if options.quick:
        solvers, dimensions, functions = [OURS, "COBYQA"], (2,), [1, 8, 15]
    rows, met = [], []
    for n in dimensions:
        gaps = np.array(_side_by_side("on_bbob", [(solver, n, functions) for solver in solvers]))
        gaps = np.maximum(gaps, SOLVED)
        ranks = rankdata(gaps, axis=0).mean(axis=1)
        for solver, rank, own in zip(solvers, ranks, gaps, strict=True):
            better = [f"f{f}" for f, ahead in zip(functions, own < gaps[0], strict=True) if ahead]
            rows.append([n, solver, f"{rank:.2f}", ", ".join(better) or "–"])
        rival = ranks[1:].min()
        met.append(
            (f"Mean rank, n = {n}", f"{ranks[0]:.2f}", f"under {rival:.2f}", ranks[0] < rival)
        )
    return table(["Variables", "Solver", "Mean rank", "Ahead of ours on"], rows), met


def _coverage(options):
    """Error bars under noise."""
    cases = [(2, 2000, 10)] if options.quick else [(2, 60, 100), (2, 2000, 200), (10, 10_000, 200)]
    found = _side_by_side("under_noise", cases)
    rows = [
        [*case, f"{covered:.0%}", figures3(error), figures3(gap)]
        for case, (covered, error, gap) in zip(cases, found, strict=True)
    ]
    least = min(covered for covered, _, _ in found)
    header = ["Variables", "Calls", "Runs", "Within two errors", "Median error", "Median true gap"]
    return table(header, rows), [("Coverage under noise", f"{least:.0%}", "90%", least >= 0.9)]


def run(options: Options) -> Section:
    """Run every part. Most of the time is the GP sampler's."""
    tables, met = zip(*(part(options) for part in (_tuning, _ranks, _coverage)), strict=True)
    met = [goal for part in met for goal in part]
    if not options.quick:
        seconds = in_fresh_process("bench.dear:proposal_seconds", 200)
        met.append(("A proposal at 200 points", duration(seconds), "under 1 s", seconds < 1))
    absent = "" if (options.data / "regmix").is_dir() else " The mixture's data were absent."
    return Section(
        "Expensive evaluations",
        "The default runs through `black_box` and is given only `max_evals`. "
        f"Over {options.instances} keys, "
        "`mixture` is the gap after 64 calls of a regression on the 512 training runs of "
        "RegMix; Optuna reaches its 17 weights through normalised logarithms of uniform numbers. "
        "`regressor` (1 − R²) and `classifier` (the error rate) are scikit-learn models with an "
        "integer, log-scale settings and a choice, after 60 calls. BBOB is instance 1 of the 24 "
        "functions with 20 calls a variable, ranked by the gap, with ties below 1e-8; COBYQA and "
        "pycma start at the centre with a step of a fifth of the box, and restart. The noisy "
        f"function is a bowl whose minimum is 1, under normal noise of 0.1.{absent}",
        [*tables, goals(met)],
    )
