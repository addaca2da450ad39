"""A project folder: its structures and its config, checked before anything is computed."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pwafqmc.crystal.readers.names import format_of, name_of
from pwafqmc.method import limits
from pwafqmc.method.effort import check_limits
from pwafqmc.method.resolve import resolve
from pwafqmc.optimize.tension import check_tension
from pwafqmc.runs.frames import Frames
from pwafqmc.runs.material import Material, folder_name
from pwafqmc.settings.config import CONFIG_FILE, Config
from pwafqmc.support.errors import InputError

STRUCTURES = Path("structures")


@dataclass(frozen=True)
class Project:
    materials: Mapping[str, Material]  # by the name of its folder in results/
    refusals: list[str]  # one for each structure that is left out
    notes: list[str]
    frames: Mapping[str, Frames] = field(default_factory=dict)  # once checked, of those with `relax: none`

    @classmethod
    def find(cls, overrides: Mapping[str, Any] | None = None, origin: str = "") -> "Project":
        """Reads the config, but no structure."""
        config = Config.read(CONFIG_FILE, overrides, origin)
        entries = sorted(STRUCTURES.iterdir()) if STRUCTURES.is_dir() else []
        visible = [path for path in entries if not re.match(r"\.|readme", path.name, re.IGNORECASE)]
        files = [path for path in visible if format_of(path) and not path.is_dir()]
        notes = [
            f"{path}: is skipped: not a known kind of structure file" for path in visible if path not in files
        ]
        if not files:
            raise InputError(f"{STRUCTURES.resolve()}: has no structure files; put a CIF there")
        names = {path: name_of(path, files) for path in files}
        counts, materials, refusals = Counter(folder_name(name).casefold() for name in names.values()), {}, []
        for path, name in names.items():
            if counts[folder_name(name).casefold()] > 1:
                refusals.append(f"{path}: shares the name {name!r} with another file; rename one")
            elif re.search("[\\x00-\\x1f\\udc80-\\udcff]", path.name):
                refusals.append(f"{str(path)!r}: its name has a control character or is not UTF-8; rename it")
            else:
                for material in Material.at_each_pressure(name, path, config.settings(name)):
                    if material.name != name and counts[folder_name(material.name).casefold()]:
                        refusals.append(
                            f"{path}: at one of its pressures it is named {material.name!r}, as a file is"
                        )
                    else:
                        materials[folder_name(material.name)] = material
        for entry in config.unmatched(list(names.values())):
            notes.append(
                f"{config.source}: materials: {entry}: is not used, since no structure has that name"
            )
        return cls(materials, refusals, notes)

    def checked(self) -> "Project":
        """A fault in one structure leaves that one out. A fault in a pseudopotential or setting raises."""
        materials, refusals = {}, list(self.refusals)
        frames = {}
        for name, material in self.materials.items():
            if material.given.relax == "none":
                try:
                    frames[name], materials[name] = Frames.of(material), material
                    refusals += frames[name].refusals
                except InputError as error:
                    refusals.append(error.about(material.path))
            elif refusal := _refusal(material):
                refusals.append(refusal)
            else:
                materials[name] = material
        notes = [
            f"{material.name}: {text}"
            for name, material in materials.items()
            for text in (*material.notes, *(() if name in frames else _on_the_structure(material)))
        ]
        return Project(materials, list(dict.fromkeys(refusals)), [*self.notes, *notes], frames)


def _on_the_structure(material: Material) -> list[str]:
    return [*material.structure_notes, *(f"warning: {text}" for text in material.reading.warnings)]


def _refusal(material: Material) -> str | None:
    try:
        limits.check_atoms(len(material.crystal))
    except InputError as error:
        return error.about(material.path)
    try:
        if (material.run_folder / "structure.h5").exists():
            return None
        crystal, settings = material.reduced
        scheme = resolve(crystal, settings, probe=False)
    except InputError as error:
        raise InputError(f"{error} (needed for {material.path}; see {CONFIG_FILE})") from None
    try:
        check_limits(crystal, scheme, settings)
        check_tension(crystal, settings.pressure_gpa, material.held)
    except InputError as error:
        return error.about(material.path)
    return None
