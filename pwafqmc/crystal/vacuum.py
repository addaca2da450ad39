"""The directions in which a slab, a wire or a molecule has vacuum."""

from itertools import product

import numpy as np
from ase.data import atomic_numbers, covalent_radii

from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.distances import lacks_neighbours
from pwafqmc.support.arrays import Array
from pwafqmc.support.units import BOHR_IN_ANGSTROM

# In Angstrom, between the covalent spheres on either side. Layered crystals have up to 2.5.
_NARROWEST = 4.0


def vacuum_normals(crystal: Crystal) -> Array:
    """Orthonormal rows that span them. A crystal that is only too dilute has none."""
    crystal = crystal.in_basis(crystal.reduction)
    radii, normals = covalent_radii[[atomic_numbers[symbol] for symbol in crystal.symbols]], [np.zeros(3)]
    for miller in np.array(list(product((-1, 0, 1), repeat=3))[:13]):
        normal = miller @ np.linalg.inv(crystal.cell).T
        period = BOHR_IN_ANGSTROM / np.linalg.norm(normal)
        heights = crystal.fractional @ miller % 1 * period
        order = np.argsort(heights - radii)
        bottoms, tops = (heights - radii)[order], np.maximum.accumulate((heights + radii)[order])
        if (
            np.append(bottoms[1:], bottoms[0] + period) - np.maximum(tops, tops[-1] - period)
        ).max() > _NARROWEST:
            normals.append(normal * period)
    if len(normals) == 1 or lacks_neighbours(crystal):
        return np.zeros((0, 3))
    return np.linalg.svd(np.array(normals))[2][: np.linalg.matrix_rank(np.array(normals), 1e-6)]


def is_isolated(crystal: Crystal) -> bool:
    """Whether it is one atom in a box that leaves it no neighbour."""
    return len(crystal) == 1 and lacks_neighbours(crystal)
