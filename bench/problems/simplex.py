"""Problems on the unit simplex."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np

from bench.problems import functions
from bench.problems.base import LONG_CAP, SHORT_CAP, Case, Problem, SimplexSpec, product, rotation

CLIQUE_NUMBERS = {"keller4": 11, "C125.9": 34, "p_hat300-1": 8, "brock200_2": 12}


def blend_cost(w):
    """The petrol blend of Livshits and Sizikov: cost plus squared percentage misses."""
    a, b, c = w
    octane = 90.2 * a + 88.5 * b + 73.6 * c - 14.3 * a * b - 9.8 * a * c + 28.4 * a * b * c
    density = 0.82 * a + 0.59 * b + 0.67 * c
    sulphur = 0.001 * a + 0.003 * b + 0.002 * c
    misses = 100 * jnp.stack([1 - octane / 85, density / 0.68 - 1, sulphur / 0.002 - 1])
    return 1.5 * a + 1.3 * b + c + 10 * jnp.sum(jnp.maximum(misses, 0) ** 2)


def clique_form(w, matrix):
    """Minus the regularised Motzkin-Straus form, whose local minima are the maximal cliques."""
    return -jnp.sum(w * product(matrix, w))


def ripple(w, centre):
    """Rastrigin's function, with five ripples across an average weight."""
    return functions.rastrigin(5 * w.size * (w - centre))


def _graph_file(data: Path, name: str) -> Path:
    return Path(data) / "dimacs" / f"{name}.clq"


def missing_graphs(data: Path) -> list[str]:
    """Name the DIMACS graphs that ``data`` does not hold."""
    return [name for name in CLIQUE_NUMBERS if not _graph_file(data, name).is_file()]


def _clique(data: Path, name: str) -> Problem:
    lines = [line.split() for line in _graph_file(data, name).read_text().splitlines()]
    size = next(int(words[2]) for words in lines if words[:1] == ["p"])
    first, second = np.array([words[1:3] for words in lines if words[:1] == ["e"]], int).T - 1
    matrix = np.eye(size) / 2
    matrix[first, second] = matrix[second, first] = 1

    def relabel(rng):
        order = rng.permutation(size)
        return Case((matrix[np.ix_(order, order)],), None)

    optimum = 1 / (2 * CLIQUE_NUMBERS[name]) - 1
    return Problem(name, clique_form, SimplexSpec(size), True, relabel, optimum, 1e-6, LONG_CAP)


def _interior(rng: np.random.Generator, size: int) -> np.ndarray:
    return rng.dirichlet(np.full(size, 4.0))


def _ripple(size: int, cap: float) -> Problem:
    def draw(rng):
        centre = _interior(rng, size)
        return Case((centre,), centre)

    return Problem(f"ripple-{size}", ripple, SimplexSpec(size), True, draw, cap=cap)


def sparse_bowl(size: int, cap: float = SHORT_CAP) -> Problem:
    """Return the squared distance to a point with five non-zero weights."""

    def draw(rng):
        centre = np.zeros(size)
        centre[rng.choice(size, 5, replace=False)] = _interior(rng, 5)
        return Case((centre,), centre)

    fun = functions.moved(functions.sphere)
    return Problem(f"sparse-{size}", fun, SimplexSpec(size), False, draw, 0.0, 1e-10, cap)


def _rotated(name: str, shape, size: int, tolerance: float) -> Problem:
    def draw(rng):
        centre = _interior(rng, size)
        return Case((centre, rotation(rng, size)), centre)

    fun = functions.moved(shape)
    return Problem(f"{name}-{size}", fun, SimplexSpec(size), False, draw, 0.0, tolerance)


def simplex_suite(data: Path) -> list[Problem]:
    """Return the simplex problems, less those that `missing_graphs` names."""
    recipe = Case((), np.array([0.396491, 0.412922, 0.190587]))
    missing = missing_graphs(data)
    return [
        Problem("blend", blend_cost, SimplexSpec(3), False, lambda _: recipe, 76.788391, 1e-5),
        *(_clique(data, name) for name in CLIQUE_NUMBERS if name not in missing),
        _ripple(10, SHORT_CAP),
        _ripple(50, LONG_CAP),
        sparse_bowl(50),
        sparse_bowl(1000, LONG_CAP),
        _rotated("ill-conditioned", functions.ellipsoid, 20, 1e-6),
        _rotated("l1", functions.taxicab, 20, 1e-4),
    ]
