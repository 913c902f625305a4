"""Rounds of descents, until they have long ceased to end anywhere new."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..core.arrays import where
from ..core.checks import settings, static
from ..core.status import Status
from ..solve.formulas import call_jitted
from ..tasks.inputs import seed_of
from . import control
from .geometry import Geometry
from .kinds import Ends, Kind, Verdict, margin
from .solutions import Solutions


class _Tally(NamedTuple):
    """The points so far, in the order found. A free row has NaN and no hits."""

    x: Array
    fun: Array
    hits: Array
    descents: Array
    latest: Array  # how many descents there had been at the last new point
    nfev: Array
    truncated: Array
    unsure: Array
    status: Array  # the least of the descents'

    @property
    def found(self) -> Array:
        return jnp.sum(self.hits > 0, dtype=jnp.int32)


@settings
@dataclasses.dataclass(frozen=True, eq=False)
class Census:
    kind: Kind
    key: Any
    max_evals: Any
    valid: Any  # false for invalid traced settings
    most: int = static()
    lanes: int = static()  # descents in a round
    #: The search ends after this many descents, or this many for each point, with no new one.
    #: If k basins are alike and half the starts are even, one is left with odds of k·e⁻¹².
    patience: tuple[int, int] = static((128, 24))
    #: It ends anyway after so many descents for each row, and as many more.
    most_descents: int = static(1000)
    #: The most evaluations of one descent, for each variable and one more.
    descent_evals: int = static(2000)

    def run(self) -> Solutions:
        """The solutions, with x as rows of floats."""
        kind, spent = self.kind.prepared()
        self, flat = dataclasses.replace(self, kind=kind), kind.geometry.flat
        zero, no = jnp.int32(0), jnp.array(False)
        tally = _Tally(
            x=jnp.full((self.most, flat.size), jnp.nan, flat.dtype),
            fun=jnp.full(self.most, jnp.nan, flat.dtype),
            hits=jnp.zeros(self.most, jnp.int32),
            descents=zero,
            latest=zero,
            nfev=jnp.int32(spent),
            truncated=no,
            unsure=no,
            status=where(self.valid, jnp.int32(max(Status)), int(Status.INVALID_INPUT)),
        )
        return self._report(control.repeat(kind.eager, self._going, self._round, tally))

    def _is_exhaustive(self, tally: _Tally) -> Array:
        least, each = self.patience
        return tally.descents - tally.latest >= jnp.maximum(least, each * tally.found)

    def _going(self, tally: _Tally) -> Array:
        going = ~self._is_exhaustive(tally) & (tally.status != int(Status.INVALID_INPUT))
        going &= tally.descents < self.most_descents * (self.most + 1)
        going &= self.max_evals - tally.nfev >= 4 * self.lanes + self.kind.test_cost
        return going if self.kind.ranked else going & ~tally.truncated

    def _allowance(self, left: Array, descents: int) -> Array:
        most = descents * self.descent_evals * (self.kind.geometry.flat.size + 1)
        return jnp.minimum(left, min(most, 2**30))

    def _round(self, tally: _Tally) -> _Tally:
        kind, geometry = self.kind, self.kind.geometry
        given = (
            geometry,
            seed_of(jnp.asarray(self.key)),
            tally.descents,
            tally.x,
            tally.hits,
            jnp.arange(self.lanes),
        )
        # Half of what is left is kept for the tests.
        allowance = self._allowance((self.max_evals - tally.nfev) // 2, self.lanes)
        ends = kind.descend(call_jitted(Geometry.starts, *given), allowance)

        def going(state: tuple[_Tally, Array]) -> Array:
            return state[1].any() & (self.max_evals - state[0].nfev >= kind.test_cost)

        def examine(state: tuple[_Tally, Array]) -> tuple[_Tally, Array]:
            tally, waiting = state
            index, nearest, *pair = call_jitted(_next, geometry, tally, ends, waiting)
            budget = self._allowance(self.max_evals - tally.nfev, kind.test_cost)
            verdict = kind.examine(*[*pair, budget])
            given = geometry, tally, ends, waiting, index, nearest, verdict, kind.ranked
            return call_jitted(_recorded, *given)

        state = call_jitted(_matched, geometry, tally, ends, kind.ranked)
        tally, waiting = control.repeat(kind.eager, going, examine, state)
        # Points that the budget left untested may be new.
        return tally._replace(latest=where(waiting.any(), tally.descents, tally.latest))

    def _report(self, tally: _Tally) -> Solutions:
        failed = (tally.status == int(Status.INFEASIBLE)) | (tally.status == int(Status.NONFINITE))
        nothing = Status.STALLED if self.kind.ranked else Status.TARGET_NOT_FOUND
        status = jnp.int32(Status.CONVERGED)
        for holds, verdict in (  # a later line overrules an earlier one
            (tally.unsure, int(Status.STALLED)),
            (tally.found == 0, where(failed, tally.status, int(nothing))),
            (~self._is_exhaustive(tally) | tally.truncated, int(Status.MAX_EVALS)),
            (tally.status == int(Status.INVALID_INPUT), tally.status),
        ):
            status = where(holds, verdict, status)
        order = jnp.argsort(tally.fun)
        return Solutions(
            x=tally.x[order],
            fun=tally.fun[order],
            count=tally.found,
            hits=tally.hits[order],
            success=status == int(Status.CONVERGED),
            truncated=tally.truncated,
            status=status,
            nfev=tally.nfev,
            descents=tally.descents,
        )


def _outclassed(tally: _Tally, fun: Array, ranked: bool) -> Array:
    """Which values could no longer change the outcome."""
    worst = jnp.max(tally.fun)
    return tally.truncated & ((fun >= worst - margin(worst)) if ranked else jnp.isfinite(fun))


def _matched(geometry: Geometry, tally: _Tally, ends: Ends, ranked: bool) -> tuple[_Tally, Array]:
    """Count the ends at known points, and mark the rest for a test."""
    distances = jax.vmap(geometry.distances, (0, None))(ends.x, tally.x)
    real, known = jnp.isfinite(ends.fun), distances.min(1) <= 1
    # Failures rank below any end at a feasible point.
    status = where(real.any(), jnp.int32(Status.CONVERGED), ends.status)
    tally = tally._replace(
        hits=tally.hits.at[distances.argmin(1)].add((real & known).astype(jnp.int32)),
        descents=tally.descents + len(real),
        nfev=tally.nfev + ends.nfev,
        status=jnp.minimum(tally.status, status),
    )
    return tally, real & ~known & ~_outclassed(tally, ends.fun, ranked)


def _next(geometry: Geometry, tally: _Tally, ends: Ends, waiting: Array) -> tuple[Array, ...]:
    """The best end that waits and the nearest known point: their rows, then each with its value."""
    index = jnp.argmin(where(waiting, ends.fun, jnp.inf))
    distances = geometry.distances(ends.x[index], tally.x)
    nearest = jnp.argmin(distances)
    other = (where(distances[nearest] < jnp.inf, a[nearest], jnp.nan) for a in tally[:2])
    return index, nearest, ends.x[index], ends.fun[index], *other


def _recorded(
    geometry: Geometry,
    tally: _Tally,
    ends: Ends,
    waiting: Array,
    index: Array,
    nearest: Array,
    verdict: Verdict,
    ranked: bool,
) -> tuple[_Tally, Array]:
    """The tally after one test, and the ends that still wait."""
    alike = waiting & (geometry.distances(ends.x[index], ends.x) <= 1).at[index].set(True)
    # Refined, the point may have reached a known one.
    distances = geometry.distances(verdict.x, tally.x)
    reached = verdict.passed & (distances.min() <= 1)
    old, nearest = verdict.joined | reached, where(reached, distances.argmin(), nearest)
    new, full = verdict.passed & ~old, tally.found == len(tally.x)
    row = where(old, nearest, where(full, jnp.argmax(tally.fun), tally.found.astype(nearest.dtype)))
    gains = verdict.fun < tally.fun[row] - margin(tally.fun[row])
    enters = new & (~full | (gains & ranked))
    stored, hits = enters | (old & verdict.passed & gains), jnp.sum(alike, dtype=jnp.int32)
    tally = tally._replace(
        x=tally.x.at[row].set(where(stored, verdict.x, tally.x[row])),
        fun=tally.fun.at[row].set(where(stored, verdict.fun, tally.fun[row])),
        hits=tally.hits.at[row].set(where(enters, hits, tally.hits[row] + where(old, hits, 0))),
        latest=where(enters, tally.descents, tally.latest),
        nfev=tally.nfev + verdict.nfev,
        truncated=tally.truncated | (new & full),
        unsure=tally.unsure | verdict.unsure,
    )
    return tally, waiting & ~alike & ~_outclassed(tally, ends.fun, ranked)
