"""The term inside the soft potentials against its first order: `python -m calibration.response [NAME ...]`.

The fit takes <v> in the soft state. A crystal takes E[V] - E[V - v], which is variational and so has forces.
"""

import json
import sys
from collections.abc import Mapping

import numpy as np

from calibration.bases import lean_basis
from calibration.curves import Curve
from calibration.descriptors import describe
from calibration.fit import TABLE
from calibration.grid import Grid
from calibration.hamiltonian import build_mole, hamiltonian_of, on_potentials
from calibration.mean_field import Repulsion, kohn_sham
from calibration.model import PARAMETERS, features, lowered_potential
from calibration.molecules import MOLECULES, Molecule
from calibration.records import Records
from calibration.stages import COARSE_GRID
from pwafqmc.support.arrays import Array


def term_both_ways(molecule: Molecule, scale: float, parameters: Mapping[str, Array]) -> tuple[float, float]:
    """Its energy to first order, and self-consistently."""
    mole = build_mole(molecule, scale, lean_basis(molecule, 3, soft=True))
    grid, repulsion = Grid(mole, *COARSE_GRID), Repulsion(mole)
    state = kohn_sham(hamiltonian_of(mole, grid, "soft"), repulsion, grid)
    lowered = {symbol: lowered_potential(symbol, parameters[symbol]) for symbol in molecule.symbols}
    first = np.vdot(features(describe(mole, grid, state), list(parameters)), list(parameters.values()))
    return float(first), state.energy - kohn_sham(on_potentials(mole, grid, lowered), repulsion, grid).energy


if __name__ == "__main__":
    rows = json.loads(TABLE.read_text())["accurate"]["elements"]
    fitted = {symbol: np.array([row.get(name, 0.0) for name in PARAMETERS]) for symbol, row in rows.items()}
    for name in sys.argv[1:] or ("LiH", "AlH3", "SiH4", "SiO", "PN", "NaCl", "H3CCH3", "H3SiSiH3"):
        curve = Curve(molecule := MOLECULES[name], Records())
        first, whole = curve.mean_shift(
            np.array([term_both_ways(molecule, s, fitted) for s in molecule.scales[::2]])
        )
        print(f"{name}: {first:+.3f}% to first order, {whole:+.3f}% self-consistently", flush=True)
