"""Intervals of real numbers, rounded outward.

XLA rounds to nearest only, and flushes subnormal results to zero. So each end is moved outward by
a few ulps of itself and a few of the least normal number. That step depends on the end's own
magnitude, which leaves XLA no chain of constants to fold. An end that is exactly zero stays so,
and so does a known sign: √x and 1/x depend on them.

No end is NaN, `lo` is never +inf, and `hi` is never −inf. Zero times an infinite end is zero.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..core.arrays import once, where


class Interval(NamedTuple):
    """The numbers from `lo` to `hi`, elementwise."""

    lo: Array
    hi: Array

    def map(self, move: Callable[[Array], Array]) -> "Interval":
        """Both ends after an exact operation that keeps their order, such as a reshape."""
        return Interval(move(self.lo), move(self.hi))


def huge(x: Array) -> float:
    """Where an overflow leaves the near end. Its reciprocal is still a normal number."""
    return float(jnp.finfo(x.dtype).max) / 8


def _slack(x: Array, ulps: float, exact: Any) -> Array:
    limits = jnp.finfo(x.dtype)
    slack = lax.abs(x) * (ulps * float(limits.eps)) + 8 * float(limits.tiny)
    return slack if exact is None else where(exact, 0, slack)


def down(x: Array, ulps: float = 2, exact: Any = None) -> Array:
    """A number below every one that could have been rounded to `x`; `x` itself where `exact`."""
    x = jnp.minimum(x, huge(x))
    return x - _slack(x, ulps, exact)


def up(x: Array, ulps: float = 2, exact: Any = None) -> Array:
    """The mirror of `down`."""
    x = jnp.maximum(x, -huge(x))
    return x + _slack(x, ulps, exact)


def outward(lo: Array, hi: Array, ulps: float = 2) -> Interval:
    """The interval between two rounded ends."""
    return Interval(down(lo, ulps), up(hi, ulps))


def point(x: Array) -> Interval:
    """One exact number, which may be infinite. NaN is read as zero."""
    x = where(jnp.isnan(x), 0, x)
    return Interval(jnp.minimum(x, huge(x)), jnp.maximum(x, -huge(x)))


def full(like: Interval, lo: float, hi: float | None = None) -> Interval:
    """Exact ends, in the shape of another interval."""
    return Interval(jnp.full_like(like.lo, lo), jnp.full_like(like.lo, lo if hi is None else hi))


def near(like: Interval, number: float) -> Interval:
    """An irrational number, given as its nearest double."""
    return outward(*full(like, number))


def select(mask: Any, yes: Interval, no: Interval) -> Interval:
    if mask is False:
        return no
    return Interval(where(mask, yes.lo, no.lo), where(mask, yes.hi, no.hi))


def unless(mask: Any, x: Interval) -> Interval:
    """`x`, or all numbers where `mask` holds."""
    return select(mask, full(x, -jnp.inf, jnp.inf), x)


def masked(mask: Array, x: Interval) -> Interval:
    """`x`, or zero where `mask` does not hold."""
    return x.map(lambda end: where(mask, end, 0))


def hull(a: Interval, b: Interval) -> Interval:
    return Interval(lax.min(a.lo, b.lo), lax.max(a.hi, b.hi))


def clip(x: Interval, least: Any, most: Any) -> Interval:
    return x.map(lambda end: jnp.clip(end, least, most))


def has_zero(x: Interval) -> Array:
    return (x.lo <= 0) & (x.hi >= 0)


def unbounded(x: Interval) -> Array:
    return (x.lo == -jnp.inf) | (x.hi == jnp.inf)


def magnitude(x: Interval) -> Array:
    """The greatest absolute value."""
    return lax.max(-x.lo, x.hi)


def absolute(x: Interval) -> Interval:
    return Interval(jnp.maximum(lax.max(x.lo, -x.hi), 0), magnitude(x))


def neg(x: Interval) -> Interval:
    return Interval(-x.hi, -x.lo)


# The busiest rules are jitted, so that each is traced once for a shape.
@jax.jit
def add(a: Interval, b: Interval) -> Interval:
    lo, hi = down(a.lo + b.lo, exact=a.lo == -b.lo), up(a.hi + b.hi, exact=a.hi == -b.hi)
    return once(Interval(lo, hi))


def sub(a: Interval, b: Interval) -> Interval:
    return add(a, neg(b))


def _product(a: Array, b: Array) -> Array:
    product = a * b
    return where(lax.ne(product, product), 0, product)


def _signed(lo: Array, hi: Array, negative: Array, positive: Array) -> Interval:
    """Rounded ends of a result that can be negative, or positive, only where that is marked."""
    lo, hi = outward(lo, hi)
    lo, hi = where(negative, lo, jnp.maximum(lo, 0)), where(positive, hi, jnp.minimum(hi, 0))
    return once(Interval(lo, hi))


@jax.jit
def mul(a: Interval, b: Interval) -> Interval:
    corners = [_product(x, y) for x in a for y in b]
    a_under, a_over, b_under, b_over = a.lo < 0, a.hi > 0, b.lo < 0, b.hi > 0
    return _signed(
        functools.reduce(lax.min, corners),
        functools.reduce(lax.max, corners),
        (a_under & b_over) | (a_over & b_under),
        (a_under & b_under) | (a_over & b_over),
    )


@jax.jit
def scale(x: Interval, factor: Any) -> Interval:
    """The product with exact numbers, in half the operations of `mul`."""
    factor = jnp.broadcast_to(jnp.asarray(factor, x.lo.dtype), x.lo.shape)
    x, size = select(factor < 0, neg(x), x), lax.abs(factor)
    some = size > 0
    return _signed(*x.map(lambda end: _product(end, size)), some & (x.lo < 0), some & (x.hi > 0))


@jax.jit
def reciprocal(x: Interval) -> Interval:
    """1/x over the numbers of `x` other than zero."""
    under, over = x.lo < 0, x.hi > 0
    lo = where(under & (x.hi >= 0), -jnp.inf, where(x.hi == 0, -jnp.inf, 1 / x.hi))
    hi = where(over & (x.lo <= 0), jnp.inf, where(x.lo == 0, jnp.inf, 1 / x.lo))
    return _signed(lo, hi, under | ~over, over | ~under)


def div(a: Interval, b: Interval) -> Interval:
    return mul(a, reciprocal(b))


@functools.partial(jax.jit, static_argnums=1)
def power(x: Interval, n: int) -> Interval:
    """x to a whole power."""
    if n < 0:
        return power(reciprocal(x), -n)
    if n < 2:
        return x if n else full(x, 1)
    x = x if n % 2 else absolute(x)
    lo, hi = outward(*x.map(lambda end: lax.integer_pow(end, n)), n)
    return _signed(lo, hi, x.lo < 0, x.hi > 0)


def summed(add_up: Callable[[Array], Array], x: Interval, terms: int) -> Interval:
    """A map whose every result is a sum of at most `terms` entries of `x`, in any order.

    Each entry is first moved by the most that it could add to the error, and capped so that no
    partial sum overflows toward the wrong side.
    """
    if terms <= 1:
        return x.map(add_up)
    most, share = huge(x.lo) / terms, terms * float(jnp.finfo(x.lo.dtype).eps)
    if share > 0.25:
        raise ValueError(f"A sum of {terms:,} terms cannot be bounded in {x.lo.dtype}.")
    ulps = 1 + terms / 2 / (1 - 2 * share)
    lo, hi = jnp.minimum(x.lo, most), jnp.maximum(x.hi, -most)
    return Interval(add_up(down(lo, ulps, lo == 0)), add_up(up(hi, ulps, hi == 0)))


def total(x: Interval, axes: tuple[int, ...] = (0,)) -> Interval:
    """The sum along some axes."""
    terms = functools.reduce(lambda count, axis: count * x.lo.shape[axis], axes, 1)
    return summed(lambda end: jnp.sum(end, axes), x, terms)
