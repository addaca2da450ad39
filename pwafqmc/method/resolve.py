"""From crystals and settings to a scheme. Every choice that is made on the way leaves a decision."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from pwafqmc.afqmc.rules import describe_walk
from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.parents import Parent
from pwafqmc.crystal.stars import NEARLY
from pwafqmc.crystal.symmetry import SpaceGroup, find_space_group, symmetriser
from pwafqmc.dft.states import count_electrons
from pwafqmc.method.base import with_soft_cutoff
from pwafqmc.method.decisions import Choices
from pwafqmc.method.electrons import Magnetism, choose_magnetism, choose_metal, is_metal
from pwafqmc.method.evaluation import evidence_of
from pwafqmc.method.levels import Levels, obstacle_to_extrapolating
from pwafqmc.method.potentials import core_functional, cutoffs_for, pseudo_names, walked_pseudos
from pwafqmc.method.scheme import Scheme
from pwafqmc.method.terms import TERMS
from pwafqmc.method.tolerance import choose_tolerance
from pwafqmc.probes.magnets import Search
from pwafqmc.pseudo.caveats import spin_orbit_warnings
from pwafqmc.pseudo.library import Pseudos
from pwafqmc.settings.presets import NEWEST_DEFAULTS
from pwafqmc.settings.schema import AFQMCSettings
from pwafqmc.support.arrays import NORMAL_STRESS
from pwafqmc.support.units import STRESS_IN_GPA
from pwafqmc.support.words import counted

Shared = TypeVar("Shared", bound=AFQMCSettings)

# Left out, these are decided for each element or by DFT. Written, they would mean something else.
_LEFT_OPEN = {"core_correction", "magmoms", "trial_u_ev"}
_OF_THE_ORDER = "magmoms", "total_moment", "trial_u_ev", "magnetic_orders", "magnetic_cell"


def shared_by(crystals: Sequence[Crystal], settings: Shared, atoms: int | None = None) -> Shared:
    """With those choices made that all frames, or all phases, must share for their energies to compare.

    Phases are all walked in cells of so many `atoms`.
    """
    symbols = sorted({symbol for crystal in crystals for symbol in crystal.symbols})
    shared: dict[str, Any] = {**cutoffs_for(symbols, with_soft_cutoff(crystals, settings))}
    shared["core_xc"] = core_functional(symbols, settings)
    if settings.extrapolate_cutoff is None and not settings.preset.settings_are_independent:
        shared["extrapolate_cutoff"] = not obstacle_to_extrapolating(settings, "ecut_ry", shared["ecut_ry"])
    if atoms:
        pseudos = walked_pseudos(symbols, settings)
        if any(len(each) * (1 + count_electrons(each, pseudos) % 2) >= atoms for each in crystals):
            shared["extrapolate_cell"] = False  # one of them has no smaller cell
    return settings.model_copy(update=shared)


def resolve(
    crystal: Crystal,
    settings: AFQMCSettings,
    probe: bool = True,
    earlier: Scheme | None = None,
    anchor: Crystal | None = None,
    search: Search | None = None,
) -> Scheme:
    """Rough DFT tells a metal and any magnetic order. Without that `probe`, the scheme serves for its sizes.

    With an `earlier` scheme, `crystal` is the minimum of that one's reference DFT, and the symmetry and the
    magnetic order stay. If that scheme was made for a nearby `anchor`, all stays but the symmetry.
    A `search` for the order is given if `crystal` is the cell that it chose.
    """
    settings = settings.model_copy(update={"defaults": settings.defaults or NEWEST_DEFAULTS})
    if earlier and earlier.decided("magnetic_cell"):  # the user's are meant for half of this cell
        cells = (key for key in ("supercell", "twist", "twists") if getattr(settings, key) is not None)
        restated = settings.checked({key: earlier.settings[key] for key in cells})
        settings = settings.model_copy(update=restated.model_dump(exclude_unset=True))
    choices, at_minimum = Choices(anchor or crystal, settings), bool(earlier and not anchor)
    _choose_potentials(choices)
    pseudos = earlier.main.pseudos if earlier else walked_pseudos(crystal.symbols, settings)
    order = _choose_electrons(choices, pseudos, probe, earlier, bool(anchor), search)
    crystal = replace(crystal, moments=choices.crystal.moments)
    if earlier and at_minimum:
        group = earlier.main.group
    else:
        group = find_space_group(crystal) if settings.averages_over_symmetry else SpaceGroup.trivial()
    directions = round(np.trace(symmetriser(crystal, group)))
    choices.decide(
        "symmetry_group",
        group.symbol,
        f"Results are averaged over it, which leaves {counted(directions, 'direction')}.",
    )
    parent = _choose_parent(choices, pseudos, directions, probe, earlier if anchor else None)
    levels = Levels(choices, pseudos, group, directions, order, parent, at_minimum)
    terms = tuple(term for kind in TERMS if (term := kind.choose(levels)))
    if levels.main.electrons % 2 and not order:
        choices.warnings.append(
            f"the simulation cell has {levels.main.electrons} electrons, so it is spin-polarised, but the "
            "KZK correction is unpolarised; a `supercell` with an even count avoids this"
        )
    written = settings.model_dump(mode="json") | {"core_xc": core_functional(crystal.symbols, settings)}
    filled = {key: choices[key] for key in written if key in choices.decisions and key not in _LEFT_OPEN}
    warnings = tuple(dict.fromkeys([*(earlier.warnings if earlier else ()), *choices.warnings]))
    scheme = Scheme(written | filled, tuple(levels.chosen.values()), terms, (), warnings)
    choose_tolerance(choices, scheme, crystal)
    if probe:
        _explain(choices, scheme, crystal)
    return replace(scheme, decisions=tuple(choices.decisions.values()))


def _choose_potentials(choices: Choices) -> None:
    given, symbols = choices.given, choices.crystal.symbols
    choices.decide(
        "defaults", given.defaults, f"With `quality: {given.quality}`, they stand for all that is left out."
    )
    reason = f"Elements that `pseudos` leaves out take {given.preset.pseudos}, or else GTH's."
    choices.decide("pseudos", pseudo_names(symbols, given), reason)
    choices.warnings += spin_orbit_warnings(symbols)
    lost = "It takes at most {:g} Ha of kinetic energy from each electron of the free atoms."
    reasons = {
        "ecut_ry": lost.format(given.preset.walk_tolerance),
        "dense_ecut_ry": lost.format(given.preset.dense_tolerance),
        "core_ecut_ry": "The accurate potentials have converged there.",
    }
    if given.preset.raised_cutoff_ry:
        reasons["ecut_ry"] += (
            f" It is raised towards `accurate`'s, up to {given.preset.raised_cutoff_ry:g} Ry."
        )
    if (soft := with_soft_cutoff([choices.crystal], given)) is not given:
        reasons["ecut_ry"] += " Then it is doubled, since a molecular crystal feels the least stress."
    for key, value in cutoffs_for(symbols, soft).items():
        choices.setting(key, value, reasons[key])


def _choose_electrons(
    choices: Choices,
    pseudos: Pseudos,
    probe: bool,
    earlier: Scheme | None,
    keeps_metal: bool,
    search: Search | None,
) -> Magnetism | None:
    order = earlier.main.magnetism if earlier else choose_magnetism(choices, pseudos, probe, search)
    choices.crystal = replace(choices.crystal, moments=order.moments if order else None)
    kept = (*_OF_THE_ORDER, "metal", "semimetal") if keeps_metal else _OF_THE_ORDER
    choices.decisions |= {
        each.name: each for each in (earlier.decisions if earlier else ()) if each.name in kept
    }
    if not keeps_metal:
        choose_metal(choices, pseudos, probe)
    return order


def _choose_parent(
    choices: Choices, pseudos: Pseudos, directions: int, probe: bool, earlier: Scheme | None
) -> Parent | None:
    """It gives no forces and no shear, so it cannot serve an extrapolation that is to have those."""
    given = choices.given
    in_full = directions > 1 and True in (given.extrapolate_cell, given.extrapolate_cutoff)
    extrapolates = (
        given.extrapolate_cell or given.extrapolate_cutoff or not obstacle_to_extrapolating(given, "ecut_ry")
    )
    if in_full or not extrapolates or not given.preset.shares_schemes:
        return None
    # A relaxed crystal's distortions are its own, and a frame's are mostly thermal.
    parent = Parent.of_supercell(choices.crystal, None if given.relaxed == "none" else NEARLY)
    if not parent or (earlier and not earlier.decided("parent_atoms")):
        return None
    if (
        probe
        and not earlier
        and choices["metal"] is not None
        and is_metal(parent.crystal, pseudos) != choices["metal"]
    ):
        choices.decide(
            "parent_atoms", None, "It nearly repeats a smaller crystal, but only one of them is a metal."
        )
        return None
    reason = "It repeats a crystal of so many atoms, which the extrapolations are walked for."
    choices.decide("parent_atoms", len(parent.crystal), reason)
    return parent


def _explain(choices: Choices, scheme: Scheme, crystal: Crystal) -> None:
    """What follows from the choices, and the error that each term leaves if it is switched off."""
    reason = (
        "These are walked, and enter the energy with these weights. Their time steps follow their cutoffs."
    )
    rows = [row | {"weight": round(row["weight"], 6)} for row in scheme.describe_levels(crystal)]
    choices.decide("levels", rows, reason)
    for name, value, reason in describe_walk(
        scheme.main.plan, scheme.main.electrons, bool(scheme.main.magnetism)
    ):
        choices.decide(name, value, reason)
    evidence = evidence_of(scheme, crystal)
    for term in scheme.terms:
        if (
            term.switch in choices.decisions
            and not choices[term.switch]
            and (left := term.uncertainty(evidence))
        ):
            pressure = left.covariance[NORMAL_STRESS, NORMAL_STRESS].mean() ** 0.5
            size = (
                f"{pressure * STRESS_IN_GPA:.2g} GPa, or {100 * pressure / (3 * evidence.bulk_modulus):.2g}% "
                "of a length"
            )
            choices.add_to_reason(
                term.switch, f"This correction is off, which leaves an error of about {size}."
            )
