"""A tiny relaxation through a real SLURM, with its walk on two MPI ranks of two threads, one on each node."""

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


@pytest.mark.parametrize(
    "launcher", [[], ["--set-resources", "afqmc:mpi='srun --mpi=pmi2'"]], ids=["mpiexec", "srun"]
)
def test_a_relaxation_through_slurm(launcher, tmp_path):
    pytest.importorskip("mpi4py")
    if not all(map(shutil.which, ("slurmctld", "munged", "ip", "unshare"))) or os.geteuid():
        pytest.skip("needs root, and Debian's slurm-wlm, munge and iproute2")
    if len(os.sched_getaffinity(0)) < 2:
        pytest.skip("needs two cores")
    if subprocess.run([*ISOLATED, "true"]).returncode:
        pytest.skip("needs network and mount namespaces")
    name, settings = "Si (x) é", {"max_steps": 1, "raw": True, "threads": 2, "walkers": 32}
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
        try:
            snakemake(project, *flags, *launcher, command=[*cluster, *SNAKEMAKE[:-2]], timeout=300)
        except subprocess.TimeoutExpired:
            logs = "".join(path.read_text() for path in project.glob(".snakemake/slurm_logs/**/*.log"))
            if "mpi/pmi2: invalid client request" not in logs:
                raise
            pytest.skip("SLURM's PMI lost a message inside MPI_Init, as it can on a busy machine")
        jobs = Path(state, "jobs.txt").read_text().splitlines()
    # The trial, then the walk. The cheap rules stayed local.
    assert ["JobState=COMPLETED" in job and job.split("ProcCnt=")[1][0] for job in jobs] == ["1", "4"]
    log = next(project.glob("results/**/afqmc-0.log")).read_text()
    assert "ranks of 2 threads on node1 (2 cores), node2 (2 cores)" in log
    alone = relax_in_process(make_project(tmp_path / "alone", name, **settings))
    assert summary(project, name)["lattice"]["a"] == pytest.approx(alone["lattice"]["a"], rel=1e-6)


@pytest.mark.parametrize("missing", ["no-such-launcher", "mpi4py"])
def test_a_missing_piece_of_mpi_stops_the_run_at_its_start(missing, tmp_path, monkeypatch):
    (tmp_path / "mpi4py.py").write_text("raise ImportError")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    launcher = "env" if missing == "mpi4py" else missing
    flags = "--retries", "20", "--set-resources", f"afqmc:mpi='{launcher}'"
    output = snakemake(make_project(tmp_path, ranks=2), *flags, succeeds=False)
    assert output.count("error:") == 1 and missing in output and not list(tmp_path.glob("results/**/*.h5"))


def test_frames_get_the_walks_launcher_and_unbound_ranks(tmp_path):
    pytest.importorskip("mpi4py")
    launcher = tmp_path / "launcher"
    launcher.write_text(
        "#!/bin/sh\n"
        "echo $2 $OMPI_MCA_hwloc_base_binding_policy $PRTE_MCA_hwloc_default_binding_policy > launched\n"
        "kill -SEGV $$\n"
    )
    launcher.chmod(0o755)
    make_project(tmp_path, relax="none", ranks=2)
    resources = f"afqmc:mpi='{launcher}'", "frame:runtime=5"
    output = snakemake(tmp_path, "--set-resources", *resources, succeeds=False)
    assert (tmp_path / "launched").read_text().split() == ["2", "none", "none"]
    assert "error: Si: job frame was killed by SIGSEGV" in output
