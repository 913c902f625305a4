"""Integer variables: `bbob-mixint` as black boxes, and an ellipsoid with gradients."""

import numpy as np

from bench.bbob import BUDGET, OURS, protocol, tally, values_at
from bench.section import Options, Section, goals, table

SUITE, INSTANCES = "bbob-mixint", 2


def _ours(problem, budget, seed):
    import jaxopt_simplex as js

    count, bounds = (
        problem.number_of_integer_variables,
        (problem.lower_bounds, problem.upper_bounds),
    )
    domain = js.Integer(*(b[:count] for b in bounds)), js.Box(*(b[count:] for b in bounds))
    objective = js.black_box(lambda x: values_at(np.hstack(x), problem, budget), vectorized=True)
    js.minimize(objective, domain, key=seed, max_evals=budget)


def _differential_evolution(problem, budget, seed):
    from scipy.optimize import differential_evolution

    rng = np.random.default_rng(seed)
    while True:
        differential_evolution(
            lambda x: values_at([x], problem, budget)[0],
            np.stack([problem.lower_bounds, problem.upper_bounds], axis=1),
            integrality=np.arange(problem.dimension) < problem.number_of_integer_variables,
            # Its default tolerance is relative to |f|, and would stop far short of the target.
            tol=0,
            atol=1e-11,
            polish=False,
            rng=rng,
        )


def _pycma(problem, budget, seed):
    import cma

    rng, count = np.random.default_rng(seed), problem.number_of_integer_variables
    lower, upper = problem.lower_bounds, problem.upper_bounds
    settings = {
        "integer_variables": list(range(count)),
        "bounds": [list(lower), list(upper)],
        "CMA_stds": (upper - lower) / 5,
        "verbose": -9,
    }
    # It picks its own first population, which is larger with integers.
    while True:
        settings["seed"] = int(rng.integers(1, 2**31))
        strategy = cma.CMAEvolutionStrategy(rng.uniform(lower, upper), 1, dict(settings))
        while not strategy.stop():
            points = strategy.ask()
            strategy.tell(points, values_at(points, problem, budget))
        settings["popsize"] = 2 * strategy.popsize


SOLVERS = {OURS: _ours, "differential_evolution": _differential_evolution, "pycma": _pycma}


def ellipsoids(size, instances):
    """Return, for each kind of ellipsoid, how many were solved and the median of `nfev`."""
    import jaxopt_simplex as js
    from bench.problems import lattice

    bound = np.full(size // 2, lattice.BOUND)
    domain, rows = (js.Box(-bound, bound), js.Integer(-bound, bound)), []
    for kind in lattice.KINDS:
        problems = [lattice.instance(kind, seed, size) for seed in range(instances)]
        results = [
            js.minimize(lattice.value, domain, args=(problem,), key=key)
            for key, problem in enumerate(problems)
        ]
        gaps = [float(r.fun) - lattice.minimum(p) for r, p in zip(results, problems, strict=True)]
        spent = np.median([int(result.nfev) for result in results])
        rows.append([kind, int(np.sum(np.array(gaps) <= 1e-8)), int(spent)])
    return rows


def run(options: Options) -> Section:
    """Run the solvers and the ellipsoids."""
    dimensions, functions, budget, size = (5, 10), list(range(1, 25)), BUDGET, 30
    if options.quick:
        dimensions, functions, budget, size = (5,), [1, 8, 10], 3_000, 6
    instances = 1 if options.quick else INSTANCES
    solved, listing = tally(__name__, dimensions, functions, budget, instances)
    shaped = ellipsoids(size, options.instances)
    rows = [[kind, f"{won} of {options.instances}", f"{n:,}"] for kind, won, n in shaped]
    tables = [listing, table([f"Ellipsoid, n = {size}", "Solved", "Median nfev"], rows)]
    if not options.quick:
        peers = {n: max(solved[name, n] for name in SOLVERS if name != OURS) for n in dimensions}
        met = [
            (
                f"Solved in {n} variables",
                f"{solved[OURS, n]:.3g} of 24",
                f"{most:.3g}",
                solved[OURS, n] >= most,
            )
            for n, most in peers.items()
        ]
        won = shaped[0][1]
        tables.append(
            goals([*met, ("Axis-aligned ellipsoids", rows[0][1], "all", won == options.instances)])
        )
    return Section(
        "Integers",
        "The 24 functions of `bbob-mixint`, where four variables in five are integers. "
        f"{protocol(budget, instances)} "
        "SciPy's differential_evolution has `integrality`, and pycma `integer_variables` and a "
        "population that doubles each time; both are restarted until the budget ends. The "
        "ellipsoids have condition 1e6, a random centre, and an integer as every second variable. "
        "The default has their gradients and no setting, and must come within 1e-8 of the minimum "
        "that an enumeration finds.",
        tables,
    )
