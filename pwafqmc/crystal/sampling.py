"""The fewest k-points and displacements that give a supercell's force constants."""

from itertools import product

import numpy as np

from pwafqmc.crystal.cell import Crystal, lattice_points
from pwafqmc.crystal.kpoints import fold_points, with_images
from pwafqmc.support.arrays import Array

# Among these are the axes of every lattice's rotations, in its shortest vectors.
_DIRECTIONS = np.array(list(product((1, 0, -1), repeat=3))[:13])


def grids_of_width(crystal: Crystal, rotations: Array, width: float) -> list[Array]:
    """Sets of k-points with that symmetry, over which exp(ik.R) averages to zero for all 0 < |R| < `width`.

    Each is the coarsest grid that does so with its shift, together with its images.
    """
    vectors = lattice_points(crystal.cell, width)
    lengths = np.linalg.norm(vectors @ crystal.cell, axis=1)
    vectors = vectors[(lengths > 0) & (lengths < width)]
    enough, grids = np.abs(vectors).max(axis=0, initial=0) + 1, []
    for shift in product((0.5, 0.0), repeat=3):
        for size in np.unique(np.ceil(np.linspace(0.3, 1, 15)[:, None] * enough).astype(int), axis=0):
            points = with_images((np.indices(size).reshape(3, -1).T + shift) / size, rotations)
            if np.abs(np.cos(2 * np.pi * vectors @ points.T).mean(axis=1)).max(initial=0) < 1e-9:
                grids.append(points - np.round(points))
                break
    return grids


def cheapest_directions(site_rotations: Array, points: Array) -> list[tuple[Array, int]]:
    """Displacements of one atom whose images span space, and the k-points that each leaves.

    They are in lattice units. Each comes with its opposite, unless a rotation gives that.
    """
    chosen: list[tuple[Array, int]] = []
    spanned = np.zeros((1, 3))
    while (rank := np.linalg.matrix_rank(spanned)) < 3:
        options = []
        for direction in _DIRECTIONS:
            images = site_rotations @ direction
            if gain := np.linalg.matrix_rank(np.vstack([spanned, images])) - rank:
                count = len(fold_points(points, site_rotations[(images == direction).all(axis=1)])[0])
                signs = (1,) if (images == -direction).all(axis=1).any() else (1, -1)
                options.append((len(signs) * count / gain, images, [(s * direction, count) for s in signs]))
        _, images, displacements = min(options, key=lambda option: option[0])
        chosen, spanned = chosen + displacements, np.vstack([spanned, images])
    return chosen
