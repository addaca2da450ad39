"""A centre of inversion. About it, the Hamiltonian is a real matrix at every k-point.

Real arithmetic costs a quarter of complex, and two real orbitals share one transform as a + i b.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pwafqmc.crystal.cell import Crystal
from pwafqmc.planewave.basis import Basis
from pwafqmc.support.arrays import Array

_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Inversion:
    centre: Array  # fractional
    grid: tuple[int, ...]

    @classmethod
    def of(cls, crystal: Crystal, grid: tuple[int, ...]) -> Inversion | None:
        """Only one that is exact and maps the grid onto itself, so that using it changes no result."""
        kinds, sites = crystal.kinds, crystal.fractional
        alike, sums = kinds[:, None] == kinds, sites[:, None] + sites
        for doubled in sums[0, alike[0]]:
            if (
                is_whole(doubled * grid).all()
                and (is_whole(sums - doubled).all(axis=2) & alike).any(axis=1).all()
            ):
                return cls(np.rint(doubled * grid) / grid / 2, grid)
        return None

    def phases(self, basis: Basis) -> Array:
        """An eigenvector is a real row times these."""
        return np.exp(-2j * np.pi * basis.miller @ self.centre)

    def even_part(self, values: Array) -> Array:
        """Of functions on the grid, along the last axis."""
        return (values + values.take(self._images, axis=-1)) / 2

    @cached_property
    def _images(self) -> Array:
        sums = np.rint(2 * self.centre * self.grid).astype(int) + 2 * (np.array(self.grid) // 2)
        axes = np.ix_(*(total - np.arange(size) for total, size in zip(sums, self.grid, strict=True)))
        return np.ravel_multi_index(axes, self.grid, mode="wrap").ravel()


def is_whole(values: Array, within: float = _ROUNDING) -> Array:
    return np.abs(values - np.rint(values)) < within


def paired(rows: Array) -> Array:
    """a + i b for each two rows. An odd one stays alone."""
    pairs = rows[::2].astype(np.result_type(rows, np.complex64))
    pairs[: len(rows) // 2] += 1j * rows[1::2]
    return pairs


def unpaired(pairs: Array, count: int) -> Array:
    """The real rows that `paired` was given."""
    return np.stack([pairs.real, pairs.imag], axis=1).reshape(-1, pairs.shape[1])[:count]
