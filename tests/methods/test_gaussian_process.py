"""The surrogate's model and acquisition, against tinygp and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import tinygp
from scipy import integrate, stats

import jaxopt_simplex as js
from jaxopt_simplex.domains.product import ProductSpace
from jaxopt_simplex.methods.surrogate import acquisition, model
from jaxopt_simplex.methods.surrogate import gaussian_process as gp

RNG = np.random.default_rng(0)
INPUTS, OUTPUTS, TESTS = RNG.normal(size=(16, 3)), RNG.normal(size=(16, 1)), RNG.normal(size=(5, 3))
KERNEL = gp.Kernel(np.array([0.3, 0.2, 0.1]), np.float64(0.01))
TOLD, USED = np.arange(16) < 10, np.arange(16) < 13


def reference(kernel, inputs, scale=1.0):
    def trend(a, b):
        linear, quadratic, separable = kernel.trend
        return 1 + linear * (1 + a @ b) + quadratic * (a @ b) ** 2 + separable * (a**2 @ b**2)

    matern = tinygp.kernels.Matern52(distance=tinygp.kernels.L2Distance())
    whole = scale * (matern + tinygp.kernels.Custom(trend))
    return tinygp.GaussianProcess(whole, inputs, diag=scale * kernel.noise)


def test_the_posterior_and_the_likelihood_are_those_of_tinygp():
    @jax.jit
    def ours(kernel):
        posterior = gp.condition(kernel, INPUTS, OUTPUTS, TOLD, USED)
        misfit = jax.value_and_grad(gp.misfit)(kernel, INPUTS, OUTPUTS, TOLD)
        return posterior.scale[0], (*(a[:, 0] for a in posterior.predict(TESTS)), misfit)

    @jax.jit
    def theirs(kernel, scale):
        def misfit(kernel):
            return -reference(kernel, INPUTS[TOLD], scale).log_probability(OUTPUTS[TOLD, 0])

        mean = reference(kernel, INPUTS[TOLD], scale).predict(OUTPUTS[TOLD, 0], TESTS)
        awaiting = reference(kernel, INPUTS[USED], scale)
        variance = awaiting.predict(OUTPUTS[USED, 0], TESTS, return_var=True)[1]
        return mean, jnp.sqrt(variance), jax.value_and_grad(misfit)(kernel)

    scale, found = ours(KERNEL)
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        expected = theirs(KERNEL, scale)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-5), found, expected)


def test_the_acquisition_keeps_its_digits_far_into_the_tail():
    z = np.array([-40, -12, -3.1, -2.9, 0, 4])

    def expected(z):
        area = integrate.quad(lambda g: g * np.exp(g * z - g * g / 2), 0, 20, points=[0.1, 1])[0]
        return np.log(2 * area) + stats.norm.logpdf(z)

    improvement = jax.jit(acquisition.log_improvement)(2 * z, 2.0)
    np.testing.assert_allclose(improvement, list(map(expected, z)), atol=1e-3)
    chance = jax.jit(acquisition.log_chance)(2 * z, 2.0)
    np.testing.assert_allclose(chance, stats.norm.logcdf(z), atol=1e-3)


def test_only_counts_are_seen_on_a_logarithmic_scale_and_only_from_afar():
    domain = [js.Integer(1, 101), js.Integer(-50, 50), js.Integer(1900, 2000), js.Box(0, 100)]
    space = ProductSpace([*domain, js.Integer(1, 1000, log=True)], jnp.dtype(float))
    points = space.lower[None] + jnp.array([[0.1], [0.5], [1.0]]) * space.spread[None]
    near, wide = (model.offsets(space, -2.0, space.lower, points, view) for view in (False, True))
    np.testing.assert_allclose(near, np.tile([[0.1], [0.5], [1.0]], 5))
    (count,) = np.flatnonzero(np.any(wide != near, axis=0))
    assert (
        space.lower[count] * space.unit[count] == 1
        and space.spread[count] * space.unit[count] == 101
    )
    expected = np.log1p(np.array([0.1, 0.5, 1]) * np.e**2) / np.log1p(np.e**2)
    np.testing.assert_allclose(wide[:, count], expected)
