"""What a slope loses and gains by a short memory, where all the electrons are fast.

`python -m benchmarks.walk.slope_memory Cu:400 NiO:100`: the crystal and the windows of one walk in its
smallest cell. Both memories are taken from that walk, so their difference has less noise than the longer.
"""

import sys
import zlib
from dataclasses import replace
from typing import Any
from unittest.mock import patch

import numpy as np
from ase import Atoms
from ase.build import bulk

from benchmarks.size.levels import walk_and_kzk
from benchmarks.walk.short_walks import pressure
from pwafqmc.afqmc.schedule import Goal, WalkPlan
from pwafqmc.afqmc.slopes import ShadowMemory
from pwafqmc.afqmc.statistics import reblock
from pwafqmc.afqmc.weights import Health
from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.geometries import Geometries
from pwafqmc.method.resolve import resolve
from pwafqmc.settings.schema import AFQMCSettings
from pwafqmc.support.arrays import Array


def _nickel_oxide(a: float = 4.17) -> Atoms:
    """Antiferromagnetic, with planes of opposite moments along (111)."""
    places = np.outer([0, 0.5, 0.25, 0.75], np.ones(3))
    return Atoms("Ni2O2", scaled_positions=places, cell=a / 2 * (1 + np.eye(3)), pbc=True)


CASES: dict[str, tuple[Atoms, dict[str, Any]]] = {
    "Cu": (bulk("Cu"), {"supercell": [[1, 1, 0], [1, 0, 1], [0, 1, 1]], "twists": [[0.14, -0.16, -0.4]]}),
    "NiO": (_nickel_oxide(), {"supercell": 1, "magmoms": [2, -2, 0, 0]}),
}


def measure(case: str) -> str:
    name, windows = case.split(":")
    atoms, settings = CASES[name]
    crystal = Crystal.from_atoms(atoms)
    level = resolve(crystal, AFQMCSettings.checked({"walkers": 16, **settings})).main
    short, usual = level.plan.memory, replace(level.plan, pace=1.0).memory
    sums_of, short_sums = ShadowMemory.sums, []

    def both(memory: ShadowMemory, weights: Array, energies: Array, cap: float, health: Health) -> Array:
        recent = replace(memory, log_ratios=memory.log_ratios[-short:])
        short_sums.append(sums_of(recent, weights, energies, cap, Health()))
        return sums_of(memory, weights, energies, cap, health)

    goal = Goal(np.full(3 * len(crystal) + 7, np.inf), windows=int(windows))
    with patch.object(WalkPlan, "memory", usual), patch.object(ShadowMemory, "sums", both):
        walk, kzk = walk_and_kzk(Geometries.single(crystal), level, goal, zlib.crc32(case.encode()))
    by_window = np.reshape(short_sums, (int(windows), -1, *short_sums[0].shape)).mean(axis=1)
    long, brief = (
        pressure(samples.series()[0] - kzk)
        for samples in (walk.samples, replace(walk.samples, slope_sums=by_window))
    )
    rows = np.column_stack([long, brief, brief - long])
    found = reblock(rows, np.ones_like(rows))
    errors = np.sqrt(np.diag(found.covariance))
    cells = [f"{mean:.2f} +- {error:.2f}" for mean, error in zip(found.mean, errors, strict=True)]
    return f"| {name} | {level.plan.pace} | {' | '.join(cells)} | {(errors[0] / errors[1]) ** 2:.1f} |"


if __name__ == "__main__":
    print("| Crystal | Pace | GPa above KZK, long memory | Short | Their difference | Ratio of variances |")
    for argument in sys.argv[1:]:
        print(measure(argument), flush=True)
