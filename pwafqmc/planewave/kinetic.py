"""Kinetic energy: E = sum_G n_G |G + k|^2 / 2."""

import numpy as np

from pwafqmc.crystal.cell import Crystal
from pwafqmc.planewave.basis import Basis
from pwafqmc.planewave.derivatives import Derivatives
from pwafqmc.support.arrays import Array


class Kinetic:
    def __init__(self, crystal: Crystal, basis: Basis) -> None:
        self._crystal = crystal
        self._q = basis.wave_vectors(crystal)
        self.energies = 0.5 * np.square(self._q).sum(axis=1)

    def derivatives(self, occupations: Array) -> Derivatives:
        """`occupations` is the diagonal n_G of the density matrix."""
        return Derivatives.of(
            self._crystal, occupations @ self.energies, -(self._q.T * occupations) @ self._q
        )
