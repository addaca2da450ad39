"""How much of the cutoff's error is not a pressure.

Run `python -m benchmarks.size.cutoff_shape SECONDS [NAME ...]`.

For uniaxial crystals, the change of the walk's result less KZK's when the cutoff is doubled.
"""

import sys
from typing import Any

import numpy as np
from ase import Atoms
from ase.build import bulk

from benchmarks.cases import with_glances
from benchmarks.size.levels import walk_and_kzk
from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.geometries import Geometries
from pwafqmc.method.resolve import resolve
from pwafqmc.method.targets import Targets
from pwafqmc.settings.schema import AFQMCSettings
from pwafqmc.support.units import FORCE_IN_EV_PER_ANGSTROM, STRESS_IN_GPA


def stretched(atoms: Atoms, along_z: float) -> Atoms:
    atoms.set_cell(atoms.cell * [along_z**-0.5, along_z**-0.5, along_z], scale_atoms=True)
    return atoms


def _layers(symbols: str, a: float, spacing: float) -> Atoms:
    """Honeycombs, stacked rhombohedrally."""
    turns = 2 * np.pi * np.arange(3) / 3
    cell = np.column_stack([a / 3**0.5 * np.cos(turns), a / 3**0.5 * np.sin(turns), np.full(3, spacing)])
    return Atoms(symbols, cell=cell, scaled_positions=[[0, 0, 0], [1 / 3] * 3], pbc=True)


# With the lower cutoff in Ry. AlN's is half the default, which makes its error plain.
CASES = {
    "AlN": (bulk("AlN", "wurtzite", a=3.11, c=4.98, u=0.382), 14),
    "NaCl": (stretched(bulk("NaCl", "rocksalt", a=5.565), 1.15), 11),
    "graphite": (_layers("C2", 2.46, 3.35), 19),
}


def excess(atoms: Atoms, ecut_ry: float, seconds: float, supercell: Any = 1) -> tuple[np.ndarray, np.ndarray]:
    """With its covariance."""
    geometries = Geometries.single(Crystal.from_atoms(atoms))
    settings = AFQMCSettings.checked(
        {"supercell": supercell, "ecut_ry": ecut_ry, "walkers": 32, "estimator": "corrected"}
    )
    model = with_glances(resolve(geometries.reference, settings).main)
    goal = Targets(None, None, seconds).goal(len(atoms))
    walk, kzk = walk_and_kzk(geometries, model, goal, int(ecut_ry))
    return walk.mean - kzk, walk.covariance


def pressure_and_shear(size: int) -> dict[str, np.ndarray]:
    """As rows that act on (energy, forces, stress)."""
    unit = np.eye(size) * STRESS_IN_GPA
    pressure = -unit[-6:-3].mean(axis=0)
    return {"pressure (GPa)": pressure, "that along z, less it": -unit[-4] - pressure}


if __name__ == "__main__":
    for name in sys.argv[2:] or CASES:
        (atoms, ecut_ry), seconds, parts = CASES[name], float(sys.argv[1]), []
        low, high = excess(atoms, ecut_ry, seconds / 3), excess(atoms, 2 * ecut_ry, 2 * seconds / 3)
        size = len(low[0])
        rows = pressure_and_shear(size) | {"force (eV/A)": np.eye(size)[3] * FORCE_IN_EV_PER_ANGSTROM}
        for label, row in rows.items():
            parts.append(
                f"{label} {row @ (high[0] - low[0]):.3f} +- {(row @ (high[1] + low[1]) @ row) ** 0.5:.3f}"
            )
        print(f"{name}: {'; '.join(parts)}", flush=True)
