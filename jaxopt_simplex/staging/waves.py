"""Keeping XLA from computing a gradient's sines and cosines again and again.

XLA takes both for cheap, and copies them into every kernel that reads them, yet on a CPU each is a
call of the C library. The gradient of three nested sines ran five times slower for it. The
operations and their order stay as they are.
"""

from collections.abc import Iterator
from typing import Any

import jax
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Literal

from ..core.arrays import once
from .jaxprs import followed, replaced

#: Each costs two kernels in every copy of the gradient, so a function with more is left alone.
_MOST = 12


@jax.custom_jvp
def _once(x: Array) -> Array:
    """`once`, with no mark on its derivative: JAX 0.12 cannot transpose that."""
    return once(x)


_once.defjvp(lambda primals, tangents: (_once(*primals), tangents[0]))


@jax.custom_jvp
def _sin(x: Array) -> Array:
    return lax.sin(x)


@jax.custom_jvp
def _cos(x: Array) -> Array:
    return lax.cos(x)


@_sin.defjvp
def _sin_rule(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return _once(lax.sin(*primals)), lax.mul(tangents[0], _once(lax.cos(*primals)))


@_cos.defjvp
def _cos_rule(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return _once(lax.cos(*primals)), lax.neg(lax.mul(tangents[0], _once(lax.sin(*primals))))


_WAVES = {"sin": _sin, "cos": _cos}


def with_single_waves(jaxpr: Any, leaves: int) -> Any:
    """The same program, computing each sine and cosine once. Its last `leaves` inputs are x."""
    varying = [False] * (len(jaxpr.invars) - leaves) + [True] * leaves
    return _marked(jaxpr, varying) if 0 < sum(1 for _ in _waves(jaxpr)) <= _MOST else jaxpr


def _is_wave(equation: Any) -> bool:
    if equation.primitive.name not in _WAVES or isinstance(equation.invars[0], Literal):
        return False
    array = equation.invars[0].aval
    plain = array == jax.core.ShapedArray(array.shape, array.dtype)
    return (
        plain and str(array.dtype) in ("float32", "float64") and not any(equation.params.values())
    )


def _waves(jaxpr: Any) -> Iterator[Any]:
    """Those outside loops, which keep what their derivatives need anyway."""
    for equation in jaxpr.eqns:
        if equation.primitive.name == "jit":
            yield from _waves(equation.params["jaxpr"].jaxpr)
        elif _is_wave(equation):
            yield equation


def _marked(jaxpr: Any, varying: list[bool]) -> Any:
    steps = []
    for step, touched in followed(jaxpr, varying):
        if _is_wave(step):
            # A wave of the data alone would be computed again for each point of a batch.
            wave = _WAVES[step.primitive.name]
            steps += replaced(step, wave if any(touched) else lambda x, f=wave.fun: _once(f(x)))
        elif step.primitive.name == "jit" and any(_waves((inner := step.params["jaxpr"]).jaxpr)):
            closed = ClosedJaxpr(_marked(inner.jaxpr, touched), inner.consts)
            steps.append(step.replace(params=step.params | {"jaxpr": closed}))
        else:
            steps.append(step)
    return jaxpr.replace(eqns=steps)
