"""The slope of the mixed energy along a deformation, from a shadow of each walker.

A shadow has its walker's Gaussian fields and branching, but the Hamiltonian and trial of a slightly deformed
crystal. With c a local energy less its trial's, and r the shadow's weight over the walker's during the
recent past,

    E' - E = (E_T' - E_T) + <w r c'> / <w r> - <w c> / <w>

The means run over the whole walk, which keeps a small population from biasing the ratio. Older weights are
independent of the present energy, and would add only noise.

A passage near a node of the trial multiplies a shadow's departure by a random complex factor, so often that
the slope's variance is infinite. So the departure, its effect on the weight, and the energies are all capped.

Shadows can also drift away together, above all where there is no gap. No cap on outliers stops that, and
the noise grows with the walk's length. They are then put back on their walkers, and left to settle.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from math import ceil

import numpy as np

from pwafqmc.afqmc.trial import Trial
from pwafqmc.afqmc.weights import Health
from pwafqmc.support.arrays import Array

# The caps, over the running medians of a shadow's departure, and of the deviation of a step's log ratio.
LONGEST_DEPARTURE = 5.0
WIDEST_RATIO = 40.0
_FORGETTING = 0.1
# Shadows have strayed when their median departure is this many times what it was at this age, in 1/Ha.
STRAYED, YOUNG_AGE = 1.5, 20.0


@dataclass(frozen=True, eq=False)
class SlopeMap:
    """From the changes of energy across the deformations to the reported (energy, forces, stress)."""

    trial_changes: Array  # of E_T, as central differences: most of the curvature then cancels
    functionals: Array  # a vector's change of the simulation cell's energy is `functionals @ vector`
    duals: Array  # rows: the symmetric vector that changes it by one, along that deformation alone

    def replaced(self, rows: Array, sums: Array) -> Array:
        """The rows with their components along the deformations from each one's `ShadowMemory.sums`."""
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
    sets = [moved[rows] for rows in trial.orthonormal_sets]
    orbitals = np.vstack([np.linalg.solve(np.linalg.cholesky(rows @ rows.conj().T), rows) for rows in sets])
    return replace(trial, orbitals=orbitals, directions=trial.directions[:0], response=trial.response[:0])


@dataclass(frozen=True, eq=False)
class ShadowMemory:
    log_ratios: Array  # (recent steps, shadows, walkers)
    # For each shadow, running medians: of its departure, of a step's log ratio, and of that one's deviation.
    typical: Array | None = None
    age: int = 0  # in steps, since the walkers were on the trial
    young_departures: Array | None = None  # the typical ones at `YOUNG_AGE`
    settled_age: int = 0  # before which nothing is measured

    @property
    def is_settled(self) -> bool:
        return self.age >= self.settled_age

    @property
    def has_strayed(self) -> bool:
        # Just after the shadows were put back, the running median still remembers where they had been.
        if self.typical is None or self.young_departures is None or self.age <= self.settled_age:
            return False
        return bool((self.typical[0] > STRAYED * self.young_departures).any())

    def older(self, steps: int, timestep: float) -> ShadowMemory:
        age, young = self.age + steps, self.young_departures
        if young is None and self.typical is not None and age * timestep >= YOUNG_AGE:
            young = self.typical[0]
        return replace(self, age=age, young_departures=young)

    def put_back(self, window: int) -> ShadowMemory:
        """Settling takes as many whole windows as the weights look back."""
        return replace(self, settled_age=self.age + window * ceil(len(self.log_ratios) / window))

    @property
    def longest_departures(self) -> Array:
        return (
            np.full(self.log_ratios.shape[1], np.inf)
            if self.typical is None
            else LONGEST_DEPARTURE * self.typical[0]
        )

    def after(self, log_ratios: Array, departures: Array, alive: Array, health: Health) -> ShadowMemory:
        """With some more steps, whose caps are counted in `health`."""
        living = log_ratios[..., alive]
        centre = np.median(living, axis=(0, 2))
        spread = np.median(np.abs(living - centre[:, None]), axis=(0, 2))
        typical = np.array([np.median(departures[:, alive], axis=1), centre, spread])
        if self.typical is not None:
            typical = self.typical + _FORGETTING * (typical - self.typical)
        low, high = (typical[1, :, None] + sign * WIDEST_RATIO * typical[2, :, None] for sign in (-1, 1))
        health.shadow_steps += living.size
        health.shadow_departure_caps += int((departures[:, alive] > self.longest_departures[:, None]).sum())
        health.shadow_weight_caps += int(((living < low) | (living > high)).sum())
        recent = np.concatenate([self.log_ratios, log_ratios.clip(low, high)])[len(living) :]
        return replace(self, log_ratios=recent, typical=typical)

    def of_children(self, parents: Array) -> ShadowMemory:
        return replace(self, log_ratios=self.log_ratios.take(parents, axis=-1))

    def sums(self, weights: Array, energies: Array, cap: float, health: Health) -> Array:
        """A row (w r c', w r, w c) for each shadow. `energies` has the walkers' in its first row."""
        alive = weights > 0
        weights, energies = weights[alive] / weights.sum(), energies[:, alive]
        ratios, centre = np.exp(self.log_ratios.sum(axis=0)[:, alive]), np.median(energies[0])
        capped = np.clip(energies, centre - cap, centre + cap)
        health.shadow_energy_caps += int((capped != energies).sum())
        own = np.full(len(ratios), capped[0] @ weights)
        return np.column_stack([(ratios * capped[1:]) @ weights, ratios @ weights, own])


def energy_cap(electrons: int, timestep: float) -> float:
    """As in diffusion Monte Carlo, it grows with the cell, and its effect vanishes with the time step."""
    return 0.2 * (max(electrons, 8) / timestep) ** 0.5
