"""A hint that makes XLA compile a small loop into one CPU kernel.

XLA runs a loop's body as separate kernels, at 50 ns or more each, unless the whole loop is tiny. A
two-variable Nelder–Mead solve is just too large for that, and ran 30 times slower for it. The hint
is the attribute that XLA itself gives to tiny loops. It is given only to programs of plain
arithmetic on small arrays, since XLA cannot put library calls or collectives in such a kernel, and
only on the versions of JAX where it has been tried: elsewhere the loop is just slower.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.extend.core import Literal, jaxprs_in_params

from ..core.arrays import accelerated
from ..core.loops import varying_axes
from .compiler import without_libraries
from .products import as_sums, is_summable

try:
    from jax.experimental.xla_metadata import set_xla_metadata
except ImportError:
    set_xla_metadata = None  # type: ignore[assignment]

T = TypeVar("T")

#: The most numbers in any array of the program. XLA gives a sum of 4,096 to a library.
_LARGEST = 4000
#: And in the state of a loop that is written to be one kernel.
_SMALL = 256
_TRIED = (0, 10) <= jax.__version_info__[:2] <= (0, 12) and set_xla_metadata is not None
_DTYPES = ("bool", "int8", "int32", "int64", "uint32", "uint64", "float32", "float64")
_PLAIN = frozenset(
    """
    abs add add_any and argmax argmin atan2 bitcast_convert_type broadcast_in_dim ceil clamp
    closed_call concatenate cond convert_element_type copy cos cumsum custom_jvp_call div
    dynamic_slice dynamic_update_slice eq erf_inv exp expm1 floor gather ge gt integer_pow iota
    is_finite jit le log log1p logistic lt max min mul ne neg not one_minus_square
    optimization_barrier or pad pow reduce reduce_and reduce_max reduce_min reduce_or reduce_prod
    reduce_sum rem reshape rev round rsqrt scan select_n shift_left shift_right_logical sign sin
    slice split sqrt square squeeze stack stop_gradient sub tan tanh tile transpose unstack while
    xor
    """.split()  # noqa: SIM905
)

#: Where XLA's library calls are switched off, a kernel may also hold products, and larger arrays.
_WITHOUT_LIBRARIES = _PLAIN | {"dot_general"}
_LARGEST_WITHOUT_LIBRARIES = 2**14


def suits_kernel(numbers: int) -> bool:
    """Whether a loop whose largest array holds this many numbers may become one kernel."""
    mesh = jax.sharding.get_abstract_mesh()
    return _TRIED and numbers <= _SMALL and not accelerated() and _undivided(mesh)


def _undivided(mesh: Any) -> bool:
    """Whether XLA has no axis of `mesh` to share the work over."""
    return bool(mesh.empty or mesh.are_all_axes_manual)


def one_kernel(compute: Callable[[], T], *, in_turn: bool = False) -> T:
    """`compute()`, on traced values, as one kernel where that is safe. It has no derivative.

    Under `vmap` it is vectorised as usual, unless its kernels are to run `in_turn`.
    """
    if not suits_kernel(1):
        return compute()
    program, shapes = jax.make_jaxpr(compute, return_shape=True)()
    # What is only handed on stays outside, whatever its size.
    jaxpr, known = program.jaxpr, dict(zip(program.jaxpr.constvars, program.consts, strict=True))
    read = {a for equation in jaxpr.eqns for a in equation.invars if not isinstance(a, Literal)}
    made = [atom for atom in jaxpr.outvars if not isinstance(atom, Literal) and atom not in known]
    inner = jaxpr.replace(
        constvars=[], invars=[v for v in known if v in read], outvars=list(dict.fromkeys(made))
    )
    given, types = [known[v] for v in inner.invars], [v.aval for v in inner.invars]
    fit = all(_is_small(array) and _undivided(array.sharding.mesh) for array in types)
    fit = fit and bool(given and made) and (in_turn or not varying_axes(given))
    run = _hinted(inner, in_turn) if fit and _is_plain(inner) else functools.partial(_run, inner)
    known |= zip(inner.outvars, run(given), strict=True)
    results = [
        jnp.asarray(atom.val, shape.dtype) if isinstance(atom, Literal) else known[atom]
        for atom, shape in zip(jaxpr.outvars, jax.tree.leaves(shapes), strict=True)
    ]
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _run(jaxpr: Any, arrays: list[Any]) -> list[Any]:
    return jax.core.eval_jaxpr(jaxpr, [], *arrays)


def _hinted(jaxpr: Any, in_turn: bool) -> Callable[[list[Any]], list[Any]]:
    """A plain jaxpr as a function that carries the hint."""
    summed = as_sums(jaxpr, _LARGEST)

    @custom_vmap
    def hinted(arrays: list[Any]) -> list[Any]:
        # XLA aborts the process if such a kernel has an argument that it finds no use for, so
        # all go in as one.
        shapes = [jax.typeof(array) for array in arrays]
        words = jnp.concatenate([_as_words(array) for array in arrays])
        results = jax.jit(lambda words: _run(summed, _from_words(words, shapes)))(_fenced(words))
        results = set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")
        return [_fenced(result) for result in results]

    @hinted.def_vmap
    def batched(size: int, mapped: list[Any], arrays: list[Any]) -> tuple[Any, Any]:
        varying = {index: arrays[index] for index, varies in enumerate(mapped[0]) if varies}

        def turn(rows: dict[int, Any]) -> list[Any]:
            own = [rows.get(index, shared) for index, shared in enumerate(arrays)]
            return hinted(own) if in_turn else _run(jaxpr, own)

        results = lax.map(turn, varying) if in_turn else jax.vmap(turn, axis_size=size)(varying)
        return results, [True] * len(results)

    return hinted


def _fenced(array: Array) -> Array:
    """The same array, by a gather, through which no sharding spreads.

    A caller's `in_shardings` cannot be seen from here, and would put collectives in the kernel.
    """
    if jax.device_count() == 1 or array.size <= 1:
        return array
    entries = array.ravel().at[lax.iota(jnp.int32, array.size)]
    return entries.get(mode="promise_in_bounds", wrap_negative_indices=False).reshape(array.shape)


def block_kernel(compute: Callable[[Array], Array], memory: Array, block: Any) -> Array:
    """`compute(memory)`, which runs the operations of `block`, as one kernel where that is safe.

    It must read `memory`, close over no traced value, and be compiled with `without_libraries`.
    """
    plain = _is_plain(block, _WITHOUT_LIBRARIES, _LARGEST_WITHOUT_LIBRARIES)
    alone = jax.sharding.get_abstract_mesh().empty
    if not (_TRIED and plain and alone and without_libraries()):
        return compute(memory)
    called = jax.jit(compute)
    result = called(memory)
    if result.size > 2 * _LARGEST_WITHOUT_LIBRARIES or _hoists(called.trace(memory).jaxpr):
        return result
    return set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false")


def _hoists(jaxpr: Any) -> bool:
    """Whether JAX would make a large constant an argument, which XLA might find no use for."""
    if not jax.config.values.get("jax_use_simplified_jaxpr_constants"):
        return False
    most = jax.config.values.get("jax_embedded_constants_max_bytes", 0)
    held = (getattr(constant, "nbytes", 0) for constant in getattr(jaxpr, "consts", ()))
    inner = (inner for equation in jaxpr.eqns for inner in jaxprs_in_params(equation.params))
    return max(held, default=0) > most or any(map(_hoists, inner))


def _is_plain(jaxpr: Any, names: frozenset[str] = _PLAIN, largest: int = _LARGEST) -> bool:
    return all(
        (equation.primitive.name in names or is_summable(equation))
        and all(_is_small(v.aval, largest) for v in (*equation.invars, *equation.outvars))
        and all(_is_plain(inner, names, largest) for inner in jaxprs_in_params(equation.params))
        for equation in jaxpr.eqns
    )


def _is_small(array: Any, largest: int = _LARGEST) -> bool:
    return str(getattr(array, "dtype", None)) in _DTYPES and array.size <= largest


def _as_words(array: Array) -> Array:
    """The bits of each entry, in the widest unsigned type."""
    array = jnp.ravel(array)
    if array.dtype != bool:
        array = lax.bitcast_convert_type(array, f"uint{8 * array.dtype.itemsize}")
    return array.astype(jax.dtypes.canonicalize_dtype("uint64"))


def _from_words(words: Array, shapes: list[Any]) -> list[Array]:
    def restore(piece: Array, dtype: Any) -> Array:
        if jnp.issubdtype(dtype, bool):
            return piece != 0
        return lax.bitcast_convert_type(piece.astype(f"uint{8 * dtype.itemsize}"), dtype)

    pieces = zip(lax.split(words, [shape.size for shape in shapes]), shapes, strict=True)
    return [restore(piece, shape.dtype).reshape(shape.shape) for piece, shape in pieces]
