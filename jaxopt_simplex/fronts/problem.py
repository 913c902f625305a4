"""A problem of several objectives as a pytree. Here x is all floats, and a choice is an index."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..core.arrays import PyTree, where
from ..core.checks import Rule, all_hold, settings, static
from ..domains.product import ProductSpace, parts_of
from ..tasks.constraints import Bounds


@settings
@dataclasses.dataclass(frozen=True, eq=False)
class Goals:
    """The checked arguments of `pareto`."""

    domain: PyTree
    calls: list[Any]  # the objectives, then each constraint
    bounds: Bounds | None
    signs: Any  # -1 for an objective that is maximised
    key: Any
    tolerated: tuple[bool, ...] = static()  # for each constraint, whether it has a `tol`
    points: int = static()
    dtype: Any = static()

    @property
    def space(self) -> ProductSpace:
        return ProductSpace(self.domain, self.dtype)

    @property
    def valid(self) -> Array:
        rules = [rule for part in parts_of(self.domain)[0] for rule in part._rules()]
        if self.bounds is not None:
            rules.append(Rule(self.bounds.lower <= self.bounds.upper, ""))
        return all_hold(rules)

    def minimised(self, fun: Array) -> Array:
        """Values of the user's function, all to be minimised; all inf where one is not finite."""
        signed = fun * jnp.broadcast_to(self.signs, fun.shape)
        return where(jnp.isfinite(fun).all(axis=-1, keepdims=True), signed, jnp.inf)
