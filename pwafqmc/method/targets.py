"""How precise one evaluation has to be."""

from dataclasses import dataclass, replace
from math import ceil
from typing import NamedTuple

import numpy as np

from pwafqmc.afqmc.results import RELIABLE_BLOCKS
from pwafqmc.afqmc.schedule import Goal
from pwafqmc.afqmc.statistics import FEWEST_FOR_A_REGRESSION
from pwafqmc.settings.schema import AFQMCSettings
from pwafqmc.support.units import FORCE_IN_EV_PER_ANGSTROM, STRESS_IN_GPA

FEWEST_WINDOWS = 2


class Share(NamedTuple):
    """One walk's part in an evaluation."""

    weight: float = 1.0  # in the result
    time: float = 1.0  # which is also its share of the variance, where the total is least
    windows: float = 1.0
    back_propagates_pressure: bool = False
    moves_the_cell: bool = False  # then its pressure counts, with or without a target

    @property
    def leverage(self) -> float:
        """The result's error over this walk's."""
        return float(abs(self.weight) / self.time**0.5)


_WHOLE = Share()


@dataclass(frozen=True)
class Targets:
    """For the result at one geometry. None is not waited for."""

    force_error: float | None  # eV/Angstrom
    stress_error_gpa: float | None
    max_seconds: float | None = None
    fewest_blocks: int = RELIABLE_BLOCKS
    energy_error: float | None = None  # Ha
    windows: float | None = None  # of all its walks, where earlier walks have shown how many the targets take

    @classmethod
    def of(cls, settings: AFQMCSettings) -> "Targets":
        return cls(settings.force_error, settings.stress_error_gpa, settings.max_seconds)

    def scaled(self, factor: float) -> "Targets":
        force, stress = (None if t is None else t * factor for t in (self.force_error, self.stress_error_gpa))
        return replace(self, force_error=force, stress_error_gpa=stress)

    def for_relaxing(self, relax: str) -> "Targets":
        """What is held fixed is not waited for."""
        force, stress = (
            None if relax == "cell" else self.force_error,
            None if relax == "atoms" else self.stress_error_gpa,
        )
        return replace(self, force_error=force, stress_error_gpa=stress)

    def tightening_to(self, wanted: "Targets") -> float:
        """Below one if the wanted targets are tighter."""
        pairs = (self.force_error, wanted.force_error), (self.stress_error_gpa, wanted.stress_error_gpa)
        return min([1.0, *(new / (old or np.inf) for old, new in pairs if new)])

    def goal(self, atoms: int, share: Share = _WHOLE) -> Goal:
        force = (self.force_error or np.inf) / FORCE_IN_EV_PER_ANGSTROM
        stress = (self.stress_error_gpa or np.inf) / STRESS_IN_GPA
        errors = np.array([self.energy_error or np.inf, *[force] * 3 * atoms, *[stress] * 6])
        # Without its control variate, that pressure is biased and several times as noisy.
        regresses = share.back_propagates_pressure and (
            share.moves_the_cell or self.stress_error_gpa is not None
        )
        fewest = FEWEST_FOR_A_REGRESSION if regresses else FEWEST_WINDOWS
        return Goal(
            errors / share.leverage,
            (self.max_seconds or np.inf) * share.time,
            self.fewest_blocks,
            None if self.windows is None else max(ceil(self.windows * share.windows), fewest),
            fewest_windows=fewest,
        )
