"""Sines and cosines are computed once, and to the same values."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxopt_simplex.staging.tracing import trace

TIMES = np.linspace(0, 6, 40)


@jax.jit
def carrier(rate, phase):
    return jnp.sin(rate * TIMES.astype(phase.dtype) + phase)


def misfit(x):
    times = TIMES.astype(x.dtype)
    wave = x[0] * carrier(x[1], x[2] * jnp.cos(x[3] * times))
    return jnp.sum((wave - jnp.sin(3 * times)) ** 2)


def traced(dtype):
    return trace("fun", misfit, jax.ShapeDtypeStruct((4,), dtype), ())


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_values_and_derivatives_are_those_of_plain_jax(dtype):
    call, x = traced(dtype), np.array([1.3, 2.9, -0.7, 4.1], dtype)
    for derive in (lambda f: f, jax.grad, jax.jacfwd, jax.hessian):
        ours = jax.jit(derive(lambda x: call.one(x)[0]))(x)
        plain = jax.jit(derive(misfit))(x)
        assert ours.dtype == dtype
        np.testing.assert_allclose(ours, plain, atol=64 * np.finfo(dtype).eps * np.abs(plain).max())


def test_a_batch_of_gradients_holds_each_wave_once():
    @jax.jit
    def gradients(call, points):
        return jax.vmap(jax.value_and_grad(lambda x: call.one(x)[0]))(points)

    text = gradients.lower(traced(np.float64), np.ones((8, 4))).compile().as_text()
    shapes = re.findall(r"f64\[([\d,]+)\]\S* (?:sine|cosine)\(", text)
    # Two waves of x with their slopes, and one of the data that all the points share.
    assert sorted(shapes) == ["40"] + 4 * ["8,40"]
