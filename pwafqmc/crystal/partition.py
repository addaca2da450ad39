"""Each atom's share of space, for counting its magnetic moment."""

import numpy as np
from ase.data import atomic_numbers, covalent_radii

from pwafqmc.crystal.cell import Crystal
from pwafqmc.support.arrays import Array
from pwafqmc.support.units import BOHR_IN_ANGSTROM

_DECAY = 3.0  # 1/Bohr


def atomic_shares(crystal: Crystal, grid: tuple[int, ...]) -> Array:
    """(atoms, grid points), summing to one. Like Hirshfeld's, with an exponential for each free atom.

    The border between two atoms is moved from the middle by a quarter of their covalent radii's difference.
    """
    points = (np.indices(grid).reshape(3, -1).T - np.array(grid) // 2) / grid
    images, weights = (np.indices((3, 3, 3)).reshape(3, -1).T - 1) @ crystal.cell, []
    for symbol, place in zip(crystal.symbols, crystal.fractional, strict=True):
        offsets = ((points - place + 0.5) % 1 - 0.5) @ crystal.cell
        radius = covalent_radii[atomic_numbers[symbol]] / BOHR_IN_ANGSTROM
        weights.append(
            sum(np.exp(_DECAY * (radius / 2 - np.linalg.norm(offsets + image, axis=1))) for image in images)
        )
    return np.asarray(weights / np.sum(weights, axis=0))
