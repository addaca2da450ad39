"""A periodic crystal in Bohr."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from math import gcd
from typing import TYPE_CHECKING

import numpy as np

from pwafqmc.crystal.electrons import collinear_moments, refuse_net_charge, stated_moments
from pwafqmc.support.arrays import ATOMS, STRAIN, Array, strain_tensor
from pwafqmc.support.errors import InputError
from pwafqmc.support.units import BOHR_IN_ANGSTROM

if TYPE_CHECKING:
    from ase import Atoms

# Shorter than any bond: the shortest, in H2, is 0.74 Angstrom.
_OVERLAP_ANGSTROM = 0.5
MOST_ATOMS = 2000
_LONGEST_ANGSTROM = 1e4
# Vectors are exchanged for the shortest ones if that makes the product of their lengths this much less.
_WORTH_REDUCING = 1.25


@dataclass(frozen=True, eq=False)
class Crystal:
    symbols: tuple[str, ...]
    cell: Array  # lattice vectors are rows
    fractional: Array  # (atoms, 3)
    moments: Array | None = None  # collinear, in Bohr magnetons
    free: Array | None = None  # (atoms, 3, 3): projectors on the directions that each may move in

    @classmethod
    def from_atoms(cls, atoms: Atoms) -> Crystal:
        """Constraints are left out."""
        if len(atoms) == 0:
            raise InputError("the structure has no atoms")
        if not (np.isfinite(atoms.positions).all() and np.isfinite(atoms.cell.array).all()):
            raise InputError("the structure has coordinates that are not finite")
        if not atoms.pbc.all() or abs(np.linalg.det(atoms.cell.array)) < 1e-3:
            raise InputError("the structure needs a cell that is periodic in three dimensions")
        if len(atoms) > MOST_ATOMS:
            raise InputError(f"the cell has {len(atoms)} atoms; the limit is {MOST_ATOMS}")
        if 0 in atoms.numbers:
            raise InputError("the structure has an atom that is no element")
        if max(np.abs(atoms.cell.array).max(), np.abs(atoms.positions).max()) > _LONGEST_ANGSTROM:
            raise InputError(f"the structure has a length of over {_LONGEST_ANGSTROM:g} Angstrom")
        refuse_net_charge(atoms)
        crystal = cls(
            tuple(atoms.get_chemical_symbols()),
            atoms.cell.array / BOHR_IN_ANGSTROM,
            atoms.get_scaled_positions(wrap=False),
            collinear_moments(atoms),
        )
        crystal.in_basis(crystal.reduction)._refuse_overlaps()
        return crystal

    def to_atoms(self) -> Atoms:
        from ase import Atoms

        return Atoms(
            self.symbols,
            cell=self.cell * BOHR_IN_ANGSTROM,
            scaled_positions=self.fractional,
            pbc=True,
            magmoms=self.moments,
        )

    def __len__(self) -> int:
        return len(self.symbols)

    @cached_property
    def volume(self) -> float:
        return float(abs(np.linalg.det(self.cell)))

    @property
    def spacing(self) -> float:
        """The edge of a cube that holds one atom."""
        return float((self.volume / len(self)) ** (1 / 3))

    @property
    def formula_units(self) -> int:
        return gcd(*map(self.symbols.count, set(self.symbols)))

    @cached_property
    def reciprocal(self) -> Array:
        """Reciprocal lattice vectors as rows, including the factor 2 pi."""
        return 2 * np.pi * np.linalg.inv(self.cell).T

    @cached_property
    def positions(self) -> Array:
        return self.fractional @ self.cell

    def deformed(self, deformation: Array) -> Crystal:
        """With its atoms displaced by `deformation[ATOMS]`, and then strained by `deformation[STRAIN]`."""
        moved = self.fractional + deformation[ATOMS].reshape(-1, 3) @ np.linalg.inv(self.cell)
        return replace(
            self, cell=self.cell @ (np.eye(3) + strain_tensor(deformation[STRAIN])), fractional=moved
        )

    def repeated(self, matrix: Array) -> Crystal:
        """The supercell with vectors `matrix @ cell`. Its atoms come copy by copy."""
        inverse = np.linalg.inv(matrix)
        reach = np.abs(matrix).sum(axis=0)
        shifts = (np.indices(2 * reach + 1).reshape(3, -1).T - reach) @ inverse
        shifts = shifts[((shifts > -1e-9) & (shifts < 1 - 1e-9)).all(axis=1)]
        fractional = (shifts[:, None] + self.fractional @ inverse).reshape(-1, 3)
        return self.of_atoms(np.tile(np.arange(len(self)), len(shifts)), matrix @ self.cell, fractional)

    def of_atoms(self, atoms: Array, cell: Array, fractional: Array) -> Crystal:
        """A crystal whose atoms are like these of this one."""
        traits = (None if values is None else values[atoms] for values in (self.moments, self.free))
        return Crystal(tuple(self.symbols[atom] for atom in atoms), cell, fractional, *traits)

    def in_basis(self, matrix: Array | None) -> Crystal:
        """The same atoms in the same places, with the vectors `matrix @ cell`."""
        if matrix is None or np.array_equal(matrix, np.eye(3)):
            return self
        return replace(
            self, cell=matrix @ self.cell, fractional=self.fractional @ np.rint(np.linalg.inv(matrix))
        )

    @cached_property
    def reduction(self) -> Array:
        """The matrix that shortens a skewed cell's vectors. Any other cell gets the identity."""
        matrix = reduction_of(self.cell)
        before, after = (np.linalg.norm(cell, axis=1).prod() for cell in (self.cell, matrix @ self.cell))
        return matrix if before > _WORTH_REDUCING * after else np.eye(3, dtype=int)

    def with_moments(self, magmoms: list[float] | dict[str, float] | int | None) -> Crystal:
        """From the setting of that name, where it is given."""
        return (
            self
            if magmoms is None
            else replace(self, moments=stated_moments(self.symbols, magmoms, self.moments))
        )

    @property
    def bare(self) -> Crystal:
        """The atoms alone."""
        return Crystal(self.symbols, self.cell, self.fractional)

    @cached_property
    def kinds(self) -> Array:
        """Equal for atoms that are alike in element, moment and constraint."""
        traits = [
            np.reshape(values, (len(self), -1)) for values in (self.moments, self.free) if values is not None
        ]
        columns = np.column_stack([np.unique(self.symbols, return_inverse=True)[1], *traits])
        return np.unique(columns.round(6) + 0.0, axis=0, return_inverse=True)[1].ravel()

    def _refuse_overlaps(self) -> None:
        if (np.linalg.norm(np.linalg.inv(self.cell), axis=0) > 10 * BOHR_IN_ANGSTROM).any():
            raise InputError("the cell is thinner than 0.1 Angstrom")
        reach = _OVERLAP_ANGSTROM / BOHR_IN_ANGSTROM
        translations = lattice_points(self.cell, reach, margin=0.5)
        for first in range(len(self)):
            offsets = self.fractional[first:] - self.fractional[first]
            offsets -= np.round(offsets)
            distances = np.linalg.norm((offsets[:, None] + translations) @ self.cell, axis=-1)
            distances[0, ~translations.any(axis=1)] = np.inf
            if distances.min() < reach:
                second = first + int(distances.min(axis=1).argmin())
                raise InputError(
                    f"atoms overlap: {self.symbols[first]} and {self.symbols[second]} are "
                    f"{distances.min() * BOHR_IN_ANGSTROM:.2f} Angstrom apart"
                )


def reduction_of(cell: Array) -> Array:
    """The integer matrix that turns the vectors into the shortest ones, of the same hand."""
    from ase.geometry import minkowski_reduce

    return np.array(minkowski_reduce(cell)[1], dtype=int)


def lattice_points(vectors: Array, radius: float, margin: float = 0.0) -> Array:
    """A box of integer triples n that holds every (n + s) @ vectors within `radius`, for |s_i| <= margin."""
    reach = np.floor(radius * np.linalg.norm(np.linalg.inv(vectors), axis=0) + margin + 1e-9).astype(int)
    axes = [np.arange(-count, count + 1) for count in reach]
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 3)


def width_of(cell: Array) -> float:
    """The length of the lattice's shortest vector."""
    return float(np.linalg.norm(reduction_of(cell) @ cell, axis=1).min())
