"""What the Snakefile asks for the two targets that are not one material's relaxation or study."""

import json
from functools import cached_property
from math import log
from pathlib import Path
from typing import Any

from pwafqmc.crystal.geometries import Geometries
from pwafqmc.method.resolve import resolve
from pwafqmc.method.targets import Targets
from pwafqmc.pipeline.scheduling import FALLBACK, Needs, Scheduler, stop
from pwafqmc.runs.frames import Frame, Frames, as_text
from pwafqmc.runs.material import RESULTS, folder_name, short_hash
from pwafqmc.runs.phase_groups import Phase, phase_groups
from pwafqmc.runs.records import Task
from pwafqmc.settings.reduced import in_reduced_cell
from pwafqmc.support.errors import InputError


class Labelling:
    """Nothing here may cost much for each frame."""

    def __init__(self, scheduler: Scheduler) -> None:
        self._scheduler, self._frames = scheduler, dict(scheduler.project.frames)
        self._by_folder: dict[str, dict[str, Frame]] = {}
        self._needs: dict[tuple[Any, ...], Needs] = {}

    def frames(self, name: str) -> Frames:
        if name not in self._frames:
            self._frames[name] = Frames.of(self._scheduler.material(name))
        return self._frames[name]

    def missing(self, name: str) -> list[str]:
        frames = self.frames(name)
        paths = dict.fromkeys(frames.label_file(folder) for folder, _ in frames.usable)
        return [str(path) for path in paths if self._scheduler.is_absent(path)]

    def arguments(self, name: str, folder: str) -> str:
        frame, settings = self._frame(name, folder), self.frames(name).settings
        return self._scheduler.arguments(
            name,
            settings,
            frame=as_text(frame.crystal),
            number=frame.number,
            anchor=as_text(frame.anchor),
            whole_anchor=frame.whole_anchor and as_text(frame.whole_anchor),
        )

    def needs(self, name: str, folder: str) -> Needs:
        """Frames of one composition and nearly one volume share an estimate."""
        crystal = self._frame(name, folder).anchor
        kind = name, tuple(sorted(crystal.symbols)), round(5 * log(crystal.volume))
        if kind not in self._needs:
            try:
                crystal, settings = in_reduced_cell(crystal, self.frames(name).settings)
                scheme = resolve(crystal, settings, probe=False)
                targets = Targets.of(settings)
                task = Task("", Geometries.single(crystal), scheme, targets, 0, (), {})
                self._needs[kind] = self._scheduler.needs_of("frame", settings, task, 0)
            except InputError:
                self._needs[kind] = FALLBACK
        needs = self._needs[kind]
        # Frames side by side use cores better than threads do.
        many = len(self.frames(name).usable) >= self._scheduler.local_cores and not self._scheduler.queued
        settings = self._scheduler.material(name).settings
        return (
            needs._replace(threads=settings.ranks, megabytes=needs.megabytes * needs.threads)
            if many and not settings.threads
            else needs
        )

    def _frame(self, name: str, folder: str) -> Frame:
        if name not in self._by_folder:
            self._by_folder[name] = dict(reversed(self.frames(name).usable))
        return self._by_folder[name].get(folder) or stop(
            f"error: {name} changed after the start: run the command again"
        )


class Comparing:
    def __init__(self, scheduler: Scheduler) -> None:
        self._scheduler = scheduler

    @cached_property
    def groups(self) -> dict[str, list[Phase]]:
        try:
            return phase_groups(self._scheduler.project.materials.values())
        except InputError as error:
            stop(f"error: {error}")

    @property
    def phases(self) -> list[Phase]:
        return [phase for group in self.groups.values() for phase in group]

    @property
    def result(self) -> str:
        """Named after all that goes into it."""
        return str(RESULTS / f".phases-{short_hash([str(phase.folder) for phase in self.phases])}.json")

    def arguments(self, name: str) -> str:
        phase = next(phase for phase in self.phases if phase.material.folder == Path(RESULTS, name))
        return self._scheduler.arguments(
            name, atoms=phase.atoms, pressures=phase.pressures, extrapolates_cell=phase.extrapolates_cell
        )

    def all_arguments(self) -> str:
        def entry(phase: Phase) -> dict[str, Any]:
            whole = json.loads(self.arguments(folder_name(phase.material.name)))
            return {key: whole[key] for key in ("name", "path", "settings")} | whole["more"]

        groups = {formula: list(map(entry, group)) for formula, group in self.groups.items()}
        return self._scheduler.arguments(folder_name(self.phases[0].material.name), groups=groups)
