"""How a walk is laid out in imaginary time, and when it may stop."""

from dataclasses import dataclass, replace
from math import ceil

import numpy as np

from pwafqmc.afqmc.engine import LANES
from pwafqmc.afqmc.results import RELIABLE_BLOCKS
from pwafqmc.afqmc.weights import PathRestoration
from pwafqmc.arrays import Array

# One back-propagated path serves several measurements, at these multiples of the back-propagation time.
_LENGTHS_ALONG_A_PATH = (1.25, 1.0, 0.75)
# A measurement's cost grows as the square of the orbitals, and past this many outweighs what it adds.
_MOST_ORBITALS_FOR_SEVERAL = 8


@dataclass(frozen=True)
class WalkPlan:
    timestep: float
    groups: int
    lengths: tuple[int, ...]  # steps of back-propagation, longest first
    restoration: PathRestoration
    textbook: bool = False  # the Taylor propagator in place of the normal-ordered one
    mixed_only: bool = False  # no back-propagation: cheaper, and unbiased in the energy alone

    @classmethod
    def for_cell(
        cls, electrons: int, timestep: float, walkers: int, backprop_time: float, restoration: PathRestoration
    ) -> "WalkPlan":
        multiples = _LENGTHS_ALONG_A_PATH if electrons <= 2 * _MOST_ORBITALS_FOR_SEVERAL else (1.0,)
        lengths = {max(1, round(multiple * backprop_time / timestep)) for multiple in multiples}
        return cls(timestep, ceil(walkers / LANES), tuple(sorted(lengths, reverse=True)), restoration)

    @property
    def window_time(self) -> float:
        return self.lengths[0] * self.timestep

    def for_energy(self) -> "WalkPlan":
        """The energy forgets its past within about 1/Ha, so it is measured that often."""
        return replace(self, lengths=(max(1, round(1 / self.timestep)),), mixed_only=True)

    def burn_in_windows(self, gap: float) -> int:
        """The trial's slowest errors decay at about the rate of its gap. Any rest is detected and dropped."""
        return ceil(np.clip(2 / max(gap, 1e-9), 5, 20) / self.window_time)


@dataclass(frozen=True, eq=False)
class Goal:
    errors: Array  # the target for each entry of (energy, forces, stress); infinite where there is none
    max_seconds: float = np.inf
    fewest_blocks: int = RELIABLE_BLOCKS

    @property
    def fewest_samples(self) -> int:
        return 4 * self.fewest_blocks

    @property
    def has_targets(self) -> bool:
        return bool(np.isfinite(self.errors).any())

    def shortfall(self, errors: Array) -> float:
        """How many times longer the walk has to be. With no target, it runs to any time limit."""
        if not self.has_targets and np.isfinite(self.max_seconds):
            return np.inf
        return float(np.square(errors / self.errors).max())
