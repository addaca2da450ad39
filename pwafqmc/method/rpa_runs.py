"""RPA for the Hamiltonians of a scheme's levels, as jobs."""

from __future__ import annotations

import time
from dataclasses import dataclass

import numpy as np

from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.geometries import Geometries
from pwafqmc.crystal.parents import unfolding
from pwafqmc.crystal.symmetry import find_space_group
from pwafqmc.dft.scf import ground_state
from pwafqmc.dft.states import WarmStart
from pwafqmc.method.calculations import SCF_TOLERANCE, Calculation
from pwafqmc.method.cost import Cost, Sizes
from pwafqmc.method.level import Level
from pwafqmc.method.progress import announce
from pwafqmc.method.rpa_cost import rpa_cost
from pwafqmc.rpa.energy import solve_rpa, waves_of
from pwafqmc.rpa.mesh import Mesh
from pwafqmc.rpa.truncation import Truncation
from pwafqmc.support.arrays import ENERGY, STRESS, Array


@dataclass(frozen=True, eq=False)
class Problem:
    """One simulation cell at one cutoff, averaged over its twists.

    It gives Hartree-Fock less KZK, and RPA's correlation for each of its truncations.
    """

    label: str
    level: Level  # with a parent, RPA is solved for that
    truncations: dict[str, Truncation]

    @property
    def exchange(self) -> str:
        return f"rpa-{self.label}-exchange"

    def correlation(self, truncation: str) -> str:
        return f"rpa-{self.label}-{truncation}"

    def smallest(self, crystal: Crystal) -> Crystal:
        crystal = self.level.magnetic(crystal)
        return self.level.parent.within(crystal) if self.level.parent else crystal

    def meshes(self, crystal: Crystal) -> list[Mesh]:
        level, group = self.level, find_space_group(self.smallest(crystal))
        matrix = np.rint(level.supercell @ level.parent.matrix if level.parent else level.supercell)
        return [Mesh(matrix.astype(int), twist, group) for twist in level.twists]

    def solve(
        self, crystal: Crystal, reference: Crystal, start: WarmStart | None, threads: int, double: bool
    ) -> tuple[dict[str, Array], WarmStart | None]:
        level, smallest, anchor = self.level, self.smallest(crystal), self.smallest(reference)
        truncations, total = list(self.truncations.values()), np.zeros(1)
        for mesh, weight in zip(self.meshes(crystal), level.twist_weights, strict=True):
            moment = None if level.unpaired is None else level.unpaired / len(mesh)
            waves = waves_of(anchor, mesh, level.ecut_ry, moment)
            rpa = solve_rpa(
                smallest,
                level.pseudos,
                mesh,
                waves,
                truncations,
                reference=anchor,
                warm_start=start,
                threads=threads,
                double=double,
                slopes=not level.plan.mixed_only,
            )
            start = rpa.lda.warm_start
            kzk = ground_state(smallest, level.pseudos, waves, "kzk", start, threads, SCF_TOLERANCE)
            total = total + weight * np.array([rpa.hartree_fock - kzk.derivatives.vector, *rpa.correlations])
        rows = total @ self._to_crystal(crystal, len(smallest)).T
        rows[:, 1:] = rows[:, 1:] @ level.reported(crystal).T * (not level.plan.mixed_only)
        return dict(zip([self.exchange, *map(self.correlation, self.truncations)], rows, strict=True)), start

    def _to_crystal(self, crystal: Crystal, atoms: int) -> Array:
        if not (parent := self.level.parent):
            return np.eye(3 * atoms + 7)
        if (sites := parent.sites(self.level.magnetic(crystal))) is not None:
            return unfolding(sites)
        # Its atoms have strayed, so the parent follows only its strain.
        matrix = np.zeros((3 * len(crystal) + 7, 3 * atoms + 7))
        matrix[ENERGY, ENERGY], matrix[STRESS, STRESS] = len(crystal) / atoms, np.eye(6)
        return matrix

    def cost(self, crystal: Crystal, threads: int) -> Cost:
        sizes = Sizes.of(self.smallest(crystal), self.level.pseudos, self.level.ecut_ry)
        spins, truncations = 2 if self.level.magnetism else 1, list(self.truncations.values())
        return Cost.in_turn(
            rpa_cost(sizes, mesh, truncations, spins, threads) for mesh in self.meshes(crystal)
        )


@dataclass(frozen=True, eq=False)
class RPAResult:
    vectors: dict[str, Array]
    seconds: float
    geometries: Geometries


@dataclass(frozen=True, eq=False)
class RPARun(Calculation):
    name: str
    problems: tuple[Problem, ...]
    result = RPAResult
    in_reference = False
    interpolated = True
    title = "RPA"
    remedy = "set `base: kzk`"

    def run(self, geometries: Geometries, previous: RPAResult | None = None, threads: int = 1) -> RPAResult:
        started, start, vectors = time.perf_counter(), None, dict[str, Array]()
        # A difference between nearby geometries would be lost in single precision.
        double = len(geometries.members) > 1
        for problem in self.problems:
            level = problem.level
            announce(f"RPA of {level.atoms(geometries.reference)} atoms at {level.ecut_ry:g} Ry")
            for coefficient, crystal in zip(geometries.coefficients, geometries.members, strict=True):
                own, start = problem.solve(crystal, geometries.reference, start, threads, double)
                vectors |= {name: vectors.get(name, 0.0) + coefficient * row for name, row in own.items()}
        return RPAResult(vectors, time.perf_counter() - started, geometries)

    def cost(self, crystal: Crystal, threads: int = 1) -> Cost:
        return Cost.in_turn(problem.cost(crystal, threads) for problem in self.problems)

    def vectors(self, result: RPAResult) -> dict[str, Array]:
        return result.vectors
