"""Weights that are zero or at least a floor: the domain, and linear programs over it."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from quick import jit
from recipes import recipe

import jaxopt_simplex as js
from jaxopt_simplex.core import random
from jaxopt_simplex.domains.branch_and_bound import cheapest
from jaxopt_simplex.domains.product import ProductSpace

SEED = random.from_words(np.array([0, 7], np.uint32))
LOWER = np.array([0, 0, 0.05, 0, 0, 0, 0])
UPPER = np.array([0.3, 0.35, 0.4, 0.1, 0.6, 0.25, 0.2])
LEAST = np.array([0.25, 0.3, 0.1, 0.2, 0.55, 0, 0.2])


def assert_inside(x, most=7):
    lower, upper, least = (a.astype(x.dtype) for a in (LOWER, UPPER, LEAST))
    assert np.all((x >= lower) & (x <= upper) & ((x == 0) | (x >= least)))
    assert np.count_nonzero(x, axis=-1).max() <= most
    np.testing.assert_allclose(x.sum(axis=-1), 1, rtol=32 * np.finfo(x.dtype).eps)


@pytest.mark.parametrize(
    ("x64", "most"), [(False, 3), pytest.param(True, 7, marks=pytest.mark.slow)]
)
def test_every_operation_stays_inside(x64, most):
    @jit
    def everything(domain, wild):
        space = ProductSpace(domain, wild.dtype)
        seen = space.project(jnp.concatenate([wild, space.scatter(SEED, 40)]))
        free = space.free(seen[:40], wild)
        moved = space.step(seen[:40], space.tangent(jnp.clip(-wild, -2, 2), free), free)
        return space.decode(seen), space.decode(moved), space.decode(space.project(seen))

    wild = np.random.default_rng(1).normal(size=(40, 7)) * np.logspace(-2, 12, 40)[:, None]
    wild[:3, 1] = np.nan, np.inf, -np.inf
    with jax.enable_x64(x64):
        domain = js.Simplex(7, lower=LOWER, upper=UPPER, min_if_used=LEAST, max_nonzero=most)
        seen, moved, again = jax.device_get(everything(domain, wild))
    assert_inside(np.vstack([seen, moved]), most)
    np.testing.assert_allclose(again, seen, atol=1e-6)
    assert len(np.unique(seen > 0, axis=0)) >= 4


@pytest.mark.parametrize(("n", "most"), [(12, 5), pytest.param(40, None, marks=pytest.mark.slow)])
def test_branch_and_bound_matches_milp(n, most):
    @jit
    def solve(cost, values, low, high, upper, least):
        space = ProductSpace(js.Simplex(n, upper=upper, min_if_used=least, max_nonzero=most), float)
        return cheapest(space.mixtures(), cost, values, low, high)

    for seed in range(5):
        numbers, best = recipe(seed, n, most)
        x, found = solve(*numbers)
        assert found and numbers[0] @ x == pytest.approx(best)


@pytest.mark.parametrize(
    ("limits", "message"),
    [
        ({"min_if_used": -0.1}, "0 or more"),
        ({"min_if_used": np.nan}, "must be finite"),
        ({"min_if_used": [0.1, 0.2]}, "min_if_used has shape"),
        ({"min_if_used": 1.5}, "found no choice"),
        ({"min_if_used": 0.4, "upper": 0.45}, "found no choice"),
        ({"min_if_used": 0.4, "lower": 0.1}, "found no choice"),
        ({"min_if_used": 0.1, "lower": -0.1}, "lower must not be negative"),
        ({"min_if_used": 0.3, "lower": [0, 0.1, 0], "upper": [1, 0.2, 1]}, "at index 1"),
    ],
)
def test_bad_limits(limits, message):
    with pytest.raises(ValueError, match=message):
        js.Simplex(3, **limits)


def test_a_start_in_a_gap_is_refused():
    with pytest.raises(ValueError, match="between 0 and min_if_used"):
        js.minimize(jnp.sum, js.Simplex(3, min_if_used=1 / 3), x0=[0.1, 0.9, 0])


@pytest.mark.slow
def test_derivatives_and_traced_bad_input():
    """The first weight would be 0.15, so it sits on the floor m and the second takes the rest."""

    def fun(least):
        result = js.minimize(
            lambda w: jnp.sum((w - jnp.array([0.15, 0.85, -0.5])) ** 2),
            js.Simplex(3, min_if_used=least),
            x0=[0.5, 0.5, 0],
            method=js.GradientPolish(),
        )
        return result.fun, result

    slopes, results = jit(jax.vmap(jax.grad(fun, has_aux=True)))(jnp.array([0.2, -1]))
    np.testing.assert_allclose(results.x[0], [0.2, 0.8, 0], atol=1e-12)
    assert slopes[0] == pytest.approx(4 * (0.2 - 0.15))
    assert results.status.tolist() == [js.Status.CONVERGED, js.Status.INVALID_INPUT]


@pytest.mark.slow
def test_a_search_asks_inside_and_its_file_knows_the_floors(tmp_path):
    search = js.Search(js.Simplex(7, lower=LOWER, upper=UPPER, min_if_used=LEAST))
    state = search.init()
    assert_inside(np.asarray(search.ask(state)))
    search.save(tmp_path / "search.npz", state)
    with np.load(tmp_path / "search.npz") as stored:
        assert json.loads(stored["header"].item())["version"] == 3
    with pytest.raises(ValueError, match="another domain"):
        js.Search(js.Simplex(7, lower=LOWER, upper=UPPER)).load(tmp_path / "search.npz")
