"""What the loop of a relaxation asks of an optimiser."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from pwafqmc.method.effort import SHEAR_LEVERAGE
from pwafqmc.method.targets import Targets
from pwafqmc.method.tolerance import tolerance_of
from pwafqmc.optimize.averaging import Measurement
from pwafqmc.optimize.convergence import Verdict
from pwafqmc.optimize.fssd import Point
from pwafqmc.optimize.precision import shortfall
from pwafqmc.optimize.surrogate import Proposal, Shortfall
from pwafqmc.runs.records import Check, Run, Setup, Step
from pwafqmc.settings.schema import RelaxSettings
from pwafqmc.support.arrays import STRESS, Array

_FEWEST_BLOCKS_IN_A_ROUGH_STEP = 4
_SHORTEST_HISTORY = 60
_BOND_STIFFNESS = 20.0  # eV/Angstrom^2


def rough(targets: Targets, walks: int = 1) -> Targets:
    """For a step that is pooled with others, so that its own error bars may be rough."""
    return replace(targets, fewest_blocks=max(_FEWEST_BLOCKS_IN_A_ROUGH_STEP // walks, 1))


@dataclass(frozen=True)
class Optimiser(ABC):
    settings: RelaxSettings
    modulus_gpa: float | None = None  # in place of the one that is typical of the valence density
    dense_runs_per_step: ClassVar[float]
    # Then steps share their samples for error bars, and their converged DFT.
    takes_many_steps: ClassVar[bool]

    @abstractmethod
    def typical_targets(self, setup: Setup) -> list[Targets]:
        """One for each step, from a start near the minimum."""

    @abstractmethod
    def needs_minimum(self, run: Run, step: int) -> bool: ...

    @abstractmethod
    def first_position(self, run: Run) -> Array: ...

    @abstractmethod
    def targets(self, run: Run, step: int, point: Point) -> Targets: ...

    @abstractmethod
    def propose(
        self, run: Run, step: int, point: Point, measurement: Measurement, threads: int
    ) -> tuple[Point, Proposal | None]:
        """Where the measurement at `point` leads."""

    @abstractmethod
    def judge(self, run: Run, step: int, recent: Sequence[Step]) -> tuple[Verdict, Targets]:
        """Also the targets that the verdict holds for."""

    @abstractmethod
    def is_converged(self, run: Run, check: Check) -> bool:
        """By the present settings, which may ask for more than those that the check was made with."""

    @abstractmethod
    def seconds_left(self, run: Run, check: Check) -> float: ...

    @abstractmethod
    def describe_stage(self, stage: int) -> str:
        """Empty if there are no stages."""

    @property
    def final_targets(self) -> Targets:
        return self.targets_within(self.settings.force_error, self.settings.stress_error_gpa)

    def targets_within(self, force_error: float | None, stress_error_gpa: float | None) -> Targets:
        return Targets(force_error, stress_error_gpa, self.settings.max_seconds).for_relaxing(
            self.settings.relax
        )

    def shortfall(self, setup: Setup, position: Array) -> Shortfall:
        tolerance = tolerance_of(self.settings, setup.scheme)
        goal = self.final_targets.goal(len(setup.crystal))
        limits = (tolerance.lattice_percent, tolerance.positions_angstrom) if tolerance else None
        return shortfall(setup.coordinates, position, limits, goal.errors[1:])

    def modulus(self, setup: Setup) -> float:
        """In GPa."""
        return self.modulus_gpa or setup.scheme.main.typical_modulus_gpa(setup.crystal)

    def pooled_targets(self, setup: Setup) -> Targets:
        """What the tolerance will ask for, from typical stiffnesses."""
        if not (tolerance := tolerance_of(self.settings, setup.scheme)):
            return self.final_targets
        force = tolerance.positions_angstrom and _BOND_STIFFNESS * tolerance.positions_angstrom
        shears = len(setup.axes) > 1 and np.linalg.matrix_rank(setup.axes[:, STRESS], 1e-6) > 1
        stiffness = 3 * self.modulus(setup) / (SHEAR_LEVERAGE if shears else 1)
        stress = tolerance.lattice_percent and stiffness * tolerance.lattice_percent / 100
        return self.targets_within(force, stress)

    def recent_steps(self, run: Run, last: int) -> list[Step]:
        """Older steps tell nothing more, and leaving them out keeps the cost of a step flat."""
        count = max(_SHORTEST_HISTORY, 2 * self.settings.averaging_steps, 2 * len(run.setup.axes))
        return [run.step(number) for number in range(max(1, last - count + 1), last + 1)]
