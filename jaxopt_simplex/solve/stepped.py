"""A direct solve in steps: one solver for all functions of a shape, and all ordinary options."""

import copy
import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..core.arrays import MAX_COUNT, float32_tolerances
from ..core.checks import assign
from ..core.problem import Traits
from ..core.result import Result
from ..domains.choice import Choice
from ..domains.product import parts_of
from ..host.black_box import BlackBox
from ..host.call import SteppedCall
from ..host.evaluation import Function
from ..host.formulas import Evaluator
from ..host.loop import Functions, Loop
from ..host.progress import announce_compiling
from ..host.watch import Watch
from ..methods.local import levenberg_marquardt
from ..methods.local.quasi_newton import QuasiNewton
from ..staging.cache import quietly, split
from ..staging.device import bytes_for_each
from ..staging.program import Program
from ..staging.steps.kept import resumable
from ..staging.steps.run import Run
from ..staging.tracing import TracedCall, arguments_for, require_gradient, traits_of
from ..staging.waiting import Compiling
from ..tasks.constraints import flat_limits, given_limits
from ..tasks.inputs import as_key
from ..tasks.outside import Formulas, Outside, Shapes, rotated_rows
from ..tasks.task import shapes_of
from .build import Request, build_task, calls_python, dtype_of, names_of, turnstile
from .restarts import solve_task

#: Residuals that are handed over whole are padded with zeros to a power of two, at least this.
_FEWEST_ROWS = 64
#: The points that a JAX function gets at once; fewer if it is expensive, or fills so many bytes.
_WIDTH, _EXPENSIVE_WIDTH, _PIECE_BYTES = 32, 8, 2**25


def solve_in_steps(request: Request, functions: list[Any], args: tuple[Any, ...]) -> Result:
    """Solve, evaluating the `functions` between compiled steps."""
    options, dtype = request.options, dtype_of(request)
    compiling = Compiling(announce_compiling if options.progress else None)
    boxes = [
        Function(name, box, arguments_for(name, box.fun, args), call.shape)
        for name, call, box in zip(names_of(request), request.calls, functions, strict=True)
        if isinstance(box, BlackBox)
    ]
    # A black box's values keep their digits, whatever the precision of its points.
    widened, shapes = bool(boxes) and dtype == jnp.float32, shapes_of(options.domain)
    with compiling:
        outside, evaluator = _outside(request, functions, shapes, dtype)
        general = _general(request, outside, np.dtype(float if boxes else dtype))
        numbers, skeleton = split(general)
        program = resumable(_widened if widened else _solve, skeleton, numbers)
    pure = not boxes and not calls_python(request)
    return Loop(
        functools.partial(Run, program, numbers),
        Functions(boxes, evaluator, outside, shapes, pure),
        None if options.seconds is None else float(options.seconds),
        Watch(options, bool(boxes)),
        compiling,
        turnstile(request),
        functools.partial(quietly, _narrowed if widened else _on_device),
    ).solve()


def _outside(
    request: Request, functions: list[Any], shapes: Shapes, dtype: Any
) -> tuple[Outside, Evaluator | None]:
    """What the solver is told of the functions, and what evaluates those written in JAX."""
    options, size = request.options, sum(map(math.prod, shapes.leaves))
    calls = [call if isinstance(call, TracedCall) else None for call in request.calls]
    jacs = all(box.both is not None for box in functions if isinstance(box, BlackBox))
    differentiable = options.gradients and jacs and not options.noisy
    named = [pair for pair in zip(names_of(request), calls, strict=True) if pair[1]]
    traits, width = _study(named, shapes, dtype, differentiable)
    if not all(calls):
        traits = traits._replace(smooth=False)

    sizes, fit = [math.prod(call.shape) for call in request.calls], options.loss is not None
    rotated = fit and bool(calls[0]) and differentiable and traits.forward
    rotated = rotated and levenberg_marquardt.affordable(size, sizes[0])
    if fit:
        padded = max(_FEWEST_ROWS, 1 << (sizes[0] - 1).bit_length())
        sizes[0] = rotated_rows(size) if rotated else padded
    # A trait that would change nothing must not ask for another solver.
    kinks_matter = len(calls) > 1 or size > QuasiNewton.dense_limit
    traits = traits._replace(smooth=traits.smooth and kinks_matter, forward=traits.forward and fit)
    boxed = tuple(call is None for call in calls)
    outside = Outside(tuple(sizes), boxed, differentiable, traits, dtype, fit, rotated)
    if not named:
        return outside, None
    loss = options.loss if calls[0] else None
    return outside, Evaluator(Formulas(calls, options.f_scale, loss, shapes, outside), width)


def _study(
    named: list[tuple[str, Any]], shapes: Shapes, dtype: Any, differentiable: bool
) -> tuple[Traits, int]:
    """The traits of the JAX functions and the width of their batches, found once for each trace."""
    known = _studied(tuple(call.program for _, call in named), differentiable)
    if not known:
        calls, point = [call for _, call in named], np.zeros(sum(map(math.prod, shapes.leaves)))

        def x_at(point: Any) -> Any:
            return shapes.structure.unflatten(shapes.unravel(point))

        point = point.astype(dtype)
        for name, call in named if differentiable else ():
            require_gradient(name, call, x_at(point))
        traits = traits_of(calls, x_at(point))
        each = bytes_for_each(lambda at: [call.one(x_at(at)) for call in calls], point)  # type: ignore[arg-type]
        width = _EXPENSIVE_WIDTH if traits.expensive else _WIDTH
        width = min(width, 1 << (max(_PIECE_BYTES // max(each, 1), 1).bit_length() - 1))
        known.append((traits if differentiable else Traits(), width))
    return known[0]


@functools.lru_cache(maxsize=64)
def _studied(programs: tuple[Program, ...], differentiable: bool) -> list[tuple[Traits, int]]:
    return []


def _general(request: Request, outside: Outside, dtype: Any) -> Request:
    """The request with no function in it, and with each ordinary option as a number."""
    calls, constraints, options = request[:3]

    def number(value: Any, otherwise: float) -> Any:
        return np.array(otherwise if value is None else value, dtype)

    parts, structure = parts_of(options.domain)
    starts = options.starts
    if starts is None:
        starts = structure.unflatten(np.full((1, *part.shape), np.nan) for part in parts)
    key = options.key
    general = dataclasses.replace(
        options,
        domain=structure.unflatten(_whole(part, dtype) for part in parts),
        starts=jax.tree.map(lambda leaf: np.array(leaf, dtype), starts),
        key=as_key(int(key)) if not key.ndim and key.dtype.kind in "iu" else key,
        budget=np.int32(MAX_COUNT if options.budget is None else options.budget),
        f_target=number(options.f_target, -options.sign * np.inf),
        target=None if options.target is None else number(options.target, 0),
        tol=None if options.tol is None else number(options.tol, 0),
        f_scale=None if options.loss is None else number(options.f_scale, 1),
        loss=options.loss if outside.boxed[0] else options.loss and "linear",
        seconds=None,
        flags=jax.tree.map(np.bool_, options.given),
        observations=np.int32(math.prod(calls[0].shape)),
        progress=False,
        history=False,
    )
    # The surrogate looks for points that meet a cheap constraint inside its own program.
    modelled = options.method is None and (options.plan or options.noisy)
    held = [SteppedCall(outside.sizes[:1])]
    for call, boxed in zip(calls[1:], outside.boxed[1:], strict=True):
        held.append(jax.device_put(call) if modelled and not boxed else SteppedCall(call.shape))
    limits = []
    for name, call, constraint in zip(names_of(request)[1:], calls[1:], constraints, strict=True):
        flat = flat_limits(np, name, given_limits(constraint), call.shape, dtype)
        lower, upper, tol = (limit.reshape(call.shape) for limit in flat)
        limits.append(copy.copy(constraint))
        assign(limits[-1], lower=lower, upper=upper, tol=tol)
    return Request(held, tuple(limits), general, outside)


def _whole(part: Any, dtype: Any) -> Any:
    """A part of the domain with an array of x's shape for each limit, however that was given."""
    if isinstance(part, Choice):
        return part
    whole = jax.tree.map(lambda limit: np.full(part.shape, np.asarray(limit), dtype), part)
    if hasattr(part, "total"):
        assign(whole, total=np.array(part.total, dtype))
    return whole


def _solve(request: Request) -> Result:
    return solve_task(build_task(request, jax.tree.leaves(request.options.starts)[0].dtype))


def _widened(request: Request) -> Result:
    """A search among float32 points whose values keep their range and their digits."""
    with float32_tolerances():
        return _solve(request)


def _on_device(result: Result) -> Result:
    with jax.enable_x64(True):
        return jax.device_put(result)


def _narrowed(result: Result) -> Result:
    """Points as the black box saw them, and its values as NumPy doubles, which JAX would round."""

    def narrow(array: Any) -> Any:
        with np.errstate(over="ignore"):
            return array.astype(np.float32) if array.dtype == np.float64 else array

    names: tuple[str, ...]
    names = ("fun", "restart_fun", "violation", "history", "covariance", "stderr", "fun_stderr")
    names += ("_statistics",)
    kept = {name: getattr(result, name) for name in names if hasattr(result, name)}
    doubles = jax.tree.map(lambda array: array[()], kept)
    return dataclasses.replace(jax.device_put(jax.tree.map(narrow, result)), **doubles)
