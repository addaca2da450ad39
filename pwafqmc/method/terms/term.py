"""What every term of the energy surface provides."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import numpy as np

from pwafqmc.crystal.cell import Crystal
from pwafqmc.method.calculations import Calculation
from pwafqmc.method.electrons import MAGNETIC
from pwafqmc.planewave.derivatives import Derivatives
from pwafqmc.support.arrays import ENERGY, Array

if TYPE_CHECKING:
    from pwafqmc.method.levels import Levels
    from pwafqmc.method.scheme import Scheme

# For each calculation's name, a number or a matrix that acts on its (energy, forces, stress).
Weights = Mapping[str, Array | float]

_ANISOTROPY = 0.3  # what comes with an error of the pressure, in the other stresses and the forces
_SAME_SPIN = 1 / 3  # of a moment; the soft potentials raise iron's by a sixth


class Uncertainty(NamedTuple):
    covariance: Array  # of (energy, forces, stress), but see `energy`
    measured: bool  # by this run; or else it is a typical size
    remedy: str
    energy: Sequence[float] = ()  # independent errors that keep their signs, since they cancel between phases


@dataclass(frozen=True, eq=False)
class Evidence:
    """What a term has for judging its uncertainty. Vectors are means over the evaluations."""

    scheme: Scheme
    crystal: Crystal
    symmetriser: Array  # errors keep the result's symmetry
    bulk_modulus: float
    vectors: Mapping[str, Array] = field(default_factory=dict)  # of the calculations
    contributions: Mapping[str, Array] = field(default_factory=dict)  # of the terms
    variants: Mapping[str, Array] = field(default_factory=dict)  # rows, for each of a term's `variants`

    def uncertainties(self) -> dict[str, Uncertainty]:
        """By the parts of the error budget."""
        found = ((term.part, term.uncertainty(self)) for term in self.scheme.terms)
        return {part: uncertainty for part, uncertainty in found if uncertainty}

    def systematic_errors(self) -> Array:
        """Of (energy, forces, stress), from all terms."""
        parts = self.uncertainties().values()
        errors = np.sqrt(np.abs(sum(part.covariance.diagonal() for part in parts)))
        errors[ENERGY] = np.linalg.norm([size for part in parts for size in part.energy])
        return np.asarray(errors)

    def total(self, weights: Weights) -> Array:
        return weighted_sum(weights, self.vectors)

    def typical(self, pressure: float, force: float = 0.0) -> Array:
        """The covariance of such an error in the pressure, with the shear and forces that come with it."""
        hydrostatic = Derivatives.of(self.crystal, 0.0, pressure * self.crystal.volume * np.eye(3)).vector
        return np.outer(hydrostatic, hydrostatic) + self.in_each_component(_ANISOTROPY * pressure, force)

    def in_each_component(self, stress: float, force: float = 0.0) -> Array:
        forces = np.full(3 * len(self.crystal), np.hypot(force, stress * self.crystal.spacing**2))
        columns = self.symmetriser * np.append(forces, np.full(6, stress))
        return np.pad(columns @ columns.T, (1, 0))


@dataclass(frozen=True, eq=False)
class Term(ABC):
    """Its fields are stored with a run. One that is switched off has no weights, but has an uncertainty."""

    name: ClassVar[str]  # in stored files, and among the summary's `corrections`
    stands_for: ClassVar[str] = ""  # the name that it has there instead, if it does another term's work
    part: ClassVar[str] = ""  # of the error budget
    switch: ClassVar[str] = "raw"  # the decision that can leave it out

    @classmethod
    def choose(cls, levels: Levels) -> Self | None:
        """Records its decisions in `levels.choices`, and adds any levels to walk. None leaves it out."""
        return cls()

    def calculations(self, scheme: Scheme) -> list[Calculation]:
        return []

    @abstractmethod
    def weights(self, scheme: Scheme, crystal: Crystal) -> Weights: ...

    @abstractmethod
    def describe(self, scheme: Scheme, crystal: Crystal) -> str:
        """Its sentences in the report's Methods paragraph."""

    def uncertainty(self, evidence: Evidence) -> Uncertainty | None:
        return None

    def variants(self) -> list[Term]:
        """Other ways to compute it. A run tries each at the reference DFT's minimum, for `uncertainty`."""
        return []

    def uncertainty_between(self, one: Evidence, other: Evidence) -> float:
        """Of the difference between two phases' energies, each given per formula unit."""
        own, others = (each.uncertainties().get(self.part) for each in (one, other))
        if not own or not others:
            return 0.0
        return float(np.linalg.norm(per_unit(own.energy, one) - per_unit(others.energy, other)))

    def warnings(self, scheme: Scheme, results: Mapping[str, Any]) -> list[str]:
        """From the results of one evaluation's calculations."""
        return []


def per_unit(energies: Sequence[float] | Array, evidence: Evidence) -> Array:
    return np.asarray(energies) / evidence.crystal.formula_units


def weighted_sum(weights: Weights, vectors: Mapping[str, Array]) -> Array:
    return np.asarray(sum(np.dot(weight, vectors[name]) for name, weight in weights.items()))


def beyond_kzk(scheme: Scheme, matrix: Array, **factors: float) -> Weights:
    """Of `matrix` @ sum(factor D) over the levels of those roles. D is the walk's result less KZK's."""
    weights: dict[str, Array] = {}
    for role, factor in factors.items():
        for walk in scheme.walks_of(role):
            weights[walk.name] = weights.get(walk.name, 0.0) + factor * walk.twist_weight * matrix
            weights[walk.kzk] = -weights[walk.name]
    return weights


def spin_warnings(one: Array | None, other: Array | None, which: str) -> list[str]:
    """For the atoms' moments on the two sides of a difference."""
    if one is None or other is None:
        return []
    larger = np.maximum(np.abs(one), np.abs(other))
    if (np.abs(one - other) <= np.maximum(_SAME_SPIN * larger, MAGNETIC)).all():
        return []
    return [f"{which} are in different spin states, so that correction cannot be trusted; check `magmoms`"]
