"""What every study has: a subject, the tasks that it asks for, and its findings."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.geometries import Geometries
from pwafqmc.method.evaluation import Evaluation
from pwafqmc.method.model import Model
from pwafqmc.method.settings import RelaxSettings
from pwafqmc.method.targets import Targets
from pwafqmc.runs.records import Task
from pwafqmc.runs.storage import load
from pwafqmc.runs.tasks import read_evaluation, read_guide
from pwafqmc.support.arrays import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

RESAMPLINGS = 400


@dataclass(frozen=True)
class Subject:
    crystal: Crystal
    settings: RelaxSettings  # as the user gave them

    def model(self, crystal: Crystal | None = None, **changes: Any) -> Model:
        return self._built(crystal, changes) if crystal or changes else self._own_model

    def _built(self, crystal: Crystal | None, changes: dict[str, Any]) -> Model:
        settings = RelaxSettings.checked({**self.settings.model_dump(), **changes})
        return Model.build(crystal or self.crystal, settings, settings.symmetry)

    def main_level(self, crystal: Crystal | None = None, **changes: Any) -> Model:
        """The cell and twists of the subject's model, with no extrapolation."""
        chosen = self._own_model.settings
        kept = {key: chosen[key] for key in ("supercell", "twist", "twists", "walkers")}
        return self.model(
            crystal, **kept | {"extrapolate_cell": False, "extrapolate_cutoff": False} | changes
        )

    @cached_property
    def _own_model(self) -> Model:
        """Kept, since building one takes rough DFT calculations."""
        return self._built(None, {})

    @property
    def targets(self) -> Targets:
        return Targets.of(self.settings)


class Point(NamedTuple):
    geometries: Geometries
    model: Model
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
    model: Model  # at the user's settings
    targets: Targets
    tasks: tuple[Task, ...]
    values: Array


@dataclass(frozen=True)
class Results:
    setup: StudySetup
    folder: Path
    threads: int = 1

    @property
    def guide_name(self) -> str:
        return "core-corrected LDA" if self.setup.model.core else "LDA"

    def point_folder(self, index: int) -> Path:
        return point_folder(self.folder, index)

    @cached_property
    def evaluations(self) -> list[Evaluation]:
        tasks = enumerate(self.setup.tasks)
        return [read_evaluation(task, self.point_folder(i))[0] for i, task in tasks if not task.dft_only]

    def dft_vectors(self) -> list[Array]:
        tasks = enumerate(self.setup.tasks)
        return [read_guide(task.model, self.point_folder(i)).vector for i, task in tasks if task.dft_only]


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
