"""Products that hold w·log w.

Near w = 0 the factors have the ranges [0, h] and [−inf, log h], whose product is unbounded however
small h is. So in a product such as w·(log w + log γ − μ), that term is taken out and bounded whole.
"""

import functools

import jax.numpy as jnp
from jax import Array

from . import elementwise as rules
from .graph import Flags, Node

#: How many operations deep to look for the logarithm.
_DEPTH = 6


def product(a: Node, b: Node) -> Node:
    """a·b, by the closest rule that its form allows."""
    return _with_logarithm(a, b, _DEPTH) or _with_logarithm(b, a, _DEPTH) or rules.mul(a, b)


def xlogy(x: Node, y: Node) -> Node:
    """x·log y, which is 0 where x is 0 and y is a number."""
    if x is y:
        return rules.xlogx(x)
    plain, zero = product(x, rules.monotone("log", y)), rules.number(0, x)
    used = rules.negation(rules.all_of(rules.equal(x, zero), rules.equal(y, y)))
    # With y positive there is no jump at x = 0.
    node = rules.by_mask(y.value.lo > 0, plain, rules.select(used, zero, plain))
    same = _same(x, y, _DEPTH)
    return node if same is None else rules.by_mask(same, rules.xlogx(x), node)


def relative_entropy(x: Node, y: Node, otherwise: Node) -> Node:
    """x·log(x/y), for the boxes in which that is all that `rel_entr` means."""
    split = rules.sub(rules.xlogx(x), rules.mul(x, rules.monotone("log", y)))
    return rules.by_mask((x.value.lo >= 0) & (y.value.lo > 0) & _numbers(x, y), split, otherwise)


def _same(a: Node, b: Node, depth: int) -> Array | None:
    """Where two nodes are one formula with equal constants, as in (1 − w)·log(1 − w).

    The constants are known only when the program runs. None if the formulas differ.
    """
    if a is b:
        return jnp.ones(a.value.lo.shape, bool)
    if a.constant is not None and b.constant is not None:
        return a.constant == b.constant
    if not depth or not a.origin[0] or a.origin[0] != b.origin[0]:
        return None
    masks = [_same(*pair, depth - 1) for pair in zip(a.origin[1:], b.origin[1:], strict=True)]
    found = [mask for mask in masks if mask is not None]
    return functools.reduce(jnp.logical_and, found) if len(found) == len(masks) else None


def _numbers(*nodes: Node) -> Array:
    doubts = (node.flags.filled(node.value.lo.shape).nan for node in nodes)
    return ~jnp.stack(list(doubts)).any(0)


def _with_logarithm(factor: Node, other: Node, depth: int) -> Node | None:
    """factor·other, if `factor` is a multiple of some w whose logarithm is a term of `other`."""
    if not factor.varies or not depth:
        return None
    if (found := _distributed(factor, other, _DEPTH)) is not None:
        return found
    match factor.origin:
        case ("neg", w) if inner := _with_logarithm(w, other, depth - 1):
            return rules.neg(inner)
        case ("mul", a, b):
            for w, rest in ((a, b), (b, a)):
                if inner := _with_logarithm(w, other, depth - 1):
                    return rules.mul(inner, rest)
    return None


def _distributed(w: Node, term: Node, depth: int) -> Node | None:
    if not depth:
        return None
    match term.origin:
        case ("log", inner) if inner is w:
            return _entropy(w)
        case ("log", inner) if (same := _same(inner, w, _DEPTH)) is not None:
            return rules.by_mask(same, _entropy(w), rules.mul(w, term))
        case ("log", inner) if inner.origin[0] == "mul" and w in inner.origin[1:]:
            rest = inner.origin[1] if inner.origin[2] is w else inner.origin[2]
            split = rules.add(_entropy(w), rules.mul(w, rules.monotone("log", rest)))
            valid = (w.value.lo >= 0) & (rest.value.lo > 0) & _numbers(w, rest)
            return rules.by_mask(valid, split, rules.mul(w, term))
        case ("neg", a) if found := _distributed(w, a, depth - 1):
            return rules.neg(found)
        case ("add", a, b):
            first, second = _distributed(w, a, depth - 1), _distributed(w, b, depth - 1)
            if first or second:
                return rules.add(first or rules.mul(w, a), second or rules.mul(w, b))
        case ("mul", a, b):
            for part, rest in ((a, b), (b, a)):
                if found := _distributed(w, part, depth - 1):
                    return rules.mul(found, rest)
    return None


def _entropy(w: Node) -> Node:
    """w·log w as it is written: NaN at 0, though its limit there serves for a bound."""
    node = rules.xlogx(w)
    return node.but(flags=node.flags | Flags(nan=w.value.lo <= 0))
