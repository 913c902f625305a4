"""Each rule encloses mpmath's value and its difference quotients, as compiled for a user."""

import math

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special

from jaxopt_simplex.intervals.arithmetic import Interval
from jaxopt_simplex.intervals.interpreter import enclose

COUNT = 160


def wave(name):
    return getattr(lax, name), getattr(mp, name)


def tame(function, reach=1e5):
    """mpmath takes very long over e to the power 1e300."""
    return lambda x: function(x) if abs(x) < reach else mp.nan


def real_power(x, y):
    if x == 0:
        return mp.nan if y < 0 else mp.mpf(y == 0)
    return mp.power(x, y) if abs(y * mp.log(abs(x))) < 1e5 and (x > 0 or y == int(y)) else mp.nan


NAMED = ("log", "log1p", "sqrt", "sin", "cos", "tan", "asin", "acos", "atan", "asinh", "acosh")
UNARY = {
    **{name: wave(name) for name in (*NAMED, "atanh", "floor", "ceil", "sign")},
    **{n: (wave(n)[0], tame(wave(n)[1])) for n in ("exp", "expm1", "sinh", "cosh", "tanh")},
    **{n: (wave(n)[0], tame(wave(n)[1], 100)) for n in ("erf", "erfc")},
    **{f"power {n}": (lambda x, n=n: x**n, lambda x, n=n: x**n) for n in (2, 3, 20, -1, -2, -3)},
    **{
        f"power {y}": (lambda x, y=y: x**y, lambda x, y=y: real_power(x, y))
        for y in (0.0, 0.5, 1.25, 3.0, -2.0, -0.75)
    },
    "abs": (jnp.abs, abs),
    "cbrt": (jnp.cbrt, lambda x: mp.sign(x) * mp.cbrt(abs(x))),
    "exp2": (jnp.exp2, tame(lambda x: 2**x)),
    "logistic": (jax.nn.sigmoid, tame(mp.sigmoid)),
    "ndtr": (special.ndtr, tame(mp.ncdf, 100)),
    "round": (jnp.round, mp.nint),
    "rsqrt": (lax.rsqrt, lambda x: 1 / mp.sqrt(x)),
    "softplus": (jax.nn.softplus, tame(lambda x: mp.log1p(mp.exp(x)))),
    "xlogx": (lambda x: special.xlogy(x, x), lambda x: x * mp.log(x) if x else x),
    "x log x": (lambda x: -x * (jnp.log(x) - 3), lambda x: -x * (mp.log(x) - 3)),
    # XLA would fold these constants together, and divide by multiplying.
    "constants": (lambda x: (x + 2.0**30 - 2.0**30) * 3 / 7 * 7, lambda x: x * 3),
    "log exp": (lambda x: jnp.log(jnp.exp(x)) - x, lambda x: 0 * x),
}
BINARY = {
    "add": (lax.add, lambda x, y: x + y),
    "sub": (lax.sub, lambda x, y: x - y),
    "mul": (lax.mul, lambda x, y: x * y),
    "div": (lax.div, lambda x, y: x / y),
    "max": (lax.max, max),
    "min": (lax.min, min),
    "pow": (lax.pow, real_power),
    "rem": (lax.rem, lambda x, y: mp.sign(x) * mp.fmod(abs(x), abs(y))),
    "atan2": (lax.atan2, mp.atan2),
    "hypot": (jnp.hypot, mp.hypot),
    "xlogy": (special.xlogy, lambda x, y: x * mp.log(y) if x else x),
    "where": (lambda x, y: jnp.where(x < y, x, 2 * y), lambda x, y: x if x < y else 2 * y),
    "sum": (lambda x, y: jnp.stack([x, y, -x, y]).sum(), lambda x, y: 2 * y),
    "prod": (lambda x, y: jnp.stack([x, y, y]).prod(), lambda x, y: x * y * y),
}


def intervals(rng, dtype):
    """Huge, tiny, infinite, zero-crossing, narrow and single ones, and two points of each."""
    limits = np.finfo(dtype)
    marks = [0, 0, 1, 2, np.pi / 2, np.pi, 1 / np.e, limits.tiny, limits.max, np.inf, 88.5, 709.5]
    decades = np.log10(limits.tiny), np.log10(limits.max) - 0.1
    pools = [
        rng.uniform(0, 1.2, (2, COUNT)),
        rng.uniform(0, 12, (2, COUNT)),
        10 ** rng.uniform(*decades, (2, COUNT)),
        rng.choice(marks, (2, COUNT)),
    ]
    ends = np.choose(rng.integers(4, size=(2, COUNT)), pools) * rng.choice([-1, 1, 1], (2, COUNT))
    ends[0] = np.clip(ends[0], -limits.max, limits.max)
    with np.errstate(over="ignore"):
        narrow = ends[0] * (1 + 10 ** rng.uniform(-18, 0, COUNT))
        lo, hi = np.sort([ends[0], np.where(rng.random(COUNT) < 0.5, narrow, ends[1])], 0).astype(
            dtype
        )
    first, last = (np.clip(end, -limits.max, limits.max).astype(float) for end in (lo, hi))
    shares = np.clip(rng.uniform(-0.5, 1.5, (2, COUNT)), 0, 1)
    return lo, hi, np.clip(first * (1 - shares) + last * shares, first, last)


def exactly(function, point):
    try:
        value = function(*map(mp.mpf, point))
    except ZeroDivisionError:
        return None
    return value if isinstance(value, mp.mpf) and mp.isfinite(value) else None


def check(rules, arity, dtype):
    rng = np.random.default_rng([arity, np.dtype(dtype).itemsize])
    lo, hi, points = map(np.stack, zip(*(intervals(rng, dtype) for _ in range(arity)), strict=True))
    shapes = [jax.ShapeDtypeStruct((), dtype)] * arity
    bound = jax.jit(lambda boxes: {n: enclose(f, shapes, boxes) for n, (f, _) in rules.items()})
    for name, found in jax.tree.map(np.asarray, bound(Interval(lo, hi))).items():
        assert not any(np.isnan(end).any() for end in (*found.value, *found.slope)), name
        tight = 0
        for k in range(COUNT):
            (least, most), case = (
                (float(end[0, k]) for end in found.value),
                (name, lo[:, k], hi[:, k]),
            )
            a, b = points[:, :, k].T.tolist()
            values = [exactly(rules[name][1], point) for point in (a, b)]
            for value in values:
                if value is not None:
                    assert least <= value <= most and not found.void[0, k], case
                    tight += math.isfinite(most - least)
            if None not in values and not found.broken[0, k]:
                steps = [mp.mpf(p) - q for p, q in zip(a, b, strict=True)]
                slopes = zip(steps, *(end[0, :, k].tolist() for end in found.slope), strict=True)
                terms = [sorted([step * s, step * t]) for step, s, t in slopes if step]
                change, doubt = (
                    values[0] - values[1],
                    abs(values[0]) * mp.mpf(2) ** (20 - mp.mp.prec),
                )
                assert sum(t[0] for t in terms) - doubt <= change, case
                assert change <= sum(t[1] for t in terms) + doubt, case
        assert tight > COUNT / 4, name


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("arity", [1, 2])
@pytest.mark.parametrize("compiled", ["quickly", pytest.param("fully", marks=pytest.mark.slow)])
def test_rules_enclose_the_exact_values_and_slopes(compiled, arity, dtype):
    rules = UNARY if arity == 1 else BINARY
    if compiled == "quickly":
        rules = dict(list(rules.items())[dtype is np.float32 :: 6])
    # Sums and remainders of numbers from both ends of the range need all their bits.
    with jax.enable_x64(dtype is np.float64), mp.workprec(200 if arity == 1 else 2200):
        check(rules, arity, dtype)
