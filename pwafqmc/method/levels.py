"""The choice of what is walked: cells, twists, time steps, populations and estimators."""

from collections.abc import Callable
from dataclasses import replace
from math import ceil
from typing import Any

import numpy as np

from pwafqmc.afqmc.engine import LANES
from pwafqmc.afqmc.schedule import Estimator, WalkPlan
from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.kpoints import baldereschi_point, fold_points, rotations_of_supercell, scattered_points
from pwafqmc.crystal.stars import balanced_twists
from pwafqmc.crystal.supercells import compact_supercell, supercell_of_width
from pwafqmc.crystal.symmetry import SpaceGroup, symmetriser
from pwafqmc.dft.states import count_electrons
from pwafqmc.method.decisions import Choices
from pwafqmc.method.electrons import Electrons, has_noisy_slopes
from pwafqmc.method.level import Level
from pwafqmc.method.reduced import points_in
from pwafqmc.method.settings import USUAL_BACKPROP_TIME, AFQMCSettings
from pwafqmc.pseudo.potential import Pseudopotential
from pwafqmc.support.arrays import Array

_MOST_ATOMS = 64  # that a cell is enlarged to unasked
# Atoms with fewer electrons than this count as wider: KZK is poor for a dozen electrons or less.
_FEW_ELECTRONS = 2.5
_HIGHEST_TO_EXTRAPOLATE = 60.0  # Ry
# Each step walks a few blocks however few samples it needs, so a large population would be wasted.
_FEW_WALKERS, _LARGE_CELL = 32, 32  # half as many in a cell with more electrons
# Under the strong correlation of a magnet, back-propagation's stress can be off by several GPa.
_MOST_SLOPES, _MOST_IN_A_MAGNET = 3, 12


class Levels:
    """It chooses the main level. Terms ask it for the others."""

    def __init__(
        self,
        choices: Choices,
        pseudos: dict[str, Pseudopotential],
        group: SpaceGroup,
        electrons: Electrons,
        at_minimum: bool = False,
    ) -> None:
        self.choices, self._pseudos, self._group, self._electrons = choices, pseudos, group, electrons
        self._crystal, self._given, self._at_minimum = choices.crystal, choices.given, at_minimum
        self._directions = round(np.trace(symmetriser(self._crystal, group)))
        self._count = count_electrons(self._crystal, pseudos)
        self._multiple = 1 if electrons.magnetism else 1 + self._count % 2
        supercell = self._choose_cell()
        self._ratio = round(abs(np.linalg.det(supercell))) / self._multiple
        self._choose_extrapolations()
        self._choose_estimator(round(self._count * self._ratio * self._multiple))
        self.chosen: dict[str, Level] = {}
        self.main = self._level("main", supercell, choices["ecut_ry"])

    def primitive(self) -> Level:
        """The smallest cell with an even number of electrons, which may be the main one."""
        if self._ratio <= 1:
            return self.main
        cell = supercell_of_width(self._crystal, 0.0, self._multiple)
        in_full = self._given.extrapolate_cell or self._given.extrapolate_cutoff
        return self.chosen.get("primitive") or self._level("primitive", cell, self.main.ecut_ry, in_full)

    def at_high_cutoff(self, ratio: float) -> Level:
        cell = self.primitive().supercell
        return self._level("high_cutoff", cell, ratio * self.main.ecut_ry, self._given.extrapolate_cutoff)

    def kpoints(self, key: str, grid: Callable[[Crystal, float], Any], spacing: float) -> Array:
        """Of the DFT that this setting belongs to."""
        reason = f"Its points are at most {spacing:g}/Bohr apart."
        return points_in(
            key, self.choices.setting(key, lambda: grid(self._crystal, spacing), reason), self._crystal
        )

    def _choose_cell(self) -> Array:
        crystal, preset = self._crystal, self._given.preset
        if not self._given.chooses_twists:
            copies = ceil(preset.fewest_atoms / len(crystal))
            reason = f"It is the most compact cell of at least {preset.fewest_atoms} atoms."
            return np.array(
                self.choices.setting("supercell", lambda: compact_supercell(crystal, copies), reason)
            )
        spacings = preset.cell_width * max(_FEW_ELECTRONS * len(crystal) / self._count, 1) ** (1 / 3)
        reason = (
            f"It is the smallest cell, or a slightly larger and more symmetric one, that is {spacings:.2f} "
            f"atomic spacings wide and has an even number of electrons, unless that takes over {_MOST_ATOMS} "
            "atoms."
        )
        limits = spacings * crystal.spacing, self._multiple, _MOST_ATOMS // len(crystal)
        return np.array(
            self.choices.setting("supercell", lambda: supercell_of_width(crystal, *limits), reason)
        )

    def _choose_extrapolations(self) -> None:
        given, choices = self._given, self.choices
        obstacle = obstacle_to_extrapolating(given, "supercell")
        if self._electrons.metal:
            obstacle = "KZK is exact for the electron gas, and leaves a metal no error that goes as 1/volume."
        choices.setting(
            "extrapolate_cell", not obstacle, obstacle or "KZK leaves an error that goes as 1/volume."
        )
        if self._ratio <= 1:
            choices.decide("extrapolate_cell", False, "There is no smaller cell than the simulation cell.")
        obstacle = obstacle_to_extrapolating(given, "ecut_ry", choices["ecut_ry"])
        reason = obstacle or "The correlation energy converges far more slowly with the cutoff than DFT does."
        choices.setting("extrapolate_cutoff", not obstacle, reason)

    def _choose_estimator(self, electrons: int) -> None:
        """Back-propagation gives every derivative at once, and is biased mainly in the pressure.

        A slope has no such bias, and costs about what back-propagation does for each direction.
        """
        given, magnetic, count = self._given, bool(self._electrons.magnetism), self._directions
        forces_alone = given.relaxed == "atoms" or (
            given.stress_error_gpa is None and given.force_error is not None
        )
        noisy = not given.raw and has_noisy_slopes(self._pseudos, electrons, magnetic)
        rules: list[tuple[Any, Estimator, str]] = [
            (given.path_restoration != "none", "backprop", "`path_restoration` needs it."),
            (magnetic and count <= _MOST_IN_A_MAGNET, "slopes", "Back-propagation is biased in a magnet."),
            (given.preset.estimator == "backprop", "backprop", f"`defaults: {given.defaults}` takes it."),
            (noisy, "backprop", "Slopes are very noisy in compounds of the early transition metals."),
            (forces_alone, "backprop", "Only forces are needed, and it gives them all at once."),
            (
                count <= _MOST_SLOPES,
                "slopes",
                f"They have no bias, and symmetry leaves only {count} to measure.",
            ),
            (
                True,
                "corrected",
                f"Slopes along all {count} directions would cost too much, so only the pressure is one.",
            ),
        ]
        self.choices.setting("estimator", *next(choice for holds, *choice in rules if holds))
        if forces_alone and given.estimator == given.preset.estimator == "auto":
            reason = (
                "Forces converge along the path far sooner than stress does, and a short one is less noisy."
            )
            self.choices.setting("backprop_time", USUAL_BACKPROP_TIME / 2, reason)
        else:
            self.choices.setting(
                "backprop_time", USUAL_BACKPROP_TIME, "The stress has converged by then, in 1/Ha."
            )

    def _level(self, role: str, supercell: Array, ecut_ry: float, in_full: bool | None = True) -> Level:
        given, electrons = self._given, self._count * round(abs(np.linalg.det(supercell)))
        relaxing = getattr(given, "tolerance", None) and given.relaxed in ("all", "cell")
        pressure_only = bool(relaxing and self._directions > 1 and not in_full)
        # Only the main level's choices are settings.
        choices = self.choices if role == "main" else replace(self.choices, decisions={})
        twists = self._twists(choices, supercell, pressure_only)
        reason = "Higher cutoffs bring faster modes, which need a shorter step, in 1/Ha."
        timestep = choices.setting("timestep", 1 / max(10, ceil(2.5 * ecut_ry**0.5)), reason)
        estimator = self.choices["estimator"]
        plan = WalkPlan.for_cell(
            electrons,
            timestep,
            self._walkers(choices, electrons),
            self.choices["backprop_time"],
            given.path_restoration,
            "slopes" if pressure_only and estimator == "corrected" else estimator,
        )
        may_average = given.preset.estimator == "auto" and given.path_restoration == "none"
        self.chosen[role] = Level(
            role,
            self._pseudos,
            self._group,
            self._electrons.magnetism,
            supercell,
            *fold_points(twists, rotations_of_supercell(self._group.rotations, supercell)),
            ecut_ry,
            replace(plan, smooths_shear=may_average and self._directions > 1 and not pressure_only),
            electrons,
            pressure_only,
        )
        return self.chosen[role]

    def _walkers(self, choices: Choices, electrons: int) -> int:
        given, most = self._given, self._given.preset.walkers
        enlarged = self.choices["extrapolate_cutoff"] or (self._ratio > 1 and not given.supercell)
        if not (enlarged and given.preset.adapts_to_the_crystal and not given.raw):
            return int(
                choices.setting(
                    "walkers", most, f"`quality: {given.quality}` takes so many in one small cell."
                )
            )
        few = _FEW_WALKERS // 2 if electrons > _LARGE_CELL else _FEW_WALKERS
        for_the_cores = LANES * getattr(given, "ranks", 1) * (given.threads or 1)
        reason = "Short walks would waste a larger population. Each core needs 8."
        return int(choices.setting("walkers", min(max(few, for_the_cores), most), reason))

    def _twists(self, choices: Choices, supercell: Array, pressure_only: bool) -> Array:
        given, crystal = self._given, self._crystal
        if given.twists is not None or (self._electrons.metal and given.chooses_twists):
            reason = "A metal needs many. They are scattered, since a grid's points have degenerate levels."
            form = choices.setting("twists", scattered_points(given.preset.metal_twists).tolist(), reason)
            return points_in("twists", form, crystal, supercell)
        reason = "The Baldereschi point is nearest to the mean over all twists."
        twist = np.array(
            choices.setting("twist", lambda: baldereschi_point(supercell @ crystal.cell), reason)
        )
        if self._at_minimum and not pressure_only and given.chooses_twists and given.preset.cell_width:
            return balanced_twists(crystal, supercell, twist, self._group)
        return twist[None]


def obstacle_to_extrapolating(given: AFQMCSettings, key: str, ecut_ry: float = 0.0) -> str:
    """Why that is not done unasked, for the `supercell` or the `ecut_ry`. Empty if it is."""
    obstacles = [
        (given.raw, "`raw` leaves out all corrections."),
        (not given.preset.adapts_to_the_crystal, f"`defaults: {given.defaults}` does not extrapolate."),
        (not given.chooses_twists, "Single twists are named, which asks for that one cell as it is."),
        (not given.preset.cell_width, f"`quality: {given.quality}` does not extrapolate."),
        (getattr(given, key), f"`{key}` is set, which switches it off under `defaults: {given.defaults}`."),
        (ecut_ry > _HIGHEST_TO_EXTRAPOLATE, f"Past {_HIGHEST_TO_EXTRAPOLATE:g} Ry it would cost too much."),
    ]
    return next((text for holds, text in obstacles if holds), "")
