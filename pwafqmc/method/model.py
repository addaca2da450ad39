"""Every choice that defines the many-body energy surface of one material. A relaxation keeps it fixed."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from pwafqmc.afqmc.schedule import WalkPlan
from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.kpoints import KPointSet
from pwafqmc.crystal.symmetry import SpaceGroup, find_space_group, symmetriser
from pwafqmc.dft.states import Discretisation
from pwafqmc.method.core import CoreModel, DeepShell, accurate_pseudos, corrected_elements, uncorrected_notes
from pwafqmc.method.cutoff import to_the_limit
from pwafqmc.method.defaults import completed, pseudo_names
from pwafqmc.method.electrons import Electrons, Magnetism, electrons_of, is_metal
from pwafqmc.method.levels import Extrapolations, Level, choose_levels, chooses_twists, points_in
from pwafqmc.method.settings import AFQMCSettings
from pwafqmc.pseudo.caveats import caveats
from pwafqmc.pseudo.library import Pseudos, load_pseudos
from pwafqmc.pseudo.potential import Pseudopotential
from pwafqmc.support.arrays import Array
from pwafqmc.support.errors import InputError


class Part(NamedTuple):
    """One of the walks of an evaluation."""

    model: Model  # of its level alone
    twist: int
    level: Literal["main", "small", "hard"]
    weight: float  # in the result, but for the pressure: see `Model.weights`
    splits: bool  # whether its dense KZK tells the cutoff's correction from the finite size's

    @property
    def twist_weight(self) -> float:
        return float(self.model.twist_weights[self.twist])

    @property
    def in_cell_change(self) -> float:
        """Its weight in the main level less the small one."""
        return self.twist_weight * ((self.level == "main") - self.splits)

    @property
    def in_cutoff_change(self) -> float:
        """Its weight in the hard level less the same cell's at the lower cutoff."""
        return self.twist_weight * ((self.level == "hard") - self.splits)


@dataclass(frozen=True, eq=False)
class Model:
    """The cell, twists, cutoff and plan are the main level's."""

    settings: dict[str, Any]  # as the user would write them, with every default filled in
    pseudos: dict[str, Pseudopotential]
    group: SpaceGroup  # results are averaged over it
    supercell: Array
    twists: Array  # one of each star
    twist_weights: Array
    ecut_ry: float
    dense_ecut_ry: float
    dense_points: Array
    plan: WalkPlan
    raw: bool
    electrons: int  # in the simulation cell
    core: CoreModel | None = None
    notes: tuple[str, ...] = ()  # on the potentials and the magnetic order
    extrapolations: Extrapolations = field(default_factory=Extrapolations)
    magnetism: Magnetism | None = None
    pressure_only: bool = False

    @classmethod
    def build(
        cls,
        crystal: Crystal,
        settings: AFQMCSettings,
        symmetric: bool = True,
        quickly: bool = False,
        relaxing: bool = False,
    ) -> Model:
        """Rough DFT calculations tell a metal and any magnetic order, unless it is built `quickly`."""
        pseudos = pseudos_for_afqmc(crystal, settings)
        accurate, notes = accurate_pseudos(crystal, settings), uncorrected_notes(crystal, settings)
        full, core, one_cell = completed(settings, crystal, pseudos, accurate), None, np.eye(3, dtype=int)
        if accurate and full.core_ecut_ry:
            points = points_in("core_kpts", full.core_kpts, crystal, one_cell)
            deep = DeepShell.of(crystal, settings, full.core_ecut_ry)
            core = CoreModel(full.core_xc, accurate, full.core_ecut_ry, points, deep)
            notes += tuple(caveats(core.names, accurate, core.functional, core.ecut_ry))
        assert full.dense_ecut_ry
        kind = electrons_of(crystal, settings, pseudos, chooses_twists(settings), quickly)
        crystal = replace(crystal, moments=kind.magnetism.moments) if kind.magnetism else crystal
        group = find_space_group(crystal) if symmetric and not settings.raw else SpaceGroup.trivial()
        return cls(
            pseudos=dict(pseudos),
            group=group,
            dense_ecut_ry=full.dense_ecut_ry,
            dense_points=points_in("dense_kpts", full.dense_kpts, crystal, one_cell),
            raw=settings.raw,
            core=core,
            notes=notes + kind.warnings,
            magnetism=kind.magnetism,
            **_walks(
                crystal, settings, full.model_dump(mode="json"), pseudos, group, kind, relaxing=relaxing
            ),
        )

    def suited_to(self, crystal: Crystal, settings: AFQMCSettings) -> Model:
        """With the cells and twists that the user left open chosen for another geometry."""
        given = settings.model_dump(mode="json", include={"twist", "twists"})
        crystal = self.magnetic(crystal)
        kind = Electrons(chooses_twists(settings) and is_metal(crystal, self.pseudos), self.magnetism)
        full, relaxing = self.settings | given, self.extrapolates_pressure_only
        return replace(
            self, **_walks(crystal, settings, full, self.pseudos, self.group, kind, True, relaxing)
        )

    def with_kpoints_for(self, crystal: Crystal, settings: AFQMCSettings) -> Model | None:
        """With the grids that the user left open chosen for another geometry. None if they stay."""
        full = completed(
            settings.model_copy(update={"pseudos": {}}),
            crystal,
            self.pseudos,
            self.core.accurate if self.core else {},
        )
        grids, one_cell = (
            full.model_dump(mode="json", include={"dense_kpts", "core_kpts"}),
            np.eye(3, dtype=int),
        )
        if all(self.settings[key] == grid for key, grid in grids.items()):
            return None
        core = self.core and replace(
            self.core, points=points_in("core_kpts", full.core_kpts, crystal, one_cell)
        )
        dense_points = points_in("dense_kpts", full.dense_kpts, crystal, one_cell)
        return replace(self, settings=self.settings | grids, dense_points=dense_points, core=core)

    def for_energy(self) -> Model:
        """No level measures forces or stress."""
        more = self.extrapolations
        small, hard = (
            level and replace(level, plan=level.plan.for_energy()) for level in (more.small, more.hard)
        )
        return replace(
            self, plan=self.plan.for_energy(), extrapolations=replace(more, small=small, hard=hard)
        )

    @cached_property
    def parts(self) -> list[Part]:
        """Their places number the files of an evaluation."""
        more = self.extrapolations
        to_cell, to_cutoff, alone = (
            more.cell_factor,
            more.cutoff_factor,
            replace(self, extrapolations=Extrapolations()),
        )
        levels: list[tuple[Any, Model, float]] = [
            ("main", alone, 1 + to_cell - (0 if more.small else to_cutoff))
        ]
        for name, level, weight in (
            ("small", more.small, -to_cell - to_cutoff),
            ("hard", more.hard, to_cutoff),
        ):
            if level:
                levels.append((name, replace(alone, **vars(level)), weight))
        return [
            Part(model, twist, name, weight * float(share), name == ("small" if more.small else "main"))
            for name, model, weight in levels
            for twist, share in enumerate(model.twist_weights)
        ]

    @property
    def extrapolates_pressure_only(self) -> bool:
        """In the cell, the cutoff or both."""
        return any(part.model.pressure_only for part in self.parts)

    def extrapolated_in_cutoff(self, crystal: Crystal) -> Array:
        """The projector on that part of (energy, forces, stress)."""
        return _measured_by(self.extrapolations.hard, crystal)

    def cell_matrix(self, crystal: Crystal) -> Array:
        return self.extrapolations.cell_factor * _measured_by(self.extrapolations.small, crystal)

    def cutoff_matrix(self, crystal: Crystal) -> Array:
        more = self.extrapolations
        return to_the_limit(more.cutoff_factor, more.dilution, crystal) @ self.extrapolated_in_cutoff(crystal)

    def reported(self, crystal: Crystal) -> Array:
        """The projector on the forces and stress that its walks measure."""
        return _to_pressure(crystal) if self.pressure_only else symmetriser(crystal, self.group)

    def weights(self, crystal: Crystal) -> Array:
        """For each part, the matrix that takes its (energy, forces, stress) into the result."""
        to_cell, to_cutoff = self.cell_matrix(crystal), self.cutoff_matrix(crystal)
        in_main = [part.twist_weight * (part.level == "main") * np.eye(len(to_cell)) for part in self.parts]
        return np.add(
            in_main, [p.in_cell_change * to_cell + p.in_cutoff_change * to_cutoff for p in self.parts]
        )

    @property
    def samples_twists(self) -> bool:
        """Whether their scatter tells the error of their mean. Among the images of one it cancels."""
        return len(self.twists) > 2 and self.settings["twists"] is not None

    @property
    def copies(self) -> int:
        return round(abs(np.linalg.det(self.supercell)))

    @property
    def spin_blocks(self) -> int:
        """Two where the spins are walked apart."""
        return 2 if self.magnetism else 1 + self.electrons % 2

    @property
    def unpaired(self) -> int | None:
        """In the simulation cell, if the trial is unrestricted."""
        return self.magnetism.unpaired(self.copies, self.electrons) if self.magnetism else None

    def magnetic(self, crystal: Crystal) -> Crystal:
        """With the moments that are assumed."""
        return replace(crystal, moments=self.magnetism.moments if self.magnetism else None)

    def simulated(self, crystal: Crystal) -> Crystal:
        return self.magnetic(crystal).repeated(self.supercell)

    def describe_order(self) -> str:
        if not (order := self.magnetism):
            return "none, so the trial is spin-restricted"
        moments = ", ".join(f"{moment:+.2f}" if moment else "0" for moment in order.moments)
        origin = "DFT breaks spin symmetry, so its moments are assumed" if order.found else "moments as given"
        return (
            f"{origin} ({moments}), with {self.unpaired} unpaired electrons in the "
            f"simulation cell and an LSDA{f'+U ({order.hubbard_ev:g} eV)' * bool(order.hubbard_ev)} trial"
        ) + "; `magmoms` sets others" * order.found

    def waves(self, crystal: Crystal, twist: int, ecut_ry: float | None = None) -> Discretisation:
        """The plane waves of the simulation cell."""
        kpoints = KPointSet.single(self.twists[twist])
        waves = Discretisation.within_cutoff(
            crystal.repeated(self.supercell), ecut_ry or self.ecut_ry, kpoints
        )
        return replace(waves, total_moment=self.unpaired)

    def reduction(self, crystal: Crystal) -> Array:
        """From (energy, forces, stress) of the simulation cell to the symmetrised ones of `crystal`.

        Symmetrising averages over the star of the twist.
        """
        over_copies = np.tile(np.eye(3 * len(crystal)), self.copies) / self.copies
        return block_diag(1 / self.copies, self.reported(crystal) @ block_diag(over_copies, np.eye(6)))

    def warnings(self) -> list[str]:
        notes = list(self.notes)
        if self.electrons % 2 and not self.magnetism:
            notes.append(
                f"the simulation cell has {self.electrons} electrons, so it is spin-polarised, but the KZK "
                "correction is unpolarised; a `supercell` with an even count avoids this"
            )
        return notes


def _measured_by(level: Level | None, crystal: Crystal) -> Array:
    """The projector on that part of (energy, forces, stress)."""
    return (
        block_diag(1, _to_pressure(crystal))
        if level and level.pressure_only
        else np.eye(3 * len(crystal) + 7)
    )


def _to_pressure(crystal: Crystal) -> Array:
    return block_diag(np.zeros((3 * len(crystal),) * 2), np.full((3, 3), 1 / 3), np.zeros((3, 3)))


def pseudos_for_afqmc(crystal: Crystal, settings: AFQMCSettings) -> Pseudos:
    names = pseudo_names(crystal, settings)
    pseudos, corrected = load_pseudos(crystal.symbols, names), corrected_elements(crystal, settings)
    for element, name in names.items():
        if pseudos[element].core_density is not None and not (
            settings.drop_core_correction or element in corrected
        ):
            raise InputError(
                f"{name}: has a nonlinear core correction, which AFQMC has no place for; set "
                "`core_correction: true` to have DFT make up for it, or `drop_core_correction` to go without"
            )
    return without_core(pseudos)


def without_core(pseudos: Pseudos) -> Pseudos:
    return {
        e: p if p.core_density is None else replace(p, core_density=None, core_kinetic_density=None)
        for e, p in pseudos.items()
    }


def _walks(
    crystal: Crystal,
    given: AFQMCSettings,
    full: dict[str, Any],
    pseudos: Pseudos,
    group: SpaceGroup,
    kind: Electrons,
    balanced: bool = False,
    relaxing: bool = False,
) -> dict[str, Any]:
    """The model's fields that say what is walked."""
    given = given.model_copy(update={"backprop_time": full["backprop_time"]})
    main, extrapolations, chosen = choose_levels(
        crystal, given, full["ecut_ry"], pseudos, group, kind, balanced, relaxing
    )
    return {**vars(main), "extrapolations": extrapolations, "settings": full | chosen}
