"""Minimising a surface that has no noise, from its gradients alone."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import stdtrit

from pwafqmc.support.arrays import Array

Gradient = Callable[[Array], Array]

TYPICAL_STIFFNESS = 0.3  # Ha/Bohr^2, in the optimiser's coordinates
SOFTEST = 0.005  # of the mean stiffness; no mode is taken to be softer
_LONGEST_STEP = 0.3  # Bohr
_DIFFERENCE_STEP = 0.02  # Bohr
_REFERENCE_TOLERANCE = 1e-3  # Bohr
_MAX_ITERATIONS = 100
# One-sided differences leave the sign in doubt of a mode below this share of the mean stiffness.
_DOUBTFUL = 0.05
# In Bohr along such a mode: long against the roughness of plane waves, and short against a bond.
_PROBES = 0.04 * np.array([-3, -2, -1, 1, 2, 3])
_FALSE_ALARMS = 0.005


@dataclass(frozen=True, eq=False)
class Minimum:
    position: Array
    hessian: Array
    found: bool  # False if it lies beyond the radius, or the iterations ran out
    # At a saddle, the directions that lead downhill, as rows from the steepest on, and their curvatures.
    unstable_modes: Array | None = field(default=None, kw_only=True)
    unstable_curvatures: Array | None = field(default=None, kw_only=True)


def minimise(
    gradient: Gradient,
    start: Array,
    hessian: Array,
    tolerance: float,
    radius: float = np.inf,
    gradient_at_start: Array | None = None,
) -> Minimum:
    """Damped BFGS steps, until one is shorter than `tolerance` or leaves `radius` of the start.

    Plane waves come and go as the cell changes, which makes the energy too rough for a line search.
    """
    position, slope = start, gradient(start) if gradient_at_start is None else gradient_at_start
    longest, previous = _LONGEST_STEP, np.zeros_like(start)
    for _ in range(_MAX_ITERATIONS):
        step = -np.linalg.solve(hessian, slope)
        length = float(np.linalg.norm(step))
        if length < tolerance or longest < tolerance:
            return Minimum(position + step * min(1, tolerance / max(length, 1e-30)), hessian, True)
        # Shortening the steps after each reversal settles a minimum that sits on a kink.
        reverses = step @ previous < -0.7 * length * np.linalg.norm(previous)
        longest = (
            min(longest, float(np.linalg.norm(previous))) / 2
            if reverses
            else min(1.5 * longest, _LONGEST_STEP)
        )
        previous = step = step * min(1, longest / length)
        position = position + step
        if (distance := np.linalg.norm(position - start)) > radius:
            return Minimum(start + (position - start) * radius / distance, hessian, False)
        change = gradient(position) - slope
        slope, expected = slope + change, hessian @ step
        # Powell's damping keeps the Hessian positive where the surface is not convex.
        if step @ change < 0.2 * step @ expected:
            mixing = 0.8 * (step @ expected) / (step @ (expected - change))
            change = mixing * change + (1 - mixing) * expected
        hessian = (
            hessian
            + np.outer(change, change) / (step @ change)
            - np.outer(expected, expected) / (step @ expected)
        )
    return Minimum(position, hessian, False)


def finite_difference_hessian(gradient: Gradient, position: Array, length: float = _DIFFERENCE_STEP) -> Array:
    """Positive definite. One-sided differences are good to a few per cent, which is all that is needed."""
    return _positive(*_measured_modes(gradient, position, length))


def minimum_with_curvature(gradient: Gradient, start: Array, hessian: Array) -> Minimum:
    """The minimum that guides an optimiser, with a measured Hessian in place of BFGS's.

    Steps along the gradient never break a symmetry, so they can end on a saddle.
    """
    minimum = minimise(gradient, start, hessian, _REFERENCE_TOLERANCE)
    stiffness, modes = _measured_modes(gradient, minimum.position, _DIFFERENCE_STEP)
    minimum = replace(minimum, hessian=_positive(stiffness, modes))
    if not minimum.found:
        return minimum
    typical = np.abs(stiffness).mean()
    doubtful = modes.T[stiffness < _DOUBTFUL * typical]
    curvatures = np.array([_curvature_if_negative(gradient, minimum.position, mode) for mode in doubtful])
    unstable = [index for index in np.argsort(curvatures) if curvatures[index] < -SOFTEST * typical]
    if not unstable:
        return minimum
    return replace(minimum, unstable_modes=doubtful[unstable], unstable_curvatures=curvatures[unstable])


def _measured_modes(gradient: Gradient, position: Array, length: float) -> tuple[Array, Array]:
    centre = gradient(position)
    rows = np.array([gradient(position + step) - centre for step in length * np.eye(len(position))])
    return np.linalg.eigh((rows + rows.T) / (2 * length))


def _positive(stiffness: Array, modes: Array) -> Array:
    return (modes * np.maximum(np.abs(stiffness), SOFTEST * np.abs(stiffness).mean())) @ modes.T


def _curvature_if_negative(gradient: Gradient, position: Array, mode: Array) -> float:
    """From fits to the slope on both sides, and zero unless it is negative beyond their scatter.

    A cubic sees the hump of a narrow double well. A line sees a wide one through more roughness.
    """
    slopes = np.array([gradient(position + length * mode) @ mode for length in _PROBES])
    for degree in (3, 1):
        coefficients, covariance = np.polyfit(_PROBES, slopes, degree, cov=True)
        curvature, error = coefficients[-2], np.sqrt(covariance[-2, -2])
        if curvature < stdtrit(len(_PROBES) - degree - 1, _FALSE_ALARMS / 2) * error:
            return float(curvature)
    return 0.0
