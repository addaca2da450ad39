"""What a step of the workflow costs beyond its physics, and whether that grows along a run."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.cases import REPOSITORY, Row
from pwafqmc.runs.records import Run

_QUICK = {
    "pseudos": "gth",
    "ecut_ry": 6,
    "twist": [0.5, 0.5, 0.5],
    "start": "input",
    "dense_ecut_ry": 10,
    "dense_kpts": [2, 2, 2],
    "walkers": 8,
    "seed": 1,
    "force_error": 5,
    "stress_error_gpa": 50,
}


def _relax(snakefile: Path, settings: dict[str, object]) -> tuple[np.ndarray, np.ndarray]:
    """Each step's time by the clock, from the second on, and the part that the physics took."""
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([sys.executable, "-m", "pwafqmc", "init", folder], check=True, capture_output=True)
        Path(folder, "config/config.yaml").write_text(json.dumps(settings))
        command = [sys.executable, "-m", "snakemake", "-s", str(snakefile), "--cores", "1"]
        command += ["--workflow-profile", str(REPOSITORY / "workflow/profiles/default")]
        subprocess.run(
            command,
            cwd=folder,
            check=True,
            capture_output=True,
            env={**os.environ, "PYTHONPATH": str(REPOSITORY)},
        )
        run = Run(next(Path(folder).glob("results/*/runs/*/steps")).parent)
        numbers = range(1, run.finished_steps() + 1)
        ends = [(run.step_folder(number) / "check.h5").stat().st_mtime for number in numbers]
        physics = [(step := run.step(number).evaluation).seconds + step.dft_seconds for number in numbers]
        return np.diff(ends), np.array(physics[1:])


def per_step() -> Iterator[Row]:
    total, physics = _relax(REPOSITORY / "Snakefile", {**_QUICK, "max_steps": 6})
    yield Row(
        "Start-up, I/O and scheduling per optimiser step (six jobs)", f"{np.median(total - physics):.1f} s"
    )


def long_loop() -> Iterator[Row]:
    total = _relax(
        REPOSITORY / "benchmarks/speed/model_surface.smk", {**_QUICK, "raw": True, "max_steps": 300}
    )[0]
    thirds = ", ".join(f"{np.median(part):.2f}" for part in np.array_split(total, 3))
    yield Row(f"Seconds per step in each third of a {len(total) + 1}-step loop on a model surface", thirds)
