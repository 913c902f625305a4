"""Replacing a file in one step, one writer at a time, and clearing up after killed writers."""

import contextlib
import os
import re
import shutil
import sys
import time
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path

if sys.platform != "win32":
    import fcntl


def replace(path: Path, content: bytes, check: Callable[[], None]) -> None:
    """Give `path` its new content, even if the machine stops meanwhile, unless `check` raises."""
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot save {path}: its directory does not exist.")
    temporary = path.with_name(f".search-{uuid.uuid4().hex}.tmp")
    with _holding(path.parent) as alone:
        _sweep(path.parent, alone)
        try:
            with temporary.open("xb") as file:
                if path.is_file():
                    shutil.copymode(path, temporary)
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            check()
            os.replace(temporary, path)
        finally:
            temporary.unlink(missing_ok=True)


@contextlib.contextmanager
def _holding(folder: Path) -> Iterator[bool]:
    """Lock a directory, and sync it afterwards; or give False where the system cannot.

    Such a lock needs no file, and ends with its process.
    """
    with contextlib.ExitStack() as stack:
        handle, locked = None, False
        with contextlib.suppress(OSError):
            handle = os.open(folder, os.O_RDONLY)
            stack.callback(os.close, handle)
            if sys.platform != "win32":
                fcntl.flock(handle, fcntl.LOCK_EX)
                # A child that is forked meanwhile would otherwise keep the lock.
                stack.callback(fcntl.flock, handle, fcntl.LOCK_UN)
                locked = True
        yield locked
        if handle is not None:
            with contextlib.suppress(OSError):
                os.fsync(handle)


def _sweep(folder: Path, alone: bool, stale_seconds: float = 3600) -> None:
    """Delete the temporary files of saves that were killed."""
    for file in folder.glob(".*.tmp"):
        with contextlib.suppress(OSError):
            stale = time.time() - file.stat().st_mtime > stale_seconds
            if re.fullmatch(r"\.search-[0-9a-f]{32}\.tmp", file.name):
                if alone or stale:
                    file.unlink()
            # Writers of versions 1 and 2 took no lock, and chose a name that anyone might.
            elif stale and re.fullmatch(r"\.[0-9a-f]{32}\.tmp", file.name):
                with file.open("rb") as opened:
                    ours = b"checksum.npy" in opened.read(64)
                if ours:
                    file.unlink()
