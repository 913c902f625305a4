"""The rules of elementwise operations. Their operands have one shape."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from ..core.arrays import where
from . import arithmetic as ia
from . import elementary
from .arithmetic import Interval
from .graph import Flags, Node, Pull, both, either, number


def _by(slope: Callable[[], Interval]) -> Pull:
    """The chain rule. The slope is worked out only if it is asked for."""
    return lambda outer: ia.mul(outer, slope())


def _flags(*operands: Node) -> Flags:
    """Those of arithmetic, which passes NaN on, and can make it from an infinity."""
    infinite = Flags(nan=either(*(ia.unbounded(node.value) for node in operands)))
    return functools.reduce(Flags.__or__, (node.flags for node in operands), infinite)


def settled(a: Node) -> Node:
    """`a` with its poles inside its interval, for a rule that can make a number of them."""
    if a.flags.pole is False:
        return a
    return a.but(ia.unless(a.flags.pole, a.value), a.flags._replace(pole=False))


def add(a: Node, b: Node) -> Node:
    parents = [(a, lambda slope: slope), (b, lambda slope: slope)]
    return Node(ia.add(a.value, b.value), _flags(a, b), parents, origin=("add", a, b))


def neg(a: Node) -> Node:
    fixed = None if a.constant is None else -a.constant
    return Node(ia.neg(a.value), a.flags, [(a, ia.neg)], fixed, ("neg", a))


def sub(a: Node, b: Node) -> Node:
    return add(a, neg(b))


def mul(a: Node, b: Node) -> Node:
    if a is b:
        return integer_pow(a, 2)
    a, b = (a, b) if a.constant is None else (b, a)
    if (factor := b.constant) is not None:
        value, parents = ia.scale(a.value, factor), [(a, lambda slope: ia.scale(slope, factor))]
    else:
        value = ia.mul(a.value, b.value)
        parents = [(a, _by(lambda: b.value)), (b, _by(lambda: a.value))]
    return Node(value, _flags(a, b), parents, origin=("mul", a, b))


def reciprocal(a: Node) -> Node:
    value, zero = ia.reciprocal(a.value), ia.has_zero(a.value)
    value = ia.select(a.flags.pole, ia.hull(value, ia.full(value, 0)), value)
    flags = a.flags._replace(pole=False) | Flags(nan=zero, pole=zero, broken=zero)
    slope = _by(lambda: ia.neg(ia.power(value, 2)))
    return Node(value, flags, [(a, slope)], origin=("reciprocal", a))


def div(a: Node, b: Node) -> Node:
    return mul(a, reciprocal(b))


def integer_pow(a: Node, n: int) -> Node:
    if n < 0:
        return integer_pow(reciprocal(a), -n)
    if n < 2:
        return a if n else number(1, a)
    slope = _by(lambda: ia.scale(ia.power(a.value, n - 1), n))
    return Node(ia.power(a.value, n), a.flags, [(a, slope)])


def power(a: Node, b: Node) -> Node:
    a, b = settled(a), settled(b)
    x, y = a.value, b.value
    whole, value = elementary.is_whole(y), elementary.real_power(x, y)
    undefined, pole = (x.lo < 0) & ~whole, ia.has_zero(x) & (y.lo < 0)
    void = (x.hi < 0) & (x.lo > -jnp.inf) & (lax.ceil(y.lo) > y.hi)
    # NaN⁰ and 1 to the power NaN are both 1.
    rescued = either(
        both(a.flags.nan, ia.has_zero(y)), both(b.flags.nan, (x.lo <= 1) & (x.hi >= 1))
    )
    rescued = either(rescued, both(a.flags.nan, b.flags.nan))
    value = ia.select(rescued, ia.hull(value, ia.full(value, 1)), value)
    steps = ia.has_zero(x) & (y.lo <= 0) & (y.lo < y.hi)
    flags = a.flags | b.flags | Flags(undefined | pole, pole, void, undefined | pole | steps)
    if rescued is not False:
        flags = flags._replace(void=flags.void & ~rescued)

    def in_base() -> Interval:
        exact = whole & (jnp.abs(y.lo) < 2.0**22)
        less = ia.select(exact, y.map(lambda end: end - 1), ia.sub(y, ia.full(y, 1)))
        return ia.mul(y, elementary.real_power(x, less))

    in_exponent = _by(lambda: ia.mul(value, elementary.log(x)))
    return Node(value, flags, [(a, _by(in_base)), (b, in_exponent)])


def monotone(name: str, given: Node) -> Node:
    function, a = elementary.MONOTONE[name], settled(given)
    x, (first, last) = a.value, function.domain
    value, flags = function(x), a.flags
    if math.isfinite(first):
        inside = (x.lo > first) if function.poles else (x.lo >= first)
        if math.isfinite(last):
            inside &= (x.hi < last) if function.poles else (x.hi <= last)
        pole = ia.has_zero(x) if name == "rsqrt" else False
        flags |= Flags(~inside, pole, (x.hi < first) | (x.lo > last), ~inside)
    slope = _by(lambda: function.slope(ia.clip(x, first, last), value))
    return Node(value, flags, [(a, slope)], origin=(name, given))


def sin(a: Node) -> Node:
    return Node(elementary.sin(a.value), _flags(a), [(a, _by(lambda: elementary.cos(a.value)))])


def cos(a: Node) -> Node:
    slope = _by(lambda: ia.neg(elementary.sin(a.value)))
    return Node(elementary.cos(a.value), _flags(a), [(a, slope)])


def tan(a: Node) -> Node:
    value = elementary.tan(a.value)
    slope = _by(lambda: ia.add(ia.full(value, 1), ia.power(value, 2)))
    return Node(value, _flags(a) | Flags(broken=ia.unbounded(value)), [(a, slope)])


def cosh(a: Node) -> Node:
    return Node(elementary.cosh(a.value), a.flags, [(a, _by(lambda: elementary.sinh(a.value)))])


def atan2(a: Node, b: Node) -> Node:
    a, b = settled(a), settled(b)
    y, x = a.value, b.value

    def over_radius(side: Interval) -> Pull:
        return _by(lambda: ia.div(side, ia.add(ia.power(x, 2), ia.power(y, 2))))

    flags = a.flags | b.flags | Flags(broken=elementary.on_cut(y, x))
    return Node(elementary.atan2(y, x), flags, [(a, over_radius(x)), (b, over_radius(ia.neg(y)))])


def xlogx(a: Node) -> Node:
    x = a.value
    flags = a.flags | Flags(nan=x.lo < 0, void=x.hi < 0, broken=x.lo < 0)
    slope = _by(lambda: ia.add(elementary.log(x), ia.full(x, 1)))
    return Node(elementary.xlogx(x), flags, [(a, slope)])


def absolute(a: Node) -> Node:
    x = a.value

    def pull(slope: Interval) -> Interval:
        other = ia.neg(slope)
        return ia.select(x.lo >= 0, slope, ia.select(x.hi <= 0, other, ia.hull(slope, other)))

    return Node(ia.absolute(x), a.flags, [(a, pull)])


def maximum(a: Node, b: Node) -> Node:
    a, b = settled(a), settled(b)
    x, y = a.value, b.value
    first = x.lo >= y.hi
    second = ~first & (y.lo >= x.hi)

    def share(always: Array, never: Array) -> Pull:
        def pull(slope: Interval) -> Interval:
            return ia.select(always, slope, ia.masked(~never, ia.hull(slope, ia.full(slope, 0))))

        return pull

    value = Interval(lax.max(x.lo, y.lo), lax.max(x.hi, y.hi))
    return Node(value, a.flags | b.flags, [(a, share(first, second)), (b, share(second, first))])


def minimum(a: Node, b: Node) -> Node:
    return neg(maximum(neg(a), neg(b)))


def steps(rounding: Callable[[Array], Array], a: Node) -> Node:
    """An exact function that rises by jumps, such as `floor`."""
    a = settled(a)
    value = a.value.map(rounding)
    return Node(value, a.flags | Flags(broken=value.lo < value.hi))


def truncate(x: Array) -> Array:
    return where(x < 0, lax.ceil(x), lax.floor(x))


def _single(a: Node, b: Node) -> Array:
    """Whether both are one number, and the second is not zero."""
    return (a.value.lo == a.value.hi) & (b.value.lo == b.value.hi) & (b.value.lo != 0)


def remainder(a: Node, b: Node) -> Node:
    """That of a division toward zero."""
    a, b = settled(a), settled(b)
    x, size = a.value, ia.magnitude(b.value)
    rest = sub(a, mul(steps(truncate, div(a, b)), b))
    least, most = jnp.clip(x.lo, -size, 0), jnp.clip(x.hi, 0, size)
    value = ia.select(ia.has_zero(b.value), Interval(least, most), ia.clip(rest.value, least, most))
    exact = Node(ia.point(lax.rem(x.lo, b.value.lo)), a.flags | b.flags)
    return by_mask(_single(a, b), exact, rest.but(value))


def quotient(a: Node, b: Node) -> Node:
    """The division of integers, toward zero."""
    x, y = a.value.lo, b.value.lo
    single = _single(a, b) & (jnp.abs(x) < 2.0 ** (jnp.finfo(x.dtype).nmant - 1))
    exact = Node(ia.point(lax.round((x - lax.rem(x, y)) / y)))
    loose = steps(truncate, div(a, b))
    return by_mask(single, exact, loose.but(ia.unless(ia.has_zero(b.value), loose.value)))


def as_integer(a: Node, dtype: Any) -> Node:
    """A whole result of arithmetic, without the slack of rounding, and wrapped if it may be."""
    least, most = (0, 1) if dtype == jnp.bool_ else (jnp.iinfo(dtype).min, jnp.iinfo(dtype).max)
    value = Interval(lax.ceil(a.value.lo), lax.floor(a.value.hi))
    # The greatest int32 is no float32, but the number after it is.
    wraps = either((value.lo < float(least)) | (value.hi >= float(most + 1)), a.flags.nan)
    value = ia.select(
        wraps, ia.full(value, float(least), float(most + (dtype != jnp.bool_))), value
    )
    return a.but(value, Flags(broken=either(a.flags.broken, wraps)))


def truth(always: Array, possibly: Array, like: Node) -> Node:
    """A condition, as the interval of 0 for false and 1 for true."""
    dtype = like.value.lo.dtype
    return Node(
        Interval(always.astype(dtype), possibly.astype(dtype)), Flags(broken=possibly & ~always)
    )


def _compared(always: Array, possibly: Array, a: Node, b: Node) -> Node:
    """Any comparison with NaN is false."""
    flags = a.flags | b.flags
    always = always if flags.nan is False else always & ~flags.nan
    return truth(always, possibly if flags.void is False else possibly & ~flags.void, a)


def less(a: Node, b: Node) -> Node:
    a, b = settled(a), settled(b)
    return _compared(a.value.hi < b.value.lo, a.value.lo < b.value.hi, a, b)


def at_most(a: Node, b: Node) -> Node:
    a, b = settled(a), settled(b)
    return _compared(a.value.hi <= b.value.lo, a.value.lo <= b.value.hi, a, b)


def equal(a: Node, b: Node) -> Node:
    if a is b:
        yes = jnp.ones(a.value.lo.shape, bool)
        return _compared(yes, yes, a, b)
    return all_of(at_most(a, b), at_most(b, a))


def is_finite(a: Node) -> Node:
    bounded = ~ia.unbounded(settled(a).value)
    return _compared(bounded, jnp.ones_like(bounded), a, a)


def negation(a: Node) -> Node:
    return truth(a.value.hi == 0, a.value.lo == 0, a)


def all_of(a: Node, b: Node) -> Node:
    return truth((a.value.lo > 0) & (b.value.lo > 0), (a.value.hi > 0) & (b.value.hi > 0), a)


def any_of(a: Node, b: Node) -> Node:
    return truth((a.value.lo > 0) | (b.value.lo > 0), (a.value.hi > 0) | (b.value.hi > 0), a)


def one_of(possible: list[Array], cases: list[Node], undecided: Any) -> Node:
    """Any of the cases that are possible, of which there is always one."""
    pairs = list(zip(possible, cases, strict=True))
    lo = functools.reduce(lax.min, (where(may, case.value.lo, jnp.inf) for may, case in pairs))
    hi = functools.reduce(lax.max, (where(may, case.value.hi, -jnp.inf) for may, case in pairs))
    shown = (case.flags.map(functools.partial(jnp.logical_and, may)) for may, case in pairs)
    flags = functools.reduce(Flags.__or__, shown, Flags(broken=undecided))
    void = functools.reduce(jnp.logical_and, (either(~may, c.flags.void) for may, c in pairs))
    parents = [(case, functools.partial(ia.masked, may)) for may, case in pairs]
    return Node(Interval(lo, hi), flags._replace(void=void), parents)


def by_mask(mask: Array, yes: Node, no: Node) -> Node:
    """One of two ways to bound a quantity, chosen for each box."""
    return one_of([mask, ~mask], [yes, no], False)


def select(which: Node, *cases: Node) -> Node:
    lo, hi = ia.clip(which.value, 0, len(cases) - 1)
    return one_of([(lo <= k) & (k <= hi) for k in range(len(cases))], list(cases), lo < hi)
