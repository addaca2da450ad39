"""Every choice that defines the many-body energy surface of one material. A relaxation keeps it fixed."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from pwafqmc.afqmc.schedule import WalkPlan
from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.kpoints import KPointSet, expand_kpoints, fold_points, rotations_of_supercell
from pwafqmc.crystal.symmetry import SpaceGroup, find_space_group, symmetriser
from pwafqmc.dft.scf import Discretisation, count_electrons
from pwafqmc.method.core import CoreModel, accurate_pseudos, corrected_elements, uncorrected_notes
from pwafqmc.method.defaults import chosen_estimator, completed, pseudo_names
from pwafqmc.method.settings import AFQMCSettings
from pwafqmc.pseudo.caveats import caveats
from pwafqmc.pseudo.library import Pseudos, load_pseudos
from pwafqmc.pseudo.potential import Pseudopotential
from pwafqmc.support.arrays import Array
from pwafqmc.support.errors import InputError

# Their open d or f shells order magnetically in many compounds.
_OFTEN_MAGNETIC = {"V", "Cr", "Mn", "Fe", "Co", "Ni", "Cu", "U", "Np", "Pu"}
_OFTEN_MAGNETIC |= {"Ce", "Pr", "Nd", "Pm", "Sm", "Eu", "Gd", "Tb", "Dy", "Ho", "Er", "Tm"}


@dataclass(frozen=True, eq=False)
class Model:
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
    notes: tuple[str, ...] = ()  # on the potentials

    @classmethod
    def build(cls, crystal: Crystal, settings: AFQMCSettings, symmetric: bool = True) -> Model:
        pseudos = pseudos_for_afqmc(crystal, settings)
        accurate, notes = accurate_pseudos(crystal, settings), uncorrected_notes(crystal, settings)
        settings, core = completed(settings, crystal, pseudos, accurate), None
        if accurate and settings.core_ecut_ry:
            points = _points("core_kpts", settings.core_kpts, crystal, np.eye(3, dtype=int))
            core = CoreModel(settings.core_xc, accurate, settings.core_ecut_ry, points)
            notes += tuple(caveats(core.names, accurate, core.functional, core.ecut_ry))
        assert settings.ecut_ry and settings.dense_ecut_ry and settings.timestep and settings.backprop_time
        group = find_space_group(crystal) if symmetric and not settings.raw else SpaceGroup.trivial()
        supercell = np.array(settings.supercell)
        points = (
            np.array([settings.twist])
            if settings.twist
            else _points("twists", settings.twists, crystal, supercell)
        )
        twists, weights = fold_points(points, rotations_of_supercell(group.rotations, supercell))
        electrons = count_electrons(crystal, pseudos) * round(abs(np.linalg.det(supercell)))
        estimator = chosen_estimator(settings, round(np.trace(symmetriser(crystal, group))))
        timing = settings.timestep, settings.walkers, settings.backprop_time, settings.path_restoration
        return cls(
            settings=settings.model_dump(mode="json") | {"estimator": estimator},
            pseudos=dict(pseudos),
            group=group,
            supercell=supercell,
            twists=twists,
            twist_weights=weights,
            ecut_ry=settings.ecut_ry,
            dense_ecut_ry=settings.dense_ecut_ry,
            dense_points=_points("dense_kpts", settings.dense_kpts, crystal, np.eye(3, dtype=int)),
            plan=WalkPlan.for_cell(electrons, *timing, estimator),
            raw=settings.raw,
            electrons=electrons,
            core=core,
            notes=notes,
        )

    @property
    def copies(self) -> int:
        return round(abs(np.linalg.det(self.supercell)))

    def waves(self, crystal: Crystal, twist: int, ecut_ry: float | None = None) -> Discretisation:
        """The plane waves of the simulation cell."""
        kpoints = KPointSet.single(self.twists[twist])
        return Discretisation.within_cutoff(
            crystal.repeated(self.supercell), ecut_ry or self.ecut_ry, kpoints
        )

    def reduction(self, crystal: Crystal) -> Array:
        """From (energy, forces, stress) of the simulation cell to the symmetrised ones of `crystal`.

        Symmetrising averages over the star of the twist.
        """
        over_copies = np.tile(np.eye(3 * len(crystal)), self.copies) / self.copies
        return block_diag(
            1 / self.copies, symmetriser(crystal, self.group) @ block_diag(over_copies, np.eye(6))
        )

    def warnings(self) -> list[str]:
        notes = list(self.notes)
        if self.electrons % 2:
            notes.append(
                f"the simulation cell has {self.electrons} electrons, so it is spin-polarised, but the KZK "
                "correction is unpolarised; a `supercell` with an even count avoids this"
            )
        if self.electrons % 2 or _OFTEN_MAGNETIC & set(self.pseudos):
            notes.append("magnetic order is not treated")
        return notes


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


def _points(key: str, form: Any, crystal: Crystal, supercell: Array) -> Array:
    try:
        return expand_kpoints(form, replace(crystal, cell=supercell @ crystal.cell))
    except InputError as error:
        raise InputError(f"{key}: {error}") from None
