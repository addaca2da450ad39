"""How noisy a walk will be, from its sizes alone: the variances of one walker over one window.

The constants are fits to runs; `docs/performance.md` says how well they do.
"""

from dataclasses import replace
from math import ceil
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from pwafqmc.afqmc.schedule import Goal
from pwafqmc.crystal.cell import Crystal
from pwafqmc.lanes import LANES
from pwafqmc.method.level import Level
from pwafqmc.planewave.derivatives import Derivatives
from pwafqmc.support.arrays import Array

_ENERGY_VARIANCE = 2e-3  # Ha^2 per electron
# Of variances: back-propagation's and a slope's in rutile, over the usual.
_NOISY_PATH, _NOISY_SLOPE = 2.4, 40.0


class Variances(NamedTuple):
    """In the simulation cell, before any average over its copies and symmetry."""

    forces: Array  # for each atom of the crystal
    pressure: float
    shear: float  # of a diagonal component, were its share of the pressure as noisy as the rest


def variances(crystal: Crystal, level: Level) -> Variances:
    volume, plan = level.copies * crystal.volume, level.plan
    charges = np.array([level.pseudos[symbol].valence for symbol in crystal.symbols]) / 4
    density, cutoff, size = level.electrons / volume, level.ecut_ry / 6, max(level.electrons / 8, 1)
    force = 0.15 * density * cutoff**0.7 * _NOISY_PATH**level.noisy
    path = 4.5e-3 * density / volume * cutoff**0.5 * _NOISY_PATH**level.noisy
    slope = 3.6e-4 * density**2 * min(24 / level.electrons, 1) * _NOISY_SLOPE**level.noisy * plan.pace**2
    pressure = (path * size if plan.estimator == "backprop" else slope) / 3
    # One measurement at a path's start rests on fewer ancestors, the larger the cell.
    if plan.averages_along_path or len(plan.lengths) > 1:
        return Variances(2 * force * charges**2.5, pressure, 3.8 * path)
    shear = slope if plan.estimator == "slopes" else path * max(size, 8)
    return Variances(force * size * charges**1.3, pressure, shear)


def sample_covariance(crystal: Crystal, level: Level) -> Array:
    """Of the forces and stress that the walk reports."""
    forces, pressure, shear = variances(crystal, level)
    ones = np.ones((3, 3))
    # In an isotropic noise the off-diagonal components have 3/4 of the traceless diagonal ones' variance.
    stress = block_diag(pressure * ones + shear * (np.eye(3) - ones / 3), shear / 2 * np.eye(3))
    reported = level.reported(crystal)
    return np.asarray(
        reported @ block_diag(np.diag(np.repeat(forces, 3)) / level.copies, stress) @ reported.T
    )


def sample_variances(crystal: Crystal, level: Level) -> tuple[float, float]:
    """Of the noisiest force and stress components."""
    sizes = Derivatives(np.append(0, np.diag(sample_covariance(crystal, level))))
    return float(sizes.forces.max()), float(sizes.stress.max())


def pressure_and_shear(crystal: Crystal, level: Level) -> tuple[float, float]:
    """The two parts of the noisiest stress component's variance."""
    pressure = variances(crystal, level).pressure
    return pressure, max(sample_variances(crystal, level)[1] - pressure, 0.0)


def windows_to_reach(crystal: Crystal, level: Level, goal: Goal) -> float:
    force, stress = sample_variances(crystal, level)
    allowed = Derivatives(goal.errors)
    energy = _ENERGY_VARIANCE * level.electrons / level.copies**2 / allowed.energy**2
    samples = max(energy, force / allowed.forces.min() ** 2, stress / allowed.stress.min() ** 2)
    return float(samples) / (level.plan.groups * LANES)


def with_forecast(crystal: Crystal, level: Level, goal: Goal) -> Goal:
    """Twists share the fewest blocks only under loose targets, where no walk can stop on a lucky error."""
    forecast, blocks = windows_to_reach(crystal, level, goal), goal.fewest_blocks
    if level.shares_blocks:
        blocks = min(blocks, max(ceil(forecast), ceil(blocks / len(level.twists)), 2))
    return replace(goal, forecast=forecast, fewest_blocks=blocks)
