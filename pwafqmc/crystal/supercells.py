"""The smallest supercell of a given width."""

from itertools import count, product

import numpy as np

from pwafqmc.crystal.cell import Crystal, lattice_points, reduction_of
from pwafqmc.crystal.kpoints import rotations_of_supercell
from pwafqmc.crystal.symmetry import find_space_group
from pwafqmc.support.arrays import Array

_LOOSE = 0.05  # Bohr
# A cell with this many times the fewest copies is taken if it has more of the crystal's symmetry.
_WORTH_SYMMETRY = 1.35


def supercell_of_width(crystal: Crystal, width: float, multiple: int = 1, most: int = 64) -> Array:
    """No lattice vector of it is shorter than `width`, unless that takes over `most` copies.

    The number of copies is a multiple of `multiple`.
    """
    to_reduced = reduction_of(crystal.cell)
    cell = to_reduced @ crystal.cell
    points = lattice_points(cell, max(width, 1.01 * np.linalg.norm(cell, axis=1).max()))
    points = points[len(points) // 2 + 1 :]
    lengths = np.linalg.norm(points @ cell, axis=1)
    wide: list[Array] = []
    widest, fewest = (0.0, np.eye(3, dtype=int)), np.inf
    for copies in count(multiple, multiple):
        if copies > min(max(most, multiple), _WORTH_SYMMETRY * fewest):
            break
        for matrix in _sublattices(copies):
            inside = points @ np.linalg.inv(matrix)
            shortest = lengths[(np.abs(inside - np.round(inside)) < 1e-6).all(axis=1)].min(initial=np.inf)
            widest = (shortest, matrix) if shortest > 1.05 * widest[0] else widest
            if shortest >= width:
                wide, fewest = [*wide, matrix], min(fewest, copies)
    candidates = [matrix @ to_reduced for matrix in wide or [widest[1]]]
    if round(abs(np.linalg.det(candidates[0]))) == 1:
        return np.eye(3, dtype=int)
    rotations = find_space_group(crystal, _LOOSE).rotations

    def demerits(matrix: Array) -> tuple[float, ...]:
        edges = np.linalg.norm(matrix @ crystal.cell, axis=1).sum()
        return (
            -len(rotations_of_supercell(rotations, matrix)),
            round(abs(np.linalg.det(matrix))),
            round(edges, 4),
        )

    return min((reduction_of(matrix @ crystal.cell) @ matrix for matrix in candidates), key=demerits)


def widest_supercell(crystal: Crystal, copies: int) -> Array:
    # No lattice is wider than the face-centred cubic one, at 1.12 times this.
    return supercell_of_width(crystal, 1.13 * (copies * crystal.volume) ** (1 / 3), copies, copies)


def copies_in(supercell: Array) -> float:
    """Of the cell that the matrix refers to. A smaller cell than that holds a fraction."""
    return round(float(abs(np.linalg.det(supercell))), 9)


def is_same_lattice(one: Array, other: Array) -> bool:
    """Of two supercells' matrices."""
    change = one @ np.linalg.inv(other)
    return np.allclose(change, np.rint(change), atol=1e-6) and round(abs(np.linalg.det(change))) == 1


def compact_supercell(crystal: Crystal, copies: int) -> Array:
    """The matrix of the most nearly cubic supercell."""
    if copies == 1:
        return np.eye(3, dtype=int)
    from ase.build import find_optimal_cell_shape

    return np.array(find_optimal_cell_shape(crystal.cell, copies, "sc"), dtype=int)


def _sublattices(index: int) -> list[Array]:
    """Each once, in Hermite's normal form."""
    diagonals = [
        (a, c, index // (a * c)) for a, c in product(range(1, index + 1), repeat=2) if not index % (a * c)
    ]
    return [
        np.array([[a, 0, 0], [b, c, 0], [d, e, f]])
        for a, c, f in diagonals
        for b, d, e in product(range(a), range(a), range(c))
    ]
