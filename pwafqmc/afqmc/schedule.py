"""How a walk is laid out in imaginary time, and when it may stop."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import ceil
from typing import Literal

import numpy as np

from pwafqmc.afqmc.results import RELIABLE_BLOCKS
from pwafqmc.afqmc.weights import PathRestoration
from pwafqmc.lanes import LANES
from pwafqmc.support.arrays import Array

# Back-propagation; the energy's slope along every deformation; or the pressure alone from the slope.
Estimator = Literal["backprop", "slopes", "corrected"]

# The shadows' weights look back this many times the back-propagation time.
_MEMORY = 1.5
# In 1/Ha: most of a local energy's noise is new after this long.
_ENERGY_INTERVAL = 0.5
# One back-propagated path serves several measurements, at these multiples of the back-propagation time.
_LENGTHS_ALONG_A_PATH = (1.25, 1.0, 0.75)
# A measurement's cost grows as the square of the orbitals, and past this many outweighs what it adds.
_MOST_ORBITALS_FOR_SEVERAL = 8
_MEASURED_IN_A_PROJECTION = 10.0  # 1/Ha
# The least time between intermediate measurements in 1/Ha, and the part of a path that they cover.
_INTERMEDIATE_INTERVAL = 0.19
_INTERMEDIATE_PART = 0.65


def path_lengths(electrons: int, timestep: float, backprop_time: float) -> tuple[int, ...]:
    multiples = _LENGTHS_ALONG_A_PATH if electrons <= 2 * _MOST_ORBITALS_FOR_SEVERAL else (1.0,)
    return tuple(
        sorted({max(1, round(multiple * backprop_time / timestep)) for multiple in multiples}, reverse=True)
    )


@dataclass(frozen=True)
class WalkPlan:
    timestep: float
    groups: int
    lengths: tuple[int, ...]  # steps of back-propagation, longest first
    restoration: PathRestoration
    textbook: bool = False  # the Taylor propagator in place of the normal-ordered one
    mixed_only: bool = False  # the energy alone
    estimator: Estimator = "backprop"
    smooths_shear: bool = False  # and the forces, by intermediate measurements: see `Walkers`
    pace: float = 1.0  # how many times as fast as usual a local energy forgets its past

    @classmethod
    def for_cell(
        cls,
        electrons: int,
        timestep: float,
        walkers: int,
        backprop_time: float,
        restoration: PathRestoration,
        estimator: Estimator,
    ) -> "WalkPlan":
        lengths = path_lengths(electrons, timestep, backprop_time)
        lengths = (lengths[len(lengths) // 2],) if estimator == "slopes" else lengths
        return cls(timestep, ceil(walkers / LANES), lengths, restoration, estimator=estimator)

    @property
    def window_time(self) -> float:
        return self.lengths[0] * self.timestep

    @property
    def back_propagates(self) -> bool:
        return not self.mixed_only and self.estimator != "slopes"

    @property
    def back_propagates_pressure(self) -> bool:
        return not self.mixed_only and self.estimator == "backprop"

    @property
    def memory(self) -> int:
        """In steps."""
        return max(round(_MEMORY * float(np.mean(self.lengths)) / self.pace), 1)

    @property
    def energies_in_a_window(self) -> float:
        """For slopes. Each takes time, so they do not keep up with the whole pace."""
        return float(self.window_time / _ENERGY_INTERVAL * self.pace**0.5)

    @property
    def averages_along_path(self) -> bool:
        return self.smooths_shear and self.back_propagates and len(self.lengths) == 1

    def intermediate_steps(self, stops: Sequence[int]) -> list[int]:
        """Which of those steps of a window get an intermediate measurement."""
        if not self.averages_along_path:
            return []
        chosen = [0]
        for stop in stops:
            if (
                chosen[-1] + _INTERMEDIATE_INTERVAL / self.timestep
                <= stop
                <= _INTERMEDIATE_PART * self.lengths[0]
            ):
                chosen.append(stop)
        return chosen[1:]

    def for_energy(self) -> "WalkPlan":
        """The energy forgets its past within about 1/Ha, so it is measured that often."""
        return replace(
            self, lengths=(max(1, round(1 / self.timestep)),), mixed_only=True, estimator="backprop"
        )

    def burn_in_windows(self, gap: float) -> int:
        """The trial's slowest errors decay at about the rate of its gap. Any rest is detected and dropped."""
        return ceil(np.clip(2 / max(gap, 1e-9), 5, 20) / self.window_time)

    def short_projection(self, gap: float) -> tuple[int, int]:
        """The windows at which measuring starts and ends, in a walk that keeps returning to its trial."""
        start = max(
            round(np.clip(1 / max(gap, 1e-9), 4, 8) / self.window_time), self.memory // self.lengths[0] + 1
        )
        return start, start + ceil(_MEASURED_IN_A_PROJECTION / self.window_time)


@dataclass(frozen=True, eq=False)
class Goal:
    errors: Array  # the target for each entry of (energy, forces, stress); infinite where there is none
    max_seconds: float = np.inf
    fewest_blocks: int = RELIABLE_BLOCKS
    windows: int | None = None  # a length chosen beforehand, in place of the targets
    forecast: float = 0.0  # of the windows that the targets take, for the time left
    fewest_windows: int = 0  # even past `max_seconds`

    @property
    def fewest_samples(self) -> int:
        return self.windows or max(4 * self.fewest_blocks, self.fewest_windows)

    @property
    def has_targets(self) -> bool:
        return bool(np.isfinite(self.errors).any())

    def shortfall(self, errors: Array) -> float:
        """How many times longer the walk has to be. With no target, it runs to any time limit."""
        if not self.has_targets and np.isfinite(self.max_seconds):
            return np.inf
        return float(np.square(errors / self.errors).max())
