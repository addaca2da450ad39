"""Whole relaxations with real walks, their jobs in one process.

Run `python -m benchmarks.walk.relaxations PART`.
"""

import os
import sys
import tempfile
import time
from contextlib import chdir
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms
from ase.build import bulk

from benchmarks.cases import SUPERCELLS
from pwafqmc.report.plan import describe_plan
from tests.projects import make_project, material_in, relax_in_process, snakemake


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


def plans() -> None:
    """The real workflow at `quality: quick`, on crystals that took no part in the cost model's fit."""
    crystals = ("AlAs", "zincblende", 5.66), ("BP", "zincblende", 4.54), ("SiC", "zincblende", 4.36)
    for name, structure, length in (*crystals, ("Ge", "diamond", 5.66), ("CaS", "rocksalt", 5.69)):
        with tempfile.TemporaryDirectory() as text, chdir(folder := Path(text)):
            make_project(folder, name, bulk(name, structure, a=length))
            (folder / "config/config.yaml").write_text("quality: quick\nseed: 1\n")
            planned = 3600 * float(dict(describe_plan(material_in(folder), 1))["core-hours"].split()[0])
            before = sum(os.times()[2:4])
            snakemake(folder)
            print(f"{name}: planned {planned:.0f} s, took {sum(os.times()[2:4]) - before:.0f} s", flush=True)


if __name__ == "__main__":
    {"error_bars": error_bars, "optimisers": optimisers, "plans": plans}[sys.argv[1]]()
