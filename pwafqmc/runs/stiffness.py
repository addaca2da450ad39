"""What a tolerance will ask of the walks, which cost as the inverse square of the crystal's stiffness."""

from contextlib import suppress
from dataclasses import replace
from typing import Literal

import numpy as np

from pwafqmc.crystal.bonding import is_loosely_bound
from pwafqmc.crystal.kpoints import expand_kpoints, shifted_grid_with_spacing, with_whole_stars
from pwafqmc.dft.states import Discretisation
from pwafqmc.lanes import LANES
from pwafqmc.method import cost, effort, noise
from pwafqmc.method.potentials import converged_cutoff_ry
from pwafqmc.method.targets import Targets
from pwafqmc.method.terms import FrozenCore
from pwafqmc.method.tolerance import USUAL_SHARE
from pwafqmc.optimize import stiffness
from pwafqmc.runs.optimisers import optimiser_of
from pwafqmc.runs.records import Setup
from pwafqmc.settings.presets import QUALITIES
from pwafqmc.settings.schema import RelaxSettings
from pwafqmc.support.arrays import Array
from pwafqmc.support.errors import ConvergenceError

Doubt = Literal["far", "loose", "unmeasured", "loose and unmeasured"]
# The stiffest and the softest that the crystal may be, over what is assumed.
SPREADS: dict[Doubt | None, tuple[float, float]] = {
    "far": (2.0, 0.5),
    "loose": (2.0, 0.5),
    "unmeasured": (2.0, 0.2),
    "loose and unmeasured": (3.0, 0.2),
}
_MOST_SECONDS = 30.0  # for the Hessian, by the cost model
_SPACINGS = 0.4, 0.6  # 1/Bohr; the first that is affordable is taken
_LOOSE_GPA, _LOOSE_SHARE = 10.0, 0.1  # between molecules or layers: the modulus, and of a bond's stiffness


def expected_targets(setup: Setup, settings: RelaxSettings) -> tuple[list[Targets], Doubt | None]:
    """One for each step, and why they are in doubt if they are."""
    optimiser = optimiser_of(settings)
    if not len(setup.axes) or not settings.tolerance:
        return optimiser.typical_targets(setup) if len(setup.axes) else [], None
    loose = is_loosely_bound(setup.crystal)
    if (hessian := rough_hessian(setup)) is None:
        modulus = _LOOSE_GPA / _LOOSE_SHARE if loose else optimiser.modulus(setup)
        steps = replace(optimiser, modulus_gpa=modulus).typical_targets(setup)
        steps = [targets.scaled(_LOOSE_SHARE if loose else USUAL_SHARE) for targets in steps]
        return steps, "loose and unmeasured" if loose else "unmeasured"
    start = np.zeros(len(setup.axes))
    response = np.linalg.solve(hessian.matrix, setup.coordinates.gradient_matrix(start))
    covariance = response @ covariance_at(setup, optimiser.pooled_targets(setup)) @ response.T
    shortfall = optimiser.shortfall(setup, start)(covariance, 0 * covariance) or 1.0
    steps = [targets.scaled(1 / shortfall) for targets in optimiser.typical_targets(setup)]
    return steps, "loose" if loose else "far" if hessian.is_far else None


def rough_hessian(setup: Setup) -> stiffness.RoughHessian | None:
    """With the core's repulsion, which soft potentials lack. None if it would take long, or DFT fails."""
    crystal, main, core = setup.crystal, setup.scheme.main, setup.scheme.term(FrozenCore)
    pseudos = main.pseudos | core.accurate
    ecut_ry = converged_cutoff_ry(pseudos, QUALITIES["standard"].dense_tolerance)
    sizes, runs = cost.Sizes.of(crystal, pseudos, ecut_ry), (len(setup.axes) + 1) * (1 + bool(main.magnetism))
    for spacing in _SPACINGS:
        points = expand_kpoints(shifted_grid_with_spacing(crystal, spacing), crystal.bare)
        kpoints = with_whole_stars(points, main.group)
        if runs * cost.dft_cost(sizes, len(kpoints.points)).core_seconds < _MOST_SECONDS:
            with suppress(ConvergenceError):
                waves = Discretisation.within_cutoff(crystal, ecut_ry, kpoints)
                return stiffness.rough_hessian(setup.coordinates, pseudos, waves)
            break
    return None


def covariance_at(setup: Setup, targets: Targets) -> Array:
    """Of forces and stress, when every walk has reached its share of the targets."""
    crystal, scheme = setup.crystal, setup.scheme
    total, weights = np.zeros((3 * len(crystal) + 6,) * 2), scheme.walk_weights(crystal)[:, 1:, 1:]
    for walk, share, weight in zip(scheme.walks, effort.shares(crystal, scheme), weights, strict=True):
        windows = noise.windows_to_reach(crystal, walk.level, targets.goal(len(crystal), share))
        if samples := windows * walk.level.plan.groups * LANES:
            total += weight @ noise.sample_covariance(crystal, walk.level) @ weight.T / samples
    return total
