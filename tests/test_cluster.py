"""A tiny relaxation through a real SLURM, with its walk on two MPI ranks."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from tests.cases import REPOSITORY
from tests.projects import SNAKEMAKE, make_project, relax_in_process, snakemake, summary

ISOLATED = ["unshare", "--net", "--mount"]


def test_a_relaxation_through_slurm(tmp_path):
    pytest.importorskip("mpi4py")
    if not all(map(shutil.which, ("slurmctld", "munged", "ip", "unshare"))) or os.geteuid():
        pytest.skip("needs root, and Debian's slurm-wlm, munge and iproute2")
    if subprocess.run([*ISOLATED, "true"]).returncode:
        pytest.skip("needs network and mount namespaces")
    name, settings = "Si (x) é", {"max_steps": 1, "raw": True}
    project = make_project(tmp_path / "project", name, **settings)
    # A socket's path must be short.
    with tempfile.TemporaryDirectory() as state:
        cluster = [*ISOLATED, sys.executable, str(REPOSITORY / "tests/slurm_on_loopback.py"), state]
        flags = [
            "--profile",
            REPOSITORY / "workflow/profiles/slurm-mpi",
            "--slurm-status-command",
            "squeue",
            "--retries",
            "0",
        ]
        flags += ["--slurm-init-seconds-before-status-checks", "3", "--seconds-between-status-checks", "2"]
        snakemake(project, *flags, command=[*cluster, *SNAKEMAKE[:-2]])
        jobs = Path(state, "jobs.txt").read_text().splitlines()
    # The trial, then the walk. The cheap rules stayed local.
    assert ["JobState=COMPLETED" in job and job.split("ProcCnt=")[1][0] for job in jobs] == ["1", "2"]
    alone = relax_in_process(make_project(tmp_path / "alone", name, **settings))
    assert summary(project, name)["lattice"]["a"] == pytest.approx(alone["lattice"]["a"], rel=1e-6)
