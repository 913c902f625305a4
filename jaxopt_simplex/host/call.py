"""Black boxes as a compiled program sees them: a suspension, or inside `jit` a callback."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core.arrays import where
from ..core.checks import settings, static
from ..core.problem import Need
from ..staging.cache import split_fixing_ints
from ..staging.steps.blocks import suspend
from ..staging.tracing import TracedCall, arguments_for
from ..tasks.outside import Formulas, Outside, Shapes
from ..tasks.task import Task
from .black_box import BlackBox, rounded
from .gradients import function_for
from .memo import memo_of, new_batch


class Request(NamedTuple):
    """The message of a suspension, whose topic is a `Need`."""

    points: Any
    wanted: Any
    report: Any  # the restart's index, its evaluations, the budget, and its best f and value
    weights: Any = None

    @property
    def counted(self) -> bool:
        """Whether the points count as evaluations."""
        return not np.isnan(self.report[0])


@settings
@dataclasses.dataclass(frozen=True, eq=False)
class SteppedCall:
    """A function that a Python loop evaluates. The program serves any function of that shape."""

    shape: tuple[int, ...] = static()

    def exchange(
        self, task: Task, need: Need, *message: Array | None
    ) -> tuple[Array, Array, Array]:
        """The table of all the functions, the mask of the points called, and whether to stop."""
        request = Request(*message)
        assert task.outside is not None
        table = jax.ShapeDtypeStruct(task.outside.table(need, request.points), task.dtype)
        flags = [jax.ShapeDtypeStruct(shape, bool) for shape in (request.wanted.shape, ())]
        needed = jnp.any(request.wanted)
        values, called, failed = suspend(need, needed, jax.tree.leaves(request), [table, *flags])
        return where(needed, values, jnp.nan), called & needed, failed & needed


@settings
@dataclasses.dataclass(frozen=True, eq=False)
class HostCall:
    """A black box with its args, which a program calls back."""

    arrays: list[Any]  # the traced leaves of args
    box: BlackBox = static()
    rebuild: Callable[[list[Any]], tuple[Any, ...]] = static()
    name: str = static()
    shape: tuple[int, ...] = static()
    ticket: Any = None  # of its memo, on a finite domain

    @classmethod
    def of(
        cls, name: str, box: BlackBox, args: tuple[Any, ...], shape: tuple[int, ...]
    ) -> "HostCall":
        arrays, rebuild = split_fixing_ints(arguments_for(name, box.fun, args))
        return cls(arrays, box, rebuild, name, shape)

    def exchange(
        self, task: Task, need: Need, *message: Array | None
    ) -> tuple[Array, Array, Array]:
        """As `SteppedCall.exchange`. The functions that are written in JAX stay in the program."""
        request, outside = Request(*message), task.outside
        assert outside is not None
        calls = [call for call in task.calls if isinstance(call, HostCall)]
        boxes, called = _call_back(calls, task.shapes, need, request.points, request.wanted)
        traced = [call if isinstance(call, TracedCall) else None for call in task.calls]
        own = None
        if any(traced):
            loss = task.options.loss if traced[0] else None
            formulas = Formulas(traced, task.options.f_scale, loss, task.shapes, outside)
            own = formulas.table(need, request.points)
        return interleaved(jnp, outside, need, boxes, own), called, jnp.array(False)


def interleaved(xp: Any, outside: Outside, need: Need, boxes: list[Any], formulas: Any) -> Any:
    """One table from that of each black box and that of the other functions."""
    pieces, start, supply = [], 0, iter(boxes)
    for rows, boxed in zip(outside.rows(need), outside.boxed, strict=True):
        if boxed:
            piece = next(supply)
            missing = rows - piece.shape[1]
            pieces.append(xp.pad(piece, ((0, 0), (0, missing), (0, 0))) if missing else piece)
        else:
            pieces.append(formulas[:, start : start + rows])
            start += rows
    return pieces[0] if len(pieces) == 1 else xp.concatenate(pieces, axis=1)


def _call_back(
    calls: Sequence[HostCall], shapes: Shapes, need: Need, points: Array, wanted: Array
) -> tuple[list[Array], Array]:
    """Numbers cross as raw words: the thread that JAX calls back on may not have x64 enabled."""
    dtype, columns = points.dtype, 1 + (0 if need == Need.VALUES else points.shape[1])
    words = [
        jax.ShapeDtypeStruct(
            (len(points), math.prod(call.shape), columns, dtype.itemsize // 4), jnp.uint32
        )
        for call in calls
    ]
    bare = tuple(dataclasses.replace(call, arrays=[], ticket=None) for call in calls)
    *tables, called = jax.pure_callback(
        functools.partial(_serve, bare, shapes, dtype, need),  # type: ignore[arg-type]
        [*words, jax.ShapeDtypeStruct(wanted.shape, bool)],
        lax.bitcast_convert_type(points, jnp.uint32).reshape(len(points), -1),
        wanted,
        [call.arrays for call in calls],
        calls[0].ticket,
        vmap_method="sequential",
    )
    tables = [table if dtype.itemsize == 8 else table[..., 0] for table in tables]
    return [lax.bitcast_convert_type(table, dtype) for table in tables], called


def _serve(
    calls: Sequence[HostCall],
    shapes: Shapes,
    dtype: Any,
    need: Need,
    words: Any,
    wanted: Any,
    arrays: Any,
    ticket: Any,
) -> list[Any]:
    points, functions = np.array(words).view(dtype), []
    for call, own in zip(calls, arrays, strict=True):
        args = call.rebuild([np.asarray(array)[()] for array in own])
        functions.append(function_for(call.name, call.box, args, call.shape, need, shapes))
    memo, leaves = memo_of(ticket, arrays), shapes.unravel(points)
    batch = new_batch(memo, functions, shapes.structure, leaves, np.asarray(wanted))
    batch.run()
    tables = (
        rounded(call.name, own.reshape(len(own), math.prod(call.shape), -1, 1), dtype)
        for call, own in zip(calls, batch.values, strict=True)
    )
    return [*(table.view(np.uint32) for table in tables), batch.called]
