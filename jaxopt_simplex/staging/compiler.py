"""What the package asks of XLA's CPU compiler, and when it may ask.

None of these settings may change what a function computes: `tests/ecosystem` compares them with
plain `jax.jit` on awkward programs.
"""

import contextlib
import functools
import os
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
from jax.extend.core import get_opaque_trace_state


@functools.cache
def _untraced() -> Any:
    # A new thread has no trace, even if the first solve is inside one.
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(get_opaque_trace_state).result()


def at_top_level() -> bool:
    """Whether the caller is outside every JAX transformation."""
    return bool(get_opaque_trace_state() == _untraced())


def inside_jit() -> bool:
    """Whether a program is being built, where under a bare `grad` or `vmap` it would run."""
    return not at_top_level() and isinstance(jax.lax.iota("int32", 1), jax.core.Tracer)


def one_source_location() -> Any:
    """A context in which all operations have the caller's location, which is quicker to trace."""
    try:
        from jax.extend import source_info_util

        return source_info_util.user_context(source_info_util.current().traceback)
    except (ImportError, AttributeError):
        return contextlib.nullcontext()


@functools.cache
def accepted(**options: Any) -> dict[str, Any]:
    """Those of the compiler's `options` that this XLA has. A trial of one compiles for 15 ms."""
    try:
        jax.jit(lambda: None).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        if len(options) == 1:
            return {}
        return {name: value for name, value in options.items() if accepted(**{name: value})}
    return options


def compiler_options(optimised: bool = True) -> dict[str, Any]:
    """What shortens a solve or its compilation on a CPU, as far as this XLA has it.

    Code that seldom runs need not be `optimised`.
    """
    if jax.default_backend() != "cpu":
        return {}
    options: dict[str, Any] = {
        # The older kernel generator compiles in half the time.
        "xla_cpu_use_fusion_emitters": False,
        # Cutting the code into 32 parts takes longer than a few cores win back.
        "xla_cpu_parallel_codegen_split_count": min(4 * (os.cpu_count() or 1), 32),
    }
    # LLVM's level 2 compiles in a sixth less time, and its code runs within 2% of level 3's.
    if not jax.config.values.get("jax_disable_most_optimizations"):
        options["xla_backend_optimization_level"] = 2 if optimised else 0
    return accepted(**options)


def without_libraries() -> dict[str, Any]:
    """The options that keep XLA from handing products and sums to a library, or else none."""
    device = jax.config.values["jax_default_device"] or jax.default_backend()
    chosen = any(name in os.environ.get("XLA_FLAGS", "") for name in ("onednn", "xnn", "ynn"))
    if getattr(device, "platform", device) != "cpu" or chosen:
        return {}
    return accepted(xla_cpu_experimental_ynn_fusion_type="")
