"""From a walk at two cutoffs to an infinite one.

The correlation energy that N plane waves miss goes as A/N + B/N^(5/3). Energy, forces and shear take the
first term alone. In the pressure the second is large: a walk keeps its plane waves as the cell grows, so
what an anion misses acts as a Pulay stress. If A and B go as V^(1 - dilution) and V^(5/3 - dilution),

    E - E_limit = a + b        V (P_limit - P) = (1 - dilution) a + (5/3 - dilution) b

for the terms a and b. So the changes of energy and of pressure between two cutoffs give both.
"""

import numpy as np

from pwafqmc.crystal.cell import Crystal
from pwafqmc.dft.atom import solve_atom
from pwafqmc.planewave.basis import Basis
from pwafqmc.pseudo.library import Pseudos
from pwafqmc.support.arrays import Array

_POWERS = np.array([1, 5 / 3])
_STRAIN = 0.01


def dilution_of(crystal: Crystal, pseudos: Pseudos, ecut_ry: float) -> float:
    """How fast the integral of the density's square falls with the volume: 0 for free ions, 1 for a gas.

    The free atoms' densities give it to within 0.2. A change of 0.1 moves a lattice constant by under 0.03%.
    """
    transfers = Basis.within_cutoff(crystal, ecut_ry)
    lengths = np.linalg.norm(transfers.wave_vectors(crystal), axis=1)
    phases = np.exp(-2j * np.pi * crystal.fractional @ transfers.miller.T)
    sums = {
        symbol: phases[np.array(crystal.symbols) == symbol].sum(axis=0) for symbol in set(crystal.symbols)
    }

    def log_square(scale: float) -> float:
        density = sum(solve_atom(pseudos[s]).form_factors(lengths / scale)[0] * sums[s] for s in sorted(sums))
        return float(np.log(np.sum(np.abs(density) ** 2) / scale**3))

    slope = (log_square(1 - _STRAIN) - log_square(1 + _STRAIN)) / (6 * _STRAIN)
    return round(float(np.clip(slope, 0, 1)), 2)


def to_the_limit(factor: float, dilution: float | None, crystal: Crystal) -> Array:
    """From the change of (energy, forces, stress) between the cutoffs to all that the lower one misses.

    `factor` is that of the first term alone, which is all that is taken without a `dilution`.
    """
    matrix = factor * np.eye(3 * len(crystal) + 7)
    if factor and dilution is not None:
        gained = 1 - (1 - 1 / factor) ** _POWERS
        changes = np.array([gained, gained * (_POWERS - dilution)])
        by_energy, by_pressure = np.linalg.solve(changes.T, _POWERS - dilution)
        matrix[-6:-3, -6:-3] += (by_pressure - factor) / 3
        matrix[-6:-3, 0] = by_energy / crystal.volume
    return matrix
