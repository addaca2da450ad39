"""Whether the cell's error in a shear follows its volume: `python -m benchmarks.size.cell_shape SECONDS`.

Silicon is stretched by a tenth along z. Each row is the walk's result less KZK's, in one simulation cell.
"""

import sys

import numpy as np
from ase.build import bulk

from benchmarks.size.cutoff_shape import excess, pressure_and_shear, stretched

CELLS = {
    "2 atoms": 1,
    "4 atoms, long in z": [[0, 0, 1], [1, -1, 0], [1, 1, -1]],
    "8 atoms, nearly a cube": [[-1, 1, 1], [1, -1, 1], [1, 1, -1]],
    "16 atoms, shaped as 2": 2,
}

if __name__ == "__main__":
    atoms = stretched(bulk("Si", a=5.43), 1.1)
    for (name, supercell), share in zip(CELLS.items(), np.array([1, 2, 4, 7]) / 14, strict=True):
        mean, covariance = excess(atoms, 6, share * float(sys.argv[1]), supercell)
        rows = pressure_and_shear(len(mean)).items()
        parts = (f"{label} {row @ mean:.2f} +- {(row @ covariance @ row) ** 0.5:.2f}" for label, row in rows)
        print(f"{name}: {'; '.join(parts)}", flush=True)
