"""From crystals and settings to a scheme. Every choice that is made on the way leaves a decision."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.symmetry import SpaceGroup, find_space_group
from pwafqmc.method.decisions import Choices
from pwafqmc.method.electrons import Electrons, choose_electrons
from pwafqmc.method.levels import Levels, obstacle_to_extrapolating
from pwafqmc.method.potentials import cutoffs_for, pseudo_names, walked_pseudos
from pwafqmc.method.presets import NEWEST_DEFAULTS
from pwafqmc.method.scheme import Scheme
from pwafqmc.method.settings import AFQMCSettings
from pwafqmc.method.terms import TERMS

Shared = TypeVar("Shared", bound=AFQMCSettings)


def shared_by(crystals: Sequence[Crystal], settings: Shared) -> Shared:
    """The settings with the choices made that these crystals must share for their energies to compare."""
    cutoffs = cutoffs_for(sorted({symbol for crystal in crystals for symbol in crystal.symbols}), settings)
    extrapolates = settings.extrapolate_cutoff
    if extrapolates is None:
        extrapolates = not obstacle_to_extrapolating(settings, "ecut_ry", cutoffs["ecut_ry"])
    return settings.model_copy(update={**cutoffs, "extrapolate_cutoff": extrapolates})


def resolve(
    crystal: Crystal, settings: AFQMCSettings, probe: bool = True, earlier: Scheme | None = None
) -> Scheme:
    """Rough DFT tells a metal and any magnetic order. Without that `probe`, the scheme serves for its sizes.

    With the `earlier` scheme of a relaxation, `crystal` is the minimum of that one's reference DFT. The
    symmetry and the magnetic order then stay.
    """
    settings = settings.model_copy(update={"defaults": settings.defaults or NEWEST_DEFAULTS})
    choices = Choices(crystal, settings)
    _choose_potentials(choices)
    pseudos = earlier.main.pseudos if earlier else walked_pseudos(crystal.symbols, settings)
    electrons = choose_electrons(
        choices, pseudos, probe, Electrons(None, earlier.main.magnetism) if earlier else None
    )
    if electrons.magnetism:
        crystal = choices.crystal = replace(crystal, moments=electrons.magnetism.moments)
    group = find_space_group(crystal) if settings.averages_over_symmetry else SpaceGroup.trivial()
    levels = Levels(choices, pseudos, earlier.main.group if earlier else group, electrons, bool(earlier))
    terms = tuple(kind.choose(levels) for kind in TERMS)
    if levels.main.electrons % 2 and not electrons.magnetism:
        choices.warnings.append(
            f"the simulation cell has {levels.main.electrons} electrons, so it is spin-polarised, but the "
            "KZK correction is unpolarised; a `supercell` with an even count avoids this"
        )
    written = settings.model_dump(mode="json")
    filled = {key: choices[key] for key in written if key in choices.decisions and key not in _LEFT_OPEN}
    warnings = tuple(dict.fromkeys([*(earlier.warnings if earlier else ()), *choices.warnings]))
    return Scheme(
        written | filled, tuple(levels.chosen.values()), terms, tuple(choices.decisions.values()), warnings
    )


# Left out, these are decided for each element or by DFT. Written, they would mean something else.
_LEFT_OPEN = {"core_correction", "deep_core", "magmoms", "trial_u_ev"}


def _choose_potentials(choices: Choices) -> None:
    given, symbols = choices.given, choices.crystal.symbols
    reason = f"Elements that `pseudos` leaves out take {given.preset.pseudos}, or else GTH's."
    choices.decide("pseudos", pseudo_names(symbols, given), reason)
    lost = "It takes at most {:g} Ha of kinetic energy from each electron of the free atoms."
    reasons = {
        "ecut_ry": lost.format(given.preset.walk_tolerance),
        "dense_ecut_ry": lost.format(given.preset.dense_tolerance),
        "core_ecut_ry": "The accurate potentials have converged there.",
    }
    if given.preset.raised_cutoff_ry:
        reasons["ecut_ry"] += (
            f" Below {given.preset.raised_cutoff_ry:g} Ry it is raised until it takes 0.001."
        )
    for key, value in cutoffs_for(symbols, given).items():
        choices.setting(key, value, reasons[key])
