"""Pareto fronts beside pymoo's, and the OR-Library frontiers."""

import functools
from time import process_time

import jax
import jax.numpy as jnp
import numpy as np
from scipy import interpolate, spatial

import jaxopt_simplex as js
from bench.portfolio import _files, _read
from bench.problems.fronts import PROBLEMS
from bench.section import Options, Section, duration, figures3, goals, table

CALLS, KEYS = 25_000, 3
METHOD = f"""\
Fronts of 32 points for two objectives, beside pymoo's NSGA-II with that population, and of 36 for \
three, beside its NSGA-III with as many directions. pymoo gets {CALLS:,} calls of a vectorised \
NumPy function, and so does our black box. The hypervolume is moocore's, with each objective \
scaled to the range of all the fronts together and the reference at 1.1. Gaps is the standard \
deviation of each point's distance to its nearest neighbour, over the mean: 0 is even. Times are \
the process's CPU time; ours with gradients is a direct call, and its first includes compiling."""


def _timed(call):
    began = process_time()
    result = jax.block_until_ready(call())
    return process_time() - began, result


def _ours(problem, xp, key):
    wrap = functools.partial(js.black_box, vectorized=True) if xp is np else lambda fun: fun
    constraints = ()
    if problem.limits is not None:
        bound = np.zeros_like(problem.limits(np, problem.upper))
        constraints = js.Constraint(wrap(functools.partial(problem.limits, xp)), upper=bound)
    return js.pareto(
        wrap(functools.partial(problem.fun, xp)),
        js.Box(problem.lower, problem.upper),
        points=problem.points,
        constraints=constraints,
        key=key,
        max_evals=CALLS if xp is np else None,
    )


def _pymoo(problem, seed):
    from pymoo.algorithms.moo.nsga2 import NSGA2
    from pymoo.algorithms.moo.nsga3 import NSGA3
    from pymoo.core.problem import Problem
    from pymoo.optimize import minimize
    from pymoo.util.ref_dirs import get_reference_directions

    class Posed(Problem):
        def _evaluate(self, x, out):
            out["F"] = problem.fun(np, x)
            if problem.limits is not None:
                out["G"] = problem.limits(np, x)

    count = len(problem.fun(np, problem.upper))
    limits = 0 if problem.limits is None else len(problem.limits(np, problem.upper))
    posed = Posed(len(problem.lower), count, limits, xl=problem.lower, xu=problem.upper)
    method = NSGA2(problem.points)
    if count > 2:
        method = NSGA3(get_reference_directions("das-dennis", count, n_points=problem.points))
    # NSGA-III's own answer leaves out a member that shares its direction with another.
    last = minimize(posed, method, ("n_eval", CALLS), seed=seed, copy_algorithm=False).pop
    return last.get("F")[last.get("feas").ravel()]


def _scores(fronts):
    """The hypervolume and the unevenness of each front, on one scale."""
    import moocore

    best = moocore.filter_dominated(np.concatenate(fronts))
    for front in fronts:
        scaled = (front - best.min(0)) / np.ptp(best, axis=0)
        gaps = spatial.KDTree(scaled).query(scaled, 2)[0][:, 1]
        yield moocore.hypervolume(scaled, ref=np.full(best.shape[1], 1.1)), gaps.std() / gaps.mean()


def compare(problem, keys):
    """For gradients, the black box and pymoo: medians of time, hypervolume and gaps."""
    first = _timed(lambda: _ours(problem, jnp, 99))[0]
    times, fronts, tested = [], [], 0
    for key in keys:
        for xp in (jnp, np):
            seconds, front = _timed(functools.partial(_ours, problem, xp, key))
            times.append(seconds), fronts.append(np.asarray(front.fun)[: front.count])
            tested += int(front.success)
        seconds, front = _timed(functools.partial(_pymoo, problem, key))
        times.append(seconds), fronts.append(front)
    figures = np.column_stack([times, list(_scores(fronts))]).reshape(len(keys), 3, 3)
    return first, tested, *np.median(figures, axis=0)


def frontier(data, number):
    """A row of the table of frontiers, and its error."""
    assets, published = _files(data, number)
    means, covariance = _read(assets, published)[:2]
    returns, variances = np.loadtxt(published)[::-1].T

    def solve():
        return js.pareto(
            lambda w: jnp.stack([w @ covariance @ w, means @ w]),
            js.Simplex(len(means)),
            maximize=[False, True],
        )

    first, (warm, front) = _timed(solve)[0], _timed(solve)
    risk, gain = np.asarray(front.fun)[: front.count].T
    error = np.abs(risk / interpolate.CubicSpline(returns, variances)(gain) - 1).max()
    ends = abs(risk.min() / variances.min() - 1), abs(gain.max() / returns.max() - 1)
    row = [f"port{number}", len(means), int(front.count), f"{error:.1e}", f"{max(ends):.1e}"]
    return [*row, bool(front.success), duration(warm), duration(first)], max(error, *ends)


def run(options: Options) -> Section:
    """Trace each front in three ways, and each frontier by one call."""
    keys, rows, met = range(10, 10 + min(KEYS, options.instances)), [], []
    for name, problem in list(PROBLEMS.items())[: 1 if options.quick else None]:
        first, tested, ours, box, peer = compare(problem, keys)
        volumes, gaps = ([f"{own[i]:.{6 - 2 * i}f}" for own in (ours, box, peer)] for i in (1, 2))
        times = [duration(seconds) for seconds in (ours[0], first, box[0], peer[0])]
        rows.append([name, *volumes, " / ".join(gaps), *times, f"{tested} of {len(keys)}"])
        met.append((ours[1] / peer[1], peer[0] / ours[0], box[1] / peer[1]))
    volume, speed, boxed = np.min(met, axis=0)
    met = [
        ("Least hypervolume over pymoo's, with gradients", f"{volume:.4f}", "≥ 1", volume >= 1),
        ("Least speed-up, warm", f"{figures3(speed)}×", "≥ 10×", speed >= 10),
        ("Least hypervolume over pymoo's, black box", f"{boxed:.4f}", "≥ 0.98", boxed >= 0.98),
    ]
    header = ["Problem", "Hypervolume: gradients", "black box", "pymoo", "Gaps, likewise"]
    header += ["Time: gradients", "first call", "black box", "pymoo", "Successes"]
    tables = [f"Medians of {len(keys)} keys.", table(header, rows)]
    sets = [n for n in range(1, 2 if options.quick else 6) if _files(options.data, n)[1].is_file()]
    if not sets:
        tables.append("Left out, for want of their data: the OR-Library frontiers.")
    else:
        rows, errors = zip(*(frontier(options.data, number) for number in sets), strict=True)
        met.append(("Error on a frontier", f"{max(errors):.1e}", "≤ 1e-4", max(errors) <= 1e-4))
        tables.append(
            "Beasley's OR-Library frontiers, by one call each. The error is the worst relative one "
            "in the variance, against the published frontier at the same return; and at the ends, "
            "in the least variance and the greatest return."
        )
        header = [
            "Set",
            "Assets",
            "Points",
            "Error",
            "At the ends",
            "Success",
            "Time",
            "First call",
        ]
        tables.append(table(header, rows))
    return Section("Pareto fronts", METHOD, [goals(met), *tables])
