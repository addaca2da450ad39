"""The cells, cutoffs and twists that are walked, and how their results combine.

With D a walk's result less KZK's on the same plane waves, in the main cell, the small one, and the small
one at a high cutoff:

    D = D_main + cell_factor (D_main - D_small) + cutoff_factor (D_hard - D_small)

That is the limit of straight lines in 1/volume and in cutoff^(-3/2). For the pressure the second is a curve:
see `cutoff.py`. `docs/accuracy.md` has the tests.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from math import ceil
from typing import Any, NamedTuple

import numpy as np

from pwafqmc.afqmc.engine import LANES
from pwafqmc.afqmc.schedule import WalkPlan
from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.kpoints import baldereschi_point, expand_kpoints, fold_points, rotations_of_supercell
from pwafqmc.crystal.stars import balanced_twists
from pwafqmc.crystal.supercells import supercell_of_width
from pwafqmc.crystal.symmetry import SpaceGroup, symmetriser
from pwafqmc.dft.states import count_electrons
from pwafqmc.method.cutoff import dilution_of
from pwafqmc.method.defaults import chosen_estimator, compact_supercell, default_timestep
from pwafqmc.method.electrons import Electrons, is_restless
from pwafqmc.method.quality import QUALITIES
from pwafqmc.method.settings import AFQMCSettings
from pwafqmc.pseudo.library import Pseudos
from pwafqmc.support.arrays import Array
from pwafqmc.support.errors import InputError

_MOST_ATOMS = 64  # that a cell is enlarged to unasked
# Atoms with fewer electrons than this count as wider: KZK is poor for a dozen electrons or less.
_FEW_ELECTRONS = 2.5
_LARGEST_CELL_FACTOR = 0.5
_HIGHEST_TO_EXTRAPOLATE = 60.0  # Ry
# Each step walks a few windows however few samples it needs, so a large population would be wasted.
_FEW_WALKERS, _LARGE_CELL = 32, 32  # half as many in a cell with more electrons


@dataclass(frozen=True, eq=False)
class Level:
    supercell: Array
    twists: Array  # one of each star
    twist_weights: Array
    ecut_ry: float
    plan: WalkPlan
    electrons: int  # in the simulation cell
    pressure_only: bool = False  # with the energy: it reports no forces and no shear


@dataclass(frozen=True, eq=False)
class Extrapolations:
    small: Level | None = None  # None where the main cell is the small one, or nothing needs it
    hard: Level | None = None
    cell_factor: float = 0.0
    cutoff_factor: float = 0.0
    dilution: float | None = None  # None: the pressure too follows the straight line


class Chosen(NamedTuple):
    main: Level
    extrapolations: Extrapolations
    settings: dict[str, Any]  # that these choices come to


def choose_levels(
    crystal: Crystal,
    settings: AFQMCSettings,
    ecut_ry: float,
    pseudos: Pseudos,
    group: SpaceGroup,
    kind: Electrons,
    balanced: bool = False,
    relaxing: bool = False,
) -> Chosen:
    """`settings` are the user's, but for `backprop_time`.

    One twist would shear a crystal that has more symmetry than `group`. If `balanced`, it gets several.
    For `relaxing` a cell to a tolerance, the small and hard levels measure the pressure alone.
    """
    quality, modern = QUALITIES[settings.quality], settings.defaults != 1 and not settings.raw
    electrons, pinned = count_electrons(crystal, pseudos), names_twists(settings.twist, settings.twists)
    multiple, metal = 1 if kind.magnetism else 1 + electrons % 2, kind.metal
    if settings.supercell:
        supercell = np.array(settings.supercell)
    elif modern and not pinned:
        width = (
            quality.cell_width
            * crystal.spacing
            * max(_FEW_ELECTRONS * len(crystal) / electrons, 1) ** (1 / 3)
        )
        supercell = supercell_of_width(crystal, width, multiple, _MOST_ATOMS // len(crystal))
    else:
        supercell = compact_supercell(crystal, ceil(quality.fewest_atoms / len(crystal)))
    small_cell = supercell_of_width(crystal, 0.0, multiple)
    ratio = round(abs(np.linalg.det(supercell))) / multiple

    by_default = modern and not pinned and quality.cell_width > 0
    to_cell, to_cutoff = settings.extrapolate_cell, extrapolates_cutoff(settings, ecut_ry)
    # KZK is exact for the electron gas, and leaves a metal no error that goes as 1/volume.
    to_cell = ratio > 1 and (
        by_default and not settings.supercell and not metal if to_cell is None else to_cell
    )
    sharing = LANES * getattr(settings, "ranks", 1) * (settings.threads or 1)
    few = modern and (to_cutoff or (ratio > 1 and not settings.supercell))
    allowed, magnetic = symmetriser(crystal, group), bool(kind.magnetism)
    directions = round(np.trace(allowed))
    restless = modern and is_restless(pseudos, round(electrons * ratio * multiple), magnetic)
    estimator = chosen_estimator(settings, directions, magnetic, restless)
    smooths = directions > 1 and settings.defaults != 1 and settings.path_restoration == "none"
    hard_pressure_only = relaxing and directions > 1 and settings.extrapolate_cutoff is None
    small_pressure_only = (
        relaxing and directions > 1 and not (settings.extrapolate_cell or settings.extrapolate_cutoff)
    )
    scattered = scattered_twists(quality.metal_twists) if metal and modern else None

    def level(matrix: Array, cutoff: float, pressure_only: bool = False) -> tuple[Level, Array]:
        points = _twists(crystal, settings, matrix, scattered)
        if balanced and not pressure_only and by_default and scattered is None and settings.twists is None:
            points = balanced_twists(crystal, matrix, points[0], group)
        twists, weights = fold_points(points, rotations_of_supercell(group.rotations, matrix))
        count, timestep = (
            electrons * round(abs(np.linalg.det(matrix))),
            settings.timestep or default_timestep(cutoff),
        )
        fewer = max(_FEW_WALKERS // (1 + (count > _LARGE_CELL)), sharing) if few else quality.walkers
        walkers = settings.walkers or min(fewer, quality.walkers)
        assert settings.backprop_time
        timing = timestep, walkers, settings.backprop_time, settings.path_restoration
        own = "slopes" if pressure_only and estimator == "corrected" else estimator
        plan = replace(WalkPlan.for_cell(count, *timing, own), smooths_shear=smooths and not pressure_only)
        return Level(matrix, twists, weights, cutoff, plan, count, pressure_only), points

    main, points = level(supercell, ecut_ry)
    small = (
        level(small_cell, ecut_ry, small_pressure_only)[0] if ratio > 1 and (to_cell or to_cutoff) else None
    )
    hard_ry = 2 * ecut_ry
    extrapolations = Extrapolations(
        small,
        level(small_cell if small else supercell, hard_ry, hard_pressure_only)[0] if to_cutoff else None,
        min(1 / (ratio - 1), _LARGEST_CELL_FACTOR) if to_cell else 0.0,
        1 / (1 - (ecut_ry / hard_ry) ** 1.5) if to_cutoff else 0.0,
        dilution_of(crystal, pseudos, hard_ry) if to_cutoff else None,
    )
    chosen = {
        "supercell": supercell.tolist(),
        "timestep": main.plan.timestep,
        "walkers": settings.walkers or main.plan.groups * LANES,
        "estimator": estimator,
        "extrapolate_cell": to_cell,
        "extrapolate_cutoff": to_cutoff,
    }
    if settings.twist is None and settings.twists is None:
        chosen |= {"twist": points[0].tolist()} if scattered is None else {"twists": points.tolist()}
    return Chosen(main, extrapolations, chosen)


def extrapolates_cutoff(settings: AFQMCSettings, ecut_ry: float) -> bool:
    if settings.extrapolate_cutoff is not None:
        return settings.extrapolate_cutoff
    by_default = chooses_twists(settings) and QUALITIES[settings.quality].cell_width > 0
    return by_default and not settings.ecut_ry and ecut_ry <= _HIGHEST_TO_EXTRAPOLATE


def chooses_twists(settings: AFQMCSettings) -> bool:
    return settings.defaults != 1 and not settings.raw and not names_twists(settings.twist, settings.twists)


def scattered_twists(count: int) -> Array:
    """Evenly spread, by Roberts's sequence. A grid's points have symmetry, and so degenerate levels."""
    steps = 1.2207440846057595 ** -np.arange(1.0, 4.0)  # the root of x^4 = x + 1
    return np.round(np.arange(1, count + 1)[:, None] * steps % 1 - 0.5, 4)


def points_in(key: str, form: Any, crystal: Crystal, supercell: Array) -> Array:
    try:
        return expand_kpoints(form, replace(crystal, cell=supercell @ crystal.cell))
    except InputError as error:
        raise InputError(f"{key}: {error}") from None


def names_twists(twist: Any, twists: Any) -> bool:
    """Single points are meant for a cell that the user knows, so they keep the cell from growing."""
    listed = isinstance(twists, list) and any(isinstance(row, list) for row in twists)
    return twist is not None or listed


def _twists(crystal: Crystal, settings: AFQMCSettings, supercell: Array, scattered: Array | None) -> Array:
    if settings.twist:
        return np.array([settings.twist])
    if settings.twists is not None:
        return points_in("twists", settings.twists, crystal, supercell)
    return baldereschi_point(supercell @ crystal.cell)[None] if scattered is None else scattered
