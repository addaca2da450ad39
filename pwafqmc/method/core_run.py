"""The DFT calculations of the core correction, which `terms/core.py` chooses."""

from __future__ import annotations

from dataclasses import dataclass, replace

from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.geometries import Geometries
from pwafqmc.method.calculations import Calculation, CrystalDFT, DFTResult
from pwafqmc.method.cost import Cost, Sizes
from pwafqmc.support.arrays import Array


@dataclass(frozen=True, eq=False)
class CoreResult:
    accurate: DFTResult  # with what any deep shell adds
    walked: DFTResult  # less the learnt term

    @property
    def vector(self) -> Array:
        return self.accurate.vector - self.walked.vector

    @property
    def seconds(self) -> float:
        return self.accurate.seconds + self.walked.seconds


@dataclass(frozen=True, eq=False)
class CoreRun(Calculation):
    accurate: CrystalDFT
    walked: CrystalDFT
    deep: tuple[CrystalDFT, ...] = ()  # with the shell thawed, and frozen
    # Where `walked` has only a share of the learnt term, the rest is extrapolated from this one, with none.
    unshifted: CrystalDFT | None = None
    share: float = 1.0
    name = "core"
    result = CoreResult
    title = "the core correction"
    remedy = "lower `core_kpts` or `core_ecut_ry`, or set `deep_core: false`"

    def run(self, geometries: Geometries, previous: CoreResult | None = None, threads: int = 1) -> CoreResult:
        accurate = self.accurate.run(geometries, previous.accurate if previous else None, threads)
        if self.deep:
            thawed, frozen = (
                self.deep[0].run(geometries, None, threads),
                self.deep[1].run(geometries, accurate, threads),
            )
            seconds = accurate.seconds + thawed.seconds + frozen.seconds
            accurate = replace(
                accurate, vector=accurate.vector + thawed.vector - frozen.vector, seconds=seconds
            )
        walked = self.walked.run(geometries, previous.walked if previous else None, threads)
        if self.unshifted:
            plain = self.unshifted.run(geometries, walked, threads)
            vector = plain.vector + (walked.vector - plain.vector) / self.share
            walked = replace(walked, vector=vector, seconds=walked.seconds + plain.seconds)
        return CoreResult(accurate, walked)

    def cost(self, crystal: Crystal, threads: int = 1) -> Cost:
        runs = self.accurate, self.walked, self.unshifted, *self.deep
        return Cost.in_turn(run.cost(crystal, threads) for run in runs if run)

    def sizes(self, crystal: Crystal) -> dict[str, Sizes]:
        return {"core_ecut_ry": Sizes.of(crystal, self.accurate.pseudos, self.accurate.ecut_ry)}
