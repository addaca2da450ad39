"""Which materials the `phases` target compares, and in which cells."""

from collections import defaultdict
from collections.abc import Iterable
from math import ceil, lcm
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pwafqmc.dft.states import count_electrons
from pwafqmc.method import limits
from pwafqmc.method.resolve import resolve, shared_by
from pwafqmc.method.scheme import Scheme
from pwafqmc.runs.material import Material, short_hash
from pwafqmc.support.errors import InputError

_USUAL_RANGE = 0.0, 40.0  # GPa
# A phase may be a metal, and the errors of two bases would not cancel.
ON_ONE_BASE = {"base": "kzk"}
_MUST_AGREE = (
    "defaults quality ecut_ry dense_ecut_ry timestep core_correction core_xc deep_core core_ecut_ry "
    "drop_core_correction temperature_k"
)


class Phase(NamedTuple):
    material: Material
    atoms: int  # in the simulation cell of every phase of its group
    pressures: tuple[float, float]  # GPa
    extrapolates_cell: bool = True  # if it would by itself; false where another phase cannot

    @property
    def folder(self) -> Path:
        material, shared = self.material, self[1:3] if self.extrapolates_cell else self[1:]
        return (
            material.folder / "studies" / f"phases-{short_hash([material.run_id, material.goal_id, *shared])}"
        )


def phase_groups(materials: Iterable[Material]) -> dict[str, list[Phase]]:
    """By formula. Raises where a comparison would mean nothing."""
    groups: dict[str, dict[Path, Material]] = defaultdict(dict)
    for material in materials:
        if material.given.relax != "none":
            formula = material.crystal.to_atoms().symbols.formula.reduce()[0].format("metal")
            groups[formula].setdefault(material.path, material)
    compared = {formula: _phases(list(group.values())) for formula, group in groups.items() if len(group) > 1}
    if not compared:
        raise InputError("phases: no two structures have the same composition")
    return compared


def _phases(materials: list[Material]) -> list[Phase]:
    for material in materials:
        settings = material.settings
        for key, wrong in (
            ("raw", settings.raw),
            ("relax", settings.relax != "all"),
            ("hold", material.held),
        ):
            if wrong:
                raise InputError(
                    f"phases: {material.name} has `{key}` set, but needs corrections and a free cell"
                )
    reduced = (material.reduced for material in materials)
    schemes = [
        resolve(crystal, given.model_copy(update=ON_ONE_BASE), probe=False) for crystal, given in reduced
    ]
    described = list(map(_described, materials, schemes))
    for key, first in described[0].items():
        for material, other in zip(materials, described, strict=True):
            if other[key] != first:
                raise InputError(
                    f"phases: {materials[0].name} and {material.name} differ in `{key}`, "
                    "so their energies do not compare"
                )
    atoms, settings = _common_atoms(materials, schemes), materials[0].settings
    shared = shared_by([material.crystal for material in materials], settings, atoms)
    extrapolates = shared.extrapolate_cell == settings.extrapolate_cell or not settings.preset.shares_schemes
    return [Phase(material, atoms, described[0]["pressure_gpa"], extrapolates) for material in materials]


def _described(material: Material, scheme: Scheme) -> dict[str, Any]:
    listed = np.atleast_1d(material.pressures or material.settings.pressure_gpa).tolist()
    pressures = sorted(listed if len(listed) > 1 else [0.0, *listed])
    return {
        "pseudos": material.input_hashes["pseudos"],
        **{key: scheme.settings[key] for key in _MUST_AGREE.split()},
        "extrapolate_cutoff": bool(scheme.settings["extrapolate_cutoff"]),
        "extrapolate_cell": material.settings.extrapolate_cell,
        "pressure_gpa": (pressures[0], pressures[-1]) if pressures[-1] > pressures[0] else _USUAL_RANGE,
    }


def _common_atoms(materials: list[Material], schemes: list[Scheme]) -> int:
    """The fewest that every phase can fill, with an even number of electrons, and that none finds too few."""
    sizes = [scheme.main.atoms(material.crystal) for material, scheme in zip(materials, schemes, strict=True)]
    stated = {size for material, size in zip(materials, sizes, strict=True) if material.settings.supercell}
    unit = lcm(
        *(len(m.crystal) * (1 + count_electrons(m.crystal, schemes[0].main.pseudos) % 2) for m in materials)
    )
    atoms = max(stated, default=unit * ceil(max(sizes) / unit))
    if len(stated) > 1 or any(atoms % len(material.crystal) for material in materials):
        names = ", ".join(f"{material.name} {size}" for material, size in zip(materials, sizes, strict=True))
        raise InputError(f"phases: `supercell` must give every phase the same number of atoms, not {names}")
    limits.check_atoms(atoms)
    return atoms
