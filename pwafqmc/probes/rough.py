"""A rough LDA calculation of a crystal, at a low cutoff and on few k-points."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from math import ceil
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
from pwafqmc.probes.memory import remembered
from pwafqmc.pseudo.library import Pseudos
from pwafqmc.support.arrays import Array
from pwafqmc.support.errors import ConvergenceError
from pwafqmc.support.units import HARTREE_IN_EV

# In 1/Bohr. The grid avoids Gamma, where LDA closes the gaps of semiconductors such as Ge.
SPACING = 0.25
MAGNETIC = 0.2  # Bohr magnetons
SAFE_GAP = 0.12  # Ha; exchange cannot pay for crossing it, and no other k-point closes it
HUBBARDS_EV = 0.0, 2.5, 5.0, 7.5, 10.0, 14.0
_TOLERANCE = 1e-6
_LOST_KINETIC_ENERGY, _LOWEST_RY = 1e-2, 6.0  # Ha for each electron of the free atoms
# Beyond these a try would take minutes. The work is plane waves times electrons.
_HIGHEST_RY, _MOST_WORK, _MOST_IN_A_MAGNET = 130.0, 2e5, 2e6
_PRICE = 1e-4  # Ha for each eV of U, so that one which gains nothing is not taken


@dataclass(frozen=True, eq=False)
class Magnetism:
    moments: Array  # of the crystal's atoms, to start from
    total: float  # of the crystal's cell
    hubbard_ev: float  # for the trial alone
    found: bool = False  # by DFT, since none were given
    held_total: float | None = None  # by the DFT of the corrections; None leaves it free there

    def unpaired(self, copies: float, electrons: int) -> int:
        """In a simulation cell with that many electrons: the nearest count that they allow."""
        odd = electrons % 2
        return int(np.clip(2 * round((self.total * copies - odd) / 2) + odd, -electrons, electrons))


@dataclass(frozen=True, eq=False)
class Finding:
    """What is kept of a ground state."""

    energy: float
    band_overlap: float
    moments: Array  # zeros without spin

    @property
    def largest_moment(self) -> float:
        return float(np.abs(self.moments).max())

    @property
    def is_magnetic(self) -> bool:
        return self.largest_moment > MAGNETIC


@dataclass(frozen=True, eq=False)
class Probe:
    crystal: Crystal
    pseudos: Pseudos
    twist: Any = None  # a raw run's, in place of a grid
    ecut_ry: float | None = None
    points: Array | None = None  # in place of the usual grid

    @property
    def cutoff_ry(self) -> float:
        needed = max(
            min(solve_atom(p).cutoff_ry(_LOST_KINETIC_ENERGY), p.converged_cutoff_ry or np.inf)
            for p in self.pseudos.values()
        )
        return min(max(float(ceil(needed)), _LOWEST_RY), self.ecut_ry or np.inf)

    @property
    def electrons(self) -> int:
        return count_electrons(self.crystal, self.pseudos)

    @property
    def _waves(self) -> float:
        return float(self.crystal.volume * self.cutoff_ry**1.5 / (6 * np.pi**2))

    @property
    def is_affordable(self) -> bool:
        most = _MOST_WORK if self.crystal.moments is None else _MOST_IN_A_MAGNET
        return self.cutoff_ry < _HIGHEST_RY and self.electrons + 8 < self._waves < most / self.electrons

    @property
    def coefficients(self) -> float:
        """In all orbitals of the state with the crystal's moments. Its time follows their number."""
        group = find_space_group(replace(self.crystal, free=None))
        spins = 2 if self.crystal.moments is not None and group.flip is None else 1
        return spins * len(self.kpoints(group).points) * self._waves * (self.electrons / 2 + 5)

    def kpoints(self, group: SpaceGroup) -> KPointSet:
        if self.twist is not None:
            return KPointSet.single(self.twist)
        if self.points is not None:
            return with_whole_stars(self.points, group)
        grid = shifted_grid_with_spacing(self.crystal, SPACING)
        return with_whole_stars(expand_kpoints(grid, self.crystal.bare), group)

    def state(self, moments: Array | None, total: float | None = None) -> GroundState:
        crystal = replace(self.crystal, moments=moments, free=None)
        kpoints = self.kpoints(find_space_group(crystal))
        waves = replace(Discretisation.within_cutoff(crystal, self.cutoff_ry, kpoints), total_moment=total)
        return ground_state(crystal, self.pseudos, waves, tolerance=_TOLERANCE)

    def remembered(self, question: list[Any], answer: Callable[[], dict[str, Any]]) -> dict[str, Any]:
        """The `question` holds what the answer depends on besides this probe, such as the moments."""
        crystal = self.crystal
        pseudos = {e: (p.digest, p.core_density is None) for e, p in sorted(self.pseudos.items())}
        own = crystal.symbols, crystal.cell, crystal.fractional, self.twist, self.ecut_ry, self.points
        return remembered([own, pseudos, question], answer)

    def finding(self, moments: Array | None, total: float | None = None) -> Finding:
        """Of `state`, which is computed once on a machine."""

        def answer() -> dict[str, Any]:
            state = self.state(moments, total)
            found = np.zeros(len(self.crystal)) if state.moments is None else state.moments
            energy = float(state.derivatives.energy)
            return {"energy": energy, "overlap": state.band_overlap, "moments": found.tolist()}

        kept = self.remembered(["state", moments, total], answer)
        return Finding(kept["energy"], kept["overlap"], np.array(kept["moments"]))

    def has_safe_gap(self) -> bool:
        """At one k-point and without spin. This only saves the time of other tests, so it may fail."""
        if self.electrons % 2:
            return False
        point = baldereschi_point(self.crystal.cell) if self.twist is None else self.twist
        with suppress(ConvergenceError):
            return replace(self, twist=point).finding(None).band_overlap < -SAFE_GAP
        return False

    def best_hubbard_ev(self, order: Magnetism) -> float:
        """The U whose determinant has the lowest many-body energy, in the crystal's own cell."""
        unpaired = order.unpaired(1, self.electrons)
        question = ["hubbard", order.moments, unpaired]
        return float(self.remembered(question, lambda: {"u": self._hubbard_ev(order.moments, unpaired)})["u"])

    def _hubbard_ev(self, moments: Array, unpaired: int) -> float:
        crystal = replace(self.crystal, moments=moments)
        kpoints = KPointSet.single(baldereschi_point(crystal.cell) if self.twist is None else self.twist)
        waves = replace(Discretisation.within_cutoff(crystal, self.cutoff_ry, kpoints), total_moment=unpaired)
        hamiltonian, energies = Hamiltonian(crystal, self.pseudos, waves.bases[0]), dict[float, float]()
        for hubbard in HUBBARDS_EV:
            with suppress(ConvergenceError):
                with_u = replace(waves, hubbard=hubbard / HARTREE_IN_EV)
                trial = lda_trial(crystal, self.pseudos, with_u, np.zeros((1, 3 * len(crystal) + 6)))[0]
                energies[hubbard] = hartree_fock(hamiltonian, trial).energy
        if not energies:
            raise ConvergenceError("the trial did not converge with any Hubbard U; set `trial_u_ev`")
        return min(energies, key=lambda hubbard: energies[hubbard] + _PRICE * hubbard)
