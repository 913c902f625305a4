"""The kinks that hold a solution, as equality constraints.

At a kink of |u| or max(a, b), autodiff sees one smooth piece. The solution is the optimum of that
piece subject to u = 0 or a − b = 0, whose multiplier makes up the true subgradient (Griewank and
Walther, "First- and second-order optimality conditions for piecewise smooth objective functions").
Such a u is a switching variable, and is read from the trace of the functions.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Jaxpr, Literal, Var

from ..core import random
from ..core.arrays import PyTree, by_precision, divide, where
from ..core.space import Space
from ..staging.jaxprs import equations, followed

#: The operations that switch where their two operands are equal, and those that take an extreme.
_PAIRED, _EXTREMES = ("max", "min", "ge", "gt", "le", "lt"), ("reduce_max", "reduce_min")
#: The most kinks that are considered. Their Jacobian is formed.
_MOST = 1024
#: A kink is at the solution if it is within this share of x, in float64 and float32.
_AT = (1e-9, 3e-5)
#: That is judged from moves of this share of x.
_PROBE = (1e-5, 1e-2)


class Kinks(NamedTuple):
    """The switching variables nearest to zero, and which of them are zero up to rounding."""

    chosen: Array
    touched: Array

    @classmethod
    def at(cls, space: Space, switches: Callable[[Array], Array], point: Array) -> "Kinks | None":
        """None if the functions have no kinks, or may have too many."""
        values = switches(point)
        count = min(len(values), 2 * space.size)
        if not 0 < count <= _MOST:
            return None
        # A variable on a kink is often 0, so it takes its scale from the others.
        size = jnp.max(where(space.width > 0, jnp.abs(point), 0))
        size = where(
            size > by_precision(point, *_AT) ** 2, jnp.minimum(size, space.spread), space.spread
        )
        draws = random.normal(jnp.array([2, 7], jnp.uint32), (4, space.size), point.dtype)
        share = by_precision(point, *_PROBE)
        near = jax.vmap(switches)(space.project(point[None] + share * size[None] * draws))
        change = jnp.abs(near - values[None])
        change = jnp.max(change, axis=0, where=jnp.isfinite(change), initial=0)
        distance = where(change > 0, share * divide(jnp.abs(values), change), jnp.inf)
        nearness, chosen = lax.top_k(-lax.stop_gradient(distance), count)
        return cls(chosen, -nearness <= by_precision(point, *_AT))

    def of(self, switches: Array) -> Array:
        return where(self.touched, switches[self.chosen], 0)


def switching(fun: Callable[[PyTree], PyTree], x: PyTree) -> Array:
    """The switching variables of `fun` at x, other than those inside its loops and branches."""
    closed, leaves = jax.make_jaxpr(fun)(x), jax.tree.leaves(x)
    inputs, constants, steps = [Var(v.aval) for v in closed.jaxpr.invars], {}, []  # type: ignore[var-annotated]
    outputs = _inline(closed, inputs, constants, steps)
    debug = closed.jaxpr.debug_info.with_unknown_names()

    def part(kept: list[Any], wanted: list[Any]) -> Any:
        effects = set().union(*(step.effects for step in kept))
        return Jaxpr([], [*constants, *inputs], wanted, kept, effects, debug)

    # The maximum inside a softmax is no kink, and JAX stops its gradient.
    felt = _needed(steps, outputs, through=lambda step: step.primitive.name != "stop_gradient")
    varying = [False] * len(constants) + [True] * len(inputs)
    reached = {id(step) for step, by in followed(part(steps, outputs), varying) if any(by)}
    kinks = [step for step in felt if id(step) in reached and _is_kink(step)]
    wanted = [atom for step in kinks for atom in (*step.invars, *step.outvars)]
    values = iter(
        jax.core.eval_jaxpr(part(_needed(steps, wanted), wanted), [], *constants.values(), *leaves)
    )
    found = [
        _switch(step, *(next(values) for _ in (*step.invars, *step.outvars))) for step in kinks
    ]
    dtype = leaves[0].dtype
    return jnp.concatenate([jnp.zeros(0, dtype), *(u.astype(dtype).ravel() for u in found)])


def _is_kink(step: Any) -> bool:
    named = step.primitive.name in ("abs", "clamp", *_PAIRED, *_EXTREMES)
    return named and jnp.issubdtype(step.invars[0].aval.dtype, jnp.floating)


def _switch(step: Any, *values: Array) -> Array:
    """From the operands of a kink, and then its result."""
    name = step.primitive.name
    if name in _EXTREMES:
        return values[0] - lax.expand_dims(values[1], step.params["axes"])
    if name == "clamp":
        return jnp.stack([values[1] - values[0], values[2] - values[1]])
    return jnp.subtract(*values[:2]) if name in _PAIRED else values[0]


def _inline(
    closed: Any, inputs: list[Any], constants: dict[Any, Any], steps: list[Any]
) -> list[Any]:
    """Add the operations of `closed` to `steps`, with its calls opened, and return its outputs."""
    jaxpr = closed.jaxpr
    names = dict(zip(jaxpr.invars, inputs, strict=True))
    for variable, value in zip(jaxpr.constvars, closed.consts, strict=True):
        names[variable] = Var(variable.aval)
        constants[names[variable]] = value

    def read(atoms: Any) -> list[Any]:
        return [atom if isinstance(atom, Literal) else names[atom] for atom in atoms]

    for step in jaxpr.eqns:
        if (called := _called(step)) is not None:
            results = _inline(called, read(step.invars), constants, steps)
        else:
            results = [Var(variable.aval) for variable in step.outvars]
            steps.append(step.replace(invars=read(step.invars), outvars=results))
        names.update(zip(step.outvars, results, strict=True))
    return read(jaxpr.outvars)


def _called(step: Any) -> Any:
    """The body of a jitted function, or of one like relu. Other rules may smooth what they hide."""
    if step.primitive.name == "jit":
        return step.params["jaxpr"]
    if step.primitive.name != "custom_jvp_call":
        return None
    body = step.params["call_jaxpr"]
    return (
        body
        if all(a.primitive.name in ("jit", "max", "min") for a in equations(body.jaxpr))
        else None
    )


def _needed(
    steps: list[Any], outputs: list[Any], through: Callable[[Any], bool] = lambda step: True
) -> list[Any]:
    """The operations that `outputs` depend on, by way of those that let a dependence `through`."""
    live, kept = {atom for atom in outputs if not isinstance(atom, Literal)}, []
    for step in reversed(steps):
        if any(variable in live for variable in step.outvars) and through(step):
            live.update(atom for atom in step.invars if not isinstance(atom, Literal))
            kept.append(step)
    return kept[::-1]
