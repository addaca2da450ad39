"""With `relax: none`: a file's frames, each evaluated as it is, and the file of their labels."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms

from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.distances import check_distances
from pwafqmc.crystal.reading import read_frames
from pwafqmc.method import limits
from pwafqmc.method.potentials import digests
from pwafqmc.method.resolve import shared_by
from pwafqmc.method.settings import RelaxSettings
from pwafqmc.runs.material import MEANS, Material, short_hash
from pwafqmc.runs.training_set import fingerprint
from pwafqmc.support.arrays import Array
from pwafqmc.support.errors import InputError


class Frame(NamedTuple):
    number: int  # counted from zero, as ASE does
    atoms: Atoms
    crystal: Crystal


@dataclass(frozen=True, eq=False)
class Label:
    """label.h5"""

    vector: Array
    errors: Array
    warnings: tuple[str, ...]
    simulated_atoms: int
    failure: str = ""  # then the rest is empty


@dataclass(frozen=True)
class Frames:
    material: Material
    settings: RelaxSettings  # with the cutoffs that all frames share
    usable: list[tuple[str, Frame]]  # each with the name of its folder
    refusals: list[str]

    @classmethod
    def of(cls, material: Material) -> "Frames":
        frames, refusals, identities = [], [], dict[str, Any]()
        for number, atoms in enumerate(read_frames(material.path)):
            try:
                if isinstance(atoms, InputError):
                    raise atoms
                crystal = Crystal.from_atoms(atoms).with_moments(material.given.magmoms)
                check_distances(crystal)
                limits.check_atoms(len(crystal))
                for element in sorted(set(crystal.symbols) - set(identities)):
                    identities[element] = _digests(element, material.settings)
                frames.append(Frame(number, atoms, crystal))
            except InputError as error:
                refusals.append(f"{material.path}: frame {number}: {error}")
        if not frames:
            raise InputError(
                refusals[0] + f" (and none of its {len(refusals)} frames can be used)" * (len(refusals) > 1)
            )
        settings = shared_by([frame.crystal for frame in frames], material.settings)
        physics = settings.model_dump(
            mode="json", exclude={*MEANS, "pseudos", "tolerance", "max_steps"}, exclude_defaults=True
        )
        names = [
            short_hash([as_text(f.crystal), physics, {e: identities[e] for e in f.crystal.symbols}])
            for f in frames
        ]
        return cls(material, settings, list(zip(names, frames, strict=True)), refusals)

    @property
    def labelled_file(self) -> Path:
        """Named after all that goes into it."""
        contents = [(name, frame.number, fingerprint(frame.atoms)) for name, frame in self.usable]
        return self.material.folder / "frames" / f"labelled-{short_hash(contents)}.extxyz"

    def label_file(self, name: str) -> Path:
        return self.material.folder / "frames" / name / "label.h5"


def failures_file(material: Material) -> Path:
    return material.folder / "failed-frames.txt"


def as_text(crystal: Crystal) -> list[Any]:
    """For JSON. `from_text` undoes it."""
    arrays = crystal.cell, crystal.fractional, crystal.moments
    return [
        crystal.symbols,
        *(None if values is None else (values.round(9) + 0.0).tolist() for values in arrays),
    ]


def from_text(text: list[Any]) -> Crystal:
    symbols, cell, fractional, moments = text
    return Crystal(tuple(symbols), np.array(cell), np.array(fractional), moments and np.array(moments))


def _digests(element: str, settings: RelaxSettings) -> list[str]:
    """A deep shell's potential follows from the settings."""
    return [each[element] for kind, each in digests([element], settings).items() if kind != "deep_pseudos"]
