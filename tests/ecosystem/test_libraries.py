"""Real diffrax, Equinox, Flax and lmfit programs, and the compiler settings on them."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import lmfit
import numpy as np
import pytest
from flax import nnx
from numpy.testing import assert_allclose

import jaxopt_simplex as js
from jaxopt_simplex.staging.compiler import compiler_options
from jaxopt_simplex.staging.kernel import one_kernel

pytestmark = pytest.mark.ecosystem
TIMES = np.linspace(0.5, 4, 8)
SQUARE = js.Box([-2, -2], 2)


@pytest.fixture(autouse=True)
def _as_a_user():
    """JAX's default settings."""
    with (
        jax.enable_x64(False),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
    ):
        yield


def decay(rate, solver=None, **options):
    return diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, _: -rate * y),
        solver or diffrax.Tsit5(),
        *(0, TIMES[-1], 0.1, 1.0),
        saveat=diffrax.SaveAt(ts=TIMES),
        stepsize_controller=diffrax.PIDController(rtol=1e-5, atol=1e-7),
        **options,
    ).ys


def misses(rate, **options):
    return decay(rate, **options) - np.exp(-0.7 * TIMES)


def misfit(rate):
    return jnp.sum(misses(rate) ** 2)


@pytest.mark.parametrize("method", [None, js.GradientPolish()], ids=["default", "polish"])
def test_a_rate_fitted_through_diffrax(method):
    result = js.minimize(misfit, js.Box(0.1, 2), method=method)
    assert result.success and result.x == pytest.approx(0.7, abs=1e-3)
    assert result.fun == pytest.approx(float(misfit(result.x)), abs=1e-9)
    # Away from the optimum, where the value is large enough to compare digit by digit.
    held = js.minimize(misfit, js.Box(1.5, 2), method=method)
    assert held.x == 1.5 and held.fun == pytest.approx(float(misfit(held.x)), rel=1e-4)


def test_least_squares_through_diffrax_and_its_error_at_a_stiff_point():
    box = js.Box(1e-3, 1e5, log=True)
    fit = js.least_squares(lambda rate: misses(rate, throw=False, max_steps=256), box)
    assert fit.success and fit.x == pytest.approx(0.7, abs=1e-3) and fit.stderr < 1e-3
    with pytest.raises(Exception, match="throw=False"):
        js.minimize(lambda k: misses(k, max_steps=256).sum(), box, method=js.PsiTransform(20))


def assert_least_on_a_grid(fun):
    result = js.minimize(fun, SQUARE)
    grid = np.stack(np.meshgrid(*[np.linspace(-2, 2, 101)] * 2), axis=-1).reshape(-1, 2)
    assert result.success and result.fun <= jax.vmap(fun)(grid).min() + 1e-5
    assert result.fun == pytest.approx(float(fun(result.x)), abs=1e-5)
    return float(result.fun)


def test_a_rebound_equinox_model():
    found = set()
    for seed in range(2):
        model = eqx.nn.MLP(2, "scalar", 16, 2, jax.nn.tanh, key=jax.random.key(seed))
        found.add(assert_least_on_a_grid(lambda x: model(x)))  # noqa: B023
    assert len(found) == 2


def test_a_flax_model_that_is_updated_in_place():
    rngs = nnx.Rngs(0)
    model = nnx.Sequential(nnx.Linear(2, 8, rngs=rngs), nnx.relu, nnx.Linear(8, 1, rngs=rngs))

    def fun(x):
        return model(x)[0]

    before = assert_least_on_a_grid(fun)
    nnx.update(model, jax.tree.map(lambda a: 0.1 - a, nnx.state(model, nnx.Param)))
    assert assert_least_on_a_grid(fun) != before


def test_lmfit_calls_the_scipy_method():
    def residuals(p):
        return p["height"] * np.exp(-p["rate"] * TIMES) - 3 * np.exp(-0.7 * TIMES)

    given = lmfit.create_params(height=1.0, rate={"value": 2.0, "min": 0.0, "max": 5.0})
    fit = lmfit.Minimizer(residuals, given).scalar_minimize(method=js.scipy_method)
    assert fit.success and fit.chisqr == pytest.approx(
        np.sum(residuals(fit.params) ** 2), abs=1e-14
    )
    assert_allclose([fit.params["height"].value, fit.params["rate"].value], [3, 0.7], rtol=1e-5)


def test_the_recipe_for_lmfit_ends_by_itself_at_the_best_point():
    t, seen = np.linspace(0, 10, 60), []

    def residuals(p):
        wave = p["height"] * np.exp(-p["rate"] * t) * np.sin(p["pace"] * t + p["phase"])
        misses = wave - 3 * np.exp(-0.3 * t) * np.sin(4.2 * t + 1) - 0.05 * np.cos(77 * t**2)
        seen.append(misses @ misses)
        return misses

    limits = {"height": (0, 10), "rate": (0, 3), "pace": (0, 10), "phase": (-3.2, 3.2)}
    given = {name: {"value": 0.5, "min": a, "max": b} for name, (a, b) in limits.items()}
    minimizer = lmfit.Minimizer(residuals, lmfit.create_params(**given))
    fit = minimizer.scalar_minimize(method=js.scipy_method, max_nfev=10**9)
    assert not fit.aborted and fit.chisqr == pytest.approx(min(seen))
    assert fit.params["pace"].value == pytest.approx(4.2, rel=0.01)


def test_derivatives_of_a_solve_with_sines_of_x_and_of_its_data():
    def best(a):
        def fun(x):
            return (jnp.sin(x) - jnp.cos(a)) ** 2 + (jnp.cos(x) - jnp.sin(a)) ** 2

        return js.minimize(fun, js.Box(0, 1.5), method=js.LocalDescent()).x

    # The minimum is at x = pi / 2 - a.
    assert jax.grad(lambda a: best(a) ** 2)(0.5) == pytest.approx(1 - np.pi, abs=1e-3)


def buffer_writes(x):
    def step(i, carry):
        buffer, earlier = carry
        return buffer.at[i].set(jnp.sin(earlier[i - 1] + buffer[i - 1] * x[0]) + x[1]), buffer

    return sum(map(jnp.sum, jax.lax.fori_loop(1, 8, step, (jnp.ones(8), jnp.zeros(8)))))


def awkward(name):
    network = eqx.nn.MLP(2, "scalar", 4, 1, key=jax.random.key(0))
    layer, matrix = nnx.Linear(2, 3, rngs=nnx.Rngs(0)), np.array([[3.0, 1], [1, 4]])
    return {
        "diffrax": lambda x: misfit(2.5 + x[0]) + x[1] ** 2,
        "implicit diffrax": lambda x: decay(2.5 + x[0], diffrax.Kvaerno3()).sum() * x[1],
        "equinox": network,
        "flax": lambda x: jnp.sum(nnx.gelu(layer(x))),
        "buffers": buffer_writes,
        "sort": lambda x: jnp.sort(jnp.sin(TIMES * x[0] + x[1]))[:3].sum(),
        "solve": lambda x: jnp.linalg.solve(matrix + jnp.diag(x**2), x).sum(),
    }[name]


@pytest.mark.parametrize(
    "name", ["diffrax", "implicit diffrax", "equinox", "flax", "buffers", "sort", "solve"]
)
def test_the_compiler_settings_and_hints_compute_what_plain_jit_does(name):
    fun = awkward(name)
    points = np.random.default_rng(0).uniform(-2, 2, (8, 2)).astype(np.float32)

    def both(points):
        return jax.lax.map(jax.vmap(jax.value_and_grad(fun)), points.reshape(2, 4, 2))

    ours, plain = jax.jit(both, compiler_options=compiler_options())(points), jax.jit(both)(points)
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-3, atol=1e-4), ours, plain)
    # Nelder–Mead carries the one-kernel hint, wherever the function allows it.
    vertices, values, _ = js.minimize(fun, SQUARE, method=js.NelderMead(), max_evals=20).details
    known = np.isfinite(values)
    assert_allclose(values[known], jax.jit(jax.vmap(fun))(vertices)[known], rtol=1e-4, atol=1e-5)

    # The default's loops carry it too, and hold gradients.
    def looped(points):
        return one_kernel(lambda: both(points))

    jax.tree.map(
        lambda a, b: assert_allclose(a, b, rtol=1e-3, atol=1e-4), jax.jit(looped)(points), plain
    )
