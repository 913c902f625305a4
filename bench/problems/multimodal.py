"""Problems whose every minimum or root is known."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.optimize import brentq


class Landscape(NamedTuple):
    name: str
    fun: Callable  # of x, and the array module
    lower: np.ndarray
    upper: np.ndarray
    minima: np.ndarray


def camel(x, xp=jnp):
    """The six-hump camel of Dixon and Szegö."""
    a, b = x
    return (4 - 2.1 * a**2 + a**4 / 3) * a**2 + a * b + (4 * b**2 - 4) * b**2


def wells(x, xp=jnp):
    """A tilted double well in each variable."""
    return xp.sum((x**2 - 1) ** 2 + _tilts(len(x)).astype(x.dtype) * x)


def vincent(x, xp=jnp):
    """Its basins range in width from 2% to 45% of each side."""
    return -xp.mean(xp.sin(10 * xp.log(x)))


def _tilts(size: int) -> np.ndarray:
    return np.linspace(0.05, 0.4, size)


def landscapes() -> dict[str, Landscape]:
    half = np.array([[0.089842, -0.712656], [1.703607, -0.796084], [1.607105, 0.568651]])
    sides = [np.sort(np.roots([4, 0, -4, tilt]).real)[[0, 2]] for tilt in _tilts(8)]
    crests = np.exp((np.pi / 2 + 2 * np.pi * np.arange(-2, 4)) / 10)

    def grid(name, fun, lower, upper, axes):
        ones = np.ones(len(axes))
        return Landscape(
            name, fun, lower * ones, upper * ones, np.array([*itertools.product(*axes)])
        )

    listed = [
        Landscape("camel", camel, np.array([-3.0, -2]), np.array([3.0, 2]), np.r_[half, -half]),
        grid("wells-8", wells, -2, 2, sides),
        grid("vincent-2", vincent, 0.25, 10, [crests] * 2),
        grid("vincent-3", vincent, 0.25, 10, [crests] * 3),
    ]
    return {landscape.name: landscape for landscape in listed}


def matched(points: np.ndarray, known: np.ndarray, tol: float = 1e-3) -> tuple[int, int]:
    """How many of the known points were found, and how many points are left over."""
    near = np.abs(np.reshape(points, (-1, 1, known.shape[1])) - known[None]).max(2) <= tol
    return (found := int(near.any(0).sum())), len(points) - found


#: A made-up binary, like benzene and hexafluorobenzene in boiling alike and having two azeotropes:
#: the two Redlich-Kister coefficients of its excess Gibbs energy.
DOUBLE_AZEOTROPE = np.array([0.05, 0.3])


def _log_volatilities(x, kelvins, coefficients, xp):
    """ln(γ·Pˢᵃᵗ/P) of each component, at one atmosphere."""
    a, b = coefficients
    activity = xp.stack([(1 - x) ** 2 * (a + b * (4 * x - 1)), x**2 * (a + b * (4 * x - 3))])
    boiling, heat = (np.array(pair, activity.dtype) for pair in ([353.2, 353.4], [3700, 3800]))
    return activity + heat * (1 / boiling - 1 / kelvins)


def azeotropy(point, coefficients):
    """Zero where the vapour has the liquid's composition. `point` is (mole fraction, kelvins)."""
    return _log_volatilities(point[0], point[1], coefficients, jnp)


def azeotropes(coefficients: np.ndarray) -> np.ndarray:
    """Its roots, from the changes of sign along the curve on which the first residual is zero."""

    def kelvins(x):
        return 1 / (1 / 353.2 + (1 - x) ** 2 * (coefficients @ [np.ones_like(x), 4 * x - 1]) / 3700)

    def second(x):
        return _log_volatilities(np.float64(x), kelvins(np.float64(x)), coefficients, np)[1]

    grid = np.linspace(0, 1, 41)
    signs = np.sign([second(x) for x in grid])
    roots = [brentq(second, *grid[i : i + 2], xtol=1e-14) for i in np.flatnonzero(np.diff(signs))]
    return np.array([[x, kelvins(np.float64(x))] for x in roots]).reshape(-1, 2)
