"""The calculations that terms are sums of. Their vectors are reduced to the crystal and symmetrised."""

from __future__ import annotations

import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.geometries import Geometries
from pwafqmc.crystal.kpoints import KPointSet, reduce_kpoints, with_whole_stars
from pwafqmc.crystal.symmetry import SpaceGroup, find_space_group, symmetriser
from pwafqmc.dft.functionals import Functional
from pwafqmc.dft.occupations import SMEARING
from pwafqmc.dft.scf import ground_state
from pwafqmc.dft.states import Discretisation, GroundState, WarmStart
from pwafqmc.method.cost import Cost, Sizes, dft_cost
from pwafqmc.method.level import Level
from pwafqmc.pseudo.library import Pseudos
from pwafqmc.support.arrays import Array
from pwafqmc.support.libxc import needs_kinetic_density

# Forces are then good to about 1e-5 Ha/Bohr, far inside any walk's error bar.
SCF_TOLERANCE = 1e-10


@dataclass(frozen=True, eq=False)
class WalkRun:
    """One twist of a level. `walking.py` runs it."""

    level: Level
    twist: int
    number: int  # in the names of its files

    @property
    def name(self) -> str:
        return f"afqmc-{self.number}"

    @property
    def trial(self) -> str:
        return f"trial-{self.number}"

    @property
    def kzk(self) -> str:
        return f"kzk-{self.number}"

    @property
    def gain(self) -> str:
        """What KZK gains at the dense cutoff."""
        return f"gain-{self.number}"

    @property
    def twist_weight(self) -> float:
        return float(self.level.twist_weights[self.twist])


class Calculation(ABC):
    """One job without noise. Its result is a dataclass, with the `seconds` that it took."""

    name: str  # of its file
    result: ClassVar[type]
    in_reference: ClassVar[bool] = True  # then it is smooth, and is not computed at every step
    interpolated: ClassVar[bool] = False  # between the steps of a relaxation; see `runs/interpolation.py`
    title: ClassVar[str]
    remedy: ClassVar[str]  # for too little memory

    @abstractmethod
    def run(self, geometries: Geometries, previous: Any = None, threads: int = 1) -> Any:
        """`previous` is its result at a nearby geometry, to start from."""

    @abstractmethod
    def cost(self, crystal: Crystal, threads: int = 1) -> Cost: ...

    def sizes(self, crystal: Crystal) -> dict[str, Sizes]:
        """Of its largest plane-wave basis, by the setting of that cutoff."""
        return {}

    def vectors(self, result: Any) -> dict[str, Array]:
        """By the names that terms give weights to."""
        return {self.name: result.vector}

    def near_another(self) -> Calculation:
        """All of it that is needed at a geometry close to one where it was run in full."""
        return self


@dataclass(frozen=True, eq=False)
class DFTResult:
    vector: Array
    smeared: bool
    warm_start: WarmStart
    seconds: float
    band_overlap: float = 0.0
    moments: Array | None = None
    forced_smearing: float = 0.0  # Ha, if nothing else converged


@dataclass(frozen=True, eq=False)
class CrystalDFT(Calculation):
    """DFT of the infinite crystal."""

    main: Level  # has the symmetry and the magnetic order
    pseudos: Pseudos
    functional: Functional
    ecut_ry: float
    points: Array
    whole_stars: bool = True  # whether each point stands for its star
    name: str = "lda"
    total_moment: float | None = None  # None: free
    smearing: float = SMEARING  # Ha, if the bands have no gap
    result = DFTResult
    title = "the dense DFT"
    remedy = "lower `dense_ecut_ry` or `dense_kpts`"

    def run(self, geometries: Geometries, previous: DFTResult | None = None, threads: int = 1) -> DFTResult:
        def solve(crystal: Crystal, start: WarmStart | None) -> tuple[GroundState, Array]:
            crystal = self.main.magnetic(crystal)
            waves = Discretisation.within_cutoff(
                crystal, self.ecut_ry, self._folded(find_space_group(crystal))
            )
            waves = replace(
                waves, total_moment=self.total_moment, smearing=self.smearing, always_smeared=self.main.metal
            )
            state = ground_state(crystal, self.pseudos, waves, self.functional, start, threads, SCF_TOLERANCE)
            return state, state.derivatives.symmetrised(symmetriser(crystal, self.main.group)).vector

        return _over_members(geometries, solve, previous)

    def cost(self, crystal: Crystal, threads: int = 1) -> Cost:
        kpoints = self._folded(self.main.group)
        spins = 2 if self.main.magnetism and kpoints.group.flip is None else 1
        one = dft_cost(Sizes.of(crystal, self.pseudos, self.ecut_ry), spins * len(kpoints.points), threads)
        return one.times(2 if needs_kinetic_density(self.functional) else 1)

    def at_the_walks_moment(self) -> CrystalDFT:
        """Both sides of a correction are to be in the walk's spin state."""
        return replace(self, total_moment=self.main.magnetism.held_total if self.main.magnetism else None)

    def _folded(self, group: SpaceGroup) -> KPointSet:
        return (with_whole_stars if self.whole_stars else reduce_kpoints)(self.points, group)


@dataclass(frozen=True, eq=False)
class KZKResult:
    at_cutoff: DFTResult
    dense: DFTResult | None

    @property
    def seconds(self) -> float:
        return self.at_cutoff.seconds + (self.dense.seconds if self.dense else 0.0)


@dataclass(frozen=True, eq=False)
class KZKRun(Calculation):
    """DFT with the finite-cell functional of Kwee, Zhang and Krakauer, in a walk's cell and at its twist."""

    walk: WalkRun
    dense_ecut_ry: float | None = None  # a second run, which gives what the higher cutoff gains
    result = KZKResult
    in_reference = False
    title = CrystalDFT.title
    remedy = CrystalDFT.remedy

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.walk.kzk

    def run(self, geometries: Geometries, previous: KZKResult | None = None, threads: int = 1) -> KZKResult:
        level = self.walk.level

        def at(ecut_ry: float, earlier: DFTResult | None) -> DFTResult:
            waves = level.waves(geometries.reference, self.walk.twist, ecut_ry)

            def solve(crystal: Crystal, start: WarmStart | None) -> tuple[GroundState, Array]:
                state = ground_state(
                    level.simulated(crystal), level.pseudos, waves, "kzk", start, 1, SCF_TOLERANCE
                )
                return state, level.reduction(crystal) @ state.derivatives.vector

            return _over_members(geometries, solve, earlier)

        own = at(level.ecut_ry, previous.at_cutoff if previous else None)
        if self.dense_ecut_ry == level.ecut_ry:
            return KZKResult(own, replace(own, seconds=0.0))
        return KZKResult(
            own, at(self.dense_ecut_ry, (previous and previous.dense) or own) if self.dense_ecut_ry else None
        )

    def cost(self, crystal: Crystal, threads: int = 1) -> Cost:
        level = self.walk.level
        bases = Sizes.of_level(crystal, level), *self.sizes(crystal).values()
        return Cost.in_turn(dft_cost(sizes, 2 if level.magnetism else 1) for sizes in bases)

    def sizes(self, crystal: Crystal) -> dict[str, Sizes]:
        if not self.dense_ecut_ry:
            return {}
        return {
            "dense_ecut_ry": Sizes.of_level(crystal, replace(self.walk.level, ecut_ry=self.dense_ecut_ry))
        }

    def vectors(self, result: KZKResult) -> dict[str, Array]:
        own = result.at_cutoff.vector
        return {self.name: own} | ({self.walk.gain: result.dense.vector - own} if result.dense else {})

    def near_another(self) -> KZKRun:
        """The gain cancels in the total, so the other geometry's serves."""
        return replace(self, dense_ecut_ry=None)


def _over_members(
    geometries: Geometries,
    solve: Callable[[Crystal, WarmStart | None], tuple[GroundState, Array]],
    previous: DFTResult | None,
) -> DFTResult:
    start, vectors, smeared = previous.warm_start if previous else None, [], False
    started = time.perf_counter()
    for crystal in geometries.members:
        state, vector = solve(crystal, start)
        start, smeared = state.warm_start, smeared or state.smeared
        vectors.append(vector)
    seconds = time.perf_counter() - started
    vector = geometries.coefficients @ vectors
    return DFTResult(
        vector, smeared, state.warm_start, seconds, state.band_overlap, state.moments, state.forced_smearing
    )
