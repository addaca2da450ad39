"""From force constants to the vibrational free energy and its derivatives, and where that has no meaning.

    F(x, T) = mean over q of  sum over modes of  omega / 2 + kT ln(1 - exp(-omega / kT))

The force constants are solved at a crystal, on both sides of it along the way that it swells, and one step
along each other deformation that keeps its symmetry. They are interpolated between those, and not the
frequencies, so a mode that turns imaginary at the end of a step does no harm.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, count

import numpy as np
from scipy.linalg import null_space

from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.symmetry import find_space_group, symmetriser
from pwafqmc.method.cost import Cost
from pwafqmc.method.free_energy import FreeEnergy
from pwafqmc.method.journal import Journal, Keeper
from pwafqmc.method.phonons import Supercell
from pwafqmc.method.progress import announce
from pwafqmc.optimize.coordinates import Coordinates
from pwafqmc.support.arrays import ATOMS, NORMAL_STRESS, Array, to_voigt
from pwafqmc.support.units import BOHR_IN_ANGSTROM

BOLTZMANN = 3.166811563e-6  # Ha/K
HARTREE_IN_THZ = 6579.683920502
# Of the root-mean-square frequency. A mode nearer to zero is beyond the force constants' precision.
SOFTEST = 0.02
# Of the modes between the supercell's wave vectors. Interpolation alone makes a few acoustic ones imaginary.
MOST_IMAGINARY = 0.01
LARGEST_AMPLITUDE = 0.12  # of the atomic spacing: Lindemann's rule for melting
CHECKS_SHARE = 0.5  # of the phonons' cost, for stability at more wave vectors
_SWELLING = 0.03  # of the volume
_STEP = 0.015  # Bohr, in the optimiser's coordinates
_NUDGE = 0.02  # of a step
_MESH_SPACING = 0.12  # 1/Bohr


class NotHarmonic(Exception):
    """The message completes "the quasi-harmonic approximation fails, since ..."."""


class ImaginaryBetween(NotHarmonic):
    """Only interpolated modes are imaginary, so the supercell may be to blame."""


@dataclass(frozen=True, eq=False)
class Phonons:
    """They do not depend on the temperature."""

    supercell: Supercell
    steps: Array  # deformations of its crystal, as rows; the first swells it, and the others keep its volume
    constants: Array  # at the crystal, after each step, and after the reverse of the first
    checked_points: Array  # more wave vectors at which the crystal was found stable

    @property
    def crystal(self) -> Crystal:
        return self.supercell.crystal

    def constants_at(self, position: Array) -> Array:
        """`position` counts the steps."""
        centre, slopes = self.constants[0], self.constants[1 : len(self.steps) + 1] - self.constants[0]
        if not len(self.steps):
            return centre
        bend = (self.constants[1] + self.constants[-1]) / 2 - centre
        return centre + np.tensordot(position, slopes, 1) + (position[0] ** 2 - position[0]) * bend

    @cached_property
    def _mesh(self) -> Array:
        """Half of a grid that avoids Gamma."""
        size = 2 * np.ceil(np.linalg.norm(self.crystal.reciprocal, axis=1) / _MESH_SPACING / 2).astype(int)
        return (np.indices(size // [2, 1, 1]).reshape(3, -1).T + 0.5) / size

    @cached_property
    def _squares(self) -> Array:
        return self.supercell.squared_frequencies(self.constants[0], self._mesh)

    @property
    def _least_square(self) -> float:
        return SOFTEST**2 * float(np.abs(self._squares).mean())

    def _frequencies(self, position: Array) -> Array:
        """Of the same modes at every position."""
        squares = self.supercell.squared_frequencies(self.constants_at(position), self._mesh)
        return np.sqrt(np.abs(squares[self._squares > self._least_square]))

    def require_stability(self, crystal: Crystal | None = None) -> None:
        """At a nearby crystal, or else at their own."""
        if crystal is None:
            _require_real_modes(self.supercell, self.constants[0])
        else:
            position = np.linalg.lstsq(self.steps.T, _deformation_between(self.crystal, crystal))[0]
            _require_real_modes(self.supercell, self.constants_at(position), " once the crystal has expanded")
        if (share := np.mean(self._squares < -self._least_square)) > MOST_IMAGINARY:
            raise ImaginaryBetween(f"{share:.0%} of the interpolated phonons are imaginary in DFT")

    def free_energy(self, temperature_k: float) -> FreeEnergy:
        """Raises `NotHarmonic`."""
        self.require_stability()
        crystal, size, warmth = self.crystal, len(self.steps), BOLTZMANN * temperature_k

        def of_modes(position: Array) -> Array:
            frequencies = self._frequencies(position)
            return (frequencies / 2 - warmth * np.log1p(_quanta(frequencies, warmth))) / len(self._mesh)

        frequencies, centre = self._frequencies(np.zeros(size)), of_modes(np.zeros(size))
        quanta = _quanta(frequencies, warmth)
        amplitude = np.sqrt(np.sum(quanta / frequencies) / len(self._mesh) / self.supercell.mass)
        if amplitude > LARGEST_AMPLITUDE * crystal.spacing:
            raise NotHarmonic(
                f"heat moves the atoms by {amplitude * BOHR_IN_ANGSTROM:.2f} Angstrom, which is "
                f"{amplitude / crystal.spacing:.0%} of their spacing, and crystals melt at about "
                f"{LARGEST_AMPLITUDE:.0%}"
            )
        ends = np.array([[of_modes(sign * row) for row in _NUDGE * np.eye(size)] for sign in (1, -1)])
        slopes = (ends[0] - ends[1]).reshape(size, len(centre)) / (2 * _NUDGE)
        # Each row is the symmetric (forces, stress) that does unit work along one step and none along others.
        keeps = symmetriser(crystal, find_space_group(crystal))
        work = Coordinates(crystal, self.steps).gradient_matrix(np.zeros(size)) @ keeps
        duals = np.pad(np.linalg.pinv(work).T @ keeps.T, ((0, 0), (1, 0)))
        vector = slopes.sum(axis=1) @ duals
        vector[0] = centre.sum()
        internal = float(frequencies @ (quanta + 0.5)) / len(self._mesh)
        spreads = np.abs(slopes).sum(axis=1)[:, None] * duals
        flat = FreeEnergy(crystal, vector, 0.0, spreads, internal, float(amplitude / crystal.spacing))
        if not size:
            return flat
        sides = [crystal.deformed(sign * _NUDGE * self.steps[0]) for sign in (1, -1)]
        bend = ends[:, 0].sum() - sum(flat.at(side).energy for side in sides)
        squares = sum(np.log(side.volume / crystal.volume) ** 2 for side in sides)
        return replace(flat, curvature=float(2 * bend / squares))


def _quanta(frequencies: Array, warmth: float) -> Array:
    """Bose's occupation numbers."""
    return 1 / np.expm1(np.minimum(frequencies / warmth, 500)) if warmth > 1e-30 else 0 * frequencies


def _require_real_modes(supercell: Supercell, constants: Array, when: str = "") -> None:
    """At the wave vectors that need no interpolation."""
    points = supercell.exact_points
    squares = supercell.squared_frequencies(constants, points)
    if (lowest := squares.min()) < -(SOFTEST**2) * np.abs(squares).mean():
        point = ", ".join(f"{x:.3g}" for x in points[squares[:, 0].argmin()].round(6) + 0.0)
        size = np.sqrt(-lowest) * HARTREE_IN_THZ
        raise NotHarmonic(f"a phonon is imaginary in DFT{when}: {size:.2g}i THz at q = ({point})")


def _deformation_between(start: Crystal, end: Crystal) -> Array:
    """As `Crystal.deformed` takes it, to first order."""
    strain = np.linalg.solve(start.cell, end.cell) - np.eye(3)
    moves = (end.fractional - start.fractional) @ start.cell
    return np.append(moves - moves.mean(axis=0), to_voigt(strain) * [1, 1, 1, 2, 2, 2])


def steps_of(crystal: Crystal, swelling: Array | None = None) -> Array:
    """They span the deformations that keep the symmetry. `swelling` is how a tension deforms the crystal."""
    axes = Coordinates.allowed(crystal, symmetriser(crystal, find_space_group(crystal)), "all").axes
    if swelling is None:
        swelling = np.append(np.zeros_like(axes[0, ATOMS]), [1, 1, 1, 0, 0, 0])
    first = np.linalg.lstsq(axes.T, swelling)[0] @ axes
    others = null_space(axes[:, NORMAL_STRESS].sum(axis=1)[None]).T @ axes
    return np.vstack([_SWELLING * first / first[NORMAL_STRESS].sum(), _STEP * others])


def solve_phonons(
    supercell: Supercell,
    steps: Array,
    threads: int = 1,
    earlier: Journal | None = None,
    keep: Keeper | None = None,
) -> Phonons:
    """With no `steps`, they give the free energy but not its derivatives.

    The cheap checks of stability come first, and may raise `NotHarmonic`. `keep` is called after each DFT
    calculation, and an interrupted call goes on from the `earlier` journal that it was last given.
    """
    crystal, checked = supercell.crystal, _checked_cells(supercell, steps)
    geometries = [crystal, *map(crystal.deformed, [*steps, *-steps[:1]])]
    total = len(geometries) * supercell.displacements + sum(cell.displacements for cell in checked)
    numbers, journal = count(1), earlier or Journal()

    def recalled(part: int, moved: Crystal, solve: Callable[[Crystal], Array]) -> Array:
        nonlocal journal
        number = next(numbers)
        if (forces := journal.find(part, moved)) is None:
            announce(f"solving the phonons, DFT calculation {number} of {total}")
            journal = journal.with_entry(part, moved, forces := solve(moved))
            if keep:
                keep(journal)
        return forces

    for cell in checked:
        _require_real_modes(cell, cell.force_constants([crystal], threads, recalled)[0])
    constants = supercell.force_constants(geometries, threads, recalled)
    return Phonons(supercell, steps, constants, np.reshape([c.exact_points[1] for c in checked], (-1, 3)))


def cost_of_phonons(supercell: Supercell, steps: Array, threads: int = 1) -> Cost:
    checks = [cell.cost(threads) for cell in _checked_cells(supercell, steps)]
    return Cost.in_turn([supercell.cost(threads).times(_geometries(steps)), *checks])


def _geometries(steps: Array) -> int:
    return 1 + len(steps) + bool(len(steps))


def _checked_cells(supercell: Supercell, steps: Array) -> list[Supercell]:
    """Soft modes favour the zone's boundary, as a perovskite's tilts do."""
    cells = supercell.zone_boundary_cells()
    allowed = CHECKS_SHARE * _geometries(steps) * supercell.cost().core_seconds
    totals = accumulate(cell.cost().core_seconds for cell in cells)
    return [cell for cell, total in zip(cells, totals, strict=True) if total <= allowed]
