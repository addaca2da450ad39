"""The shear stress that one twist puts on ideal wurtzite AlN: `python -m benchmarks.size.single_twist [GPA]`.

Symmetry makes each of these zero in the crystal, and in the mean over the twist's star.
"""

import sys

import numpy as np
from ase import Atoms

from benchmarks.size.levels import walk_and_kzk
from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.geometries import Geometries
from pwafqmc.method.resolve import resolve
from pwafqmc.method.targets import Targets
from pwafqmc.settings.schema import RelaxSettings
from pwafqmc.support.units import STRESS_IN_GPA

_SITES = [[0, 0, 0], [1 / 3, 1 / 3, 0.5], [0, 0, 0.382], [1 / 3, 1 / 3, 0.882]]
_WURTZITE = Atoms("Al2N2", cell=[3.11, 3.11, 4.98, 90, 90, 60], scaled_positions=_SITES, pbc=True)
# Baldereschi's point of the tetragonal start. The cutoff is low, since a twist acts on long waves.
_SETTINGS = {
    "supercell": 1,
    "twist": [0.25, -0.25, 0.25],
    "ecut_ry": 14,
    "estimator": "backprop",
    "walkers": 64,
}
_SHEARS = {
    "(xx - yy)/2": [0.5, -0.5, 0, 0, 0, 0],
    **dict(zip(("yz", "xz", "xy"), np.eye(6)[3:], strict=True)),
}

if __name__ == "__main__":
    geometries = Geometries.single(Crystal.from_atoms(_WURTZITE))
    model = resolve(geometries.reference, RelaxSettings.checked(_SETTINGS | {"symmetry": False})).main
    goal = Targets(None, float(sys.argv[1]) if sys.argv[1:] else 0.3).goal(len(_WURTZITE))
    walk, whole = walk_and_kzk(geometries, model, goal, 1)
    kzk = whole[-6:]
    for name, row in _SHEARS.items():
        scaled = STRESS_IN_GPA * np.array(row)
        error = np.sqrt(scaled @ walk.covariance[-6:, -6:] @ scaled)
        excess = scaled @ (walk.mean[-6:] - kzk)
        print(f"{name}: KZK {scaled @ kzk:.2f}, the walk less that {excess:.2f} +- {error:.2f} GPa")
    print(f"{walk.core_seconds:.0f} s")
