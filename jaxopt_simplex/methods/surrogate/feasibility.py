"""Constraints beside an expensive function. Cheap JAX ones are known, and the others modelled."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...core.arrays import PyTree, where
from ...core.ledger import Entry
from ...core.penalty import Limits
from ...core.space import Space
from ...staging.tracing import TracedCall, require_gradient, traits_of
from ...tasks.constraints import Bounds, limits_among, probes_of
from ..archive import Archive
from ..local.quasi_newton import QuasiNewton
from .inner import descend
from .repair import Repair

#: The most steps of an inner descent under constraints.
_STEPS = 300


@dataclasses.dataclass(frozen=True)
class Restrictions:
    """The constraints of a search."""

    bounds: Bounds
    known: np.ndarray  # the static mask of those that `at` gives
    calls: tuple[Any, ...]  # a `TracedCall` for each that is known, and else its number of values
    space: Space

    @classmethod
    def of(cls, calls: Sequence[Any], bounds: Bounds, space: Space, cheap: bool) -> "Restrictions":
        """For the constraints' calls. Unless they may be `cheap`, all of them are modelled."""
        x, sizes = space.decode(space.center), [math.prod(call.shape) for call in calls]
        known = [cheap and _can_be_known(call, x) for call in calls]
        own = (call if flag else n for call, flag, n in zip(calls, known, sizes, strict=True))
        return cls(bounds, np.repeat(known, sizes), tuple(own), space)

    def within(self, space: Space) -> "Restrictions":
        """The same constraints in the coordinates of another window."""
        return dataclasses.replace(self, space=space)

    def at(self, point: Array) -> Array:
        """The values of the known constraints, and 0 for the others."""
        x = self.space.decode(point)
        return jnp.concatenate(
            [jnp.zeros(c, point.dtype) if isinstance(c, int) else c.one(x) for c in self.calls]
        )

    def limits(self, archive: Archive, first: int) -> Limits:
        """Scales and tolerances, from free samples or else from the `first` rows of the archive."""
        probes = probes_of(self.space)
        places = np.arange(len(probes)) % len(archive.fun)
        seen = jnp.concatenate([archive.fun[places, None], archive.constraints[places]], axis=1)
        usable = archive.filled[places] & (np.arange(len(probes)) < min(first, len(archive.fun)))
        seen = where(usable[:, None], seen, jnp.nan)
        if self.known.any():
            free = where(jnp.asarray(self.known)[None], jax.vmap(self.at)(probes), seen[:, 1:])
            seen = seen.at[:, 1:].set(free)
        return limits_among(self.bounds, self.space, seen)

    def nearest(self, limits: Limits, point: Array, seed: Array | None = None) -> Array:
        """`point`, or a nearby one that meets the known constraints if Newton's steps find one."""
        if not self.known.any():
            return point
        repair = Repair(self.space, lambda point: self.at(point) / limits.unit, self._own(limits))
        return repair(point, jnp.array([5, 6], jnp.uint32) if seed is None else seed)

    def miss(self, limits: Limits, point: Array) -> Array:
        """0 if `point` meets the known constraints, and otherwise more."""
        miss = self._own(limits).violation(self.at(point) / limits.unit)
        return where(jnp.isnan(miss), jnp.inf, miss)

    def _own(self, limits: Limits) -> Limits:
        return only(limits, jnp.asarray(self.known))._replace(tolerance=limits.tolerance)


def _can_be_known(call: Any, x: PyTree) -> bool:
    """Whether a call is JAX code that has a gradient and runs no simulation."""
    if not isinstance(call, TracedCall) or call.program.fingerprint.calls_back:
        return False
    try:
        require_gradient("", call, x)
    except TypeError:
        return False
    return not traits_of([call], x).expensive


def only(limits: Limits, which: Array) -> Limits:
    """The limits for an inner descent: some of the constraints, with tolerance to spare."""
    lower, upper = where(which, limits.lower, -jnp.inf), where(which, limits.upper, jnp.inf)
    unit = jnp.ones_like(limits.objective_unit)
    return Limits(lower, upper, limits.tolerance / 2, limits.unit, unit)


def descend_within(
    space: Space,
    fun: Callable[[Array], Array],
    starts: Array,
    constraints: Callable[[Array], Array],
    limits: Limits,
) -> Entry:
    """`inner.descend` under constraints."""
    return descend(QuasiNewton(), space, fun, starts, _STEPS, constraints, limits)
