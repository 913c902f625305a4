"""Known errors, the summary, intervals, bands and rivals, against SciPy, lmfit and formulas."""

import functools
import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import lmfit
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxopt_simplex as js
from jaxopt_simplex.core.fit_summary import FitSummary
from jaxopt_simplex.tasks.weights import Weighted, as_sigma

T = np.linspace(0.1, 5, 25)
SIGMA = 0.1 + 0.04 * T
NOISE = np.random.default_rng(0).normal(size=25)
DOMAIN = {"a": js.Box(0, 50), "k": js.Box(1e-3, 1e3, log=True)}
LOCAL = js.LocalDescent()
MODELS = {
    "decay": lambda t, a, k, xp=np: a * xp.exp(-k * t),
    "saturation": lambda t, a, k, xp=np: a * t / (k + t),
    "logistic": lambda t, a, k, xp=np: a / (1 + xp.exp(4 - k * t)),
}
decay = MODELS["decay"]
Y = decay(T, 4, 0.7) + SIGMA * NOISE


def curve(p, t=T, xp=jnp):
    return decay(t, **p, xp=xp)


def misses(p, y):
    return curve(p) - y


def fitted(y=Y, domain=DOMAIN, **settings):
    return js.least_squares(misses, domain, args=y, **settings)


def peer(model=decay, y=Y, **settings):
    return lmfit.Model(lambda t, a, k: model(t, a, k)).fit(y, t=T, a=4, k=1, **settings)


def flat(tree):
    return np.array(jax.tree.leaves(tree))


@pytest.mark.parametrize("sigma", [SIGMA, 13.0, list(SIGMA)], ids=["array", "number", "list"])
def test_known_errors_are_not_rescaled(sigma):
    each = np.broadcast_to(sigma, 25)
    best, covariance = optimize.curve_fit(decay, T, Y, [4, 1], each, True, xtol=1e-14, ftol=1e-14)
    fit, errors = fitted(sigma=sigma), np.sqrt(np.diag(covariance))
    assert fit.fun == pytest.approx(np.sum(((decay(T, *best) - Y) / each) ** 2)) and fit.dof == 23
    assert_allclose(fit.covariance, covariance, rtol=1e-5)
    assert_allclose(flat(fit.stderr), errors, rtol=1e-5)
    assert_allclose(fit.correlation, covariance / np.outer(errors, errors), rtol=1e-5)


def test_known_errors_need_no_degree_of_freedom():
    fit = js.least_squares(lambda p: curve(p, T[[0, 9]]) - Y[[0, 9]], DOMAIN, sigma=0.1)
    _, covariance = optimize.curve_fit(decay, T[[0, 9]], Y[[0, 9]], [4, 1], [0.1, 0.1], True)
    assert_allclose(fit.covariance, covariance, rtol=1e-5)
    assert fit.dof == 0 and fit.rival is None and np.isnan(fit.summary().reduced_chi_square)


@pytest.mark.parametrize("host", [True, False])
@pytest.mark.parametrize(
    ("value", "sigma", "expected"),
    [
        ({"u": np.ones(2), "v": 1.0}, {"u": [2, 4], "v": 5}, [2, 4, 5]),
        ({"u": np.ones(2), "v": 1.0}, [2, 4, 5], [2, 4, 5]),
        ((np.ones(2), np.ones(2)), (2, 4), [2, 2, 4, 4]),
        (np.ones((2, 2)), np.array([2, 4]), [2, 4, 2, 4]),
        (np.full(2, 1 + 1j), [2, 4], [2, 4, 2, 4]),
    ],
)
def test_sigma_follows_the_structure_of_the_residuals(value, sigma, expected, host):
    assert_allclose(Weighted(lambda x: value, as_sigma(sigma), host)(0), 1 / np.array(expected))


def test_the_summary_agrees_with_lmfit():
    ours, theirs = fitted().summary(), peer()
    for mine, other in {"chi_square": "chisqr", "reduced_chi_square": "redchi", "dof": "nfree",
                        "aic": "aic", "bic": "bic"}.items():  # fmt: skip
        assert getattr(ours, mine) == pytest.approx(getattr(theirs, other), rel=1e-6)
    assert ours.correlations == [("a", "k", pytest.approx(theirs.params["a"].correl["k"], 1e-4))]
    k = theirs.params["k"]
    assert ["k", f"{k.value:.4f}", f"{k.stderr:.4f}"] in map(str.split, str(ours).splitlines())
    weighted = fitted(sigma=SIGMA).summary(names=["<b>", "rate"])
    assert weighted.aic == pytest.approx(peer(weights=1 / SIGMA).chisqr + 4)
    assert "&lt;b&gt;" in weighted._repr_html_() and "<b>" not in weighted._repr_html_()
    held = fitted(domain=DOMAIN | {"a": js.Box(0, 3)}, max_evals=60).summary()
    assert "on a bound" in str(held) and "not a success" in str(held)


def test_a_summary_keeps_the_digits_that_its_errors_warrant_and_needs_no_jax():
    values, errors = np.array([7.1234e9, 1.2e-12, 1.2e8]), np.array([0.248, 1e-13, 1.1e8])
    rows = str(FitSummary("abc", values, np.diag(errors**2), 1.0, 9, 6)).splitlines()[1:4]
    assert [row.split()[1:] for row in rows] == [
        ["7123400000.000", "0.248"],
        ["1.200e-12", "1.00e-13"],
        ["1.20e+08", "1.10e+08"],
    ]
    code = "import sys, jaxopt_simplex.core.fit_summary; sys.exit('jax' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize(
    "name", ["decay", *(pytest.param(name, marks=pytest.mark.slow) for name in list(MODELS)[1:])]
)
@pytest.mark.usefixtures("unoptimised")
def test_intervals_agree_with_lmfit(name):
    model = MODELS[name]
    y = model(T, 4, 1.5) + 0.3 * NOISE
    fit = js.least_squares(lambda p, y: model(T, **p, xp=jnp) - y, DOMAIN, args=y)
    theirs = peer(model, y).conf_interval(sigmas=[0.95])
    ends = np.array([[theirs[name][side][1] for name in "ak"] for side in (0, 2)])
    y += 1  # the fit keeps its own copy
    low, high = fit.intervals()
    assert_allclose([flat(low), flat(high)] - flat(fit.x), ends - flat(fit.x), rtol=0.01)


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimised")
def test_an_interval_that_the_data_leave_open_ends_at_the_bound():
    y = np.where(T < 0.2, 1.0, 0) + 0.1 * NOISE
    fit = fitted(y, DOMAIN | {"a": js.Box(0, np.inf), "k": js.Box(1e-3, 100, log=True)})
    low, high = fit.intervals()

    def profile(k):
        shape = np.exp(-k * T)
        return y @ y - (shape @ y) ** 2 / (shape @ shape)

    bar = fit.fun * (1 + stats.f.ppf(0.95, 1, int(fit.dof)) / int(fit.dof))
    assert high["k"] == 100 and profile(100) < bar
    assert low["k"] == pytest.approx(
        optimize.brentq(lambda k: profile(k) - bar, 0.1, fit.x["k"]), 1e-3
    )


def test_a_profile_that_finds_a_better_fit_says_so():
    best, fit = fitted(), fitted(f_target=1e6, x0={"a": 4.09, "k": 0.75})
    with pytest.warns(RuntimeWarning, match="found a better fit") as caught:
        ends = fit.intervals()
    said = float(str(caught[0].message).split("fun = ")[1].split()[0])
    assert np.isnan(flat(ends)).all() and best.fun <= said < fit.fun


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimised")
@pytest.mark.parametrize("tied", [False, True])
def test_a_linear_model_has_students_intervals_on_any_domain(tied):
    rng = np.random.default_rng(1)
    spectra = rng.random((30, 3))
    seen = spectra @ [0.3, 0.3, 0.4] + 2 + rng.normal(0, 0.01, 30)
    fit = js.least_squares(
        lambda p: spectra @ p["w"] + p["z"] + p["b"] - seen,
        {"w": js.Simplex(3), "z": js.Unbounded(0.0), "b": js.Box(1, 1)},
        constraints=js.Constraint(lambda p: p["w"][0] - p["w"][1], 0, 0) if tied else (),
        method=LOCAL,
    )
    reach = jax.tree.map(lambda error: stats.t.ppf(0.95, 28 if tied else 27) * error, fit.stderr)
    for side, end in zip((-1, 1), fit.intervals(0.9), strict=True):
        for name in "wzb":
            assert_allclose(end[name] - fit.x[name], side * reach[name], rtol=1e-3)
    assert fit.summary().names == ["b", "w[0]", "w[1]", "w[2]", "z"]


@pytest.mark.parametrize("xp", [jnp, np], ids=["jax", "numpy"])
def test_the_band_agrees_with_lmfit(xp):
    grid, fit = np.linspace(0, 8, 7), fitted()
    low, high = fit.band(lambda p: {"curve": curve(p, grid, xp), "life": xp.log(2) / p["k"]}, 0.9)
    theirs = peer()
    assert_allclose(
        high["curve"] - curve(fit.x, grid), theirs.eval_uncertainty(t=grid, sigma=0.9), 1e-3
    )
    error = np.log(2) * theirs.params["k"].stderr / theirs.params["k"].value ** 2
    assert (high["life"] - low["life"]) / 2 == pytest.approx(stats.t.ppf(0.95, 23) * error, 1e-3)


def test_what_cannot_be_identified_has_no_band():
    fit = js.least_squares(lambda p: p["a"] * p["k"] * T - Y, DOMAIN)
    low, high = fit.band(lambda p: p["a"])
    assert (low, high) == (-np.inf, np.inf) and fit.rival is None


def test_a_rival_is_reported_only_while_the_data_cannot_tell():
    def two_roots(p, tilt):
        return jnp.append((p["a"] - 10) * (p["a"] - 30) * T + p["k"] - 1 - NOISE, tilt * p["a"])

    for scale, sigma in ((1.0, None), (1e-6, None), (1.0, 10.0)):
        solve = functools.partial(
            js.least_squares, lambda p, tilt, s=scale: s * two_roots(p, tilt), DOMAIN, sigma=sigma
        )
        # The far root costs about 800 tilt² more.
        near, far = (solve(args=(sigma or 1) * tilt) for tilt in (0.03, 0.2))
        assert near.x["a"] == pytest.approx(10, 0.01) == far.x["a"]
        assert near.rival.x["a"] == pytest.approx(30, 0.01) and "Warning" in repr(near)
        assert far.rival is None and "Warning" not in far.message
    assert fitted().rival is None and fitted(decay(T, 4, 0.7)).rival is None


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimised")
def test_intervals_and_bands_cover_the_truth_in_a_batch():
    truth, sigma = {"a": 4.0, "k": 0.7}, np.tile(SIGMA, (1000, 1))
    ys = curve(truth, xp=np) + SIGMA * np.random.default_rng(2).normal(size=(1000, 25))
    sigma[-1, 0] = -1

    def one(y, sigma):
        fit = fitted(y, sigma=sigma, method=LOCAL, x0={"a": 3.0, "k": 1.0})
        return fit, fit.intervals(), fit.band(curve)

    fits, (low, high), band = js.batch(one)(ys, sigma)
    shares = [np.mean((low[name] <= truth[name]) & (truth[name] <= high[name])) for name in "ak"]
    shares.append(np.mean((band.low <= curve(truth)[None]) & (curve(truth)[None] <= band.high)))
    assert all(0.93 <= share <= 0.97 for share in shares)
    assert fits.status[-1] == js.Status.INVALID_INPUT and np.isnan(low["a"][-1])
    assert_allclose(fits.band(curve), band, rtol=1e-9)
    few = jax.tree.map(lambda a: a[:2], fits)
    assert_allclose(few.band(lambda p: curve(p, xp=np)).high, band.high[:2], rtol=1e-4)
    with pytest.raises(ValueError, match="Call it inside"):
        fits.intervals()
    with pytest.raises(ValueError, match="is a batch"):
        fits.summary()


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimised")
def test_float32_and_awkward_units(float32):
    domain = {"a": js.Box(0, 5e7), "k": js.Box(1e-9, 1e-3, log=True)}
    fit = js.least_squares(lambda p: curve(p, 1e6 * T) - 1e6 * Y, domain, method=LOCAL)
    theirs, units = peer(), np.array([1e6, 1e-6])
    ends = np.array(
        [[row[i][1] for row in theirs.conf_interval(sigmas=[0.95]).values()] for i in (0, 2)]
    )
    best = flat(theirs.best_values)
    assert_allclose(flat(fit.intervals()).reshape(2, 2) / units - best, ends - best, rtol=0.01)
    low, high = fit.band(lambda p: curve(p, 1e6 * T))
    assert_allclose((high - low) / 2e6, theirs.eval_uncertainty(sigma=0.95), rtol=0.01)


def test_a_fit_stays_a_pytree_of_numbers():
    fit, other = fitted(), js.least_squares(lambda p: curve(p, T[:9]) - Y[:9], DOMAIN)
    assert jax.tree.map(lambda *a: np.stack(a), fit, other).dof.tolist() == [23, 7]
    assert str(pickle.loads(pickle.dumps(fit)).summary()) == str(fit.summary())


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: fitted(sigma=0), ValueError, "sigma must be positive"),
        (lambda: fitted(sigma=SIGMA * np.nan), ValueError, "sigma must be positive"),
        (lambda: fitted(sigma=SIGMA[:3]), ValueError, r"sigma has shape \(3,\)"),
        (lambda: fitted(sigma=np.eye(25) + 1), ValueError, "correlated errors"),
        (lambda: fitted(sigma={"y": 1.0}), ValueError, "structure of the residuals"),
        (lambda: fitted(sigma="1"), TypeError, "sigma must hold real numbers"),
        (lambda: fitted().intervals(95), ValueError, "level must be one probability"),
        (lambda: fitted().band(curve, "high"), TypeError, "level must be a number"),
        (lambda: fitted().band(Y), TypeError, "model must be a function"),
        (lambda: fitted().summary(["a"]), ValueError, "each of the 2 parameters"),
    ],
)
def test_bad_input(call, error, words):
    with pytest.raises(error, match=words):
        call()


def test_the_plot_shows_data_fit_band_and_residuals():
    pytest.importorskip("matplotlib").use("agg")
    from matplotlib import pyplot

    from jaxopt_simplex import plot

    fit, theirs = fitted(sigma=SIGMA), peer(weights=1 / SIGMA, scale_covar=False)
    ax = plot.fit(fit, curve, T, Y, sigma=SIGMA, names=["$t^", "counts"])
    ax.figure.canvas.draw()
    (data, line), below = ax.lines, ax.figure.axes[-1]
    assert_allclose(data.get_ydata().astype(float), Y)
    assert_allclose(line.get_ydata(), theirs.eval(t=line.get_xdata()), rtol=1e-4)
    assert_allclose(
        below.lines[1].get_ydata().astype(float), (Y - theirs.best_fit) / SIGMA, atol=1e-3
    )
    top = ax.collections[-1].get_paths()[0].vertices[:, 1].max()
    assert top == pytest.approx(fit.band(curve).high[0])
    with pytest.raises(ValueError, match="vectors of one length"):
        plot.fit(fit, curve, T, Y[1:])
    pyplot.close("all")
