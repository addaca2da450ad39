"""What every study has: a subject, the tasks that it asks for, and its findings."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.geometries import Geometries
from pwafqmc.method.evaluation import Evaluation
from pwafqmc.method.resolve import resolve
from pwafqmc.method.scheme import Scheme
from pwafqmc.method.targets import Targets
from pwafqmc.runs.records import Task
from pwafqmc.runs.storage import load
from pwafqmc.runs.tasks import read_evaluation, read_reference
from pwafqmc.settings.schema import RelaxSettings
from pwafqmc.support.arrays import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

RESAMPLINGS = 400


@dataclass(frozen=True)
class Subject:
    crystal: Crystal
    settings: RelaxSettings  # as the user gave them

    def scheme(self, crystal: Crystal | None = None, **changes: Any) -> Scheme:
        return self._built(crystal, changes) if crystal or changes else self._own_scheme

    def _built(self, crystal: Crystal | None, changes: dict[str, Any]) -> Scheme:
        settings = RelaxSettings.checked({**self.settings.model_dump(), **changes})
        scheme = resolve(crystal or self.crystal, settings.model_copy(update={"temperature_k": None}))
        if settings.temperature_k is None:
            return scheme
        static = "`temperature_k` moves only a relaxed structure: this study's energy is of atoms at rest"
        return replace(scheme, warnings=(*scheme.warnings, static))

    def main_alone(self, crystal: Crystal | None = None, **changes: Any) -> Scheme:
        """The cell and twists of the subject's scheme, with no extrapolation."""
        chosen = self._own_scheme.settings
        kept = {key: chosen[key] for key in ("supercell", "twist", "twists", "walkers")} | {
            "twist_images": False
        }
        return self.scheme(
            crystal, **kept | {"extrapolate_cell": False, "extrapolate_cutoff": False} | changes
        )

    @cached_property
    def _own_scheme(self) -> Scheme:
        """Kept, since building one takes rough DFT calculations."""
        return self._built(None, {})

    @property
    def targets(self) -> Targets:
        return Targets.of(self.settings)


class Point(NamedTuple):
    geometries: Geometries
    scheme: Scheme
    targets: Targets
    dft_only: bool = False


class Design(NamedTuple):
    points: Sequence[Point]
    values: Array  # whatever the conclusion needs to know of the points


@dataclass(frozen=True, eq=False)
class StudySetup:
    """setup.h5"""

    study: str
    run_id: str
    crystal: Crystal
    scheme: Scheme  # at the user's settings
    targets: Targets
    tasks: tuple[Task, ...]
    values: Array


@dataclass(frozen=True)
class Results:
    setup: StudySetup
    folder: Path
    threads: int = 1

    @property
    def reference_name(self) -> str:
        return "core-corrected LDA" if "core" in self.setup.scheme.reference else "LDA"

    def point_folder(self, index: int) -> Path:
        return point_folder(self.folder, index)

    @cached_property
    def evaluations(self) -> list[Evaluation]:
        tasks = enumerate(self.setup.tasks)
        return [read_evaluation(task, self.point_folder(i))[0] for i, task in tasks if not task.dft_only]

    def dft_vectors(self) -> list[Array]:
        tasks = enumerate(self.setup.tasks)
        points = (read_reference(task.scheme, self.point_folder(i)) for i, task in tasks if task.dft_only)
        return [np.sum([result.vector for result in point.values()], axis=0) for point in points]


@dataclass(frozen=True)
class Findings:
    verdict: str
    data: dict[str, Any]
    figure: Figure
    files: dict[str, str] = field(default_factory=dict)  # name -> text


class Study(NamedTuple):
    design: Callable[[Subject], Design]
    conclude: Callable[[Results], Findings]


def point_folder(study_folder: Path, index: int) -> Path:
    return study_folder / "points" / f"{index:02d}"


def resampled(evaluations: Sequence[Evaluation]) -> Array:
    """Corrected vectors drawn by their covariances: (draws, evaluations, vector)."""
    rng = np.random.default_rng(0)
    draws = [
        rng.multivariate_normal(e.corrected, e.covariance, RESAMPLINGS, method="eigh") for e in evaluations
    ]
    return np.stack(draws, axis=1)


def with_error(value: Any, error: Any) -> dict[str, Any]:
    return {"value": np.asarray(value).tolist(), "error": np.asarray(error).tolist()}


def read_study(folder: Path) -> StudySetup:
    return load(folder / "setup.h5", StudySetup)
