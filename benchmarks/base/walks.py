"""Adds walks to `walks.jsonl`: `python -m benchmarks.base.walks Si:4:11:100 ...`.

The fields are the crystal, its primitive cells, the cutoff in Ry and the windows. Walks of one case add up.
A last field `shear`, as in `AlN:3:28:100:shear`, leaves out the pressure and a third of the cost.
"""

import json
import sys
import zlib
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
from ase.build import bulk

from benchmarks.size.levels import CELLS, SOLIDS, walk_and_kzk
from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.geometries import Geometries
from pwafqmc.method import walking
from pwafqmc.method.level import Level
from pwafqmc.method.resolve import resolve
from pwafqmc.method.targets import Targets
from pwafqmc.settings.schema import AFQMCSettings
from pwafqmc.support.arrays import Array
from pwafqmc.support.units import STRESS_IN_GPA

RECORD = Path(__file__).with_name("walks.jsonl")
_OTHERS = {"Ar": bulk("Ar", "fcc", a=4.725), "AlN": bulk("AlN", "wurtzite", a=3.11, c=4.98, u=0.382)}
_HEXAGONAL = {1: 1, 3: [[2, 1, 0], [-1, 1, 0], [0, 0, 1]]}


class _StressAlone(Level):
    """Each direction costs a copy of the walkers, and no force is recorded."""

    def reported(self, crystal: Crystal) -> Array:
        return np.asarray(super().reported(crystal) * np.repeat([0, 1], [3 * len(crystal), 6]))


def crystal_named(name: str) -> Crystal:
    return Crystal.from_atoms(_OTHERS.get(name) or bulk(name, SOLIDS[name]["structure"], a=SOLIDS[name]["a"]))


def level_of(name: str, copies: int, ecut_ry: float) -> Level:
    cell = (_HEXAGONAL if name == "AlN" else CELLS)[copies]
    settings = {"supercell": cell, "ecut_ry": ecut_ry, "walkers": max(64 // copies, 32), "defaults": 3}
    level = resolve(crystal_named(name), AFQMCSettings.checked(settings | {"twist_images": False})).main
    return _StressAlone(**vars(level))


def readings(size: int) -> Array:
    """From (energy, forces, stress) to mHa, the pressure in GPa, and that along z less that across it."""
    unit = np.eye(size)
    stress = -STRESS_IN_GPA * unit[-6:-3]
    return np.array([1e3 * unit[0], stress.mean(axis=0), stress[2] - stress[:2].mean(axis=0)])


def recorded() -> list[dict[str, Any]]:
    return list(map(json.loads, RECORD.read_text().splitlines())) if RECORD.exists() else []


def without_the_volume() -> AbstractContextManager[Any]:
    """It is a walk's first deformation, and the others are orthogonal to it."""
    every = walking.slope_deformations
    return patch.object(walking, "slope_deformations", lambda *given: every(*given)[1:])


def add_walk(case: str) -> dict[str, Any]:
    name, copies, ecut_ry, windows = case.removesuffix(":shear").split(":")
    shear_alone = case.endswith(":shear")
    key = [name, int(copies), float(ecut_ry)]
    crystal, earlier = crystal_named(name), sum(row["case"] == key for row in recorded())
    goal = Targets(None, None, windows=int(windows)).goal(len(crystal))
    seed = zlib.crc32(repr([*key, earlier]).encode())
    with without_the_volume() if shear_alone else nullcontext():
        walk, kzk = walk_and_kzk(Geometries.single(crystal), level_of(*key), goal, seed)
    matrix = readings(len(kzk))
    row = {
        "case": key,
        "less_kzk": (matrix @ (walk.mean - kzk)).round(3).tolist(),
        "errors": np.sqrt(np.abs(np.diag(matrix @ walk.covariance @ matrix.T))).round(3).tolist(),
        "windows": len(walk.samples.values) - walk.dropped_windows,
        "core_seconds": round(walk.core_seconds),
    }
    if shear_alone:
        row["less_kzk"][1] = row["errors"][1] = None
    with RECORD.open("a") as record:
        record.write(json.dumps(row) + "\n")
    return row


if __name__ == "__main__":
    for argument in sys.argv[1:]:
        print(add_walk(argument), flush=True)
