"""Many solves at once, on a schedule that suits the hardware."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from ..core.arrays import PyTree, equal_chunks, map_chunks
from ..core.checks import is_traced, whole
from ..host.progress import counting_solves
from ..staging.cache import Skeleton, quietly, run_compiled, split
from ..staging.compiler import at_top_level, inside_jit
from ..staging.cores import can_share, cores, in_pieces
from ..staging.device import Device, as_mesh, automatic
from ..staging.jaxprs import largest
from ..staging.program import Program, lift, trace_program

#: How many arrays the size of its largest operation a solve is taken to hold at once.
_LIVE_ARRAYS = 8
#: The most numbers in a result that is stored together with others.
_SMALL = 32


class _Job(NamedTuple):
    """What `batch` was given."""

    solve: Callable[..., Any]
    mesh: Mesh | None
    device: Device
    chunk_size: int | None
    final: bool  # no transformation follows, so every result is kept and none is differentiated


def batch(
    solve: Callable[..., Any], *, mesh: Mesh | None = None, chunk_size: int | None = None
) -> Callable[..., Any]:
    """Map `solve` over the first axis of its arguments: the results of `jax.vmap`, sooner.

    Under `vmap` every solve waits for the slowest, and all are in memory at once. Here they take
    turns on each core of a CPU, and go in `vmap` chunks of bounded memory on an accelerator. The
    batch is compiled as by `jax.jit`, and can be differentiated. Inside a `jit` it has one core.

    Args:
        solve: Any JAX function. Each array among its arguments is mapped; other leaves, such as
            strings, are passed as they are. Close over the arrays that all the solves share.
        mesh: A `jax.sharding.Mesh`, of one host or several. Each device takes an equal share of
            the batch, whatever its size, and all get the whole result at the end.
        chunk_size: The most solves in one `vmap`. If None, it is chosen for the hardware.

    >>> js.batch(lambda a, b: a * b.sum())(jnp.arange(3), jnp.ones((3, 2), int)).tolist()
    [0, 2, 4]
    """
    if not callable(solve):
        raise TypeError(f"solve must be a function, not {type(solve).__name__}.")
    mesh = as_mesh(mesh)
    chunk_size = None if chunk_size is None else whole("chunk_size", chunk_size)

    @functools.wraps(solve, updated=())
    def batched(*args: Any, **kwargs: Any) -> Any:
        size = _size(args, kwargs)
        arrays, skeleton = split((args, kwargs))
        devices = None if mesh is None else _usable(mesh, arrays)
        plan = _Job(solve, devices, Device.holding(arrays, mesh), chunk_size, at_top_level())
        if devices is None:
            return _on_one_device(plan, skeleton, arrays)
        results = _run(lambda: _program(plan, skeleton, arrays), size)
        if not is_traced(results):
            # XLA ends the process if a CPU device waits long in a collective, so wait here.
            jax.block_until_ready(results)
        return _gather(results, devices, size)

    return batched


def _on_one_device(plan: _Job, skeleton: Skeleton, arrays: list[Any]) -> PyTree:
    """The results; from all the cores of a CPU, where that is safe."""
    size, threads = len(arrays[0]), cores(plan.device)
    if plan.final and plan.chunk_size is None and min(size, threads) > 1:
        types = map(jax.typeof, arrays)
        row = [jax.ShapeDtypeStruct(a.shape[1:], a.dtype, weak_type=a.weak_type) for a in types]
        program, constants = quietly(lift, functools.partial(_call, plan, skeleton), row)
        if can_share(program):
            return in_pieces(_map_packed, (program, constants), arrays, threads)
    return _run(lambda: _program(plan, skeleton, arrays), size)


def _call(plan: _Job, skeleton: Skeleton, row: list[Array]) -> PyTree:
    args, kwargs = skeleton(row)
    return plan.solve(*args, **kwargs)


def _run(compute: Callable[[], PyTree], size: int) -> PyTree:
    """Compile and call `compute`; if its solves report progress, under one bar."""
    program, constants = quietly(trace_program, compute)
    if inside_jit() or not program.jaxpr.effects:
        return run_compiled(program, constants)
    with counting_solves(size):
        results = jax.block_until_ready(run_compiled(program, constants))
        jax.effects_barrier()
    return results


def _size(args: tuple[Any, ...], kwargs: dict[str, Any]) -> int:
    """The length of the batch, or a ValueError that names the argument at fault."""
    sizes: dict[int, str] = {}
    for name, given in (*enumerate(args), *kwargs.items()):
        for array in split(given)[0]:
            if not np.ndim(array):
                raise ValueError(
                    f"batch: argument {name!r} holds a scalar, which has no axis to map. Pass an "
                    "array with a row for each solve, or close over what the solves share."
                )
            sizes.setdefault(len(array), f"argument {name!r} has {len(array)} rows")
    if len(sizes) != 1:
        raise ValueError(
            "batch needs arrays with one length of first axis, but "
            f"{' and '.join(sizes.values()) or 'got no array'}."
        )
    return next(iter(sizes))


def _usable(mesh: Mesh, arrays: list[Any]) -> Mesh:
    """`mesh` with automatic axes, unless the caller already works with its explicit ones."""
    in_use = [jax.sharding.get_abstract_mesh(), *(jax.typeof(a).sharding.mesh for a in arrays)]
    if any(AxisType.Explicit in other.axis_types for other in in_use):
        return mesh
    return automatic(mesh)


def _program(plan: _Job, skeleton: Skeleton, arrays: list[Any]) -> PyTree:
    """The results; with a mesh, still spread over it and padded to a multiple of its size."""
    arrays = [jnp.asarray(array) for array in arrays]
    mesh, size = plan.mesh, len(arrays[0])
    if mesh is None or not size:
        return _share(plan, skeleton, arrays, None)
    each, rows = -(-size // mesh.size), PartitionSpec(mesh.axis_names)

    def on_device(arrays: list[Array]) -> PyTree:
        owned = size - each * lax.axis_index(mesh.axis_names) if size % mesh.size else None
        return _share(plan, skeleton, arrays, owned)

    arrays = [_place(_pad(array, each * mesh.size), mesh, rows) for array in arrays]
    # Unchecked, so that loops in `solve` may start from values that are the same on every device.
    return jax.shard_map(on_device, mesh=mesh, in_specs=rows, out_specs=rows, check_vma=False)(
        arrays
    )


def _share(plan: _Job, skeleton: Skeleton, arrays: list[Array], owned: Array | None) -> PyTree:
    """One device's solves. Rows from `owned` on are padding."""
    size, call = len(arrays[0]), functools.partial(_call, plan, skeleton)
    if not size:
        return jax.vmap(call)(arrays)
    program, constants = lift(call, [array[0] for array in arrays])
    one, shapes = functools.partial(program, constants), program.shapes
    # A black box takes its solves in turn anyway, and must not be called for padding.
    on_host = program.fingerprint.calls_in_turn
    chunk, length = equal_chunks(size, 1 if on_host else _chunk_size(plan, program.jaxpr))
    if chunk > 1:
        padded = [_pad(array, length) for array in arrays]
        return jax.tree.map(lambda a: a[:size], map_chunks(one, padded, chunk))
    if owned is None or not (on_host or program.jaxpr.effects):
        return _map_packed((program, constants), arrays) if plan.final else lax.map(one, arrays)

    def skip(row: list[Array]) -> PyTree:
        return jax.tree.map(jnp.zeros_like, shapes)

    wanted = jnp.arange(size, dtype=owned.dtype) < owned
    return lax.map(lambda pair: lax.cond(pair[0], one, skip, pair[1]), (wanted, arrays))


def _map_packed(solve: tuple[Program, list[Any]], arrays: list[Array]) -> PyTree:
    """`lax.map`, storing the small results of each dtype as one row.

    Each store is a kernel, and the dozen of a `Result` took as long as a small solve itself.
    """
    program, constants = solve
    leaves, structure = jax.tree.flatten(program.shapes)
    rows: dict[Any, list[int]] = {}
    for index, leaf in enumerate(leaves):
        small = 0 < leaf.size <= _SMALL and not leaf.weak_type
        rows.setdefault(str(leaf.dtype) if small else index, []).append(index)

    def packed(row: list[Array]) -> list[Array]:
        results = jax.tree.leaves(program(constants, row))
        return [lax.concatenate([results[i].ravel() for i in own], 0) for own in rows.values()]

    for own, table in zip(rows.values(), lax.map(packed, arrays), strict=True):
        columns = lax.split(table, [leaves[index].size for index in own], 1)
        for index, column in zip(own, columns, strict=True):
            leaves[index] = column.reshape(len(table), *leaves[index].shape)
    return jax.tree.unflatten(structure, leaves)


def _chunk_size(plan: _Job, jaxpr: Any) -> int:
    """How many solves may share a `vmap`."""
    if plan.chunk_size is None and plan.device.platform == "cpu":
        # Measured on Nelder-Mead and the default: chunks of 8 to 4,096 ran up to five times
        # slower, at best twice as fast, and always compiled for longer.
        return 1
    return plan.chunk_size or max(
        1, plan.device.room // (_LIVE_ARRAYS * largest(jaxpr, in_bytes=True))
    )


def _pad(array: Array, size: int) -> Array:
    """`array` with its last row repeated, so that the padding is a problem that ends."""
    if len(array) == size:
        return array
    return jnp.concatenate([array, jnp.repeat(array[-1:], size - len(array), axis=0)])


def _place(array: Array, mesh: Mesh, spec: PartitionSpec) -> Array:
    sharding = NamedSharding(mesh, spec)
    if AxisType.Explicit in mesh.axis_types:
        return jax.sharding.reshard(array, sharding)
    return lax.with_sharding_constraint(array, sharding)


@functools.partial(jax.jit, static_argnums=(1, 2))
def _gather(results: PyTree, mesh: Mesh, size: int) -> PyTree:
    """The whole of the results on every device, without the padding."""
    return jax.tree.map(lambda a: _place(a, mesh, PartitionSpec())[:size], results)
