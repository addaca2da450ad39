"""Free projection: complex weights and no constraint. It is exact, but its noise grows exponentially."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pwafqmc.afqmc.population import Population
from pwafqmc.afqmc.schedule import WalkPlan
from pwafqmc.afqmc.statistics import reblock
from pwafqmc.support.arrays import ENERGY, Array

_FEWEST_BATCHES = 32


@dataclass(frozen=True, eq=False)
class FreeProjection:
    times: Array  # 1/Ha
    energies: Array  # <trial|H exp(-t H)|trial> / <trial|exp(-t H)|trial>
    errors: Array
    average_phases: Array


def project_freely(
    population: Population, plan: WalkPlan, windows: int, enough: Callable[[Array], bool]
) -> FreeProjection:
    """Walk batch after batch from the trial, measuring after each window, until the errors are `enough`."""
    weights: list[float] = []
    energies, moduli = [], []
    scale = np.zeros(windows)
    while True:
        population.restart()
        log_weights = np.zeros((1, 1), dtype=complex)
        for window in range(windows):
            log_ratio, log_shift, _ = population.advance(0, plan.lengths[0])
            log_weights = log_weights + (log_ratio + log_shift).sum(axis=0)
            # All batches share one scale, since their relative weights count.
            if len(weights) < windows:
                scale[window] = np.median(log_weights.real)
            values = np.exp(log_weights - scale[window])
            energies.append(population.mixed_estimates(values)[0, ENERGY])
            weights.append(values.real.mean())
            moduli.append(np.abs(values).mean())
        batches = len(weights) // windows
        if batches >= _FEWEST_BATCHES and batches % 8 == 0:
            energy, weight, modulus = (
                np.reshape(rows, (batches, windows)) for rows in (energies, weights, moduli)
            )
            estimate = reblock(energy, weight)
            errors = np.sqrt(np.diag(estimate.covariance))
            if enough(errors):
                times = plan.window_time * np.arange(1, windows + 1)
                return FreeProjection(times, estimate.mean, errors, weight.sum(axis=0) / modulus.sum(axis=0))
