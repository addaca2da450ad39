"""A level is one simulation cell at one cutoff. Each of its twists is a walk."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from pwafqmc.afqmc.schedule import WalkPlan
from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.kpoints import KPointSet
from pwafqmc.crystal.parents import Parent
from pwafqmc.crystal.supercells import copies_in
from pwafqmc.crystal.symmetry import SpaceGroup, symmetriser
from pwafqmc.dft.states import Discretisation
from pwafqmc.method.electrons import Magnetism
from pwafqmc.pseudo.potential import Pseudopotential
from pwafqmc.support.arrays import Array


@dataclass(frozen=True, eq=False)
class Level:
    role: str  # such as "main", "primitive" or "high_cutoff"; terms that name the same one share its walks
    pseudos: dict[str, Pseudopotential]
    group: SpaceGroup  # results are averaged over it
    magnetism: Magnetism | None
    supercell: Array
    twists: Array  # one of each star
    twist_weights: Array
    ecut_ry: float
    plan: WalkPlan
    electrons: int  # in the simulation cell
    pressure_only: bool = False  # with the energy: it reports no forces and no shear
    # If it walks the smaller crystal that the given one repeats. `supercell` may then hold fractions.
    parent: Parent | None = None
    shares_blocks: bool = False  # whether its twists together need as many as one would
    noisy: bool = False  # whether it is forecast to be as noisy as rutile
    metal: bool = False  # then DFT of the infinite crystal is smeared on any k-points

    @property
    def copies(self) -> float:
        """Of the crystal, in the simulation cell."""
        return copies_in(self.supercell)

    def atoms(self, crystal: Crystal) -> int:
        return round(self.copies * len(crystal))

    def density(self, crystal: Crystal) -> float:
        return self.electrons / (self.copies * crystal.volume)

    def typical_modulus_gpa(self, crystal: Crystal) -> float:
        """The bulk modulus roughly follows the valence density: silicon has 98 GPa at 0.03 per Bohr^3."""
        return float(98 * (self.density(crystal) / 0.03) ** 1.17)

    @property
    def spin_blocks(self) -> int:
        """Two where the spins are walked apart."""
        return 2 if self.magnetism else 1 + self.electrons % 2

    @property
    def unpaired(self) -> int | None:
        """In the simulation cell, if the trial is unrestricted."""
        return self.magnetism.unpaired(self.copies, self.electrons) if self.magnetism else None

    def for_energy(self) -> "Level":
        return replace(self, plan=self.plan.for_energy())

    def magnetic(self, crystal: Crystal) -> Crystal:
        """With the moments that are assumed."""
        return replace(crystal, moments=self.magnetism.moments if self.magnetism else None)

    def simulated(self, crystal: Crystal) -> Crystal:
        if self.parent:
            return self.parent.within(self.magnetic(crystal)).repeated(
                np.rint(self.supercell @ self.parent.matrix).astype(int)
            )
        return self.magnetic(crystal).repeated(self.supercell)

    def waves(self, crystal: Crystal, twist: int, ecut_ry: float | None = None) -> Discretisation:
        """The plane waves of the simulation cell."""
        kpoints = KPointSet.single(self.twists[twist])
        waves = Discretisation.within_cutoff(self.simulated(crystal), ecut_ry or self.ecut_ry, kpoints)
        return replace(waves, total_moment=self.unpaired)

    def reported(self, crystal: Crystal) -> Array:
        """The projector on the forces and stress that its walks measure."""
        return on_pressure(crystal)[1:, 1:] if self.pressure_only else symmetriser(crystal, self.group)

    def directions(self, crystal: Crystal) -> int:
        """How many deformations it measures along."""
        return round(np.trace(self.reported(crystal)))

    def tiling(self, crystal: Crystal) -> Array:
        """From a deformation of the crystal to that of the simulation cell."""
        if self.parent:  # which is only strained
            return block_diag(np.zeros((3 * self.atoms(crystal), 3 * len(crystal))), np.eye(6))
        return block_diag(np.tile(np.eye(3 * len(crystal)), (round(self.copies), 1)), np.eye(6))

    def reduction(self, crystal: Crystal) -> Array:
        """From (energy, forces, stress) of the simulation cell to the symmetrised ones of `crystal`.

        Symmetrising averages over the star of the twist.
        """
        per_copy = np.append(np.full(3 * len(crystal), 1 / self.copies), np.ones(6))
        return block_diag(1 / self.copies, self.reported(crystal) * per_copy @ self.tiling(crystal).T)


def on_pressure(crystal: Crystal) -> Array:
    """The projector that keeps the energy and the pressure of (energy, forces, stress)."""
    return block_diag(1, np.zeros((3 * len(crystal),) * 2), np.full((3, 3), 1 / 3), np.zeros((3, 3)))
