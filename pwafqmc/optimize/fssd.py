"""Fixed step-size descent with staged error targeting (FSSD x SET).

    d <- (F + alpha d) / (1 + alpha),    alpha = 1/e,    x <- x + L d / |d|

Each stage restarts d from the previous stage's averaged position, with a smaller step L and less noise.
"""

from dataclasses import dataclass, replace

import numpy as np

from pwafqmc.arrays import Array

_MOMENTUM = 1 / np.e
STAGE_RATIO = 4.0


@dataclass(frozen=True, eq=False)
class Point:
    """Where the next forces are to be measured."""

    position: Array
    direction: Array
    stage: int

    @classmethod
    def opening(cls, position: Array, stage: int) -> "Point":
        return cls(position, np.zeros_like(position), stage)


@dataclass(frozen=True)
class Schedule:
    first_step: float  # Bohr
    stages: int

    def step_length(self, stage: int) -> float:
        return self.first_step / STAGE_RATIO**stage

    def noise_factor(self, stage: int) -> float:
        """A stage's error targets over those of the last stage."""
        return STAGE_RATIO ** (self.stages - 1 - stage)


def descend(point: Point, gradient: Array, step_length: float) -> Point:
    direction = (-gradient + _MOMENTUM * point.direction) / (1 + _MOMENTUM)
    norm = np.linalg.norm(direction)
    step = step_length * direction / norm if norm > 0 else 0.0
    return replace(point, position=point.position + step, direction=direction)
