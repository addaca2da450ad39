"""Which elements have their frozen core corrected, and with what."""

from __future__ import annotations

from dataclasses import dataclass, replace

from pwafqmc.crystal.cell import Crystal
from pwafqmc.method.defaults import pseudo_names
from pwafqmc.method.settings import AFQMCSettings
from pwafqmc.pseudo.embedded import SOFT, accurate_name
from pwafqmc.pseudo.library import load_pseudos
from pwafqmc.pseudo.potential import Pseudopotential
from pwafqmc.pseudo.table import ELEMENTS
from pwafqmc.support.arrays import Array
from pwafqmc.support.libxc import Semilocal

# The correction's spread over these is its uncertainty.
REFERENCES: tuple[Semilocal, ...] = ("r2scan", "pbe", "pbesol")


@dataclass(frozen=True, eq=False)
class CoreModel:
    functional: Semilocal
    accurate: dict[str, Pseudopotential]  # of the corrected elements; the others keep the walk's
    ecut_ry: float
    points: Array

    @property
    def names(self) -> dict[str, str]:
        return dict.fromkeys(self.accurate, accurate_name(self.functional))

    def in_functional(self, functional: Semilocal) -> CoreModel:
        accurate = load_pseudos(self.accurate, {}, accurate_name(functional))
        return replace(self, functional=functional, accurate=dict(accurate))


def corrected_elements(crystal: Crystal, settings: AFQMCSettings) -> list[str]:
    if settings.raw or settings.core_correction is False:
        return []
    names = pseudo_names(crystal, settings)
    return [e for e, name in names.items() if e in ELEMENTS and (name == SOFT or settings.core_correction)]


def accurate_pseudos(crystal: Crystal, settings: AFQMCSettings) -> dict[str, Pseudopotential]:
    return dict(load_pseudos(corrected_elements(crystal, settings), {}, accurate_name(settings.core_xc)))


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
