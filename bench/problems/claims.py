"""Problems from process engineering whose optimum, or lack of one, is to be proved."""

import jax.numpy as jnp
import numpy as np

import jaxopt_simplex as js

WELL = np.array([0.61, -0.43, 0.27, -0.78])


def hidden_well(x):
    """A bowl, with a well of width 1e-3 that goes about 1.8 below its bottom."""
    return jnp.sum(x**2) - 3 * jnp.exp(-jnp.sum(((x - WELL.astype(x.dtype)) / 1e-3) ** 2))


def specifications(w):
    """The octane number, density and sulphur of Livshits and Sizikov's blend."""
    a, b, c = w
    octane = 90.2 * a + 88.5 * b + 73.6 * c - 14.3 * a * b - 9.8 * a * c + 28.4 * a * b * c
    return jnp.stack([octane, 0.82 * a + 0.59 * b + 0.67 * c, 0.001 * a + 0.003 * b + 0.002 * c])


SPECIFIED = js.Constraint(specifications, [85, -np.inf, -np.inf], [np.inf, 0.68, 0.002])

FEED = np.array([0.1, 0.168, 0.732])
_TAU = np.array([[0, 4.93035, 1.59806], [7.77063, 0, 4.18462], [0.03509, 1.27932, 0]])
_G = np.exp(-_TAU * np.array([[0, 0.2485, 0.3], [0.2485, 0, 0.3412], [0.3, 0.3412, 0]]))


def _potentials(x):
    """ln x + ln γ, by NRTL."""
    tau, g = _TAU.astype(x.dtype), _G.astype(x.dtype)
    sums = x @ g
    means = x @ (tau * g) / sums
    return jnp.log(x) + means + (g * (tau - means[None])) @ (x / sums)


def tangent_plane_distance(w, feed):
    """The liquid splits if this is negative anywhere."""
    return w @ (_potentials(w) - _potentials(feed))


#: Haverly's three cases: the price of the sweet crude, the demand for X, and the best profit.
POOLS = ((16.0, 100.0, 400), (16.0, 600.0, 600), (13.0, 100.0, 750))


def haverly(price: float, demand: float) -> dict:
    """The arguments of a solve. Crudes A and B share a pool, which with C feeds X and Y."""

    def profit(v):
        a, b, cx, cy, px, py, _ = v
        return 9 * (px + cx) + 15 * (py + cy) - 6 * a - price * b - 10 * (cx + cy)

    def balances(v):
        a, b, _, _, px, py, sulphur = v
        return jnp.stack([a + b - px - py, 3 * a + b - sulphur * (px + py)])

    def excesses(v):
        _, _, cx, cy, px, py, sulphur = v
        sour = sulphur * px + 2 * cx - 2.5 * (px + cx), sulphur * py + 2 * cy - 1.5 * (py + cy)
        return jnp.stack([px + cx - demand, py + cy - 200, *sour])

    return {
        "fun": profit,
        "domain": js.Box([0, 0, 0, 0, 0, 0, 1], [800, 800, 600, 200, 600, 200, 3]),
        "constraints": [js.Constraint(balances, 0, 0), js.Constraint(excesses, upper=0)],
        "maximize": True,
    }
