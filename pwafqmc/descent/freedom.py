"""From ASE's filters and constraints to the optimiser's coordinates."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from ase import Atoms
from ase.constraints import FixAtoms, FixSymmetry
from ase.filters import Filter, StrainFilter, UnitCellFilter
from scipy.linalg import block_diag

from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.constraints import free_directions
from pwafqmc.crystal.symmetry import SpaceGroup, find_space_group, symmetriser
from pwafqmc.optimize.coordinates import Coordinates, Relax
from pwafqmc.support.arrays import ATOMS, STRAIN, Array, to_voigt
from pwafqmc.support.errors import InputError
from pwafqmc.support.units import BOHR_IN_ANGSTROM

_ISOTROPIC = np.pad(np.full((3, 3), 1 / 3), (0, 3))  # projects a strain or a stress
_PADDING = 5.0  # Angstrom, of the box around atoms that have no cell


def atoms_within(subject: Any) -> Atoms:
    if isinstance(subject, Atoms):
        return subject
    known = isinstance(subject, UnitCellFilter | StrainFilter) or type(subject) is Filter
    if not known or not isinstance(subject.atoms, Atoms):
        raise InputError(
            f"FSSD takes atoms, or one of ASE's filters directly around them; for this "
            f"{type(subject).__name__} use an optimiser of ASE's, such as BFGS"
        )
    return subject.atoms


def usual_relax(subject: Any) -> Relax:
    if isinstance(subject, StrainFilter):
        return "cell"
    return "all" if isinstance(subject, UnitCellFilter) else "atoms"


@dataclass(frozen=True)
class Freedom:
    """What may move, and against which pressure. Where two differ, so may their minima."""

    relax: Relax
    symmetric: bool
    free: list[Any] | None  # for each atom, the projector on the directions that it may move in
    strains: list[bool]  # in Voigt's order
    hydrostatic: bool
    constant_volume: bool
    pressure: float  # eV/Angstrom^3

    @classmethod
    def of(cls, subject: Any, relax: Relax, symmetry: bool, cell: Array) -> "Freedom":
        """`FixScaled` is taken along the vectors of `cell`."""
        atoms = atoms_within(subject)
        if not len(atoms):
            raise InputError("the structure has no atoms")
        if relax != "atoms" and atoms.cell.rank < 3:
            raise InputError("the atoms have no cell to relax: give them three vectors, or use relax='atoms'")
        freedom = cls(
            relax,
            symmetry or any(isinstance(constraint, FixSymmetry) for constraint in atoms.constraints),
            _free(subject, cell),
            _strains(subject),
            bool(getattr(subject, "hydrostatic_strain", False)),
            bool(getattr(subject, "constant_volume", False)),
            float(getattr(subject, "scalar_pressure", 0.0)),
        )
        if freedom.constant_volume and not all(freedom.strains[:3]):
            raise InputError("constant_volume needs xx, yy and zz free: use it or such a mask, not both")
        return freedom

    def axes(self, crystal: Crystal) -> Array:
        """A row for each coordinate, as `Coordinates` takes them."""
        crystal = replace(crystal, free=None if self.free is None else np.array(self.free))
        strains = np.diag(np.array(self.strains, dtype=float))
        if self.hydrostatic:
            stretch = np.append(self.strains[:3], np.zeros(3))
            strains = np.outer(stretch, stretch) / max(stretch.sum(), 1)
        if self.constant_volume:
            strains = strains - _ISOTROPIC
        group = find_space_group(crystal) if self.symmetric else SpaceGroup.trivial()
        limited = block_diag(np.eye(3 * len(crystal)), strains)
        # Projecting in turns leaves what both allow.
        both = np.linalg.matrix_power(limited @ symmetriser(crystal, group) @ limited, 2**12)
        return Coordinates.allowed(crystal, both, self.relax).axes


class FilteredCoordinates(Coordinates):
    """With the two options of ASE's filters that are more than a choice of axes."""

    def __init__(self, reference: Crystal, axes: Array, freedom: Freedom) -> None:
        super().__init__(reference, axes)
        self._linear = Coordinates(reference, axes)
        self._freedom = freedom

    def crystal(self, position: Array) -> Crystal:
        crystal = self._linear.crystal(position)
        return replace(crystal, cell=crystal.cell * self._rescaling(position))

    def gradient_matrix(self, position: Array) -> Array:
        matrix, rescaling = self._linear.gradient_matrix(position), self._rescaling(position)
        by_forces, by_stress = matrix[:, ATOMS] * rescaling, matrix[:, STRAIN] * rescaling**3
        if self._freedom.hydrostatic:
            # As in ASE, a masked axis counts in the mean stress.
            by_stress = by_stress @ _ISOTROPIC
        if self._freedom.constant_volume:
            by_stress = by_stress - by_stress @ _ISOTROPIC
        return np.hstack([by_forces, by_stress])

    def _rescaling(self, position: Array) -> float:
        """A strain with no trace keeps the volume only to first order."""
        if not self._freedom.constant_volume:
            return 1.0
        return float((self.reference.volume / self._linear.crystal(position).volume) ** (1 / 3))


def as_crystal(atoms: Atoms) -> Crystal:
    """Atoms with no cell get a box, which only the SOAP check and the symmetry see."""
    cell = atoms.cell.complete().array
    missing = ~atoms.cell.array.any(axis=1)
    if len(atoms):
        cell[missing] *= np.ptp(atoms.positions @ cell[missing].T, axis=0)[:, None] + _PADDING
    return Crystal(tuple(atoms.symbols), cell / BOHR_IN_ANGSTROM, atoms.positions @ np.linalg.inv(cell))


def _free(subject: Any, cell: Array) -> list[Any] | None:
    atoms = atoms_within(subject)
    constraints = [constraint for constraint in atoms.constraints if not isinstance(constraint, FixSymmetry)]
    if type(subject) is Filter:
        constraints.append(FixAtoms(np.delete(np.arange(len(atoms)), subject.index)))
    try:
        free = free_directions(Atoms(atoms.numbers, cell=cell, constraint=constraints))
    except InputError as error:
        raise InputError(
            f"{error} by FSSD: use FixAtoms, FixCartesian, FixScaled, FixedLine, FixedPlane or "
            "FixSymmetry, or an optimiser of ASE's, such as BFGS"
        ) from None
    return None if free is None else free.tolist()


def _strains(subject: Any) -> list[bool]:
    mask = np.asarray(getattr(subject, "mask", np.ones(6))) != 0
    if mask.shape == (3, 3) and (mask == mask.T).all():
        mask = to_voigt(mask.astype(float)) != 0
    if mask.shape != (6,):
        raise InputError("FSSD does not rotate the cell: use a symmetric mask, or six flags in Voigt's order")
    return [bool(flag) for flag in mask]
