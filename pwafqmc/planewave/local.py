"""Local pseudopotential: E = sum_Q V(Q)* n(Q), with V(Q) = (1/V) sum_atoms v(|Q|) exp(-i Q.tau).

The density is n(Q) = <sum_electrons exp(-i Q.r)>. Q = 0 carries the non-Coulomb part of v.
"""

from collections.abc import Callable, Mapping

import numpy as np

from pwafqmc.crystal.cell import Crystal
from pwafqmc.planewave.basis import Basis
from pwafqmc.planewave.derivatives import Derivatives
from pwafqmc.pseudo.library import Pseudos
from pwafqmc.support.arrays import Array

# From q^2 to a radial function's transform and its derivative by q^2.
FormFactor = Callable[[Array], tuple[Array, Array]]


class AtomicField:
    """A sum of radial functions centred on the atoms."""

    def __init__(self, crystal: Crystal, transfers: Basis, form_factors: Mapping[str, FormFactor]) -> None:
        self._crystal = crystal
        self._q = transfers.wave_vectors(crystal)
        squares = np.square(self._q).sum(axis=1)
        forms = {symbol: form_factors[symbol](squares) for symbol in set(crystal.symbols)}
        values, slopes = np.array([forms[symbol] for symbol in crystal.symbols]).transpose(1, 0, 2)
        phases = np.exp(-1j * crystal.positions @ self._q.T) / crystal.volume
        self._by_atom = values * phases
        self._slope = (slopes * phases).sum(axis=0)
        self.coefficients = self._by_atom.sum(axis=0)

    def derivatives(self, density: Array) -> Derivatives:
        conjugate = density.conj()
        energy = (self.coefficients @ conjugate).real
        forces = -(self._by_atom * conjugate).imag @ self._q
        strain = -energy * np.eye(3) - 2 * (self._q.T * (self._slope * conjugate).real) @ self._q
        return Derivatives.of(self._crystal, energy, strain, forces)


def local_potential(crystal: Crystal, pseudos: Pseudos, transfers: Basis) -> AtomicField:
    return AtomicField(
        crystal, transfers, {symbol: pseudo.local_form_factor for symbol, pseudo in pseudos.items()}
    )
