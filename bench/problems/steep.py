"""Problems with known optima that are steep toward a face, kinked, or begin on a saddle.

Each family draws NumPy numbers from a seed. Its objective has a parameter, in which the optimum has
a derivative in closed form. Heights and moves are of order one, before a scale of 1e-4 to 1e4.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import xlogy
from scipy import special

import jaxopt_simplex as js
from bench.problems.base import rotation
from bench.problems.convex import TOLERANCE

#: A derivative is right if no entry misses by more than this.
SLOPE_TOLERANCE = {"float64": 1e-5, "float32": 1e-2}
#: The largest condition of a kink. In float32, rounding x alone lifts a stiffer one too far.
CONDITION = {"float64": 1e5, "float32": 1e2}


class Drawn(NamedTuple):
    """One problem, or a stack of them."""

    parameter: np.ndarray
    data: tuple
    optimum: np.ndarray
    slopes: np.ndarray  # of the optimum, in the parameter
    x0: np.ndarray


class Family(NamedTuple):
    draw: Callable  # (rng, dtype) to a `Drawn`
    height: Callable  # of (x, parameter, *data)
    domain: Callable  # of the data


def _within_total(compliance: np.ndarray) -> np.ndarray:
    """How weights that keep their sum answer a force, from the inverse of their Hessian."""
    moves = compliance.sum(axis=1)
    return compliance - np.outer(moves, moves) / moves.sum()


def _start(rng, size: int, total: float = 1) -> np.ndarray:
    """The centre of a simplex, or a point on the way from there to a random one."""
    return (total + rng.choice([0, 1]) * (size * rng.dirichlet(np.ones(size)) - 1)) / size


def _draw_entropy(rng, dtype: str, size: int = 6) -> Drawn:
    """A softmax, every second one with its weights coupled as in a Gibbs energy."""
    logits = rng.normal(size=size) * rng.uniform(1, 8)
    root = rng.normal(size=(size, size)) * rng.choice([0, 1])
    w = special.softmax(logits)
    compliance = np.linalg.solve(np.eye(size) + w[:, None] * (root.T @ root), np.diag(w))
    return Drawn(logits, (root, w), w, _within_total(compliance), _start(rng, size))


def _entropy(w, logits, root, anchor):
    return jnp.sum(xlogy(w, w)) - w @ logits + jnp.sum((root @ (w - anchor)) ** 2) / 2


def _draw_capped(rng, dtype: str, size: int = 6) -> Drawn:
    """Fermi's occupations: a weight may be all but 0, or all but its cap of 1."""
    logits, total = rng.normal(size=size) * rng.uniform(1, 8), rng.integers(1, size)
    low, high = logits.min() - 10, logits.max() + 10
    for _ in range(100):
        level = (low + high) / 2
        low, high = (level, high) if special.expit(logits - level).sum() > total else (low, level)
    w = special.expit(logits - level)
    slopes = _within_total(np.diag(w * special.expit(level - logits)))
    return Drawn(logits, (total,), w, slopes, np.full(size, total / size))


def _capped(w, logits, total):
    return jnp.sum(xlogy(w, w) + xlogy(1 - w, 1 - w)) - w @ logits


def _draw_likelihood(rng, dtype: str, size: int = 4) -> Drawn:
    """Two rows of sparse counts, 20 to 5,000 to a row. The parameter tilts their logarithms."""
    trials = (20 * 250 ** rng.random(2)).astype(int)
    counts = np.array([rng.multinomial(n, rng.dirichlet(np.full(size, 0.4))) for n in trials])
    w, slopes = counts / trials[:, None], np.zeros((2 * size, 2 * size))
    slopes[:size, :size], slopes[size:, size:] = (_within_total(np.diag(row)) for row in w)
    x0 = np.concatenate([_start(rng, size), _start(rng, size)])
    return Drawn(np.zeros(2 * size), (counts.ravel(),), w.ravel(), slopes, x0)


def _likelihood(w, tilt, counts):
    return -jnp.sum(counts * jnp.exp(tilt) * jnp.log(w + 1e-12)) / counts.sum()


def _draw_kink(rng, dtype: str, size: int = 5) -> Drawn:
    """The 1-norm or the largest entry of A(x − c), where A has a least singular value of 1."""
    stretch = np.geomspace(1, CONDITION[dtype] ** min(rng.uniform(0, 1.5), 1), size)
    matrix = stretch[:, None] * rotation(rng, size)
    matrix = rotation(rng, size) @ matrix if rng.random() < 0.5 else matrix
    centre, x0 = rng.uniform(-0.9, 0.9, size), rng.uniform(-1, 1, size) * rng.choice([0, 1])
    return Drawn(centre, (matrix, rng.random() < 0.25), centre, np.eye(size), x0)


def _kink(x, centre, matrix, largest):
    misses = jnp.abs(matrix @ (x - centre))
    return largest * jnp.max(misses) + (1 - largest) * jnp.sum(misses)


def _draw_saddle(rng, dtype: str, size: int = 4) -> Drawn:
    """A double well across a rotated bowl. The start is the saddle, or leads straight to it."""
    axes, curvatures = rotation(rng, size), 30 ** rng.random(size - 1)
    centre = rng.uniform(-0.3, 0.3, size) * rng.choice([0, 1])
    x0 = centre + rng.uniform(-0.2, 0.2, size - 1) @ axes[1:] * rng.choice([0, 1])
    return Drawn(centre, (axes, curvatures), centre + axes[0] / 2, np.eye(size), x0)


def _saddle(x, centre, axes, curvatures):
    y = 2 * axes @ (x - centre)
    return y[0] ** 4 - 2 * y[0] ** 2 + 2 * curvatures @ y[1:] ** 2


FAMILIES = {
    "entropy": Family(_draw_entropy, _entropy, lambda *_: js.Simplex(6)),
    "capped entropy": Family(_draw_capped, _capped, lambda n: js.Simplex(6, upper=1, total=n)),
    "likelihood": Family(_draw_likelihood, _likelihood, lambda _: [js.Simplex(4)] * 2),
    "kink": Family(_draw_kink, _kink, lambda *_: js.Box(-np.ones(5), 1)),
    "saddle": Family(_draw_saddle, _saddle, lambda *_: js.Box(-np.ones(4), 1)),
}


class Count(NamedTuple):
    """How a run of problems ended."""

    problems: int
    solved: int  # right, and marked as a success
    false: list[int]  # the seeds of wrong answers marked as successes
    wrong_slopes: list[int]  # and of successes with a wrong derivative
    evaluations: float  # the median


def draw(name: str, seeds, dtype: str) -> tuple[Drawn, np.ndarray]:
    """Return a stack of problems, the same on every machine, and the scale of each."""
    rngs = [np.random.default_rng([seed, list(FAMILIES).index(name)]) for seed in seeds]
    drawn = [(FAMILIES[name].draw(rng, dtype), 10 ** rng.uniform(-4, 4)) for rng in rngs]
    return jax.tree.map(lambda *numbers: np.array(numbers, dtype), *drawn)


def solve(name: str, p: Drawn, scale, key, **settings):
    """Solve as a user would: x as a vector, the result, and the derivative if there is one."""
    family = FAMILIES[name]
    domain = family.domain(*p.data)
    x0 = jnp.split(p.x0, len(domain)) if isinstance(domain, list) else p.x0

    def flat(x):
        return jnp.concatenate(jax.tree.leaves(x))

    def optimum(parameter):
        def fun(x):
            return scale * family.height(flat(x), parameter, *p.data)

        result = js.minimize(fun, domain, x0=x0, key=key, **settings)
        return flat(result.x), (flat(result.x), result)

    if not settings.get("gradients", True):
        return *optimum(p.parameter)[1], None
    slopes, found = jax.jacfwd(optimum, has_aux=True)(p.parameter)
    return *found, slopes


def count(name: str, seeds, dtype: str, **settings) -> Count:
    """Solve the problems ``seeds`` in one batch, and judge them in float64."""
    seeds, (p, scales) = np.asarray(seeds), draw(name, seeds, dtype)
    with jax.enable_x64(dtype == "float64"):
        solves = js.batch(lambda *row: solve(name, *row, **settings))
        x, result, slopes = jax.tree.map(np.asarray, solves(p, scales, seeds.astype("int32")))
    with jax.enable_x64(True):
        x, exact = jax.tree.map(lambda a: a.astype(float), (x, p))
        heights = jax.vmap(FAMILIES[name].height)
        found, least = (heights(at, exact.parameter, *exact.data) for at in (x, exact.optimum))
        right = np.asarray(found - least <= TOLERANCE[dtype])
    missed = 0 if slopes is None else np.abs(slopes - p.slopes).max(axis=(1, 2))
    wrong = result.success & ~(np.asarray(missed) <= SLOPE_TOLERANCE[dtype])
    solved, false = int(np.sum(result.success & right)), seeds[result.success & ~right].tolist()
    return Count(len(seeds), solved, false, seeds[wrong].tolist(), float(np.median(result.nfev)))
