"""A black box together with its `jac`, as one function whose value is a table."""

import math
from typing import Any

import numpy as np
from jax.tree_util import treedef_is_leaf

from ..core.checks import unmasked
from ..core.problem import Need
from ..staging.tracing import flat_residuals
from ..tasks.outside import Shapes
from .black_box import BlackBox
from .evaluation import Function


def function_for(
    name: str,
    box: BlackBox,
    args: tuple[Any, ...],
    shape: tuple[int, ...],
    need: Need,
    shapes: Shapes,
) -> Function:
    """The black box as a solve calls it for this need."""
    if need == Need.VALUES:
        return Function(name, box, args, shape)
    rows, size = math.prod(shape), sum(map(math.prod, shapes.leaves))
    table = _Table(name, box.both, box.vectorized, rows, shapes)
    return Function(name, _WithJac(box, table), args, (rows * (1 + size),))  # type: ignore[arg-type]


class _WithJac:
    """A black box with another `fun`. It shares the rest, such as an executor that is replaced."""

    def __init__(self, box: BlackBox, fun: Any) -> None:
        self._box, self.fun = box, fun

    def __getattr__(self, name: str) -> Any:
        return getattr(self._box, name)


class _Table:
    """Each value followed by its derivatives, as one vector. It can be sent to a worker."""

    def __init__(self, name: str, both: Any, vectorized: bool, rows: int, shapes: Shapes) -> None:
        self.name, self.both, self.vectorized = name, both, vectorized
        self.rows, self.shapes = rows, shapes

    def __call__(self, x: Any, *args: Any) -> np.ndarray:
        structure = self.shapes.structure
        lead = structure.flatten_up_to(x)[0].shape[:1] if self.vectorized else ()
        value, jac = self.both(x, *args)
        if self.name == "residuals" and not lead:
            value = flat_residuals(np, value)
        try:
            leaves = [jac] if treedef_is_leaf(structure) else structure.flatten_up_to(jac)
        except ValueError as error:
            raise ValueError(f"The jac of {self.name} must mirror x: {error}") from None
        columns = [self._columns(self.name, value, lead, ())]
        for leaf, shape in zip(leaves, self.shapes.leaves, strict=True):
            leaf = leaf.toarray() if hasattr(leaf, "toarray") else leaf
            columns.append(self._columns(f"The jac of {self.name}", leaf, lead, shape))
        return np.concatenate(columns, axis=-1).reshape(*lead, -1)

    def _columns(self, what: str, given: Any, lead: Any, shape: tuple[int, ...]) -> np.ndarray:
        array, size = unmasked(given), math.prod(shape)
        if array.dtype.kind not in "fiub":
            raise TypeError(f"{what} must return real numbers, not {given!r:.60}.")
        expected = (*lead, *((self.rows,) if self.rows > 1 else ()), *shape)
        # A transposed Jacobian has the right size.
        transposed = size > 1 and array.ndim > 1 and array.shape[-len(shape) :] != shape
        if array.size != math.prod(expected) or transposed:
            raise ValueError(f"{what} must return shape {expected}, not {array.shape}.")
        return array.reshape(*lead, self.rows, size)
