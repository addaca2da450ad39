"""The walk in plain double-precision NumPy, with full FFTs and a dense one-body propagator.

It is the reference that the compiled kernels are tested and timed against.
"""

import numpy as np
from scipy import fft

from pwafqmc.afqmc.hamiltonian import Moments
from pwafqmc.afqmc.propagator import Propagator
from pwafqmc.lanes import LANES
from pwafqmc.planewave.basis import Basis
from pwafqmc.support.arrays import Array

_GRID_AXES = (-3, -2, -1)


def _by_walker(packed: Array) -> Array:
    return np.moveaxis(packed, -1, 1).reshape(-1, *packed.shape[1:-1])


def _by_group(values: Array) -> Array:
    return np.moveaxis(values.reshape(-1, LANES, *values.shape[1:]), 1, -1)


def _adjoint(matrices: Array) -> Array:
    return matrices.conj().swapaxes(-1, -2)


class NumpyEngine:
    def __init__(self, propagator: Propagator) -> None:
        self._propagator = propagator
        hamiltonian = propagator.hamiltonian
        self._basis, self._transfers = hamiltonian.basis, hamiltonian.transfers
        self._kernel = hamiltonian.coulomb.kernel
        self._grid = tuple(fft.next_fast_len(points) for points in hamiltonian.grid)
        self._blocks = [(slice(first, end), count) for first, end, count in propagator.trial.spin_blocks]
        self._full = propagator.dense_exponential(propagator.timestep).T
        self._half = propagator.dense_exponential(propagator.timestep / 2).T
        on_grid = self._to_grid(propagator.half_stepped_trial, self._basis).conj()
        self._bra_on_grid = on_grid * propagator.trial.multiplicities[:, None, None, None]

    def pack(self, values: Array) -> Array:
        return np.array(values, dtype=complex)

    def unpack(self, packed: Array) -> Array:
        return packed.copy()

    def copy(self, packed: Array) -> Array:
        return packed.copy()

    def advance(self, orbitals: Array, noise: Array, history: Array, start: int) -> Array:
        propagator, walkers = self._propagator, _by_walker(orbitals)
        bra = propagator.half_stepped_trial
        log_ratios, log_shifts, caps = [], [], []
        for step, fields in enumerate(_by_walker(noise).swapaxes(0, 1)):
            walkers, one_body_ratio = self._theta(bra, walkers @ self._full)
            bias = self._force_bias(walkers)
            caps.append((np.abs(bias) > 1).sum(axis=(1, 2)))
            bias /= np.maximum(1, np.abs(bias))
            shifted = fields - bias
            walkers, two_body_ratio = self._theta(bra, self._apply_fields(walkers, shifted))
            history[:, start + step] = _by_group(shifted)
            scalar = -1j * (shifted * propagator.mean_field).sum(axis=(1, 2))
            log_ratios.append(np.log(one_body_ratio * two_body_ratio) + scalar)
            log_shifts.append((bias * (fields - bias / 2)).sum(axis=(1, 2)))
        orbitals[:] = _by_group(walkers)
        return np.array([_by_group(np.transpose(part)) for part in (log_ratios, log_shifts, caps)])

    def retreat(self, bras: Array, history: Array, start: int, end: int, from_trial: bool) -> None:
        walkers = _by_walker(bras)
        for step in reversed(range(start, end)):
            if step < end - 1 or not from_trial:
                walkers = walkers @ self._full
            walkers = self._apply_fields(walkers, -_by_walker(history[:, step]).conj())
            for block, _ in self._blocks:
                walkers[:, block] = np.linalg.qr(walkers[:, block].swapaxes(1, 2))[0].swapaxes(1, 2)
        bras[:] = _by_group(walkers)

    def half_step(self, orbitals: Array) -> Array:
        return _by_group(_by_walker(orbitals) @ self._half)

    def correlation_energies(self, kets: Array, pairs: Array, shares: int) -> Array:
        trial, (i, j) = self._propagator.trial, pairs.T
        change = self._theta(trial.determinant, _by_walker(kets))[0] - trial.determinant
        left, right = self._to_grid(trial.determinant, self._basis).conj(), self._to_grid(change, self._basis)
        forth, back = (self._from_grid(left[a] * right[:, b], self._transfers) for a, b in ((i, j), (j, i)))
        density = trial.multiplicities @ self._from_grid(left * right, self._transfers)
        exchange = (forth * back[..., ::-1]) @ self._kernel @ (trial.multiplicities[i] * (1 + (i != j)))
        linear = (self._propagator.hartree_fock.fock.conj() * change).sum(axis=-1) @ trial.multiplicities
        return _by_group(
            (linear + ((density * density[:, ::-1]) @ self._kernel - shares * exchange) / 2).real
        )

    def measure(
        self, bras: Array, kets: Array, weights: Array, probes: Array, rotated: Array, exchange: bool = True
    ) -> Moments:
        pairs = zip(_by_walker(bras), _by_walker(kets), weights.ravel(), strict=True)
        samples = [
            self._measure_one(bra, ket, weight, probes, rotated, exchange) for bra, ket, weight in pairs
        ]
        return Moments(*(np.sum(parts, axis=0) for parts in zip(*samples, strict=True)))

    def _measure_one(
        self, bra: Array, ket: Array, weight: complex, probes: Array, rotated: Array, with_exchange: bool
    ) -> Moments:
        theta = self._theta(bra, ket)[0]
        counts = self._propagator.trial.multiplicities[:, None]
        left, right = self._to_grid(bra, self._basis).conj(), self._to_grid(theta, self._basis)
        density = (counts * self._from_grid(left * right, self._transfers)).sum(axis=0)
        structure_factor = density * density[::-1]
        hartree = self._to_grid(self._kernel * density, self._transfers)
        fock_left, fock_right = hartree * left, hartree * right
        for block, count in self._blocks if with_exchange else ():
            pair = self._from_grid(left[block, None] * right[None, block], self._transfers)
            structure_factor -= count * np.einsum("ijq,jiq->q", pair, pair[:, :, ::-1])
            exchange = self._to_grid(self._kernel * pair, self._transfers)
            fock_right[block] -= np.einsum("ijxyz,ixyz->jxyz", exchange, right[block])
            fock_left[block] -= np.einsum("ijxyz,jxyz->ixyz", exchange, left[block])
        fock_bra, fock_theta = (self._from_grid(f, self._basis) for f in (fock_left.conj(), fock_right))

        def act(kets: Array, bras: Array, vectors: Array, sign: int) -> Array:
            """(M + sign M^H) on each vector, for M = weight sum_i |ket_i><bra_i|."""
            scaled = weight * counts * kets
            return vectors @ _adjoint(bras) @ scaled + sign * vectors @ _adjoint(scaled) @ bras

        return Moments(
            (weight * counts * bra.conj() * theta).sum(axis=0).real,
            weight * density,
            (weight * structure_factor).real,
            act(theta, bra, probes, 1) / 2,
            act(fock_theta, bra, rotated, -1) - act(theta, fock_bra, rotated, -1),
        )

    def _theta(self, bra: Array, kets: Array) -> tuple[Array, Array]:
        """Theta = ket (bra^H ket)^-1, and the overlap <bra|ket>."""
        theta, overlap = np.empty_like(kets), np.ones(kets.shape[:-2], dtype=complex)
        for block, count in self._blocks:
            matrix = kets[..., block, :] @ _adjoint(bra[block])
            theta[..., block, :] = np.linalg.solve(matrix, kets[..., block, :])
            overlap *= np.linalg.det(matrix) ** count
        return theta, overlap

    def _force_bias(self, theta: Array) -> Array:
        on_grid = np.einsum("ixyz,wixyz->wxyz", self._bra_on_grid, self._to_grid(theta, self._basis))
        density = self._from_grid(on_grid, self._transfers)
        half = density.shape[1] // 2
        plus, minus = density[:, half + 1 :], density[:, :half][:, ::-1]
        means = self._propagator.amplitudes * np.stack([plus + minus, 1j * (plus - minus)], axis=1) / 2
        return -1j * (means - self._propagator.mean_field)

    def _apply_fields(self, walkers: Array, fields: Array) -> Array:
        cosine, sine = (0.5j * self._propagator.amplitudes * fields).swapaxes(0, 1)
        parts = [(cosine + 1j * sine)[:, ::-1], np.zeros((len(fields), 1)), cosine - 1j * sine]
        exponent = self._to_grid(np.hstack(parts), self._transfers)[:, None]
        term, total = walkers, self._propagator.constant_term * walkers
        for power in range(1, self._propagator.order + 1):
            term = self._from_grid(exponent * self._to_grid(term, self._basis), self._basis) / power
            total += term
        return total

    def _to_grid(self, coefficients: Array, basis: Basis) -> Array:
        box = np.zeros((*coefficients.shape[:-1], *self._grid), dtype=complex)
        box[(..., *(basis.miller % self._grid).T)] = coefficients
        return fft.ifftn(box, axes=_GRID_AXES, norm="forward", overwrite_x=True)

    def _from_grid(self, values: Array, basis: Basis) -> Array:
        return fft.fftn(values, axes=_GRID_AXES, norm="forward")[(..., *(basis.miller % self._grid).T)]
