"""A structure file with its settings, and the names under which its results are kept."""

import hashlib
import json
import re
import secrets
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.symmetry import idealised
from pwafqmc.model import pseudos_for_afqmc
from pwafqmc.settings import RelaxSettings
from pwafqmc.textfiles import read_text
from pwafqmc.units import BOHR_IN_ANGSTROM

RESULTS = Path("results")
# A space group that the input has to within this distance, in Bohr, is kept.
SYMMETRY_TOLERANCE = 0.01 / BOHR_IN_ANGSTROM
# These say how far to go, and with what means. A run continues when they change.
ADJUSTABLE = {"force_error", "stress_error_gpa", "tolerance", "max_seconds", "max_steps"}
_MEANS = {"threads", "ranks", "memory_gb", "checkpoint_seconds", "max_job_minutes"}


def folder_name(name: str) -> str:
    """Snakemake reads these characters as syntax in a path, or hands them to a cluster's shell unquoted."""
    return re.sub(r"""[<>{}'"`$\\,]""", "_", name)


def short_hash(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:10]


@dataclass(frozen=True)
class Material:
    name: str
    path: Path
    settings: RelaxSettings

    @cached_property
    def crystal(self) -> Crystal:
        from pwafqmc.crystal.reading import read_structure

        crystal = Crystal.from_atoms(read_structure(self.path))
        return idealised(crystal, SYMMETRY_TOLERANCE) if self.settings.symmetry else crystal

    @cached_property
    def input_hashes(self) -> dict[str, Any]:
        """SHA-256 of each file's text."""
        pseudos = pseudos_for_afqmc(self.crystal, self.settings)
        structure = hashlib.sha256(read_text(self.path).encode()).hexdigest()
        return {
            "structure": structure,
            "pseudos": {element: pseudo.digest for element, pseudo in pseudos.items()},
        }

    @cached_property
    def run_id(self) -> str:
        """Changes with the physics. Defaults are left out, so that a new setting changes nothing."""
        ignored = {*ADJUSTABLE, *_MEANS, "pseudos", "phonon_supercell"}
        physics = self.settings.model_dump(mode="json", exclude=ignored, exclude_defaults=True)
        return short_hash([self.input_hashes, physics])

    @property
    def goal_id(self) -> str:
        """Changes with how far the run is to go."""
        return short_hash(self.settings.model_dump(mode="json", include=ADJUSTABLE))

    @property
    def folder(self) -> Path:
        return RESULTS / folder_name(self.name)

    @property
    def run_folder(self) -> Path:
        return self.folder / "runs" / self.run_id

    def study_folder(self, study: str) -> Path:
        extra = self.settings.phonon_supercell if study == "phonons" else None
        return self.folder / "studies" / f"{study}-{short_hash([self.run_id, self.goal_id, extra])}"

    def choose_seed(self) -> int:
        return secrets.randbits(48) if self.settings.seed is None else self.settings.seed
