"""Walkers that a finished walk hands to one at a nearby geometry, which spares that its equilibration."""

from dataclasses import dataclass, replace

import numpy as np

from pwafqmc.afqmc.population import PopulationState
from pwafqmc.afqmc.trial import Trial
from pwafqmc.support.arrays import Array

# If any orbital keeps less overlap than this, bands have crossed or atoms have moved far.
LEAST_OVERLAP = 0.9


@dataclass(frozen=True, eq=False)
class CarriedWalkers:
    population: PopulationState
    miller: Array
    determinant: Array  # of its trial


def inherited(carried: CarriedWalkers, trial: Trial) -> PopulationState | None:
    """Each walker as the new trial plus its own departure from the old one. None if they differ too much."""
    old, new = trial.basis.transfer(carried.determinant, carried.miller), trial.determinant
    orbitals = np.zeros(
        (*carried.population.orbitals.shape[:3], len(trial.basis), carried.population.orbitals.shape[4]),
        np.complex64,
    )
    for first, end, _ in trial.spin_blocks:
        left, overlaps, right = np.linalg.svd(new[first:end] @ old[first:end].conj().T)
        if overlaps.min() < LEAST_OVERLAP:
            return None
        for group, walkers in zip(orbitals, carried.population.orbitals, strict=True):
            departures = (
                trial.basis.transfer(np.moveaxis(walkers[:, first:end], -1, 1), carried.miller)
                - old[first:end]
            )
            group[:, first:end] = np.moveaxis(new[first:end] + left @ right @ departures, 1, -1)
    return replace(carried.population, orbitals=orbitals)
