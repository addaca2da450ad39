"""The term inside the soft potentials against its first order: `python -m calibration.response [NAME ...]`.

The fit takes <v> in the soft state. A crystal takes (E[V] - E[V - share v]) / share, which has forces.
"""

import sys
from collections.abc import Mapping

import numpy as np

from calibration.bases import lean_basis
from calibration.curves import Curve
from calibration.descriptors import describe
from calibration.grid import Grid
from calibration.hamiltonian import build_mole, hamiltonian_of, on_potentials, potential
from calibration.mean_field import Repulsion, kohn_sham
from calibration.model import first_order
from calibration.molecules import MOLECULES, Molecule
from calibration.records import Records
from calibration.stages import COARSE_GRID
from pwafqmc.pseudo.learnt import Shift, linear_share, lowered


def term_both_ways(molecule: Molecule, scale: float, shifts: Mapping[str, Shift]) -> tuple[float, float]:
    """Its energy to first order, and self-consistently."""
    mole = build_mole(molecule, scale, lean_basis(molecule, 3, soft=True))
    grid, repulsion = Grid(mole, *COARSE_GRID), Repulsion(mole)
    state = kohn_sham(hamiltonian_of(mole, grid, "soft"), repulsion, grid)
    share = linear_share(shifts.values())
    changed = {symbol: lowered(potential(symbol, "soft"), v, share) for symbol, v in shifts.items()}
    first = first_order(describe(mole, grid, state), shifts)
    other = kohn_sham(on_potentials(mole, grid, changed), repulsion, grid)
    return first, (state.energy - other.energy) / share


if __name__ == "__main__":
    for name in sys.argv[1:] or ("LiH", "AlH3", "SiH4", "SiO", "PN", "NaCl", "H3CCH3", "H3SiSiH3"):
        curve = Curve(molecule := MOLECULES[name], Records())
        fitted = {symbol: shift for symbol in molecule.symbols if (shift := Shift.of(symbol))}
        first, whole = curve.mean_shift(
            np.array([term_both_ways(molecule, s, fitted) for s in molecule.scales[::2]])
        )
        print(f"{name}: {first:+.3f}% to first order, {whole:+.3f}% self-consistently", flush=True)
