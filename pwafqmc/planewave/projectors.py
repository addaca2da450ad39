"""Nonlocal pseudopotential: E = sum_JK D_JK <beta_K| G |beta_J>, for a one-body density matrix G.

    beta_J(q) = f_J(q) exp(-i q.tau) / sqrt(V),    f_J = form factor(|q|^2) x solid harmonic(q),    q = G + k

The factor (-i)^l is left out: D couples only equal l, so it cancels.
"""

from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from pwafqmc.crystal.cell import Crystal
from pwafqmc.planewave.basis import Basis
from pwafqmc.planewave.derivatives import Derivatives
from pwafqmc.planewave.harmonics import solid_harmonics
from pwafqmc.pseudo.library import Pseudos
from pwafqmc.pseudo.potential import Pseudopotential
from pwafqmc.support.arrays import Array, without_dust


class Projectors:
    def __init__(self, crystal: Crystal, pseudos: Pseudos, basis: Basis) -> None:
        self._crystal = crystal
        self._q = basis.wave_vectors(crystal)
        species = {symbol: _shapes(pseudos[symbol], self._q) for symbol in set(crystal.symbols)}
        shapes, self._gradients, couplings = zip(*(species[s] for s in crystal.symbols), strict=True)
        self._phases = np.exp(-1j * crystal.positions @ self._q.T) / np.sqrt(crystal.volume)
        self._edges = np.cumsum([0, *map(len, shapes)])
        self.vectors = np.vstack([shape * phase for shape, phase in zip(shapes, self._phases, strict=True)])
        self.couplings = block_diag(*couplings)

    def apply(self, orbitals: Array) -> Array:
        """In the orbitals' precision."""
        vectors = self._single_vectors if orbitals.dtype == np.complex64 else self.vectors
        return ((orbitals.conj() @ vectors.T).conj() @ self.couplings).astype(vectors.dtype) @ vectors

    @cached_property
    def _single_vectors(self) -> Array:
        return without_dust(self.vectors, np.complex64)

    def derivatives(self, action: Array) -> Derivatives:
        """`action` holds the rows G |beta_J>, with G the Hermitian part of the density matrix."""
        coupled = (self.couplings @ action).conj()
        energy, forces, strain = 0.0, np.zeros((len(self._crystal), 3)), np.zeros((3, 3))
        for atom, (gradients, phase) in enumerate(zip(self._gradients, self._phases, strict=True)):
            rows = slice(self._edges[atom], self._edges[atom + 1])
            by_wave = (coupled[rows] * self.vectors[rows]).sum(axis=0)
            energy += by_wave.real.sum()
            forces[atom] = -2 * by_wave.imag @ self._q
            strain -= 2 * self._q.T @ np.einsum("jg,jga->ga", (coupled[rows] * phase).real, gradients)
        return Derivatives.of(self._crystal, energy, strain - energy * np.eye(3), forces)


def _shapes(pseudo: Pseudopotential, q: Array) -> tuple[Array, Array, Array]:
    """f_J(q), its gradient, and D_JK for one atom, with J running over projectors and m."""
    forms, slopes = pseudo.projector_form_factors(np.square(q).sum(axis=1))
    harmonics = {ell: solid_harmonics(ell, q) for ell in set(pseudo.angular_momenta)}
    labels = [(i, ell, m) for i, ell in enumerate(pseudo.angular_momenta) for m in range(2 * ell + 1)]
    shapes, gradients = np.empty((len(labels), len(q))), np.empty((len(labels), len(q), 3))
    couplings = np.zeros((len(labels), len(labels)))
    for row, (i, ell, m) in enumerate(labels):
        value, gradient = (part[m] for part in harmonics[ell])
        shapes[row] = forms[i] * value
        gradients[row] = forms[i][:, None] * gradient + 2 * (slopes[i] * value)[:, None] * q
        couplings[row] = [pseudo.couplings[i, j] * (other == [ell, m]) for j, *other in labels]
    return shapes, gradients, couplings
