"""One walk's pressure less KZK's, at the experimental lattice constant, for the convergence tests.

`python -m benchmarks.size.levels Si:4:6:0.1 ...`: the crystal, the primitive cells, the cutoff in Ry and the
error in per cent of the lattice constant. Further settings may follow, as in `Si:4:6:0.1:walkers=16`.
"""

import json
import sys
import zlib

import numpy as np
from ase.build import bulk

from benchmarks.cases import REPOSITORY
from pwafqmc.afqmc.results import WalkResult
from pwafqmc.afqmc.schedule import Goal
from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.geometries import Geometries
from pwafqmc.method.calculations import KZKRun, WalkRun
from pwafqmc.method.level import Level
from pwafqmc.method.resolve import resolve
from pwafqmc.method.targets import Targets
from pwafqmc.method.walking import run_walk, trial_at_twist
from pwafqmc.settings.schema import AFQMCSettings
from pwafqmc.support.arrays import Array
from pwafqmc.support.units import STRESS_IN_GPA

SOLIDS = json.loads((REPOSITORY / "tests/data/solids.json").read_text())["solids"]
# Of a face-centred cubic lattice: cubic, face-centred and body-centred.
CELLS = {1: 1, 4: 1 - 2 * np.eye(3, dtype=int), 8: 2, 16: 4 * np.eye(3, dtype=int) - 1, 27: 3}


def kzk_of(geometries: Geometries, level: Level, twist: int = 0) -> Array:
    return KZKRun(WalkRun(level, twist, 0)).run(geometries).at_cutoff.vector


def walk_and_kzk(geometries: Geometries, model: Level, goal: Goal, seed: int) -> tuple[WalkResult, Array]:
    """At the first twist, on the same plane waves."""
    trials = trial_at_twist(geometries, model, 0).trials
    walk = run_walk(geometries, model, trials, goal, np.random.SeedSequence(seed), threads=1)
    return walk, kzk_of(geometries, model)


def measure(case: str) -> str:
    name, copies, ecut_ry, percent, *more = case.split(":")
    solid, cells = SOLIDS[name], int(copies)
    settings = {"supercell": CELLS[cells], "ecut_ry": float(ecut_ry), "walkers": max(64 // cells, 32)}
    settings |= {key: json.loads(value) for key, value in (entry.split("=") for entry in more)}
    geometries = Geometries.single(Crystal.from_atoms(bulk(name, solid["structure"], a=solid["a"])))
    model = resolve(geometries.reference, AFQMCSettings.checked(settings)).main
    per_cent = 0.03 * solid["bulk_modulus_gpa"]
    goal = Targets(None, float(percent) * per_cent).goal(len(geometries.reference))
    walk, kzk = walk_and_kzk(geometries, model, goal, zlib.crc32(case.encode()))
    excess, waves = walk.mean - kzk, len(model.waves(geometries.reference, 0).bases[0])
    errors = np.sqrt(np.diag(walk.covariance))
    return (
        f"{case}: {-excess[-6] * STRESS_IN_GPA:.2f} +- {errors[-6] * STRESS_IN_GPA:.2f} GPa "
        f"(1% is {per_cent:.2f}), "
        f"{1e3 * excess[0]:.1f} +- {1e3 * errors[0]:.1f} mHa; {waves} plane waves, "
        f"{len(walk.samples.values)} windows, {walk.core_seconds:.0f} s"
    )


if __name__ == "__main__":
    for argument in sys.argv[1:]:
        print(measure(argument), flush=True)
