"""The user's functions, traced at each call, with everything that they close over made explicit."""

import contextlib
import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.arrays import PyTree
from ..core.checks import settings, static, unmasked
from ..core.problem import Traits
from .cache import Skeleton, split, split_fixing_ints
from .compiler import at_top_level
from .fingerprint import ByIdentity
from .jaxprs import equations, has_kinks, has_long_loop
from .program import Program, describe_rules, lift

_JITTED = type(jax.jit(abs))
_UNDIFFERENTIABLE = (ValueError, TypeError, NotImplementedError)
_UNTRACEABLE = (
    jax.errors.TracerArrayConversionError,
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


@settings
@dataclasses.dataclass(frozen=True, eq=False)
class TracedCall:
    """A function of x alone. The `numbers` of its args, and all that it closes over, are leaves."""

    numbers: list[Any]
    constants: list[Any]
    program: Program = static()

    @property
    def shape(self) -> tuple[int, ...]:
        return self.program.shapes.shape

    @property
    def forward(self) -> bool:
        """Whether it has forward-mode derivatives."""
        steps = equations(self.program.jaxpr)
        return all(step.primitive.name != "custom_vjp_call" for step in steps)

    def one(self, x: PyTree) -> Array:
        """The values at one point, as a vector."""
        dtype = jax.tree.leaves(x)[0].dtype
        x = jax.tree.map(lambda leaf: leaf.astype(self.program.shapes.dtype), x)
        return _evaluator(self.program)(self.constants, self.numbers, x).astype(dtype)

    def many(self, xs: PyTree) -> Array:
        """The values at a batch."""
        return jax.vmap(self.one)(xs)


def arguments_for(name: str, fun: Callable[..., Any], args: tuple[Any, ...]) -> tuple[Any, ...]:
    """`args`, or none for a constraint that has room for x alone, as SciPy's often do."""
    if name in ("fun", "residuals") or not args:
        return args
    try:
        parameters = list(inspect.signature(fun).parameters.values())
    except (TypeError, ValueError):
        return args
    alone = len(parameters) == 1 and parameters[0].kind != inspect.Parameter.VAR_POSITIONAL
    return () if alone else args


@functools.lru_cache(maxsize=64)
def _evaluator(program: Program) -> Callable[..., Array]:
    """The inner `jit` lets every stage share one batched and differentiated trace."""
    return jax.jit(lambda constants, numbers, x: program(constants, numbers, x).ravel())


def trace(name: str, fun: Callable[..., Any], x: PyTree, args: tuple[Any, ...]) -> TracedCall:
    """Trace `fun(x, *args)` for a pytree of shapes, with errors that say how to mend it.

    A Python int in args may be data or a shape. It is traced first, so that a new value does not
    recompile, and held fixed if the function cannot be traced that way.
    """
    args = arguments_for(name, fun, args)
    numbers, skeleton = split(args)
    earlier = _earlier_traces(name, fun, x, args, skeleton)
    if earlier:
        return dataclasses.replace(earlier[0], numbers=numbers)
    has_ints, call = any(type(number) is int for number in numbers), None
    with contextlib.suppress(*((TypeError, ValueError, IndexError) if has_ints else ())):
        call = _trace(name, fun, x, numbers, skeleton)
    if call is None:
        return _trace(name, fun, x, *split_fixing_ints(args))
    if not call.program.fingerprint.has_rules:
        earlier.append(dataclasses.replace(call, numbers=[]))
    return call


def _earlier_traces(
    name: str, fun: Callable[..., Any], x: PyTree, args: tuple[Any, ...], skeleton: Skeleton
) -> list[TracedCall]:
    """Room for one trace of a jitted function, which stands for as long as JAX's own does."""
    if type(fun) is _JITTED and at_top_level():
        with contextlib.suppress(Exception):  # `_trace` meets it again, and explains it
            return _room_for(name, ByIdentity(fun.trace(x, *args).jaxpr), skeleton)  # type: ignore[attr-defined]
    return []


# Few, since each keeps alive the data that its function closes over.
@functools.lru_cache(maxsize=8)
def _room_for(*key: Any) -> list[TracedCall]:
    return []


def with_rules(call: TracedCall, x: PyTree) -> TracedCall:
    """`call`, told apart from one that differs only in a hand-written derivative."""
    program = call.program
    if program.fingerprint.has_rules:
        program.rules = describe_rules(program, (call.constants, call.numbers), x)
    return call


def _trace(
    name: str, fun: Callable[..., Any], x: PyTree, numbers: list[Any], args: Skeleton
) -> TracedCall:
    def checked(numbers: list[Any], x: PyTree) -> Array:
        return _as_values(name, fun(x, *args(numbers)), jax.tree.leaves(x)[0].dtype)

    try:
        program, constants = lift(checked, numbers, x)
    except _UNTRACEABLE as error:
        raise TypeError(
            f"{name} cannot be traced by JAX: it uses NumPy, math, float() or a Python `if` on "
            "x or args. Write it with jax.numpy and jnp.where, or wrap it in js.black_box."
        ) from error
    except (IndexError, TypeError, ValueError) as error:
        shapes = jax.tree.map(lambda leaf: leaf.shape, x)
        error.add_note(
            f"{name} was called with x of shape {shapes}, which the domain sets, "
            f"and {len(args(numbers))} args. Several args go in a tuple; a list is one."
        )
        raise
    return TracedCall(numbers, constants, program)


def flat_residuals(xp: Any, value: Any) -> Any:
    """A pytree of residuals as one vector; a complex one counts as its two parts."""
    parts = []
    for leaf in jax.tree.leaves(value):
        leaf = xp.ravel(unmasked(leaf) if xp is np else xp.asarray(leaf))
        parts += [leaf.real, leaf.imag] if xp.iscomplexobj(leaf) else [leaf]
    if not sum(part.size for part in parts):
        raise ValueError(f"residuals must return at least one number, not {value!r:.60}.")
    return xp.concatenate([part.astype(float) for part in parts])


def _as_values(name: str, value: Any, dtype: Any) -> Array:
    """What a function returned, as real numbers."""
    if name == "residuals":
        return flat_residuals(jnp, value).astype(dtype)
    if isinstance(value, list | tuple) and name != "fun":
        value = jnp.concatenate([jnp.ravel(part).astype(dtype) for part in value])
    if isinstance(value, tuple | list | dict | str | None):
        hint = " Return the value alone: JAX finds gradients." if isinstance(value, tuple) else ""
        raise TypeError(f"{name} must return a scalar, not {type(value).__name__}.{hint}")
    value = jnp.asarray(value)
    if jnp.iscomplexobj(value) or (value.dtype == bool and name != "fun"):
        raise TypeError(
            f"{name} must return real numbers, not {value.dtype}. "
            "Return the quantity itself, and state limits with lower and upper."
        )
    if name == "fun" and value.size != 1:
        raise ValueError(
            f"fun must return a scalar, not shape {value.shape}. Reduce it, as with a sum of "
            "squares, or solve many problems with jax.vmap."
        )
    return value.astype(dtype)


def traits_of(calls: list[TracedCall], x: PyTree) -> Traits:
    """What the functions' traces show about them."""
    jaxprs, leaves = [call.program.jaxpr for call in calls], len(jax.tree.leaves(x))
    kinked = (has_kinks(a, [False] * (len(a.invars) - leaves) + [True] * leaves) for a in jaxprs)
    forward = all(call.forward for call in calls)
    return Traits(not any(kinked), forward, any(map(has_long_loop, jaxprs)))


def require_gradient(name: str, call: TracedCall, x: PyTree) -> None:
    """Raise a TypeError that names the mend if reverse mode fails on `call`."""
    try:
        jax.eval_shape(jax.grad(lambda x: call.one(x).sum()), x)
    except _UNDIFFERENTIABLE as error:
        raise TypeError(
            f"{name} cannot be differentiated ({str(error).splitlines()[0]:.120}). "
            "Pass gradients=False."
        ) from error
