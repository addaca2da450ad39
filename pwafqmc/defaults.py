"""The defaults that depend on the crystal and its pseudopotentials."""

from math import ceil
from typing import TypeVar

import numpy as np

from pwafqmc.arrays import Array
from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.kpoints import baldereschi_point, grid_with_spacing
from pwafqmc.dft.atom import solve_atom
from pwafqmc.pseudo.library import Pseudos, choose_pseudos, pbe_counterpart
from pwafqmc.quality import QUALITIES
from pwafqmc.settings import AFQMCSettings

Completed = TypeVar("Completed", bound=AFQMCSettings)

_LOWEST_CUTOFF_RY = 6.0


def pseudo_names(crystal: Crystal, settings: AFQMCSettings) -> dict[str, str]:
    """For each element, the user's choice or the quality's."""
    names = choose_pseudos(crystal.symbols, settings.pseudos)
    if QUALITIES[settings.quality].pbe_potentials and "default" not in settings.pseudos:
        names |= {e: pbe_counterpart(e, name) for e, name in names.items() if e not in settings.pseudos}
    return names


def cutoff_ry(pseudos: Pseudos, tolerance: float) -> float:
    needed = max(solve_atom(pseudo).cutoff_ry(tolerance) for pseudo in pseudos.values())
    return max(float(ceil(needed)), _LOWEST_CUTOFF_RY)


def default_timestep(ecut_ry: float) -> float:
    """In 1/Ha. Higher cutoffs bring faster modes, whose Trotter error needs a shorter step."""
    return 1 / max(10, ceil(2.5 * ecut_ry**0.5))


def compact_supercell(crystal: Crystal, copies: int) -> Array:
    """The matrix of the most nearly cubic supercell."""
    if copies == 1:
        return np.eye(3, dtype=int)
    from ase.build import find_optimal_cell_shape

    return np.array(find_optimal_cell_shape(crystal.cell, copies, "sc"), dtype=int)


def completed(settings: Completed, crystal: Crystal, pseudos: Pseudos) -> Completed:
    """The settings with every physical choice made."""
    quality = QUALITIES[settings.quality]
    ecut_ry = settings.ecut_ry or cutoff_ry(pseudos, quality.walk_tolerance)
    supercell = (
        settings.supercell or compact_supercell(crystal, ceil(quality.fewest_atoms / len(crystal))).tolist()
    )
    chosen = {
        "pseudos": pseudo_names(crystal, settings),
        "ecut_ry": ecut_ry,
        "supercell": supercell,
        "dense_ecut_ry": settings.dense_ecut_ry or max(ecut_ry, cutoff_ry(pseudos, quality.dense_tolerance)),
        "timestep": settings.timestep or default_timestep(ecut_ry),
    }
    if settings.twist is None and settings.twists is None:
        chosen["twist"] = tuple(baldereschi_point(np.array(supercell) @ crystal.cell).tolist())
    if settings.dense_kpts is None:
        chosen["dense_kpts"] = grid_with_spacing(crystal, quality.kpoint_spacing)
    return settings.model_copy(update=chosen)
