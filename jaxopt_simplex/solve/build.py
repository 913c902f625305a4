"""From the functions and options of an entry point to a `Task`."""

import dataclasses
import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..core import loops
from ..core.arrays import PyTree
from ..core.checks import all_hold, float_dtype, is_traced
from ..core.problem import Traits
from ..domains.product import ProductSpace, parts_of
from ..host.black_box import BlackBox
from ..host.call import HostCall, SteppedCall
from ..host.evaluation import call_once
from ..staging.cache import split
from ..staging.cores import one_at_a_time
from ..staging.tracing import (
    TracedCall,
    flat_residuals,
    require_gradient,
    trace,
    traits_of,
    with_rules,
)
from ..tasks.constraints import (
    Constraint,
    flat_limits,
    given_limits,
    joined_limits,
    without_function,
)
from ..tasks.inputs import goal_rules, seed_of, start_rules
from ..tasks.outside import Outside
from ..tasks.task import Options, Task


class Request(NamedTuple):
    """A solve before compiling. Its numbers may change without a new program; the rest may not."""

    calls: list[Any]  # the objective, then each constraint
    constraints: tuple[Constraint, ...]  # for their limits only
    options: Options
    outside: Outside | None = None  # for a solver that holds none of the functions


def trace_request(
    fun: Any,
    constraints: tuple[Constraint, ...],
    args: tuple[Any, ...],
    options: Options,
    stepped: bool,
) -> Request:
    """Trace the functions as they are now. If `stepped`, black boxes stay with the caller."""
    dtype = float_dtype((options.domain, options.starts))
    parts, structure = parts_of(options.domain)
    x = structure.unflatten(jax.ShapeDtypeStruct(part.shape, dtype) for part in parts)
    functions = [fun, *(constraint.fun for constraint in constraints)]
    shapes = [
        _shape_of(fun, args, options),
        *(np.broadcast_shapes(*map(np.shape, given_limits(c))) for c in constraints),
    ]
    limits = tuple(without_function(constraint) for constraint in constraints)

    def prepare(x: PyTree) -> Request:
        calls: list[Any] = []
        names = names_of(Request(calls, limits, options))
        for name, function, shape in zip(names, functions, shapes, strict=True):
            if isinstance(function, BlackBox):
                calls.append(
                    SteppedCall(shape) if stepped else HostCall.of(name, function, args, shape)
                )
            else:
                call = trace(name, function, x, args)
                calls.append(with_rules(call, x) if options.gradients else call)
        return Request(calls, limits, options)

    request = prepare(x)
    if axes := loops.varying_axes(split(request)[0]):
        # Inside `shard_map`, x varies over every axis that any input does.
        request = prepare(loops.vary(jax.tree.map(jnp.zeros_like, x), axes))
    return request


def calls_python(request: Request) -> bool:
    """Whether one of the JAX functions holds a callback."""
    programs = (call.program for call in request.calls if isinstance(call, TracedCall))
    return any(program.fingerprint.calls_back or program.jaxpr.effects for program in programs)


def turnstile(request: Request) -> Any:
    """The context that keeps solves on several threads from locking each other."""
    calls, constraints, options = request[:3]
    programs = [call.program for call in calls if isinstance(call, TracedCall)]
    return one_at_a_time(bool(constraints or options.loss or options.plan), programs)


def dtype_of(request: Request) -> Any:
    """The precision of the points."""
    return float_dtype((request.options.domain, request.options.starts))


def build_task(request: Request, dtype: Any) -> Task:
    """Flatten the constraints' limits, and flag invalid traced input."""
    calls, constraints, options, outside = request
    constraints, options = loops.vary((constraints, options), loops.varying_axes(request))
    names, parts = names_of(request), parts_of(options.domain)[0]
    columns = [
        flat_limits(jnp, name, given_limits(constraint), call.shape, dtype)
        for name, call, constraint in zip(names[1:], calls[1:], constraints, strict=True)
    ]
    bounds = joined_limits(jnp, columns)
    if outside is not None:  # its input is concrete, and has been checked
        return Task(calls, bounds, options, seed_of(options.key), jnp.array(True), dtype, outside)

    rules = [rule for owner in (*parts, *constraints) for rule in owner._rules()]
    rules += start_rules(options.starts, options.domain)
    rules += goal_rules(
        options.budget,
        options.f_target,
        options.target,
        options.tol,
        options.f_scale,
        options.seconds,
    )
    rules += () if options.method is None else options.method.rules()
    task = Task(calls, bounds, options, seed_of(options.key), all_hold(rules), dtype)
    space, traced = task.space(), [isinstance(call, TracedCall) for call in calls]
    x = space.decode(space.center)
    if not all(traced):
        task = dataclasses.replace(task, outside=_called_back(task, x))
    if task.differentiable and (options.method is None or options.method.needs_gradients):
        for name, call in itertools.compress(zip(names, calls, strict=True), traced):
            require_gradient(name, call, x)
    return task


def _called_back(task: Task, x: PyTree) -> Outside:
    """What the solver knows of functions among which are black boxes."""
    boxes = [call.box for call in task.calls if isinstance(call, HostCall)]
    differentiable = task.differentiable and all(box.both is not None for box in boxes)
    traits = Traits()
    if differentiable:
        traced = [call for call in task.calls if isinstance(call, TracedCall)]
        traits = traits_of(traced, x)._replace(smooth=False, forward=task.options.loss is not None)
    sizes = tuple(math.prod(call.shape) for call in task.calls)
    boxed = tuple(isinstance(call, HostCall) for call in task.calls)
    return Outside(sizes, boxed, differentiable, traits, task.dtype, task.options.loss is not None)


def _shape_of(fun: Any, args: tuple[Any, ...], options: Options) -> tuple[int, ...]:
    """The shape of a black box's value. Residuals are counted by one call, at the start."""
    if not options.spent:
        return ()
    if is_traced(options.domain, options.starts, args):
        raise TypeError(
            "least_squares calls a black box once to count its residuals, so the domain, x0 and "
            "args must not be traced. Call it outside jit and vmap."
        )
    dtype = float_dtype((options.domain, options.starts))
    with jax.ensure_compile_time_eval():
        space = ProductSpace(options.domain, dtype, options.starts)
        starts = space.center[None] if options.starts is None else space.encode(options.starts)[:1]
        stack = jax.tree.map(np.array, space.decode(space.project(starts)))
    x = stack if fun.vectorized else jax.tree.map(lambda leaf: leaf[0], stack)
    residuals = flat_residuals(np, call_once(fun, x, args))
    if fun._memo is not None:
        fun._memo.note("residuals", jax.tree.leaves(stack), residuals)
    return residuals.shape


def names_of(request: Request) -> list[str]:
    """What the user calls each function."""
    return [
        "fun" if request.options.loss is None else "residuals",
        *(f"constraints[{i}].fun" for i in range(len(request.constraints))),
    ]
