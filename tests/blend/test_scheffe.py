"""A fitted polynomial and its statistics, against SciPy and the textbook's sums of squares."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxopt_simplex as js

LATTICE = np.array([[2, 0, 0], [0, 2, 0], [0, 0, 2], [1, 1, 0], [1, 0, 1], [0, 1, 1]]) / 2
RUNS = np.vstack([LATTICE, LATTICE, [[1 / 3] * 3] * 2, [[0.6, 0.2, 0.2]]])


def quadratic(x, *beta):
    a, b, c = x.T
    return np.c_[a, b, c, a * b, a * c, b * c] @ beta


def trials(cubic=0.0):
    noise = np.random.default_rng(0).normal(0, 0.1, len(RUNS))
    return quadratic(RUNS, 11, 9, 16, 19, 11, -9) + cubic * RUNS.prod(axis=1) + noise


@pytest.mark.parametrize("cubic", [0, 60])
def test_the_statistics_of_a_fit(cubic):
    y = trials(cubic)
    model = js.blend.Scheffe.fit(pd.DataFrame(100 * RUNS, columns=["<a>", "b", "c"]), y)
    beta, covariance = optimize.curve_fit(quadratic, RUNS, y, np.ones(6))
    assert_allclose(list(model.stderr.values()), np.sqrt(np.diag(covariance)), rtol=1e-4)
    fitted = quadratic(RUNS, *beta)
    assert model.r_squared == pytest.approx(stats.pearsonr(fitted, y).statistic ** 2)
    pure = np.sum((y[:6] - y[6:12]) ** 2) / 2 + (y[12] - y[13]) ** 2 / 2
    f = (np.sum((y - fitted) ** 2) - pure) / 2 / (pure / 7)
    assert model.lack_of_fit == pytest.approx((f, stats.f.sf(f, 2, 7), 2, 7), rel=1e-5)
    summary = model.summary()
    assert "Lack of fit, F(2, 7)" in str(summary) and "R²" in summary._repr_html_()
    assert ("Raise degree" in str(summary)) == bool(cubic) and "<a>" not in summary._repr_html_()


def test_a_fit_can_be_called():
    model = js.blend.Scheffe.fit(RUNS, trials())
    beta, points = list(model.terms.values()), np.random.default_rng(1).dirichlet(np.ones(3), 4)
    expected = quadratic(points, *beta)
    assert_allclose(model(points), expected)
    assert_allclose(model(pd.DataFrame(50 * points[:, ::-1], columns=["x3", "x2", "x1"])), expected)
    assert model({"x1": 1, "x2": 0, "x3": 0}) == pytest.approx(beta[0])
    assert_allclose(jax.jit(jax.vmap(model))(jnp.asarray(points, "float32")), expected, rtol=1e-5)
    for recipe, message in (([1, 0], "an amount for each"), ({"x1": 1}, "no amount of 'x2'")):
        with pytest.raises(ValueError, match=message):
            model(recipe)


def test_what_the_trials_cannot_tell():
    model = js.blend.Scheffe.fit(LATTICE, trials()[:6])
    assert np.isnan(model.stderr["x1"]) and model.lack_of_fit is None
    assert "as many terms as trials" in str(model.summary())
    with pytest.raises(ValueError, match="not fitted"):
        js.blend.Scheffe({"a": 1}).summary()
