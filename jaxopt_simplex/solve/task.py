"""A solve as one pytree of numbers, and the problem that it poses."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.arrays import PyTree
from ..core.checks import all_hold, float_dtype, settings, static
from ..core.method import Method
from ..core.problem import Measured, Problem
from ..domains.product import ProductSpace, parts_of
from .black_box import BlackBox, HostCall
from .calls import TracedCall, require_gradient, trace
from .constraints import Bounds, Constraint
from .inputs import goal_rules, seed_of, start_rules
from .staging import split_fixing_ints

#: The objective, the constraints, and the args of them all.
Functions = tuple[Any, tuple[Constraint, ...], tuple[Any, ...]]


@settings
@dataclasses.dataclass(frozen=True, eq=False)
class Options:
    """The checked arguments of an entry point, other than the functions and their args."""

    domain: PyTree
    starts: PyTree
    key: Any
    method: Method | None
    budget: Any
    f_target: Any
    target: Any
    tol: Any
    sign: int = static()
    gradients: bool = static()
    copies: int = static()
    progress: bool = static()
    history: bool = static()


@settings
@dataclasses.dataclass(frozen=True, eq=False)
class Task:
    """Everything that a solve depends on, as leaves; so it can have a derivative rule."""

    calls: list[TracedCall | HostCall]  # the objective, then each constraint
    bounds: Bounds | None
    options: Options
    seed: Array
    valid: Array
    dtype: Any = static()

    @property
    def differentiable(self) -> bool:
        return self.options.gradients and not self.on_host

    @property
    def on_host(self) -> bool:
        return any(isinstance(call, HostCall) for call in self.calls)

    def space(self) -> ProductSpace:
        return ProductSpace(self.options.domain, self.dtype, self.options.starts)

    def measure(self, x: PyTree) -> tuple[Array, Array]:
        """The objective and the vector of constraints at the user's x."""
        fun, *rest = (call.one(x) for call in self.calls)  # type: ignore[union-attr]
        return fun[0], jnp.concatenate([fun[:0], *rest])

    def problem(self) -> Problem:
        space, options = self.space(), self.options

        def measure_many(points: Array, wanted: Array) -> Measured:
            xs = space.decode(points)
            fun, called, failed = self.calls[0].many(xs, wanted)
            rest = [call.many(xs, called) for call in self.calls[1:]]
            constraints = jnp.concatenate([fun[:, :0], *(part[0] for part in rest)], axis=1)
            failed = jnp.any(jnp.stack([failed, *(part[2] for part in rest)]))
            return Measured(fun[:, 0], constraints, called, failed)

        return Problem(
            space,
            (lambda point: self.measure(space.decode(point))) if self.differentiable else None,
            measure_many,
            options.sign,
            None if options.target is None else jnp.asarray(options.target, self.dtype),
            persist=options.f_target is not None,
            budgeted=options.budget is not None,
            lenient=options.tol is None,
            on_host=self.on_host,
        )


def build_task(functions: Functions, options: Options, ticket: Any) -> Task:
    """Trace the functions, flatten the constraints' limits, and flag invalid traced input."""
    fun, constraints, args = functions
    dtype = float_dtype((options.domain, options.starts))
    parts, structure = parts_of(options.domain)
    x = structure.unflatten(jax.ShapeDtypeStruct(part.shape, dtype) for part in parts)

    def prepare(name: str, function: Any, shape: tuple[int, ...]) -> TracedCall | HostCall:
        if not isinstance(function, BlackBox):
            return trace(name, function, x, args)
        arrays, skeleton = split_fixing_ints(args)
        return HostCall(arrays, ticket, function, skeleton, name, shape)

    names = ["fun", *(f"constraints[{i}].fun" for i in range(len(constraints)))]
    calls, columns = [prepare("fun", fun, ())], []
    for name, constraint in zip(names[1:], constraints, strict=True):
        given = (
            constraint.lower,
            constraint.upper,
            np.nan if constraint.tol is None else constraint.tol,
        )
        limits = [jnp.asarray(limit, dtype) for limit in given]
        shape = np.broadcast_shapes(*(limit.shape for limit in limits))
        calls.append(prepare(name, constraint.fun, shape))
        columns.append([_spread(name, limit, calls[-1].shape) for limit in limits])
    bounds = Bounds(*map(jnp.concatenate, zip(*columns, strict=True))) if columns else None

    rules = [rule for owner in (*parts, *constraints) for rule in owner._rules()]
    rules += start_rules(options.starts, options.domain)
    rules += goal_rules(options.budget, options.f_target, options.target, options.tol)
    rules += () if options.method is None else options.method.rules()
    bounds = bounds if bounds is not None and bounds.lower.size else None
    task = Task(calls, bounds, options, seed_of(options.key), all_hold(rules), dtype)
    if task.differentiable and (options.method is None or options.method.needs_gradients):
        for name, call in zip(names, calls, strict=True):
            require_gradient(name, call, x)  # type: ignore[arg-type]
    return task


def _spread(name: str, limit: Array, shape: tuple[int, ...]) -> Array:
    """A constraint's limit, once for each of its values."""
    try:
        return jnp.broadcast_to(limit.reshape(()) if limit.size == 1 else limit, shape).ravel()
    except ValueError:
        raise ValueError(
            f"{name} returns shape {shape}, but its limits have shape {limit.shape}. "
            "Give one number, or one for each value."
        ) from None
