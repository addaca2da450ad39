"""The slope of the mixed energy along a deformation, from a shadow of each walker.

A shadow has its walker's Gaussian fields and branching, but the Hamiltonian and trial of a slightly deformed
crystal. It stays close for ever, so nothing restarts. With c a local energy less its trial's, and r the
shadow's weight over the walker's during the recent past,

    E' - E = (E_T' - E_T) + <w r c'> / <w r> - <w c> / <w>

The means run over the whole walk, which keeps a small population from biasing the ratio. Older weights are
independent of the present energy, and would add only noise.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pwafqmc.afqmc.trial import Trial
from pwafqmc.arrays import Array


@dataclass(frozen=True, eq=False)
class SlopeMap:
    """From the changes of energy across the deformations to the reported (energy, forces, stress)."""

    trial_changes: Array  # of E_T, as central differences: most of the curvature then cancels
    functionals: Array  # a vector's change of the simulation cell's energy is `functionals @ vector`
    duals: Array  # rows: the symmetric vector that changes it by one, along that deformation alone

    def replaced(self, rows: Array, sums: Array) -> Array:
        """The rows with their components along the deformations from `window_sums`, one for each row."""
        shadow, ratio, walker = sums.transpose(2, 0, 1)
        mean = shadow.mean(axis=0) / ratio.mean(axis=0)
        # The ratio's fluctuation, to first order, so that the rows can be reblocked like any others.
        changes = self.trial_changes + mean + (shadow - mean * ratio) / ratio.mean(axis=0) - walker
        return rows + (changes - rows @ self.functionals.T) @ self.duals


def trial_along(trial: Trial, deformation: Array) -> Trial:
    """The orbitals after a small deformation, each as near as it can be to what it was.

    A trial without a response stays as it is. The energy hardly depends on it, but the slope is noisier.
    """
    moved = trial.orbitals + np.tensordot(trial.directions @ deformation, trial.response, 1)
    # A triangular factor leaves the minority spin's orbitals spanning their own space.
    orbitals = np.linalg.solve(np.linalg.cholesky(moved @ moved.conj().T), moved)
    return replace(trial, orbitals=orbitals, directions=trial.directions[:0], response=trial.response[:0])


def window_sums(weights: Array, energies: Array, log_ratios: Array, cap: float) -> Array:
    """A row (w r c', w r, w c) for each shadow. `energies` has the walkers' in its first row.

    Near a node of the trial, the slope of a local energy diverges faster than the clipped weight vanishes.
    Capping the energies there keeps the variance finite.
    """
    alive = weights > 0
    weights, energies, ratios = (
        weights[alive] / weights.sum(),
        energies[:, alive],
        np.exp(log_ratios[:, alive]),
    )
    centre = np.median(energies[0])
    capped = np.clip(np.nan_to_num(energies), centre - cap, centre + cap)
    return np.column_stack(
        [(ratios * capped[1:]) @ weights, ratios @ weights, np.full(len(ratios), capped[0] @ weights)]
    )


def energy_cap(electrons: int, timestep: float) -> float:
    """That of diffusion Monte Carlo, which grows with the cell and vanishes with the time step's error."""
    return 0.2 * (max(electrons, 8) / timestep) ** 0.5
