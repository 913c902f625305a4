"""One solve in a few lines, for `print`."""

import textwrap
from typing import Any

import jax
import numpy as np

from .status import Status


def summary(result: Any) -> str:
    """The status, the value, x, and where the evaluations went."""
    status, nfev = Status(int(result.status)), int(result.nfev)
    value = f"{float(result.fun):.8g}"
    if result.fun_stderr is not None:
        value += f" ± {float(result.fun_stderr):.2g}"
    lines = [f"{status.name} after {nfev:,} evaluations: fun = {value}"]
    for name in ("x", "stderr"):
        if (tree := getattr(result, name, None)) is not None:
            lines.append(f"{name} = {jax.tree.map(_Short, tree)}")
    if result.violation:
        lines.append(f"violation = {float(result.violation):.3g}")
    if result.stages is not None:
        lines.append(_efforts(result.stages, nfev, len(result.restart_fun)))
    return "\n".join([*lines, textwrap.fill(result.message, 100)])


def _efforts(stages: Any, nfev: int, restarts: int) -> str:
    spent = {name: int(effort.nfev) for name, effort in stages.items() if effort.nfev}
    rest = "the test of the result" if restarts == 1 else "its test and the other restarts"
    spent = dict(sorted(spent.items(), key=lambda pair: -pair[1]))
    spent[rest] = nfev - sum(spent.values())
    shares = ", ".join(f"{name} {count:,}" for name, count in spent.items() if count)
    finders = "".join(f"Found by {name}. " for name, effort in stages.items() if effort.found)
    return f"{finders}Evaluations: {shares}." if shares else finders


class _Short:
    """An array that prints on one line, also inside a dict or a list."""

    def __init__(self, array: Any) -> None:
        self.array = np.asarray(array)

    def __repr__(self) -> str:
        text = np.array2string(self.array, 10**6, 6, threshold=12, edgeitems=4)
        return " ".join(text.split())
