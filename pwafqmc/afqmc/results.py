"""What a walk has measured, and what follows from it. Vectors are (energy, forces, stress)."""

from dataclasses import dataclass

import numpy as np

from pwafqmc.afqmc.slopes import SlopeMap
from pwafqmc.afqmc.statistics import Estimate, equilibration_length, reblock, with_control_variate
from pwafqmc.afqmc.weights import Health
from pwafqmc.support.arrays import ENERGY, NORMAL_STRESS, Array

# With fewer independent blocks than this, an error bar is itself uncertain by more than a quarter.
RELIABLE_BLOCKS = 8
UNRELIABLE = "the error bars are unreliable"  # how the warning of too few blocks starts


@dataclass(frozen=True, eq=False)
class Samples:
    """One row per window. The energy is the mixed estimate; forces and stress are back-propagated,
    but for the components that the energy's slopes replace."""

    values: Array  # (windows, back-propagation lengths, vector)
    excess: Array  # (windows, lengths): the back-propagated energy less the mixed one
    weights: Array  # (windows, lengths)
    slope_sums: Array | None = None  # (windows, shadows, 3)
    slope_map: SlopeMap | None = None
    moments: Array | None = None  # (windows, atoms of the simulation cell), with an unrestricted trial

    def series(self, first: int = 0, lengths: Array | slice = slice(None)) -> tuple[Array, Array]:
        """Rows averaged over some lengths, with their weights."""
        weights = self.weights[first:, lengths]
        shares = weights / weights.sum(axis=1, keepdims=True)
        rows = np.einsum("wl,wlv->wv", shares, self.values[first:, lengths])
        # The two energies agree in an eigenstate. Their difference is mostly kinetic energy that
        # back-propagation leaves in the bra, and accounts for most of the pressure's noise and drift.
        energy_difference = (shares * self.excess[first:, lengths]).sum(axis=1)
        mean_stress = rows[:, NORMAL_STRESS].mean(axis=1)
        regressed = with_control_variate(mean_stress, energy_difference, weights.mean(axis=1))
        rows[:, NORMAL_STRESS] += (regressed - mean_stress)[:, None]
        if self.slope_map and self.slope_sums is not None:
            rows = self.slope_map.replaced(rows, self.slope_sums[first:])
        by_column = np.repeat(weights.mean(axis=1)[:, None], rows.shape[1], axis=1)
        by_column[:, ENERGY] = 1.0
        return rows, by_column

    def estimate(self) -> tuple[Estimate, int]:
        """Also how many windows were dropped as not yet equilibrated."""
        dropped = equilibration_length(*self.series())
        return reblock(*self.series(dropped)), dropped


@dataclass(frozen=True, eq=False)
class WalkResult:
    mean: Array
    covariance: Array
    samples: Samples
    backprop_times: Array  # 1/Ha, for each length
    trial_gap: float
    dropped_windows: int
    independent_blocks: float
    reached_targets: bool
    health: Health
    seconds: float
    core_seconds: float
    warnings: tuple[str, ...]

    def moments(self, atoms: int) -> Estimate | None:
        """Of a crystal with so many atoms, over its copies."""
        if self.samples.moments is None:
            return None
        rows = self.samples.moments[self.dropped_windows :]
        rows = rows.reshape(len(rows), -1, atoms).mean(axis=1)
        return reblock(rows, np.ones_like(rows))


def health_warnings(health: Health, walkers: int, timestep: float) -> list[str]:
    """The limits are several times what healthy walks show."""
    time = health.walker_steps * timestep
    checks = [
        (health.effective_sample_size < 0.5 * walkers, "a few walkers carry most of the weight"),
        (health.killed > 0.1 * time, "the phaseless constraint kills over 10% of the walkers per 1/Ha"),
        (health.energy_clips > 0.02 * health.walker_steps, "the energy cap acts on over 2% of the steps"),
        (health.force_bias_caps > 0.5 * health.walker_steps, "the force-bias cap acts on most steps"),
        (health.weight_caps > 0.01 * health.controls, "the weight cap acts at over 1% of the controls"),
    ]
    return [f"do not trust this result: {cause}; lower `timestep`" for failed, cause in checks if failed]
