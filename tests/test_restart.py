"""Nothing is lost: kills, signals, full disks and damaged files."""

import errno
import os
import signal
import subprocess
import time

import numpy as np
import psutil
import pytest

from pwafqmc import InputError
from pwafqmc.afqmc.walk import Counters
from pwafqmc.runs import storage
from pwafqmc.support.errors import StorageError
from tests.projects import SNAKEMAKE, make_project, relax_in_process, snakemake, stored, summary


def start(folder):
    return psutil.Popen(
        SNAKEMAKE, cwd=folder, start_new_session=True, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    )


def wait_until(condition, process):
    deadline = time.monotonic() + 300
    while not (found := condition()) and process.poll() is None:
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return found


def without_cost(result):
    return {key: value for key, value in result.items() if key != "cost"}


def test_twenty_kills_change_nothing(tmp_path):
    settings = {"max_steps": 6, "averaging_steps": 6, "stress_error_gpa": 0.7, "checkpoint_seconds": 0.05}
    folder, rng, finished, kills = (
        make_project(tmp_path / "killed", **settings),
        np.random.default_rng(1),
        {},
        0,
    )
    for attempt in range(20):
        process = start(folder)
        wait_until(process.children, process)
        time.sleep(rng.uniform(0, 2.0))
        if process.poll() is None:
            # Every fourth time, the jobs outlive Snakemake.
            (os.killpg if attempt % 4 else os.kill)(process.pid, signal.SIGKILL)
            kills += 1
        assert process.wait() in (0, -signal.SIGKILL)
        assert finished.items() <= stored(folder).items()
        finished = stored(folder)
    snakemake(folder)
    assert kills >= 15 and finished and finished.items() <= stored(folder).items()
    assert without_cost(summary(folder)) == without_cost(
        relax_in_process(make_project(tmp_path / "whole", **settings))
    )


def test_sigterm_saves_the_walk_and_a_rerun_continues_it(tmp_path):
    process = start(make_project(tmp_path, raw=True, max_steps=1, stress_error_gpa=1e-3))

    def walking():
        logs = list(tmp_path.glob("results/**/afqmc-0.log"))
        return logs and "left" in logs[0].read_text()

    assert wait_until(walking, process)
    for job in process.children(recursive=True):
        if "python" in job.name():
            job.terminate()
    assert process.wait() != 0 and list(tmp_path.glob("results/**/afqmc-0.checkpoint.h5"))
    assert "continuing from" in snakemake(tmp_path, "--cores", "2", "--config", "stress_error_gpa=2")
    assert not list(tmp_path.glob("results/**/*.checkpoint.h5"))


def test_a_damaged_result_is_named_and_can_be_computed_again(tmp_path):
    relax_in_process(make_project(tmp_path, raw=True, max_steps=1))
    path = next(tmp_path.glob("results/**/step.h5"))
    path.write_bytes(path.read_bytes()[:-100])
    output = snakemake(tmp_path, "--config", "max_steps=2", succeeds=False)
    assert "step.h5: is damaged" in output and "Traceback" not in output
    path.unlink()
    before = stored(tmp_path)
    snakemake(tmp_path, "--dry-run", "--config", "max_steps=2")
    assert stored(tmp_path) == before
    snakemake(tmp_path, "--config", "max_steps=2")
    assert summary(tmp_path)["steps"] == 2


def test_any_flipped_bit_is_noticed(tmp_path):
    path = tmp_path / "result.h5"
    storage.save(path, Counters(windows=3), {})
    whole = path.read_bytes()
    assert storage.load(path, Counters) == Counters(windows=3)
    for place in np.random.default_rng(1).integers(len(whole), size=50):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 4]) + whole[place + 1 :])
        with pytest.raises(InputError, match=r"result.h5: is damaged"):
            storage.load(path, Counters)


def test_a_full_disk_keeps_the_earlier_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    storage.save(tmp_path / "walk.h5", Counters(windows=1), {})
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(StorageError, match=r"walk.h5: cannot be written: No space left"):
        storage.save(tmp_path / "walk.h5", Counters(windows=2), {})
    assert [storage.load(path, Counters).windows for path in tmp_path.iterdir()] == [1]


def test_a_newer_format_is_refused(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(storage, "FORMAT_VERSION", storage.FORMAT_VERSION + 1)
        storage.save(tmp_path / "new.h5", Counters(), {})
    with pytest.raises(InputError, match="upgrade"):
        storage.load(tmp_path / "new.h5", Counters)
