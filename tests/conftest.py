"""Every test runs in float64 under strict promotion, unless it says otherwise."""

import os
import shutil
import signal
import tempfile

import jax
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")


# A background job starts with Ctrl-C ignored, and some tests send it.
signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_configure(config):
    """The workers of one run share a new cache of solvers, unless the caller names one."""
    if "JAXOPT_SIMPLEX_CACHE_DIR" not in os.environ:
        folder = os.environ["JAXOPT_SIMPLEX_CACHE_DIR"] = tempfile.mkdtemp()
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))


@pytest.fixture
def float32():
    """JAX's own default precision."""
    with jax.enable_x64(False):
        yield


@pytest.fixture
def without_surrogate(monkeypatch):
    """Small budgets go to evolution too, as they do when they are traced."""
    monkeypatch.setattr("jaxopt_simplex.defaults.few_calls._MOST", 0)


@pytest.fixture(autouse=True, scope="module")
def _release_programs():
    """Thousands of live compiled kernels would exhaust the process's memory maps."""
    yield
    jax.clear_caches()


@pytest.fixture(autouse=True)
def _compile_quickly(request):
    """Optimising a program that runs for a moment is most of a test's time.

    The slow and ecosystem tests, and those marked `optimised`, compile as a user's call does.
    """
    marks = {mark.name for mark in request.node.iter_markers()}
    quickly = not marks & {"slow", "ecosystem"} or "unoptimised" in request.fixturenames
    quickly &= "optimised" not in marks
    if jax.config.read("jax_disable_most_optimizations") and not quickly:
        # JAX would hand such a test the unoptimised program of an earlier one.
        jax.clear_caches()
    jax.config.update("jax_disable_most_optimizations", quickly)


@pytest.fixture
def unoptimised():
    """Marks a slow test whose time would go to optimising its program, and not to running it."""
