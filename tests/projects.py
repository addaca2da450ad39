"""Small project folders, and ways to run them."""

import json
import os
import subprocess
import sys
from contextlib import chdir
from pathlib import Path
from unittest.mock import patch

import ase.io
from ase.build import bulk

from pwafqmc.method.calculations import KZKResult
from pwafqmc.pipeline.job import Job
from pwafqmc.pipeline.jobs import MODULES, job_of
from pwafqmc.runs.optimisers import optimiser_of
from pwafqmc.runs.project import Project
from pwafqmc.runs.records import FinishedWalk, Run
from pwafqmc.runs.relaxation import next_step, task_of_step
from pwafqmc.runs.storage import load
from pwafqmc.runs.tasks import result_files
from pwafqmc.studies.design import point_folder, read_study
from tests.cases import REPOSITORY

TINY = {
    "pseudos": "gth",
    "ecut_ry": 6,
    "dense_ecut_ry": 12,
    "dense_kpts": [2, 2, 2],
    "twist": [0.5, 0.5, 0.5],
    "walkers": 16,
    "force_error": 0.3,
    "stress_error_gpa": 2,
    "stages": 1,
    "averaging_steps": 2,
    "seed": 1,
}
# The default potentials, with a core correction that is cheap and far from converged.
WITH_CORE = {"pseudos": None, "core_kpts": [2, 2, 2], "core_ecut_ry": 20}
SNAKEMAKE = [sys.executable, "-m", "snakemake", "-s", str(REPOSITORY / "Snakefile"), "--cores", "1"]


def make_project(folder, name="Si", atoms=None, **settings):
    for part in ("structures", "config"):
        (folder / part).mkdir(parents=True, exist_ok=True)
    ase.io.write(folder / "structures/new.cif", atoms or bulk("Si", a=5.36))
    (folder / "structures/new.cif").rename(folder / f"structures/{name}.cif")
    configure(folder, **settings)
    return folder


def configure(folder, **settings):
    (folder / "config/config.yaml").write_text(json.dumps({**TINY, **settings}))


def snakemake(folder, *flags, succeeds=True, command=SNAKEMAKE, timeout=600):
    done = subprocess.run(
        [*command, *flags],
        cwd=folder,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=timeout,
    )
    assert (done.returncode == 0) == succeeds, done.stdout
    return done.stdout


def summary(folder, name="Si"):
    return json.loads((folder / "results" / name / "summary.json").read_text())


def stored(folder):
    """Each finished result's identity on disk. A file that is written again gets another."""
    return {
        path: os.stat(path).st_mtime_ns
        for path in folder.glob("results/**/*.h5")
        if "checkpoint" not in path.name
    }


def material_in(folder):
    with chdir(folder):
        return next(iter(Project.find().materials.values()))


def _make(material, path):
    if not path.exists():
        rules = {"setup.h5": "study_setup", "findings.json": "study", "summary.json": "publish"}
        rule = "summary" if path.name.startswith(".") else rules.get(path.name, path.stem.partition("-")[0])
        job_of(rule if rule in MODULES else "calculation")(Job(path, material))


def relax_in_process(folder):
    """The workflow's jobs in their order, without the seconds that new processes and drawn pictures take."""
    material = material_in(folder)
    with chdir(folder), patch("matplotlib.figure.Figure.savefig"):
        run = Run(material.run_folder)
        _make(material, run.structure_file)
        while step := next_step(run, material.settings):
            if optimiser_of(material.settings).needs_minimum(run, step):
                _make(material, run.minimum_file)
            here = run.step_folder(step)
            for path in [
                *result_files(here, task_of_step(run, step, material.settings)),
                here / "step.h5",
                here / "check.h5",
            ]:
                _make(material, path)
        if run.lacks_dft_structures:
            _make(material, run.dft_structures_file)
        _make(material, material.folder / f".summarised-{material.run_id}-{material.goal_id}")
        job_of("publish")(Job(material.folder / "summary.json", material))
    return summary(folder, material.name)


def study_in_process(folder, study):
    material = material_in(folder)
    with chdir(folder):
        here = material.study_folder(study)
        _make(material, here / "setup.h5")
        for index, task in enumerate(read_study(here).tasks):
            for path in result_files(point_folder(here, index), task):
                _make(material, path)
        _make(material, here / "findings.json")
        return json.loads((here / "findings.json").read_text()), Path(here).resolve()


def walks_less_kzk(folder, scheme):
    """The main level's, straight from the files of one evaluation."""
    return sum(
        walk.twist_weight
        * (
            load(folder / f"{walk.name}.h5", FinishedWalk).result.mean
            - load(folder / f"{walk.kzk}.h5", KZKResult).at_cutoff.vector
        )
        for walk in scheme.walks_of("main")
    )
