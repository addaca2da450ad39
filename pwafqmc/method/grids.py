"""The choice of k-points for DFT of the infinite crystal."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.kpoints import (
    fold_points,
    nearest_lattice,
    with_images,
)
from pwafqmc.crystal.symmetry import find_space_group, idealised
from pwafqmc.settings.reduced import points_in
from pwafqmc.support.arrays import Array

if TYPE_CHECKING:
    from pwafqmc.method.levels import Levels

_SHEARED = 0.2  # Bohr: how far k-points without a crystal's symmetry may have moved its minimum from it


def choose_kpoints(
    levels: "Levels", key: str, grid: Callable[[Crystal, float], Any], spacing: float
) -> Array:
    """Those of this setting, with any images that keep them from shearing a released cell."""
    choices, given, crystal = levels.choices, levels.choices.given, levels.choices.crystal
    relaxes = given.preset.keeps_symmetry and given.relaxed != "none" and not given.raw
    if relaxes and levels.at_minimum:
        crystal = idealised(crystal, _SHEARED)
        ideal: Crystal | None = crystal
    else:
        ideal = nearest_lattice(crystal.cell) if relaxes and not given.starts_at_dft else None
    reason = f"Its points are at most {spacing:g}/Bohr apart."
    points = points_in(key, choices.setting(key, lambda: grid(crystal, spacing), reason), crystal)
    if ideal is None:
        return points
    symmetric = with_images(points, find_space_group(ideal).rotations)
    if len({len(fold_points(each, levels.group.rotations)[0]) for each in (points, symmetric)}) == 1:
        return points  # the group that is kept averages over the images already
    choices.add_to_reason(key, "Their images under the symmetry that the crystal nearly has are added.")
    return symmetric
