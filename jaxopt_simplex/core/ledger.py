"""The record of a solve: evaluations spent, the best point seen, and whether to stop."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .arrays import MAX_COUNT, argmin, by_precision, count, eps, row, select, where
from .penalty import Penalty
from .result import Effort, History

#: Slot i of a history holds the last state at or before this many evaluations.
MARKS = np.unique(np.geomspace(1, MAX_COUNT, 250).astype(np.int32))
#: Values at one point may differ by this share without being noisy, as sums in float32 do.
_JITTER = 1e-5


class Query(NamedTuple):
    """The points that a method wants evaluated next."""

    points: Array  # (lanes, size), inside the domain
    active: Array | None = None  # (lanes,); the other lanes are padding, and are not counted
    penalty: Penalty | None = None  # one a lane; None takes the problem's
    mend: Array | None = None  # (lanes,); here, differences replace a gradient that is NaN


class Answer(NamedTuple):
    """What was measured at a query's points. `values` is inf for padding, NaN and ±inf."""

    points: Array
    values: Array  # what to minimise: `objective` plus the constraints' penalty
    objective: Array  # f, -f, or the distance of f from the target
    fun: Array  # the user's f
    constraints: Array  # (lanes, constraints), scaled
    violation: Array  # 0 where feasible
    evaluated: Array  # the active lanes that the budget allowed
    gradients: Array | None = None  # of `values`; always finite
    rough: Array | None = None  # lanes in which a NaN gradient was replaced by 0
    residuals: Array | None = None
    jacobians: Array | None = None  # (lanes, functions, size), where a method asks for them


class Entry(NamedTuple):
    """One point and what was measured there."""

    point: Array
    value: Array  # what the entry is ranked by
    fun: Array
    constraints: Array
    violation: Array


class Crossing(NamedTuple):
    """The feasible points closest to a target from each side."""

    below: Entry
    above: Entry
    slack: Array  # a miss that rounding explains, where the user gave no tolerance
    wanted: Array  # whether the search should pause once both sides are known

    @property
    def found(self) -> Array:
        return jnp.isfinite(self.below.value) & jnp.isfinite(self.above.value)


class Ledger(NamedTuple):
    """What every stage of one solve shares."""

    best: Entry  # the least violation, then the least objective
    nfev: Array
    budget: Array
    goal: Array  # a feasible objective at or below this ends the solve
    exhausted: Array  # a wanted evaluation was refused, or a black box failed
    paused: Array  # set under `vmap` for a solve whose enclosing loop has ended
    interrupted: Array | None = None  # whether the host failed, or the time ran out
    lead: Entry | None = None  # with constraints: the least penalised value
    crossing: Crossing | None = None
    history: History | None = None
    noise_seen: Array | None = None  # for a black box: the best point has had another value
    clock: Any = None  # with `max_seconds`
    stages: dict[str, Effort] | None = None  # of a default, by name
    noise: Any = None  # for a fit by differences: see `core.noise`
    runners_up: Any = None  # for a fit: see `core.runner_up`

    @property
    def reached(self) -> Array:
        return (self.best.value <= self.goal) & (self.best.violation == 0)

    @property
    def stopped(self) -> Array:
        """Whether nothing more may be evaluated."""
        stop = self.exhausted | self.paused | self.reached
        if self.crossing is not None:
            stop |= self.crossing.wanted & self.crossing.found
        return stop

    @property
    def resume(self) -> Array:
        """The point from which a next stage starts."""
        return (self.best if self.lead is None else self.lead).point

    def admit(self, active: Array, sparse: bool) -> tuple["Ledger", Array]:
        """Count the lanes of `active` that may be evaluated, and return their mask.

        Unless `sparse`, idle lanes hold their place in the queue: that is cheaper, and leaves at
        most one batch of the budget unspent.
        """
        active &= ~self.stopped
        place = jnp.arange(1, len(active) + 1, dtype=jnp.int32)
        if sparse and len(active) > 1:
            place = jnp.cumsum(active, dtype=jnp.int32)
        allowed = place <= self.budget - self.nfev
        granted = active & allowed
        refused = jnp.any(active & ~allowed)
        nfev = self.nfev + count(granted)
        return self._replace(nfev=nfev, exhausted=self.exhausted | refused), granted

    def rescaled(self, ratio: Array) -> "Ledger":
        """The same record, in coordinates that are `ratio` times as large."""

        def convert(node: Any) -> Any:
            return node._replace(point=node.point * ratio) if isinstance(node, Entry) else node

        return jax.tree.map(convert, self, is_leaf=lambda node: isinstance(node, Entry))

    def refund(self, missed: Array, failed: Array) -> "Ledger":
        """Take back the lanes that a black box never got to, and stop if it failed."""
        nfev, exhausted = self.nfev - count(missed), self.exhausted | failed
        interrupted = None if self.interrupted is None else self.interrupted | failed
        return self._replace(nfev=nfev, exhausted=exhausted, interrupted=interrupted)

    def record(self, answer: Answer, target: Array | None = None) -> "Ledger":
        """Keep whatever in `answer` beats what was seen before."""
        ledger = self._replace(best=self._best_with(answer))
        if self.noise_seen is not None:
            ledger = ledger._replace(noise_seen=self.noise_seen | _contradicts(self.best, answer))
        if self.lead is not None:
            ledger = ledger._replace(lead=_lower(self.lead, answer, answer.values))
        if self.crossing is not None and target is not None:
            ledger = ledger._replace(crossing=_cross(self.crossing, answer, target))
        return ledger.marked()

    def credit(self, turns: dict[str, Array], cost: Array, found: Array) -> "Ledger":
        """Book evaluations to the stage whose turn it was, and whether they `found` a new best."""
        if self.stages is None:
            return self
        stages = {}
        for name, (nfev, led) in self.stages.items():
            own = turns.get(name, False)
            stages[name] = Effort(nfev + where(own, cost, 0), where(found, own, led))
        return self._replace(stages=stages)

    def marked(self) -> "Ledger":
        """The same, with its present state written into its history."""
        if self.history is None:
            return self
        now = History(self.nfev, self.best.fun)
        return self._replace(history=select(self.nfev <= MARKS, now, self.history))

    def _best_with(self, answer: Answer) -> Entry:
        if not answer.constraints.shape[-1]:
            return _lower(self.best, answer, answer.objective)
        least = jnp.minimum(jnp.min(answer.violation), self.best.violation)
        value = where(self.best.violation > least, jnp.inf, self.best.value)
        rivals = where(answer.violation > least, jnp.inf, answer.objective)
        return _lower(self.best._replace(value=value), answer, rivals)


class Tab(NamedTuple):
    """Stands in for a ledger during a block of steps with no constraints, and is settled after it.

    Each lane keeps its own count and its own best point, so a step needs no sum over the lanes.
    On a GPU that spares it a third of its launches.
    """

    best: Entry  # the ledger's, when the block began
    quota: Array
    asked: Array
    points: Array
    objective: Array
    fun: Array

    @classmethod
    def open(cls, ledger: Ledger, points: Array) -> "Tab":
        lanes, left = len(points), where(ledger.stopped, 0, ledger.budget - ledger.nfev)
        quota = (left + jnp.arange(lanes, dtype=jnp.int32)[::-1]) // lanes
        worst = jnp.full(lanes, jnp.inf, points.dtype)
        return cls(ledger.best, quota, 0 * quota, points, worst, worst)

    def admit(self, active: Array, sparse: bool) -> tuple["Tab", Array]:
        asked = self.asked + active.astype(jnp.int32)
        return self._replace(asked=asked), active & (asked <= self.quota)

    def record(self, answer: Answer, target: Array | None = None) -> "Tab":
        better = answer.evaluated & (answer.objective <= self.objective)
        kept = select(better, (answer.points, answer.objective, answer.fun), self[3:])
        return Tab(self.best, self.quota, self.asked, *kept)

    def settle(self, ledger: Ledger, target: Array | None) -> Ledger:
        used, none = jnp.minimum(self.asked, self.quota), jnp.zeros_like(self.fun)
        refused = jnp.any(self.asked > self.quota) & ~ledger.stopped
        seen = self.points, self.objective, self.objective, self.fun, self.points[:, :0], none
        nfev = ledger.nfev + jnp.sum(used, dtype=jnp.int32)
        ledger = ledger._replace(nfev=nfev, exhausted=ledger.exhausted | refused)
        return ledger.record(Answer(*seen, used > 0), target)


def open_ledger(
    point: Array, budget: Array, goal: Array, constraints: int = 0, *, history: bool = False
) -> Ledger:
    """A ledger with nothing evaluated. `point` stands in as the best until something is."""
    worst, unknown = (jnp.full((), v, point.dtype) for v in (jnp.inf, jnp.nan))
    blank = Entry(
        point,
        worst,
        unknown,
        jnp.full(constraints, unknown),
        worst if constraints else jnp.zeros_like(worst),
    )
    empty = History(jnp.zeros(MARKS.shape, jnp.int32), jnp.full(MARKS.shape, unknown))
    no = jnp.array(False)
    return Ledger(
        blank,
        jnp.int32(0),
        budget,
        goal,
        exhausted=no,
        paused=no,
        lead=blank if constraints else None,
        history=empty if history else None,
    )


def best_of(values: Array, violations: Array) -> Array:
    """The index of the least violation, and then of the least value."""
    return argmin(where(violations > violations.min(), jnp.inf, values))


def rounding(scale: Array) -> Array:
    """How closely a function of this magnitude can be expected to meet a target."""
    return by_precision(scale, 512, 32) * eps(scale) * scale


def _lower(entry: Entry, answer: Answer, values: Array) -> Entry:
    """`entry`, or the lane of `answer` with the least of `values`."""
    lane = argmin(values)
    columns = (answer.points, values, answer.fun, answer.constraints, answer.violation)
    rival = Entry(*(row(column, lane) for column in columns))
    # A tie goes to the later point: gradients still guide a descent where values have rounded
    # together. Until something finite is seen, any evaluated point replaces the stand-in.
    better = (rival.value <= entry.value) & row(answer.evaluated, lane)
    # With no constraints the violation stays 0, which spares each loop a kernel.
    return select(
        better,
        rival if rival.constraints.size else rival._replace(violation=entry.violation),
        entry,
    )


def _contradicts(entry: Entry, answer: Answer) -> Array:
    """Whether a lane of `answer` has another value at the point of `entry`."""
    again = jnp.all(answer.points == entry.point[None], axis=1) & answer.evaluated
    return jnp.any(again & (jnp.abs(answer.fun - entry.fun) > _JITTER * jnp.abs(entry.fun)))


def _cross(crossing: Crossing, answer: Answer, target: Array) -> Crossing:
    usable = where(answer.violation == 0, answer.objective, jnp.inf)
    low = answer.fun < target
    # A target of 0 has no magnitude of its own; the first values seen stand in for it.
    least = jnp.min(answer.objective)
    first = where(target == 0, rounding(jnp.minimum(least, 1)), 0)
    return crossing._replace(
        below=_lower(crossing.below, answer, where(low, usable, jnp.inf)),
        above=_lower(crossing.above, answer, where(low, jnp.inf, usable)),
        slack=where(jnp.isnan(crossing.slack) & (least < jnp.inf), first, crossing.slack),
    )
