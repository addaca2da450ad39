"""What a rule hands to its job."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from pwafqmc.runs.material import Material
from pwafqmc.runs.records import Run, Task
from pwafqmc.runs.relaxation import task_of_step
from pwafqmc.runs.storage import load
from pwafqmc.settings.schema import RelaxSettings
from pwafqmc.studies.design import read_study
from pwafqmc.support.ranks import Ranks


@dataclass(frozen=True)
class Job:
    output: Path
    material: Material
    threads: int = 1
    ranks: Ranks = field(default_factory=Ranks)
    queued: bool = False  # whether jobs run on other machines
    more: dict[str, Any] = field(default_factory=dict)  # what only some rules pass

    def making(self, output: Path) -> "Job":
        return replace(self, output=output)

    @property
    def settings(self) -> RelaxSettings:
        return self.material.settings

    @property
    def knows_memory(self) -> bool:
        """Another machine's is known only if the user states it."""
        return not self.queued or bool(self.settings.memory_gb)

    @property
    def folder(self) -> Path:
        return self.output.parent

    @property
    def task(self) -> Task:
        return task_in(self.folder, self.settings)

    @property
    def number(self) -> int:
        """Of the walk that the output belongs to."""
        return int(self.output.stem.rpartition("-")[2])


def task_in(folder: Path, settings: RelaxSettings) -> Task:
    if folder.parent.name == "frames":
        return load(folder / "task.h5", Task)
    if folder.parent.name == "steps":
        return task_of_step(Run(folder.parent.parent), int(folder.name), settings)
    return read_study(folder.parent.parent).tasks[int(folder.name)]
