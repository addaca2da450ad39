"""The vibrational free energy near the crystal whose phonons were solved, as a smooth function.

    F = F0 - f0 . u + V0 sigma0 : eta + K L^2 ln cosh(s / L)

u are the atoms' displacements before the strain, eta is Green's strain, and s = ln(V / V0). The last term
is the curvature along the volume. It levels off over L, so that it is safe at any distance.
"""

from dataclasses import dataclass

import numpy as np

from pwafqmc.crystal.cell import Crystal
from pwafqmc.planewave.derivatives import Derivatives
from pwafqmc.support.arrays import Array, from_voigt

_LONGEST_REACH, _SHORTEST_REACH = 0.25, 0.05


@dataclass(frozen=True, eq=False)
class FreeEnergy:
    origin: Crystal
    vector: Array  # (energy, forces, stress) there
    curvature: float  # K
    # What its errors are measured by. For each deformation that was solved, a row of (energy, forces, stress)
    # that the modes would give if their parts did not cancel; and dF/d(ln omega) of all modes together.
    spreads: Array
    internal_energy: float
    amplitude: float  # the root-mean-square thermal displacement, in atomic spacings

    def at(self, crystal: Crystal) -> Derivatives:
        origin, there = self.origin, Derivatives(self.vector)
        stretch, virial = np.linalg.solve(origin.cell, crystal.cell), origin.volume * from_voigt(there.stress)
        moves = (crystal.fractional - origin.fractional) @ origin.cell
        bend, slope = self.along_the_volume(crystal)
        work = np.sum(virial * (stretch @ stretch.T - np.eye(3))) / 2 - np.sum(there.forces * moves)
        return Derivatives.of(
            crystal,
            there.energy + work + bend,
            stretch.T @ virial @ stretch + slope * np.eye(3),
            there.forces @ np.linalg.inv(stretch).T,
        )

    def along_the_volume(self, crystal: Crystal) -> tuple[float, float]:
        """The last term, and its derivative by s. That stops short of reversing a sizeable pressure."""
        slope = abs(Derivatives(self.vector).pressure) * self.origin.volume
        reach = np.clip(slope / max(abs(self.curvature), 1e-30), _SHORTEST_REACH, _LONGEST_REACH)
        x = np.log(crystal.volume / self.origin.volume) / reach
        return self.curvature * reach**2 * np.log(np.cosh(x)), self.curvature * reach * np.tanh(x)
