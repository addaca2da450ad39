"""Both optimisers, on a known surface with synthetic noise in its gradient."""

from typing import NamedTuple

import numpy as np

from pwafqmc.arrays import Array
from pwafqmc.optimize import surrogate
from pwafqmc.optimize.averaging import Average, Measurement
from pwafqmc.optimize.convergence import Distances, judge
from pwafqmc.optimize.fssd import STAGE_RATIO, Point, default_first_step, descend, noise_factor
from pwafqmc.optimize.smooth import TYPICAL_STIFFNESS, Gradient, Minimum, minimum_with_curvature

_STAGES, _AVERAGING_STEPS = 2, 8


class Surface(NamedTuple):
    gradient: Gradient
    guide: Gradient
    size: int

    def measure(self, position: Array, noise: float, rng: np.random.Generator, stage: int = 0) -> Measurement:
        gradient = self.gradient(position) + noise * rng.normal(size=self.size)
        return Measurement(position, gradient, noise**2 * np.eye(self.size), self.guide(position), stage)


class Result(NamedTuple):
    average: Average
    converged: bool
    history: list[Measurement]

    @property
    def noises(self) -> Array:
        return np.sqrt([step.covariance[0, 0] for step in self.history])


def _euclidean(position: Array, others: Array) -> Array:
    return np.linalg.norm(others - position, axis=1)


def _guide_minimum(surface: Surface, start: Array) -> Minimum:
    return minimum_with_curvature(surface.guide, start, TYPICAL_STIFFNESS * np.eye(surface.size))


def run_fssd(
    surface: Surface,
    start: Array,
    noise: float,
    rng: np.random.Generator,
    distances: Distances = _euclidean,
    max_steps: int = 100,
) -> Result:
    """`noise` is that of one step in the last stage."""
    point, history = Point.opening(start, 0, default_first_step(surface.size)), []
    guide = None
    while True:
        if point.stage == _STAGES - 1 and not guide:
            guide = _guide_minimum(surface, point.position)
        history.append(
            surface.measure(point.position, noise * noise_factor(point.stage, _STAGES), rng, point.stage)
        )
        verdict = judge(
            history, descend(point, history[-1].gradient), _STAGES, _AVERAGING_STEPS, distances, guide
        )
        point = verdict.next_point
        if verdict.converged or len(history) == max_steps:
            return Result(verdict.average, verdict.converged, history)


def run_surrogate(
    surface: Surface, start: Array, noise: float, rng: np.random.Generator, max_steps: int = 20
) -> Result:
    """`noise` is the goal for the pooled gradient."""

    def shortfall(_: Array, covariance: Array) -> float:
        return float(np.sqrt(np.diag(covariance).max()) / noise)

    guide = _guide_minimum(surface, start)
    position, hessian, target, history = guide.position, guide.hessian, STAGE_RATIO * noise, []
    while True:
        history.append(surface.measure(position, target, rng))
        proposal = surrogate.propose(history, surface.guide, hessian)
        converged = surrogate.has_converged(proposal, shortfall)
        if converged or len(history) == max_steps:
            return Result(proposal.average, converged, history)
        position, target = (
            proposal.average.position,
            target * surrogate.tightening(proposal, history[-1], hessian, shortfall),
        )
