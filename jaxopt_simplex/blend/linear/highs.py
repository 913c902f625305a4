"""A linear program, perhaps with a choice of which variables to use, and its optimum."""

import math
import time
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, sparse

from ...core.status import Status

#: The time for a whole solve, after which the best recipe so far is returned without proof.
SECONDS = 60
#: What is taken for zero among numbers of order one.
TOLERANCE = 1e-9
#: The choice needs a cap on each variable. One that has none, or a vast one, is first given this.
_CAP = 1e4
#: How far a price may exceed the optimum before HiGHS's tolerances times that price swamp it.
_PRICE_RANGE = 1e5


class Linear(NamedTuple):
    """Minimise cost·u, with rows·u ≤ limits and 0 ≤ lower ≤ u ≤ upper.

    The rows and u are of order one. The cost may be of any size.
    """

    cost: np.ndarray
    rows: np.ndarray
    limits: np.ndarray
    equal: np.ndarray  # the rows that are equations
    groups: np.ndarray  # the specification or stock that a row belongs to; -1 for a total
    lower: np.ndarray
    upper: np.ndarray
    floors: np.ndarray  # a variable is 0 or at least this
    counts: tuple[tuple[np.ndarray, int], ...]  # at most so many of these variables are used
    deadline: float = math.inf  # by `time.monotonic`

    @property
    def chosen(self) -> np.ndarray:
        """The indices of the variables that are either used or not."""
        masks = [self.floors > 0, *(np.isin(range(len(self.cost)), own) for own, _ in self.counts)]
        return np.flatnonzero(np.any(masks, axis=0))

    @property
    def seconds_left(self) -> float:
        return max(self.deadline - time.monotonic(), 0)

    def only(self, groups: np.ndarray) -> "Linear":
        """The program with the totals and these groups of rows."""
        keep = (self.groups < 0) | np.isin(self.groups, groups)
        names = ("rows", "limits", "equal", "groups")
        return self._replace(**{name: getattr(self, name)[keep] for name in names})

    def with_row(self, terms: np.ndarray, limit: float) -> "Linear":
        """The program with terms·u ≤ limit as well."""
        size = max(abs(limit), 1e-6 * np.abs(terms).max()) or 1.0
        return self._replace(
            rows=np.vstack([self.rows, terms / size]),
            limits=np.append(self.limits, limit / size),
            equal=np.append(self.equal, False),
            groups=np.append(self.groups, -1),
        )

    def holds(self, u: np.ndarray, tolerance: float) -> bool:
        """Whether each row is met, against the size of its own terms at u."""
        excess = self.rows @ u - self.limits
        sizes = np.abs(self.limits) + np.abs(self.rows) @ u
        return bool(
            np.all(np.where(self.equal, np.abs(excess), excess) <= tolerance * sizes + 1e-14)
        )


class Optimum(NamedTuple):
    """How a program ended. With no point to show, the arrays are NaN."""

    status: Status  # MAX_EVALS if time ran out, and STALLED if HiGHS failed
    u: np.ndarray
    duals: np.ndarray  # the change in cost as each row's limit rises
    proven: bool = False
    steps: int = 0
    bound: float = -math.inf  # no point is cheaper; inf if there is surely none

    @property
    def found(self) -> bool:
        return bool(np.isfinite(self.u).all())


def optimum(program: Linear) -> Optimum:
    """The best point. Where variables are chosen, the duals are those of that choice."""
    relaxed = _continuous(program)
    if not len(program.chosen) or not relaxed.found:
        return relaxed
    cap = _CAP * max(1, relaxed.u.max(), program.floors.max())
    best = _discrete(program, cap, relaxed)
    capped = np.isin(range(len(program.cost)), program.chosen) & (program.upper > cap)
    if not capped.any() or (best.found and not program.cost.any()):
        return best
    # What was found holds only under the cap, unless no point that is as cheap can pass it.
    if best.status in (Status.CONVERGED, Status.INFEASIBLE):
        cheap = program
        if best.found:
            spent = program.cost @ best.u + TOLERANCE * (np.abs(program.cost) @ best.u)
            cheap = program.with_row(program.cost, spent)
        reach = _continuous(cheap._replace(cost=-1.0 * capped))
        furthest = -reach.bound if reach.proven else math.inf
        if furthest <= cap:
            return best
        wider = _discrete(program, min(furthest, _CAP * cap), relaxed)
        if furthest <= _CAP * cap and (wider.found or not best.found):
            return wider
        best = wider if wider.found else best
    close = best.found and _gap(program, best.u, relaxed.bound) <= 100 * TOLERANCE
    return best._replace(proven=best.proven and close, bound=relaxed.bound)


def _nothing(program: Linear, status: Status) -> Optimum:
    u, duals = np.full(len(program.cost), np.nan), np.full(len(program.limits), np.nan)
    return Optimum(status, u, duals, bound=math.inf if status == Status.INFEASIBLE else -math.inf)


def _status(found: Any) -> Status:
    """SciPy's status 2 is both for a program with no solution and for one that HiGHS refuses."""
    if found.status == 2 and "infeasible" in found.message.casefold():
        return Status.INFEASIBLE
    known = {0: Status.CONVERGED, 1: Status.MAX_EVALS, 3: Status.NONFINITE}
    return known.get(found.status, Status.STALLED)


def _gap(program: Linear, u: np.ndarray, bound: float) -> float:
    """How much cheaper than u a point may be, as a share of what u itself spends."""
    gap, spent = program.cost @ u - bound, np.abs(program.cost) @ u
    return 0.0 if gap <= 0 else gap / spent if spent else math.inf


def _typical(cost: np.ndarray, u: np.ndarray) -> float:
    """What u spends, or if that is nothing, the least price."""
    return float(np.abs(cost) @ u or min(np.abs(cost[cost != 0]), default=1.0))


def _continuous(program: Linear) -> Optimum:
    """The optimum with no regard to `floors` and `counts`. It is a vertex.

    HiGHS's tolerances are absolute, so prices far below the unit of money all look alike to it.
    An answer that cannot be proven is sought again in a unit of its own size.
    """
    sizes = np.abs(program.cost[program.cost != 0])
    money = float(np.median(sizes)) if len(sizes) else 1.0
    best = last = _vertex(program, money)
    for shrink in (1, 1e-2, 1e-4):
        if best.proven or best.status == Status.INFEASIBLE or not len(sizes):
            break
        money = _typical(program.cost, last.u if last.found else 0 * program.cost)
        last = _vertex(program, shrink * money)
        better = last.status == Status.CONVERGED and (
            best.status != Status.CONVERGED or program.cost @ last.u <= program.cost @ best.u
        )
        best = last if last.proven or better else best
    return best


def _vertex(program: Linear, money: float) -> Optimum:
    rows, limits, equal = program.rows, program.limits, program.equal
    found = optimize.linprog(
        np.minimum(program.cost / money, 1e12),
        *(rows[~equal], limits[~equal], rows[equal], limits[equal]),
        bounds=np.stack([program.lower, program.upper], axis=1),
        method="highs-ds",
        # Presolve costs more than it saves here, and cannot tell infeasible from unbounded.
        options={
            "presolve": False,
            "primal_feasibility_tolerance": TOLERANCE,
            "dual_feasibility_tolerance": TOLERANCE,
        },
    )
    if not found.success:
        return _nothing(program, _status(found))
    u = _without_traces(program, np.clip(found.x, program.lower, program.upper))
    duals = np.zeros(len(limits))
    duals[~equal], duals[equal] = np.minimum(found.ineqlin.marginals, 0), found.eqlin.marginals
    duals *= money
    # HiGHS drops tiny coefficients, so its answer is checked against the program as it was given.
    if not program.holds(u, 100 * TOLERANCE):
        return Optimum(Status.STALLED, u, duals, False, found.nit)
    bound = program.cost @ u - _duality_gap(program, u, duals)
    proven = _gap(program, u, bound) <= 10 * TOLERANCE
    return Optimum(Status.CONVERGED, u, duals, proven, found.nit, bound)


def _without_traces(program: Linear, u: np.ndarray) -> np.ndarray:
    """The point with what is only rounding put on its bound. A trace that a row needs stays."""
    for near in (10 * TOLERANCE, 1e-13):
        clean = u
        for bound in (program.lower, program.upper):
            clean = np.where(np.abs(u - bound) <= near, bound, clean)
        if program.holds(clean, 10 * TOLERANCE):
            return clean
    return u


def _duality_gap(program: Linear, u: np.ndarray, duals: np.ndarray) -> float:
    """The most that any point could save on u, by weak duality. No scaling changes it."""
    rows, limits = program.rows, program.limits
    reduced = program.cost - duals @ rows
    reduced[np.abs(reduced) <= 1e-11 * (np.abs(program.cost) + np.abs(duals) @ np.abs(rows))] = 0
    # A row with no negative term, such as the total, caps each variable in it.
    caps = (rows > 0) & (rows.min(axis=1, initial=0) >= 0)[:, None]
    implied = np.divide(limits[:, None], rows, out=np.full(rows.shape, np.inf), where=caps)
    upper = np.maximum(np.minimum(program.upper, implied.min(axis=0, initial=np.inf)), u)
    moves = np.where(reduced < 0, upper - u, u - program.lower)
    slack = limits - rows @ u
    slack[np.abs(slack) <= 10 * TOLERANCE * (np.abs(limits) + np.abs(rows) @ u) + 1e-14] = 0
    return float(np.abs(reduced) @ moves + np.abs(duals) @ np.abs(slack))


def _discrete(program: Linear, cap: float, relaxed: Optimum) -> Optimum:
    """Choose the variables to use, and then solve the linear program of that choice."""
    chosen, upper = program.chosen, program.upper.copy()
    upper[chosen] = np.minimum(upper[chosen], cap)
    money, best = _typical(program.cost, relaxed.u), None
    for _ in range(4):
        # Lowering a price keeps the bound valid. If that component is then used, money grows.
        cost = np.minimum(program.cost / money, _PRICE_RANGE)
        posed = program._replace(cost=cost, upper=upper)
        status, bound, used = _choose(posed, program.lower[chosen] > 0)
        last = _nothing(program, status) if used is None else _with_choice(program, used)
        if not last.found:
            failed = last if used is None else _nothing(program, Status.STALLED)
            return best or failed._replace(bound=max(failed.bound, relaxed.bound))
        bound = max(bound * money, relaxed.bound)
        proven = last.proven and status == Status.CONVERGED and _gap(program, last.u, bound) <= 1e-5
        last = last._replace(status=max(status, last.status), proven=proven, bound=bound)
        if best is None or proven or program.cost @ last.u < program.cost @ best.u:
            best = last
        if proven or status != Status.CONVERGED or _typical(program.cost, last.u) < 2 * money:
            break
        money = min(_typical(program.cost, last.u), _PRICE_RANGE * money)
    assert best is not None
    return best


def _with_choice(program: Linear, used: np.ndarray) -> Optimum:
    chosen, lower, upper = program.chosen, program.lower.copy(), program.upper.copy()
    lower[chosen[used]] = np.maximum(lower, program.floors)[chosen[used]]
    upper[chosen[~used]] = 0
    return _continuous(program._replace(lower=lower, upper=upper))


def _choose(program: Linear, forced: np.ndarray) -> tuple[Status, float, np.ndarray | None]:
    """The status, a bound on the cost and the mask of chosen variables in use."""
    chosen, n = program.chosen, len(program.cost)
    if not program.seconds_left:
        return Status.MAX_EVALS, -np.inf, None
    found = optimize.milp(
        # HiGHS stops at an absolute gap of 1e-6, which SciPy gives no way to set.
        np.append(1e3 * program.cost, np.zeros(len(chosen))),
        integrality=np.arange(n + len(chosen)) >= n,
        bounds=optimize.Bounds(
            np.append(program.lower, forced), np.append(program.upper, np.ones(len(chosen)))
        ),
        constraints=_with_switches(program),
        options={"mip_rel_gap": 0, "time_limit": program.seconds_left},
    )
    status = _status(found)
    if found.x is None:
        return status, np.inf if status == Status.INFEASIBLE else -np.inf, None
    used = found.x[n:] > 0.5
    leak = np.where(used | (program.upper[chosen] == 0), 0, found.x[chosen])
    if leak.max() <= 1e-12 or status != Status.CONVERGED:
        return status, (found.fun if found.success else found.mip_dual_bound) / 1e3, used
    # Within its tolerance HiGHS may take a trace of what it calls unused. Decide that one exactly.
    leaking = np.arange(len(chosen)) == leak.argmax()
    without = np.where(np.arange(n) == chosen[leaking], 0, program.upper)
    ends = [_choose(program._replace(upper=without), forced), _choose(program, forced | leaking)]
    status, _, used = min(ends, key=lambda end: (end[2] is None, end[1]))
    open_ends = [end[0] for end in ends if end[0] not in (Status.CONVERGED, Status.INFEASIBLE)]
    return max(open_ends, default=status), min(end[1] for end in ends), used


def _with_switches(program: Linear) -> list[optimize.LinearConstraint]:
    """The constraints on u and on a switch s for each chosen variable: floor·s ≤ u ≤ upper·s."""
    chosen, n = program.chosen, len(program.cost)
    picks = sparse.eye_array(n, format="csr")[chosen]
    floors, caps = (sparse.diags_array(-a[chosen]) for a in (program.floors, program.upper))
    least = np.where(program.equal, program.limits, -np.inf)
    rows = np.pad(program.rows, ((0, 0), (0, len(chosen))))
    return [
        optimize.LinearConstraint(rows, least, program.limits),
        optimize.LinearConstraint(sparse.hstack([picks, floors]), lb=0),
        optimize.LinearConstraint(sparse.hstack([picks, caps]), ub=0),
        *(
            optimize.LinearConstraint(np.append(np.zeros(n), np.isin(chosen, own)), ub=most)
            for own, most in program.counts
        ),
    ]
