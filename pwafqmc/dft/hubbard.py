"""Dudarev's Hubbard term, U (1/2 - n) on one shell of each magnetic atom.

It only shapes a trial wave function, so it adds nothing to the energy, forces or stress. The occupations n
are not symmetrised: the k-points must not be reduced by rotations.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag

from pwafqmc.crystal.cell import Crystal
from pwafqmc.dft.atom import solve_atom
from pwafqmc.planewave.basis import Basis
from pwafqmc.pseudo.library import Pseudos
from pwafqmc.support.arrays import Array


class Hubbard:
    def __init__(self, crystal: Crystal, pseudos: Pseudos, bases: Sequence[Basis], strength: float) -> None:
        assert crystal.moments is not None
        self.strength, atoms = strength, np.flatnonzero(crystal.moments)
        shells = [solve_atom(pseudos[crystal.symbols[atom]]) for atom in atoms]
        # Where some atoms have a d or f shell, the small moments of their neighbours get none.
        if any(shell.open_momentum >= 2 for shell in shells):
            kept = [shell.open_momentum >= 2 for shell in shells]
            atoms, shells = atoms[kept], [shell for shell in shells if shell.open_momentum >= 2]
        self._on_site = block_diag(*(np.ones((2 * shell.open_momentum + 1,) * 2) for shell in shells))
        self.vectors = []
        for basis in bases:
            q = basis.wave_vectors(crystal)
            pairs = zip(shells, np.exp(-1j * crystal.positions[atoms] @ q.T), strict=True)
            vectors = np.vstack([shell.open_shell(q) * phase for shell, phase in pairs])
            # Lowdin's orthonormal orbitals keep the occupations between zero and one.
            norms, mixing = np.linalg.eigh(vectors @ vectors.conj().T)
            self.vectors.append(
                (mixing / np.sqrt(np.maximum(norms, 1e-6 * norms.max()))) @ mixing.conj().T @ vectors
            )

    @property
    def neutral(self) -> Array:
        """For both spins, the occupations at which the term vanishes."""
        return np.array([np.eye(len(self._on_site), dtype=complex) / 2] * 2)

    def occupations(self, orbitals: Sequence[Array], weights: Sequence[Array]) -> Array:
        """Of one spin, from its orbitals at each k-point."""
        total = np.zeros(self._on_site.shape, dtype=complex)
        for vectors, rows, weight in zip(self.vectors, orbitals, weights, strict=True):
            overlaps = rows @ vectors.conj().T
            total += (overlaps.conj().T * weight) @ overlaps
        return total * self._on_site

    def couplings(self, occupations: Array) -> Array:
        return self.strength * (np.eye(len(occupations)) / 2 - occupations)
