"""Twenty standard problems for a race of proofs, fixed before any setting was tuned.

Each formula takes an array module, so that every solver gets the same one. g04 to g10 are from the
CEC 2006 set of constrained problems.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bench.problems.multimodal import camel


class Provable(NamedTuple):
    name: str
    fun: Callable
    lower: np.ndarray
    upper: np.ndarray
    optimum: float  # as published, to about six figures
    limits: Callable | None = None  # gives a list of values that must not be positive


def goldstein_price(x, xp):
    a, b = x
    first = 1 + (a + b + 1) ** 2 * (19 - 14 * a + 3 * a**2 - 14 * b + 6 * a * b + 3 * b**2)
    rest = 18 - 32 * a + 12 * a**2 + 48 * b - 36 * a * b + 27 * b**2
    return first * (30 + (2 * a - 3 * b) ** 2 * rest)


def branin(x, xp):
    a, b = x
    valley = b - 5.1 / (4 * np.pi**2) * a**2 + 5 / np.pi * a - 6
    return valley**2 + 10 * (1 - 1 / (8 * np.pi)) * xp.cos(a) + 10


def shubert(x, xp):
    k = np.arange(1.0, 6)[None]
    return xp.prod(xp.sum(xp.cos(x[:, None] * (k + 1) + k) * k, axis=1))


def eggholder(x, xp):
    a, b = x[0], x[1] + 47
    return -b * xp.sin(xp.sqrt(xp.abs(b + a / 2))) - a * xp.sin(xp.sqrt(xp.abs(a - b)))


def _hartmann(widths, centres):
    def fun(x, xp):
        squares = (x[None] - 1e-4 * np.array(centres)) ** 2 * np.array(widths, float)
        return -xp.sum(xp.exp(-xp.sum(squares, axis=1)) * np.array([1, 1.2, 3, 3.2]))

    return fun


hartmann3 = _hartmann(
    [[3, 10, 30], [0.1, 10, 35], [3, 10, 30], [0.1, 10, 35]],
    [[3689, 1170, 2673], [4699, 4387, 7470], [1091, 8732, 5547], [381, 5743, 8828]],
)
hartmann6 = _hartmann(
    [
        [10, 3, 17, 3.5, 1.7, 8],
        [0.05, 10, 17, 0.1, 8, 14],
        [3, 3.5, 1.7, 10, 17, 8],
        [17, 8, 0.05, 10, 0.1, 14],
    ],
    [
        [1312, 1696, 5569, 124, 8283, 5886],
        [2329, 4135, 8307, 3736, 1004, 9991],
        [2348, 1451, 3522, 2883, 3047, 6650],
        [4047, 8828, 8732, 5743, 1091, 381],
    ],
)


def shekel(x, xp):
    pairs = [(4, 4), (1, 1), (8, 8), (6, 6), (3, 7), (2, 9), (5, 5), (8, 1), (6, 2), (7, 3.6)]
    centres = np.tile(pairs, 2)
    centres[6, 2:] = 3
    offsets = np.array([0.1, 0.2, 0.2, 0.4, 0.4, 0.6, 0.3, 0.7, 0.5, 0.5])
    return -xp.sum(1 / (xp.sum((x[None] - centres) ** 2, axis=1) + offsets))


def colville(x, xp):
    a, b, c, d = x
    valleys = 100 * (a**2 - b) ** 2 + (a - 1) ** 2 + (c - 1) ** 2 + 90 * (c**2 - d) ** 2
    return valleys + 10.1 * ((b - 1) ** 2 + (d - 1) ** 2) + 19.8 * (b - 1) * (d - 1)


def kowalik(x, xp):
    seen = 1e-4 * np.array([1957, 1947, 1735, 1600, 844, 627, 456, 342, 323, 235, 246])
    u = 1 / np.array([0.25, 0.5, 1, 2, 4, 6, 8, 10, 12, 14, 16])
    model = x[:1] * (x[1:2] * u + u**2) / (x[2:3] * u + x[3:] + u**2)
    return xp.sum((model - seen) ** 2)


def trid(x, xp):
    return xp.sum((x - 1) ** 2) - xp.sum(x[1:] * x[:-1])


def styblinski_tang(x, xp):
    return xp.sum(x**4 - 16 * x**2 + 5 * x) / 2


def griewank(x, xp):
    return 1 + xp.sum(x**2) / 4000 - xp.prod(xp.cos(x / np.sqrt(np.arange(1.0, len(x) + 1))))


def michalewicz(x, xp):
    return -xp.sum(xp.sin(x) * xp.sin(x**2 * (np.arange(1.0, len(x) + 1) / np.pi)) ** 20)


def g04(x, xp):
    a, _, c, _, e = x
    return 5.3578547 * c**2 + 0.8356891 * a * e + 37.293239 * a - 40792.141


def g04_limits(x, xp):
    a, b, c, d, e = x
    u = 85.334407 + 0.0056858 * b * e + 0.0006262 * a * d - 0.0022053 * c * e
    v = 80.51249 + 0.0071317 * b * e + 0.0029955 * a * b + 0.0021813 * c**2
    w = 9.300961 + 0.0047026 * c * e + 0.0012547 * a * c + 0.0019085 * c * d
    return [u - 92, -u, v - 110, 90 - v, w - 25, 20 - w]


def g06(x, xp):
    return (x[0] - 10) ** 3 + (x[1] - 20) ** 3


def g06_limits(x, xp):
    a, b = x
    return [100 - (a - 5) ** 2 - (b - 5) ** 2, (a - 6) ** 2 + (b - 5) ** 2 - 82.81]


def g07(x, xp):
    centres, weights = np.array([[10.0, 5, 3, 1, 0, 11, 10, 7], [1, 4, 1, 2, 5, 7, 2, 1]])
    a, b = x[0], x[1]
    return a**2 + b**2 + a * b - 14 * a - 16 * b + xp.sum((x[2:] - centres) ** 2 * weights) + 45


def g07_limits(x, xp):
    a, b, c, d, e, f, g, h, i, j = x
    return [
        4 * a + 5 * b - 3 * g + 9 * h - 105,
        10 * a - 8 * b - 17 * g + 2 * h,
        -8 * a + 2 * b + 5 * i - 2 * j - 12,
        3 * (a - 2) ** 2 + 4 * (b - 3) ** 2 + 2 * c**2 - 7 * d - 120,
        5 * a**2 + 8 * b + (c - 6) ** 2 - 2 * d - 40,
        a**2 + 2 * (b - 2) ** 2 - 2 * a * b + 14 * e - 6 * f,
        0.5 * (a - 8) ** 2 + 2 * (b - 4) ** 2 + 3 * e**2 - f - 30,
        -3 * a + 6 * b + 12 * (i - 8) ** 2 - 7 * j,
    ]


def g08(x, xp):
    a, b = x
    return -(xp.sin(2 * np.pi * a) ** 3) * xp.sin(2 * np.pi * b) / (a**3 * (a + b))


def g08_limits(x, xp):
    a, b = x
    return [a**2 - b + 1, 1 - a + (b - 4) ** 2]


def g09(x, xp):
    a, b, c, d, e, f, g = x
    first = (a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2 + 10 * e**6
    return first + 7 * f**2 + g**4 - 4 * f * g - 10 * f - 8 * g


def g09_limits(x, xp):
    a, b, c, d, e, f, g = x
    return [
        2 * a**2 + 3 * b**4 + c + 4 * d**2 + 5 * e - 127,
        7 * a + 3 * b + 10 * c**2 + d - e - 282,
        23 * a + b**2 + 6 * f**2 - 8 * g - 196,
        4 * a**2 + b**2 - 3 * a * b + 2 * c**2 + 5 * f - 11 * g,
    ]


def g10(x, xp):
    return xp.sum(x[:3])


def g10_limits(x, xp):
    a, b, c, d, e, f, g, h = x
    return [
        0.0025 * (d + f) - 1,
        0.0025 * (e + g - d) - 1,
        0.01 * (h - e) - 1,
        833.33252 * d + 100 * a - a * f - 83333.333,
        1250 * e + b * d - b * g - 1250 * d,
        1250000 + c * e - c * h - 2500 * e,
    ]


def problem(name, fun, size, lower, upper, optimum, limits=None) -> Provable:
    return Provable(name, fun, np.ones(size) * lower, np.ones(size) * upper, optimum, limits)


RACE = (
    problem("six-hump camel", camel, 2, [-3, -2], [3, 2], -1.031628),
    problem("Goldstein–Price", goldstein_price, 2, -2, 2, 3),
    problem("Branin", branin, 2, [-5, 0], [10, 15], 0.397887),
    problem("Shubert", shubert, 2, -10, 10, -186.7309),
    problem("Eggholder", eggholder, 2, -512, 512, -959.6407),
    problem("Hartmann 3", hartmann3, 3, 0, 1, -3.86278),
    problem("Shekel 10", shekel, 4, 0, 10, -10.5364),
    problem("Colville", colville, 4, -10, 10, 0),
    problem("Kowalik", kowalik, 4, 0, 0.42, 3.07486e-4),
    problem("Hartmann 6", hartmann6, 6, 0, 1, -3.32237),
    problem("Trid", trid, 6, -36, 36, -50),
    problem("Styblinski–Tang", styblinski_tang, 8, -5, 5, -313.32933),
    problem("Griewank", griewank, 10, -500, 700, 0),
    problem("Michalewicz", michalewicz, 10, 0, np.pi, -9.66015),
    problem("g04", g04, 5, [78, 33, 27, 27, 27], [102, 45, 45, 45, 45], -30665.539, g04_limits),
    problem("g06", g06, 2, [13, 0], 100, -6961.8139, g06_limits),
    problem("g07", g07, 10, -10, 10, 24.306209, g07_limits),
    problem("g08", g08, 2, 1e-3, 10, -0.095825, g08_limits),
    problem("g09", g09, 7, -10, 10, 680.63006, g09_limits),
    problem("g10", g10, 8, [100, 1e3, 1e3, *[10] * 5], [1e4] * 3 + [1e3] * 5, 7049.248, g10_limits),
)
