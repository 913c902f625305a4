"""How far a price can move before the optimum does.

A vertex stays optimal for as long as some multipliers of the right signs balance the prices. At
most vertices these are unique, and the range is a ratio test. At a degenerate one they are not,
and the usual test of one basis would give too short a range; there a small program finds its end.
"""

import numpy as np
from scipy import linalg, optimize

from .highs import TOLERANCE, Linear, Optimum


def price_ranges(program: Linear, best: Optimum, moves: np.ndarray) -> np.ndarray:
    """The least and the greatest δ at which `best` is optimal for cost + δ·move, for each move."""
    u, rows = best.u, program.rows
    active = program.limits - rows @ u <= TOLERANCE * (1 + np.abs(rows) @ u)
    active |= program.equal | (best.duals != 0)
    rows, duals, signed = rows[active], best.duals[active], ~program.equal[active]
    low, high = u <= program.lower, u >= program.upper
    inside, sides = ~low & ~high, 1.0 * low - high
    bound = sides != 0

    def margins(costs: np.ndarray, duals: np.ndarray) -> np.ndarray:
        """What must not be negative: the reduced costs and the multipliers, by their sides."""
        return np.hstack([(sides * (costs - duals @ rows))[:, bound], -duals[:, signed]])

    basis = rows[:, inside].T
    follow = moves[:, inside] @ np.linalg.pinv(basis).T
    spare = linalg.null_space(basis).T if basis.size else np.eye(len(rows))
    now = np.maximum(margins(program.cost[None], duals[None])[0], 0)
    rates, freedom = (
        np.where(np.abs(a) > 1e-11, a, 0)
        for a in (margins(moves, follow), margins(np.zeros((len(spare), len(u))), spare))
    )
    return np.array(
        [
            [sign * _furthest(now, sign * rate, freedom, program.seconds_left) for rate in rates]
            for sign in (-1, 1)
        ]
    )


def _furthest(now: np.ndarray, rate: np.ndarray, freedom: np.ndarray, seconds: float) -> float:
    """The greatest δ for which some t makes now + δ·rate + t·freedom non-negative."""
    falling = rate < 0
    if not falling.any():
        return np.inf
    if not freedom[:, falling].any():
        return float(np.min(now[falling] / -rate[falling]))
    if not seconds:
        return np.nan
    found = optimize.milp(
        np.append(-1, np.zeros(len(freedom))),
        bounds=optimize.Bounds(-np.inf, np.inf),
        constraints=optimize.LinearConstraint(np.vstack([rate, freedom]).T, lb=-now),
        options={"presolve": False},
    )
    return max(-found.fun, 0) if found.success else np.inf if found.status == 3 else np.nan
