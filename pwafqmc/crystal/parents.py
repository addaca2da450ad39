"""The smaller crystal that a supercell repeats, exactly or with its atoms somewhat displaced."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from pwafqmc.crystal.cell import Crystal, reduction_of
from pwafqmc.crystal.distances import shortest_distance
from pwafqmc.crystal.symmetry import EXACT, primitive_cell
from pwafqmc.support.arrays import Array

# Of the shortest distance between atoms. Thermal motion mostly stays within it, and the shuffle of 0.29
# that would make a hexagonal close packing a lattice of one atom does not.
_RATTLED = 1 / 4


@dataclass(frozen=True, eq=False)
class Parent:
    matrix: Array  # the supercell's vectors in its own
    crystal: Crystal
    tolerance: float  # Bohr, between an atom and another's image

    @classmethod
    def of_supercell(cls, crystal: Crystal, tolerance: float | None = None) -> Parent | None:
        """None if the crystal repeats no smaller one. Without a tolerance, it may be rattled."""
        tolerance = tolerance or _RATTLED * shortest_distance(crystal)
        rarest = np.flatnonzero(crystal.kinds == np.bincount(crystal.kinds).argmin())
        found = {}
        for shift in crystal.fractional[rarest] - crystal.fractional[rarest[0]]:
            # The first two atoms are displaced themselves, so the mean over all atoms is the better shift.
            shift = shift - _images(crystal, shift)[1].mean(axis=0)
            if _repeats(crystal, shift, tolerance):
                found[tuple(_images(crystal, shift)[0])] = shift
        shifts = list(found.values())
        points = np.unique(np.rint(np.array(shifts) * len(shifts)) % len(shifts), axis=0) / len(shifts)
        if len(shifts) == 1 or len(points) < len(shifts):
            return None
        lattice = primitive_cell(Crystal(("H",) * len(points), crystal.cell, points), EXACT)
        matrix = np.rint(crystal.cell @ np.linalg.inv(reduction_of(lattice.cell) @ lattice.cell)).astype(int)
        averaged = _averaged(crystal, matrix, tolerance) if len(lattice) == 1 else None
        return cls(matrix, averaged[0], tolerance) if averaged else None

    def sites(self, crystal: Crystal) -> Array | None:
        """For each atom, its place in `within(crystal)`. None if the crystal is no such supercell."""
        averaged = _averaged(crystal, self.matrix, self.tolerance)
        return averaged[1] if averaged else None

    def within(self, crystal: Crystal) -> Crystal:
        """The mean of the crystal's copies. If its atoms have strayed, the parent takes only its strain."""
        if averaged := _averaged(crystal, self.matrix, self.tolerance):
            return averaged[0]
        return replace(self.crystal, cell=np.linalg.solve(self.matrix, crystal.cell))


def _images(crystal: Crystal, shift: Array) -> tuple[Array, Array]:
    """The like atom that each lands nearest to, and the fractional distance by which it misses."""
    misses = (crystal.fractional + shift)[:, None] - crystal.fractional
    misses -= np.round(misses)
    distances = np.linalg.norm(misses @ crystal.cell, axis=-1)
    targets = np.where(crystal.kinds[:, None] == crystal.kinds, distances, np.inf).argmin(axis=1)
    return targets, misses[np.arange(len(crystal)), targets]


def _repeats(crystal: Crystal, shift: Array, tolerance: float) -> bool:
    targets, misses = _images(crystal, shift)
    return (
        len(set(targets)) == len(crystal) and np.linalg.norm(misses @ crystal.cell, axis=1).max() < tolerance
    )


def _averaged(crystal: Crystal, matrix: Array, tolerance: float) -> tuple[Crystal, Array] | None:
    """The mean of the copies, and each atom's place in it."""
    shifts = Crystal(("H",), np.eye(3), np.zeros((1, 3))).repeated(matrix).fractional
    if not all(_repeats(crystal, shift, tolerance) for shift in shifts):
        return None
    targets, misses = map(np.array, zip(*(_images(crystal, shift) for shift in shifts), strict=True))
    first, sites = np.unique(targets.min(axis=0), return_inverse=True)
    if len(first) * len(shifts) != len(crystal):
        return None
    fractional = (crystal.fractional - misses.mean(axis=0))[first] @ matrix
    return crystal.of_atoms(first, np.linalg.solve(matrix, crystal.cell), fractional), sites


def unfolding(sites: Array) -> Array:
    """From (energy, forces, stress) of the repeated cell to a supercell with its atoms at these sites."""
    atoms = np.eye(sites.max() + 1)[sites]
    return block_diag(len(sites) / atoms.shape[1], np.kron(atoms, np.eye(3)), np.eye(6))
