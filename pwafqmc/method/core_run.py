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
    forced_smearing: float = 0.0  # Ha, for all its calculations, if one of them converged with no other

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
        """A difference needs one smearing on both sides, so all take the widest that any has needed."""
        forced = previous.forced_smearing if previous else 0.0
        result = self._with_smearing(forced, geometries, previous, threads)
        if result.forced_smearing > max(forced, self.accurate.smearing):
            return self._with_smearing(result.forced_smearing, geometries, result, threads)
        return result

    def _with_smearing(
        self, forced: float, geometries: Geometries, previous: CoreResult | None, threads: int
    ) -> CoreResult:
        widths = [forced]

        def solve(dft: CrystalDFT, start: DFTResult | None) -> DFTResult:
            result = replace(dft, smearing=max(dft.smearing, forced)).run(geometries, start, threads)
            widths.append(result.forced_smearing)
            return result

        accurate = solve(self.accurate, previous.accurate if previous else None)
        if self.deep:
            thawed, frozen = solve(self.deep[0], None), solve(self.deep[1], accurate)
            seconds = accurate.seconds + thawed.seconds + frozen.seconds
            accurate = replace(
                accurate, vector=accurate.vector + thawed.vector - frozen.vector, seconds=seconds
            )
        walked = solve(self.walked, previous.walked if previous else None)
        if self.unshifted:
            plain = solve(self.unshifted, walked)
            vector = plain.vector + (walked.vector - plain.vector) / self.share
            walked = replace(walked, vector=vector, seconds=walked.seconds + plain.seconds)
        return CoreResult(accurate, walked, max(widths))

    def cost(self, crystal: Crystal, threads: int = 1) -> Cost:
        runs = self.accurate, self.walked, self.unshifted, *self.deep
        return Cost.in_turn(run.cost(crystal, threads) for run in runs if run)

    def sizes(self, crystal: Crystal) -> dict[str, Sizes]:
        return {"core_ecut_ry": Sizes.of(crystal, self.accurate.pseudos, self.accurate.ecut_ry)}
