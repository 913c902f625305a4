"""A hint that makes XLA compile a small loop into one CPU kernel.

XLA runs a loop's body as separate kernels, at 50 ns or more each, unless the whole loop is tiny.
A two-variable Nelder–Mead solve is just too large for that, and ran 30 times slower for it. The
hint is the attribute that XLA itself gives to tiny loops. It is given only to programs of plain
arithmetic on small arrays, since XLA cannot put library calls or collectives in such a kernel.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.custom_batching import custom_vmap
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import jaxprs_in_params

T = TypeVar("T")

#: The most numbers in any array of the program.
_LARGEST = 256
_PLAIN = frozenset(
    """abs add and argmax argmin atan2 bitcast_convert_type broadcast_in_dim ceil clamp closed_call
    concatenate convert_element_type copy cos custom_jvp_call div dynamic_slice eq exp expm1 floor
    ge gt integer_pow iota is_finite jit le log log1p logistic lt max min mul ne neg not or pad pow
    reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum rem reshape rev round rsqrt
    scan select_n shift_left shift_right_logical sign sin slice split sqrt square squeeze stack
    optimization_barrier stop_gradient sub tan tanh tile transpose unstack while xor""".split()  # noqa: SIM905
)


def suits_kernel(numbers: int) -> bool:
    """Whether a loop whose largest array holds this many numbers may become one kernel."""
    mesh = jax.sharding.get_abstract_mesh()
    alone = jax.device_count() == 1 or (bool(mesh.axis_names) and mesh.are_all_axes_manual)
    return numbers <= _LARGEST and jax.default_backend() == "cpu" and alone


def one_kernel(compute: Callable[[], T]) -> T:
    """`compute()`, as one kernel where that is safe. It cannot be differentiated."""
    if not suits_kernel(1):
        return compute()
    program, shapes = jax.make_jaxpr(compute, return_shape=True)()

    def plain(constants: list[Any]) -> list[Any]:
        return jax.core.eval_jaxpr(program.jaxpr, constants)

    @custom_vmap
    def hinted(constants: list[Any]) -> list[Any]:
        return set_xla_metadata(
            jax.jit(plain)(constants), xla_cpu_small_call="true", inlineable="false"
        )

    @hinted.def_vmap
    def batched(size: int, mapped: list[Any], constants: list[Any]) -> tuple[Any, Any]:
        # A batch is no longer small.
        axes = [0 if flag else None for flag in mapped[0]]
        results = jax.vmap(plain, (axes,), axis_size=size)(constants)
        return results, [True] * len(results)

    run = hinted if _is_plain(program.jaxpr) else plain
    return jax.tree.unflatten(jax.tree.structure(shapes), run(list(program.consts)))


def _is_plain(jaxpr: Any) -> bool:
    return all(
        equation.primitive.name in _PLAIN
        and all(v.aval.size <= _LARGEST for v in (*equation.invars, *equation.outvars))
        and all(map(_is_plain, jaxprs_in_params(equation.params)))
        for equation in jaxpr.eqns
    )
