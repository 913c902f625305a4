"""Global optimisation in JAX. With no arguments, a demo of the three papers' examples."""

import argparse
import os
import sys
from collections.abc import Callable, Sequence

from . import __version__
from .blend import command


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, or else the demo, and return the exit code."""
    parser = argparse.ArgumentParser(prog="jaxopt-simplex", description=__doc__)
    parser.add_argument("--version", action="version", version=f"jaxopt_simplex {__version__}")
    command.declare(parser.add_subparsers(dest="command"))
    options = parser.parse_args(arguments)
    if options.command == "blend":
        return _quietly_piped(lambda: command.run(options))
    from . import _demo  # only the demo waits for JAX

    _demo.run()
    return 0


def _quietly_piped(run: Callable[[], int]) -> int:
    """`run()`, with no traceback if the reader of its output leaves early, as `head` does."""
    try:
        code = run()
        sys.stdout.flush()
    except BrokenPipeError:
        # Python flushes once more as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    return code


if __name__ == "__main__":
    sys.exit(main())
