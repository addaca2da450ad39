"""From two cells to an infinite one, on a straight line in 1/volume.

With D a walk's result less KZK's on the same plane waves:    factor (D_main - D_primitive)

A supercell with displaced atoms has no primitive cell, so these two are walked for its parent crystal. If
the parent's main cell is another than the simulation cell, the term also has D_main - D_simulated, both for
the parent. A crystal and its supercells then reach the same limit.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np

from pwafqmc.crystal.cell import Crystal
from pwafqmc.method.level import Level, on_pressure
from pwafqmc.method.terms.term import Evidence, Term, Uncertainty, Weights, beyond_kzk, per_unit
from pwafqmc.planewave.ewald import self_image
from pwafqmc.support.arrays import ENERGY, STRESS, Array

if TYPE_CHECKING:
    from pwafqmc.method.levels import Levels
    from pwafqmc.method.scheme import Scheme

_LARGEST_FACTOR = 0.5
_BEND = 0.5  # the share of the extrapolation that a bend in the line may take back
# KZK's term is about this many plasmons in each simulation cell, and leaves this share of itself.
_PLASMONS, _LEFT_BY_KZK = 0.15, 0.25
_BY_CHANCE = 1 / 3  # of that: the least error, since two cells can agree by chance
_SHAPE = 0.3  # measured: 0.2 in AlN and 0.7 in silicon
_NOT_CANCELLING = 0.5  # between two phases, since the error depends on the gap


@dataclass(frozen=True, eq=False)
class CellLimit(Term):
    factor: float = 0.0
    pressure_only: bool = False
    left_out: float = 0.0  # of the line, by the cap on the factor, over what is taken
    name = "cell_extrapolation"
    part = "cell"
    switch = "extrapolate_cell"

    @classmethod
    def choose(cls, levels: Levels) -> Self:
        if levels.rpa or not levels.choices["extrapolate_cell"]:
            return cls()
        ratio = round(levels.parent_main().copies / levels.primitive().copies, 6)
        reason = (
            f"It is 1/({ratio:g} - 1), for {ratio:g} primitive cells, but at most {_LARGEST_FACTOR} because "
            "of the noise."
        )
        factor = levels.choices.decide("cell_factor", min(1 / (ratio - 1), _LARGEST_FACTOR), reason)
        left_out = 1 / (ratio - 1) / factor - 1 if levels.choices.given.preset.has_error_floors else 0.0
        return cls(factor, levels.extrapolates_pressure_only(cls.switch), left_out)

    def weights(self, scheme: Scheme, crystal: Crystal) -> Weights:
        return (
            self._line(scheme, crystal, float(bool(scheme.level("parent_simulated").parent)))
            if self.factor
            else {}
        )

    def _line(self, scheme: Scheme, crystal: Crystal, to_parents_cell: float = 0.0) -> Weights:
        measured = on_pressure(crystal) if self.pressure_only else np.eye(3 * len(crystal) + 7)
        factors = {"parent_main": self.factor + to_parents_cell, "primitive": -self.factor}
        return beyond_kzk(scheme, measured, **factors, parent_simulated=-to_parents_cell)

    def uncertainty(self, evidence: Evidence) -> Uncertainty:
        crystal, main = evidence.crystal, evidence.scheme.main
        remedy = "use a larger `supercell`, with `extrapolate_cell: true`"
        left = kzk_term(crystal, main) * (1 if evidence.scheme.raw else _LEFT_BY_KZK)
        if evidence.scheme.decided("isolated") and evidence.contributions:
            # KZK is made for a cell that is full of electrons, so all of its term is in doubt.
            left, remedy = abs(evidence.contributions.get("finite_size", [left])[ENERGY]), "use a larger box"
        shear = np.append(0, evidence.symmetriser[:, STRESS] @ shear_of_shape(crystal, main))
        twists = _among_twists(evidence)
        covariance, of_twists = twists + np.outer(shear, shear), twists[ENERGY, ENERGY] ** 0.5
        if not self.factor:
            return Uncertainty(
                covariance + evidence.typical(left / crystal.volume), False, remedy, [left, of_twists]
            )
        line = evidence.total(self._line(evidence.scheme, crystal))
        bend = np.hypot(_BEND, self.left_out) * line
        covariance += np.outer(bend, bend) + evidence.typical(_BY_CHANCE * left / crystal.volume)
        return Uncertainty(covariance, True, remedy, [bend[ENERGY], of_twists])

    def uncertainty_between(self, one: Evidence, other: Evidence) -> float:
        (own, own_twists), (others, other_twists) = (
            per_unit(each.uncertainties()[self.part].energy, each) for each in (one, other)
        )
        kept = _NOT_CANCELLING * (abs(own) + abs(others)) / 2
        return float(np.linalg.norm([own - others, kept, own_twists, other_twists]))

    def describe(self, scheme: Scheme, crystal: Crystal) -> str:
        if not self.factor:
            return ""
        what = "energy and pressure" if self.pressure_only else "energy, forces and stress"
        return (
            f"The difference between AFQMC and KZK in the {what} was extrapolated linearly in the inverse "
            f"volume, from cells of {scheme.level('primitive').atoms(crystal)} and "
            f"{scheme.level('parent_main').atoms(crystal)} atoms."
        )


def kzk_term(crystal: Crystal, level: Level) -> float:
    """In Ha for the crystal."""
    return float(_PLASMONS * np.sqrt(4 * np.pi * level.density(crystal)) / level.copies)


def shear_of_shape(crystal: Crystal, level: Level) -> Array:
    """KZK knows only a cell's volume. A long or flat cell is also sheared, as a charge's images would."""
    stress = self_image(level.simulated(crystal), 1).stress
    shape = stress / stress[:3].mean() - np.repeat([1, 0], 3)
    return np.asarray(_SHAPE * kzk_term(crystal, level) / crystal.volume * shape)


def _among_twists(evidence: Evidence) -> Array:
    """The covariance of their mean."""
    walks, vectors = evidence.scheme.walks_of("main"), evidence.vectors
    if not evidence.scheme.samples_twists or walks[0].kzk not in vectors:
        return evidence.typical(0.0)
    rows = np.array([vectors[walk.name] - vectors[walk.kzk] for walk in walks])
    weights = evidence.scheme.main.twist_weights
    return np.asarray(np.cov(rows.T, aweights=weights) * (weights @ weights))
