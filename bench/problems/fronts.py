"""Problems of several objectives, written for NumPy or JAX, on one point or a stack of them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Objectives(NamedTuple):
    """`fun(xp, x)` is minimised, and `limits(xp, x)` must be at most 0."""

    fun: Callable[[Any, Any], Any]
    lower: np.ndarray
    upper: np.ndarray
    points: int
    limits: Callable[[Any, Any], Any] | None = None


def _zdt(shape, size=30):
    """Zitzler, Deb and Thiele, "Comparison of multiobjective evolutionary algorithms"."""

    def fun(xp, x):
        first, g = x[..., 0], 1 + 9 * x[..., 1:].mean(axis=-1)
        return xp.stack([first, g * shape(xp, first / g, first)], axis=-1)

    return Objectives(fun, np.zeros(size), np.ones(size), 32)


def _dtlz2(xp, x):
    """Deb, Thiele, Laumanns and Zitzler, "Scalable test problems"; and so is the next."""
    radius = 1 + xp.sum((x[..., 2:] - 0.5) ** 2, axis=-1)
    a, b = x[..., 0] * np.pi / 2, x[..., 1] * np.pi / 2
    sphere = [xp.cos(a) * xp.cos(b), xp.cos(a) * xp.sin(b), xp.sin(a)]
    return xp.stack([radius * part for part in sphere], axis=-1)


def _dtlz7(xp, x):
    g, own = 2 + 9 * x[..., 2:].mean(axis=-1), x[..., :2]
    last = 3 * g - xp.sum(own * (1 + xp.sin(3 * np.pi * own)), axis=-1)
    return xp.stack([x[..., 0], x[..., 1], last], axis=-1)


def _beam(xp, x):
    """The cost and the deflection of a welded beam, in Deb's statement."""
    weld, length, height, width = (x[..., i] for i in range(4))
    cost = 1.10471 * weld**2 * length + 0.04811 * height * width * (14 + length)
    return xp.stack([cost, 2.1952 / (width * height**3)], axis=-1)


def _beam_limits(xp, x):
    weld, length, height, width = (x[..., i] for i in range(4))
    radius = xp.sqrt((length**2 + (weld + height) ** 2) / 4)
    inertia = 2**0.5 * weld * length * (length**2 / 12 + (weld + height) ** 2 / 4)
    direct, twist = 6000 / (2**0.5 * weld * length), 6000 * (14 + length / 2) * radius / inertia
    shear = xp.sqrt(direct**2 + twist**2 + direct * twist * length / radius)
    buckling = 64746.022 * (1 - 0.0282346 * height) * height * width**3
    bending = 504_000 / (width * height**2)
    misses = [shear / 13_600 - 1, bending / 30_000 - 1, (weld - width) / 4.875, 1 - buckling / 6000]
    return xp.stack(misses, axis=-1)


PROBLEMS = {
    "ZDT1": _zdt(lambda xp, r, _: 1 - xp.sqrt(r)),
    "ZDT2": _zdt(lambda xp, r, _: 1 - r**2),
    "ZDT3": _zdt(lambda xp, r, first: 1 - xp.sqrt(r) - r * xp.sin(10 * np.pi * first)),
    "DTLZ2": Objectives(_dtlz2, np.zeros(12), np.ones(12), 36),
    "DTLZ7": Objectives(_dtlz7, np.zeros(22), np.ones(22), 36),
    "Welded beam": Objectives(
        _beam, np.array([0.125, 0.1, 0.1, 0.125]), np.array([5.0, 10, 10, 5]), 32, _beam_limits
    ),
}
