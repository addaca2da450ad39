"""A skewed cell needs a far larger grid than its shortest vectors do, so the work is done in those."""

from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.kpoints import expand_kpoints
from pwafqmc.settings.schema import Settings
from pwafqmc.support.arrays import Array
from pwafqmc.support.errors import InputError

Restated = TypeVar("Restated", bound=Settings)

_SAME = np.eye(3, dtype=int)


def is_a_density(form: Any) -> bool:
    """Such a set of points means the same in any cell."""
    return isinstance(form, float) or (isinstance(form, dict) and "density" in form)


def points_in(key: str, form: Any, crystal: Crystal, supercell: Array = _SAME) -> Array:
    try:
        return expand_kpoints(form, replace(crystal, cell=supercell @ crystal.cell))
    except InputError as error:
        raise InputError(f"{key}: {error}") from None


def in_reduced_cell(crystal: Crystal, settings: Restated) -> tuple[Crystal, Restated]:
    """The same calculation: the cells and points that the user gave for their own vectors are restated."""
    matrix, given, changes = crystal.reduction, settings.model_dump(), dict[str, Any]()
    inverse = np.rint(np.linalg.inv(matrix)).astype(int)

    def restate(key: str, cell: Array, change: Array) -> None:
        form = given.get(key)
        if form is not None and not is_a_density(form) and (change != _SAME).any():
            points = points_in(key, [form] if key == "twist" else form, crystal, cell) @ change.T
            points -= np.round(points)
            changes[key] = tuple(points[0].tolist()) if key == "twist" else points.tolist()

    for key in ("kpts", "dense_kpts", "core_kpts"):
        restate(key, _SAME, matrix)
    if given.get("supercell") or getattr(settings, "names_twists", False):
        supercell = np.array(given["supercell"] or _SAME)
        shortening = Crystal(crystal.symbols, supercell @ crystal.cell, crystal.fractional).reduction
        for key in ("twist", "twists"):
            restate(key, supercell, shortening)
        if given["supercell"]:
            changes["supercell"] = (shortening @ supercell @ inverse).tolist()
    if given.get("phonon_supercell"):
        larger = np.array(given["phonon_supercell"])
        shortening = Crystal(crystal.symbols, larger @ crystal.cell, crystal.fractional).reduction
        changes["phonon_supercell"] = (shortening @ larger @ inverse).tolist()
    return crystal.in_basis(matrix), settings.model_copy(update=changes)


def in_users_cell(chosen: dict[str, Any], given: Settings, reduction: Array) -> dict[str, Any]:
    """The way back, for settings that were `chosen` in the reduced cell. Its grids have no other form."""
    if np.array_equal(reduction, _SAME):
        return chosen
    grids = given.model_dump(mode="json", include={"dense_kpts", "core_kpts", "phonon_supercell"})
    return chosen | grids | {"supercell": (chosen["supercell"] @ reduction).tolist()}
