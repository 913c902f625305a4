"""Small array helpers shared by every layer."""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

T = TypeVar("T")
PyTree = Any

#: The largest count of evaluations: int32, with room for one more batch.
MAX_COUNT = 2**31 - 2**24


_coarse = contextvars.ContextVar("coarse", default=False)
_summed = contextvars.ContextVar("summed", default=0)


@contextlib.contextmanager
def float32_tolerances() -> Iterator[None]:
    """Trace float64 arithmetic with the steps and tolerances of float32.

    It is for a black box that is handed float32 points and answers in doubles.
    """
    token = _coarse.set(True)
    try:
        yield
    finally:
        _coarse.reset(token)


_accelerated = contextvars.ContextVar("accelerated", default=False)


@contextlib.contextmanager
def tracing_for(platform: str) -> Iterator[None]:
    """Trace a solve for this kind of device."""
    token = _accelerated.set(platform != "cpu")
    try:
        yield
    finally:
        _accelerated.reset(token)


def accelerated() -> bool:
    """Whether the solve being traced is for a GPU or a TPU."""
    return _accelerated.get()


@contextlib.contextmanager
def products_as_sums(most: int) -> Iterator[None]:
    """Trace each `matmul` of at most this many multiplications as a sum, which XLA can fuse."""
    token = _summed.set(most)
    try:
        yield
    finally:
        _summed.reset(token)


def eps(x: Array) -> float:
    """The relative precision of `x`."""
    return by_precision(x, 2.0**-52, 2.0**-23)


def tiny(x: Array) -> float:
    """The smallest normal number of `x`'s dtype."""
    return float(jnp.finfo(x.dtype).tiny)


def by_precision(x: Array, double: T, single: T) -> T:
    """The setting that suits the precision of `x`."""
    return double if x.dtype == jnp.float64 and not _coarse.get() else single


def horizon(x: Array) -> float:
    """How many widths a free variable may travel: squares of it still fit the dtype."""
    return by_precision(x, 1e100, 1e15)


def count(mask: Array) -> Array:
    """The number of true entries, as int32 whatever the x64 setting."""
    return jnp.sum(mask, dtype=jnp.int32)


def inner(a: Array, b: Array) -> Array:
    """Inner products over the last axis."""
    return jnp.sum(a * b, axis=-1)


def matmul(a: Array, b: Array) -> Array:
    """A matrix product at full precision, which GPUs lower by default."""
    if a.ndim == b.ndim == 2 and 0 < a.size * b.shape[1] <= _summed.get():
        return jnp.sum(a[:, :, None] * b[None], axis=1)
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def where(mask: Any, yes: Any, no: Any) -> Array:
    """`jnp.where`, which as a nested `jit` would take a twentieth of a first call."""
    arrays = [choice for choice in (yes, no) if type(choice) not in (int, float)]
    dtype = getattr(arrays[0], "dtype", None) if arrays else None
    plain = all(isinstance(a, Array) and a.dtype == dtype and not a.weak_type for a in arrays)
    if not (arrays and plain and jnp.result_type(yes, no) == dtype):
        return jnp.where(mask, yes, no)
    shape = np.broadcast_shapes(*map(np.shape, (mask, yes, no)))

    def fill(a: Any) -> Any:
        a = np.asarray(a, dtype) if type(a) in (int, float) else a
        axes = range(len(shape) - a.ndim, len(shape))
        return a if a.shape == shape else lax.broadcast_in_dim(a, shape, axes)

    return lax.select_n(fill(mask) if np.ndim(mask) else mask, fill(no), fill(yes))


def divide(a: Array | float, b: Array) -> Array:
    """a / b, and 0 where b is 0."""
    return where(b == 0, 0, a / where(b == 0, 1, b))


def align(small: Array, large: Array) -> Array:
    """`small` with leading axes added, so that it meets `large` without rank promotion."""
    return lax.expand_dims(small, range(large.ndim - small.ndim))


def row(array: Array, index: Array) -> Array:
    """`array[index]` for an index known to be in range, which is quicker to trace."""
    return lax.squeeze(lax.dynamic_slice_in_dim(array, index, 1, allow_negative_indices=False), [0])


def argmin(values: Array) -> Array:
    """The int32 index of the least entry along the last axis."""
    return lax.argmin(values, values.ndim - 1, jnp.int32)


def select(mask: Array, yes: T, no: Any) -> T:
    """Choose between two pytrees; `mask` covers their leading axes."""

    def pick(a: Array, b: Array) -> Array:
        if a is b:
            return a
        rank = max(jnp.ndim(a), jnp.ndim(b))
        return where(lax.expand_dims(mask, range(mask.ndim, rank)), a, b)

    return jax.tree.map(pick, yes, no)


def equal_chunks(length: int, most: int) -> tuple[int, int]:
    """The size of the fewest equal chunks of at most `most`, and `length` rounded up to them.

    A shorter last chunk would compile the mapped function a second time.
    """
    chunks = -(-length // most)
    chunk = -(-length // chunks)
    return chunk, chunks * chunk


def map_chunks(fun: Any, xs: PyTree, chunk: int) -> PyTree:
    """`lax.map` over `vmap` chunks that divide the length; `batch_size=` fails on empty outputs."""
    if chunk == 1:
        return lax.map(fun, xs)
    chunks = jax.tree.map(lambda a: a.reshape(len(a) // chunk, chunk, *a.shape[1:]), xs)
    mapped = lax.map(jax.vmap(fun), chunks)
    return jax.tree.map(lambda a: a.reshape(len(a) * chunk, *a.shape[2:]), mapped)


def once(tree: T) -> T:
    """The same floats or flags, marked so that XLA computes them once.

    On a CPU, XLA copies a chain of cheap operations into every kernel that reads its result, even
    across an `optimization_barrier`; that doubled the code of the default. It never copies a
    division, and this one, by a hidden 1, is exact and is dropped when the kernel is compiled.
    """

    def mark(x: Array) -> Array:
        if x.dtype == bool:
            return mark(x.astype(jnp.float32)) > 0
        # Hidden together with x, the ones are not moved out of a loop and into memory.
        # As a power of x they grow with it under `vmap`, where XLA would multiply by a shared 1/1.
        return lax.div(*lax.optimization_barrier((x, lax.integer_pow(x, 0))))

    return tree if accelerated() else jax.tree.map(mark, tree)


def power_of_two(x: Array) -> Array:
    """A power of two within √2 of `x`, or 1 if `x` is not positive and finite.

    Scaling by it is exact, so bounds and starts survive the round trip.
    """
    whole, fraction_bits = (jnp.uint64, 52) if x.dtype == jnp.float64 else (jnp.uint32, 23)
    x = lax.stop_gradient(x) * 2**0.5
    bits = lax.bitcast_convert_type(where((x > 0) & jnp.isfinite(x), x, 1), whole)
    return once(lax.bitcast_convert_type(bits >> fraction_bits << fraction_bits, x.dtype))
