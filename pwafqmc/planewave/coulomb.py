"""Electron-electron repulsion: E = (1/2V) sum_{Q != 0} (4 pi / Q^2) S(Q).

S(Q) = <:rho(Q) rho(-Q):> in the many-body problem, and |n(Q)|^2 for DFT's Hartree energy.
"""

import numpy as np

from pwafqmc.crystal.cell import Crystal
from pwafqmc.planewave.basis import Basis
from pwafqmc.planewave.derivatives import Derivatives
from pwafqmc.support.arrays import Array


class Coulomb:
    def __init__(self, crystal: Crystal, transfers: Basis) -> None:
        self._crystal = crystal
        self._q = transfers.wave_vectors(crystal)
        self._inverse_squares = 1 / np.where(transfers.miller.any(axis=1), np.square(self._q).sum(1), np.inf)
        self.kernel = 4 * np.pi * self._inverse_squares / crystal.volume

    def derivatives(self, structure_factor: Array) -> Derivatives:
        terms = 0.5 * self.kernel * structure_factor
        strain = 2 * (self._q.T * terms * self._inverse_squares) @ self._q - terms.sum() * np.eye(3)
        return Derivatives.of(self._crystal, terms.sum(), strain)
