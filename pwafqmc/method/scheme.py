"""A scheme defines one many-body energy surface, as a list of terms. A relaxation keeps it fixed.

Each term is a weighted sum of calculations. With X the vector (energy, forces, stress) of each:

    X = sum W X        covariance = sum W C W^T, over the walks
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from pwafqmc.crystal.cell import Crystal
from pwafqmc.method.calculations import Calculation, WalkRun
from pwafqmc.method.decisions import Decision
from pwafqmc.method.level import Level
from pwafqmc.method.terms.term import Term, Weights
from pwafqmc.support.arrays import ENERGY, Array

Kind = TypeVar("Kind", bound=Term)


@dataclass(frozen=True, eq=False)
class Scheme:
    settings: dict[str, Any]  # with every default filled in
    levels: tuple[Level, ...]  # the main one first
    terms: tuple[Term, ...]
    decisions: tuple[Decision, ...] = ()
    warnings: tuple[str, ...] = ()

    @property
    def main(self) -> Level:
        return self.levels[0]

    @property
    def raw(self) -> bool:
        return bool(self.settings["raw"])

    def level(self, role: str) -> Level:
        """The main one serves where there is none of that role."""
        return next((level for level in self.levels if level.role == role), self.main)

    def term(self, kind: type[Kind]) -> Kind:
        return next(term for term in self.terms if isinstance(term, kind))

    @cached_property
    def walks(self) -> list[WalkRun]:
        pairs = ((level, twist) for level in self.levels for twist in range(len(level.twists)))
        return [WalkRun(level, twist, number) for number, (level, twist) in enumerate(pairs)]

    def walks_of(self, role: str) -> list[WalkRun]:
        return [walk for walk in self.walks if walk.level is self.level(role)]

    @cached_property
    def calculations(self) -> dict[str, Calculation]:
        """All but the walks and their trials, by the names of their files."""
        return {each.name: each for term in self.terms for each in term.calculations(self)}

    @property
    def reference(self) -> dict[str, Calculation]:
        """Their sum is the reference DFT: the surface without noise that is nearest to the corrected one."""
        return {name: each for name, each in self.calculations.items() if each.in_reference}

    @property
    def interpolated(self) -> list[str]:
        """The names of the calculations that a relaxation runs at few of its steps."""
        return [name for name, each in self.calculations.items() if each.interpolated]

    def weights(self, crystal: Crystal) -> dict[str, Weights]:
        """For each term that adds anything."""
        return {term.name: weights for term in self.terms if (weights := term.weights(self, crystal))}

    def walk_weights(self, crystal: Crystal) -> Array:
        """For each walk, the matrix that takes its (energy, forces, stress) into the result."""
        by_term, unit = self.weights(crystal).values(), np.eye(3 * len(crystal) + 7)
        return np.array([sum(np.dot(w.get(walk.name, 0.0), unit) for w in by_term) for walk in self.walks])

    def decided(self, name: str) -> Any:
        return next((decision.value for decision in self.decisions if decision.name == name), None)

    def describe_levels(self, crystal: Crystal) -> list[dict[str, Any]]:
        """Each with its weight in the energy."""
        weights = self.walk_weights(crystal)[:, ENERGY, ENERGY]
        return [
            {
                "atoms": level.atoms(crystal),
                "ecut_ry": level.ecut_ry,
                "twists": len(level.twists),
                "weight": float(sum(weights[walk.number] for walk in self.walks_of(level.role))),
            }
            for level in self.levels
        ]

    @property
    def samples_twists(self) -> bool:
        """Whether their scatter tells the error of their mean. Among the images of one it cancels."""
        return len(self.main.twists) > 2 and self.settings["twists"] is not None

    def with_term(self, new: Term) -> Scheme:
        return replace(self, terms=tuple(new if term.name == new.name else term for term in self.terms))

    def for_energy(self) -> Scheme:
        """No level measures forces or stress."""
        return replace(self, levels=tuple(level.for_energy() for level in self.levels))

    def describe_order(self) -> str:
        if not (order := self.main.magnetism):
            return "none, so the trial is spin-restricted"
        moments = ", ".join(f"{moment:+.2f}" if moment else "0" for moment in order.moments)
        trial = f"LSDA+U ({order.hubbard_ev:g} eV)" if order.hubbard_ev else "LSDA"
        text = (
            f"({moments}), with {self.main.unpaired} unpaired electrons in the simulation cell and an "
            f"{trial} trial"
        )
        if order.found:
            return f"DFT breaks spin symmetry, so its moments are assumed {text}; `magmoms` sets others"
        return f"moments as given {text}"
