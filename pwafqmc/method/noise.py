"""How noisy a walk will be, from its sizes alone: the variances of one walker over one window.

The constants are fits to runs; `docs/performance.md` says how well they do.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from pwafqmc.afqmc.engine import LANES
from pwafqmc.afqmc.schedule import Goal
from pwafqmc.crystal.cell import Crystal
from pwafqmc.method.electrons import is_restless
from pwafqmc.method.model import Model
from pwafqmc.support.arrays import Array

_ENERGY_VARIANCE = 2e-3  # Ha^2 per electron
# Of variances: back-propagation's and a slope's in rutile, over the usual.
_RESTLESS_PATH, _RESTLESS_SLOPE = 2.4, 40.0


class Variances(NamedTuple):
    """In the simulation cell, before any average over its copies and symmetry."""

    forces: Array  # for each atom of the crystal
    pressure: float
    shear: float  # of a diagonal component, were its share of the pressure as noisy as the rest


def variances(crystal: Crystal, model: Model) -> Variances:
    volume, plan = model.copies * crystal.volume, model.plan
    charges = np.array([model.pseudos[symbol].valence for symbol in crystal.symbols]) / 4
    density, cutoff, size = model.electrons / volume, model.ecut_ry / 6, max(model.electrons / 8, 1)
    restless = is_restless(model.pseudos, model.electrons, bool(model.magnetism))
    force = 0.15 * density * cutoff**0.7 * _RESTLESS_PATH**restless
    path = 4.5e-3 * density / volume * cutoff**0.5 * _RESTLESS_PATH**restless
    slope = 3.6e-4 * density**2 * min(24 / model.electrons, 1) * _RESTLESS_SLOPE**restless
    pressure = (path * size if plan.estimator == "backprop" else slope) / 3
    # One measurement at a path's start rests on fewer ancestors, the larger the cell.
    if plan.has_glances or len(plan.lengths) > 1:
        return Variances(2 * force * charges**2.5, pressure, 3.8 * path)
    shear = slope if plan.estimator == "slopes" else path * max(size, 8)
    return Variances(force * size * charges**1.3, pressure, shear)


def sample_covariance(crystal: Crystal, model: Model) -> Array:
    """Of the forces and stress that the walk reports."""
    forces, pressure, shear = variances(crystal, model)
    ones = np.ones((3, 3))
    # In an isotropic noise the off-diagonal components have 3/4 of the traceless diagonal ones' variance.
    stress = block_diag(pressure * ones + shear * (np.eye(3) - ones / 3), shear / 2 * np.eye(3))
    reported = model.reported(crystal)
    return np.asarray(
        reported @ block_diag(np.diag(np.repeat(forces, 3)) / model.copies, stress) @ reported.T
    )


def sample_variances(crystal: Crystal, model: Model) -> tuple[float, float]:
    """Of the noisiest force and stress components."""
    diagonal = np.diag(sample_covariance(crystal, model))
    return float(diagonal[:-6].max()), float(diagonal[-6:].max())


def pressure_and_shear(crystal: Crystal, model: Model) -> tuple[float, float]:
    """The two parts of the noisiest stress component's variance."""
    pressure = variances(crystal, model).pressure
    return pressure, max(sample_variances(crystal, model)[1] - pressure, 0.0)


def windows_to_reach(crystal: Crystal, model: Model, goal: Goal) -> float:
    force, stress = sample_variances(crystal, model)
    energy = _ENERGY_VARIANCE * model.electrons / model.copies**2 / goal.errors[0] ** 2
    return float(max(energy, force / goal.errors[1] ** 2, stress / goal.errors[-1] ** 2)) / (
        model.plan.groups * LANES
    )
