"""The best value of a property, in place of the least cost."""

import numpy as np

from ...core.status import Status
from ..forms import Form
from .highs import TOLERANCE, Linear, Optimum, optimum

_ROUNDS = 50


def best_value(program: Linear, form: Form, sign: int, unit: np.ndarray) -> Optimum:
    """The cheapest of the points u with the least sign·value, for the amounts u·unit.

    The duals and the bound are those of sign·value, and not of the program's cost.
    """

    def level(own: Optimum) -> float:
        return form.level(own.u * unit)

    def row(at: float) -> tuple[np.ndarray, float]:
        terms, limit = form.row(at)
        return sign * terms * unit, sign * limit

    # A ratio is at its best once nothing beats its level: Dinkelbach, "On nonlinear fractional
    # programming". The first round needs only some point at which it has a value.
    best = optimum(
        program._replace(cost=row(0)[0] if form.under is None else -form.under[:-1] * unit)
    )
    if form.under is not None and best.status == Status.NONFINITE:
        best = optimum(program.with_row(-form.under[:-1] * unit / form.under.max(), -unit.max()))
    if not best.found:
        return best
    if form.under is not None:
        for _ in range(_ROUNDS):
            if not np.isfinite(level(best)):
                return best._replace(status=Status.NONFINITE, proven=False, bound=-np.inf)
            last = optimum(program._replace(cost=row(level(best))[0]))
            if last.found and sign * (level(best) - level(last)) > TOLERANCE * abs(level(best)):
                best = last._replace(proven=False)
                continue
            best = last._replace(u=best.u, bound=-np.inf)
            break
    if best.status == Status.CONVERGED:
        cheapest = optimum(program.with_row(*row(level(best))))
        same = np.isclose(level(cheapest), level(best), rtol=10 * TOLERANCE, atol=0)
        best = best._replace(u=cheapest.u) if same and cheapest.status == best.status else best
    amounts, bound = best.u * unit, -np.inf
    if best.proven:
        bound = sign * form.value(amounts)
    elif form.under is None and form.index is None:
        bound = best.bound + sign * form.over[-1]
    return best._replace(duals=best.duals / form.slope(amounts), bound=bound)
