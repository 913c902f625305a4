"""The stability of three-component liquids, by the NRTL model of Renon and Prausnitz.

A liquid z is stable if its tangent-plane distance w·(μ(w) − μ(z)) is nowhere negative (Michelsen,
"The isothermal flash problem. Part I. Stability"). A second phase is often a narrow well beside a
vertex, with one component at a few parts in 100,000.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxopt_simplex as js

#: A liquid is unstable if its least distance is below minus this, and is called stable otherwise.
UNSTABLE = 1e-7


class Liquid(NamedTuple):
    """One liquid, or a stack of them."""

    tau: np.ndarray
    alpha: np.ndarray
    feed: np.ndarray


#: Its least distance is -0.0018813, at (4.8e-5, 0.99362, 0.00633).
NARROW = Liquid(
    np.array([[0, 4.93035, 1.59806], [7.77063, 0, 4.18462], [0.03509, 1.27932, 0]]),
    np.array([[0, 0.2485, 0.3], [0.2485, 0, 0.3412], [0.3, 0.3412, 0]]),
    np.array([0.1, 0.168, 0.732]),
)


def draw(seed: int, count: int) -> Liquid:
    """Return a stack of liquids, every second one within a few per cent of ``NARROW``."""
    rng, near = np.random.default_rng(seed), (np.arange(count) % 2 == 0)[:, None, None]
    tau = np.where(near, NARROW.tau * rng.normal(1, 0.03, (count, 3, 3)), 0)
    tau += ~near * rng.uniform(-1, 8, (count, 3, 3)) * (1 - np.eye(3))
    upper = np.where(near, NARROW.alpha * rng.normal(1, 0.03, (count, 3, 3)), 0)
    upper = np.triu(upper + ~near * rng.uniform(0.2, 0.47, (count, 3, 3)), 1)
    feed = NARROW.feed * rng.normal(1, 0.05, (count, 3))
    feed = np.where(near[:, 0], feed, rng.dirichlet(np.ones(3), count))
    return Liquid(tau, upper + upper.swapaxes(1, 2), feed / feed.sum(1, keepdims=True))


def log_activity(xp, x, liquid: Liquid):
    """ln γ. The axes of a stack come first."""
    weights = xp.exp(-liquid.alpha * liquid.tau)
    around = xp.sum(x[..., :, None] * weights, axis=-2)
    mean = xp.sum(x[..., :, None] * weights * liquid.tau, axis=-2) / around
    excess = weights * (liquid.tau - mean[..., None, :])
    return mean + xp.sum((x / around)[..., None, :] * excess, axis=-1)


def distance(w, liquid: Liquid, xp=jnp):
    """The tangent-plane distance, as it is usually written: NaN on a face."""
    at_w, at_feed = (xp.log(x) + log_activity(xp, x, liquid) for x in (w, liquid.feed))
    return xp.sum(w * (at_w - at_feed), axis=-1)


def solve(liquid: Liquid, key=0, **settings) -> js.Result:
    """Solve as a user would."""
    return js.minimize(distance, js.Simplex(3), args=(liquid,), key=key, **settings)


def by_substitution(liquids: Liquid, steps: int = 2000) -> np.ndarray:
    """The least distance that successive substitution meets, from each pure component."""
    plane = np.log(liquids.feed) + log_activity(np, liquids.feed, liquids)
    least = np.zeros(len(plane))
    for pure in np.eye(3):
        w = np.broadcast_to(pure, plane.shape)
        for _ in range(steps):
            w = np.exp(plane - log_activity(np, w, liquids))
            w /= w.sum(axis=1, keepdims=True)
            least = np.minimum(least, distance(w, liquids, np))
    return least


def called_stable_in_error(found: np.ndarray, shown: np.ndarray) -> np.ndarray:
    """The liquids that are called stable where substitution has ``shown`` that they are not."""
    return np.flatnonzero((shown < -UNSTABLE) & ~(np.asarray(found) < -UNSTABLE))
