"""Resumable programs, kept in this process and on disk.

JAX's own cache is keyed by the lowered program, so it saves the compiling but not the seconds of
tracing and lowering. A program made only of this package's code can be named without tracing it:
by that code, the versions and settings of JAX, the machine, and the shape of the request.
"""

import contextlib
import dataclasses
import functools
import hashlib
import os
import pathlib
import platform
import re
import sys
from collections.abc import Callable
from typing import Any

import jax
import jaxlib
import numpy as np

from ..cache import Skeleton
from . import disk
from .resumable import Resumable

_PACKAGE = __name__.partition(".")[0]
#: Settings of JAX that change no program.
_HARMLESS = re.compile("cache|log_|logging|traceback|debug_(nans|infs)|_promotion")


@jax.tree_util.register_static
class _Holder:
    program: Resumable | None = None


# Bounded, since each entry keeps its compiled programs alive.
@functools.lru_cache(maxsize=64)
def _holders(fun: Callable[..., Any], skeleton: Skeleton) -> Any:
    """Gives a new holder just when `jit` would trace anew: for new shapes, settings or devices."""
    return jax.jit(lambda numbers: _Holder())


def resumable(fun: Callable[..., Any], skeleton: Skeleton, numbers: list[Any]) -> Resumable:
    """The program for `fun(skeleton(numbers))`."""
    with jax.enable_x64(True), jax.disable_jit(False):
        holder = _holders(fun, skeleton).eval_shape(numbers)
        if holder.program is None:
            entry = _entry(fun, skeleton, numbers)
            holder.program = Resumable(lambda own: fun(skeleton(own)), numbers, entry)
    return holder.program


def _entry(fun: Callable[..., Any], skeleton: Skeleton, numbers: list[Any]) -> disk.Entry | None:
    """The program's files, if there is a cache and nothing in the key is unknown."""
    if not jax.sharding.get_abstract_mesh().empty:
        return None
    try:
        if (folder := disk.folder()) is None:
            return None
        request = _named((skeleton.structure, skeleton.fixed)), str(list(map(jax.typeof, numbers)))
        weak = [jax.typeof(number).weak_type for number in numbers]
        key = fun.__module__, fun.__qualname__, request, weak, _source(), _environment()
    except (LookupError, OSError, RuntimeError):  # the last, for a user with no home
        return None
    return disk.Entry(folder, hashlib.sha256(repr(key).encode()).hexdigest())


def _named(value: Any) -> Any:
    """`value` in terms that mean the same in every process, or else a LookupError."""
    if (
        value is None
        or type(value) in (bool, int, float, str, bytes)
        or isinstance(value, np.dtype)
    ):
        return repr(value)
    if type(value) in (tuple, list):
        return [_named(part) for part in value]
    if isinstance(value, jax.tree_util.PyTreeDef):
        return _named(value.node_data()), _named(value.children())
    kind = value if isinstance(value, type) else type(value)
    if kind.__module__.partition(".")[0] in (_PACKAGE, "builtins"):
        if kind is value:
            return kind.__module__, kind.__qualname__
        if isinstance(value, tuple):
            return _named((kind, list(value)))
        if dataclasses.is_dataclass(value):
            return _named((kind, [getattr(value, f.name) for f in dataclasses.fields(value)]))
    raise LookupError(value)


@functools.cache
def _source() -> str:
    """A digest of the package, unless a file may differ from what this process has imported."""
    root, digest = pathlib.Path(__file__).parents[2], hashlib.sha256()
    files = sorted(root.rglob("*.py"))
    try:
        for file in files:
            digest.update(repr((file.relative_to(root).parts, file.read_bytes())).encode())
        changed = max((max(s.st_mtime, s.st_ctime) for s in map(os.stat, files)), default=np.inf)
    except OSError as error:
        raise LookupError(root) from error
    if changed >= sys.modules[_PACKAGE]._IMPORTED_AT:
        raise LookupError(root)
    return digest.hexdigest()


def _environment() -> Any:
    """All else that the machine code depends on."""
    device = jax.device_put(0).device
    return (
        (sys.version, np.__version__, jax.__version__, jaxlib.__version__),
        sorted((k, repr(v)) for k, v in jax.config.values.items() if not _HARMLESS.search(k)),
        (os.cpu_count(), [os.environ.get(name) for name in ("XLA_FLAGS", "LIBTPU_INIT_ARGS")]),
        (repr(device), device.device_kind, device.client.platform_version, jax.device_count()),
        _processor(),
    )


def _processor() -> Any:
    """A folder may be shared by machines with different instructions."""
    with contextlib.suppress(OSError):
        text = pathlib.Path("/proc/cpuinfo").read_text()
        if features := re.search(r"^(flags|Features)\s*:.*", text, re.MULTILINE):
            return platform.machine(), features[0]
    return platform.machine(), platform.node()
