"""A loop that runs inside a callback, so that its steps need no other thread."""

import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxopt_simplex.staging.steps.inline import inline


@jax.jit
def long_sum(x):
    return jax.lax.fori_loop(0, 300, lambda _, total: total + jnp.sin(total + x), x)


def test_a_program_has_ended_when_its_call_returns():
    x = jnp.linspace(0, 1, 2000)
    expected = long_sum(x).block_until_ready()
    ready, value = inline(lambda: ((value := long_sum(x)).is_ready(), value))
    assert ready
    np.testing.assert_array_equal(value, expected)


def test_the_loop_has_the_callers_thread_and_settings():
    def settings():
        names = ("jax_default_device", "jax_debug_nans", "jax_enable_x64")
        return threading.current_thread(), [jax.config.values[name] for name in names]

    assert inline(settings) == settings()
    with jax.debug_nans(True), jax.enable_x64(False), jax.disable_jit():
        assert inline(settings) == settings()
    with jax.set_mesh(jax.sharding.Mesh(np.array(jax.devices()[:1]), ("all",))):
        assert inline(settings) == settings()


@pytest.mark.parametrize("error", [KeyboardInterrupt(), StopIteration(), ValueError("its own")])
def test_an_exception_comes_out_as_it_is_and_nothing_runs_twice(error):
    calls = []

    def loop():
        calls.append(1)
        raise error

    with pytest.raises(type(error)) as caught:
        inline(loop)
    assert caught.value is error and calls == [1]


def test_loops_may_nest_and_wait_for_jax_on_many_other_threads():
    x, meeting = jnp.zeros(2000), threading.Barrier(40, timeout=60)

    def job(_):
        def loop():
            meeting.wait()
            return float(long_sum(x).sum())

        return inline(loop)

    def outer():
        with ThreadPoolExecutor(40) as pool:
            return [*pool.map(job, range(40), timeout=60), inline(lambda: 0.0)]

    assert inline(outer) == [0.0] * 41
