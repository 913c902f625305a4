"""Every evaluation that a `Search` is told: its room in the state, and the user's view of it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.arrays import PyTree
from ..core.checks import is_traced
from ..methods.archive import Archive
from ..staging.cache import compiled

#: A new table has room for `max_evals`, or else for this many rows.
_USUAL_ROWS = 1024
#: Each `tell` copies the table, so a new one holds no more variables' values than this.
_MOST_NUMBERS = 2**18
#: Where a point lies: in the domain, outside it by no more than an error of weighing, or beyond.
INSIDE, NEAR, FAR = range(3)


class Evaluations(NamedTuple):
    """A table, or a batch for it. The first `length` rows count."""

    x: Any  # as it was told, flat and in the user's units
    points: Any  # the same in the search's coordinates
    place: Any
    blur: Any  # how far a near point may be from the one that was meant
    fun: Any
    constraints: Any
    length: Any

    @classmethod
    def empty(cls, rows: int, size: int, constraints: int, dtype: Any) -> "Evaluations":
        points, *measured = Archive.empty(rows, size, constraints, dtype)
        return cls(points, points, jnp.zeros(rows, jnp.int32), points[:, 0], *measured)

    @property
    def archive(self) -> Archive:
        return Archive(self.points, self.fun, self.constraints, self.length)


@compiled
def append(table: Evaluations, batch: Evaluations) -> Evaluations:
    """The table with the rows of a batch, as far as there is room."""
    rows, lanes = len(table.fun), jnp.arange(len(batch.fun), dtype=jnp.int32)
    places: Array = jnp.where(lanes < batch.length, table.length + lanes, rows)
    columns = jax.tree.map(lambda a, b: a.at[places].set(b, mode="drop"), table[:-1], batch[:-1])
    return Evaluations._make([*columns, jnp.minimum(table.length + batch.length, rows)])


def room_for(length: int, max_evals: Any, columns: int) -> int:
    """The rows of a table that holds `length`: a power of two, so that few programs serve all."""
    planned = _USUAL_ROWS if max_evals is None or is_traced(max_evals) else int(max_evals)
    planned = min(planned, max(_MOST_NUMBERS // columns, 16))
    return 1 << (max(planned, length, 16) - 1).bit_length()


def resized(table: Evaluations, rows: int) -> Evaluations:
    """The filled rows of a concrete table, and empty ones after them, in NumPy arrays."""
    length = int(table.length)

    def padded(column: Any) -> Any:
        column = np.asarray(column)[:length]
        return np.pad(column, [(0, rows - length)] + [(0, 0)] * (column.ndim - 1))

    return Evaluations._make([*map(padded, table[:-1]), np.int32(length)])


class Table(dict[str, np.ndarray]):
    """A column for each variable, `fun`, and any constraints: `pandas.DataFrame` takes it.

    Attributes:
        x: The points again, as a stack in the structure of the domain, which `tell` takes.
        fun: Their values.
    """

    def __init__(self, x: PyTree, fun: np.ndarray, constraints: np.ndarray, feasible: Any) -> None:
        self.x, self.fun = x, fun
        measured = {"fun": fun}
        if feasible is not None:
            measured |= _columns("constraints", constraints) | {"feasible": feasible}
        variables: dict[str, np.ndarray] = {}
        for path, leaf in jax.tree.leaves_with_path(x):
            name = jax.tree_util.keystr(path, simple=True, separator=".")
            if not isinstance(x, dict) or name in measured or name in variables:
                name = "x" + jax.tree_util.keystr(path)
            variables |= _columns(name, leaf)
        super().__init__(variables | measured)


def _columns(name: str, stack: np.ndarray) -> dict[str, np.ndarray]:
    return {f"{name}{list(at) or ''}": stack[:, *at] for at in np.ndindex(stack.shape[1:])}
