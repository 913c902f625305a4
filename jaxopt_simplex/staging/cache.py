"""Calling a function of arbitrary pytrees through `jit`, so that new numbers do not recompile."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from ..core.arrays import PyTree
from .compiler import at_top_level, compiler_options
from .fingerprint import ByIdentity
from .program import OURS, Program, trace_program

T = TypeVar("T")


def _squares(whole: int) -> bool:
    """Whether a Python int is safe to trace: unlike Python's, JAX's products of it could wrap."""
    return whole * whole < 2 ** (63 if jax.enable_x64.value else 31)


def _is_number(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufc" or jax.dtypes.issubdtype(leaf.dtype, np.floating)
    return isinstance(leaf, jax.Array | float | complex) or (type(leaf) is int and _squares(leaf))


def _hashable(leaf: Any) -> tuple[type, Any]:
    try:
        hash(leaf)
    except TypeError:
        return ByIdentity, ByIdentity(leaf)
    return type(leaf), leaf


@dataclasses.dataclass(frozen=True)
class Skeleton:
    """A pytree with its numbers taken out. Call it with numbers to rebuild the tree."""

    structure: Any
    fixed: tuple[tuple[type, Any] | None, ...]

    def __call__(self, numbers: list[Any]) -> PyTree:
        supply = iter(numbers)
        leaves = [next(supply) if slot is None else slot[1] for slot in self.fixed]
        return self.structure.unflatten(a.value if isinstance(a, ByIdentity) else a for a in leaves)


def split(
    tree: PyTree, is_number: Callable[[Any], bool] = _is_number
) -> tuple[list[Any], Skeleton]:
    """The numbers of `tree`, and all the rest."""
    leaves, structure = jax.tree.flatten(tree)
    fixed = tuple(None if is_number(leaf) else _hashable(leaf) for leaf in leaves)
    numbers = [leaf for leaf, slot in zip(leaves, fixed, strict=True) if slot is None]
    return numbers, Skeleton(structure, fixed)


def detached(numbers: list[Any]) -> list[Any]:
    """The numbers with copies of NumPy's arrays, which XLA would read after a call has returned."""
    return [np.array(leaf) if isinstance(leaf, np.ndarray) else leaf for leaf in numbers]


def split_fixing_ints(tree: PyTree) -> tuple[list[Any], Skeleton]:
    """As `split`, with Python ints left in the skeleton, where they can set shapes."""
    return split(tree, lambda leaf: type(leaf) is not int and _is_number(leaf))


class _Staged(NamedTuple):
    """One program, twice: only the outermost `jit` may choose compiler options."""

    nested: Any
    outermost: Any

    @property
    def here(self) -> Any:
        """The one that the caller may use."""
        return self.outermost if at_top_level() else self.nested


# Bounded, since each entry keeps its compiled programs alive.
@functools.lru_cache(maxsize=64)
def staged(fun: Callable[..., Any], *skeletons: Skeleton) -> _Staged:
    """The jitted `fun`, taking for each argument the numbers that its skeleton lacks."""

    def solve(*numbers: list[Any]) -> Any:
        return fun(*(skeleton(own) for skeleton, own in zip(skeletons, numbers, strict=True)))

    solve.__name__ = OURS
    return _Staged(jax.jit(solve), jax.jit(solve, compiler_options=compiler_options()))


def compiled(fun: Callable[..., T]) -> Callable[..., T]:
    """`jax.jit` for a function or a method: quiet, and with our options where it may have them."""
    both = functools.cache(
        lambda: _Staged(jax.jit(fun), jax.jit(fun, compiler_options=compiler_options()))
    )
    return functools.wraps(fun)(lambda *args: quietly(both().here, *args))


def quietly(call: Callable[..., T], *args: Any) -> T:
    """`call(*args)` without JAX's checks for NaN and inf, which a solve uses as markers."""
    with jax.debug_nans(False), jax.debug_infs(False):
        return call(*args)


def run_compiled(program: Program, constants: list[Any]) -> PyTree:
    """The value of a program that takes no arguments. Equal programs share one compilation."""
    numbers, skeleton = split(constants)
    return quietly(staged(_evaluate, split(program)[1], skeleton).here, [], detached(numbers))


def call_compiled(fun: Callable[[], T]) -> T:
    """`fun()`, traced afresh, and compiled only if the trace is new."""
    return run_compiled(*quietly(trace_program, fun))


def _evaluate(program: Program, constants: list[Any]) -> PyTree:
    return program(constants)
