"""The trial determinant: the lowest LDA orbitals at the twist, shared by both spins."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pwafqmc.arrays import Array
from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.kpoints import KPointSet
from pwafqmc.dft.scf import Discretisation, GroundState, WarmStart, count_electrons, ground_state
from pwafqmc.planewave.basis import Basis
from pwafqmc.pseudo.library import Pseudos

# The length in Bohr of the finite displacement or strain that gives the orbitals' response.
_RESPONSE_STEP = 2e-3
# Below this gap in Ha the LDA response overshoots the many-body one and would add noise.
_SMALLEST_GAP_FOR_RESPONSE = 0.01


@dataclass(frozen=True, eq=False)
class Trial:
    basis: Basis
    orbitals: Array  # (occupied orbitals of the majority spin, plane waves)
    electrons: int
    gap: float  # between the LDA levels at the edge of the filled ones
    directions: Array  # orthonormal deformations (displacements, Voigt strain), one per row
    response: Array  # dC along each direction, orthogonal to the orbitals: (directions, orbitals, waves)

    @property
    def spin_blocks(self) -> Array:
        """Rows (first orbital, end, multiplicity) within a walker. A closed shell is one block counted twice."""
        up, down = (self.electrons + 1) // 2, self.electrons // 2
        if up == down:
            return np.array([[0, up, 2]])
        return np.array([[0, up, 1], [up, up + down, 1]][: 2 if down else 1])

    @property
    def determinant(self) -> Array:
        """The orbitals laid out as in a walker."""
        return np.vstack([self.orbitals[: end - first] for first, end, _ in self.spin_blocks])

    @property
    def multiplicities(self) -> Array:
        return np.concatenate([np.full(end - first, count) for first, end, count in self.spin_blocks])


def lda_trial(
    crystal: Crystal,
    pseudos: Pseudos,
    ecut_ry: float,
    twist: Array,
    projector: Array,
    warm_start: WarmStart | None = None,
) -> tuple[Trial, GroundState]:
    """The trial, with its response to every deformation that the symmetriser `projector` keeps."""
    waves = Discretisation.within_cutoff(crystal, ecut_ry, KPointSet.single(twist))
    state = ground_state(crystal, pseudos, waves, warm_start=warm_start)
    electrons = count_electrons(crystal, pseudos)
    filled = (electrons + 1) // 2
    orbitals = state.orbitals[0][:filled]
    gap = float(state.levels[0, filled] - state.levels[0, filled - 1])

    # Deformations are dual to forces and stress, so they span the projector's rows.
    _, singular_values, directions = np.linalg.svd(projector)
    directions = directions[(singular_values > 0.5) & (gap > _SMALLEST_GAP_FOR_RESPONSE)]
    lengths = np.concatenate([np.ones(3 * len(crystal)), np.full(6, crystal.volume ** (1 / 3))])
    response = np.empty((len(directions), *orbitals.shape), dtype=complex)
    for row, direction in enumerate(directions):
        step = _RESPONSE_STEP / np.linalg.norm(direction * lengths)
        moved = ground_state(crystal.deformed(step * direction), pseudos, waves, warm_start=state.warm_start)
        changed = moved.orbitals[0][:filled]
        response[row] = (np.linalg.solve(changed @ orbitals.conj().T, changed) - orbitals) / step
    return Trial(waves.bases[0], orbitals, electrons, gap, directions, response), state
