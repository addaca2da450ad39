"""Pair densities <i k| exp(-i Q.r) |a k+q> of filled bands i and empty bands a.

Each filled band gives a convolution matrix. Multiplying by it beats a Fourier transform of every pair.
"""

from functools import cached_property

import numpy as np

from pwafqmc.planewave.basis import Basis
from pwafqmc.rpa.spectrum import Gradient, Image
from pwafqmc.support.arrays import Array


class Pairs:
    def __init__(self, start: Image, end: Image, transfers: Array, highest: float) -> None:
        """`transfers` are in reciprocal vectors. Empty bands count up to `highest` above the filled ones."""
        self._start, self._end, self.filled = start, end, start.source.filled
        filled_levels, levels = start.source.levels[: self.filled], end.source.levels
        bands = slice(self.filled, int(np.searchsorted(levels, filled_levels[-1] + highest)))
        self.gaps = levels[bands] - filled_levels[:, None]
        self._shifts = np.rint(transfers + start.basis.twist - end.basis.twist).astype(int)
        self._empty = end.orbitals(bands)
        # The appended zero stands for plane waves outside the basis.
        self._conjugates = np.pad(start.orbitals(slice(self.filled)).conj(), ((0, 0), (0, 1)))

    @cached_property
    def _in_start(self) -> Array:
        return _positions(self._start.basis, self._end.basis.miller, -self._shifts)

    def densities(self, band: int) -> Array:
        """(empty bands, transfers)"""
        return self._empty @ self._conjugates[band].take(self._in_start)

    def pull_back(self, bands: range, by_density: Array, gradient: Gradient) -> None:
        """Adds what follows from dE/d(densities*), given as (bands, 2, empty bands, transfers)."""
        waves, transfers = len(self._end.basis), len(self._shifts)
        in_end = _positions(self._end.basis, self._start.basis.miller, self._shifts)
        in_end = in_end * transfers + np.arange(transfers)
        kind = self._empty.dtype
        of_empty = np.zeros((2, len(self._empty), waves), dtype=kind)
        of_filled = np.zeros((2, len(bands), len(self._start.basis)), dtype=kind)
        spread, adjoint = np.zeros((waves + 1, transfers), dtype=kind), self._empty.conj().T
        for row, (band, parts) in enumerate(zip(bands, by_density, strict=True)):
            convolution = self._conjugates[band].conj().take(self._in_start).T
            of_empty += (parts.reshape(-1, transfers) @ convolution).reshape(of_empty.shape)
            for part, target in zip(parts, of_filled, strict=True):
                np.matmul(adjoint, part, out=spread[:-1])
                target[row] = spread.take(in_end).sum(axis=1).conj()
        of_filled[1] *= -1  # a gap shrinks as the filled level rises
        gradient.add_rows(self._start.number, bands.start, self._start.pulled_back(of_filled))
        gradient.add_rows(self._end.number, self.filled, self._end.pulled_back(of_empty))


def _positions(basis: Basis, miller: Array, shifts: Array) -> Array:
    """Of each sum of a Miller index (rows) and a shift (columns) in the basis, or else its length."""
    lowest = np.minimum(miller.min(axis=0) + shifts.min(axis=0), basis.miller.min(axis=0))
    spans = np.maximum(miller.max(axis=0) + shifts.max(axis=0), basis.miller.max(axis=0)) - lowest + 1
    strides = np.array([spans[1] * spans[2], spans[2], 1])
    table = np.full(spans.prod(), len(basis))
    table[(basis.miller - lowest) @ strides] = np.arange(len(basis))
    return table.take(((miller - lowest) @ strides)[:, None] + shifts @ strides)
