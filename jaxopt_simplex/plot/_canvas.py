"""What the plots share: axes, labels, and finding a method's details in a result."""

from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes

from ..core.result import Result

T = TypeVar("T")

#: The most curves that get a line in a legend.
MAX_NAMED = 8


def axes(ax: Axes | None, size: tuple[float, float] = (6, 4)) -> Axes:
    """`ax`, or those of a new figure."""
    if ax is None:
        return pyplot.subplots(figsize=size, layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise TypeError(f"ax must be matplotlib axes or None, not {type(ax).__name__}.")
    return ax


def literal(name: Any) -> str:
    """A user's name as text that matplotlib will not read as a formula."""
    return str(name).replace("$", r"\$")


def labels(names: Sequence[Any] | None, count: int) -> list[str]:
    """A label for each of `count` variables."""
    if names is None:
        return [f"$x_{{{i + 1}}}$" for i in range(count)]
    if isinstance(names, str) or len(names) != count:
        raise ValueError(f"names must hold one name for each of the {count} variables.")
    return [literal(name) for name in names]


def legend(ax: Axes, entries: Sequence[tuple[Any, str]]) -> None:
    """A legend above the axes, where it hides nothing. Names may start with an underscore."""
    if entries:
        handles, texts = zip(*entries, strict=True)
        box = ax.legend(
            handles,
            ["-"] * len(texts),
            loc="lower center",
            bbox_to_anchor=(0.5, 1),
            ncols=len(texts) if len(texts) <= 5 else 4,
            frameon=False,
            fontsize="small",
            columnspacing=1.2,
            handletextpad=0.5,
        )
        for item, text in zip(box.get_texts(), texts, strict=True):
            item.set_text(text)


def single(result: Any) -> Result:
    """The result of one solve, on the host."""
    if not isinstance(result, Result):
        raise TypeError(f"result must be a js.Result, not {type(result).__name__}.")
    if np.ndim(result.fun):
        raise ValueError("result is a batch. Take one with jax.tree.map(lambda a: a[i], result).")
    return jax.device_get(result)


def find(result: Result, kind: type[T]) -> T | None:
    """The last details of this kind in a result, those of a chain's stages included."""
    leaves = jax.tree.leaves(single(result).details, is_leaf=lambda node: isinstance(node, kind))
    return next((leaf for leaf in reversed(leaves) if isinstance(leaf, kind)), None)


def require(result: Result, kind: type[T], method: str) -> T:
    """As `find`, or a ValueError that names the method to run."""
    details = find(result, kind)
    if details is None:
        raise ValueError(f"result must come from a solve with method=js.{method}().")
    return details


def columns(stack: Any) -> np.ndarray:
    """A stack of x as a matrix, with a column for each variable."""
    return np.hstack([np.reshape(leaf, (len(leaf), -1)) for leaf in jax.tree.leaves(stack)])
