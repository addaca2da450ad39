"""What moves MnO's lattice constant: `python -m benchmarks.crystals.manganese_oxide [CASE ...]`.

Each case is one walk at the measured volume and the default cutoff, and prints its pressure less KZK's.
"""

import sys
import zlib
from typing import Any

import numpy as np

from benchmarks.base.walks import readings
from benchmarks.cases import REPOSITORY
from benchmarks.size.levels import walk_and_kzk
from pwafqmc import read_structure
from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.geometries import Geometries
from pwafqmc.crystal.supercells import widest_supercell
from pwafqmc.method.resolve import resolve
from pwafqmc.method.targets import Targets
from pwafqmc.settings.schema import AFQMCSettings

CRYSTAL = Crystal.from_atoms(read_structure(REPOSITORY / "examples/manganese_oxide/structures/MnO.mcif"))
_DEFAULT = {"supercell": 1, "walkers": 32, "trial_u_ev": 5, "extrapolate_cutoff": False}
# The settings that differ, and the number of windows.
CASES: dict[str, tuple[dict[str, Any], int]] = {
    "default": ({}, 50),
    "large_u": ({"trial_u_ev": 10}, 35),
    "half_step": ({"timestep": 1 / 30}, 30),
    "eight_atoms": ({"supercell": widest_supercell(CRYSTAL, 2).tolist()}, 18),
}


def measure(case: str) -> str:
    changes, windows = CASES[case]
    level = resolve(CRYSTAL, AFQMCSettings.checked(_DEFAULT | changes)).main
    goal = Targets(None, None, windows=windows).goal(len(CRYSTAL))
    walk, kzk = walk_and_kzk(Geometries.single(CRYSTAL), level, goal, zlib.crc32(case.encode()))
    _, in_gpa, _ = readings(len(kzk))
    pressure, error = in_gpa @ (walk.mean - kzk), np.sqrt(in_gpa @ walk.covariance @ in_gpa)
    return f"{case}: {pressure:.2f} +- {error:.2f} GPa, in {walk.core_seconds:.0f} s"


if __name__ == "__main__":
    for name in sys.argv[1:] or CASES:
        print(measure(name), flush=True)
