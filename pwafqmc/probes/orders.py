"""The collinear orders of a crystal, in its own cell and in cells of twice its size."""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from pwafqmc.crystal.cell import Crystal, lattice_points, reduction_of
from pwafqmc.support.arrays import Array

OWN_CELL = np.eye(3, dtype=int)
_MOST_SITES = 6  # for which every pattern of signs is listed
_NEIGHBOURS = 2.5  # orders are told apart out to so many times the spacing of the magnetic atoms
_SAME_MOMENT = 0.05  # Bohr magnetons


@dataclass(frozen=True, eq=False)
class Order:
    matrix: Array  # its cell's vectors, in those of the crystal
    crystal: Crystal  # that cell, with moments

    @property
    def copies(self) -> int:
        return round(abs(np.linalg.det(self.matrix)))

    def repeats_in(self, supercell: Array) -> Array:
        """That supercell of the crystal in this cell's vectors, if it `fits`."""
        return np.rint(supercell @ np.linalg.inv(self.matrix)).astype(int)

    def fits(self, supercell: Array) -> bool:
        return np.array_equal(self.repeats_in(supercell) @ self.matrix, supercell)


def alternating(moments: Array) -> Array:
    return np.asarray(-moments * (-1) ** np.cumsum(moments != 0))


def collinear_orders(crystal: Crystal, sizes: Array, doubles: bool) -> list[list[Order]]:
    """With moments of those `sizes`, the parallel ones first. Each list holds orders that are alike.

    In a doubled cell, the translation that is lost reverses every moment.
    """
    sites = np.flatnonzero(sizes)
    patterns = [sizes, alternating(sizes)]
    if len(sites) <= _MOST_SITES:
        for signs in product((1, -1), repeat=len(sites) - 1):
            patterns.append(sizes.copy())
            patterns[-1][sites[1:]] *= signs
    kinds: dict[bytes, list[Order]] = {}
    pairs = _Pairs(crystal, sites)
    for reverses in list(product((0, 1), repeat=3))[: 8 if doubles else 1]:
        for moments in patterns:
            order = _order(replace(crystal, moments=moments + 0.0), np.array(reverses))
            kinds.setdefault(pairs.correlations(moments, np.array(reverses)), []).append(order)
    return list(kinds.values())


def _order(crystal: Crystal, reverses: Array) -> Order:
    """`reverses` is 1 for each of the cell's vectors that reverses the moments."""
    if not reverses.any():
        return Order(OWN_CELL, crystal)
    first = OWN_CELL[reverses.argmax()]
    matrix = OWN_CELL + np.outer(reverses, first)
    matrix = reduction_of(matrix @ crystal.cell) @ matrix
    doubled = crystal.repeated(matrix)
    shifts = np.rint(doubled.fractional @ matrix - np.tile(crystal.fractional, (2, 1)))
    return Order(matrix, replace(doubled, moments=doubled.moments * (-1) ** (shifts @ reverses % 2) + 0.0))


class _Pairs:
    """Orders with the same sum of S.S in every shell of neighbours have one energy in Heisenberg's model."""

    def __init__(self, crystal: Crystal, sites: Array) -> None:
        reach = _NEIGHBOURS * (crystal.volume / len(sites)) ** (1 / 3)
        reach = max(reach, 1.01 * np.linalg.norm(crystal.cell, axis=1).max())
        offsets = crystal.fractional[sites] - crystal.fractional[sites, None]
        shifts = lattice_points(crystal.cell, reach, margin=float(np.abs(offsets).max()))
        distances = np.linalg.norm((offsets[:, :, None] + shifts) @ crystal.cell, axis=-1).round(3)
        one, other, shift = np.nonzero(distances < reach)
        self._one, self._other, self._shifts = sites[one], sites[other], shifts[shift]
        elements = np.unique(crystal.symbols, return_inverse=True)[1]
        traits = np.column_stack([distances[one, other, shift], elements[self._one], elements[self._other]])
        self._shells = np.unique(traits, axis=0, return_inverse=True)[1].ravel()

    def correlations(self, moments: Array, reverses: Array) -> bytes:
        signs = np.sign(moments[self._one] * moments[self._other]) * (-1) ** (self._shifts @ reverses % 2)
        return np.bincount(self._shells, signs).astype(int).tobytes()


def tidied(crystal: Crystal, moments: Array, smallest: float) -> Array:
    """DFT's moments, equal in size where only its grid makes them differ, and zero below the `smallest`."""
    sizes = np.abs(moments)
    for element in set(crystal.symbols):
        atoms = np.flatnonzero(np.array(crystal.symbols) == element)
        atoms = atoms[np.argsort(sizes[atoms])]
        for alike in np.split(atoms, np.flatnonzero(np.diff(sizes[atoms]) > _SAME_MOMENT) + 1):
            sizes[alike] = sizes[alike].mean().round(2)
    return np.asarray(np.sign(moments) * sizes * (sizes > smallest) + 0.0)
