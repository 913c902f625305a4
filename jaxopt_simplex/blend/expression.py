"""Formulas in the names of properties and components. They are parsed, and never run as code."""

import dataclasses
import functools
import math
import operator
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from .inputs import suggest

_NUMBER = re.compile(r"(\d+([.]\d*|,\d+)?|[.]\d+)(e[+-]?\d+)?", re.ASCII | re.IGNORECASE)
_OPERATOR = re.compile(r"\*\*|[-+*/^():−–×·÷]")
_SPELLINGS = {"**": "^", ":": "/", "÷": "/", "−": "-", "–": "-", "×": "*", "·": "*", "ln": "log"}
_FUNCTION = re.compile(r"(sqrt|exp|ln|log10|log|abs)(?=\s*\()", re.IGNORECASE)
_QUOTED = re.compile(r"""'([^']+)'|"([^"]+)\"""")
_ARITHMETIC = {"+": operator.add, "*": operator.mul, "/": operator.truediv}
_MAX_DEPTH = 40


@dataclasses.dataclass(frozen=True)
class Node:
    """An operator or a function with its `parts`, or else a leaf with its `value`.

    A leaf is a "number"; a "property", or its "column" blended linearly; the "amount" or the
    "share" of the component at a place; or the "cost".
    """

    kind: str
    parts: tuple["Node", ...] = ()
    value: Any = None
    written: str = dataclasses.field(default="", compare=False)

    def leaves(self) -> Iterator["Node"]:
        if not self.parts:
            yield self
        for part in self.parts:
            yield from part.leaves()

    def names(self) -> list["Node"]:
        """The leaves that are not numbers."""
        return [leaf for leaf in self.leaves() if leaf.kind != "number"]

    def replace(self, change: Callable[["Node"], "Node"]) -> "Node":
        """The formula with each leaf changed."""
        if not self.parts:
            return change(self)
        return Node(self.kind, tuple(part.replace(change) for part in self.parts))

    def times(self, factor: float) -> "Node":
        return self if factor == 1 else Node("*", (constant(factor), self))

    def evaluate(self, xp: Any, value_of: Callable[["Node"], Any]) -> Any:
        """The value, by NumPy or by jax.numpy, given those of the names."""
        if not self.parts:
            return self.value if self.kind == "number" else value_of(self)
        parts = [part.evaluate(xp, value_of) for part in self.parts]
        if self.kind in _ARITHMETIC:
            return functools.reduce(_ARITHMETIC[self.kind], parts)
        if self.kind == "^" and isinstance(parts[1], float) and parts[1] in range(-64, 65):
            return parts[0] ** int(parts[1])  # smooth at 0, and defined below it
        return getattr(xp, "power" if self.kind == "^" else self.kind)(*parts)


def constant(value: float) -> Node:
    return Node("number", value=float(value))


class Vocabulary(NamedTuple):
    """The ways to write each name. Of two that are written alike, the first is meant."""

    spellings: tuple[Mapping[str, Node], ...]
    any_case: bool

    def at(self, text: str, start: int, *, whole: bool = False) -> Node | None:
        """The longest name at a place, so that a column "Met+Cys" is not taken for a sum."""
        found = []
        for order, names in enumerate(self.spellings):
            for name, leaf in names.items():
                written = text[start : start + len(name)]
                if written != name and not (self.any_case and written.lower() == name.lower()):
                    continue
                rest = text[start + len(name) :].lstrip()
                if name and (not rest or (not whole and _OPERATOR.match(rest) and rest[0] != "(")):
                    found.append(((len(name), -order, written == name), written, leaf))
        if not found:
            return None
        rank, written, leaf = max(found, key=operator.itemgetter(0))
        rivals = {own for other, _, own in found if other == rank}
        return dataclasses.replace(leaf, written=written) if len(rivals) == 1 else None


def names_in(text: str, vocabulary: Vocabulary) -> list[Node]:
    """The names in a text that may be no formula, or hold names that are not known yet."""
    tokens = _tokens(text, vocabulary)
    return [own for own in tokens if isinstance(own, Node) and own.kind not in ("number", "?")]


def parse_formula(where: str, text: str, vocabulary: Vocabulary) -> Node:
    """The tree of a formula such as "(RON+MON)/2"."""
    tokens = list(_tokens(text, vocabulary))
    for word in (own.written for own in tokens if isinstance(own, Node) and own.kind == "?"):
        hint = suggest(word, (name for names in vocabulary.spellings for name in names))
        if re.match(r"[\d.]+\s*[^\W\d]", word):
            hint += " Write a product with *."
        if word.casefold() in ("cost", "price"):
            hint = "Limit the cost of the batch with --max-cost (max_cost=)."
        if _NUMBER.fullmatch(word):
            raise ValueError(
                f"{where}: {word!r} is in doubt or too large. Write it as 1500 or 1.5."
            )
        raise ValueError(f"{where}: there is no property {word!r:.60}. {hint}")
    parser = _Parser(f"{where}: {text!r:.80} is no formula", tokens)
    tree = parser.sum()
    if parser.tokens:
        raise parser.fault("an operator")
    return tree


def _tokens(text: str, vocabulary: Vocabulary) -> Iterator[Node | str]:
    place = 0
    while place < len(text):
        if text[place].isspace():
            place += 1
            continue
        name, number = vocabulary.at(text, place), _NUMBER.match(text, place)
        token: Node | str
        if name is not None and len(name.written) > (len(number[0]) if number else 0):
            token, length = name, len(name.written)
        elif quoted := _QUOTED.match(text, place):
            inside, length = quoted[1] or quoted[2], len(quoted[0])
            token = vocabulary.at(inside, 0, whole=True) or Node("?", written=inside)
        elif sign := _OPERATOR.match(text, place) or _FUNCTION.match(text, place):
            token, length = _SPELLINGS.get(sign[0].lower(), sign[0].lower()), len(sign[0])
        else:
            end = _OPERATOR.search(text, number.end() if number else place)
            word = text[place : end.start() if end else None].rstrip()
            token, length = _number(word) or Node("?", written=word), len(word)
        yield token
        place += length


def _number(word: str) -> Node | None:
    if not _NUMBER.fullmatch(word) or re.fullmatch(r"[1-9]\d{0,2},\d{3}", word):
        return None
    value = float(word.replace(",", "."))
    return Node("number", value=value, written=word) if math.isfinite(value) else None


class _Parser:
    """Recursive descent, with the usual precedence."""

    def __init__(self, refusal: str, tokens: list[Node | str]) -> None:
        self.refusal, self.tokens, self.depth = refusal, tokens[::-1], 0

    def fault(self, wanted: str) -> ValueError:
        found = getattr(self.tokens[-1], "written", self.tokens[-1]) if self.tokens else None
        place = f"before {found!r}" if found else "at its end"
        return ValueError(f"{self.refusal}: it needs {wanted} {place}.")

    def take(self, *signs: str) -> Any:
        return self.tokens.pop() if self.tokens and self.tokens[-1] in signs else None

    def sum(self) -> Node:
        terms = [self.product()]
        while sign := self.take("+", "-"):
            terms.append(self.product().times(-1 if sign == "-" else 1))
        return self.joined("+", terms)

    def product(self) -> Node:
        over, under = [self.power()], list[Node]()
        while sign := self.take("*", "/"):
            (over if sign == "*" else under).append(self.power())
        top = self.joined("*", over)
        return self.joined("/", [top, self.joined("*", under)]) if under else top

    def power(self) -> Node:
        self.depth += 1
        if self.depth > _MAX_DEPTH:
            raise ValueError(f"{self.refusal}: it is nested more than {_MAX_DEPTH} deep.")
        if sign := self.take("+", "-"):
            tree = self.joined("*", [constant(-1 if sign == "-" else 1), self.power()])
        else:
            tree = self.atom()
            tree = self.joined("^", [tree, self.power()]) if self.take("^") else tree
        self.depth -= 1
        return tree

    def atom(self) -> Node:
        if function := self.take("sqrt", "exp", "log", "log10", "abs"):
            return self.folded(Node(function, (self.atom(),)))
        if self.take("("):
            tree = self.sum()
            if not self.take(")"):
                raise self.fault("a closing bracket")
            return tree
        if not self.tokens or not isinstance(leaf := self.tokens[-1], Node):
            raise self.fault("a name or a number")
        self.tokens.pop()
        return leaf

    def joined(self, kind: str, parts: list[Node]) -> Node:
        if kind == "/" and parts[1] == constant(0):
            raise ValueError(f"{self.refusal}: it divides by 0.")
        return parts[0] if len(parts) == 1 else self.folded(Node(kind, tuple(parts)))

    def folded(self, tree: Node) -> Node:
        """Arithmetic on numbers alone is done here, so that what is left has a name in it."""
        if tree.names():
            return tree
        with np.errstate(all="ignore"):
            value = tree.replace(lambda leaf: Node("number", value=np.float64(leaf.value)))
            result = float(value.evaluate(np, lambda leaf: None))
        if not math.isfinite(result):
            raise ValueError(f"{self.refusal}: a part of it has no finite value.")
        return Node("number", value=result, written=f"{result:g}")


def inverted(tree: Node, result: Node) -> Node | None:
    """The formula that undoes `tree`, in terms of `result`; None unless its name occurs once."""
    if len(tree.names()) != 1:
        return None
    if not tree.parts:
        return result
    place = next(i for i, part in enumerate(tree.parts) if part.names())
    rest = (*tree.parts[:place], *tree.parts[place + 1 :])
    if tree.kind == "+":
        result = Node("+", (result, *(part.times(-1) for part in rest)))
    elif tree.kind == "*":
        result = Node("/", (result, *rest))
    elif tree.kind == "/":
        result = Node("/", (*rest, result)) if place else Node("*", (result, *rest))
    elif tree.kind == "^" and place:
        result = Node("/", (Node("log", (result,)), Node("log", rest)))
    elif tree.kind == "^":
        if not rest[0].value:
            return None
        result = Node("^", (result, constant(1 / rest[0].value)))
    elif tree.kind == "abs":
        return None
    else:
        result = {
            "sqrt": Node("^", (result, constant(2))),
            "exp": Node("log", (result,)),
            "log": Node("exp", (result,)),
            "log10": Node("exp", (result.times(math.log(10)),)),
        }[tree.kind]
    return inverted(tree.parts[place], result)
