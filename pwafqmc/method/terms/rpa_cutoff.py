"""From the walk's cutoff to an infinite one, by RPA, in the primitive cell.

With T = (Hartree-Fock less KZK) + scale x (RPA's correlation):    T(infinite cutoff) - T(the walk's cutoff)

At the walk's cutoff RPA has the walk's plane waves, and so its Pulay stress. At the high one, correlation is
summed up to two smooth edges that a strain does not move, and extrapolated from them as Q^-3.

The first step of a cutoff's rise also depends on the k-points. So if the walk's cell is larger than the
primitive one, the long-ranged part of that step is taken in the walk's cell instead.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np

from pwafqmc.crystal.cell import Crystal
from pwafqmc.method.calculations import Calculation
from pwafqmc.method.level import Level, on_pressure
from pwafqmc.method.potentials import cutoff_ry
from pwafqmc.method.rpa_design import LONG_RANGE, CutoffDesign
from pwafqmc.method.rpa_runs import Problem, RPARun
from pwafqmc.method.terms.cutoff_limit import typical_tail
from pwafqmc.method.terms.term import Evidence, Term, Uncertainty, Weights
from pwafqmc.support.arrays import ENERGY

if TYPE_CHECKING:
    from pwafqmc.method.levels import Levels
    from pwafqmc.method.scheme import Scheme

# At the potentials' own cutoff, a walk has the first share of RPA's correlation. At the shortest range
# exchange takes back exactly half. What a cutoff leaves out goes from one to the other as it is tripled.
_SCALES, _RAISED_BY, _SCALE_ERROR = (0.65, 0.5), (1, 3), 0.04
_BEND = 0.3  # of the extrapolation beyond the upper edge
_BY_CHANCE = 0.03  # of the typical error at the walk's cutoff


@dataclass(frozen=True, eq=False)
class RPACutoff(Term):
    design: CutoffDesign
    scale: float
    pressure_only: bool = False
    name = "rpa_cutoff"
    stands_for = "cutoff_extrapolation"
    part = "cutoff"
    switch = "extrapolate_cutoff"

    @classmethod
    def choose(cls, levels: Levels) -> Self | None:
        if not levels.rpa or not (extent := levels.choices[cls.switch]):
            return None
        raised = levels.main.ecut_ry / cutoff_ry(levels.pseudos)
        scale = round(float(np.interp(np.log(raised), np.log(_RAISED_BY), _SCALES)), 3)
        reason = (
            "RPA overstates correlation, the more the shorter its range. This scales what a cutoff of "
            f"{raised:.2g} times the potentials' own leaves out."
        )
        levels.choices.decide("rpa_scale", scale, reason)
        return cls(levels.rpa.cutoff(levels.main, levels.unwalked_primitive()), scale, extent == "pressure")

    def _ends(self, main: Level) -> tuple[Problem, Problem]:
        design = self.design
        low = replace(design.primitive, plan=main.plan)
        high = replace(low, ecut_ry=design.high_ecut_ry)
        return (
            Problem("low", low, {"all": design.whole}),
            Problem("high", high, {"lower": design.lower, "upper": design.upper}),
        )

    def _first_step(self, main: Level) -> list[tuple[Problem, float]]:
        """With their signs."""
        design, primitive = self.design, replace(self.design.primitive, plan=main.plan)
        if main.copies == primitive.copies or design.middle_ecut_ry == main.ecut_ry:
            return []
        cells = ("primitive", primitive, -1), ("walked", replace(main, parent=primitive.parent), 1)
        cutoffs = ("low", main.ecut_ry, -1), ("middle", design.middle_ecut_ry, 1)
        return [
            (
                Problem(f"{cell}-{cutoff}", replace(level, ecut_ry=ecut_ry), {LONG_RANGE: design.long_range}),
                a * b,
            )
            for cell, level, a in cells
            for cutoff, ecut_ry, b in cutoffs
        ]

    def calculations(self, scheme: Scheme) -> list[Calculation]:
        low, high = self._ends(scheme.main)
        return [RPARun(self.name, (low, *(problem for problem, _ in self._first_step(scheme.main)), high))]

    def _parts(self, main: Level) -> tuple[dict[str, float], dict[str, float], dict[str, float]]:
        """The weights of exchange, of correlation up to the upper edge, and of its extrapolation."""
        low, high = self._ends(main)
        exchange = {high.exchange: 1.0, low.exchange: -1.0}
        correlation = {high.correlation("upper"): 1.0, low.correlation("all"): -1.0}
        for problem, sign in self._first_step(main):
            exchange[problem.exchange] = correlation[problem.correlation(LONG_RANGE)] = sign
        factor = 1 / (self.design.lower.transfers.tail / self.design.upper.transfers.tail - 1)
        return exchange, correlation, {high.correlation("upper"): factor, high.correlation("lower"): -factor}

    def weights(self, scheme: Scheme, crystal: Crystal) -> Weights:
        weights, *correlation = self._parts(scheme.main)
        for name, weight in (pair for part in correlation for pair in part.items()):
            weights[name] = weights.get(name, 0.0) + self.scale * weight
        measured = on_pressure(crystal) if self.pressure_only else 1.0
        return {name: weight * measured for name, weight in weights.items()}

    def of_rpa_itself(self, main: Level, cell: Problem, bulk: Problem) -> Weights:
        """RPA less LDA in both limits, given the two problems of the cell's term."""
        high = self._ends(main)[1]
        weights = {high.exchange: 1.0, **self._parts(main)[2]}
        weights[high.correlation("upper")] += 1
        primitive = next(
            (each for each, _ in self._first_step(main) if each.label == "primitive-middle"), cell
        )
        for problem, sign in ((bulk, 1.0), (primitive, -1.0)):
            weights[problem.exchange] = weights[problem.correlation(LONG_RANGE)] = sign
        return weights

    def uncertainty(self, evidence: Evidence) -> Uncertainty:
        crystal, main = evidence.crystal, evidence.scheme.main
        least, remedy = _BY_CHANCE * typical_tail(crystal, main), "raise `ecut_ry`"
        covariance = evidence.typical(least / crystal.volume)
        if self.name not in evidence.contributions:
            return Uncertainty(covariance, False, remedy, [0.0, 0.0, least])
        summed, beyond = map(evidence.total, self._parts(main)[1:])
        rows = np.array([_SCALE_ERROR * (summed + beyond), _BEND * self.scale * beyond])
        return Uncertainty(covariance + rows.T @ rows, True, remedy, [*rows[:, ENERGY], least])

    def describe(self, scheme: Scheme, crystal: Crystal) -> str:
        return (
            "The remaining error of the cutoff was taken from exact exchange and from the correlation energy "
            f"of the random-phase approximation, scaled by {self.scale:g}, in "
            f"{self.design.primitive.atoms(crystal)} atoms. Both were computed at the cutoff of AFQMC and at "
            f"{self.design.high_ecut_ry:g} Ry, from where the correlation energy was extrapolated."
        )
