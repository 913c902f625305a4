"""A `jit` for test programs that run for a moment, where optimising them is most of the test."""

import functools

import jax


def _accepted(option):
    try:
        jax.jit(abs, compiler_options=dict([option])).lower(1.0).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


# The second makes compilation three times faster, in the versions of XLA that have it.
_OPTIONS = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}
jit = functools.partial(jax.jit, compiler_options=dict(filter(_accepted, _OPTIONS.items())))
