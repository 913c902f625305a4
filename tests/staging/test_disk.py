"""The folder of compiled solvers: whatever is wrong with it costs only time."""

import os
import stat
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from jaxopt_simplex.staging.steps import disk

KEY = "a" * 64


@pytest.fixture
def entry(tmp_path):
    return disk.Entry(tmp_path / "new" / "cache", KEY)


def test_the_variable_moves_it_or_turns_it_off(monkeypatch, tmp_path):
    monkeypatch.setenv(disk.VARIABLE, str(tmp_path))
    assert disk.folder() == tmp_path
    monkeypatch.setenv(disk.VARIABLE, "")
    assert disk.folder() is None
    monkeypatch.delenv(disk.VARIABLE)
    assert "jaxopt_simplex" in disk.folder().parts


def test_files_are_private_and_no_other_is_read(entry, monkeypatch):
    entry.save("0", [1, 2])
    (file,) = entry.folder.iterdir()
    assert entry.load("0") == [1, 2]
    assert [stat.S_IMODE(path.stat().st_mode) for path in (entry.folder, file)] == [0o700, 0o600]
    file.chmod(0o666)
    assert entry.load("0") is None
    file.chmod(0o600)
    monkeypatch.setattr(os, "geteuid", lambda: file.stat().st_uid + 1)
    assert entry.load("0") is None


def test_a_damaged_or_renamed_file_is_passed_over(entry):
    entry.save("0", list(range(1000)))
    (file,) = entry.folder.iterdir()
    whole = file.read_bytes()
    for damaged in (b"", whole[:-5], whole[:99] + bytes([whole[99] ^ 1]) + whole[100:]):
        file.write_bytes(damaged)
        assert entry.load("0") is None
    file.write_bytes(whole)
    file.rename(file.with_name(file.name[:-1] + "1"))
    assert entry.load("1") is None
    entry.save("2", (b"no machine code", None, None))
    assert entry.load_step("2") is None


def test_a_folder_that_cannot_be_written_is_no_error(entry, tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    disk.Entry(tmp_path / "file" / "cache", KEY).save("0", 1)

    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "replace", full)
    entry.save("0", 1)
    assert entry.load("0") is None and not any(entry.folder.iterdir())


def test_the_files_used_longest_ago_make_room_and_strangers_stay(entry):
    entry, noise = entry._replace(capacity=3500), np.random.default_rng(0).bytes(1000)
    for age, name in enumerate("012"):
        entry.save(name, noise)
        os.utime(entry.folder / f"solver-{KEY}-{name}", (age, age))
    for name in ("notes", f"solver-{KEY}-9.x.part"):
        (entry.folder / name).write_bytes(noise[:10])
        os.utime(entry.folder / name, (5, 5))
    assert entry.load("0") == noise
    entry.save("3", noise)
    assert sorted(file.name[-1] for file in entry.folder.iterdir()) == ["0", "2", "3", "s"]


def test_writers_side_by_side_leave_a_whole_file(entry):
    def work(index):
        entry.save("0", [index] * 100_000)
        return len(set(entry.load("0")))

    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(work, range(24))) == {1}
