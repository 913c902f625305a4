"""The user's functions at a stack of points, for callers that run a loop of their own.

Here x is all floats, and a choice is an index.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..core.arrays import PyTree
from ..core.checks import float_dtype, is_traced, on_host, unmasked
from ..domains import values
from ..domains.choice import Choice
from ..domains.declare import Box, Integer
from ..domains.product import ProductSpace, parts_of
from ..staging.cache import compiled, split_fixing_ints
from ..staging.tracing import TracedCall, arguments_for, trace, with_rules
from ..tasks.branching import on_floats
from ..tasks.constraints import Bounds, Constraint, flat_limits, given_limits, joined_limits
from .black_box import BlackBox, rounded
from .evaluation import Batch, Function, call_once


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Boxed:
    """What a compiled step knows of a black box."""

    name: str
    shape: tuple[int, ...]


def prepare(
    name: str, fun: Any, domain: PyTree, args: tuple[Any, ...] = (), shape: tuple[int, ...] = ()
) -> Any:
    """A JAX function as it is now, traced; or a stand-in for a black box that returns `shape`."""
    dtype, (parts, structure) = float_dtype(domain), parts_of(domain)
    if isinstance(fun, BlackBox):
        return Boxed(name, shape)
    x = structure.unflatten(jax.ShapeDtypeStruct(part.shape, dtype) for part in parts)
    return with_rules(trace(name, on_floats(name, fun, domain), x, args), x)


def prepare_constraints(
    domain: PyTree, constraints: Sequence[Constraint], args: tuple[Any, ...] = ()
) -> tuple[list[Any], Bounds | None]:
    """A call for each constraint, and all their limits."""
    dtype, calls, columns = float_dtype(domain), [], []
    for index, constraint in enumerate(constraints):
        name = f"constraints[{index}].fun"
        xp, *limits = on_host(*given_limits(constraint))
        shape = np.broadcast_shapes(*(limit.shape for limit in limits))
        call = prepare(name, constraint.fun, domain, args, shape)
        columns.append(flat_limits(xp, name, limits, call.shape, dtype))
        calls.append(call)
    bounds = joined_limits(jnp if is_traced(columns) else np, columns)
    return ([] if bounds is None else calls), bounds


def values_at(
    domain: PyTree,
    functions: Sequence[Any],
    calls: Sequence[Any],
    xs: PyTree,
    wanted: Any,
    args: tuple[Any, ...] = (),
) -> list[Any]:
    """Each function's values, a row for each of `xs`. Black boxes get only the `wanted` rows."""
    traced = [call for call in calls if isinstance(call, TracedCall)]
    pairs = [(c, f) for c, f in zip(calls, functions, strict=False) if isinstance(f, BlackBox)]
    known = _many(traced, xs) if traced else []
    call_boxes = _call_back if is_traced(xs, wanted, args) else _call_boxes
    called = call_boxes(domain, pairs, xs, wanted, args) if pairs else []
    return [(known if isinstance(call, TracedCall) else called).pop(0) for call in calls]


def value_at_center(box: BlackBox, domain: PyTree, args: tuple[Any, ...]) -> np.ndarray:
    """One call of a black box, whose shape is not known yet."""
    with jax.ensure_compile_time_eval():
        stack = jax.device_get(center(values.indexed(domain), float_dtype(domain).type(0)))
        x = stack if box.vectorized else jax.tree.map(lambda leaf: leaf[0], stack)
        x = values.as_objects(domain, copied(x))
    value = unmasked(call_once(box, x, args))
    return value[0] if box.vectorized and value.ndim else value


def copied(tree: PyTree) -> PyTree:
    """`tree` with its own NumPy arrays: JAX reads one in place, even after a call has returned."""
    return jax.tree.map(lambda leaf: leaf.copy() if isinstance(leaf, np.ndarray) else leaf, tree)


@jax.jit
def center(domain: PyTree, like: Any) -> PyTree:
    """A stack of one x, in the precision of the number `like`."""
    space = ProductSpace(domain, like.dtype)
    return space.decode(space.project(space.center[None]))


@compiled
def _many(calls: list[TracedCall], xs: PyTree) -> list[Any]:
    return [call.many(xs) for call in calls]


def _call_back(
    domain: PyTree, pairs: list[tuple[Any, Any]], xs: PyTree, wanted: Any, args: tuple[Any, ...]
) -> list[Any]:
    """Numbers cross as raw words: the thread that JAX calls back on may not have x64 enabled."""
    (parts, structure), leaves = parts_of(domain), jax.tree.leaves(xs)
    if is_traced([part for part in parts if isinstance(part, Choice)]):
        raise TypeError("A black box cannot take a Choice with traced options. Give a list.")
    # Bounds may be traced, and only the kinds of the parts matter.
    shown = structure.unflatten(map(_bare, parts))
    (arrays, rebuild), dtype = split_fixing_ints(args), np.dtype(leaves[0].dtype)

    def serve(words: list[Any], wanted: Any, arrays: list[Any]) -> list[np.ndarray]:
        stacks = structure.unflatten(np.array(own).view(dtype)[..., 0] for own in words)
        given = rebuild([np.asarray(array)[()] for array in arrays])
        found = _call_boxes(shown, pairs, stacks, wanted, given)
        return [own[..., None].view(np.uint32) for own in found]

    width = dtype.itemsize // 4
    shapes = [(len(leaves[0]), math.prod(call.shape), width) for call, _ in pairs]
    found = jax.pure_callback(
        serve,
        [jax.ShapeDtypeStruct(shape, jnp.uint32) for shape in shapes],
        [jax.lax.bitcast_convert_type(a, jnp.uint32).reshape(*a.shape, width) for a in leaves],
        wanted,
        arrays,
        vmap_method="sequential",
    )
    return [jax.lax.bitcast_convert_type(a if width > 1 else a[..., 0], dtype) for a in found]


def _bare(part: Any) -> Any:
    return (
        part if isinstance(part, Choice) else (Integer if isinstance(part, Integer) else Box)(0, 0)
    )


def _call_boxes(
    domain: PyTree, pairs: list[tuple[Any, Any]], xs: PyTree, wanted: Any, args: tuple[Any, ...]
) -> list[Any]:
    leaves, structure = jax.tree.flatten(xs)
    dtype, parts = leaves[0].dtype, zip(parts_of(domain)[0], leaves, strict=True)
    columns = [_Column(values.as_object(part, np.asarray(leaf))) for part, leaf in parts]
    boxes = [
        Function(call.name, box, arguments_for(call.name, box.fun, args), call.shape)
        for call, box in pairs
    ]
    batch = Batch(boxes, structure, columns, np.asarray(wanted))
    batch.run()
    return [rounded(f.name, own, dtype) for f, own in zip(boxes, batch.values, strict=True)]


class _Column:
    """A stack whose rows `Batch` can copy, even those that are a user's own objects."""

    def __init__(self, stack: Any) -> None:
        self.stack = stack

    def __getitem__(self, lanes: Any) -> "_Column":
        return _Column(self.stack[lanes])

    def copy(self) -> Any:
        return self.stack.copy() if isinstance(self.stack, np.ndarray) else self.stack
