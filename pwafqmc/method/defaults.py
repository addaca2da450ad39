"""The defaults that depend on the crystal and its pseudopotentials."""

from math import ceil, inf
from typing import TypeVar

import numpy as np

from pwafqmc.afqmc.schedule import Estimator
from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.kpoints import grid_with_spacing, shifted_grid_with_spacing, symmetric_grid
from pwafqmc.dft.atom import solve_atom
from pwafqmc.method.quality import NEWEST_DEFAULTS, QUALITIES
from pwafqmc.method.settings import DENSE_TOO_LOW, AFQMCSettings
from pwafqmc.pseudo.embedded import SOFT
from pwafqmc.pseudo.library import Pseudos, choose_pseudos, pbe_counterpart
from pwafqmc.support.arrays import Array
from pwafqmc.support.errors import InputError

Completed = TypeVar("Completed", bound=AFQMCSettings)

_LOWEST_CUTOFF_RY, _CHEAP_CUTOFF_RY = 6.0, 16.0
# Under the strong correlation of a magnet, back-propagation's stress can be off by several GPa.
_MOST_SLOPES, _MOST_IN_A_MAGNET = 3, 12
USUAL_BACKPROP_TIME = 2.0
# The core correction is a difference, in which most of a grid's error cancels.
_CORE_SPACING = 2.0


def pseudo_names(crystal: Crystal, settings: AFQMCSettings) -> dict[str, str]:
    """For each element, the user's choice or the default."""
    if settings.defaults != 1:
        return choose_pseudos(crystal.symbols, settings.pseudos, SOFT)
    names = choose_pseudos(crystal.symbols, settings.pseudos, "gth")
    if settings.quality == "accurate" and "default" not in settings.pseudos:
        names |= {e: pbe_counterpart(e, name) for e, name in names.items() if e not in settings.pseudos}
    return names


def cutoff_ry(pseudos: Pseudos, tolerance: float) -> float:
    """The cutoff that takes `tolerance` Ha of kinetic energy from each electron of the free atoms."""
    needed = max(
        min(solve_atom(p).cutoff_ry(tolerance), p.converged_cutoff_ry or inf) for p in pseudos.values()
    )
    return max(float(ceil(needed)), _LOWEST_CUTOFF_RY)


def converged_cutoff_ry(pseudos: Pseudos, tolerance: float) -> float:
    """A generated potential converges so steeply that it has one right cutoff, whatever the tolerance."""
    return max(p.converged_cutoff_ry or cutoff_ry({e: p}, tolerance) for e, p in pseudos.items())


def _walk_cutoff_ry(settings: AFQMCSettings, pseudos: Pseudos) -> float:
    """At the very lowest cutoffs, the errors of cell and cutoff do not add."""
    own = cutoff_ry(pseudos, QUALITIES[settings.quality].walk_tolerance)
    if settings.defaults == 1 or settings.quality != "standard":
        return own
    return max(own, min(cutoff_ry(pseudos, QUALITIES["accurate"].walk_tolerance), _CHEAP_CUTOFF_RY))


def default_timestep(ecut_ry: float) -> float:
    """In 1/Ha. Higher cutoffs bring faster modes, whose Trotter error needs a shorter step."""
    return 1 / max(10, ceil(2.5 * ecut_ry**0.5))


def _wants_forces_alone(settings: AFQMCSettings) -> bool:
    cell_is_held = getattr(settings, "relax", None) == "atoms"
    return cell_is_held or (settings.stress_error_gpa is None and settings.force_error is not None)


def default_backprop_time(settings: AFQMCSettings) -> float:
    """In 1/Ha. Forces converge along the path far sooner than stress does, and a short one is less noisy."""
    shortened = settings.defaults != 1 and settings.estimator == "auto" and _wants_forces_alone(settings)
    return USUAL_BACKPROP_TIME / (1 + shortened)


def chosen_estimator(
    settings: AFQMCSettings, directions: int, magnetic: bool = False, restless: bool = False
) -> Estimator:
    """Back-propagation gives every derivative at once, and is biased mainly in the pressure.

    A slope has no such bias, and costs about what back-propagation does for each of the `directions`.
    In a `restless` walk it costs six times more.
    """
    if settings.estimator != "auto":
        return settings.estimator
    if magnetic and settings.path_restoration == "none" and directions <= _MOST_IN_A_MAGNET:
        return "slopes"
    if (
        restless
        or settings.defaults == 1
        or settings.path_restoration != "none"
        or _wants_forces_alone(settings)
    ):
        return "backprop"
    return "slopes" if directions <= _MOST_SLOPES else "corrected"


def compact_supercell(crystal: Crystal, copies: int) -> Array:
    """The matrix of the most nearly cubic supercell."""
    if copies == 1:
        return np.eye(3, dtype=int)
    from ase.build import find_optimal_cell_shape

    return np.array(find_optimal_cell_shape(crystal.cell, copies, "sc"), dtype=int)


def completed(settings: Completed, crystal: Crystal, pseudos: Pseudos, accurate: Pseudos) -> Completed:
    """The settings with every choice made but the levels'. `accurate` has the corrected elements."""
    quality = QUALITIES[settings.quality]
    ecut_ry = settings.ecut_ry or _walk_cutoff_ry(settings, pseudos)
    if not settings.raw and (settings.dense_ecut_ry or inf) < ecut_ry:
        raise InputError(DENSE_TOO_LOW.format(settings.dense_ecut_ry, ecut_ry))
    chosen = {
        "defaults": settings.defaults or NEWEST_DEFAULTS,
        "pseudos": pseudo_names(crystal, settings),
        "ecut_ry": ecut_ry,
        "dense_ecut_ry": settings.dense_ecut_ry or max(ecut_ry, cutoff_ry(pseudos, quality.dense_tolerance)),
        "backprop_time": settings.backprop_time or default_backprop_time(settings),
    }
    if settings.dense_kpts is None:
        grid = grid_with_spacing if settings.defaults == 1 else symmetric_grid
        chosen["dense_kpts"] = grid(crystal, quality.kpoint_spacing)
    if accurate:
        both = {**pseudos, **accurate}
        chosen["core_ecut_ry"] = settings.core_ecut_ry or converged_cutoff_ry(both, quality.dense_tolerance)
    if accurate and settings.core_kpts is None:
        chosen["core_kpts"] = shifted_grid_with_spacing(crystal, _CORE_SPACING * quality.kpoint_spacing)
    return settings.model_copy(update=chosen)
