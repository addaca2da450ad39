"""The cutoffs, edges and mesh of a scheme's RPA. `benchmarks.base.convergence` tests each."""

from __future__ import annotations

from dataclasses import dataclass, replace
from math import ceil

import numpy as np

from pwafqmc.crystal.cell import Crystal, width_of
from pwafqmc.crystal.meshes import wide_mesh
from pwafqmc.crystal.parents import Parent
from pwafqmc.crystal.symmetry import SpaceGroup
from pwafqmc.dft.states import count_electrons
from pwafqmc.method.cost import Cost, Sizes
from pwafqmc.method.decisions import Choices
from pwafqmc.method.level import Level
from pwafqmc.method.rpa_cost import rpa_cost
from pwafqmc.pseudo.library import Pseudos
from pwafqmc.rpa.mesh import Mesh
from pwafqmc.rpa.truncation import Edge, Truncation

LONG_RANGE = "long_range"
_MIDDLE, _HIGH = 1.5, 2.0  # times the walk's cutoff
_FEWEST_WAVES = 1000  # at the high cutoff; with fewer, an edge is too wide beside the sphere
_LOWER, _UPPER = 0.5, 0.7  # the edges' ends, as shares of the high cutoff
_WIDER_THAN_THE_WALK = 1.4


@dataclass(frozen=True, eq=False)
class CellDesign:
    bulk: Level  # stands for the infinite crystal
    ecut_ry: float
    truncation: Truncation


@dataclass(frozen=True, eq=False)
class CutoffDesign:
    primitive: Level  # at the walk's cutoff
    middle_ecut_ry: float  # that of the cell's term
    high_ecut_ry: float
    long_range: Truncation
    whole: Truncation
    lower: Truncation
    upper: Truncation


@dataclass(frozen=True, eq=False)
class Designer:
    choices: Choices
    pseudos: Pseudos
    parent: Parent | None
    spacing: float  # between atoms, or more where they have few electrons

    @property
    def smallest(self) -> Crystal:
        return self.parent.crystal if self.parent else self.choices.crystal

    @property
    def _edge_width(self) -> float:
        """4 pi over the shortest vector of a close-packed lattice with this volume."""
        return round(4 * np.pi / (2**0.5 * self.smallest.volume) ** (1 / 3), 3)

    def _long_range(self) -> Truncation:
        crystal, width = self.smallest, self._edge_width
        fermi = (3 * np.pi**2 * count_electrons(crystal, self.pseudos) / crystal.volume) ** (1 / 3)
        end = round(width + max(0.9 * width, 1.5 * fermi), 3)
        return Truncation(Edge(end, width), Edge(end + width / 2, width))

    def _middle_ecut_ry(self, main: Level) -> float:
        if not self.choices["extrapolate_cutoff"]:
            return main.ecut_ry
        return float(min(_MIDDLE * main.ecut_ry, self.choices["dense_ecut_ry"]))

    def cell(self, main: Level) -> CellDesign:
        choices, crystal = self.choices, self.choices.crystal
        width = max(
            choices.given.preset.mesh_width * self.spacing,
            _WIDER_THAN_THE_WALK * width_of(main.supercell @ crystal.cell),
        )
        matrix, twist = wide_mesh(self.smallest.cell, width)
        ecut_ry, truncation = self._middle_ecut_ry(main), self._long_range()
        bulk = replace(
            main,
            role="bulk",
            supercell=matrix @ np.linalg.inv(self.parent.matrix) if self.parent else matrix,
            twists=twist[None],
            twist_weights=np.ones(1),
            ecut_ry=ecut_ry,
            parent=self.parent,
        )
        bulk = replace(bulk, electrons=round(main.electrons * bulk.copies / main.copies))
        value = {
            "atoms": bulk.atoms(crystal),
            "ecut_ry": ecut_ry,
            "transfers_ry": round(truncation.transfers.end**2, 1),
        }
        reason = f"This mesh stands for the infinite crystal. It is at least {width:.1f} Bohr wide."
        choices.decide("rpa_mesh", value, reason)
        return CellDesign(bulk, ecut_ry, truncation)

    def _high_ecut_ry(self) -> float:
        for_the_edges = (6 * np.pi**2 * _FEWEST_WAVES / self.smallest.volume) ** (2 / 3)
        return float(max(self.choices["dense_ecut_ry"], _HIGH * self.choices["ecut_ry"], ceil(for_the_edges)))

    def _short_range(self) -> tuple[Truncation, Truncation, Truncation]:
        """At the walk's cutoff, and at the high one up to each edge."""
        edges = (Edge((share * self._high_ecut_ry()) ** 0.5, self._edge_width) for share in (_LOWER, _UPPER))
        lower, upper = (Truncation(edge, edge, follows_strain=False, averaged=True) for edge in edges)
        # Transfers beyond twice the cutoff, in energy, add under 0.1 mHa.
        return Truncation(Edge((2 * self.choices["ecut_ry"]) ** 0.5), averaged=True), lower, upper

    def cutoff(self, main: Level, primitive: Level) -> CutoffDesign:
        reason = (
            f"RPA's high cutoff is the dense one, or {_HIGH:g} times the walk's, or that of {_FEWEST_WAVES} "
            "plane waves, whichever is highest."
        )
        high = self.choices.decide("rpa_ecut_ry", self._high_ecut_ry(), reason)
        primitive, middle = replace(primitive, parent=self.parent), self._middle_ecut_ry(main)
        return CutoffDesign(primitive, middle, high, self._long_range(), *self._short_range())

    def cost_of_the_cutoff(self, spins: int) -> Cost:
        """At one twist. In a large cell it far outweighs the mesh."""
        mesh = Mesh(np.eye(3, dtype=int), np.full(3, 0.25), SpaceGroup.trivial())
        whole, *edges = self._short_range()
        return Cost.in_turn(
            rpa_cost(Sizes.of(self.smallest, self.pseudos, ecut_ry), mesh, truncations, spins, 1)
            for ecut_ry, truncations in ((self.choices["ecut_ry"], [whole]), (self._high_ecut_ry(), edges))
        )
