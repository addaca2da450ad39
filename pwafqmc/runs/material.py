"""A structure file with its settings, and the names under which its results are kept."""

import hashlib
import json
import re
import secrets
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.reading import Reading, read_file
from pwafqmc.crystal.symmetry import EXACT, idealised, primitive_cell
from pwafqmc.crystal.vacuum import vacuum_normals
from pwafqmc.method.potentials import digests
from pwafqmc.method.scheme import Scheme
from pwafqmc.optimize.holding import HeldCell
from pwafqmc.runs.records import Run, Task
from pwafqmc.runs.storage import load
from pwafqmc.settings.presets import NEWEST_DEFAULTS
from pwafqmc.settings.reduced import in_reduced_cell
from pwafqmc.settings.schema import USUAL_BACKPROP_TIME, DefaultTolerance, RelaxSettings
from pwafqmc.support.errors import InputError
from pwafqmc.support.textfiles import read_text
from pwafqmc.support.units import BOHR_IN_ANGSTROM

RESULTS = Path("results")
PUBLISHED = ("relaxed.cif", "trajectory.extxyz", "report.html", "summary.json")
MARKERS = ".summarised-*"
# A space group that the input has to within this distance, in Bohr, is kept.
SYMMETRY_TOLERANCE = 0.01 / BOHR_IN_ANGSTROM
# These say how far to go, and with what means. A run continues when they change.
ADJUSTABLE = {"force_error", "stress_error_gpa", "tolerance", "max_seconds", "max_steps"}
MEANS = {"threads", "ranks", "memory_gb", "checkpoint_seconds", "max_job_minutes"}


def folder_name(name: str) -> str:
    """Snakemake reads these characters as syntax in a path, or hands them to a cluster's shell unquoted."""
    return re.sub(r"""[<>{}'"`$\\,]""", "_", name)


def short_hash(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:10]


def _traits(crystal: Crystal) -> tuple[Any, ...]:
    return sorted(crystal.symbols), crystal.moments is None, crystal.free is None


@dataclass(frozen=True)
class _OfARun:
    """All that is needed here of a study's setup.h5."""

    run_id: str


@dataclass(frozen=True)
class Material:
    name: str
    path: Path
    given: RelaxSettings
    pressures: tuple[float, ...] = ()  # of a list in the config, which makes one material of each

    @classmethod
    def at_each_pressure(cls, name: str, path: Path, given: RelaxSettings) -> list["Material"]:
        if not isinstance(listed := given.pressure_gpa, list):
            return [cls(name, path, given)]
        each = ((f"{name}_{p:g}GPa", given.model_copy(update={"pressure_gpa": p})) for p in listed)
        return [cls(label, path, settings, tuple(listed)) for label, settings in each]

    @property
    def file_name(self) -> str:
        """Without any pressure."""
        return self.name.removesuffix(f"_{self.given.pressure_gpa:g}GPa")

    @cached_property
    def settings(self) -> RelaxSettings:
        """With the newest `defaults` that have stored results, unless the user chose."""
        if self.given.defaults:
            return self.given.with_default_tolerance()
        numbers = range(NEWEST_DEFAULTS, 0, -1)
        candidates = [replace(self, given=self.given.model_copy(update={"defaults": n})) for n in numbers]
        return next((other for other in candidates if other._has_results()), candidates[0]).settings

    @property
    def notes(self) -> list[str]:
        if self.given.defaults or self.settings.defaults == NEWEST_DEFAULTS:
            return []
        return [
            "keeps the older defaults that its stored results began with. "
            f"Set `defaults: {NEWEST_DEFAULTS}` in the config for a run with the new defaults beside them, "
            f"or `defaults: {self.settings.defaults}` to stay"
        ]

    def _has_results(self) -> bool:
        # Bad input is reported where the material is checked.
        with suppress(InputError):
            if self.given.relax == "none":
                if self.anchors_folder.exists():
                    schemes = (load(path, Scheme) for path in self.anchors_folder.glob("*.h5"))
                    return any(each.settings["defaults"] == self.settings.defaults for each in schemes)
                tasks = islice(self.folder.glob("frames/*/task.h5"), 1)
                return any(
                    load(path, Task).scheme.settings["defaults"] == self.settings.defaults for path in tasks
                )
            studies = (
                load(path, _OfARun).run_id
                for path in self.folder.glob("studies/*/setup.h5")
                if not path.parent.suffix
            )
            return self.folder.exists() and (
                Run(self.run_folder).structure_file.exists() or self.run_id in studies
            )
        return False

    @cached_property
    def reading(self) -> Reading:
        return read_file(self.path, self.given.magmoms)

    @cached_property
    def crystal(self) -> Crystal:
        """With the user's vectors."""
        crystal = self.reading.crystal
        if not self.given.symmetry:
            return crystal
        # A supercell with a little noise is one only now.
        return primitive_cell(idealised(crystal, SYMMETRY_TOLERANCE), EXACT)

    @property
    def reduced(self) -> tuple[Crystal, RelaxSettings]:
        """What the work is done with."""
        return in_reduced_cell(self.crystal, self.settings)

    @cached_property
    def held(self) -> HeldCell | None:
        hold, moving = self.given.hold, self.given.relax in ("all", "cell")
        vacuum = vacuum_normals(self.crystal) if hold != [] else np.zeros((0, 3))
        if not moving or not (hold or len(vacuum)):
            return None
        # Whole numbers carry the file's vectors over to the idealised cell.
        vectors = np.rint(self.reading.written_cell @ np.linalg.inv(self.crystal.cell)) @ self.crystal.cell
        return HeldCell(vectors, tuple(hold or ()), vacuum)

    @property
    def structure_notes(self) -> list[str]:
        notes, stored = list(self.reading.notes), Run(self.run_folder)
        if self.settings.defaults == 1 and stored.structure_file.exists():
            with suppress(InputError):
                if _traits(stored.setup.crystal) != _traits(self.crystal) or (stored.setup.held is None) != (
                    self.held is None
                ):
                    notes.append(
                        "its stored run read the file otherwise: `--forceall` starts one as it reads now"
                    )
        if self.held and (count := len(self.held.vacuum)):
            axes = "the vacuum axis is" if count == 1 else f"{count} vacuum axes are"
            notes.append(f"{axes} held, not relaxed; `hold: []` would release that")
        return notes

    @cached_property
    def input_hashes(self) -> dict[str, Any]:
        """SHA-256 of each file's text."""
        structure = hashlib.sha256(read_text(self.path).encode()).hexdigest()
        return {"structure": structure, **digests(self.crystal.symbols, self.settings)}

    @cached_property
    def run_id(self) -> str:
        """Changes with the physics. Default values are left out, so that a new setting changes nothing.

        The number of the `defaults` stands for them, but for the first, whose runs were named without it.
        """
        ignored = {*ADJUSTABLE, *MEANS, "pseudos", "phonon_supercell"}
        if self.settings.defaults == 1:
            ignored.add("defaults")
            if self.settings.backprop_time == USUAL_BACKPROP_TIME:
                ignored.add("backprop_time")
        physics = self.settings.for_hashing(ignored)
        if self.settings.defaults == 1:
            physics.setdefault("walkers", self.settings.preset.walkers)
        return short_hash([self.input_hashes, physics])

    @property
    def goal_id(self) -> str:
        """Changes with how far the run is to go."""
        goal = self.settings.model_dump(mode="json", include=ADJUSTABLE)
        if self.settings.preset.tightest_percent and isinstance(self.settings.tolerance, DefaultTolerance):
            goal["tolerance"] = "by the cost"
        return short_hash(goal)

    @property
    def folder(self) -> Path:
        return RESULTS / folder_name(self.name)

    @property
    def run_folder(self) -> Path:
        return self.folder / "runs" / self.run_id

    @property
    def anchors_folder(self) -> Path:
        """Of the frames that schemes were made for, and of those schemes."""
        return self.folder / "frames" / "anchors"

    def study_folder(self, study: str) -> Path:
        extra = self.settings.phonon_supercell if study == "phonons" else None
        return self.folder / "studies" / f"{study}-{short_hash([self.run_id, self.goal_id, extra])}"

    def choose_seed(self) -> int:
        return secrets.randbits(48) if self.settings.seed is None else self.settings.seed

    def require_unchanged(self, planned: str, present: str) -> None:
        if planned != present:
            raise InputError(
                f"{self.path} or a pseudopotential changed after the start: run the command again"
            )

    def withdraw_results(self) -> None:
        """The run that they came from keeps its own copies."""
        for path in [*self.folder.glob(MARKERS), *(self.folder / name for name in PUBLISHED)]:
            path.unlink(missing_ok=True)
