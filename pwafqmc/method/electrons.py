"""What is decided from rough DFT: whether a crystal is a metal, and its magnetic order."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from pwafqmc.crystal.cell import Crystal
from pwafqmc.dft.occupations import LARGEST_OVERLAP, SMEARING
from pwafqmc.dft.states import count_electrons
from pwafqmc.method.decisions import Choices
from pwafqmc.method.potentials import EARLY_TRANSITION_METALS, pseudo_names, walked_pseudos
from pwafqmc.probes.gaps import DENSE_SPACING, TOUCHING, band_overlap
from pwafqmc.probes.magnets import Potentials, Search, plain_order, search_orders
from pwafqmc.probes.orders import OWN_CELL
from pwafqmc.probes.rough import HUBBARDS_EV, MAGNETIC, SPACING, Finding, Magnetism, Probe
from pwafqmc.pseudo.embedded import SOFT
from pwafqmc.pseudo.library import Pseudos, load_pseudos
from pwafqmc.settings.schema import AFQMCSettings
from pwafqmc.support.arrays import Array
from pwafqmc.support.errors import ConvergenceError, InputError
from pwafqmc.support.units import HARTREE_IN_EV

_SMALL_GAP = 1.5 / HARTREE_IN_EV
_KEPT = 0.7  # of the given moments
# Their open d or f shells order magnetically in many compounds.
_OFTEN_MAGNETIC = {"V", "Cr", "Mn", "Fe", "Co", "Ni", "Cu", "U", "Np", "Pu"}
_OFTEN_MAGNETIC |= {"Ce", "Pr", "Nd", "Pm", "Sm", "Eu", "Gd", "Tb", "Dy", "Ho", "Er", "Tm"}
_ANIONS = {"H", "N", "O", "F", "S", "Cl", "Se", "Br", "Te", "I"}
_NOISY_FROM = 32  # electrons


def has_noisy_slopes(elements: Collection[str], electrons: int, magnetic: bool, needs_anions: bool) -> bool:
    """Whether walkers stray far from the trial, and shadows from them, in a cell with so many electrons.

    They do in rutile and niobium, which stand for the crystals whose d shell is mostly empty.
    """
    kinds = (EARLY_TRANSITION_METALS, _ANIONS) if needs_anions else (EARLY_TRANSITION_METALS,)
    alike = all(kind.intersection(elements) for kind in kinds)
    return alike and not magnetic and electrons >= _NOISY_FROM


def has_noisy_shear(choices: Choices, elements: Collection[str]) -> bool:
    """Whether the slopes of its shear are far noisier than that of its pressure, as in titanium."""
    heeded = choices.given.preset.heeds_noisy_shear and not choices.given.raw
    return bool(heeded and choices["metal"] and EARLY_TRANSITION_METALS.intersection(elements))


def is_metal(crystal: Crystal, pseudos: Pseudos, closely: bool = True) -> bool | None:
    """None if the crystal is too large to tell. Unless it looks `closely`, a coarse grid decides."""
    overlap = _overlap(Probe(crystal, pseudos), closely)
    return None if overlap is None else overlap > TOUCHING * closely


def _overlap(probe: Probe, closely: bool) -> float | None:
    if not probe.is_affordable:
        return None
    with _telling("whether the crystal is a metal", "twists"):
        if closely or (probe.crystal.moments is None and probe.electrons % 2):
            return band_overlap(probe)
        return probe.finding(probe.crystal.moments).band_overlap


@contextmanager
def _telling(what: str, key: str) -> Iterator[None]:
    """A failure is no answer."""
    try:
        yield
    except ConvergenceError as error:
        raise ConvergenceError(f"cannot tell {what}, since {error}; set `{key}`") from None


def choose_metal(choices: Choices, pseudos: Pseudos, probes: bool) -> None:
    given, overlap, closely = choices.given, None, choices.given.preset.probes_closely
    # Where it decides nothing, only the workflow spends the time, for its plan and its report.
    reports = given.preset.settings_are_independent and hasattr(given, "relax") and not given.raw
    if not probes or not (given.chooses_twists or reports):
        choices.decide("metal", None, "It is not tested, since the twists do not depend on it.")
        return
    try:
        overlap = _overlap(Probe(choices.crystal, pseudos), closely)
    except ConvergenceError:
        if given.twists is None and given.twist is None:
            raise
    if overlap is None:
        if given.twists is None and given.twist is None:
            choices.warnings.append(
                "the cell is too large to test for a metal, and gets one twist; a metal needs `twists`"
            )
        choices.decide("metal", None, "Rough LDA cannot tell, so it is treated as an insulator.")
        return
    metal, spacing = overlap > TOUCHING * closely, DENSE_SPACING if closely else SPACING
    bands = "overlap" if metal else "do not overlap"
    choices.decide("metal", metal, f"Its LDA bands {bands} on k-points down to {spacing}/Bohr apart.")
    # A gap within the smearing's width may close in the dense LDA, at its cutoff or as the crystal relaxes.
    if closely and -SMEARING < overlap < LARGEST_OVERLAP:
        edges = f"{'overlap by' if overlap > 0 else 'have a gap of'} {abs(overlap) * HARTREE_IN_EV:.2f} eV"
        reason = f"Its LDA bands {edges}, so it gets a metal's twists and an insulator's extrapolations."
        choices.decide("semimetal", True, reason)


def _potentials(symbols: Collection[str], given: AFQMCSettings) -> Potentials:
    names = pseudo_names(symbols, given)
    soft = [element for element, name in names.items() if name == SOFT]
    return Potentials(walked_pseudos(symbols, given), load_pseudos(names, names), soft)


def find_order(crystal: Crystal, given: AFQMCSettings, supercell: Array | None = OWN_CELL) -> Search | None:
    """Among those that the `supercell` repeats, or all without one. None if there is to be no such search."""
    if crystal.moments is not None or given.magmoms is not None or given.raw:
        return None
    potentials = _potentials(crystal.symbols, given)
    if not given.preset.probes_closely or not Probe(crystal, potentials.walked).is_affordable:
        return None
    with _telling("whether the crystal is magnetic", "magmoms"):
        return search_orders(crystal, potentials, supercell)


def _record(choices: Choices, search: Search) -> None:
    if other := search.walked_preference:
        instead = "another order" if search.chosen else f"moments of {other.walked.largest_moment:.1f}"
        choices.warnings.append(
            f"the walk's potentials have no core, and by themselves would prefer {instead}; "
            f"the walk has {'the order' if search.chosen else 'no moments, as'} found with the core"
        )
    if rows := search.rows():
        reason = "These were tried in LSDA with the core present. Energies are in meV for each atom."
        choices.decide("magnetic_orders", rows, reason)
        if search.unfitting:
            choices.add_to_reason("magnetic_orders", "Those that need another cell were left out.")
    if search.is_close:
        choices.warnings.append(
            "another magnetic order is as low within the error of rough LSDA; `magmoms` gives the true one"
        )
    suspect = search.chosen or _OFTEN_MAGNETIC & set(choices.crystal.symbols)
    if suspect and (search.too_costly or search.unfitting):
        cause = "would take minutes" if search.too_costly else "need a larger cell than is allowed here"
        choices.warnings.append(f"some magnetic orders were not tried, since they {cause}; see `magmoms`")


def _choose_moments(choices: Choices, probe: Probe, probes: bool, search: Search | None) -> Array | None:
    crystal, given = choices.crystal, choices.given
    if crystal.moments is not None or given.magmoms is not None:
        return choices.decide("magmoms", crystal.moments, "The structure or the settings give them.")
    moments, odd_and_raw, warning = None, given.raw and probe.electrons % 2, ""
    if _OFTEN_MAGNETIC & set(crystal.symbols):
        warning = "no magnetic order is assumed; one that needs a larger cell has to be given by `magmoms`"
    if search:
        _record(choices, search)
        moments, warning = search.moments, ""
    elif probes and probe.is_affordable and given.preset.adapts_to_the_crystal and not odd_and_raw:
        with _telling("whether the crystal is magnetic", "magmoms"):
            moments, largest = plain_order(probe)
        if largest:
            warning = (
                f"DFT breaks spin symmetry here, with moments of up to {largest:.1f}, "
                "but the order is not plain and the walk is restricted: give the order by `magmoms`"
            )
    else:
        if warning:
            choices.warnings.append(warning)
        return choices.decide("magmoms", None, "None are given, and none were looked for.")
    if moments is not None:
        return choices.decide("magmoms", moments, "LSDA breaks spin symmetry, and this order is its lowest.")
    if warning:
        choices.warnings.append(warning)
    reason = f"LSDA finds no simple order with moments of over {MAGNETIC} Bohr magnetons."
    return choices.decide("magmoms", None, reason)


def choose_magnetism(
    choices: Choices, pseudos: Pseudos, probes: bool, search: Search | None = None
) -> Magnetism | None:
    """Unless it `probes`, this runs no DFT. A `search` that is given has chosen the crystal's cell."""
    crystal, given = choices.crystal, choices.given
    probe, found = Probe(crystal, pseudos), crystal.moments is None
    if given.raw:
        plain = given.twist is not None and given.supercell in (None, np.eye(3).tolist())
        probe = Probe(crystal, pseudos, given.twist if plain else None, given.ecut_ry)
    search = search or (find_order(crystal, given) if probes else None)
    if (moments := _choose_moments(choices, probe, probes, search)) is None:
        return None
    total = _raw_total(crystal, pseudos, moments, found) if given.raw else None
    state, with_cores = None, given.preset.probes_closely and not given.raw
    with _telling("what becomes of the moments", "magmoms"):
        if search:
            state = search.state
        elif probes and probe.is_affordable and with_cores:
            state = _potentials(crystal.symbols, given).relaxed(crystal)
        elif probes and probe.is_affordable:
            state = probe.finding(moments, total)
    if lost := bool(state and not state.is_magnetic):
        choices.warnings.append(
            "LSDA loses the given moments, so the corrections are those of a state without them"
        )
    if total is None:
        total = float((moments if lost or not state else state.moments).sum())
    rounded = round(total, 2) + 0.0
    choices.decide("total_moment", rounded, "It is the sum of the moments, as LSDA relaxes them if it can.")
    order = Magnetism(moments, total, 0.0, found)
    if with_cores and state and not lost and abs(total) > MAGNETIC:
        # Left free, the soft potentials would take another moment than the walk's.
        order = replace(order, held_total=rounded)
        choices.add_to_reason("total_moment", "The core is present for that, and the corrections keep it.")
    return replace(order, hubbard_ev=_choose_hubbard(choices, probe, order, state))


def _choose_hubbard(choices: Choices, probe: Probe, order: Magnetism, state: Finding | None) -> float:
    moments, needs = order.moments, {}
    if state:
        # Opposite moments can survive on a grid, and still die at a single twist.
        frail = state.largest_moment < _KEPT * np.abs(moments).max() or moments.min() < 0 < moments.max()
        has_anions = bool(_ANIONS & set(probe.crystal.symbols))
        needs = {
            "LSDA loses the moments": not state.is_magnetic,
            "LSDA nearly closes the gap": state.band_overlap > -_SMALL_GAP and has_anions,
            "The moments are frail in LSDA": state.band_overlap < 0 and frail,
        }
    if need := next((text for text, holds in needs.items() if holds), ""):
        reason = f"{need}. Of {len(HUBBARDS_EV)} values, this gives the trial the lowest many-body energy."
        return float(choices.setting("trial_u_ev", lambda: probe.best_hubbard_ev(order), reason))
    return float(choices.setting("trial_u_ev", 0.0, "LSDA keeps the moments without it."))


def _raw_total(crystal: Crystal, pseudos: Pseudos, moments: Array, found: bool) -> float:
    electrons, total = count_electrons(crystal, pseudos), float(moments.sum())
    unpaired = Magnetism(moments, total, 0.0).unpaired(1, electrons)
    if abs(total - unpaired) > 0.01 and not found:
        kind = "an odd" if electrons % 2 else "an even"
        raise InputError(
            f"the magnetic moments sum to {total:g}, and a raw run of {electrons} electrons "
            f"needs {kind} number, up to that"
        )
    return unpaired
