"""Fixed step-size descent with staged error targeting (FSSD x SET).

    d <- (F + alpha d) / (1 + alpha),    alpha = 1/e,    x <- x + L d / |d|

Each stage restarts d from the previous stage's averaged position, with a smaller step L and less noise.
"""

from dataclasses import dataclass, replace

import numpy as np

from pwafqmc.support.arrays import Array

_MOMENTUM = 1 / np.e
STAGE_RATIO = 4.0


@dataclass(frozen=True, eq=False)
class Point:
    """Where the next forces are to be measured."""

    position: Array
    direction: Array
    stage: int
    step_length: float  # Bohr

    @classmethod
    def opening(cls, position: Array, stage: int, step_length: float) -> "Point":
        return cls(position, np.zeros_like(position), stage, step_length)


def default_first_step(degrees_of_freedom: int) -> float:
    return 0.05 * degrees_of_freedom**0.5 + 0.03


def noise_factor(stage: int, stages: int) -> float:
    """A stage's error targets over those of the last stage."""
    return STAGE_RATIO ** max(stages - 1 - stage, 0)


def descend(point: Point, gradient: Array) -> Point:
    direction = (-gradient + _MOMENTUM * point.direction) / (1 + _MOMENTUM)
    norm = np.linalg.norm(direction)
    step = point.step_length * direction / norm if norm > 0 else 0.0
    return replace(point, position=point.position + step, direction=direction)
