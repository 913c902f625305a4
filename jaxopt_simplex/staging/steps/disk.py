"""The folder that keeps compiled solvers from one process to the next.

Whatever goes wrong here costs only time. A file holds machine code, so it is read only if it
belongs to this user and nobody else may write to it.
"""

import contextlib
import os
import pathlib
import pickle
import re
import stat
import tempfile
import time
import zlib
from typing import Any, NamedTuple

import jax
import numpy as np
import platformdirs

VARIABLE = "JAXOPT_SIMPLEX_CACHE_DIR"
#: The names of the files that are ours, whole or half written. No other is ever deleted.
_OURS = re.compile(r"solver-[0-9a-f]{64}-\w+(\.\w+\.part)?")


def folder() -> pathlib.Path | None:
    """The user's cache, unless it is turned off."""
    chosen = os.environ.get(VARIABLE)
    if chosen is None:
        return platformdirs.user_cache_path("jaxopt_simplex", appauthor=False)
    return pathlib.Path(os.path.expanduser(chosen)).absolute() if chosen else None


class Entry(NamedTuple):
    """The files of one program."""

    folder: pathlib.Path
    key: str
    capacity: int = 2**29  # of the folder, in bytes; the files used longest ago make room
    abandoned: float = 3600  # the seconds after which a half-written file is deleted

    def load(self, name: str) -> Any:
        """What was saved, or None if that is missing, foreign or damaged."""
        path = self._path(name)
        try:
            # Without blocking, in case the name is a pipe's.
            flags = getattr(os, "O_NONBLOCK", 0)
            with open(path, "rb", opener=lambda file, mode: os.open(file, mode | flags)) as file:
                if not _is_private(os.fstat(file.fileno())):
                    return None
                # zlib's checksum shows damage, and the name a file that was renamed.
                saved_as, value = pickle.loads(zlib.decompress(file.read()))
        except Exception:
            return None
        with contextlib.suppress(OSError):
            os.utime(path)
        return value if saved_as == path.name else None

    def save(self, name: str, value: Any) -> None:
        """Write a file whole or not at all."""
        path, scratch = self._path(name), None
        try:
            data = zlib.compress(pickle.dumps((path.name, value)), 1)
            self.folder.mkdir(0o700, parents=True, exist_ok=True)
            self._make_room(len(data))
            handle, scratch = tempfile.mkstemp(".part", f"{path.name}.", self.folder)
            with open(handle, "wb") as file:
                file.write(data)
            os.replace(scratch, path)
        except Exception:
            if scratch is not None:
                with contextlib.suppress(OSError):
                    os.unlink(scratch)

    def load_step(self, name: str) -> Any:
        """An executable, on the default device."""
        saved = self.load(name)
        if saved is None:
            return None
        try:
            from jax.experimental import serialize_executable

            with jax.enable_x64(True):
                if b"lapack_" in saved[0]:
                    # JAX binds LAPACK when it first lowers a call of it. Without that, XLA aborts.
                    matrix = jax.ShapeDtypeStruct((2, 2), np.float32)
                    jax.jit(jax.lax.linalg.cholesky).lower(matrix)
                device = jax.device_put(0).device
                place = {"backend": device.client, "execution_devices": [device]}
                return serialize_executable.deserialize_and_load(*saved, **place)
        except Exception:
            return None

    def save_step(self, name: str, compiled: Any) -> None:
        with contextlib.suppress(Exception):
            from jax.experimental import serialize_executable

            self.save(name, serialize_executable.serialize(compiled))

    def _path(self, name: str) -> pathlib.Path:
        return self.folder / f"solver-{self.key}-{name}"

    def _make_room(self, needed: int) -> None:
        files = []
        for file in os.scandir(self.folder):
            with contextlib.suppress(OSError):  # another process may have deleted it
                files += [(file.stat(), file)] if _OURS.fullmatch(file.name) else []
        for status, file in sorted(files, key=lambda pair: -pair[0].st_mtime):
            needed += status.st_size
            left = file.name.endswith(".part") and time.time() - status.st_mtime > self.abandoned
            if left or needed > self.capacity:
                with contextlib.suppress(OSError):
                    os.unlink(file)


def _is_private(status: os.stat_result) -> bool:
    if not hasattr(os, "geteuid"):  # on Windows, the user's own folder is private by its ACL
        return True
    shared = status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    return stat.S_ISREG(status.st_mode) and status.st_uid == os.geteuid() and not shared
