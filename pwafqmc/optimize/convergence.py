"""Whether a stage has converged: its last steps must circle one structure, with no net force.

The test asks for no visible descent, so it also ends a stage that starts at the minimum.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from pwafqmc.crystal.soap import soap_distances
from pwafqmc.optimize.averaging import Average, Measurement, average, fit_hessian
from pwafqmc.optimize.coordinates import Coordinates
from pwafqmc.optimize.fssd import STAGE_RATIO, Point
from pwafqmc.optimize.smooth import Minimum
from pwafqmc.support.arrays import Array

# From one position to each of several others.
Distances = Callable[[Array, Array], Array]

_CALIBRATION_DRAWS = 24
# A window begins where the steps have come within so many step lengths and error bars of the minimum.
# With fewer error bars than the test of the force allows, a soft mode's noise would throw good steps away.
_REACH, _NOISE_REACH = 2.0, 3.0
_SAME_BASIN = 1.0  # Bohr


@dataclass(frozen=True, eq=False)
class Verdict:
    next_point: Point
    average: Average  # the best estimate so far
    stage_converged: bool
    converged: bool
    distance: float  # between the averages of the window's halves; NaN if the force test came first
    threshold: float


def judge(
    history: Sequence[Measurement],
    proposal: Point,
    stages: int,
    fewest_steps: int,
    distances: Distances,
    reference: Minimum | None = None,
) -> Verdict:
    """Go on to `proposal`, open the next stage at the averaged position, or end the run.

    The curvature comes from the `reference`'s minimum if that is near. Otherwise it is fitted to the steps,
    which leave the soft modes of a large cell too little explored for good error bars.
    """
    stage = history[-1].stage
    steps = [step for step in history if step.stage == stage]
    length, last_stage = proposal.step_length, stage >= stages - 1
    centre = np.mean([step.position for step in steps[-fewest_steps:]], axis=0)
    measured = reference and reference.found and np.linalg.norm(reference.position - centre) < _SAME_BASIN
    hessian = reference.hessian if reference and measured else fit_hessian(history, centre, length)
    window = _window(steps, hessian, length, fewest_steps)
    estimate = average(window, hessian)

    # The error bars need the curvature along every degree of freedom.
    enough = len(window) >= fewest_steps and (not last_stage or measured or len(history) > len(hessian) + 1)
    distance = threshold = np.nan
    if enough and _force_is_zero(estimate, length):
        distance, threshold = _drift(window, estimate, length, distances)
    if not distance <= threshold:
        return Verdict(proposal, estimate, False, False, distance, threshold)
    return Verdict(
        Point.opening(estimate.position, stage + 1, length / STAGE_RATIO),
        estimate,
        True,
        last_stage,
        distance,
        threshold,
    )


def suited_opening(first: Measurement, hessian: Array, length: float, stages: int) -> Point:
    """Where to go on from one measurement at the reference's minimum, whose `hessian` tells the distance.

    Newton's step is taken as far as it stands out from its noise. Stages whose steps are longer than what
    may then be left would only walk away and back, and are skipped. `length` is the first stage's.
    """
    newton = average([first], hessian)
    square, noise = float(newton.shift @ newton.shift), float(np.trace(newton.noise))
    trust = 1 - noise / square if square > noise else 0.0
    position = first.position + trust * (newton.position - first.position)
    untaken = np.linalg.norm(first.position + newton.shift - newton.position)
    left = untaken * trust + np.sqrt(trust * np.trace(newton.covariance))
    stage = max((n for n in range(stages) if left < _REACH * length / STAGE_RATIO**n), default=0)
    return Point.opening(position, stage, length / STAGE_RATIO**stage)


def _window(
    steps: Sequence[Measurement], hessian: Array, length: float, fewest: int
) -> Sequence[Measurement]:
    """The stage without its descent."""
    recent = average(steps[-max(fewest, len(steps) // 2) :], hessian)
    reach = np.hypot(_REACH * length, _NOISE_REACH * np.sqrt(np.trace(recent.noise)))
    near = [np.linalg.norm(step.position - recent.position) < reach for step in steps]
    return steps[near.index(True) :] if any(near) else steps[-1:]


def _wander(estimate: Average, length: float) -> Array:
    """The covariance that noise and the fixed step length explain in a plain mean of positions."""
    count = len(estimate.position)
    return estimate.noise + length**2 / (9 * count) * np.eye(count)


def _force_is_zero(estimate: Average, length: float) -> bool:
    chi_squared = estimate.shift @ np.linalg.solve(_wander(estimate, length), estimate.shift)
    return bool(chi_squared < chdtri(len(estimate.shift), 0.01))


def _drift(
    window: Sequence[Measurement], estimate: Average, length: float, distances: Distances
) -> tuple[float, float]:
    """The distance between the window's halves, and the largest that chance explains.

    SOAP is very flat near a symmetric structure, so the threshold is calibrated in place, on random
    displacements of the size that the two halves would differ by if there were no drift.
    """
    early, late = (half.mean(axis=0) for half in np.array_split(np.array([s.position for s in window]), 2))
    rng = np.random.default_rng(len(window))
    chance = rng.multivariate_normal(np.zeros(len(late)), 4 * _wander(estimate, length), _CALIBRATION_DRAWS)
    measured = distances(late, np.vstack([early, late + chance]))
    return float(measured[0]), float(np.quantile(measured[1:], 0.9))


def soap_between(coordinates: Coordinates, position: Array, others: Array) -> Array:
    return soap_distances(coordinates.crystal(position), [coordinates.crystal(other) for other in others])
