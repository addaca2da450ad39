"""What rough LDA calculations say of a crystal's electrons: whether it is a metal, and its magnetic order."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pwafqmc.afqmc.hamiltonian import Hamiltonian
from pwafqmc.afqmc.local_energy import hartree_fock
from pwafqmc.afqmc.trial import lda_trial
from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.kpoints import (
    KPointSet,
    baldereschi_point,
    expand_kpoints,
    shifted_grid_with_spacing,
    with_whole_stars,
)
from pwafqmc.crystal.symmetry import SpaceGroup, find_space_group
from pwafqmc.dft.atom import solve_atom
from pwafqmc.dft.scf import ground_state
from pwafqmc.dft.states import Discretisation, GroundState, count_electrons
from pwafqmc.method.decisions import Choices
from pwafqmc.method.potentials import cutoff_ry
from pwafqmc.pseudo.library import Pseudos
from pwafqmc.support.arrays import Array
from pwafqmc.support.errors import ConvergenceError, InputError
from pwafqmc.support.units import HARTREE_IN_EV

# In 1/Bohr. The grid avoids Gamma, where LDA closes the gaps of semiconductors such as Ge.
_SPACING = 0.25
_TOLERANCE = 1e-6
# Beyond these a try would take minutes. The work is plane waves times electrons.
_HIGHEST_RY, _MOST_WORK, _MOST_IN_A_MAGNET = 130.0, 2e5, 2e6
_SAFE_GAP = 0.12  # Ha; exchange cannot pay for crossing it
MAGNETIC = 0.2  # Bohr magnetons
_SMALL_GAP = 1.5 / HARTREE_IN_EV
_PRICE = 1e-4  # Ha for each eV of U, so that one which gains nothing is not taken
_KEPT = 0.7  # of the given moments
_HUBBARDS_EV = 0.0, 2.5, 5.0, 7.5, 10.0, 14.0
# Their open d or f shells order magnetically in many compounds.
_OFTEN_MAGNETIC = {"V", "Cr", "Mn", "Fe", "Co", "Ni", "Cu", "U", "Np", "Pu"}
_OFTEN_MAGNETIC |= {"Ce", "Pr", "Nd", "Pm", "Sm", "Eu", "Gd", "Tb", "Dy", "Ho", "Er", "Tm"}
_ANIONS = {"H", "N", "O", "F", "S", "Cl", "Se", "Br", "Te", "I"}
_EARLY_TRANSITION_METALS = {"Sc", "Ti", "V", "Cr", "Y", "Zr", "Nb", "Mo", "La", "Hf", "Ta", "W"}
_NOISY_FROM = 32  # electrons


@dataclass(frozen=True, eq=False)
class Magnetism:
    moments: Array  # of the crystal's atoms, to start from
    total: float  # of the crystal's cell
    hubbard_ev: float  # for the trial alone
    found: bool = False  # by DFT, since none were given

    def unpaired(self, copies: float, electrons: int) -> int:
        """In a simulation cell with that many electrons: the nearest count that they allow."""
        odd = electrons % 2
        return int(np.clip(2 * round((self.total * copies - odd) / 2) + odd, -electrons, electrons))


@dataclass(frozen=True, eq=False)
class Probe:
    crystal: Crystal
    pseudos: Pseudos
    twist: Any = None  # a raw run's, in place of a grid
    ecut_ry: float | None = None

    @property
    def cutoff_ry(self) -> float:
        return min(cutoff_ry(self.pseudos), self.ecut_ry or np.inf)

    @property
    def is_affordable(self) -> bool:
        waves = self.crystal.volume * self.cutoff_ry**1.5 / (6 * np.pi**2)
        electrons = count_electrons(self.crystal, self.pseudos)
        most = _MOST_WORK if self.crystal.moments is None else _MOST_IN_A_MAGNET
        return self.cutoff_ry < _HIGHEST_RY and electrons + 8 < waves < most / electrons

    def kpoints(self, group: SpaceGroup) -> KPointSet:
        if self.twist is not None:
            return KPointSet.single(self.twist)
        grid = shifted_grid_with_spacing(self.crystal, _SPACING)
        return with_whole_stars(expand_kpoints(grid, self.crystal.bare), group)

    def state(self, moments: Array | None, total: float | None = None) -> GroundState:
        crystal = replace(self.crystal, moments=moments, free=None)
        kpoints = self.kpoints(find_space_group(crystal))
        waves = replace(Discretisation.within_cutoff(crystal, self.cutoff_ry, kpoints), total_moment=total)
        return ground_state(crystal, self.pseudos, waves, tolerance=_TOLERANCE)

    def best_hubbard_ev(self, order: Magnetism) -> float:
        """The U whose determinant has the lowest many-body energy, in the crystal's own cell."""
        crystal = replace(self.crystal, moments=order.moments)
        kpoints = KPointSet.single(baldereschi_point(crystal.cell) if self.twist is None else self.twist)
        waves = Discretisation.within_cutoff(crystal, self.cutoff_ry, kpoints)
        waves = replace(waves, total_moment=order.unpaired(1, count_electrons(crystal, self.pseudos)))
        hamiltonian, energies = Hamiltonian(crystal, self.pseudos, waves.bases[0]), dict[float, float]()
        for hubbard in _HUBBARDS_EV:
            with suppress(ConvergenceError):
                with_u = replace(waves, hubbard=hubbard / HARTREE_IN_EV)
                trial = lda_trial(crystal, self.pseudos, with_u, np.zeros((1, 3 * len(crystal) + 6)))[0]
                energies[hubbard] = hartree_fock(hamiltonian, trial).energy
        if not energies:
            raise ConvergenceError("the trial did not converge with any Hubbard U; set `trial_u_ev`")
        return min(energies, key=lambda hubbard: energies[hubbard] + _PRICE * hubbard)


def has_noisy_slopes(elements: Collection[str], electrons: int, magnetic: bool) -> bool:
    """Whether walkers stray far from the trial, and shadows from them, in a cell with so many electrons.

    They do in rutile, which stands for the compounds whose d shell is nearly empty.
    """
    alike = all(kind.intersection(elements) for kind in (_EARLY_TRANSITION_METALS, _ANIONS))
    return alike and not magnetic and electrons >= _NOISY_FROM


def is_metal(crystal: Crystal, pseudos: Pseudos) -> bool | None:
    """None if the crystal is too large to tell."""
    if not (probe := Probe(crystal, pseudos)).is_affordable:
        return None
    if crystal.moments is None and count_electrons(crystal, pseudos) % 2:
        return True
    with _telling("whether the crystal is a metal", "twists"):
        return probe.state(crystal.moments).band_overlap > 0


@contextmanager
def _telling(what: str, key: str) -> Iterator[None]:
    """A failure is no answer."""
    try:
        yield
    except ConvergenceError as error:
        raise ConvergenceError(f"cannot tell {what}, since {error}; set `{key}`") from None


def choose_metal(choices: Choices, pseudos: Pseudos, probes: bool, state: GroundState | None = None) -> None:
    """`state` is the probe's, if that is known already."""
    given, metal = choices.given, None
    # Where it decides nothing, only the workflow spends the time, for its plan and its report.
    reports = given.preset.settings_are_independent and hasattr(given, "relax") and not given.raw
    if not probes or not (given.chooses_twists or reports):
        choices.decide("metal", None, "It is not tested, since the twists do not depend on it.")
        return
    try:
        metal = state.band_overlap > 0 if state else is_metal(choices.crystal, pseudos)
    except ConvergenceError:
        if given.twists is None and given.twist is None:
            raise
    if metal is None and given.twists is None and given.twist is None:
        choices.warnings.append(
            "the cell is too large to test for a metal, and gets one twist; a metal needs `twists`"
        )
    choices.first_that_holds(
        "metal",
        (metal is None, None, "Rough LDA cannot tell, so it is treated as an insulator."),
        (metal, True, f"Its LDA bands overlap on k-points {_SPACING}/Bohr apart."),
        (True, False, f"Its LDA bands have a gap on k-points {_SPACING}/Bohr apart."),
    )


def choose_magnetism(
    choices: Choices, pseudos: Pseudos, probes: bool
) -> tuple[Magnetism | None, GroundState | None]:
    """Also the probe's state in that order. Unless it `probes`, this runs no DFT."""
    crystal, given = choices.crystal, choices.given
    probe, moments, warnings = Probe(crystal, pseudos), crystal.moments, list[str]()
    if given.raw:
        plain = given.twist is not None and given.supercell in (None, np.eye(3).tolist())
        probe = Probe(crystal, pseudos, given.twist if plain else None, given.ecut_ry)
    probes, stated = probes and probe.is_affordable, moments is not None or given.magmoms is not None
    odd_and_raw = given.raw and count_electrons(crystal, pseudos) % 2
    if searches := probes and not stated and given.preset.adapts_to_the_crystal and not odd_and_raw:
        with _telling("whether the crystal is magnetic", "magmoms"):
            moments, warnings = _broken_symmetry(probe)
    if moments is None and not stated and not warnings and _OFTEN_MAGNETIC & set(crystal.symbols):
        warnings.append(
            "no magnetic order is assumed; one that needs a larger cell has to be given by `magmoms`"
        )
    choices.warnings += warnings
    choices.first_that_holds(
        "magmoms",
        (stated, moments, "The structure or the settings give them."),
        (not searches, None, "None are given, and none were looked for."),
        (
            moments is None,
            None,
            f"LSDA finds no simple order with moments of over {MAGNETIC} Bohr magnetons.",
        ),
        (True, moments, "LSDA breaks spin symmetry, and this order is its lowest."),
    )
    if moments is None:
        return None, None
    total = _raw_total(crystal, pseudos, moments, not stated) if given.raw else None
    with _telling("what becomes of the moments", "magmoms"):
        state = probe.state(moments, total) if probes else None
    relaxed = moments if state is None or state.moments is None else state.moments
    largest = float(np.abs(relaxed).max())
    if lost := bool(state) and largest < MAGNETIC:
        choices.warnings.append(
            "LSDA loses the given moments, so the corrections are those of a state without them"
        )
    if total is None:
        total = float((moments if lost else relaxed).sum())
    choices.decide(
        "total_moment", round(total, 2), "It is the sum of the moments, as LSDA relaxes them if it can."
    )
    order = Magnetism(moments, total, 0.0, not stated)
    # Opposite moments can survive on a grid, and still die at a single twist.
    frail = largest < _KEPT * np.abs(moments).max() or moments.min() < 0 < moments.max()
    needs = {
        "LSDA loses the moments": lost,
        "LSDA nearly closes the gap": state
        and state.band_overlap > -_SMALL_GAP
        and _ANIONS & set(crystal.symbols),
        "The moments are frail in LSDA": state and state.band_overlap < 0 and frail,
    }
    if need := next((text for text, holds in needs.items() if holds), ""):
        reason = f"{need}. Of {len(_HUBBARDS_EV)} values, this gives the trial the lowest many-body energy."
        return replace(
            order, hubbard_ev=choices.setting("trial_u_ev", lambda: probe.best_hubbard_ev(order), reason)
        ), state
    return replace(
        order, hubbard_ev=choices.setting("trial_u_ev", 0.0, "LSDA keeps the moments without it.")
    ), state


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


def _broken_symmetry(probe: Probe) -> tuple[Array | None, list[str]]:
    """The moments, if the restricted state is unstable and the order is plain; or else any warning."""
    crystal, count = probe.crystal, len(probe.crystal)
    if not count_electrons(crystal, probe.pseudos) % 2:
        point = baldereschi_point(crystal.cell) if probe.twist is None else probe.twist
        with suppress(ConvergenceError):  # this test only saves the time of the next
            if replace(probe, twist=point).state(None).band_overlap < -_SAFE_GAP:
                return None, []
    likely = np.array([solve_atom(probe.pseudos[symbol]).open_momentum >= 2 for symbol in crystal.symbols])
    parallel = np.where(likely, 2.0, 0.0) if likely.any() else np.full(count, 0.7)
    alternating = -parallel * (-1) ** np.cumsum(parallel != 0)
    starts = [parallel, alternating][: 1 + (np.count_nonzero(parallel) > 1)]
    states = [(probe.state(start), start) for start in starts]
    broken = [
        (s.derivatives.energy, s.moments, start)
        for s, start in states
        if s.moments is not None and np.abs(s.moments).max() > MAGNETIC
    ]
    if not broken:
        return None, []
    _, moments, start = min(broken, key=lambda entry: entry[0])
    large = np.abs(moments) > np.abs(moments).max() / 2
    # In a compound, parallel moments may be all that its cell has room for.
    paired = large.sum() == 2 and moments[large].prod() < 0
    if paired or (len(set(crystal.symbols)) == 1 and count <= 2):
        # Atoms that were alike stay so.
        return np.sign(moments) * (start != 0) * np.abs(moments[start != 0]).mean().round(2), []
    return None, [
        f"DFT breaks spin symmetry here, with moments of up to {np.abs(moments).max():.1f}, "
        "but the order is not plain and the walk is restricted: give the order by `magmoms`"
    ]
