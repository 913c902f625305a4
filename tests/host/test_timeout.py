"""Black boxes whose calls hang."""

import multiprocessing
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from test_executors import BOX, SAMPLING, bowl, same

import jaxopt_simplex as js
from jaxopt_simplex.host import evaluation, timeout


@pytest.fixture
def released():
    """What a hanging call waits for."""
    event = threading.Event()
    yield event
    event.set()


def test_a_call_that_hangs_counts_as_failed_and_frees_its_worker(released):
    hung = []

    def hanging(x):
        if x[0] < -1:
            hung.append(x)
            released.wait()
        return bowl(x)

    failing = js.black_box(lambda x: np.nan if x[0] < -1 else bowl(x))
    with ThreadPoolExecutor(2) as pool:
        result = js.minimize(js.black_box(hanging, executor=pool, timeout=0.3), BOX, **SAMPLING)
    assert len(hung) > 2 and same(result, js.minimize(failing, BOX, **SAMPLING))


def test_it_does_not_hold_up_max_seconds(released):
    values, pool = [], ThreadPoolExecutor(2)

    def hanging(x):
        if len(values) >= 10:
            released.wait()
        values.append(bowl(x))
        return bowl(x)

    box = js.black_box(hanging, executor=pool, timeout=600)
    result = js.minimize(box, BOX, max_seconds=2, **SAMPLING)
    assert result.status == js.Status.MAX_SECONDS and result.fun == min(values)
    assert result.nfev == len(values) + 2
    pool.shutdown(wait=False)


def test_an_endless_loop_is_stopped_and_an_exception_is_passed_on():
    ended = threading.Event()

    def endless():
        try:
            while True:
                pass
        finally:
            ended.set()

    assert isinstance(timeout.within(0.2, endless), timeout.TimedOut) and ended.wait(30)
    with pytest.raises(ZeroDivisionError):
        timeout.within(30, divmod, 1, 0)


def test_frozen_workers_are_given_up_and_can_be_replaced(released, monkeypatch):
    monkeypatch.setattr(evaluation, "within", lambda _, fun, x: fun(x))
    monkeypatch.setattr(evaluation.Batch, "grace", 0.5)
    calls, pool = [], ThreadPoolExecutor(1)

    def freezing(x):
        calls.append(x)
        return released.wait() if len(calls) == 3 else bowl(x)

    box = js.black_box(freezing, executor=pool, timeout=0.01)
    with pytest.raises(TimeoutError, match="Every worker"):
        js.minimize(box, BOX, **SAMPLING)
    monkeypatch.setattr(evaluation.Batch, "grace", 30)
    with ThreadPoolExecutor(1) as fresh:
        assert box.resume(fresh).nfev == len(calls) == 60
    pool.shutdown(wait=False)


def test_a_process_pool_ends_though_its_calls_hang():
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        box = js.black_box(time.sleep, executor=pool, timeout=0.05)
        result = js.minimize(box, js.Box(1e5, 1e6), method=js.NelderMead(), max_evals=3)
    assert result.status == js.Status.NONFINITE and result.nfev > 0


@pytest.mark.parametrize(
    ("seconds", "error", "words"),
    [
        (1, ValueError, "needs an executor"),
        (0, ValueError, "positive"),
        ("1", TypeError, "seconds"),
    ],
)
def test_bad_input(seconds, error, words):
    with pytest.raises(error, match=words):
        js.black_box(bowl, timeout=seconds)
