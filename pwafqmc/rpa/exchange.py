"""Exact exchange, per cell of the crystal, for N k-points and with Q = 0 left out:

E = -(1/2N) sum_{spin, k, k'} sum_{ij} sum_Q v(Q) |<i k| exp(-i Q.r) |j k'>|^2,    v = 4 pi / (N V Q^2)
"""

from concurrent.futures import Executor

import numpy as np
from scipy.fft import fftn, ifftn

from pwafqmc.planewave.basis import Basis
from pwafqmc.rpa.spectrum import Gradient, Image, Spectrum
from pwafqmc.support.arrays import Array


def exchange(spectrum: Spectrum, pool: Executor) -> Gradient:
    total = Gradient.zero()
    for images in spectrum.images:
        numbers = sorted({image.number for image in images})
        for part in pool.map(lambda number, images=images: _of_one_point(spectrum, number, images), numbers):
            total += part
    return total


def _on_grid(orbitals: Array, basis: Basis, grid: tuple[int, ...]) -> Array:
    box = np.zeros((len(orbitals), *grid), dtype=orbitals.dtype)
    box[:, *(basis.miller % grid).T] = orbitals
    return np.asarray(ifftn(box, axes=(1, 2, 3), norm="forward", overwrite_x=True))


def _of_one_point(spectrum: Spectrum, number: int, others: list[Image]) -> Gradient:
    state, crystal, grid = spectrum.states[number], spectrum.crystal, spectrum.system.waves.grid
    basis, filled = state.operator.basis, slice(state.filled)
    own = _on_grid(state.orbitals[filled], basis, grid)
    repelled, energy, strain = np.zeros_like(own), 0.0, np.zeros((3, 3))
    indices, sizes = np.indices(grid).reshape(3, -1).T, np.array(grid)
    for other in others:
        q = ((indices + basis.twist - other.basis.twist + sizes / 2) % sizes - sizes / 2) @ crystal.reciprocal
        squares = np.square(q).sum(axis=1)
        squares[squares < 1e-10] = np.inf
        kernel = 4 * np.pi / (len(others) * crystal.volume * squares)
        on_grid, strength = kernel.reshape(grid).astype(own.real.dtype), np.zeros(len(q))
        for partner in _on_grid(other.orbitals(filled), other.basis, grid):
            pairs = fftn(partner.conj() * own, axes=(1, 2, 3), norm="forward", overwrite_x=True)
            parts = pairs.reshape(len(own), -1).view(on_grid.dtype)
            strength += np.einsum("ig,ig->g", parts, parts).reshape(-1, 2) @ np.ones(2)
            pairs *= on_grid
            repelled += ifftn(pairs, axes=(1, 2, 3), norm="forward", overwrite_x=True) * partner
        terms = -0.5 * state.weight * kernel * strength
        energy += terms.sum()
        strain += 2 * (q.T * terms / squares) @ q
    rows = -state.weight * fftn(repelled, axes=(1, 2, 3), norm="forward")[:, *(basis.miller % grid).T]
    rows = np.array([rows, 0 * rows], dtype=own.dtype)
    return Gradient(energy, strain - energy * np.eye(3), {number: rows})
