"""Which elements have their frozen core corrected, and with what."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.kpoints import expand_kpoints, shifted_grid_with_spacing
from pwafqmc.method.defaults import pseudo_names
from pwafqmc.method.settings import AFQMCSettings
from pwafqmc.pseudo.embedded import SOFT, accurate_name, embedded_potential
from pwafqmc.pseudo.library import load_pseudos
from pwafqmc.pseudo.potential import Pseudopotential
from pwafqmc.pseudo.table import ELEMENTS, WITH_A_DEEP_SHELL, deep_recipe
from pwafqmc.support.arrays import Array
from pwafqmc.support.libxc import Semilocal

# The correction's spread over these is its uncertainty.
REFERENCES: tuple[Semilocal, ...] = ("r2scan", "pbe", "pbesol")


# In 1/Bohr. What a deep shell changes is nearly that of free atoms, and needs few k-points.
_DEEP_SPACING = 0.55


@dataclass(frozen=True, eq=False)
class DeepShell:
    """Potentials with one more shell in the valence than the accurate ones."""

    pseudos: dict[str, Pseudopotential]
    ecut_ry: float
    points: Array

    @classmethod
    def of(cls, crystal: Crystal, settings: AFQMCSettings, least_ecut_ry: float) -> DeepShell | None:
        if not (pseudos := deep_pseudos(crystal, settings)):
            return None
        ecut_ry = max(least_ecut_ry, *(pseudo.converged_cutoff_ry or 0.0 for pseudo in pseudos.values()))
        return cls(
            pseudos, ecut_ry, expand_kpoints(shifted_grid_with_spacing(crystal, _DEEP_SPACING), crystal.bare)
        )


@dataclass(frozen=True, eq=False)
class CoreModel:
    functional: Semilocal
    accurate: dict[str, Pseudopotential]  # of the corrected elements; the others keep the walk's
    ecut_ry: float
    points: Array
    deep: DeepShell | None = None

    @property
    def names(self) -> dict[str, str]:
        return dict.fromkeys(self.accurate, accurate_name(self.functional))

    def in_functional(self, functional: Semilocal) -> CoreModel:
        accurate = load_pseudos(self.accurate, {}, accurate_name(functional))
        deep = self.deep and replace(self.deep, pseudos=_deep(self.deep.pseudos, functional))
        return replace(self, functional=functional, accurate=dict(accurate), deep=deep)


def corrected_elements(crystal: Crystal, settings: AFQMCSettings) -> list[str]:
    if settings.raw or settings.core_correction is False:
        return []
    names = pseudo_names(crystal, settings)
    return [e for e, name in names.items() if e in ELEMENTS and (name == SOFT or settings.core_correction)]


def accurate_pseudos(crystal: Crystal, settings: AFQMCSettings) -> dict[str, Pseudopotential]:
    return dict(load_pseudos(corrected_elements(crystal, settings), {}, accurate_name(settings.core_xc)))


def deep_pseudos(crystal: Crystal, settings: AFQMCSettings) -> dict[str, Pseudopotential]:
    by_default = settings.quality == "accurate" and settings.defaults != 1
    wanted = by_default if settings.deep_core is None else settings.deep_core
    return _deep(corrected_elements(crystal, settings) if wanted else (), settings.core_xc)


def _deep(elements: Iterable[str], functional: Semilocal) -> dict[str, Pseudopotential]:
    return {e: embedded_potential(deep_recipe(e, functional)) for e in elements if e in WITH_A_DEEP_SHELL}


def uncorrected_notes(crystal: Crystal, settings: AFQMCSettings) -> tuple[str, ...]:
    """For the elements whose core the user would expect to be corrected, and is not."""
    notes, corrected = [], corrected_elements(crystal, settings)
    for element, name in pseudo_names(crystal, settings).items():
        if element in corrected or settings.raw:
            continue
        by_default = settings.defaults != 1 and not {element, "default"} & set(settings.pseudos)
        if name == SOFT:
            notes.append(
                f"{element}'s soft potential has no core correction, and can be several per cent off"
            )
        elif settings.core_correction or (by_default and settings.core_correction is None):
            notes.append(
                f"{element} has no accurate embedded potential, so the core of {name} is not corrected"
            )
    return tuple(notes)
