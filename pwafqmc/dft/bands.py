"""The Kohn-Sham operator at one k-point, and what its orbitals add to the densities.

A meta-GGA adds -(1/2) div (v_tau grad). With T the kinetic operator, that is

    (T v_tau + v_tau T) / 2 + laplacian(v_tau) / 4,    and    tau = Re sum psi* T psi + laplacian(n) / 4

which takes two transforms of each orbital where the gradients would take four. The Laplacians do not
depend on the orbital, so they are the caller's: `potentials` has the multiplicative part, then any v_tau.
"""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from pwafqmc.crystal.cell import Crystal
from pwafqmc.dft.atom import solve_atom
from pwafqmc.planewave.basis import Basis
from pwafqmc.planewave.derivatives import Derivatives
from pwafqmc.planewave.inversion import Inversion, paired, unpaired
from pwafqmc.planewave.onebody import OneBody
from pwafqmc.pseudo.library import Pseudos
from pwafqmc.support.arrays import Array

if TYPE_CHECKING:
    from pwafqmc.dft.kernels import CompiledTransform

# NumPy is faster for fewer bands, and with fewer plane waves it finishes before the kernels have loaded.
_FEWEST_COMPILED_BANDS, _FEWEST_COMPILED_WAVES = 2, 150


class Bands:
    """The eigensolver works on `rows`, which are real if there is an `inversion`, and else the orbitals."""

    def __init__(
        self,
        crystal: Crystal,
        pseudos: Pseudos,
        basis: Basis,
        grid: tuple[int, ...],
        inversion: Inversion | None = None,
    ) -> None:
        self._phases = inversion.phases(basis) if inversion else None
        self._crystal, self._pseudos = crystal, pseudos
        self._terms = OneBody(crystal, pseudos, basis, grid)
        self._transform, self.kinetic = self._terms.transform, self._terms.kinetic.energies
        self.hubbard: tuple[Array, Array] | None = None  # its vectors and couplings

    def rows_of(self, orbitals: Array) -> Array:
        """For orbitals that came from `orbitals_of`."""
        if self._phases is None:
            return orbitals
        return np.ascontiguousarray((orbitals * self._phases.conj().astype(orbitals.dtype)).real)

    def rows_spanning(self, orbitals: Array) -> Array:
        """For any."""
        return orbitals if self._phases is None else self.rows_of(np.vstack([orbitals, 1j * orbitals]))

    def orbitals_of(self, rows: Array) -> Array:
        return (
            rows if self._phases is None else rows * self._phases.astype(np.result_type(rows, np.complex64))
        )

    def apply_to_rows(self, rows: Array, potentials: Array) -> Array:
        if self._phases is None:
            return self.apply(rows, potentials)
        images = self.apply(self.orbitals_of(paired(rows)), potentials)
        return unpaired(images * self._phases.conj().astype(images.dtype), len(rows))

    def apply(self, orbitals: Array, potentials: Array) -> Array:
        """In the orbitals' precision, but the transforms are in the potentials'."""
        result = self._terms.projectors.apply(orbitals)
        result += self.kinetic.astype(orbitals.real.dtype) * orbitals
        if self.hubbard:
            vectors, couplings = (part.astype(orbitals.dtype) for part in self.hubbard)
            result += orbitals @ vectors.conj().T @ couplings @ vectors
        if potentials.dtype == np.float32 and self._pays_to_compile(orbitals):
            result += self._compiled.apply(orbitals, potentials)
        else:
            self._add_local_terms(orbitals, potentials, result)
        return result

    def _add_local_terms(self, orbitals: Array, potentials: Array, result: Array) -> None:
        orbitals = orbitals.astype(np.result_type(potentials, np.complex64), copy=False)
        kinetic, transform, half = self.kinetic.astype(potentials.dtype), self._transform, potentials[-1] / 2
        for rows in self._terms.batches(len(orbitals)):
            values = transform.to_grid(orbitals[rows])
            if len(potentials) == 1:
                values *= potentials[0]
            else:
                result[rows] += kinetic * transform.from_grid(half * values)
                values *= potentials[0]
                values += half * transform.to_grid(kinetic * orbitals[rows])
            result[rows] += transform.from_grid(values)

    def _pays_to_compile(self, orbitals: Array) -> bool:
        return len(orbitals) >= _FEWEST_COMPILED_BANDS and len(self.kinetic) >= _FEWEST_COMPILED_WAVES

    @cached_property
    def _compiled(self) -> CompiledTransform:
        from pwafqmc.dft.kernels import CompiledTransform, load_kernels

        load_kernels()
        return CompiledTransform(self._terms.basis, self._transform.grid, self.kinetic)

    def atomic_orbitals(self) -> Array:
        q = self._terms.basis.wave_vectors(self._crystal)
        shapes = {
            symbol: solve_atom(self._pseudos[symbol]).plane_waves(q) for symbol in set(self._crystal.symbols)
        }
        phases = np.exp(-1j * self._crystal.positions @ q.T)
        return np.vstack([shapes[s] * phase for s, phase in zip(self._crystal.symbols, phases, strict=True)])

    def matrix(self, potentials: Array, waves: Array) -> Array:
        """Among the plane waves with the indices `waves`."""
        matrix = self._terms.matrix(potentials[0], waves)
        if len(potentials) > 1:
            means = np.add.outer(self.kinetic[waves], self.kinetic[waves]) / 2
            matrix += means * self._terms.local_matrix(potentials[1], waves)
        return matrix

    def densities(self, orbitals: Array, occupations: Array, rows: int, single: bool) -> Array:
        """The cell's volume times n and then Re psi* T psi on the grid, in `single` or double precision.

        With an inversion, only their even part is right.
        """
        orbitals = orbitals.astype(np.complex64 if single else complex, copy=False)
        if self._phases is not None:
            orbitals = paired(np.sqrt(occupations).astype(orbitals.real.dtype)[:, None] * orbitals)
            occupations = np.ones(len(orbitals))
        if single and self._pays_to_compile(orbitals):
            return self._compiled.densities(orbitals, occupations, rows)
        real = orbitals.real.dtype
        total = np.zeros((rows, 2 * np.prod(self._transform.grid)), dtype=real)
        for batch in self._terms.batches(len(orbitals)):
            values, weights = (
                self._transform.to_grid(orbitals[batch]).view(real),
                occupations[batch].astype(real),
            )
            total[0] += weights @ np.square(values)
            if rows > 1:
                values *= self._transform.to_grid(self.kinetic.astype(real) * orbitals[batch]).view(real)
                total[1] += weights @ values
        return np.add(total[:, ::2], total[:, 1::2], dtype=float)

    def derivatives(self, orbitals: Array, occupations: Array, by_kinetic: Array | None) -> Derivatives:
        """Of the kinetic and nonlocal terms, and the strain of the gradients in tau."""
        projectors = self._terms.projectors
        total = self._terms.kinetic.derivatives(occupations @ np.abs(orbitals) ** 2)
        total += projectors.derivatives((projectors.vectors @ orbitals.conj().T * occupations) @ orbitals)
        if by_kinetic is None:
            return total
        q, strain = self._terms.basis.wave_vectors(self._crystal).T, np.zeros((3, 3))
        weights = np.repeat(by_kinetic / len(by_kinetic), 2)
        for orbital, occupation in zip(orbitals, occupations, strict=True):
            gradient = self._transform.to_grid(q * orbital).view(float)
            strain -= occupation * (gradient * weights) @ gradient.T
        return total + Derivatives.of(self._crystal, 0.0, strain)
