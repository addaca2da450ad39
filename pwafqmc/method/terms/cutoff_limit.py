"""From two cutoffs to an infinite one, in the primitive cell.

With D a walk's result less KZK's on the same plane waves:    matrix (D_high_cutoff - D_primitive)

The correlation energy that N plane waves miss goes as A/N + B/N^(5/3). Energy, forces and shear take the
first term alone. In the pressure the second is large: a walk keeps its plane waves as the cell grows, so
what an anion misses acts as a Pulay stress. If A and B go as V^(1 - falloff) and V^(5/3 - falloff),

    E - E_limit = a + b        V (P_limit - P) = (1 - falloff) a + (5/3 - falloff) b

for the terms a and b. So the changes of energy and of pressure between two cutoffs give both. The energy
goes without b, which would bring it the pressure's noise.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np

from pwafqmc.crystal.cell import Crystal
from pwafqmc.dft.atom import solve_atom
from pwafqmc.method.level import Level, on_pressure
from pwafqmc.method.potentials import cutoff_ry
from pwafqmc.method.terms.term import Evidence, Term, Uncertainty, Weights, beyond_kzk
from pwafqmc.planewave.basis import Basis
from pwafqmc.planewave.derivatives import Derivatives
from pwafqmc.pseudo.embedded import SOFT
from pwafqmc.pseudo.library import Pseudos, load_pseudos
from pwafqmc.pseudo.table import ELEMENTS
from pwafqmc.support.arrays import ENERGY, NORMAL_STRESS, Array

if TYPE_CHECKING:
    from pwafqmc.method.levels import Levels
    from pwafqmc.method.scheme import Scheme

_RATIO = 2  # of the two cutoffs
_POWERS = np.array([1, 5 / 3])
_STRAIN = 0.01
_BEND = 0.4  # the share of the extrapolation, beyond its last point, that a bend in the line may take back
_ANISOTROPY = 0.4  # the shear that comes with the pressure: 0.56 in AlN and 0.05 in NaCl
_BY_CHANCE = 1 / 3  # two cutoffs can agree by chance
_TAIL = 3e-3  # Ha per electron: what a soft potential's own cutoff loses


@dataclass(frozen=True, eq=False)
class CutoffLimit(Term):
    factor: float = 0.0  # of the first term alone
    density_falloff: float | None = None  # None: the pressure too takes the first term alone
    floor: float = 0.0  # the least error, over the typical one at the high cutoff
    name = "cutoff_extrapolation"
    part = "cutoff"
    switch = "extrapolate_cutoff"

    @classmethod
    def choose(cls, levels: Levels) -> Self:
        choices = levels.choices
        if levels.rpa or not choices["extrapolate_cutoff"]:
            return cls()
        high = levels.at_high_cutoff(_RATIO)
        falloff = density_falloff(choices.crystal, high.pseudos, high.ecut_ry)
        reason = (
            "The pressure's second term in the cutoff needs the power of the volume with which the integral "
            "of the density's square falls. The free atoms give it: 0 for ions, and 1 for an electron gas."
        )
        floor = _BY_CHANCE if choices.given.preset.has_error_floors else 0.0
        return cls(1 / (1 - _RATIO**-1.5), choices.decide("density_falloff", falloff, reason), floor)

    def as_derivative(self) -> CutoffLimit:
        """Without the second term, so that the pressure is the energy's derivative."""
        return replace(self, density_falloff=None)

    def weights(self, scheme: Scheme, crystal: Crystal) -> Weights:
        if not self.factor:
            return {}
        return _change(scheme, crystal, to_the_limit(self.factor, self.density_falloff, crystal))

    def uncertainty(self, evidence: Evidence) -> Uncertainty:
        scheme, crystal = evidence.scheme, evidence.crystal
        remedy = "raise `ecut_ry`, with `extrapolate_cutoff: true`"
        if not self.factor:
            tail = typical_tail(crystal, scheme.main)
            return Uncertainty(evidence.typical(tail / crystal.volume), False, remedy, [tail])
        whole = Derivatives(evidence.contributions[self.name])
        unit = np.eye(len(whole.vector))
        bend = _BEND * (whole.vector - evidence.total(_change(scheme, crystal, unit)))
        high = scheme.level("high_cutoff")
        covariance = np.outer(bend, bend) + evidence.typical(
            self.floor * typical_tail(crystal, high) / crystal.volume
        )
        if high.pressure_only:
            pressure, others = (
                max(abs(whole.pressure), abs(whole.energy) / crystal.volume),
                unit - on_pressure(crystal),
            )
            covariance += others @ evidence.in_each_component(_ANISOTROPY * pressure) @ others
        return Uncertainty(covariance, True, remedy, [bend[ENERGY]])

    def describe(self, scheme: Scheme, crystal: Crystal) -> str:
        if not self.factor:
            return ""
        high = scheme.level("high_cutoff")
        what = "energy and pressure" if high.pressure_only else "energy, forces and stress"
        text = (
            f"The difference between AFQMC and KZK in the {what} was extrapolated to an infinite cutoff, "
            f"from {high.atoms(crystal)} atoms at {scheme.main.ecut_ry:g} and {high.ecut_ry:g} Ry, as the "
            "cutoff to the power -3/2."
        )
        if self.density_falloff is not None:
            text += (
                " The pressure had a second term, with the power -5/2, which the changes of energy and "
                "pressure fix."
            )
        return text


def _change(scheme: Scheme, crystal: Crystal, matrix: Array) -> Weights:
    if scheme.level("high_cutoff").pressure_only:
        matrix = matrix @ on_pressure(crystal)
    return beyond_kzk(scheme, matrix, high_cutoff=1.0, primitive=-1.0)


def typical_tail(crystal: Crystal, level: Level) -> float:
    """The correlation energy that the cutoff loses, in Ha for the crystal."""
    tail = 0.0
    for element, pseudo in level.pseudos.items():
        soft = load_pseudos([element], {}, SOFT) if element in ELEMENTS else {element: pseudo}
        tail += crystal.symbols.count(element) * pseudo.valence * (cutoff_ry(soft) / level.ecut_ry) ** 1.5
    return _TAIL * tail


def density_falloff(crystal: Crystal, pseudos: Pseudos, ecut_ry: float) -> float:
    """The free atoms give it to within 0.2. A change of 0.1 moves a lattice constant by under 0.03%."""
    transfers = Basis.within_cutoff(crystal, ecut_ry)
    lengths = np.linalg.norm(transfers.wave_vectors(crystal), axis=1)
    phases = np.exp(-2j * np.pi * crystal.fractional @ transfers.miller.T)
    sums = {
        symbol: phases[np.array(crystal.symbols) == symbol].sum(axis=0) for symbol in set(crystal.symbols)
    }

    def log_square(scale: float) -> float:
        density = sum(solve_atom(pseudos[s]).form_factors(lengths / scale)[0] * sums[s] for s in sorted(sums))
        return float(np.log(np.sum(np.abs(density) ** 2) / scale**3))

    slope = (log_square(1 - _STRAIN) - log_square(1 + _STRAIN)) / (6 * _STRAIN)
    return round(float(np.clip(slope, 0, 1)), 2)


def to_the_limit(factor: float, falloff: float | None, crystal: Crystal) -> Array:
    """From the change of (energy, forces, stress) between the cutoffs to all that the lower one misses."""
    matrix = factor * np.eye(3 * len(crystal) + 7)
    if falloff is not None:
        gained = 1 - (1 - 1 / factor) ** _POWERS
        changes = np.array([gained, gained * (_POWERS - falloff)])
        by_energy, by_pressure = np.linalg.solve(changes.T, _POWERS - falloff)
        matrix[NORMAL_STRESS, NORMAL_STRESS] += (by_pressure - factor) / 3
        matrix[NORMAL_STRESS, ENERGY] = by_energy / crystal.volume
    return matrix
