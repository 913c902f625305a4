"""The formulas whose limits are linear in the amounts: sums, their ratios, and indices."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np

from .expression import Node
from .index import Indexed


@dataclasses.dataclass(frozen=True, eq=False)
class Form:
    """over·(x, 1) / under·(x, 1) for the amounts x. With an `index`, that is its level."""

    over: np.ndarray
    under: np.ndarray | None = None
    index: Indexed | None = None

    @property
    def constant(self) -> bool:
        return self.under is None and not self.over[:-1].any()

    def divisor(self, x: np.ndarray) -> float:
        return 1.0 if self.under is None else self.under[:-1] @ x + self.under[-1]

    def level(self, x: np.ndarray) -> float:
        with np.errstate(all="ignore"):
            return (self.over[:-1] @ x + self.over[-1]) / self.divisor(x)

    def value(self, x: np.ndarray) -> float:
        return self.level(x) if self.index is None else self.index.value(self.level(x))

    def row(self, level: float) -> tuple[np.ndarray, float]:
        """(a, b) such that a·x − b has the sign of the form's level less this one."""
        if self.under is None:
            return self.over[:-1], level - self.over[-1]
        terms = self.over - level * self.under
        return terms[:-1], -terms[-1]

    def slope(self, x: np.ndarray) -> float:
        """How fast a·x − b rises with the value, at x."""
        return self.divisor(x) * (1 if self.index is None else self.index.slope(self.value(x)))


def form_of(
    tree: Node, size: int, total: float | None, of_name: Callable[[Node], Form | None]
) -> Form | None:
    """The form of a formula in `size` amounts, given those of its names; None if it has none."""

    def folded(terms: np.ndarray) -> np.ndarray:
        """With a fixed total, a constant is a multiple of the sum of the amounts."""
        return terms if total is None else np.append(terms[:-1] + terms[-1] / total, 0)

    def walk(node: Node) -> Form | None:
        if node.kind == "number":
            return Form(np.append(np.zeros(size), node.value))
        if not node.parts:
            return of_name(node)
        if node.kind not in operators:
            return None
        return functools.reduce(functools.partial(combine, node.kind), map(walk, node.parts))

    def combine(kind: str, a: Form | None, b: Form | None) -> Form | None:
        return None if a is None or b is None or a.index or b.index else operators[kind](a, b)

    def divide(a: Form, b: Form) -> Form | None:
        if b.constant:
            return Form(a.over / b.over[-1], a.under) if b.over[-1] else None
        if not _same(a.under, b.under) or (under := folded(b.over)).min() < 0 or not under.any():
            return None
        return Form(a.over, b.over)

    operators = {"+": _add, "*": _multiply, "/": divide}
    form = walk(tree)
    if form is None or not np.isfinite(form.over).all():
        return None
    under = None if form.under is None else folded(form.under)
    return Form(folded(form.over), under, form.index)


def _same(a: np.ndarray | None, b: np.ndarray | None) -> bool:
    return a is b if a is None or b is None else np.array_equal(a, b)


def _add(a: Form, b: Form) -> Form | None:
    a, b = (b, a) if a.constant else (a, b)
    if b.constant and a.under is not None:
        return Form(a.over + b.over[-1] * a.under, a.under)
    return Form(a.over + b.over, a.under) if _same(a.under, b.under) else None


def _multiply(a: Form, b: Form) -> Form | None:
    a, b = (b, a) if a.constant else (a, b)
    return Form(a.over * b.over[-1], a.under) if b.constant else None
