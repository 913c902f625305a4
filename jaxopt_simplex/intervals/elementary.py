"""The ranges of the elementary functions and of their slopes, over an interval."""

import dataclasses
import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..core.arrays import once, where
from . import arithmetic as ia
from .arithmetic import Interval

_INF = math.inf
#: What XLA's functions are allowed to be off by, in float32 and float64: at least twice the most
#: that was measured. The loose ones lose digits in an inner product or a rational approximation.
_ACCURATE, _LOOSE = (8, 16), (128, 2048)


def _rounded(lo: Array, hi: Array, ulps: tuple[int, int] = _ACCURATE) -> Interval:
    return ia.outward(lo, hi, ulps[lo.dtype.itemsize == 8])


@dataclasses.dataclass(frozen=True)
class Monotone:
    """A function that rises, or falls, over the whole of its domain."""

    at: Callable[[Array], Array]
    #: Its derivative, from the argument and the value.
    slope: Callable[[Interval, Interval], Interval]
    domain: tuple[float, float] = (-_INF, _INF)
    #: Exact numbers that no value lies beyond.
    image: tuple[float, float] = (-_INF, _INF)
    falls: bool = False
    #: Whether it is infinite at the finite ends of its domain.
    poles: bool = False
    ulps: tuple[int, int] = _ACCURATE
    #: Where it is exactly zero, so that its sign is known on each side.
    root: float | None = None

    @functools.partial(jax.jit, static_argnums=0)
    def __call__(self, x: Interval) -> Interval:
        """The range over the part of `x` that is in the domain."""
        x = ia.clip(x, *self.domain)
        if self.domain[0] == 0:
            x = x.map(lax.abs)  # 1/√−0 is −inf
        lo, hi = x.map(self.at)[:: -1 if self.falls else 1]
        lo, hi = ia.clip(_rounded(lo, hi, self.ulps), *self.image)
        if self.root is not None:
            lo = where(x.lo >= self.root, jnp.maximum(lo, 0), lo)
            hi = where(x.hi <= self.root, jnp.minimum(hi, 0), hi)
        return once(Interval(lo, hi))


def _one_plus(x: Interval) -> Interval:
    return ia.add(ia.full(x, 1), x)


def one_minus_square(x: Interval) -> Interval:
    return _one_plus(ia.neg(ia.power(x, 2)))


def _inverse(x: Interval) -> Interval:
    """The reciprocal of what is known not to be negative."""
    return ia.clip(ia.reciprocal(ia.clip(x, 0, _INF)), 0, _INF)


def _times(x: Interval, number: float) -> Interval:
    return ia.mul(x, ia.near(x, number))


def _bell(x: Interval) -> Interval:
    return _times(exp(ia.neg(ia.power(x, 2))), 2 / math.sqrt(math.pi))


_POSITIVE, _UNIT, _LN2 = (0, _INF), (-1, 1), math.log(2)
#: Numbers just above π and π/2 that both precisions hold exactly.
_PI = 3.1415927410125732421875
_QUARTER_TURN = (-_PI / 2, _PI / 2)

exp = Monotone(lax.exp, lambda x, y: y, image=_POSITIVE)
log = Monotone(lax.log, lambda x, y: _inverse(x), _POSITIVE, poles=True, root=1)
sqrt = Monotone(lax.sqrt, lambda x, y: ia.scale(_inverse(y), 0.5), _POSITIVE, _POSITIVE, root=0)
rsqrt = Monotone(
    lax.rsqrt, lambda x, y: ia.scale(ia.power(y, 3), -0.5), _POSITIVE, _POSITIVE, True, True
)
sinh = Monotone(lax.sinh, lambda x, y: cosh(x), ulps=_LOOSE, root=0)
_right_cosh = Monotone(lax.cosh, lambda x, y: sinh(x), _POSITIVE, (1, _INF), ulps=_LOOSE)

#: By the name of JAX's primitive.
MONOTONE = {
    "exp": exp,
    "exp2": Monotone(lax.exp2, lambda x, y: _times(y, _LN2), image=_POSITIVE, ulps=_LOOSE),
    "expm1": Monotone(lax.expm1, lambda x, y: exp(x), image=(-1, _INF), root=0),
    "log": log,
    "log2": Monotone(
        jnp.log2, lambda x, y: _times(_inverse(x), 1 / _LN2), _POSITIVE, poles=True, root=1
    ),
    "log1p": Monotone(
        lax.log1p, lambda x, y: _inverse(_one_plus(x)), (-1, _INF), poles=True, ulps=_LOOSE, root=0
    ),
    "sqrt": sqrt,
    "rsqrt": rsqrt,
    "cbrt": Monotone(lax.cbrt, lambda x, y: _times(_inverse(ia.power(y, 2)), 1 / 3), root=0),
    "sinh": sinh,
    "tanh": Monotone(lax.tanh, lambda x, y: one_minus_square(y), image=_UNIT, root=0),
    "logistic": Monotone(
        lax.logistic,
        lambda x, y: ia.scale(one_minus_square(_one_plus(ia.scale(y, -2))), 0.25),
        image=(0, 1),
    ),
    "asin": Monotone(
        lax.asin, lambda x, y: rsqrt(one_minus_square(x)), _UNIT, _QUARTER_TURN, root=0
    ),
    "acos": Monotone(
        lax.acos, lambda x, y: ia.neg(rsqrt(one_minus_square(x))), _UNIT, (0, _PI), falls=True
    ),
    "atan": Monotone(
        lax.atan, lambda x, y: _inverse(_one_plus(ia.power(x, 2))), image=_QUARTER_TURN, root=0
    ),
    "asinh": Monotone(lax.asinh, lambda x, y: rsqrt(_one_plus(ia.power(x, 2))), root=0),
    "acosh": Monotone(
        lax.acosh, lambda x, y: rsqrt(ia.neg(one_minus_square(x))), (1, _INF), _POSITIVE
    ),
    "atanh": Monotone(
        lax.atanh,
        lambda x, y: _inverse(one_minus_square(x)),
        _UNIT,
        poles=True,
        ulps=_LOOSE,
        root=0,
    ),
    "erf": Monotone(lax.erf, lambda x, y: _bell(x), image=_UNIT, root=0),
    "erfc": Monotone(
        lax.erfc, lambda x, y: ia.neg(_bell(x)), image=(0, 2), falls=True, ulps=_LOOSE
    ),
}


def cosh(x: Interval) -> Interval:
    return _right_cosh(ia.absolute(x))


def _may_hold(x: Interval, period: float, phase: float) -> Array:
    """Whether `x` may hold a whole number of periods plus the share `phase` of one."""
    turns = x.map(lambda end: end * (1 / period))
    doubt = 4 * float(jnp.finfo(x.lo.dtype).eps) * (1 + ia.magnitude(turns))
    return lax.ceil(turns.lo - doubt - phase) <= turns.hi + doubt - phase


@functools.partial(jax.jit, static_argnums=(1, 2))
def _wave(x: Interval, at: Callable[[Array], Array], crest: float) -> Interval:
    first, last = once(x.map(at))
    lo, hi = ia.clip(_rounded(lax.min(first, last), lax.max(first, last)), -1, 1)
    lo = where(_may_hold(x, 2 * math.pi, crest + 0.5), -1, lo)
    return once(Interval(lo, where(_may_hold(x, 2 * math.pi, crest), 1, hi)))


def sin(x: Interval) -> Interval:
    return _wave(x, lax.sin, 0.25)


def cos(x: Interval) -> Interval:
    return _wave(x, lax.cos, 0.0)


def tan(x: Interval) -> Interval:
    return ia.unless(_may_hold(x, math.pi, 0.5), _rounded(*once(x.map(lax.tan))))


def on_cut(y: Interval, x: Interval) -> Array:
    """Whether a box touches the ray across which atan2 jumps."""
    return ia.has_zero(y) & (x.lo <= 0)


def _among(corners: list[Array]) -> Interval:
    return _rounded(functools.reduce(lax.min, corners), functools.reduce(lax.max, corners))


def atan2(y: Interval, x: Interval) -> Interval:
    angles = _among(once([lax.atan2(a, b) for a in y for b in x]))
    return ia.select(on_cut(y, x), ia.full(x, -_PI, _PI), angles)


@jax.jit
def xlogx(x: Interval) -> Interval:
    """x·log x, which is 0 at 0, over the part of `x` that is not negative."""
    x = ia.clip(x, 0, _INF)
    lo, hi = _among([where(end > 0, end * lax.log(end), 0) for end in x])
    lowest = (x.lo < 0.367880) & (x.hi > 0.367879)
    return once(Interval(where(lowest, ia.near(x, -1 / math.e).lo, lo), hi))


def is_whole(y: Interval) -> Array:
    """Whether `y` is a single whole number."""
    return (y.lo == y.hi) & (lax.floor(y.lo) == y.lo)


@jax.jit
def real_power(x: Interval, y: Interval) -> Interval:
    """xʸ wherever it is real: at any x for a whole y, and otherwise at x >= 0."""

    def of_size(size: Interval) -> Interval:
        corners = once([lax.pow(lax.abs(base), exponent) for base in size for exponent in y])
        return ia.clip(_among(corners), 0, _INF)

    right, left = of_size(ia.clip(x, 0, _INF)), of_size(ia.clip(x, -_INF, 0))
    odd = lax.rem(y.lo, jnp.full_like(y.lo, 2)) != 0
    left = ia.select(is_whole(y), ia.select(odd, ia.neg(left), left), Interval(-left.hi, left.hi))
    # Even where x holds no negative real power, an infinite x has one.
    both = (x.lo < 0) & ((lax.ceil(y.lo) <= y.hi) | (x.lo == -_INF))
    return ia.select(both, ia.select(x.hi < 0, left, ia.hull(left, right)), right)
