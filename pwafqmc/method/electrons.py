"""What rough LDA calculations say of a crystal's electrons: whether it is a metal, and its magnetic order."""

from __future__ import annotations

from collections.abc import Collection
from contextlib import suppress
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
class Electrons:
    metal: bool | None = None  # None: not known
    magnetism: Magnetism | None = None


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

    def state(self, moments: Array | None, total: float | None = None) -> GroundState | None:
        crystal = replace(self.crystal, moments=moments, free=None)
        kpoints = self.kpoints(find_space_group(crystal))
        waves = replace(Discretisation.within_cutoff(crystal, self.cutoff_ry, kpoints), total_moment=total)
        try:
            return ground_state(crystal, self.pseudos, waves, tolerance=_TOLERANCE)
        except ConvergenceError:
            return None

    def bulk_modulus(self) -> float | None:
        """Roughly, in Ha/Bohr^3, with the atoms held."""
        scaled = [
            self.crystal.deformed(np.append(np.zeros(3 * len(self.crystal)), np.repeat([e, 0], 3)))
            for e in (-0.02, 0.02)
        ]
        states = [
            replace(self, crystal=crystal).state(crystal.moments) for crystal in scaled if self.is_affordable
        ]
        stresses = [state.derivatives.stress[:3].mean() for state in states if state]
        return float(np.diff(stresses)[0] / 0.12) if len(stresses) == 2 else None

    def best_hubbard_ev(self, order: Magnetism) -> float:
        """The U whose determinant has the lowest many-body energy, in the crystal's own cell."""
        crystal = replace(self.crystal, moments=order.moments)
        kpoints = KPointSet.single(baldereschi_point(crystal.cell) if self.twist is None else self.twist)
        waves = Discretisation.within_cutoff(crystal, self.cutoff_ry, kpoints)
        waves = replace(waves, total_moment=order.unpaired(1, count_electrons(crystal, self.pseudos)))
        hamiltonian, energies = Hamiltonian(crystal, self.pseudos, waves.bases[0]), {0.0: np.inf}
        for hubbard in _HUBBARDS_EV:
            with suppress(ConvergenceError):
                with_u = replace(waves, hubbard=hubbard / HARTREE_IN_EV)
                trial = lda_trial(crystal, self.pseudos, with_u, np.zeros((1, 3 * len(crystal) + 6)))[0]
                energies[hubbard] = hartree_fock(hamiltonian, trial).energy
        return min(energies, key=lambda hubbard: energies[hubbard] + _PRICE * hubbard)


def has_noisy_slopes(elements: Collection[str], electrons: int, magnetic: bool) -> bool:
    """Whether walkers stray far from the trial, and shadows from them, in a cell with so many electrons.

    They do in rutile, which stands for the compounds whose d shell is nearly empty.
    """
    alike = all(kind.intersection(elements) for kind in (_EARLY_TRANSITION_METALS, _ANIONS))
    return alike and not magnetic and electrons >= _NOISY_FROM


def is_metal(crystal: Crystal, pseudos: Pseudos) -> bool:
    if not (probe := Probe(crystal, pseudos)).is_affordable:
        return False
    if crystal.moments is None and count_electrons(crystal, pseudos) % 2:
        return True
    state = probe.state(crystal.moments)
    return not state or state.band_overlap > 0


def choose_electrons(
    choices: Choices, pseudos: Pseudos, probes: bool, earlier: Electrons | None
) -> Electrons:
    """Unless it `probes`, this runs no DFT: it takes the moments as they are."""
    crystal, settings = choices.crystal, choices.given
    if earlier:
        crystal = replace(crystal, moments=earlier.magnetism.moments if earlier.magnetism else None)
        return replace(earlier, metal=settings.chooses_twists and is_metal(crystal, pseudos))
    probe, warnings, found = Probe(crystal, pseudos), list[str](), False
    if settings.raw:
        plain = settings.twist is not None and settings.supercell in (None, np.eye(3).tolist())
        probe = Probe(crystal, pseudos, settings.twist if plain else None, settings.ecut_ry)
    tries, moments = probes and probe.is_affordable, crystal.moments
    asks_metal = tries and settings.chooses_twists
    if moments is None and settings.magmoms is None:
        odd_and_raw = settings.raw and count_electrons(crystal, pseudos) % 2
        if tries and settings.preset.adapts_to_the_crystal and not odd_and_raw:
            moments, warnings = _broken_symmetry(probe)
            found = moments is not None
        if moments is None and not warnings and _OFTEN_MAGNETIC & set(crystal.symbols):
            warnings.append(
                "no magnetic order is assumed; one that needs a larger cell has to be given by `magmoms`"
            )
    choices.warnings += warnings
    if moments is None:
        return Electrons(asks_metal and is_metal(crystal, pseudos))

    total = _raw_total(crystal, pseudos, moments, found) if settings.raw else None
    state = probe.state(moments, total) if tries else None
    largest = float(np.abs(state.moments).max()) if state and state.moments is not None else np.inf
    lost = largest < MAGNETIC
    if total is None:
        total = float(
            state.moments.sum() if state and state.moments is not None and not lost else moments.sum()
        )
    # In a metal of one kind LSDA does well. A small gap matters where there should be a wide one.
    closed = state and state.band_overlap > -_SMALL_GAP and _ANIONS & set(crystal.symbols)
    # Opposite moments can survive on a grid, and still die at a single twist.
    frail = largest < _KEPT * np.abs(moments).max() or moments.min() < 0 < moments.max()
    weakened = state and state.band_overlap < 0 and frail
    order = Magnetism(moments, total, settings.trial_u_ev or 0.0, found)
    if settings.trial_u_ev is None and (lost or closed or weakened):
        order = replace(order, hubbard_ev=probe.best_hubbard_ev(order))
    if lost:
        choices.warnings.append(
            "LSDA loses the given moments, so the corrections are those of a state without them"
        )
    return Electrons(asks_metal and (not state or state.band_overlap > 0), order)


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
        if (single := replace(probe, twist=point).state(None)) and single.band_overlap < -_SAFE_GAP:
            return None, []
    likely = np.array([solve_atom(probe.pseudos[symbol]).open_momentum >= 2 for symbol in crystal.symbols])
    parallel = np.where(likely, 2.0, 0.0) if likely.any() else np.full(count, 0.7)
    alternating = -parallel * (-1) ** np.cumsum(parallel != 0)
    starts = [parallel, alternating][: 1 + (np.count_nonzero(parallel) > 1)]
    states = [(state, start) for start in starts if (state := probe.state(start))]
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
