"""A wide supercell and a twist that keep a lattice's symmetry, to stand for the infinite crystal."""

from itertools import product

import numpy as np

from pwafqmc.crystal.cell import lattice_points, reduction_of, width_of
from pwafqmc.crystal.kpoints import in_supercell, nearest_lattice
from pwafqmc.crystal.symmetry import EXACT, conventional_basis, find_space_group
from pwafqmc.support.arrays import Array

_TWISTS = np.array(list(product((0.5, 0.0), repeat=3)))[:-1]  # they keep time reversal, and avoid Gamma


def wide_mesh(cell: Array, width: float) -> tuple[Array, Array]:
    """The matrix and the twist of a multiple of the primitive or the conventional cell, at least so wide."""
    lattice = nearest_lattice(cell)
    rotations = find_space_group(lattice).rotations
    candidates = []
    for basis in (reduction_of(lattice.cell), np.rint(conventional_basis(lattice, EXACT)).astype(int)):
        matrix = _repeated(basis, lattice.cell, width)
        turns, fits = in_supercell(rotations, matrix)
        for twist in _TWISTS:
            moves = twist @ turns[fits] - twist
            lost = len(rotations) - int((np.abs(moves - np.round(moves)).max(axis=1) < 1e-6).sum())
            copies = round(abs(np.linalg.det(matrix)))
            candidates.append(((lost, copies, _twist_error(matrix @ lattice.cell, twist)), matrix, twist))
    return min(candidates, key=lambda candidate: candidate[0])[1:]


def _repeated(basis: Array, cell: Array, width: float) -> Array:
    lengths = np.linalg.norm(basis @ cell, axis=1)
    for stretch in 1.05 ** np.arange(40):
        matrix = np.ceil(stretch * width / lengths - 1e-6).astype(int)[:, None] * basis
        if width_of(matrix @ cell) >= 0.999 * width:
            break
    return np.asarray(matrix)


def _twist_error(cell: Array, twist: Array) -> float:
    """In a quantity that decays with distance, what this twist has beyond the mean over all twists."""
    width = width_of(cell)
    points = lattice_points(cell, 2 * width)
    lengths = np.linalg.norm(points @ cell, axis=1) / width
    return round(
        abs(float((np.cos(2 * np.pi * points @ twist) * np.exp(-4 * lengths))[lengths > 0].sum())), 6
    )
