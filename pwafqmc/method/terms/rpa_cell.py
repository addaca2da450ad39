"""From the walk's cell to an infinite one, by RPA.

With R the RPA's result less KZK's, on the same plane waves:

    R(a mesh of about 64 atoms) - R(the walk's cell)

The difference is long-ranged, so both sides leave out large momentum transfers. It does depend on the
orbitals' cutoff, so it is taken at a higher one than the walk's, where `RPACutoff` has brought the walk.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np

from pwafqmc.crystal.cell import Crystal
from pwafqmc.method.calculations import Calculation
from pwafqmc.method.level import Level, on_pressure
from pwafqmc.method.rpa_design import LONG_RANGE, CellDesign
from pwafqmc.method.rpa_runs import Problem, RPARun
from pwafqmc.method.terms.cell_limit import kzk_term
from pwafqmc.method.terms.term import Evidence, Term, Uncertainty, Weights
from pwafqmc.support.arrays import ENERGY

if TYPE_CHECKING:
    from pwafqmc.method.levels import Levels
    from pwafqmc.method.scheme import Scheme

_UNLIKE_THE_WALK = 0.2  # the share of this term by which the walk's own error in the cell may differ
_BY_CHANCE = 0.02  # of KZK's term: the least error, since this term can be small by chance


@dataclass(frozen=True, eq=False)
class RPACell(Term):
    design: CellDesign
    pressure_only: bool = False
    name = "rpa_cell"
    stands_for = "cell_extrapolation"
    part = "cell"
    switch = "extrapolate_cell"

    @classmethod
    def choose(cls, levels: Levels) -> Self | None:
        if not levels.rpa or not (extent := levels.choices[cls.switch]):
            return None
        return cls(levels.rpa.cell(levels.main), extent == "pressure")

    def problems(self, main: Level) -> tuple[Problem, Problem]:
        design = self.design
        cell = replace(main, ecut_ry=design.ecut_ry, parent=design.bulk.parent)
        bulk, truncations = replace(design.bulk, plan=main.plan), {LONG_RANGE: design.truncation}
        return Problem("cell", cell, truncations), Problem("bulk", bulk, truncations)

    def calculations(self, scheme: Scheme) -> list[Calculation]:
        return [RPARun(self.name, self.problems(scheme.main))]

    def weights(self, scheme: Scheme, crystal: Crystal) -> Weights:
        measured = on_pressure(crystal) if self.pressure_only else 1.0
        return {
            name: sign * measured
            for problem, sign in zip(self.problems(scheme.main), (-1, 1), strict=True)
            for name in (problem.exchange, problem.correlation(LONG_RANGE))
        }

    def uncertainty(self, evidence: Evidence) -> Uncertainty:
        crystal = evidence.crystal
        least = _BY_CHANCE * kzk_term(crystal, evidence.scheme.main)
        own = _UNLIKE_THE_WALK * evidence.contributions.get(self.name, np.zeros(3 * len(crystal) + 7))
        covariance = np.outer(own, own) + evidence.typical(least / crystal.volume)
        measured = self.name in evidence.contributions
        return Uncertainty(covariance, measured, "use a larger `supercell`", [own[ENERGY], least])

    def describe(self, scheme: Scheme, crystal: Crystal) -> str:
        return (
            "The remaining finite-size error was taken from the random-phase approximation (RPA) with exact "
            "exchange on LDA orbitals, as the change of RPA less KZK from the simulation cell to a mesh of "
            f"k-points that stands for {self.design.bulk.atoms(crystal)} atoms, at "
            f"{self.design.ecut_ry:g} Ry."
        )
