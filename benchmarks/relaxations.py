"""Whole relaxations with real walks, their jobs in one process: `python -m benchmarks.relaxations PART`."""

import sys
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms
from ase.build import bulk

from benchmarks.cases import SUPERCELLS
from tests.projects import make_project, relax_in_process


class Relaxed(NamedTuple):
    a: float
    error: float
    steps: int
    walk_seconds: float
    seconds: float


def relaxed(atoms: Atoms, **settings: Any) -> Relaxed:
    with tempfile.TemporaryDirectory() as name:
        folder = make_project(Path(name), atoms=atoms, **settings)
        started = time.process_time()
        summary = relax_in_process(folder)
    a, walks = summary["conventional_lattice"]["a"], 3600 * summary["cost"]["afqmc_core_hours"]
    return Relaxed(a["value"], a["error"], summary["steps"], walks, time.process_time() - started)


def error_bars() -> None:
    """FSSD at its shortest steps, where the error bars rest wholly on pooled samples."""
    settings = {"ecut_ry": 4, "dense_ecut_ry": 20, "stages": 2, "averaging_steps": 8, "stress_error_gpa": 1.5}
    runs = [relaxed(bulk("Si", a=5.4), **settings, seed=seed) for seed in range(40)]
    scatter, reported = (
        np.std([run.a for run in runs], ddof=1),
        np.mean([run.error**2 for run in runs]) ** 0.5,
    )
    print(f"scatter {scatter:.4f} A over error bar {reported:.4f} A: {scatter / reported:.2f}")


def optimisers() -> None:
    settings = {
        "supercell": SUPERCELLS[8].tolist(),
        "twist": None,
        "walkers": 32,
        "stages": 2,
        "averaging_steps": 8,
    }
    for optimizer in ("fssd", "surrogate"):
        goal = {"optimizer": optimizer, "tolerance": {"lattice_percent": 0.05}}
        print(optimizer, relaxed(bulk("Si", a=5.4), **settings, **goal), flush=True)


if __name__ == "__main__":
    {"error_bars": error_bars, "optimisers": optimisers}[sys.argv[1]]()
