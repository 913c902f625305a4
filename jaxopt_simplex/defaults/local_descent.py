"""One descent from the start, by the local method that suits the problem."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..core.arrays import by_precision, select, where
from ..core.checks import settings
from ..core.ledger import Ledger
from ..core.method import Method, Outcome, drive
from ..core.problem import Problem
from ..methods.comparison import Comparison
from ..methods.constrained import sqp
from ..methods.local import levenberg_marquardt
from ..methods.local.descent import Descent
from ..methods.local.quasi_newton import QuasiNewton

#: From this many variables on, the objective's Hessian is worth its n evaluations: quasi-Newton
#: would take about as many steps to learn it, and each of those costs a quadratic program.
_WORTH_A_HESSIAN = 16
#: The most by which a line search lengthens its trial. More could jump to another basin.
_LEAP = 2


@settings
@dataclasses.dataclass(frozen=True)
class LocalDescent(Method):
    """One descent from `x0`, or from the centre, to the nearest optimum. It has no settings.

    Under constraints it is sequential quadratic programming, for `least_squares`
    Levenberg–Marquardt, and otherwise projected BFGS. Without gradients it takes differences.
    Like the default, it is a success only at a point that passes a test of optimality.

    >>> disc, box = js.Constraint(lambda x: x @ x, upper=1), js.Box([-2, -2], 2)
    >>> result = js.minimize(jnp.sum, box, x0=[1, 0], constraints=disc, method=js.LocalDescent())
    >>> round(float(result.fun), 3)
    -1.414
    """

    needs_gradients = True
    evaluates_start = True
    meets_constraints = True

    def budget(self, problem: Problem) -> int:
        each = 1 if problem.measure is not None else problem.space.size + 1
        return min(100_000 * each, 10**8)

    def working_set(self, problem: Problem) -> int:
        return problem.space.size * (64 + 8 * min(problem.space.size, sqp.MAX_SIZE))

    def run(
        self, problem: Problem, ledger: Ledger, start: Array, seed: Array
    ) -> tuple[Ledger, Outcome]:
        if problem.measure is None:
            # No evolution follows that could make up for the bias of forward differences.
            problem = dataclasses.replace(problem, precise=True)
        yes, steps = jnp.array(True), jnp.int32(0)
        if problem.limits is not None and sqp.suits(problem, len(problem.limits.unit)):
            ledger, outcome, optimal = _by_sqp(problem, ledger, start)
            if problem.traits.smooth:
                return ledger, outcome
            # Quadratic programs zigzag across a kink, where a line search on a penalty does not.
            ledger, rest = _by_quasi_newton(problem, ledger, ledger.best.point, ~optimal)
            rest = rest._replace(nit=outcome.nit + rest.nit, certified=~yes)
            return ledger, select(optimal, outcome, rest)
        if levenberg_marquardt.suits(problem):
            method = levenberg_marquardt.LevenbergMarquardt(limit=1000)
            ledger, lanes = drive(method, problem, ledger, _begin(method, problem, start, yes))
            start, steps = ledger.best.point, lanes.age[0]
        ledger, outcome = _by_quasi_newton(problem, ledger, start, yes)
        return ledger, outcome._replace(nit=steps + outcome.nit)


def _begin(method: Descent[Any], problem: Problem, start: Array, wanted: Array) -> Any:
    rival = jnp.full((), jnp.inf, start.dtype)
    return method.restart(
        problem, method.idle(problem, start[None]), wanted[None], start[None], rival
    )


def _by_quasi_newton(
    problem: Problem, ledger: Ledger, start: Array, wanted: Array
) -> tuple[Ledger, Outcome]:
    method, before = dataclasses.replace(QuasiNewton.for_problem(problem), leap=_LEAP), ledger.best
    lanes = _begin(method, problem, start, wanted)
    ledger, lanes = drive(method, problem, ledger, lanes)
    end, stalled = method.standing(lanes), jnp.array(False)
    if problem.limits is not None:
        # A descent that stalled on a kink gains when it is restarted. One that is done does not.
        compare, best = Comparison(problem), ledger.best
        returned = jnp.abs(end.score[0] - best.value) <= compare.margin(best.value)
        stalled = (
            compare.beats(best, before.value, before.violation) | ~returned | (end.miss[0] > 0)
        )
    return ledger, Outcome(
        end.done[0] & ~ledger.exhausted, end.age[0], None, stalled | end.unfinished[0]
    )


def _by_sqp(problem: Problem, ledger: Ledger, start: Array) -> tuple[Ledger, Outcome, Array]:
    """It also says whether the end meets the KKT conditions, which differences cannot certify."""
    method = sqp.SQP()
    lanes = _begin(method, problem, start, jnp.array(True))
    if problem.traits.forward and problem.traits.smooth and problem.space.size >= _WORTH_A_HESSIAN:
        ledger, hessian, convex = _hessian(problem, ledger, start)
        lanes = lanes._replace(hessian=hessian[None], plain=~convex[None])
    ledger, lanes = drive(method, problem, ledger, lanes)
    end, best = method.standing(lanes), ledger.best
    assert end.optimal is not None and problem.limits is not None
    # The best point may be an earlier one, which a loose tolerance has passed as feasible.
    same = jnp.abs(end.score[0] - best.value) <= Comparison(problem).margin(best.value)
    same |= end.optimal[0] & (jnp.abs(end.score[0] - best.value) <= lanes.leeway[0])
    optimal = end.optimal[0] & same
    certified = optimal & sqp.exactly_feasible(problem, lanes, best) & (end.age[0] > 1)
    certified &= problem.measure is not None
    gained = Comparison(problem).below(best.value, lanes.first[0])
    stalled = ~optimal & (gained | ~same | end.unfinished[0])
    converged = end.done[0] & ~ledger.exhausted
    return ledger, Outcome(converged, end.age[0], None, stalled, certified), optimal


def _hessian(problem: Problem, ledger: Ledger, start: Array) -> tuple[Ledger, Array, Array]:
    """The objective's Hessian, which counts as n evaluations, and whether it is convex."""
    measure, size = problem.measure, problem.space.size
    assert measure is not None
    affordable = ~ledger.stopped & (ledger.budget - ledger.nfev > 2 * size)
    try:
        hessian = problem.sign * jax.hessian(lambda point: measure(point)[0])(start)
    except (TypeError, ValueError, NotImplementedError):  # it has one derivative only
        return ledger, jnp.zeros((size, size), start.dtype), jnp.array(False)
    diagonal = jnp.diagonal(hessian)
    hessian += jnp.diag(by_precision(start, 1e-10, 1e-5) * diagonal)
    convex = affordable & jnp.all(jnp.isfinite(lax.linalg.cholesky(hessian)))
    ledger = ledger._replace(nfev=ledger.nfev + where(affordable, jnp.int32(size), 0))
    return ledger, where(convex, hessian, 0), convex
