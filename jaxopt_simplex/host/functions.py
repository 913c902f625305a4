"""The user's functions at a stack of points, for callers that run a loop of their own.

Here x is all floats, and a choice is an index.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..core.arrays import PyTree
from ..core.checks import float_dtype, is_traced, on_host
from ..domains import values
from ..domains.product import parts_of
from ..staging.cache import compiled, quietly
from ..staging.tracing import TracedCall, arguments_for, trace, with_rules
from ..tasks.branching import on_floats
from ..tasks.constraints import Bounds, Constraint
from .black_box import BlackBox, rounded
from .call import HostCall
from .evaluation import Batch, Function


def prepare(
    name: str, fun: Any, domain: PyTree, args: tuple[Any, ...] = (), shape: tuple[int, ...] = ()
) -> Any:
    """A JAX function as it is now, traced; or a stand-in for a black box that returns `shape`."""
    dtype, (parts, structure) = float_dtype(domain), parts_of(domain)
    if isinstance(fun, BlackBox):
        return HostCall.of(name, fun, (), shape, dtype, True)
    x = structure.unflatten(jax.ShapeDtypeStruct(part.shape, dtype) for part in parts)
    return with_rules(trace(name, on_floats(name, fun, domain), x, args), x)


def prepare_constraints(
    domain: PyTree, constraints: Sequence[Constraint], args: tuple[Any, ...] = ()
) -> tuple[list[Any], Bounds | None]:
    """A call for each constraint, and all their limits."""
    dtype, calls, columns = float_dtype(domain), [], []
    for index, constraint in enumerate(constraints):
        name = f"constraints[{index}].fun"
        tol = np.nan if constraint.tol is None else constraint.tol
        xp, *limits = on_host(constraint.lower, constraint.upper, tol)
        shape = np.broadcast_shapes(*(limit.shape for limit in limits))
        call = prepare(name, constraint.fun, domain, args, shape)
        try:
            limits = [a.reshape(()) if a.size == 1 else a for a in limits]
            columns.append([xp.broadcast_to(a, call.shape).ravel().astype(dtype) for a in limits])
        except ValueError:
            raise ValueError(
                f"{name} returns shape {call.shape}, but its limits have shape {shape}. "
                "Give one number, or one for each value."
            ) from None
        calls.append(call)
    join: Any = jnp.concatenate if is_traced(columns) else np.concatenate
    bounds = Bounds(*map(join, zip(*columns, strict=True))) if columns else None
    return (calls, bounds) if bounds is not None and bounds.lower.size else ([], None)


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
    called = _call_boxes(domain, pairs, xs, wanted, args) if pairs else []
    return [(known if isinstance(call, TracedCall) else called).pop(0) for call in calls]


@compiled
def _many(calls: list[TracedCall], xs: PyTree) -> list[Any]:
    return [call.many(xs) for call in calls]


def _call_boxes(
    domain: PyTree, pairs: list[tuple[Any, Any]], xs: PyTree, wanted: Any, args: tuple[Any, ...]
) -> list[Any]:
    leaves, structure = jax.tree.flatten(xs)
    dtype = leaves[0].dtype
    if is_traced(xs, wanted, args):
        if (choice := values.objects_in(domain)) is not None:
            raise TypeError(
                f"Choice's options {choice.options!r:.60} are not all numbers, so a black box "
                "inside jit or vmap cannot take them. Call it outside, or choose an index with "
                "js.Integer."
            )
        called = [HostCall.of(c.name, box, args, c.shape, dtype, False) for c, box in pairs]
        shown = values.as_arrays(domain, xs)
        return quietly(HostCall.together, called, shown, jnp.asarray(wanted), dtype)[0]
    parts = zip(parts_of(domain)[0], leaves, strict=True)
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
