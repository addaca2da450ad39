"""The trial: the lowest LDA orbitals at the twist. Both spins share them, unless the crystal has moments."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pwafqmc.crystal.cell import Crystal
from pwafqmc.dft.fallbacks import COLD_FALLBACKS
from pwafqmc.dft.scf import ground_state
from pwafqmc.dft.states import Discretisation, GroundState, WarmStart, count_electrons
from pwafqmc.planewave.basis import Basis
from pwafqmc.pseudo.library import Pseudos
from pwafqmc.support.arrays import Array
from pwafqmc.support.parallel import thread_pool

# The length in Bohr of the finite displacement or strain that gives the orbitals' response.
_RESPONSE_STEP = 2e-3
# Below this gap in Ha the LDA response overshoots the many-body one and would add noise.
_SMALLEST_GAP_FOR_RESPONSE = 0.01
DEGENERATE = 1e-4  # Ha
_GENERAL_DIRECTION = np.array([0.81, 0.52, 0.27])


@dataclass(frozen=True, eq=False)
class Trial:
    basis: Basis
    orbitals: Array  # (orbitals, plane waves): the majority spin's, or if unrestricted up's and then down's
    electrons: int
    gap: float  # between the LDA levels at the edge of the filled ones
    directions: Array  # orthonormal deformations (displacements, Voigt strain), one per row
    response: Array  # dC along each direction, orthogonal to the orbitals: (directions, orbitals, waves)
    unpaired: int | None = None  # up less down, in an unrestricted trial

    @property
    def spin_blocks(self) -> Array:
        """Rows (first orbital, end, multiplicity). A closed shell is one block counted twice."""
        if self.unpaired is None and not self.electrons % 2:
            return np.array([[0, self._up, 2]])
        return np.array(
            [[first, end, 1] for first, end in ((0, self._up), (self._up, self.electrons)) if end > first]
        )

    @property
    def _up(self) -> int:
        return (self.electrons + (1 if self.unpaired is None else self.unpaired)) // 2

    @property
    def spins(self) -> Array:
        """Of each row of an unrestricted trial."""
        return np.where(np.arange(self.electrons) < self._up, 1.0, -1.0)

    @property
    def orthonormal_sets(self) -> list[Array]:
        """The rows of `orbitals` that make up each."""
        rows = np.arange(len(self.orbitals))
        return [rows] if self.unpaired is None else [rows[first:end] for first, end, _ in self.spin_blocks]

    @property
    def determinant(self) -> Array:
        """The orbitals laid out as in a walker."""
        if self.unpaired is not None:
            return self.orbitals
        return np.vstack([self.orbitals[: end - first] for first, end, _ in self.spin_blocks])

    @property
    def multiplicities(self) -> Array:
        return np.concatenate([np.full(end - first, count) for first, end, count in self.spin_blocks])


def lda_trial(
    crystal: Crystal,
    pseudos: Pseudos,
    waves: Discretisation,
    reported: Array,
    warm_start: WarmStart | None = None,
    threads: int = 1,
) -> tuple[Trial, GroundState]:
    """The trial, with its response to the deformations that matter to `reported` @ (forces, stress)."""
    state = ground_state(crystal, pseudos, waves, warm_start=warm_start, threads=threads)
    electrons, unpaired = count_electrons(crystal, pseudos), None
    counts, edges = [(electrons + 1) // 2], {(0, (electrons + 1) // 2), (0, electrons // 2)}
    if crystal.moments is not None:
        assert waves.total_moment is not None
        unpaired = round(waves.total_moment)
        counts = [(electrons + unpaired) // 2, (electrons - unpaired) // 2]
        edges = set(enumerate(counts))
    by_spin = zip(state.orbitals, state.levels, counts, strict=True)
    sets = [_without_degeneracy(rows, levels, waves.bases[0])[:count] for rows, levels, count in by_spin]
    orbitals = np.vstack(sets)
    gap = float(min(state.levels[spin, edge] - state.levels[spin, edge - 1] for spin, edge in edges if edge))

    # Deformations are dual to forces and stress, so they span the rows of that matrix.
    _, singular_values, directions = np.linalg.svd(reported, full_matrices=False)
    responds = gap > _SMALLEST_GAP_FOR_RESPONSE and not state.forced_smearing
    directions = directions[(singular_values > 1e-4) & responds]
    lengths = np.concatenate([np.ones(3 * len(crystal)), np.full(6, crystal.volume ** (1 / 3))])

    def response_along(direction: Array) -> Array:
        step = _RESPONSE_STEP / np.linalg.norm(direction * lengths)
        moved = ground_state(crystal.deformed(step * direction), pseudos, waves, warm_start=state.warm_start)
        # It may have found another state, and a difference between two is no response.
        if moved.fallback in COLD_FALLBACKS:
            return np.zeros_like(orbitals)
        pairs = ((rows[: len(own)], own) for rows, own in zip(moved.orbitals, sets, strict=True))
        return (np.vstack([np.linalg.solve(new @ own.conj().T, new) for new, own in pairs]) - orbitals) / step

    with thread_pool(threads) as pool:
        response = np.array(list(pool.map(response_along, directions)), dtype=complex).reshape(
            -1, *orbitals.shape
        )
    return Trial(waves.bases[0], orbitals, electrons, gap, directions, response, unpaired), state


def _without_degeneracy(orbitals: Array, levels: Array, basis: Basis) -> Array:
    """Order each degenerate level as a vanishing shift of the twist, in a fixed general direction, would.

    The trial then does not depend on which combinations the eigensolver happened to return.
    """
    along = (basis.miller + basis.twist) @ _GENERAL_DIRECTION
    # The square splits the levels that symmetry leaves with no velocity.
    perturbation = along + 0.1 * along**2
    shells = np.split(orbitals, np.flatnonzero(np.diff(levels) > DEGENERATE) + 1)
    return np.vstack([np.linalg.eigh(rows.conj() * perturbation @ rows.T)[1].T @ rows for rows in shells])
