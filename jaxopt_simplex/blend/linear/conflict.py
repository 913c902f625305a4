"""What to say of a program that has no feasible point."""

import numpy as np
from scipy import optimize

from ...core.status import Status
from .highs import TOLERANCE, Linear, Optimum, optimum

#: Rounds of the search for a smallest conflict, times the number of coefficients.
_EFFORT = 200_000


def nearest(program: Linear, weights: np.ndarray) -> tuple[Optimum, np.ndarray]:
    """The point with the least weighted sum of misses, and the groups that it misses.

    A row with a weight of 0 must be met.
    """
    soft = np.flatnonzero(weights)
    both = soft[program.equal[soft]]
    places = np.append(soft, both)
    misses = np.zeros((len(weights), len(places)))
    misses[places, np.arange(len(places))] = np.repeat([-1, 1], [len(soft), len(both)])
    n, zeros = len(program.cost), np.zeros(len(places))
    best = optimum(
        program._replace(
            cost=np.append(np.zeros(n), weights[places]),
            rows=np.hstack([program.rows, misses]),
            lower=np.append(program.lower, zeros),
            upper=np.append(program.upper, zeros + np.inf),
            floors=np.append(program.floors, zeros),
        )
    )
    return best._replace(u=best.u[:n]), np.unique(program.groups[places[best.u[n:] > TOLERANCE]])


def smallest_conflict(program: Linear, hint: np.ndarray) -> tuple[np.ndarray, bool]:
    """Groups that cannot hold together, and whether any fewer surely can. `hint` is a first guess.

    A conflict has a member in every set whose removal leaves a feasible program. So the smallest
    set that meets all such sets found so far is no larger than any conflict, and if it is
    infeasible, it is a smallest one (Ignatiev, Previti, Liffiton and Marques-Silva's method).
    """
    program = program._replace(cost=np.zeros_like(program.cost))
    everything = np.unique(program.groups[program.groups >= 0])

    def status(groups: np.ndarray) -> Status:
        return optimum(program.only(groups)).status if program.seconds_left else Status.MAX_EVALS

    conflict = hint if len(hint) and status(hint) == Status.INFEASIBLE else everything
    irreducible = True
    for group in conflict:
        found = status(rest := conflict[conflict != group])
        conflict = rest if found == Status.INFEASIBLE else conflict
        irreducible &= found in (Status.INFEASIBLE, Status.CONVERGED)
    corrections: list[np.ndarray] = []
    trial = everything[:0]
    for _ in range(int(np.clip(_EFFORT // program.rows.size, 12, 300))):
        if len(trial) >= len(conflict) or not program.seconds_left:
            break
        soft = (program.groups >= 0) & ~np.isin(program.groups, trial)
        point, missed = nearest(program, 1.0 * soft)
        if point.status == Status.INFEASIBLE:
            return trial, True
        if not len(missed) or point.status != Status.CONVERGED:
            break
        corrections.append(np.isin(everything, missed))
        hit = _hitting_set(np.array(corrections, float), program.seconds_left)
        if hit is None:
            break
        trial = everything[hit]
    return conflict, irreducible


def _hitting_set(sets: np.ndarray, seconds: float) -> np.ndarray | None:
    """The mask of the fewest columns that have a 1 in every row; None if time runs out."""
    ones, limit = np.ones(sets.shape[1]), {"time_limit": seconds}
    meets = optimize.LinearConstraint(sets, lb=1)
    found = optimize.milp(ones, integrality=ones, bounds=(0, 1), constraints=meets, options=limit)
    return found.x > 0.5 if found.success else None
