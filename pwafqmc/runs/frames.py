"""With `relax: none`: a file's frames, each evaluated as it is, and which of them share a scheme."""

import json
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms

from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.distances import check_distances
from pwafqmc.crystal.families import families
from pwafqmc.crystal.isolated import in_a_box, is_isolated_atom
from pwafqmc.crystal.reading import read_frames
from pwafqmc.method import limits
from pwafqmc.method.folding import repeated_cell
from pwafqmc.method.potentials import digests
from pwafqmc.method.resolve import shared_by
from pwafqmc.runs.material import MEANS, Material, short_hash
from pwafqmc.settings.schema import RelaxSettings
from pwafqmc.support.arrays import Array
from pwafqmc.support.errors import InputError
from pwafqmc.support.extxyz import fingerprint


class Frame(NamedTuple):
    number: int  # counted from zero, as ASE does
    atoms: Atoms
    crystal: Crystal  # that is computed
    anchor: Crystal  # the one of its family that their scheme is made for
    sites: Array | None = None  # of its atoms in the `crystal`, if that is the cell which it repeats
    whole_anchor: Crystal | None = None  # before any such folding


@dataclass(frozen=True, eq=False)
class Label:
    """label.h5"""

    vector: Array
    errors: Array
    warnings: tuple[str, ...]
    simulated_atoms: int
    failure: str = ""  # then the rest is empty
    systematic_errors: Array | None = None


@dataclass(frozen=True)
class Frames:
    material: Material
    settings: RelaxSettings  # with the choices that all frames share
    usable: list[tuple[str, Frame]]  # each with the name of its folder
    refusals: list[str]

    @classmethod
    def of(cls, material: Material) -> "Frames":
        frames, refusals, identities = [], [], dict[str, Any]()
        for number, atoms in enumerate(read_frames(material.path)):
            try:
                if isinstance(atoms, InputError):
                    raise atoms
                lone = material.settings.preset.shares_schemes and is_isolated_atom(atoms)
                crystal = Crystal.from_atoms(in_a_box(atoms) if lone else atoms).with_moments(
                    material.given.magmoms
                )
                check_distances(crystal)
                limits.check_atoms(len(crystal))
                for element in sorted(set(crystal.symbols) - set(identities)):
                    # A deep shell's potential follows from the others and the settings.
                    identities[element] = [
                        each[element] for each in digests([element], material.settings).values()
                    ][:2]
                frames.append(Frame(number, atoms, crystal, crystal))
            except InputError as error:
                refusals.append(f"{material.path}: frame {number}: {error}")
        if not frames:
            rest = f" (and none of its {len(refusals)} frames can be used)" if len(refusals) > 1 else ""
            raise InputError(refusals[0] + rest)
        settings = shared_by([frame.crystal for frame in frames], material.settings)
        ignored = {*MEANS, "pseudos", "tolerance", "max_steps"}
        physics, usable = settings.for_hashing(ignored), []
        for frame in _in_families(frames, material) if settings.preset.shares_schemes else frames:
            anchor = [as_text(frame.anchor)] if frame.whole_anchor else []
            potentials = {element: identities[element] for element in frame.crystal.symbols}
            usable.append((short_hash([as_text(frame.crystal), physics, potentials, *anchor]), frame))
        return cls(material, settings, usable, refusals)

    @property
    def labelled_file(self) -> Path:
        """Named after all that goes into it."""
        contents = [(name, frame.number, fingerprint(frame.atoms)) for name, frame in self.usable]
        return self.material.folder / "frames" / f"labelled-{short_hash(contents)}.extxyz"

    def label_file(self, name: str) -> Path:
        return self.material.folder / "frames" / name / "label.h5"


def _in_families(frames: list[Frame], material: Material) -> list[Frame]:
    """A family's anchor is its densest frame. One that has served stays, so new frames change no label."""
    stored = []
    for path in sorted(material.anchors_folder.glob("*.json")):
        with suppress(ValueError, TypeError):  # its labels are then computed again
            stored.append(from_text(json.loads(path.read_text())))
    crystals, placed = [*stored, *(frame.crystal for frame in frames)], []
    for family in families(crystals):
        members = [frames[place - len(stored)] for place in family if place >= len(stored)]
        densest = min((crystals[place] for place in family), key=lambda crystal: round(crystal.volume, 6))
        anchor = from_text(as_text(crystals[family[0]] if family[0] < len(stored) else densest))
        parent = repeated_cell(anchor, material.settings) if members else None
        sites = [parent.sites(frame.crystal) for frame in members] if parent else []
        if parent and all(each is not None for each in sites):
            for frame, own in zip(members, sites, strict=True):
                placed.append(
                    Frame(
                        frame.number, frame.atoms, parent.within(frame.crystal), parent.crystal, own, anchor
                    )
                )
        else:
            placed += [frame._replace(anchor=anchor, whole_anchor=anchor) for frame in members]
    return sorted(placed, key=lambda frame: frame.number)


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
