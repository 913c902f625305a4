"""The user's JAX functions, compiled apart from the solver for each need and in two widths."""

import functools
from typing import Any

import jax
import numpy as np

from ..core.problem import Need
from ..staging.cache import Skeleton, split
from ..staging.steps.run import Unprepared, debugging, plainly
from ..staging.waiting import apart
from ..tasks.outside import Formulas
from .call import Request


class Evaluator:
    """Gives the rows of `formulas` at any batch: by one point, or by pieces of `width` points."""

    def __init__(self, formulas: Formulas, width: int) -> None:
        self._numbers, self._skeleton = split(formulas)
        self._numbers = jax.device_put(self._numbers)
        self._width, self._dtype, self._debugging = width, formulas.outside.dtype, debugging()
        device = jax.device_put(0).device
        with jax.disable_jit(False):
            shelves = _shelves(self._skeleton, device)
            self._programs = shelves.eval_shape(self._numbers).programs

    def __call__(self, need: Need, request: Request) -> np.ndarray:
        """It may raise `Unprepared`. The rows of points that are not wanted mean nothing."""
        arrays = [request.points] + [request.weights] * (request.weights is not None)
        if len(request.points) in (1, self._width):
            return self._piece(need, arrays)
        wanted, width = request.wanted.nonzero()[0], min(self._width, len(request.points))
        width, table = self._width if width > 1 else 1, None
        for first in range(0, len(wanted), width):
            lanes = wanted[first : first + width]
            padded = lanes if len(lanes) == width else np.resize(lanes, width)
            piece = self._piece(need, [array[padded] for array in arrays])
            if table is None:
                table = np.zeros((len(request.points), *piece.shape[1:]), piece.dtype)
            table[lanes] = piece[: len(lanes)]
        assert table is not None
        return table

    def _piece(self, need: Need, arrays: list[np.ndarray]) -> np.ndarray:
        program = self._programs.get((need, len(arrays[0])))
        if program is None:
            raise Unprepared(functools.partial(self._compile, need, arrays))
        arrays = [array.astype(self._dtype, copy=False) for array in arrays]
        if self._debugging:
            return np.asarray(plainly(program, self._numbers, *arrays))
        return np.asarray(program(self._numbers, *arrays))

    def _compile(self, need: Need, arrays: list[np.ndarray]) -> None:
        def table(numbers: list[Any], *arrays: Any) -> Any:
            return self._skeleton(numbers).table(need, *arrays)

        types = [jax.ShapeDtypeStruct(array.shape, self._dtype) for array in arrays]
        lowered = plainly(jax.jit(table).lower, self._numbers, *types)
        self._programs[need, len(arrays[0])] = apart(lowered.compile)


@jax.tree_util.register_static
class _Shelf:
    def __init__(self) -> None:
        self.programs: dict[tuple[Need, int], Any] = {}


# Bounded, since each entry keeps its compiled programs alive.
@functools.lru_cache(maxsize=64)
def _shelves(skeleton: Skeleton, device: Any) -> Any:
    """Gives an empty shelf just when `jit` would trace anew: for new shapes or settings."""
    return jax.jit(lambda numbers: _Shelf())
