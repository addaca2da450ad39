"""The direct RPA's correlation energy, per cell of the crystal, for N k-points and with Q = 0 left out:

    E = (1/N) sum_q integral dw / (2 pi) Tr [ln(1 + P) - P]
    P = sum_{spin, k, ia} r r^H / (gap - i w) + the same for -q, conjugated
    r(Q) = sqrt(v(Q)) <i k| exp(-i Q.r) |a k+q>,    v = 4 pi / (N V Q^2)

Where the mesh has -k for each k, the two halves add up to the Hermitian r r^H 2 gap / (gap^2 + w^2).
At a single point it is real among standing waves. About a centre of inversion r is real, and P then has one
block for the cosines and one for the sines.
"""

from collections.abc import Iterator
from concurrent.futures import Executor
from typing import NamedTuple

import numpy as np
from scipy.linalg import get_blas_funcs, get_lapack_funcs, lu_factor, lu_solve

from pwafqmc.crystal.cell import Crystal
from pwafqmc.planewave.basis import Basis
from pwafqmc.rpa.frequencies import frequency_grid
from pwafqmc.rpa.mesh import Transfer
from pwafqmc.rpa.pairs import Pairs
from pwafqmc.rpa.spectrum import Gradient, Spectrum
from pwafqmc.rpa.truncation import Edge, Truncation
from pwafqmc.support.arrays import Array

_SMALLEST_GAP = 0.01  # Ha; smaller ones are rounded off, so that a semimetal has a finite energy
# The few transitions below this, in Ha, do not decide the frequencies.
_LOWEST_RESOLVED = 0.1
BATCH_VALUES = 4_000_000
KEPT_VALUES = 60_000_000  # of pair densities; any more are computed again for the gradient


def correlation(
    spectrum: Spectrum, truncation: Truncation, reference: Crystal, pool: Executor, slopes: bool = True
) -> Gradient:
    """The transfers' Miller indices are those of the `reference`. Without `slopes`, only the energy."""
    lowest = min(state.levels[state.filled] for state in spectrum.states) - max(
        state.levels[state.filled - 1] for state in spectrum.states if state.filled
    )
    highest = max(float(np.ptp(state.levels)) for state in spectrum.states)
    highest = min(highest, truncation.highest_transition)
    grid = frequency_grid(max(lowest, _LOWEST_RESOLVED), highest, truncation.spacing)

    def of_transfer(transfer: Transfer) -> Gradient:
        return _AtTransfer(spectrum, truncation, reference, transfer, *grid).solve(slopes)

    total = Gradient.zero()
    for part in pool.map(of_transfer, spectrum.mesh.transfers):
        total += part
    return total


class _Batch(NamedTuple):
    pairs: Pairs
    bands: range
    weight: float  # the number of equivalent pairs, with spin
    backward: bool  # of the half for -q


class _AtTransfer:
    """One q. Its matrices are the transposes of P, since densities are stored as rows."""

    def __init__(
        self,
        spectrum: Spectrum,
        truncation: Truncation,
        reference: Crystal,
        transfer: Transfer,
        frequencies: Array,
        weights: Array,
    ) -> None:
        self.spectrum, self.truncation, self.transfer = spectrum, truncation, transfer
        mesh, crystal = spectrum.mesh, spectrum.crystal
        self.frequencies, self.weights = frequencies, weights * transfer.star / (2 * np.pi * len(mesh))
        self.standing = len(mesh) == 1 and (truncation.averaged or mesh.reverses_time)
        self.hermitian = self.standing or mesh.reverses_time
        self.real = self.standing or (self.hermitian and spectrum.real)
        self.blocks = 2 if self.standing and spectrum.real else 1
        judged_in = reference if truncation.follows_strain else crystal
        self.vectors = self._wave_vectors(judged_in)
        self.q = self.vectors @ crystal.reciprocal
        squares = np.square(self.q).sum(axis=1)
        roots = np.sqrt(4 * np.pi * truncation.coupling / (len(mesh) * crystal.volume * squares))
        fade, slope = truncation.transfers.fade(np.square(self.vectors @ judged_in.reciprocal).sum(axis=1))
        self.falloff = 1 / squares  # -d ln v / d Q^2
        if not truncation.follows_strain:
            self.falloff -= slope / np.maximum(fade, 1e-9)
        self.precision = spectrum.states[0].orbitals.real.dtype
        self.roots = (roots * np.sqrt(fade)).astype(self.precision)

    def _wave_vectors(self, crystal: Crystal) -> Array:
        """The transfers q + G. For standing waves, the second half is minus the first."""
        q = self.transfer.q
        vectors = Basis.within_cutoff(crystal, self.truncation.transfers.end**2, q).miller + q
        vectors = vectors[np.abs(vectors).max(axis=1) > 1e-9]
        if self.standing:
            half = vectors[vectors @ [1e6, 1e3, 1] > 0]
            return np.vstack([half, -half])
        # A crystal that has its symmetry only nearly may leave an image outside the sphere.
        return vectors[(self._images(vectors) >= 0).all(axis=0)] if self.transfer.operations else vectors

    def _images(self, vectors: Array) -> Array:
        turned = np.array([each.turned(vectors) for each in self.transfer.operations]) - self.transfer.q
        basis = Basis(np.rint(vectors - self.transfer.q).astype(int), self.transfer.q)
        return basis.find(np.rint(turned).astype(int))

    def _batches(self) -> Iterator[_Batch]:
        mesh, highest = self.spectrum.mesh, self.truncation.highest_transition
        for images in self.spectrum.images_for_pairs:
            for start, count in zip(self.transfer.starts, self.transfer.start_counts, strict=True):
                for sign in (1,) if self.hermitian else (1, -1):
                    end = images[int(mesh.index(mesh.points[start] + sign * self.transfer.q))]
                    pairs = Pairs(images[start], end, sign * self.vectors, highest)
                    size = max(BATCH_VALUES // max(pairs.gaps.shape[1] * len(self.vectors), 1), 1)
                    for first in range(0, pairs.filled if pairs.gaps.size else 0, size):
                        bands = range(first, min(first + size, pairs.filled))
                        yield _Batch(pairs, bands, count * self.spectrum.occupancy, sign < 0)

    def _densities(self, batch: _Batch) -> Array:
        """(blocks, pairs, transfers). Of standing waves, any imaginary parts are more rows."""
        rows = np.vstack([batch.pairs.densities(band) for band in batch.bands])
        rows *= self.roots
        if not self.standing:
            return rows[None] if self.real else rows[None].astype(self.spectrum.kind, copy=False)
        plus, minus = np.hsplit(rows * 0.5**0.5, 2)
        sums, differences = plus + minus, plus - minus
        if self.spectrum.real:
            return np.array([sums, differences])
        return np.block([[sums.real, -differences.imag], [sums.imag, differences.real]])[None]

    def _of_plane_waves(self, parts: list[Array]) -> Array:
        """The adjoint of what `_densities` does to its rows."""
        if not self.standing:
            return self.roots * (parts[0].real if self.spectrum.real else parts[0])
        if self.spectrum.real:
            cosines, sines = parts
        else:
            real, imaginary = np.split(parts[0], 2, axis=1)
            cosines, sines = np.split(real + 1j * imaginary, 2, axis=2)
            sines *= -1j
        return 0.5**0.5 * self.roots * np.concatenate([cosines + sines, cosines - sines], axis=2)

    def _propagators(self, batch: _Batch) -> tuple[Array, Array]:
        """Each pair's weight in P at each frequency, and its derivative with respect to the gap."""
        gaps = np.tile(batch.pairs.gaps[batch.bands].ravel(), 1 + (self.standing and not self.spectrum.real))
        fade, fade_slope = (self.truncation.transitions or Edge(np.inf)).fade(2 * gaps)
        near = np.clip(gaps / _SMALLEST_GAP, -1, 1)
        rounded = np.where(np.abs(near) < 1, _SMALLEST_GAP * (1 + near**2) / 2, np.abs(gaps))
        poles = 1 / (rounded - 1j * self.frequencies[:, None])
        parts = batch.weight * np.array([fade * poles, 2 * fade_slope * poles - fade * near * poles**2])
        values, slopes = 2 * parts.real.astype(self.precision) if self.hermitian else parts
        return values.astype(self._weight_kind), slopes.astype(self._weight_kind)

    @property
    def _weight_kind(self) -> np.dtype:
        return self.precision if self.hermitian else np.dtype(self.spectrum.kind)

    def solve(self, slopes: bool) -> Gradient:
        size, gradient = len(self.vectors), Gradient.zero()
        if not size:
            return gradient
        kind = self.precision if self.real else self.spectrum.kind
        blocks = np.zeros((self.blocks, len(self.frequencies), *[size // self.blocks] * 2), dtype=kind)
        kept: list[Array] = []
        for batch in self._batches():
            rows = self._densities(batch)
            for matrices, own in zip(blocks, rows, strict=True):
                self._accumulate(matrices, own, batch)
            if slopes and sum(each.size for each in kept) < KEPT_VALUES:
                kept.append(rows)
        by_kernel = np.zeros(size)
        for matrices, part in zip(blocks, np.split(by_kernel, self.blocks), strict=True):
            for matrix, weight in zip(matrices, self.weights, strict=True):
                energy, screened, diagonal = self._screened(self._completed(matrix), slopes)
                gradient.energy += weight * energy
                part += weight * diagonal
                matrix[:] = weight * screened
        gradient.strain = 2 * (self.q.T * by_kernel * self.falloff) @ self.q - by_kernel.sum() * np.eye(3)
        for batch in self._batches() if slopes else ():
            rows = kept.pop(0) if kept else self._densities(batch)
            parts = self._of_plane_waves(
                [self._by_density(*pair, batch) for pair in zip(blocks, rows, strict=True)]
            )
            by_density = parts.reshape(2, len(batch.bands), -1, size).swapaxes(0, 1)
            batch.pairs.pull_back(batch.bands, by_density, gradient)
        return gradient

    def _accumulate(self, matrices: Array, rows: Array, batch: _Batch) -> None:
        """A Hermitian matrix gets only its upper triangle."""
        for matrix, weights in zip(matrices, self._propagators(batch)[0], strict=True):
            if self.hermitian:
                update = get_blas_funcs("syrk" if self.real else "herk", (rows,))
                scaled = np.sqrt(weights)[:, None] * rows
                update(1.0, scaled.T, beta=1.0, c=matrix.T, lower=True, overwrite_c=True)
            else:
                half = rows.conj().T @ (weights[:, None] * rows)
                matrix += half.conj() if batch.backward else half

    def _completed(self, matrix: Array) -> Array:
        """With the pairs that symmetry left out, and in double precision: P is small beside one."""
        matrix = matrix.astype(float if self.real else complex)
        if self.hermitian:
            matrix += np.triu(matrix, 1).conj().T
        if not (operations := self.transfer.operations):
            return matrix
        total = np.zeros_like(matrix)
        for operation, images in zip(operations, self._images(self.vectors), strict=True):
            origins = np.argsort(images)
            phases = operation.phases(self.vectors[origins])
            if self.spectrum.real:
                phases = self.spectrum.centred(operation).phases(self.vectors[origins] - self.transfer.q).real
            turned = matrix.take(origins, axis=0).take(origins, axis=1) * np.outer(phases.conj(), phases)
            total += turned.conj() if operation.sign < 0 else turned
        return total / len(operations)

    def _screened(self, matrix: Array, slopes: bool) -> tuple[float, Array | float, Array | float]:
        """Tr [ln(1 + P) - P]; its derivative M = (1 + P)^-1 - 1; and the diagonal of M P."""
        own, unit = matrix.diagonal().real.copy(), np.diag_indices(len(matrix))
        matrix[unit] += 1
        if self.hermitian:
            factorise, invert = get_lapack_funcs(("potrf", "potri"), (matrix,))
            factor = factorise(matrix.T, lower=True, overwrite_a=True)[0]
            energy = 2 * np.log(factor.diagonal().real).sum() - own.sum()
            if slopes:
                inverse = invert(factor, lower=True, overwrite_c=True)[0].T
                inverse += np.triu(inverse, 1).conj().T
        else:
            factors = lu_factor(matrix, overwrite_a=True, check_finite=False)
            energy = np.log(np.abs(factors[0].diagonal())).sum() - own.sum()
            if slopes:
                inverse = lu_solve(factors, np.eye(len(matrix)), check_finite=False)
        if not slopes:
            return float(energy), 0.0, 0.0
        inverse[unit] -= 1
        return float(energy), inverse, -inverse.diagonal().real - own

    def _by_density(self, screened: Array, rows: Array, batch: _Batch) -> Array:
        """dE/d(densities*), and the same with the propagators' slopes."""
        parts = np.zeros((2, *rows.shape), dtype=rows.dtype)
        for matrix, *both in zip(screened, *self._propagators(batch), strict=True):
            matrix = matrix.conj() if batch.backward else matrix
            product = rows @ matrix
            adjoint = None if self.hermitian else rows @ matrix.conj().T
            for part, weights in zip(parts, np.array(both)[..., None], strict=True):
                part += (
                    weights * product
                    if adjoint is None
                    else (weights * product + weights.conj() * adjoint) / 2
                )
        return parts
