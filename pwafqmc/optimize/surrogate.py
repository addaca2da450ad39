"""The DFT-guided optimiser: relax on the guide's surface plus the measured difference of gradients.

That difference d(x) is small and smooth. Near a point y it is taken as d(y) + M (x - y) + a remainder,
with M and the remainder random and of a set size. Generalised least squares then pools all measurements
into d(y): each counts by its error bar and by how far from y it was made.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from pwafqmc.arrays import Array
from pwafqmc.optimize.averaging import Average, Measurement
from pwafqmc.optimize.smooth import Gradient, minimise

TRUST_RADIUS = 0.3  # Bohr
# The size of M over that of the guide's Hessian, and the distance in Bohr at which the remainder matches it.
_CURVATURE_ERROR, _ANHARMONIC_LENGTH = 0.2, 0.5
# The targets tighten at most this much from one measurement to the next, so little is spent far away.
_FASTEST_TIGHTENING = 3.0


@dataclass(frozen=True, eq=False)
class Pooled:
    difference: Array
    covariance: Array


@dataclass(frozen=True, eq=False)
class Proposal:
    average: Average  # the surrogate's minimum, which is also the next point
    gradient_covariance: Array
    inside_trust_region: bool


# From the covariances of position and gradient to the largest ratio of an error to its tolerance.
Shortfall = Callable[[Array, Array], float]


def pool(history: Sequence[Measurement], centre: Array, hessian: Array) -> Pooled:
    size = len(centre)
    # A soft mode is a difference of stiff ones, so its curvature is known no better than a part of theirs.
    scale = hessian + 0.1 * np.trace(hessian) / size * np.eye(size)
    offsets = np.array([step.position for step in history]) - centre
    products = _CURVATURE_ERROR**2 / size * offsets @ scale @ offsets.T
    remainder = np.diag(np.diag(products) * np.square(offsets).sum(axis=1) / _ANHARMONIC_LENGTH**2)
    covariance = block_diag(*(step.covariance for step in history)) + np.kron(products + remainder, scale)
    design = np.tile(np.eye(size), (len(history), 1))
    weighted = np.linalg.solve(covariance + 1e-20 * np.eye(len(covariance)), design).T
    pooled = np.linalg.inv(weighted @ design)
    return Pooled(
        pooled @ weighted @ np.concatenate([step.gradient - step.guide for step in history]), pooled
    )


def propose(history: Sequence[Measurement], guide: Gradient, hessian: Array) -> Proposal:
    last, compliance = history[-1], np.linalg.inv(hessian)

    def surrogate(position: Array) -> Array:
        return guide(position) + pool(history, position, hessian).difference

    here = pool(history, last.position, hessian)
    # The guide's minimum need only be found to well within the noise, along the stiffest mode too.
    tolerance = max(0.3 * np.sqrt(np.linalg.eigvalsh(compliance @ here.covariance @ compliance).min()), 1e-4)
    minimum = minimise(
        surrogate, last.position, hessian, tolerance, TRUST_RADIUS, last.guide + here.difference
    )
    covariance = pool(history, minimum.position, hessian).covariance
    noise = compliance @ covariance @ compliance
    return Proposal(
        Average(minimum.position, 0 * last.position, noise, len(history)), covariance, minimum.found
    )


def has_converged(proposal: Proposal, shortfall: Shortfall) -> bool:
    # The first measurement is made at the guide's minimum; only a second one tests the surrogate.
    tested = proposal.inside_trust_region and proposal.average.steps > 1
    return tested and shortfall(proposal.average.noise, proposal.gradient_covariance) <= 1


def tightening(proposal: Proposal, last: Measurement, hessian: Array, shortfall: Shortfall) -> float:
    """The next measurement's error bars over the last one's: just enough to finish, if in reach."""
    if not proposal.inside_trust_region:
        return 1.0
    compliance, precision = np.linalg.inv(hessian), np.linalg.inv(proposal.gradient_covariance)
    extra = np.linalg.inv(last.covariance + 1e-20 * np.eye(len(hessian)))
    for factor in np.geomspace(2.0, 1 / _FASTEST_TIGHTENING**3, 60):
        covariance = np.linalg.inv(precision + extra / factor**2)
        if shortfall(compliance @ covariance @ compliance, covariance) < 0.95:
            break
    # Equal ratios in the remaining steps leave most of the cost to the last.
    steps = max(1, np.ceil(-np.log(factor) / np.log(_FASTEST_TIGHTENING)))
    return float(min(factor * _FASTEST_TIGHTENING ** (steps - 1), max(factor, 1.0)))
