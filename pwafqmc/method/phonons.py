"""DFT force constants of a crystal and of deformed copies of it, from displacements in a supercell.

phonopy completes them by symmetry, and interpolates them between the supercell's wave vectors.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import product
from typing import TYPE_CHECKING

import numpy as np

from pwafqmc.crystal.cell import Crystal, reduction_of
from pwafqmc.crystal.kpoints import fold_points, with_whole_stars
from pwafqmc.crystal.sampling import cheapest_directions, grids_of_width
from pwafqmc.crystal.supercells import copies_in, supercell_of_width
from pwafqmc.crystal.symmetry import EXACT, find_space_group
from pwafqmc.dft.functionals import Functional
from pwafqmc.dft.scf import ground_state
from pwafqmc.dft.states import Discretisation, WarmStart
from pwafqmc.method.cost import Cost, Sizes, dft_cost
from pwafqmc.pseudo.potential import Pseudopotential
from pwafqmc.support.arrays import Array

if TYPE_CHECKING:
    from phonopy import Phonopy

DISPLACEMENT = 0.06  # Bohr
# The stress comes from small differences of small forces: at 1e-10 silicon's is a tenth off.
_TOLERANCE = 1e-12
_WORTH_SYMMETRY = 1.5  # times the atoms
_DALTON = 1822.888486209  # electron masses


@dataclass(frozen=True, eq=False)
class PhononDFT:
    pseudos: dict[str, Pseudopotential]
    ecut_ry: float
    kpoint_width: float  # of `grids_of_width`, in atomic spacings
    functional: Functional = "lda"
    # A cheaper DFT on more k-points. It adds what those change, and the k-points here can then be few.
    sampler: PhononDFT | None = None
    metal: bool = False  # then it is smeared on any k-points

    @property
    def parts(self) -> list[tuple[int, PhononDFT]]:
        """With their signs in the force constants."""
        if not self.sampler:
            return [(1, self)]
        coarse = replace(self.sampler, kpoint_width=self.kpoint_width)
        return [(1, replace(self, sampler=None)), (1, self.sampler), (-1, coarse)]


# Gives a crystal's forces in that part of the DFT, from the function if they are not yet known.
Recall = Callable[[int, Crystal, Callable[[Crystal], Array]], Array]
_Forces = Callable[[Crystal, Callable[[Crystal], Array]], Array]


class _Series:
    """Each calculation starts from the first on the same plane waves, and that from the density before it."""

    def __init__(self, dft: PhononDFT, threads: int) -> None:
        self._dft, self._threads = dft, threads
        self._start: WarmStart | None = None

    def change_to(self, waves: Discretisation) -> None:
        self._waves, self._start = waves, self._start and replace(self._start, states=())

    def forces(self, crystal: Crystal) -> Array:
        dft, start = self._dft, self._start
        state = ground_state(
            crystal, dft.pseudos, self._waves, dft.functional, start, self._threads, _TOLERANCE
        )
        if not (start and start.states):
            self._start = state.warm_start
        return state.derivatives.forces


@dataclass(frozen=True, eq=False)
class Supercell:
    """In atomic units. Force constants are phonopy's full ones: (atoms, atoms, 3, 3)."""

    crystal: Crystal
    matrix: Array
    dft: PhononDFT

    @cached_property
    def _phonopy(self) -> Phonopy:
        return _phonopy(self.crystal, self.matrix)

    @cached_property
    def _repeated(self) -> Crystal:
        return _supercell_of(self._phonopy, self.crystal)

    @cached_property
    def _sampling(self) -> tuple[Array, list[tuple[int, Array, int]]]:
        """The k-points; and each displacement's atom, direction and number of irreducible k-points."""
        symmetry, cell = self._phonopy.symmetry, self._repeated

        def displacements(points: Array) -> list[tuple[int, Array, int]]:
            return [
                (int(atom), *displacement)
                for atom in symmetry.get_independent_atoms()
                for displacement in cheapest_directions(symmetry.get_site_symmetry(atom), points)
            ]

        grids = grids_of_width(cell, symmetry.pointgroup_operations, self.dft.kpoint_width * cell.spacing)
        options = [(points, displacements(points)) for points in grids]
        return min(options, key=lambda option: sum(count for *_, count in option[1]))

    @cached_property
    def _parts(self) -> list[tuple[int, Supercell]]:
        return [(sign, self if dft is self.dft else replace(self, dft=dft)) for sign, dft in self.dft.parts]

    def cost(self, threads: int = 1) -> Cost:
        """Of one geometry."""
        return Cost.in_turn(part._own_cost(threads) for _, part in self._parts)

    def _own_cost(self, threads: int) -> Cost:
        sizes = Sizes.of(self.crystal, self.dft.pseudos, self.dft.ecut_ry, self.matrix)
        spins = 1 if self.crystal.moments is None else 2
        return Cost.in_turn(dft_cost(sizes, spins * count, threads) for *_, count in self._sampling[1])

    @property
    def displacements(self) -> int:
        """Each takes a DFT calculation at every geometry."""
        return sum(len(part._sampling[1]) for _, part in self._parts)

    def force_constants(self, geometries: Sequence[Crystal], threads: int, recalled: Recall) -> Array:
        """For each. They have the crystal's symmetry, and share its plane waves to differ smoothly."""
        parts = [
            sign * part._own_constants(geometries, threads, partial(recalled, index))
            for index, (sign, part) in enumerate(self._parts)
        ]
        return np.asarray(np.sum(parts, axis=0))

    def _own_constants(self, geometries: Sequence[Crystal], threads: int, recalled: _Forces) -> Array:
        solvers = [_phonopy(crystal, self.matrix) for crystal in geometries]
        cells = [_supercell_of(solver, self.crystal) for solver in solvers]
        series = _Series(self.dft, threads)
        rows = [list(self._displaced(cells, *each[:2], series, recalled)) for each in self._sampling[1]]
        constants = []
        for solver, cell, displacements in zip(solvers, cells, zip(*rows, strict=True), strict=True):
            solver.dataset = {"natom": len(cell), "first_atoms": list(displacements)}
            solver.produce_force_constants(show_drift=False)
            constants.append(_with_sum_rule(np.array(solver.force_constants)))
        return np.array(constants)

    def _displaced(
        self, cells: Sequence[Crystal], atom: int, direction: Array, series: _Series, recalled: _Forces
    ) -> Iterator[dict[str, object]]:
        """phonopy's record of one displacement in each cell."""
        step = DISPLACEMENT * direction / np.linalg.norm(direction @ self._repeated.cell)
        shifts = np.outer(np.arange(len(self._repeated)) == atom, step)
        moved = [replace(cell, fractional=cell.fractional + shifts) for cell in cells]
        kpoints = with_whole_stars(self._sampling[0], find_space_group(moved[0]))
        waves = Discretisation.within_cutoff(self._repeated, self.dft.ecut_ry, kpoints)
        series.change_to(replace(waves, always_smeared=self.dft.metal))
        for cell in moved:
            yield {"number": atom, "displacement": step @ cell.cell, "forces": recalled(cell, series.forces)}

    @property
    def exact_points(self) -> Array:
        """The wave vectors that fit it, in the crystal's reciprocal-lattice units. Gamma is the first."""
        from phonopy.harmonic.dynmat_to_fc import get_commensurate_points

        points = np.array(get_commensurate_points(self.matrix.T))
        return np.asarray(points - np.round(points) + 0.0)

    def squared_frequencies(self, constants: Array, points: Array) -> Array:
        """(points, modes), in ascending order."""
        self._phonopy.force_constants = constants
        found = self._phonopy.run_qpoints(points, with_dynamical_matrices=True)
        return np.asarray(np.linalg.eigvalsh(np.array(found.dynamical_matrices))) / _DALTON

    @property
    def mass(self) -> float:
        """Of the crystal's cell."""
        return float(np.sum(self._phonopy.masses)) * _DALTON

    def zone_boundary_cells(self) -> list[Supercell]:
        """Doubled cells for the stars of half reciprocal vectors that do not fit it, from the cheapest."""
        halves = np.array(list(product((0, 0.5), repeat=3)))
        rotations = find_space_group(self.crystal).rotations
        cells = []
        for point in fold_points(halves, rotations)[0]:
            if (np.rint(2 * point @ rotations @ self.matrix.T) % 2).any(axis=1).all():
                # The lattice vectors along which that wave repeats.
                odd, matrix = int(point.argmax()), np.eye(3, dtype=int)
                matrix[:, odd] += np.rint(2 * point).astype(int)
                cells.append(replace(self, matrix=reduction_of(matrix @ self.crystal.cell) @ matrix))
        return sorted(cells, key=lambda cell: cell.cost().core_seconds)


def choose_supercell(crystal: Crystal, dft: PhononDFT, fewest_atoms: int) -> Supercell:
    """The cheapest of the few most compact ones that are large enough. Symmetry can outweigh their size."""
    # With so many atoms, the widest cell of a typical lattice has a tenth more than this.
    width = 0.88 * fewest_atoms ** (1 / 3) * crystal.spacing
    matrices: dict[int, Array] = {}
    for factor in 1.06 ** np.arange(12):
        matrix = supercell_of_width(crystal, factor * width)
        atoms = round(copies_in(matrix)) * len(crystal)
        if matrices and atoms > _WORTH_SYMMETRY * min(matrices):
            break
        if atoms >= fewest_atoms:
            matrices.setdefault(atoms, matrix)
    cells = [Supercell(crystal, each, dft) for each in matrices.values() or [matrix]]
    return min(cells, key=lambda cell: cell.cost().core_seconds)


def _phonopy(crystal: Crystal, matrix: Array) -> Phonopy:
    # Every job loads the terms, and few need phonopy.
    from phonopy import Phonopy
    from phonopy.structure.atoms import PhonopyAtoms

    # Unlike moments pass for unlike elements, since spglib's search for magnetic groups fails on NiO's cells.
    cell = PhonopyAtoms(
        numbers=crystal.kinds + 1,
        cell=crystal.cell,
        scaled_positions=crystal.fractional,
        masses=crystal.to_atoms().get_masses(),
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*Point group symmetries")
        return Phonopy(cell, matrix.T, primitive_matrix=np.eye(3), symprec=EXACT)


def _supercell_of(solver: Phonopy, crystal: Crystal) -> Crystal:
    """In phonopy's order."""
    atoms = solver.supercell
    originals = np.array([atoms.u2u_map[atom] for atom in atoms.s2u_map])
    return crystal.of_atoms(originals, atoms.cell, atoms.scaled_positions)


def _with_sum_rule(constants: Array) -> Array:
    """The grid pins each atom a little, which shows in its own constant. So that follows from the others."""
    constants, own = (constants + constants.transpose(1, 0, 3, 2)) / 2, np.arange(len(constants))
    drift = constants.sum(axis=1)
    constants[own, own] -= (drift + drift.swapaxes(1, 2)) / 2
    return np.asarray(constants)
