"""Where the minimum is, and how well that is known, from the steps that circle it.

Fixed steps never settle: in one dimension they hop among points a step apart, and their mean can miss
the minimum by half a step. So the mean position x is moved by the mean gradient g, to x - H^-1 g.
The error bars are those of g, carried through the same H.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pwafqmc.optimize.smooth import TYPICAL_STIFFNESS
from pwafqmc.support.arrays import Array

# The relative error allowed for in the reference's curvature.
_CURVATURE_ERROR = 0.2
# Anharmonicity and few steps make a fit invent soft modes, so none may be below this part of the typical one.
_SOFTEST = 0.05
# In Bohr. A longer shift is a wild extrapolation from steps that are still descending.
_LONGEST_SHIFT = 0.3


@dataclass(frozen=True, eq=False)
class Measurement:
    position: Array
    gradient: Array
    covariance: Array  # of the gradient
    reference: Array  # the gradient of a similar surface that has no noise
    stage: int
    effort: float = 1.0  # in proportion to the samples behind the gradient


@dataclass(frozen=True, eq=False)
class Average:
    position: Array
    shift: Array  # from the plain mean to the minimum
    noise: Array  # the covariance of `position` that the gradients' noise causes
    steps: int

    @property
    def covariance(self) -> Array:
        return self.noise + _CURVATURE_ERROR**2 * np.outer(self.shift, self.shift)


def average(window: Sequence[Measurement], hessian: Array) -> Average:
    """By each step's precision: one that was too short would set the noise of a plain mean."""
    compliance, covariances = np.linalg.inv(hessian), np.array([step.covariance for step in window])
    weights = 1 / np.maximum(np.trace(covariances, axis1=1, axis2=2), 1e-100)
    weights /= weights.sum()
    shift = -compliance @ (weights @ [step.gradient for step in window])
    noise = compliance @ np.tensordot(weights**2, covariances, 1) @ compliance
    applied = shift * _LONGEST_SHIFT / max(np.linalg.norm(shift), _LONGEST_SHIFT)
    return Average(weights @ [step.position for step in window] + applied, shift, noise, len(window))


def fit_hessian(history: Sequence[Measurement], centre: Array, step_length: float) -> Array:
    """The symmetric least-squares fit to the reference's gradients, which trusts steps near `centre` most."""
    positions, gradients = np.array([s.position for s in history]), np.array([s.reference for s in history])
    # Anharmonicity grows as the square of the distance.
    weights = 1 / (np.square(positions - centre).sum(axis=1) + step_length**2)
    x, g = (
        (values - np.average(values, 0, weights**2)) * weights[:, None] for values in (positions, gradients)
    )
    spread = max(np.square(x).sum(), 1e-30)
    typical = max(np.sqrt(np.square(g).sum() / spread), 1e-6) if len(history) > 1 else TYPICAL_STIFFNESS
    # Directions that no step has explored fall back on the typical stiffness.
    prior = 1e-2 * spread / len(centre) * np.eye(len(centre))
    extents, axes = np.linalg.eigh(x.T @ x + prior)
    products = axes.T @ (x.T @ g + g.T @ x + 2 * typical * prior) @ axes
    stiffness, modes = np.linalg.eigh(axes @ (products / np.add.outer(extents, extents)) @ axes.T)
    return (modes * np.maximum(stiffness, _SOFTEST * typical)) @ modes.T
