"""An energy with its first derivatives.

Stress is +(1/V) dE/d(strain), ASE's sign, in Voigt order. Under a strain e, r -> r (1 + e),
q -> q (1 - e) and V -> V (1 + tr e), with the Miller indices fixed.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pwafqmc.crystal.cell import Crystal
from pwafqmc.support.arrays import ENERGY, FORCES, STRESS, Array, to_voigt


@dataclass(frozen=True, eq=False)
class Derivatives:
    vector: Array  # the energy, the forces atom by atom, then the stress

    @classmethod
    def of(
        cls, crystal: Crystal, energy: float, strain_derivative: Array, forces: Array | None = None
    ) -> Derivatives:
        """From a term's energy, its 3 x 3 dE/d(strain), and its forces if it has any."""
        flat = np.zeros(3 * len(crystal)) if forces is None else forces.ravel()
        return cls(np.concatenate([[energy], flat, to_voigt(strain_derivative) / crystal.volume]))

    @property
    def energy(self) -> float:
        return float(self.vector[ENERGY])

    @property
    def forces(self) -> Array:
        return self.vector[FORCES].reshape(-1, 3)

    @property
    def stress(self) -> Array:
        return self.vector[STRESS]

    @property
    def pressure(self) -> float:
        return -float(self.stress[:3].mean())

    def __add__(self, other: Derivatives) -> Derivatives:
        return Derivatives(self.vector + other.vector)

    def symmetrised(self, symmetriser: Array) -> Derivatives:
        return Derivatives(np.append(self.vector[ENERGY], symmetriser @ self.vector[1:]))
