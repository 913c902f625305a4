"""SCIP and MAiNGO, given a formula that takes an array module."""

import multiprocessing
import resource
import time
from collections.abc import Callable
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np

from bench.problems.provable import Provable

GAP, RELATIVE_GAP = 1e-6, 1e-4


class Attempt(NamedTuple):
    proven: bool
    value: float
    seconds: float  # of CPU time, without building the model


def _module(source, absolute: Callable) -> SimpleNamespace:
    """NumPy's names, for arrays of a solver's own expressions."""
    own = {name: getattr(source, name) for name in ("sin", "cos", "exp", "sqrt")} | {
        "abs": absolute
    }

    def each(function):
        mapped = np.frompyfunc(function, 1, 1)
        return lambda x: mapped(x) if isinstance(x, np.ndarray) else function(x)

    return SimpleNamespace(sum=np.sum, prod=np.prod, **{name: each(f) for name, f in own.items()})


def _vector(items) -> np.ndarray:
    return np.fromiter(items, object)


def scip(problem: Provable, cap: float) -> Attempt:
    import pyscipopt
    from pyscipopt.scip import buildGenExprObj

    model, xp = pyscipopt.Model(), _module(pyscipopt, abs)
    model.hideOutput()
    limits = {"limits/time": cap, "limits/gap": RELATIVE_GAP, "limits/absgap": GAP}
    model.setParams(limits | {"timing/clocktype": 1})
    # As general expressions, products and powers keep their form and are not multiplied out.
    bounds = zip(problem.lower, problem.upper, strict=True)
    x = _vector(buildGenExprObj(model.addVar(lb=lower, ub=upper)) for lower, upper in bounds)
    value = model.addVar(lb=None)
    model.addCons(problem.fun(x, xp) - value <= 0)
    for excess in problem.limits(x, xp) if problem.limits else ():
        model.addCons(excess <= 0)
    model.setObjective(value)
    began = time.process_time()
    model.optimize()
    seconds, found = time.process_time() - began, model.getPrimalbound()
    return Attempt(model.getStatus() in ("optimal", "gaplimit"), found, seconds)


def maingo(problem: Provable, cap: float) -> Attempt:
    import maingopy

    xp = _module(maingopy, maingopy.fabs)

    class Model(maingopy.MAiNGOmodel):
        def get_variables(self):
            bounds = map(maingopy.Bounds, problem.lower, problem.upper)
            return [maingopy.OptimizationVariable(own, maingopy.VT_CONTINUOUS) for own in bounds]

        def evaluate(self, variables):
            x, result = _vector(variables), maingopy.EvaluationContainer()
            result.objective = problem.fun(x, xp)
            if problem.limits:
                result.ineq = problem.limits(x, xp)
            return result

    model = Model()
    solver = maingopy.MAiNGO(model)
    options = {"epsilonA": GAP, "epsilonR": RELATIVE_GAP, "maxTime": max(cap, 10)}
    options |= {"loggingDestination": 0, "writeResultFile": 0, "writeCsv": 0, "writeJson": 0}
    for name, setting in options.items():
        solver.set_option(name, setting)
    began = time.process_time()
    proven = solver.solve() == maingopy.GLOBALLY_OPTIMAL
    seconds = time.process_time() - began
    return Attempt(proven, solver.get_objective_value() if proven else np.nan, seconds)


def attempt(solver: Callable, problem: Provable, cap: float) -> Attempt:
    """In a process of its own, which ends if the solver crashes or ignores its limit."""

    def work(pipe) -> None:
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_CPU, (int(cap) + 1,) * 2)
        pipe.send(solver(problem, cap))

    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=work, args=(sender,))
    process.start()
    sender.close()
    try:
        return receiver.recv()
    except EOFError:
        return Attempt(False, np.nan, np.inf)
    finally:
        process.join()
