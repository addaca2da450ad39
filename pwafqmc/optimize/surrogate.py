"""The DFT-guided optimiser: relax on the reference's surface plus the measured difference of gradients.

That difference d(x) is small and smooth. Near a point y it is taken as d(y) + M (x - y) + a remainder,
with M and the remainder random and of a set size. Generalised least squares then pools all measurements
into d(y): each counts by its effort and by how far from y it was made.

A walk's covariance is rough, and singular if it has fewer blocks than there are coordinates. Weights from
its inverse would trust the directions where it is small by chance. So they come from one smoothed
covariance, and the measured ones are only carried through them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from pwafqmc.optimize.averaging import Average, Measurement
from pwafqmc.optimize.smooth import Gradient, minimise
from pwafqmc.support.arrays import Array

TRUST_RADIUS = 0.3  # Bohr
# The size of M over the reference's Hessian, and the distance in Bohr at which the remainder matches it.
_CURVATURE_ERROR, _ANHARMONIC_LENGTH = 0.2, 0.5
# The targets tighten at most this much from one measurement to the next, so little is spent far away.
_FASTEST_TIGHTENING = 3.0
_AIM = 0.95  # of the tolerance, since just missing it costs a whole step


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
    size, efforts = len(centre), np.array([step.effort for step in history])
    from_distance = _covariance_from_distance(np.array([step.position for step in history]) - centre, hessian)
    smoothed = np.kron(np.diag(1 / efforts), _covariance_at_unit_effort(history)) + from_distance
    design = np.tile(np.eye(size), (len(history), 1))
    weighted = np.linalg.solve(smoothed + 1e-20 * np.eye(len(smoothed)), design).T
    weights = np.linalg.solve(weighted @ design, weighted)
    measured = block_diag(*(step.covariance for step in history)) + from_distance
    differences = np.concatenate([step.gradient - step.reference for step in history])
    return Pooled(weights @ differences, weights @ measured @ weights.T)


def _covariance_from_distance(offsets: Array, hessian: Array) -> Array:
    """Of M (x - y) and the remainder, among all measurements."""
    size = len(hessian)
    # A soft mode is a difference of stiff ones, so its curvature is known no better than a part of theirs.
    scale = hessian + 0.1 * np.trace(hessian) / size * np.eye(size)
    products = _CURVATURE_ERROR**2 / size * offsets @ scale @ offsets.T
    remainder = np.diag(np.diag(products) * np.square(offsets).sum(axis=1) / _ANHARMONIC_LENGTH**2)
    return np.kron(products + remainder, scale)


def _covariance_at_unit_effort(history: Sequence[Measurement]) -> Array:
    """Half way from the measured one to a multiple of the identity."""
    mean = np.average([s.effort * s.covariance for s in history], axis=0, weights=[s.effort for s in history])
    return np.asarray(mean + np.trace(mean) / len(mean) * np.eye(len(mean))) / 2


def propose(history: Sequence[Measurement], reference: Gradient, hessian: Array) -> Proposal:
    last, compliance = history[-1], np.linalg.inv(hessian)

    def surrogate(position: Array) -> Array:
        return reference(position) + pool(history, position, hessian).difference

    here = pool(history, last.position, hessian)
    # The reference's minimum need only be found to well within the noise, along the stiffest mode too.
    tolerance = max(0.3 * np.sqrt(np.diag(here.covariance).mean()) / np.linalg.eigvalsh(hessian).max(), 1e-4)
    minimum = minimise(
        surrogate, last.position, hessian, tolerance, TRUST_RADIUS, last.reference + here.difference
    )
    covariance = pool(history, minimum.position, hessian).covariance
    noise = compliance @ covariance @ compliance
    return Proposal(
        Average(minimum.position, 0 * last.position, noise, len(history)), covariance, minimum.found
    )


def has_converged(proposal: Proposal, shortfall: Shortfall) -> bool:
    # The first measurement is made at the reference's minimum; only a second one tests the surrogate.
    tested = proposal.inside_trust_region and proposal.average.steps > 1
    return tested and shortfall(proposal.average.noise, proposal.gradient_covariance) <= 1


def tightening(proposal: Proposal, last: Measurement, hessian: Array, shortfall: Shortfall) -> float:
    """The next measurement's error bars over the last one's: just enough to finish, if in reach."""
    if not proposal.inside_trust_region:
        return 1.0
    compliance = np.linalg.inv(hessian)
    pooled = shortfall(proposal.average.noise, proposal.gradient_covariance)
    alone = shortfall(compliance @ last.covariance @ compliance, last.covariance)
    # Inverse variances add.
    missing = max(_AIM**-2 - max(pooled, 1e-9) ** -2, 1e-9)
    factor = np.clip(missing**-0.5 / max(alone, 1e-9), _FASTEST_TIGHTENING**-3, 2.0)
    # The steps that remain tighten by equal ratios, which leaves most of the cost to the last.
    return float(factor ** (1 / max(1, np.ceil(-np.log(factor) / np.log(_FASTEST_TIGHTENING)))))
