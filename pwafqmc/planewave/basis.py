"""Plane waves exp(i (G + k).r) / sqrt(V), and their transforms to a real-space grid.

Orbitals are rows of coefficients. Grid point j of N lies at the fractional coordinate (j - N // 2) / N.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pwafqmc.crystal.cell import Crystal, lattice_points
from pwafqmc.support.arrays import Array


@dataclass(frozen=True, eq=False)
class Basis:
    """Holds no cell, so that one basis serves strained copies of a crystal."""

    miller: Array  # (plane waves, 3)
    twist: Array

    @classmethod
    def within_cutoff(cls, crystal: Crystal, ecut_ry: float, twist: Array | None = None) -> Basis:
        """Every plane wave with |G + k|^2 < ecut_ry."""
        twist = np.zeros(3) if twist is None else np.asarray(twist, dtype=float)
        miller = lattice_points(crystal.reciprocal, np.sqrt(ecut_ry), 0.5) - np.round(twist).astype(int)
        squares = np.square((miller + twist) @ crystal.reciprocal).sum(axis=1)
        # Rounding must not split a shell that lies exactly on the cutoff.
        return cls(miller[squares < ecut_ry * (1 - 1e-10)], twist)

    def __len__(self) -> int:
        return len(self.miller)

    def wave_vectors(self, crystal: Crystal) -> Array:
        return (self.miller + self.twist) @ crystal.reciprocal

    @cached_property
    def box(self) -> tuple[int, ...]:
        """How many values each Miller index spans."""
        return tuple(int(span) for span in np.ptp(self.miller, axis=0) + 1)

    @cached_property
    def box_index(self) -> Array:
        """Where each plane wave sits in the flattened box."""
        return np.ravel_multi_index(tuple((self.miller - self.miller.min(axis=0)).T), self.box)

    @property
    def alias_free_grid(self) -> tuple[int, ...]:
        return tuple(2 * span - 1 for span in self.box)

    def differences(self) -> Basis:
        """Every difference of two basis vectors, in ascending order: entry i is minus entry -1 - i."""
        grid = self.alias_free_grid
        member = np.zeros(grid)
        member[tuple((self.miller % grid).T)] = 1
        pairs = np.fft.fftshift(np.fft.ifftn(np.abs(np.fft.fftn(member)) ** 2).real)
        return Basis(np.argwhere(pairs > 0.5) - np.array(grid) // 2, np.zeros(3))

    def transfer(self, coefficients: Array, source: Array) -> Array:
        """Coefficients given on the Miller indices `source`, on this basis. Missing ones are zero."""
        index = self.find(source)
        result = np.zeros((*coefficients.shape[:-1], len(self)), dtype=complex)
        result[..., index[index >= 0]] = coefficients[..., index >= 0]
        return result

    def find(self, miller: Array) -> Array:
        """The position of each Miller index in the basis, or -1."""
        table = np.full(np.prod(self.box), -1)
        table[self.box_index] = np.arange(len(self))
        offsets = miller - self.miller.min(axis=0)
        inside = ((offsets >= 0) & (offsets < self.box)).all(axis=-1)
        flat = np.ravel_multi_index(tuple(np.moveaxis(offsets, -1, 0)), self.box, mode="clip")
        return np.where(inside, table[flat], -1)


def axis_angles(span: int, points: int) -> Array:
    """The phase of each frequency (rows) at each grid point (columns), with frequencies centred on zero.

    Centring multiplies all orbitals by one phase exp(-i c.r), which cancels in every bra-ket product.
    """
    return 2 * np.pi * np.outer(np.arange(span) - (span - 1) / 2, np.arange(points) - points // 2) / points


class Transform:
    """Pruned Fourier transforms as three matrix products. Orbitals fill so little of the grid that this
    beats a full FFT. Single-precision input is transformed in single precision.

    Along x and y, each pair of opposite frequencies is first turned into a cosine and a sine. The two
    large products then have real matrices, which halves their cost.
    """

    def __init__(self, basis: Basis, grid: tuple[int, ...]) -> None:
        self.basis, self.grid = basis, grid
        x, y, z = (axis_angles(*sizes) for sizes in zip(basis.box, grid, strict=True))
        x, y, z = _sines_then_cosines(x), _sines_then_cosines(y), np.exp(1j * z)
        forward, backward = (x.T, y.T, z), (x / grid[0], y / grid[1], z.conj().T / grid[2])
        self._forward, self._backward = (
            {
                single: [m.astype(kind, order="C") for m, kind in zip(matrices, kinds, strict=True)]
                for single, kinds in ((False, "ddD"), (True, "ffF"))
            }
            for matrices in (forward, backward)
        )

    def to_grid(self, coefficients: Array) -> Array:
        """sum_G c_G exp(i G.r): (..., plane waves) -> (..., grid points)."""
        nx, ny, nz = self.basis.box
        x, y, z = self._forward[coefficients.dtype == np.complex64]
        box = np.zeros((*coefficients.shape[:-1], nx * ny * nz), dtype=z.dtype)
        box[..., self.basis.box_index] = coefficients
        for shape in ((nx, ny * nz), (ny, nz)):
            negative, positive = _opposites(box, shape)
            negative[:], positive[:] = 1j * (positive - negative), positive + negative
        values = (box.reshape(-1, nz) @ z).view(x.dtype).reshape(-1, ny, 2 * self.grid[2])
        values = (y @ values).reshape(-1, nx, 2 * self.grid[1] * self.grid[2])
        return (x @ values).view(z.dtype).reshape(*coefficients.shape[:-1], -1)

    def from_grid(self, values: Array) -> Array:
        """The inverse of `to_grid`, dropping what lies outside the basis."""
        nx, ny, nz = self.grid
        x, y, z = self._backward[values.dtype == np.complex64]
        parts = np.ascontiguousarray(values, z.dtype).view(x.dtype)
        box = (x @ parts.reshape(-1, nx, 2 * ny * nz)).reshape(-1, ny, 2 * nz)
        box = (y @ box).view(z.dtype).reshape(-1, nz) @ z
        nx, ny, nz = self.basis.box
        for shape in ((nx, ny * nz), (ny, nz)):
            sines, cosines = _opposites(box, shape)
            turned = 1j * sines
            sines[:], cosines[:] = cosines + turned, cosines - turned
        return box.reshape(*values.shape[:-1], -1).take(self.basis.box_index, axis=-1)


def _sines_then_cosines(angles: Array) -> Array:
    """The row of each negative frequency holds the sine of its opposite."""
    return np.vstack([-np.sin(angles[: len(angles) // 2]), np.cos(angles[len(angles) // 2 :])])


def _opposites(box: Array, shape: tuple[int, int]) -> tuple[Array, Array]:
    """Views of the negative frequencies along the first axis of `shape`, and of their opposites."""
    rows, half = box.reshape(-1, *shape), shape[0] // 2
    return rows[:, :half], rows[:, ::-1][:, :half]
