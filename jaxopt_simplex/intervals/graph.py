"""What is known of each array of a function over a batch of boxes, and its slopes in reverse mode.

The slopes come from the interval rules, and never from JAX's derivatives: those follow a user's
own rules and `stop_gradient`, and say nothing of jumps. Where a result is not `broken`,
f(a) − f(b) = s·(a − b) for any two points of the box and some s within its slopes.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from . import arithmetic as ia
from .arithmetic import Interval

#: From the slope of a result to its share in the slope of one operand.
Pull = Callable[[Interval], Interval]


def either(*masks: Any) -> Any:
    """`|` for masks, where False stands for one that can never hold."""
    arrays = [mask for mask in masks if mask is not False]
    return functools.reduce(jnp.logical_or, arrays) if arrays else False


def both(a: Any, b: Any) -> Any:
    """`&` for the same."""
    return False if a is False or b is False else a & b


class Flags(NamedTuple):
    """What an interval cannot say, as masks in its shape."""

    nan: Any = False  # it may be NaN somewhere in the box
    pole: Any = False  # it may be ±inf outside the interval, by a division by a signed zero
    void: Any = False  # it is NaN all over the box
    broken: Any = False  # it may jump, or be undefined in part, so that slopes do not bound it

    def __or__(self, other: Any) -> "Flags":
        return Flags(*map(either, self, other))

    def map(self, move: Callable[[Array], Array]) -> "Flags":
        return Flags(*(mask if mask is False else move(mask) for mask in self))

    def filled(self, shape: tuple[int, ...]) -> "Flags":
        """With an array for every mask."""
        return Flags(*(jnp.broadcast_to(mask, shape) for mask in self))


@dataclasses.dataclass(eq=False)
class Node:
    """One array of the function. Its last axis is an extra one, over the boxes."""

    value: Interval
    flags: Flags = Flags()
    parents: Sequence[tuple["Node", Pull]] = ()
    #: Its exact value, if that is a float that does not depend on x.
    constant: Array | None = None
    #: The rule and the operands that made it, for rules that look at a formula's form.
    origin: tuple[Any, ...] = ("",)
    #: Whether it is an integer variable, held as a float.
    whole: bool = False
    #: Whether its slope is wanted.
    variable: bool = False
    order: int = dataclasses.field(default_factory=itertools.count().__next__)

    def __post_init__(self) -> None:
        self.parents = [(node, pull) for node, pull in self.parents if node.varies]

    @property
    def varies(self) -> bool:
        return self.variable or bool(self.parents)

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the function's own array."""
        return self.value.lo.shape[:-1]

    def but(self, value: Interval | None = None, flags: Flags | None = None) -> "Node":
        """The same quantity, with something else known of it."""
        value = self.value if value is None else value
        return Node(value, self.flags if flags is None else flags, [(self, lambda slope: slope)])


def constant(array: Any, like: Array) -> Node:
    """An array that does not depend on x, for the boxes and in the precision of `like`."""
    array = jnp.asarray(array)
    number = jnp.broadcast_to(array.astype(like.dtype)[..., None], (*array.shape, like.shape[-1]))
    if jnp.issubdtype(array.dtype, jnp.floating):
        nan = jnp.isnan(number)
        return Node(ia.point(number), Flags(nan, False, nan, nan), constant=number)
    exact = jnp.abs(number) < 2.0 ** (jnp.finfo(like.dtype).nmant + 1)
    return Node(Interval(ia.down(number, exact=exact), ia.up(number, exact=exact)))


def number(value: float, like: Node) -> Node:
    """An exact finite number, in the shape of another node."""
    exact = ia.full(like.value, value)
    return Node(exact, constant=exact.lo)


def slopes(seeds: Iterable[tuple[Node, Interval]], inputs: Sequence[Node]) -> list[Interval]:
    """The slopes in `inputs` of a weighted sum of nodes."""
    found: dict[Node, Interval] = {}

    def gain(node: Node, slope: Interval) -> None:
        found[node] = ia.add(found[node], slope) if node in found else slope

    for node, weight in seeds:
        gain(node, weight)
    reached, waiting = set(found), list(found)
    while waiting:
        new = {parent for parent, _ in waiting.pop().parents} - reached
        reached |= new
        waiting += new
    for node in sorted(reached, key=lambda node: -node.order):
        for parent, pull in node.parents:
            gain(parent, pull(found[node]))
    return [found[node] if node in found else ia.full(node.value, 0) for node in inputs]
