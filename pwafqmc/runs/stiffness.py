"""What a tolerance will ask of the walks, from rough DFT at the input's geometry.

It costs as the inverse square of the stiffness: a salt's modulus is a third of the usual, and a soft mode
that symmetry leaves free may have a tenth of a bond's.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from pwafqmc.afqmc.engine import LANES
from pwafqmc.dft.scf import ground_state
from pwafqmc.dft.states import Discretisation, WarmStart
from pwafqmc.method import cost, effort, noise
from pwafqmc.method.electrons import Probe
from pwafqmc.method.targets import Targets
from pwafqmc.optimize.smooth import finite_difference_hessian
from pwafqmc.runs.optimisers import optimiser_of
from pwafqmc.runs.records import Setup
from pwafqmc.settings.schema import RelaxSettings
from pwafqmc.support.arrays import Array
from pwafqmc.support.errors import ConvergenceError
from pwafqmc.support.units import STRESS_IN_GPA

_SOFTEST_GPA = 3.0
_MOST_SECONDS = 60.0  # for the Hessian, by the cost model
_TOLERANCE = 1e-7
_STEP = 0.08  # Bohr; long, since the stress jumps as plane waves come and go
_FAR = 1.0  # Bohr, in Newton's step
_SOFT_MODE = 0.02  # Ha/Bohr^2


def expected_targets(setup: Setup, settings: RelaxSettings) -> tuple[list[Targets], bool]:
    """One for each step, and whether they allow for every mode's stiffness."""
    optimiser = optimiser_of(settings)
    if not len(setup.axes) or not settings.tolerance:
        return optimiser.typical_targets(setup) if len(setup.axes) else [], True
    probe = Probe(setup.crystal, setup.scheme.main.pseudos)
    known = bulk_modulus(probe)
    modulus = None if known is None else max(known * STRESS_IN_GPA, _SOFTEST_GPA)
    optimiser = replace(optimiser, modulus_gpa=modulus)
    steps = optimiser.typical_targets(setup)
    if len(setup.axes) == 1 or not modulus or (hessian := rough_hessian(setup, probe)) is None:
        return steps, len(setup.axes) == 1
    start = np.zeros(len(setup.axes))
    response = np.linalg.solve(
        hessian * optimiser.modulus(setup) / modulus, setup.coordinates.gradient_matrix(start)
    )
    covariance = response @ covariance_at(setup, optimiser.pooled_targets(setup)) @ response.T
    shortfall = optimiser.shortfall(setup, start)(covariance, 0 * covariance)
    return [targets.scaled(1 / shortfall) for targets in steps] if shortfall else steps, True


def bulk_modulus(probe: Probe) -> float | None:
    """Roughly, in Ha/Bohr^3, with the atoms held."""
    scaled = [replace(probe.crystal, cell=probe.crystal.cell * (1 + strain)) for strain in (-0.02, 0.02)]
    with suppress(ConvergenceError):
        if probe.is_affordable:
            smaller, larger = (
                replace(probe, crystal=c).state(c.moments).derivatives.pressure for c in scaled
            )
            return (smaller - larger) / 0.12
    return None


def rough_hessian(setup: Setup, probe: Probe) -> Array | None:
    """In the optimiser's coordinates. None if it would take long, or DFT fails."""
    crystal, pseudos, coordinates = setup.crystal, setup.scheme.main.pseudos, setup.coordinates
    kpoints = probe.kpoints(setup.scheme.main.group)
    one = cost.dft_cost(cost.Sizes.of(crystal, pseudos, probe.cutoff_ry), len(kpoints.points))
    if (len(coordinates) + 1) * one.core_seconds > _MOST_SECONDS:
        return None
    centre: WarmStart | None = None
    slopes: list[Array] = []

    def gradient(position: Array) -> Array:
        nonlocal centre
        moved = coordinates.crystal(position)
        waves = Discretisation.within_cutoff(moved, probe.cutoff_ry, kpoints)
        state = ground_state(moved, pseudos, waves, "lda", centre, 1, _TOLERANCE)
        centre = centre or state.warm_start
        slopes.append(coordinates.gradient(position, state.derivatives.vector))
        return slopes[-1]

    try:
        hessian = finite_difference_hessian(gradient, np.zeros(len(coordinates)), _STEP)
    except ConvergenceError:
        return None
    return without_inflections(hessian, slopes[0])


def without_inflections(hessian: Array, gradient: Array) -> Array:
    """Far from the minimum, a curvature near zero is no sign that the minimum has so soft a mode."""
    if np.linalg.norm(np.linalg.solve(hessian, gradient)) < _FAR:
        return hessian
    stiffness, modes = np.linalg.eigh(hessian)
    return np.asarray((modes * np.maximum(stiffness, _SOFT_MODE)) @ modes.T)


def covariance_at(setup: Setup, targets: Targets) -> Array:
    """Of forces and stress, when every walk has reached its share of the targets."""
    crystal, scheme = setup.crystal, setup.scheme
    total, weights = np.zeros((3 * len(crystal) + 6,) * 2), scheme.walk_weights(crystal)[:, 1:, 1:]
    for walk, share, weight in zip(scheme.walks, effort.shares(crystal, scheme), weights, strict=True):
        windows = noise.windows_to_reach(crystal, walk.level, targets.goal(len(crystal), share))
        if samples := windows * walk.level.plan.groups * LANES:
            total += weight @ noise.sample_covariance(crystal, walk.level) @ weight.T / samples
    return total
