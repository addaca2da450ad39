"""The choice of what is walked: cells, twists, time steps and populations."""

from dataclasses import dataclass, field, replace
from math import ceil

import numpy as np

from pwafqmc.afqmc.schedule import WalkPlan
from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.kpoints import (
    baldereschi_point,
    fold_points,
    rotations_of_supercell,
    scattered_points,
)
from pwafqmc.crystal.parents import Parent
from pwafqmc.crystal.stars import balanced_for_lattice, balanced_twists
from pwafqmc.crystal.supercells import (
    compact_supercell,
    copies_in,
    is_same_lattice,
    supercell_of_width,
    widest_supercell,
)
from pwafqmc.crystal.symmetry import SpaceGroup
from pwafqmc.crystal.vacuum import is_isolated
from pwafqmc.dft.states import count_electrons
from pwafqmc.lanes import LANES
from pwafqmc.method.base import choose_base
from pwafqmc.method.cost import Sizes
from pwafqmc.method.decisions import Choices
from pwafqmc.method.electrons import Magnetism, has_noisy_slopes
from pwafqmc.method.estimators import choose_estimator, choose_pace
from pwafqmc.method.level import Level
from pwafqmc.method.rpa_design import Designer
from pwafqmc.pseudo.potential import Pseudopotential
from pwafqmc.settings.presets import Preset
from pwafqmc.settings.reduced import points_in
from pwafqmc.settings.schema import AFQMCSettings
from pwafqmc.support.arrays import Array

_MOST_ATOMS = 64  # that a cell is enlarged to unasked
# Atoms with fewer electrons than this count as wider: KZK is poor for a dozen electrons or less.
_FEW_ELECTRONS = 2.5
_FEWEST_FOR_RPA = 8  # electrons; in fewer, the walk's error in the cell is unlike RPA's
_HIGHEST_TO_EXTRAPOLATE = 60.0  # Ry
# Each step walks a few windows however few samples it needs, so a large population would be wasted.
_FEW_WALKERS, _LARGE_CELL = 32, 32  # half as many in a cell with more electrons


@dataclass
class Levels:
    """It chooses the main level. Terms ask it for the others."""

    choices: Choices
    pseudos: dict[str, Pseudopotential]
    group: SpaceGroup
    directions: int  # of the deformations that the group allows
    magnetism: Magnetism | None
    parent: Parent | None  # then the extrapolations are walked for that
    at_minimum: bool  # of a relaxation's reference DFT, where the crystal shows its final symmetry
    chosen: dict[str, Level] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._crystal, self._given = self.choices.crystal, self.choices.given
        self._smallest = self.parent.crystal if self.parent else self._crystal
        self._isolated = self._given.preset.shares_schemes and is_isolated(self._crystal)
        if self._isolated:
            self.choices.decide(
                "isolated", True, "The one atom has no neighbour, so it needs one cell and one twist."
            )
        self._gapless = (
            bool(self.choices["metal"]) or "semimetal" in self.choices.decisions
        ) and not self._isolated
        designer = Designer(self.choices, self.pseudos, self.parent, self._scarcity() * self._crystal.spacing)
        self.rpa = designer if choose_base(designer, self.magnetism) else None
        supercell = self._choose_cell()
        self._parents_cell = supercell
        if self.parent and copies_in(supercell) <= copies_in(self._wide_cell(self._crystal)):
            own = self._in_crystal(self._wide_cell(self._smallest))
            self._parents_cell = supercell if is_same_lattice(own, supercell) else own
        self._primitive_cell = self._in_crystal(
            supercell_of_width(self._smallest, 0.0, self._even(self._smallest))
        )
        self._choose_extrapolations(copies_in(self._parents_cell) > copies_in(self._primitive_cell))
        choose_estimator(
            self.choices, self.pseudos, self._electrons(supercell), bool(self.magnetism), self.directions
        )
        self._pace = choose_pace(self.choices, self.pseudos)
        self.main = self._level("main", supercell, self.choices["ecut_ry"], pressure_only=False)

    def primitive(self) -> Level:
        """The smallest cell with an even number of electrons, which may be the main one."""
        if not self.parent and copies_in(self._primitive_cell) >= self.main.copies:
            return self.main
        keys = (key for key in ("extrapolate_cell", "extrapolate_cutoff") if self.choices[key])
        return self._level(
            "primitive",
            self._primitive_cell,
            self.main.ecut_ry,
            all(map(self.extrapolates_pressure_only, keys)),
        )

    def unwalked_primitive(self) -> Level:
        """The primitive cell at its own twists, for RPA."""
        if not self.parent and self.main.copies == 1:
            return self.main
        cell = self._in_crystal(np.eye(3, dtype=int))
        return self._new_level("unwalked", cell, self.main.ecut_ry, pressure_only=False)

    def parent_main(self) -> Level:
        """The main level that the parent crystal would have by itself. Without a parent, the main one."""
        if not self.parent:
            return self.main
        if self._parents_cell is not self.main.supercell:
            self._level("parent_simulated", self.main.supercell, self.main.ecut_ry)
        return self._level("parent_main", self._parents_cell, self.main.ecut_ry)

    def at_high_cutoff(self, ratio: float) -> Level:
        only = self.extrapolates_pressure_only("extrapolate_cutoff")
        return self._level("high_cutoff", self.primitive().supercell, ratio * self.main.ecut_ry, only)

    def extrapolates_pressure_only(self, key: str) -> bool:
        """Shear is noisy, and its error follows a cell's shape, so forces and shear are left out unasked."""
        given, written = self._given, getattr(self._given, key)
        if self.parent or self.directions == 1 or given.preset.ignores_effort or written == "pressure":
            return bool(self.parent) or self.choices[key] == "pressure"
        relaxing = getattr(given, "tolerance", None) and given.relaxed in ("all", "cell")
        return bool(relaxing and not written and given.extrapolate_cutoff is not True)

    def _electrons(self, supercell: Array) -> int:
        return round(count_electrons(self._crystal, self.pseudos) * copies_in(supercell))

    def _even(self, crystal: Crystal) -> int:
        """The fewest copies that the trial can do with."""
        return 1 if self.magnetism else 1 + count_electrons(crystal, self.pseudos) % 2

    def _in_crystal(self, of_smallest: Array) -> Array:
        return of_smallest @ np.linalg.inv(self.parent.matrix) if self.parent else of_smallest

    def _scarcity(self) -> float:
        """By this factor, atoms with few electrons count as wider."""
        lack = _FEW_ELECTRONS * len(self._crystal) / count_electrons(self._crystal, self.pseudos)
        return float(max(lack, 1) ** (1 / 3))

    def _spacings(self) -> float:
        return self._given.preset.cell_width * self._scarcity()

    def _wide_cell(self, crystal: Crystal, spacings: float | None = None) -> Array:
        width = (spacings or self._spacings()) * crystal.spacing
        return supercell_of_width(crystal, width, self._even(crystal), _MOST_ATOMS // len(crystal))

    def _cell_for_rpa(self) -> Array:
        """The widest that is cheap, or else the smallest that has enough electrons."""
        crystal, preset = self._crystal, self._given.preset
        for width in sorted(
            {preset.cell_width, min(preset.cell_width, Preset.cell_width)} - {0}, reverse=True
        ):
            cell = self._wide_cell(crystal, width * self._scarcity())
            sizes = Sizes.of(crystal, self.pseudos, self.choices["ecut_ry"], cell)
            if sizes.orbitals * sizes.waves * self.directions <= preset.cheap_walk:
                return cell
        copies = ceil(_FEWEST_FOR_RPA / count_electrons(crystal, self.pseudos))
        return widest_supercell(crystal, copies)

    def _choose_cell(self) -> Array:
        crystal, preset, setting = self._crystal, self._given.preset, self.choices.setting
        if self._isolated:
            return np.array(
                setting("supercell", np.eye(3, dtype=int), "An isolated atom is walked in its own box.")
            )
        if not self._given.chooses_twists:
            copies, reason = (
                ceil(preset.fewest_atoms / len(crystal)),
                "Twists are not chosen, and so neither is a wide cell.",
            )
            return np.array(setting("supercell", lambda: compact_supercell(crystal, copies), reason))
        if self.rpa:
            reason = (
                f"RPA needs only a cell with {_FEWEST_FOR_RPA} electrons. One that is "
                f"{self._spacings():.2f} atomic spacings wide is taken if the product of its orbitals, its "
                f"plane waves and the directions to measure is at most {preset.cheap_walk:g}."
            )
            return np.array(setting("supercell", self._cell_for_rpa, reason))
        reason = (
            "It is the smallest cell, or a slightly larger and more symmetric one, that is "
            f"{self._spacings():.2f} atomic spacings wide and has an even number of electrons, unless that "
            f"takes over {_MOST_ATOMS} atoms."
        )
        return np.array(setting("supercell", lambda: self._wide_cell(crystal), reason))

    def _choose_extrapolations(self, has_smaller_cell: bool) -> None:
        choices = self.choices
        if self.rpa:
            for key in ("extrapolate_cell", "extrapolate_cutoff"):
                choices.setting(key, True, "RPA does it, for the energy, the forces and the stress.")
            return
        of_cell = obstacle_to_extrapolating(self._given, "supercell")
        if choices["metal"] and "semimetal" not in choices.decisions:
            of_cell = "KZK is exact for the electron gas, and leaves a metal no error that goes as 1/volume."
        of_cutoff = obstacle_to_extrapolating(self._given, "ecut_ry", choices["ecut_ry"])
        for key, obstacle, reason in (
            ("extrapolate_cell", of_cell, "KZK leaves an error that goes as 1/volume."),
            (
                "extrapolate_cutoff",
                of_cutoff,
                "The correlation energy converges far more slowly than DFT does.",
            ),
        ):
            if not obstacle and self.directions > 1 and self._given.preset.ignores_effort:
                choices.setting(
                    key,
                    "pressure",
                    f"{reason} Forces and shear are the main level's, with their error in the budget.",
                )
            else:
                choices.setting(key, not obstacle, obstacle or reason)
        if not has_smaller_cell:
            choices.decide("extrapolate_cell", False, "There is no smaller cell than the simulation cell.")

    def _level(self, role: str, supercell: Array, ecut_ry: float, pressure_only: bool = True) -> Level:
        if role not in self.chosen:
            self.chosen[role] = self._new_level(role, supercell, ecut_ry, pressure_only)
        return self.chosen[role]

    def _new_level(self, role: str, supercell: Array, ecut_ry: float, pressure_only: bool) -> Level:
        given, electrons, estimator = self._given, self._electrons(supercell), self.choices["estimator"]
        choices = self.choices if role == "main" else self._choices_beside_the_main(supercell, ecut_ry)
        twists = self._twists(choices, supercell, pressure_only)
        reason = "Higher cutoffs bring faster modes, which need a shorter step, in 1/Ha."
        plan = WalkPlan.for_cell(
            electrons,
            choices.setting("timestep", _usual_timestep(ecut_ry), reason),
            self._walkers(choices, supercell),
            self.choices["backprop_time"],
            given.path_restoration,
            "slopes" if pressure_only and estimator == "corrected" else estimator,
        )
        may_average = given.preset.estimator == "auto" and given.path_restoration == "none"
        return Level(
            role,
            self.pseudos,
            self.group,
            self.magnetism,
            supercell,
            *fold_points(twists, rotations_of_supercell(self.group.rotations, supercell)),
            ecut_ry,
            replace(
                plan, smooths_shear=may_average and self.directions > 1 and not pressure_only, pace=self._pace
            ),
            electrons,
            pressure_only,
            None if role == "main" else self.parent,
            shares_blocks=given.preset.shares_schemes and given.relaxed == "none",
            noisy=has_noisy_slopes(
                self.pseudos, electrons, bool(self.magnetism), given.preset.noisy_only_with_anions
            ),
            metal=given.preset.smears_metals and self._gapless and "semimetal" not in self.choices.decisions,
        )

    def _choices_beside_the_main(self, supercell: Array, ecut_ry: float) -> Choices:
        """The settings are the main level's, and the others follow from those. Theirs are not recorded."""
        given, main = self._given, self.main
        if not given.preset.settings_are_independent:
            return Choices(self._crystal, given)
        timestep = _usual_timestep(ecut_ry) * (main.plan.timestep / _usual_timestep(main.ecut_ry))
        twist = given.twist if supercell is main.supercell else None
        own = {
            "timestep": timestep,
            "twist": twist,
            "walkers": self.choices["walkers"],
            "twist_images": self.choices["twist_images"],
        }
        return Choices(self._crystal, given.model_copy(update=own))

    def _walkers(self, choices: Choices, supercell: Array) -> int:
        given, most = self._given, self._given.preset.walkers
        enlarged = copies_in(self._parents_cell) > copies_in(self._primitive_cell)
        if given.supercell and not (given.preset.settings_are_independent and given.chooses_twists):
            enlarged = False
        if (
            not (enlarged or self.choices["extrapolate_cutoff"])
            or given.raw
            or not given.preset.adapts_to_the_crystal
        ):
            return int(
                choices.setting(
                    "walkers", most, f"`quality: {given.quality}` takes so many for a single level."
                )
            )
        few = _FEW_WALKERS // 2 if self._electrons(supercell) > _LARGE_CELL else _FEW_WALKERS
        if not given.preset.ignores_effort:
            few = max(few, LANES * getattr(given, "ranks", 1) * (given.threads or 1))
        reason = f"Short walks would waste a larger population. A walk can use one core for every {LANES}."
        return int(choices.setting("walkers", min(few, most), reason))

    def _twists(self, choices: Choices, supercell: Array, pressure_only: bool) -> Array:
        given, crystal = self._given, self._crystal
        if given.twists is not None or (self._gapless and given.chooses_twists):
            reason = "A metal needs many. They are scattered, since a grid's points have degenerate levels."
            form = choices.setting("twists", scattered_points(given.preset.metal_twists).tolist(), reason)
            choices.decide("twist_images", False, "A set of twists needs none.")
            return points_in("twists", form, crystal, supercell)
        reason = "The Baldereschi point is nearest to the mean over all twists."
        twist = np.array(
            choices.setting("twist", lambda: baldereschi_point(supercell @ crystal.cell), reason)
        )
        wanted = given.chooses_twists and (
            given.preset.keeps_symmetry or bool(given.preset.cell_width and self.at_minimum)
        )
        reason = "They cancel the shear of one twist." if wanted else "One twist is walked as it is."
        if not choices.setting("twist_images", wanted and not self._isolated, reason):
            choices.add_to_reason(
                "twist_images", "What symmetry does not average away is a shear of about 1 GPa."
            )
            return twist[None]
        # Near a relaxation's minimum, the images have the same energy and pressure.
        if pressure_only and given.relaxed != "none":
            return twist[None]
        return (balanced_twists if self.at_minimum and not pressure_only else balanced_for_lattice)(
            crystal, supercell, twist, self.group
        )


def _usual_timestep(ecut_ry: float) -> float:
    return 1 / max(10, ceil(2.5 * ecut_ry**0.5))


def obstacle_to_extrapolating(given: AFQMCSettings, key: str, ecut_ry: float = 0.0) -> str:
    """Why that is not done unasked, for the `supercell` or the `ecut_ry`. Empty if it is."""
    switched_off = getattr(given, key) and not given.preset.settings_are_independent
    obstacles = [
        (given.raw, "`raw` leaves out all corrections."),
        (not given.preset.adapts_to_the_crystal, f"`defaults: {given.defaults}` does not extrapolate."),
        (not given.chooses_twists, "Single twists are named, which asks for that one cell as it is."),
        (not given.preset.cell_width, f"`quality: {given.quality}` does not extrapolate."),
        (switched_off, f"`{key}` is set, which switches it off under `defaults: {given.defaults}`."),
        (ecut_ry > _HIGHEST_TO_EXTRAPOLATE, f"Past {_HIGHEST_TO_EXTRAPOLATE:g} Ry it would cost too much."),
    ]
    return next((text for holds, text in obstacles if holds), "")
