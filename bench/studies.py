"""Our sampler beside Optuna's TPE, in real studies."""

from time import process_time

import numpy as np

import jaxopt_simplex as js
from bench.problems.dear import classifier, data_mixture, regressor
from bench.section import Options, Section, duration, figures3, goals, table

METHOD = """\
Optuna studies in memory, with `jaxopt_simplex.optuna.Sampler` and with `TPESampler`, each with \
its defaults and the same objective. The data mixture is kernel ridge regression on RegMix's runs, \
over 17 weights from `suggest`, less its best known loss. The two scikit-learn models are support \
vector machines whose `gamma` is asked for only if the kernel is not polynomial. Each figure is \
the median of the best value over the seeds, with the range. Times are CPU time for a trial, in \
the last study and in the first, which compiles; they include the objective."""


def _mixture(problem):
    from jaxopt_simplex.optuna import suggest

    simplex = js.Simplex(problem.settings["w"][1])
    return lambda trial: problem.fun({"w": suggest(trial, "w", simplex)})


def _conditional(problem):
    def ask(trial, name):
        kind, *limits = problem.settings[name]
        if kind == "choice":
            return trial.suggest_categorical(name, *limits)
        return (trial.suggest_int if kind == "integer" else trial.suggest_float)(
            name, *limits, log=kind == "log"
        )

    def objective(trial):
        x = {name: ask(trial, name) for name in problem.settings if name != "gamma"}
        return problem.fun(x | {"gamma": 0.1 if x["kernel"] == "poly" else ask(trial, "gamma")})

    return objective


def compare(objective, trials, seeds):
    """For our sampler and for TPE: the best value and the seconds of each study."""
    import optuna

    from jaxopt_simplex.optuna import Sampler

    optuna.logging.set_verbosity(optuna.logging.ERROR)

    def study(sampler):
        began, own = process_time(), optuna.create_study(sampler=sampler)
        own.optimize(objective, n_trials=trials)
        return own.best_value, process_time() - began

    kinds = Sampler, optuna.samplers.TPESampler
    return [np.array([study(kind(seed=seed)) for seed in seeds]).T for kind in kinds]


def run(options: Options) -> Section:
    """Run each study with both samplers."""
    problems = {"Digits, error": (classifier(), _conditional, 1)}
    if not options.quick:
        problems["Friedman, 1 − R²"] = regressor(), _conditional, 1
    notes = ["Left out, for want of its data: the data mixture."]
    if (options.data / "regmix").is_dir():
        problems, notes = (
            {"Data mixture, gap": (data_mixture(options.data), _mixture, 1 / 3)} | problems,
            [],
        )
    rows, met, seeds = [], [], range(100, 100 + options.instances)
    for name, (problem, posed, goal) in problems.items():
        ours, tpe = compare(posed(problem), problem.calls, seeds)
        values = [
            f"{figures3(np.median(best))} ({figures3(best.min())} to {figures3(best.max())})"
            for best in (ours[0], tpe[0])
        ]
        times = (duration(seconds / problem.calls) for seconds in (*ours[1][[-1, 0]], tpe[1][-1]))
        rows.append([name, problem.calls, len(seeds), *values, *times])
        ratio = np.median(ours[0]) / np.median(tpe[0])
        met.append((f"{name}: ours over TPE's", figures3(ratio), f"≤ {goal:.2g}", ratio <= goal))
    header = ["Study", "Trials", "Seeds", "Ours", "TPE", "Our time", "with compiling", "TPE's time"]
    return Section("In an Optuna study", METHOD, [goals(met), table(header, rows), *notes])
