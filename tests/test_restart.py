"""Nothing is lost: kills, signals, full disks and damaged files."""

import errno
import os
import signal
import time
from contextlib import suppress

import ase.io
import numpy as np
import psutil
import pytest
from ase.build import bulk

from pwafqmc import InputError
from pwafqmc.afqmc.walk import Counters
from pwafqmc.crystal.cell import Crystal
from pwafqmc.runs import storage
from pwafqmc.support.errors import StorageError
from tests.cases import REPOSITORY
from tests.projects import SNAKEMAKE, make_project, relax_in_process, snakemake, stored, summary


def start(folder, *flags):
    with (folder / "output.txt").open("w") as output:
        return psutil.Popen(
            [*SNAKEMAKE, *flags],
            cwd=folder,
            start_new_session=True,
            stdout=output,
            stderr=output,
            # A shell hides Ctrl-C from what it runs in the background.
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )


def ending_of(process, folder):
    """What it printed. It must fail, and leave no process behind."""
    try:
        assert process.wait(300) != 0
        others = [other for other in psutil.pids() if session_of(other) == process.pid]
        assert all(psutil.Process(other).status() == psutil.STATUS_ZOMBIE for other in others)
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
    return (folder / "output.txt").read_text()


def session_of(number):
    with suppress(ProcessLookupError):
        return os.getsid(number)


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


def test_a_stopped_walk_continues_under_the_projects_own_profile(tmp_path):
    make_project(tmp_path, raw=True, max_steps=1, stress_error_gpa=1e-3)
    (tmp_path / "profiles/default").mkdir(parents=True)
    (tmp_path / "profiles/default/config.yaml").write_text("rerun-incomplete: true")

    def started_until(words):
        process = start(tmp_path)
        assert wait_until(lambda: words in (tmp_path / "output.txt").read_text(), process)
        return process

    process = started_until("left")
    for job in process.children(recursive=True):
        if "python" in job.name():
            job.terminate()
    assert "the walk is saved" in ending_of(process, tmp_path)

    process = started_until("continuing from")
    os.killpg(process.pid, signal.SIGINT)
    output = ending_of(process, tmp_path)
    assert "Si: stopped" in output and "error:" not in output and "Traceback" not in output

    process = started_until("continuing from")
    (walk,) = [
        job for child in process.children() for job in child.children() if "--log" not in job.cmdline()
    ]
    walk.kill()
    output = ending_of(process, tmp_path)
    (line,) = [line for line in output.splitlines() if "error:" in line.lower()]
    assert all(words in line for words in ("Si", "SIGKILL", "memory", "afqmc-0.log"))
    assert "--material" not in output

    output = snakemake(tmp_path, "--cores", "2", "--config", "stress_error_gpa=2")
    assert "continuing from" in output and "100%" not in output and summary(tmp_path)["steps"] == 1
    assert not list(tmp_path.glob("results/**/*.checkpoint.h5"))


def test_sigterm_ends_a_labelling_run_at_the_worst_moment(tmp_path):
    """Snakemake holds its lock, as one frame has just ended. The other's endless walk misses the signal."""
    make_project(tmp_path, relax="none", raw=True, ecut_ry=4, stress_error_gpa=1e-3)
    (tmp_path / "structures/Si.cif").unlink()
    ase.io.write(tmp_path / "structures/set.extxyz", [bulk("H", "sc", a=0.8), bulk("Si")])
    (tmp_path / "Snakefile").write_text(
        f"""include: {str(REPOSITORY / "Snakefile")!r}
import os, signal
from snakemake.jobs import Job

def signalled(*arguments, original=Job.postprocess, **options):
    os.kill(os.getpid(), signal.SIGTERM)
    return original(*arguments, **options)

Job.postprocess = signalled
"""
    )
    output = ending_of(start(tmp_path, "all", "-s", "Snakefile", "--cores", "2"), tmp_path)
    assert "the same command continues" in output and len(list(tmp_path.rglob("label.h5"))) == 1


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


def test_a_file_that_is_read_again_has_its_present_content_and_no_readers_changes(tmp_path):
    path, crystal = tmp_path / "result.h5", Crystal.from_atoms(bulk("Si"))
    storage.save(path, crystal, {})
    storage.load(path, Crystal).cell[:] = 0
    assert (storage.load(path, Crystal).cell == crystal.cell).all()
    storage.save(path, Crystal.from_atoms(bulk("Ge")), {})
    assert storage.load(path, Crystal).symbols == ("Ge", "Ge")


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
