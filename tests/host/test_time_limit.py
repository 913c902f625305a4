"""`max_seconds`, against a clock that the tests move."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compiles import compilations

import jaxopt_simplex as js
from jaxopt_simplex.host import clock, evaluation, loop
from jaxopt_simplex.staging import waiting

BOX = js.Box([-2, -2], 2)


@pytest.fixture
def now(monkeypatch):
    """The time, as the package reads it."""
    now = [1.0]
    for module in (clock, evaluation, loop, waiting):
        monkeypatch.setattr(module, "time", SimpleNamespace(monotonic=lambda: now[0]))
    return now


def bowl(x, centre=0.3):
    return ((x - centre) ** 2).sum()


def test_a_black_box_begins_no_call_after_the_limit(now):
    values = []

    def second(x):
        now[0] += 1
        values.append(bowl(x))
        return values[-1]

    def solve(seconds, entry=js.minimize):
        values.clear()
        return entry(js.black_box(second), BOX, method=js.NelderMead(), max_seconds=seconds)

    assert solve(None).success
    with compilations() as compiled:
        for seconds, count in [(1e-9, 1), (1.5, 2), (17, 17)]:
            result = solve(seconds)
            assert int(result.nfev) == len(values) == count and float(result.fun) == min(values)
            assert int(result.status) == js.Status.MAX_SECONDS and not result.success
        assert "max_seconds" in result.message and solve(1e6).success
    assert not compiled


def test_calls_on_workers_are_ended_and_counted(now):
    values, lock = [], threading.Lock()

    def second(x):
        with lock:
            now[0] += 1
        time.sleep(0.01)
        values.append(bowl(x))
        return bowl(x)

    with ThreadPoolExecutor(3) as pool:
        fun = js.black_box(second, executor=pool)
        result = js.minimize(fun, BOX, method=js.PsiTransform(48), max_seconds=10)
        assert 10 <= result.nfev == len(values) <= 12 and result.fun == min(values)
    assert result.status == js.Status.MAX_SECONDS


def test_restarts_of_a_jax_function_share_the_time_also_under_jit(now):
    def second(x):
        jax.debug.callback(lambda _: now.__setitem__(0, now[0] + 1), x)
        return bowl(x)

    @jax.jit
    def solve(seconds):
        return js.minimize(second, BOX, method=js.NelderMead(), restarts=3, max_seconds=seconds)

    whole = jax.block_until_ready(solve(1e6))
    assert whole.success and np.isfinite(whole.restart_fun).all()
    half = solve((now[0] - 1) / 2)
    assert half.status == js.Status.MAX_SECONDS and not half.success
    assert 0.45 < half.nfev / whole.nfev < 0.55 and half.fun == pytest.approx(float(bowl(half.x)))
    assert half.restart_fun[0] == whole.restart_fun[0] and np.isnan(half.restart_fun[2])
    assert solve(-1.0).status == js.Status.INVALID_INPUT


def test_it_refuses_what_it_cannot_do():
    def solve(centre, seconds=1):
        return js.minimize(bowl, BOX, args=centre, method=js.NelderMead(), max_seconds=seconds)

    for mapped in (jax.vmap(solve), jax.vmap(jax.jit(solve))):
        with pytest.raises(ValueError, match="max_seconds does not work under vmap"):
            mapped(jnp.zeros(2))
    mesh = jax.sharding.Mesh(jax.devices()[:1], ("batch",))
    with pytest.raises(ValueError, match="max_seconds does not work under shard_map"):
        js.batch(solve, mesh=mesh)(jnp.zeros(2))
    for seconds, kind in [
        (0, ValueError),
        (np.nan, ValueError),
        ("1", TypeError),
        (True, TypeError),
    ]:
        with pytest.raises(kind, match="max_seconds"):
            solve(0.0, seconds)


@pytest.mark.slow
def test_the_real_clock_ends_a_default_that_would_go_on_for_long(float32):
    result = js.minimize(bowl, BOX, f_target=-1, max_evals=2 * 10**9, max_seconds=0.3)
    assert result.status == js.Status.MAX_SECONDS and result.fun < 1e-8 and result.nfev < 10**9


@pytest.mark.slow
def test_a_solve_with_a_limit_has_a_derivative():
    def least(centre):
        return js.minimize(bowl, BOX, args=centre, method=js.NelderMead(), max_seconds=60).x.sum()

    assert float(jax.grad(least)(0.3)) == pytest.approx(2)
