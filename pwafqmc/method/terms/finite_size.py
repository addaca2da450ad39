"""DFT's estimate of what the finite cell and the cutoff leave out, after Kwee, Zhang and Krakauer (2008).

    X_LDA(dense cutoff, dense k) - X_KZK(cutoff, twist)

It is reported in two parts. `DenseCutoff` is X_KZK(dense cutoff, twist) - X_KZK(cutoff, twist), in the
smallest cell that is walked, and `FiniteSize` is the rest.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.kpoints import grid_with_spacing, symmetric_grid
from pwafqmc.dft.occupations import overlap_warning
from pwafqmc.method.calculations import Calculation, CrystalDFT, KZKRun
from pwafqmc.method.grids import choose_kpoints
from pwafqmc.method.terms.term import Term, Weights, spin_warnings
from pwafqmc.support.arrays import Array

if TYPE_CHECKING:
    from pwafqmc.method.levels import Levels
    from pwafqmc.method.scheme import Scheme


@dataclass(frozen=True, eq=False)
class DenseCutoff(Term):
    name = "cutoff"

    def weights(self, scheme: Scheme, crystal: Crystal) -> Weights:
        return {walk.gain: walk.twist_weight for walk in scheme.walks_of("primitive") if not scheme.raw}

    def describe(self, scheme: Scheme, crystal: Crystal) -> str:
        return ""


@dataclass(frozen=True, eq=False)
class FiniteSize(Term):
    ecut_ry: float
    points: Array
    name = "finite_size"

    @classmethod
    def choose(cls, levels: Levels) -> Self:
        choices, preset = levels.choices, levels.choices.given.preset
        grid = symmetric_grid if preset.adapts_to_the_crystal else grid_with_spacing
        points = choose_kpoints(levels, "dense_kpts", grid, preset.kpoint_spacing)
        return cls(choices["dense_ecut_ry"], points)

    def dense_lda(self, scheme: Scheme) -> CrystalDFT:
        return CrystalDFT(
            scheme.main, scheme.main.pseudos, "lda", self.ecut_ry, self.points, whole_stars=False
        )

    def calculations(self, scheme: Scheme) -> list[Calculation]:
        if scheme.raw:
            return []
        smallest = scheme.level("primitive")
        kzk = [KZKRun(walk, self.ecut_ry if walk.level is smallest else None) for walk in scheme.walks]
        return [*kzk, self.dense_lda(scheme).at_the_walks_moment()]

    def weights(self, scheme: Scheme, crystal: Crystal) -> Weights:
        if scheme.raw:
            return {}
        finite = {walk.kzk: walk.twist_weight for walk in scheme.walks_of("main")}
        finite |= {walk.gain: walk.twist_weight for walk in scheme.walks_of("primitive")}
        return {"lda": 1.0} | {name: -weight for name, weight in finite.items()}

    def warnings(self, scheme: Scheme, results: Mapping[str, Any]) -> list[str]:
        if scheme.raw:
            return []
        texts = overlap_warning(results["lda"].band_overlap)
        one_twist = scheme.settings["twists"] is None or len(scheme.main.twists) == 1  # or only its images
        if results["lda"].smeared and one_twist and not scheme.decided("isolated"):
            texts.append(
                "the crystal is a metal in LDA, and one twist leaves a large shell error; set `twists`"
            )
        if any(
            run.forced_smearing
            for run in (results["lda"], *(results[walk.kzk].at_cutoff for walk in scheme.walks))
        ):
            texts.append(
                "a DFT calculation of the finite-size correction converged only with smeared occupations"
            )
        if order := scheme.main.magnetism:
            finite = [results[walk.kzk].at_cutoff.moments for walk in scheme.walks_of("main")]
            in_cell = (scheme.main.twist_weights @ finite).reshape(-1, len(order.moments)).mean(axis=0)
            texts += spin_warnings(in_cell, results["lda"].moments, "the simulation cell and the dense LDA")
        return texts

    def describe(self, scheme: Scheme, crystal: Crystal) -> str:
        if scheme.raw:
            return "No corrections were applied."
        return (
            "Finite-size and cutoff errors were corrected by the difference between LDA, at "
            f"{self.ecut_ry:g} Ry on {len(self.points)} k-points, and the finite-cell functional of Kwee, "
            "Zhang and Krakauer (2008), KZK, on the plane waves of the simulation cell."
        )
