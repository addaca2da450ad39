"""A one-body Hamiltonian at one k-point: kinetic energy, projectors and a potential on the grid."""

from __future__ import annotations

import numpy as np

from pwafqmc.crystal.cell import Crystal
from pwafqmc.planewave.basis import Basis, Transform
from pwafqmc.planewave.kinetic import Kinetic
from pwafqmc.planewave.projectors import Projectors
from pwafqmc.pseudo.library import Pseudos
from pwafqmc.support.arrays import Array, without_dust

# Orbitals go to the grid in batches of about this many values, which bounds memory and stays in cache.
_BATCH_VALUES = 100_000


class OneBody:
    def __init__(self, crystal: Crystal, pseudos: Pseudos, basis: Basis, grid: tuple[int, ...]) -> None:
        self.basis = basis
        self.transform = Transform(basis, grid)
        self.kinetic = Kinetic(crystal, basis)
        self.projectors = Projectors(crystal, pseudos, basis)
        self._batch = max(1, _BATCH_VALUES // int(np.prod(grid)))

    def batches(self, count: int) -> list[slice]:
        return [slice(start, start + self._batch) for start in range(0, count, self._batch)]

    def apply(self, orbitals: Array, potential: Array) -> Array:
        diagonal = self.kinetic.energies * orbitals
        return diagonal + self.projectors.apply(orbitals) + self.apply_local(orbitals, potential)

    def apply_local(self, orbitals: Array, potential: Array) -> Array:
        """In the potential's precision."""
        result = np.empty(orbitals.shape, dtype=complex)
        orbitals = orbitals.astype(np.result_type(potential, np.complex64), copy=False)
        for rows in self.batches(len(orbitals)):
            values = self.transform.to_grid(orbitals[rows])
            values *= potential
            result[rows] = self.transform.from_grid(values)
        return result

    def density(self, orbitals: Array, occupations: Array) -> Array:
        """The cell's volume times the density, on the grid."""
        total = np.zeros(np.prod(self.transform.grid))
        for rows in self.batches(len(orbitals)):
            values = self.transform.to_grid(orbitals[rows])
            squares = occupations[rows] @ np.square(values.view(float))
            total += squares[::2] + squares[1::2]
        return total

    def matrix(self, potential: Array, waves: Array, kind: type = complex) -> Array:
        """<G|h|G'> among the plane waves with the indices `waves`."""
        beta = self.projectors.vectors[:, waves]
        matrix = self.local_matrix(potential, waves, kind)
        matrix[np.diag_indices(len(waves))] += self.kinetic.energies[waves]
        matrix += without_dust(beta.T @ self.projectors.couplings, kind) @ without_dust(beta.conj(), kind)
        return matrix

    def local_matrix(self, potential: Array, waves: Array, kind: type = complex) -> Array:
        grid, spans = self.transform.grid, 2 * np.array(self.basis.box) - 1
        coefficients = np.fft.fftn(np.fft.ifftshift(potential.reshape(grid)), norm="forward")
        axes = ((np.arange(span) - span // 2) % size for span, size in zip(spans, grid, strict=True))
        flat = self.basis.miller[waves] @ [spans[1] * spans[2], spans[2], 1]
        return without_dust(coefficients[np.ix_(*axes)], kind).take(flat[:, None] - flat + spans.prod() // 2)
