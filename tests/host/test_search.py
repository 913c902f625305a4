"""Ask and tell, and the file that a search is saved in."""

import json
import os
import subprocess
import sys
import zipfile
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxopt_simplex as js

ROOT = Path(__file__).parents[2]
VERSION_1 = ROOT / "tests" / "data" / "search-version-1.npz"
DOMAIN = {"mix": js.Simplex(3), "heat": js.Box(300, 400)}
SEARCH = js.Search(DOMAIN, batch_size=4, maximize=True, max_evals=1_202)


def score(x):
    """7 at mix = (0.7, 0.3, 0) and heat = 380; a run fails below 320."""
    mix, heat = np.asarray(x["mix"]), np.asarray(x["heat"])
    value = 7 - np.abs(mix - [0.7, 0.3, 0]).sum(-1) - np.square((heat - 380) / 50)
    return np.where(heat < 320, np.nan, value)


def advance(state, batches):
    for _ in range(batches):
        state = SEARCH.tell(state, score(SEARCH.ask(state)))
    return state


def assert_same(a, b):
    jax.tree.map(np.testing.assert_array_equal, a, b)


@pytest.fixture
def saved(tmp_path):
    path = tmp_path / "state"
    SEARCH.save(path, advance(SEARCH.init(0), 7))
    return path


def test_it_finds_the_optimum_within_the_budget():
    state, told = SEARCH.init(key=0), []
    while not SEARCH.done(state):
        x = SEARCH.ask(state)
        assert np.all(x["mix"] >= 0) and np.all((x["heat"] >= 300) & (x["heat"] <= 400))
        np.testing.assert_allclose(x["mix"].sum(-1), 1, atol=1e-14)
        told.extend(score(x))
        state = SEARCH.tell(state, told[-4:])
    result = SEARCH.result(state)
    assert result.nfev == len(told) == 1_200
    assert result.fun == np.nanmax(told) == score(result.x)
    assert result.fun == pytest.approx(7, abs=1e-7) and not result.success


def test_the_first_point_is_the_centre_and_failures_count_as_worst():
    state = SEARCH.init(1)
    assert SEARCH.ask(state)["heat"][0] == 350
    failed = SEARCH.tell(state, [np.nan, np.inf, -np.inf, np.nan])
    assert SEARCH.result(failed).status == js.Status.NONFINITE
    result = SEARCH.result(SEARCH.tell(failed, [np.nan, 2, 1, np.inf]))
    assert result.fun == 2
    assert result.x["heat"] == SEARCH.ask(failed)["heat"][1]


def test_x0_and_f_target():
    search = js.Search(DOMAIN, batch_size=4, maximize=True, f_target=6.5)
    state = search.init(0, x0={"mix": [0.7, 0.3, 0], "heat": 380})
    assert not search.done(state)
    state = SEARCH.tell(state, score(SEARCH.ask(state)))
    assert search.done(state)
    assert SEARCH.result(state).fun == pytest.approx(7, abs=1e-14)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: SEARCH.tell(SEARCH.init(), [1.0, 2.0]), ValueError, "each of the 4 points"),
        (lambda: SEARCH.tell(SEARCH.init(), [1, None, 2, 3]), TypeError, "NaN for a failed"),
        (lambda: SEARCH.ask(0), TypeError, "state must come from"),
        (lambda: js.Search(DOMAIN).ask(SEARCH.init()), ValueError, "another domain, batch_size"),
        (lambda: js.Search(DOMAIN, batch_size=0), ValueError, "batch_size"),
        (lambda: js.Search(DOMAIN, max_evals=3), ValueError, "at least batch_size"),
        (lambda: js.Search([(0, 1)]), TypeError, "domain must be"),
        (lambda: SEARCH.save(SEARCH.init(), "state"), TypeError, "path first"),
    ],
)
def test_bad_input(call, error, words):
    with pytest.raises(error, match=words):
        call()


@pytest.mark.slow
def test_a_new_process_continues_to_the_last_bit(tmp_path):
    """Both halves run in processes of their own, since this one may have compiled otherwise."""
    paths = [tmp_path / name for name in ("early", "unbroken", "continued")]
    opening = "import sys; sys.path[:0] = 'tests', 'tests/host'; from conftest import jax;"
    opening += "from test_search import *; early, unbroken, continued = sys.argv[1:];"
    for program in (
        "state = advance(SEARCH.init(0), 7); SEARCH.save(early, state);"
        "SEARCH.save(unbroken, advance(state, 900))",
        "SEARCH.save(continued, advance(SEARCH.load(early), 900))",
    ):
        subprocess.run([sys.executable, "-c", opening + program, *paths], cwd=ROOT, check=True)
    assert_same(*map(SEARCH.load, paths[1:]))


def test_a_file_of_version_1_opens_whole_and_continues(tmp_path):
    """The file was written after 21 batches from key 5. Never write it again."""
    state = SEARCH.load(VERSION_1)
    result = SEARCH.result(state)
    with np.load(VERSION_1) as stored:
        assert result.nfev == 84
        assert result.fun == stored["plain/fun"] == pytest.approx(score(result.x), abs=1e-14)
        np.testing.assert_array_equal(SEARCH.ask(state)["mix"], stored["plain/asked/mix"])
        SEARCH.save(tmp_path / "again", state)
        with np.load(tmp_path / "again") as again:
            for name in (name for name in stored if name.startswith(("plain", "domain", "limits"))):
                np.testing.assert_array_equal(again[name], stored[name])
    assert SEARCH.result(advance(state, 300)).fun == pytest.approx(7, abs=1e-6)


def rewrite(path, **changes):
    with np.load(path) as stored:
        arrays = dict(stored)
    with path.open("wb") as file:
        np.savez(file, **(arrays | changes))


def test_damage_is_reported_or_harmless(saved):
    whole, state = saved.read_bytes(), SEARCH.load(saved)
    for content in (b"", b"not an archive", whole[: len(whole) // 2], whole[:-1]):
        saved.write_bytes(content)
        with pytest.raises(ValueError, match="damaged"):
            SEARCH.load(saved)
    for place in range(0, len(whole), len(whole) // 40):
        saved.write_bytes(whole[:place] + bytes([whole[place] ^ 0x55]) + whole[place + 1 :])
        try:
            loaded = SEARCH.load(saved)
        except ValueError as error:
            assert "damaged" in str(error)
        else:
            assert_same(loaded, state)


def test_an_edited_array_fails_the_checksum(saved):
    rewrite(saved, **{"state/nfev": np.int32(0)})
    with pytest.raises(ValueError, match="checksum"):
        SEARCH.load(saved)


def test_a_newer_file_says_so(saved):
    header = json.dumps({"format": "jaxopt_simplex.Search", "version": 4})
    rewrite(saved, header=np.array(header.encode()))
    with pytest.raises(ValueError, match=r"version 4.*Upgrade"):
        SEARCH.load(saved)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"domain": DOMAIN | {"mix": js.Simplex(3, total=100)}}, "mix/total"),
        ({"domain": DOMAIN | {"mix": js.Simplex(4)}}, "another domain"),
        ({"domain": DOMAIN | {"heat": js.Box(np.float32(300), 400)}}, "another precision"),
        ({"constraints": js.Constraint(lambda x: x["heat"], 0)}, "another constraints"),
        ({"maximize": False}, "another maximize"),
    ],
)
def test_another_search_refuses_the_file(saved, changes, words):
    with pytest.raises(ValueError, match=words):
        js.Search(**{"domain": DOMAIN, "batch_size": 4, "maximize": True} | changes).load(saved)


def test_a_failed_save_leaves_the_old_file(saved, monkeypatch):
    def full(_):
        raise OSError("No space left on device")

    before = saved.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        SEARCH.save(saved, SEARCH.init(1))
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


def test_a_file_saved_under_numpy_2_1_opens(saved):
    state = SEARCH.load(saved)
    rewrite(saved)
    with zipfile.ZipFile(saved, "a") as archive, archive.open("allow_pickle.npy", "w") as entry:
        np.save(entry, np.array(False))
    assert_same(SEARCH.load(saved), state)


def test_masked_values_are_failed_runs():
    for values in (
        np.ma.array([9.0, 1, 2, 3], mask=[1, 0, 0, 0]),
        [np.ma.masked, -1.0, -2.0, -3.0],
    ):
        assert SEARCH.result(SEARCH.tell(SEARCH.init(), values)).fun == float(max(values[1:]))


def test_values_that_float32_cannot_hold_are_reported(float32):
    search = js.Search(js.Box(0, 1), batch_size=2)
    with pytest.warns(RuntimeWarning, match="outside the range of float32"):
        search.tell(search.init(), [1e-60, 2e-60])
