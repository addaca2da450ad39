"""What a relaxation stores, and where."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

from pwafqmc.afqmc.results import WalkResult
from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.geometries import Geometries
from pwafqmc.method.calculations import Calculation
from pwafqmc.method.evaluation import Evaluation
from pwafqmc.method.scheme import Scheme
from pwafqmc.method.targets import Targets
from pwafqmc.method.terms import FrozenCore, Thermal
from pwafqmc.optimize.averaging import Average, Measurement
from pwafqmc.optimize.coordinates import Coordinates
from pwafqmc.optimize.fssd import Point
from pwafqmc.optimize.holding import HeldCell
from pwafqmc.optimize.smooth import Minimum
from pwafqmc.optimize.surrogate import Proposal
from pwafqmc.runs.storage import load
from pwafqmc.support.arrays import Array


@dataclass(frozen=True, eq=False)
class Setup:
    """structure.h5: all that a run needs, so that it never reads the user's files again."""

    name: str
    input_hashes: dict[str, Any]
    seed: int
    crystal: Crystal
    axes: Array  # of the optimiser's coordinates
    scheme: Scheme
    held: HeldCell | None = None
    basis: Array | None = None  # the user's vectors in the crystal's, where theirs were skewed
    notes: tuple[str, ...] = ()  # on the structure
    pressure: float = 0.0  # Ha/Bohr^3
    input_temperature_k: float | None = None  # that the file states

    @cached_property
    def coordinates(self) -> Coordinates:
        return Coordinates(self.crystal, self.axes, self.held, self.pressure)

    @property
    def provenance(self) -> dict[str, Any]:
        return {"settings": {**self.scheme.settings, "seed": self.seed}, "input_hashes": self.input_hashes}


@dataclass(frozen=True, eq=False)
class Nearby:
    """The reference DFT is an earlier step's, plus a row of changes for each of its calculations."""

    step: int
    changes: Array


@dataclass(frozen=True, eq=False)
class Interpolation:
    """RPA's vectors, from those of these earlier steps."""

    steps: tuple[int, ...]
    vectors: dict[str, Array]


@dataclass(frozen=True, eq=False)
class Task:
    """One evaluation: a relaxation's step, or a study's point."""

    label: str
    geometries: Geometries
    scheme: Scheme
    targets: Targets
    seed: int
    stream: tuple[int, ...]  # sets it apart from every other task with that seed
    input_hashes: dict[str, Any]
    dft_only: bool = False
    nearby: Nearby | None = None
    interpolation: Interpolation | None = None
    noise: tuple[float, ...] = ()  # the last step's

    @property
    def provenance(self) -> dict[str, Any]:
        keys = "force_error", "stress_error_gpa", "max_seconds"
        settings = self.scheme.settings | {key: getattr(self.targets, key) for key in keys}
        return {"settings": settings | {"seed": self.seed}, "input_hashes": self.input_hashes}

    @property
    def calculations(self) -> dict[str, Calculation]:
        """Those that it runs beside its walks."""
        if self.dft_only:
            return self.scheme.reference
        return {
            name: each.near_another() if self.nearby else each
            for name, each in self.scheme.calculations.items()
            if not (self.nearby and each.in_reference) and not (self.interpolation and each.interpolated)
        }


@dataclass(frozen=True, eq=False)
class FinishedWalk:
    """afqmc-<number>.h5"""

    result: WalkResult
    targets: Targets


@dataclass(frozen=True, eq=False)
class Residuals:
    rows: Array  # one walk's samples, less DFT on the same plane waves


@dataclass(frozen=True, eq=False)
class Step:
    """step.h5: the corrected forces and stress at one geometry, and where they lead."""

    crystal: Crystal
    evaluation: Evaluation
    targets: Targets
    measurement: Measurement
    proposal: Point
    surrogate: Proposal | None
    residuals: tuple[Residuals, ...] = ()  # for each walk, if the error bars are pooled over steps
    windows: float = 0.0  # of such a step
    noise: tuple[float, ...] = ()  # of each walk, over that of its level


@dataclass(frozen=True, eq=False)
class Check:
    """check.h5: the state of the run after a step."""

    step: int
    stage: int
    next_point: Point
    average: Average  # the best estimate of the minimum
    stage_steps: int
    stage_converged: bool
    converged: bool
    soap_distance: float  # NaN where the test of the forces failed first
    soap_threshold: float
    targets: Targets  # the loosest among the averaged steps
    errors: tuple[float, ...]  # the step's largest: force in eV/Angstrom, stress in GPa
    core_seconds: float  # of all walks so far
    walk_seconds: float  # of this step, by the clock, added over its walks
    step_seconds: float


@dataclass(frozen=True, eq=False)
class ReferenceMinimum(Minimum):
    """lda_structure.h5"""

    variants: dict[str, Array] = field(default_factory=dict)  # there, of the terms that have some
    slopes: Array | None = None  # (the reference's calculations, coordinates, vector)
    scheme: Scheme | None = None  # in place of the setup's, if every walk comes after this


@dataclass(frozen=True, eq=False)
class DFTStructures:
    """dft_structures.h5"""

    functionals: tuple[str, ...]
    positions: Array  # a row for each; NaN where no minimum was found
    moments: Array | None = None  # the same, of the atoms
    static_shift: Array | None = None  # from the relaxed structure to that without the thermal term


@dataclass(frozen=True)
class Run:
    folder: Path

    @property
    def structure_file(self) -> Path:
        return self.folder / "structure.h5"

    @property
    def minimum_file(self) -> Path:
        return self.folder / "lda_structure.h5"

    @property
    def dft_structures_file(self) -> Path:
        return self.folder / "dft_structures.h5"

    @property
    def lacks_dft_structures(self) -> bool:
        """The functionals take the core correction's potentials, and start at the reference's minimum."""
        wanted = self.setup.scheme.term(FrozenCore).accurate or Thermal.of(self.setup.scheme).free_energy
        return bool(wanted) and self.minimum_file.exists() and not self.dft_structures_file.exists()

    @property
    def setup(self) -> Setup:
        files = self.structure_file, self.minimum_file
        return _load_setup(self, *(path.exists() and path.stat().st_mtime_ns for path in files))

    def minimum(self) -> ReferenceMinimum:
        return load(self.minimum_file, ReferenceMinimum)

    def step_folder(self, step: int) -> Path:
        return self.folder / "steps" / f"{step:04d}"

    def step(self, number: int) -> Step:
        return load(self.step_folder(number) / "step.h5", Step)

    def check(self, number: int) -> Check:
        return load(self.step_folder(number) / "check.h5", Check)

    def finished_steps(self) -> int:
        """Counted from the first, so that a deleted file is computed again."""
        steps = 0
        while all((self.step_folder(steps + 1) / name).exists() for name in ("step.h5", "check.h5")):
            steps += 1
        return steps


@lru_cache(maxsize=256)
def _load_setup(run: Run, _setup_modified: int, minimum_modified: int) -> Setup:
    setup = load(run.structure_file, Setup)
    return replace(setup, scheme=run.minimum().scheme or setup.scheme) if minimum_modified else setup
