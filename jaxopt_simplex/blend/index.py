"""Properties that blend linearly through an index. Nothing here needs JAX."""

import contextlib
import dataclasses
import functools
import re
import sys
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .expression import Node, Vocabulary, inverted, parse_formula
from .inputs import number, suggest
from .table import Table
from .units import without_unit


@dataclasses.dataclass(frozen=True)
class Index:
    """A property that blends linearly through an index: inverse(Σ shareᵢ · transform(valueᵢ)).

    A limit on it is linear after the transform, so the blend still goes to HiGHS.

    Args:
        transform: A number p for the power law valueᵖ (0 is the logarithm), or a function.
        inverse: With a function, its inverse, written in JAX.

    >>> vapour_pressure = js.blend.Index(1.25)
    >>> viscosity = js.blend.Index(
    ...     lambda v: jnp.log(jnp.log(v + 0.8)), lambda i: jnp.exp(jnp.exp(i)) - 0.8
    ... )
    """

    transform: Any
    inverse: Callable[[Any], Any] | None = None

    def __post_init__(self) -> None:
        if callable(self.transform) != (self.inverse is not None) or not callable(
            self.inverse or len
        ):
            raise TypeError("Index takes a power, or two functions: a transform and its inverse.")
        if self.inverse is None:
            object.__setattr__(self, "transform", number("Index's power", self.transform))


def index_in(name: str, text: str) -> Index | None:
    """The index in a rule such as "index 1.25" or "index log(log(v + 0.8))"; None for any other."""
    found = re.fullmatch(r"(?i)(?:blending )?(?:index|power)(?![^\W\d]) ?[:=^]? ?(.+)|\^(.+)", text)
    if found is None:
        return None
    body, variable = found[1] or found[2], Node("property", value=name)
    if body.strip("() ").casefold() in ("log", "ln"):
        return Index(0)
    spellings = dict.fromkeys(("v", "x", name, without_unit(name)), variable)
    tree = parse_formula(f"rules: {name!r}", body, Vocabulary((spellings,), any_case=True))
    if tree.kind == "number":
        return Index(tree.value)
    inverse = inverted(tree, variable)
    if inverse is None:
        raise ValueError(
            f"rules: the index {body!r} of {name!r} cannot be undone. Write the value, v, once."
        )
    return Index(_Function(tree), _Function(inverse))


@dataclasses.dataclass(frozen=True)
class _Function:
    """A formula of one variable, for a NumPy number or a JAX array."""

    tree: Node

    def __call__(self, value: Any) -> Any:
        xp = np if isinstance(value, float | np.ndarray) else sys.modules["jax"].numpy
        return self.tree.evaluate(xp, lambda _: value)


@contextlib.contextmanager
def _in_float64() -> Iterator[None]:
    """A user's transform may be written in JAX, and be called while that is tracing."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(np.errstate(all="ignore"))
        if jax := sys.modules.get("jax"):
            stack.enter_context(jax.enable_x64(True))
            stack.enter_context(jax.ensure_compile_time_eval())
        yield


class Indexed:
    """An `Index` joined to its column. A `level` is an index, signed to rise with the value."""

    def __init__(self, name: str, rule: Index, table: Table) -> None:
        if name not in table.properties:
            raise ValueError(
                f"rules: an Index needs a column {name!r}. {suggest(name, table.properties)}"
            )
        self.rule, self.values = rule, table.properties[name]
        # A power is taken of values near 1, which keeps a steep one within float32.
        self.size = np.abs(self.values).max() or 1.0
        self.indices = np.array([self._transform(value) for value in self.values])
        back = np.array([self._inverse(index) for index in self.indices])
        for i in np.flatnonzero(~(np.isfinite(self.indices) & self._close(back, self.values))):
            raise ValueError(
                f"components: row {table.names[i]!r}, column {name!r} is {self.values[i]:g}, which "
                f"its Index turns to {self.indices[i]:g} and back to {back[i]:g}. Check the value, "
                "and that inverse undoes transform."
            )
        rise = self.indices[self.values.argmax()] - self.indices[self.values.argmin()]
        self.sign = -1.0 if rise < 0 else 1.0
        self.chord = abs(rise) / np.ptp(self.values) if rise else 1.0

    @functools.cached_property
    def monotone(self) -> bool:
        """Whether a limit on the value is one on the level. 1/v fails if v changes sign."""
        grid = np.unique([*np.linspace(self.values.min(), self.values.max(), 33), *self.values])
        levels = np.array([self.level(value) for value in grid])
        back = np.array([self.value(level) for level in levels])
        return bool((np.diff(levels) >= 0).all() and self._close(back, grid).all())

    def level(self, value: float) -> float:
        """No mixture lies beyond the pure components, so there a straight line serves."""
        inside = float(np.clip(value, self.values.min(), self.values.max()))
        return self.sign * self._transform(inside) + self.chord * (value - inside)

    def value(self, level: float) -> float:
        return self._inverse(np.clip(self.sign * level, self.indices.min(), self.indices.max()))

    def slope(self, value: float) -> float:
        """The derivative of the level."""
        step = 1e-6 * (abs(value) or self.size)
        low, high = np.clip([value - step, value + step], self.values.min(), self.values.max())
        return (self.level(high) - self.level(low)) / (high - low) if high > low else self.chord

    def _close(self, back: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.abs(back - values) <= 1e-3 * np.abs(values) + 1e-6 * self.size

    def _transform(self, value: float) -> float:
        own, given = self.rule.transform, np.float64(value)
        with _in_float64():
            if callable(own):
                return float(own(given))
            return float((given / self.size) ** own if own else np.log(given))

    def _inverse(self, index: float) -> float:
        power, given = self.rule.transform, np.float64(index)
        with _in_float64():
            if self.rule.inverse is not None:
                return float(self.rule.inverse(given))
            return float(self.size * given ** (1 / power) if power else np.exp(given))
