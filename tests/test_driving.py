"""What is done around Snakemake, without starting it: the order of jobs, locks, and failures."""

import json
import logging
import os
import subprocess
import tomllib
from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import Mock

import pytest
import snakemake
from snakemake.settings.types import MaxJobsPerTimespan

from pwafqmc.method.progress import logger
from pwafqmc.pipeline import claims, hooks, jobs
from pwafqmc.pipeline.failures import FAILED, FailureLines, cause_of
from pwafqmc.pipeline.scheduling import Needs
from pwafqmc.pipeline.turns import Turns
from pwafqmc.support.locks import exclusive, shared
from tests.cases import REPOSITORY


def job(text):
    """From its material, rule and threads."""
    material, rule, threads = text.split()
    return SimpleNamespace(
        text=text,
        name=rule,
        wildcards={"name": material},
        output=[text],
        priority=0,
        scheduler_resources={"_cores": int(threads)},
        is_group=lambda: False,
    )


@pytest.mark.parametrize(
    ("cores", "running", "ready", "expected"),
    [
        (1, [], ["C trial 1", "B trial 1", "A lda 1", "A trial 1"], ["A trial 1"]),
        (2, ["A afqmc 1"], ["C trial 1", "B trial 1"], ["B trial 1"]),
        (2, ["A afqmc 1"], ["A afqmc 1", "C publish 1"], ["C publish 1"]),
        (4, ["A afqmc 2", "C kzk 1"], ["B afqmc 2", "C lda 1"], []),
        (4, ["B afqmc 2", "B kzk 1"], ["A afqmc 2", "A lda 1"], ["A lda 1"]),
    ],
    ids=["cheapest first", "spare cores", "published at once", "no starving", "own small jobs"],
)
def test_whose_turn_it_is(cores, running, ready, expected):
    running = list(map(job, running))
    free = cores - sum(each.scheduler_resources["_cores"] for each in running)
    selected = Turns("ABC", lambda: running, list).select_jobs(map(job, ready), [], {"_cores": free}, {})
    assert [each.text for each in selected] == expected


def test_the_first_material_keeps_room_for_its_walk_and_the_last_gets_every_core():
    running = []
    turns = Turns("AB", lambda: running, list)
    assert turns.select_jobs([job("A afqmc 4")], [], {"_cores": 8}, {})
    running[:] = job("A check 1"), job("B afqmc 4")
    assert not turns.select_jobs([job("B lda 1")], [], {"_cores": 3}, {})
    assert turns.shared(Needs(8, 100, 10), 8, 1) == Needs(4, 200, 10)
    assert turns.shared(Needs(8, 100, 10), 8, 6).threads == 6
    del running[0]
    assert turns.select_jobs([job("B lda 1")], [], {"_cores": 4}, {})
    assert turns.shared(Needs(8, 100, 10), 8, 1).threads == 8


@pytest.fixture
def lock(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    claims.LOCKS.mkdir(parents=True)
    (path := claims.LOCKS / "0.output.lock").touch()
    return path


@pytest.mark.parametrize(
    ("changes", "stays"),
    [
        ({}, True),
        ({"started": 0.0}, False),
        ({"started": 0.0, "boot": "before a restart"}, False),
        ({"started": 0.0, "host": "another container"}, False),
        ({"started": 0.0, "host": "login2", "boot": "another"}, True),
        (None, True),
    ],
)
def test_a_lock_is_cleared_only_if_its_run_is_known_to_be_dead(changes, stays, lock):
    if changes is not None:
        lock.with_name("a.claim").write_text(json.dumps(claims.Claim.own()._asdict() | changes))
    claims.clear_dead_locks()
    assert lock.exists() == bool(claims.other_run()) == stays


def test_a_living_run_in_another_container_keeps_its_lock(lock):
    lock.with_name("a.claim").write_text(json.dumps(claims.Claim.own()._asdict() | {"started": 0.0}))
    with shared(Path("results/.lock-runs")):
        claims.clear_dead_locks()
    assert lock.exists()


@pytest.mark.parametrize("own_disk", [True, False])
def test_an_older_releases_lock_is_cleared_only_where_flock_sees_every_holder(own_disk, lock, monkeypatch):
    kinds = {"/": "ext4", os.getcwd(): "ext4" if own_disk else "lustre"}
    mounts = [SimpleNamespace(mountpoint=point, fstype=kind) for point, kind in kinds.items()]
    monkeypatch.setattr("psutil.disk_partitions", lambda all: mounts)
    with exclusive(Path("results/.lock")):
        claims.clear_dead_locks()
    assert lock.exists()
    claims.clear_dead_locks()
    assert lock.exists() != own_disk


@pytest.mark.parametrize(
    ("status", "words"), [(-9, "SIGKILL"), (9, "SIGKILL"), (135, "SIGBUS"), (2, "status 2")]
)
def test_a_signal_is_named_whoever_reports_it(status, words):
    assert words in cause_of(status)


def test_a_queued_jobs_failure_reaches_the_login_node(tmp_path, capsys):
    def reported(*errors):
        details = {
            "event": "job_error",
            "rule_name": "afqmc",
            "log": [str(tmp_path / "job.log"), "queue.log"],
        }
        handler = FailureLines(lambda _: "Si")
        for error in errors:
            handler.handle(logging.makeLogRecord({"msg": f"RuleException:\nCalledProcessError:\n{error}"}))
        handler.handle(logging.makeLogRecord(details | {"rule_msg": "SLURM status is:\n'TIMEOUT'."}))
        return capsys.readouterr().err

    assert reported() == "error: Si: job afqmc failed: SLURM status is: 'TIMEOUT' (log: queue.log)\n"
    (tmp_path / "job.log").unlink()
    on_the_node = reported(subprocess.CalledProcessError(-9, "command"))
    assert "SIGKILL" in on_the_node and reported() == on_the_node


@pytest.mark.parametrize(("error", "words"), [(KeyError("x"), "KeyError"), (MemoryError(), "out of memory")])
def test_an_unexpected_fault_is_one_line_and_its_traceback_is_in_the_log(
    error, words, tmp_path, monkeypatch, capsys
):
    monkeypatch.setattr(jobs, "job_of", Mock(side_effect=error))
    monkeypatch.setattr(logger, "handlers", [])
    monkeypatch.setattr(logger, "setLevel", Mock())
    monkeypatch.setattr(logging, "raiseExceptions", True)
    material = json.dumps({"name": "Si", "path": "Si.cif", "settings": {}, "queued": False})
    log = tmp_path / "job.log"
    assert (
        jobs.main(["trial", str(tmp_path / "trial.h5"), "--material", material, "--log", str(log)]) == FAILED
    )
    (line,) = capsys.readouterr().err.splitlines()
    assert words in line and str(log) in line and "Traceback" in log.read_text()


@pytest.mark.parametrize(("rate", "stays"), [("100/1s", False), ("5/1m", True)])
def test_only_a_limit_that_the_user_set_wakes_the_scheduler(rate, stays):
    workflow = Mock(dag_settings=SimpleNamespace(targets=(), forcerun=(), forceall=False))
    workflow.scheduling_settings.max_jobs_per_timespan = MaxJobsPerTimespan.parse_choice(rate)
    hooks.Hooks(workflow).around_running(lambda _: nullcontext(), None)
    workflow.execute(executor_plugin=Mock())
    assert bool(workflow.scheduling_settings.max_jobs_per_timespan) == stays


def test_snakemakes_version_is_bounded(monkeypatch):
    project = tomllib.loads((REPOSITORY / "pyproject.toml").read_text())["project"]
    assert hooks.requirement() in project["dependencies"] and not hooks.version_fault()
    for version in ("8.30.0", "10.0.0"):
        monkeypatch.setattr(snakemake, "__version__", version)
        assert version in hooks.version_fault()
