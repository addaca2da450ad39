"""The optimisers, on a known surface with synthetic noise in its gradient."""

from functools import partial
from typing import NamedTuple

import numpy as np

from benchmarks.optimisation import published
from pwafqmc.optimize import surrogate
from pwafqmc.optimize.averaging import Average, Measurement
from pwafqmc.optimize.convergence import Distances, judge, suited_opening
from pwafqmc.optimize.fssd import STAGE_RATIO, Point, default_first_step, descend, noise_factor
from pwafqmc.optimize.smooth import TYPICAL_STIFFNESS, Gradient, Minimum, minimum_with_curvature
from pwafqmc.support.arrays import Array

_STAGES, _AVERAGING_STEPS, _FEWEST_BLOCKS = 2, 8, 4
_MOST_STEPS = 100


def _blocks(noise: float, loosest: float) -> int:
    return round(_FEWEST_BLOCKS * max(loosest / noise, 1) ** 2)


class Surface(NamedTuple):
    gradient: Gradient
    reference: Gradient
    size: int

    def noisy_gradient(self, position: Array, noise: float, rng: np.random.Generator) -> Array:
        return self.gradient(position) + noise * rng.normal(size=self.size)

    def measure(
        self, position: Array, noise: float, loosest: float, rng: np.random.Generator, stage: int = 0
    ) -> Measurement:
        """The covariance is estimated as a walk's is, from few blocks at the `loosest` noise."""
        blocks = noise * rng.normal(size=(_blocks(noise, loosest), self.size))
        gradient, covariance = self.noisy_gradient(position, noise, rng), blocks.T @ blocks / len(blocks)
        return Measurement(position, gradient, covariance, self.reference(position), stage, noise**-2)


class Result(NamedTuple):
    position: Array
    covariance: Array | None  # None from an optimiser that gives no error bars
    converged: bool
    noises: Array  # of each step
    samples: float = np.inf  # the blocks behind the covariance

    @classmethod
    def of(cls, average: Average, converged: bool, history: list[Measurement]) -> "Result":
        noises = np.array([step.effort**-0.5 for step in history])
        samples = sum(_blocks(noise, noises[0]) for noise in noises[-average.steps :])
        return cls(average.position, average.covariance, converged, noises, samples)


def _euclidean(position: Array, others: Array) -> Array:
    return np.linalg.norm(others - position, axis=1)


def _guide_minimum(surface: Surface, start: Array) -> Minimum:
    return minimum_with_curvature(surface.reference, start, TYPICAL_STIFFNESS * np.eye(surface.size))


def run_fssd(
    surface: Surface,
    start: Array,
    noise: float,
    rng: np.random.Generator,
    distances: Distances = _euclidean,
    max_steps: int = _MOST_STEPS,
) -> Result:
    """`noise` is that of one step in the last stage."""
    point, history = Point.opening(start, 0, default_first_step(surface.size)), []
    guide = None
    while True:
        if point.stage == _STAGES - 1 and not guide:
            guide = _guide_minimum(surface, point.position)
        target, loosest = (noise * noise_factor(stage, _STAGES) for stage in (point.stage, 0))
        history.append(surface.measure(point.position, target, loosest, rng, point.stage))
        verdict = judge(
            history, descend(point, history[-1].gradient), _STAGES, _AVERAGING_STEPS, distances, guide
        )
        point = verdict.next_point
        if verdict.converged or len(history) == max_steps:
            return Result.of(verdict.average, verdict.converged, history)


def run_fssd_from_guide(surface: Surface, noise: float, rng: np.random.Generator, suited: bool) -> Result:
    """As a relaxation runs by default, with a first step that is `suited` to the distance or not."""
    guide = _guide_minimum(surface, np.zeros(surface.size))
    point, history = Point.opening(guide.position, 0, default_first_step(surface.size)), []
    while True:
        target, loosest = (noise * noise_factor(stage, _STAGES) for stage in (point.stage, 0))
        history.append(surface.measure(point.position, target, loosest, rng, point.stage))
        if suited and len(history) == 1:
            point = suited_opening(history[0], guide.hessian, point.step_length, _STAGES)
            continue
        fewest = _AVERAGING_STEPS // (1 + (point.stage < _STAGES - 1))
        verdict = judge(history, descend(point, history[-1].gradient), _STAGES, fewest, _euclidean, guide)
        point = verdict.next_point
        if verdict.converged or len(history) == _MOST_STEPS:
            return Result.of(verdict.average, verdict.converged, history)


def run_published_fssd(surface: Surface, start: Array, noise: float, rng: np.random.Generator) -> Result:
    position, length, noises, converged = start, default_first_step(surface.size), [], True
    for stage in range(_STAGES):
        scatter = noise * noise_factor(stage, _STAGES)
        position, steps, ended = published.run_stage(
            partial(surface.noisy_gradient, noise=scatter, rng=rng), Point.opening(position, stage, length)
        )
        length, noises, converged = length / STAGE_RATIO, noises + [scatter] * steps, converged and ended
    return Result(position, None, converged, np.array(noises))


def run_surrogate(
    surface: Surface, start: Array, noise: float, rng: np.random.Generator, max_steps: int = 20
) -> Result:
    """`noise` is the goal for the pooled gradient."""

    def shortfall(_: Array, covariance: Array) -> float:
        return float(np.sqrt(np.diag(covariance).max()) / noise)

    guide = _guide_minimum(surface, start)
    position, hessian, target, history = guide.position, guide.hessian, STAGE_RATIO * noise, []
    while True:
        history.append(surface.measure(position, target, STAGE_RATIO * noise, rng))
        proposal = surrogate.propose(history, surface.reference, hessian)
        converged = surrogate.has_converged(proposal, shortfall)
        if converged or len(history) == max_steps:
            return Result.of(proposal.average, converged, history)
        position, target = (
            proposal.average.position,
            target * surrogate.tightening(proposal, history[-1], hessian, shortfall),
        )
