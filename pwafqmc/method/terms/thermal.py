"""Zero-point and thermal motion, as the quasi-harmonic free energy of DFT's phonons.

A scheme is made with this term unsolved, and it then adds nothing. A relaxation solves the phonons once, at
the reference DFT's static minimum, and goes on with the `FreeEnergy` that they give.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from pwafqmc.crystal.bonding import is_loosely_bound
from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.geometries import Geometries
from pwafqmc.crystal.symmetry import idealised
from pwafqmc.crystal.vacuum import is_isolated, vacuum_normals
from pwafqmc.method import quasiharmonic
from pwafqmc.method.calculations import Calculation
from pwafqmc.method.cost import Cost, Sizes, dft_cost
from pwafqmc.method.free_energy import FreeEnergy
from pwafqmc.method.phonons import PhononDFT, Supercell, choose_supercell
from pwafqmc.method.potentials import corrected_elements, cutoff_ry
from pwafqmc.method.terms.term import Evidence, Term, Uncertainty, Weights
from pwafqmc.pseudo.embedded import accurate_name
from pwafqmc.pseudo.library import load_pseudos
from pwafqmc.support.arrays import Array

if TYPE_CHECKING:
    from pwafqmc.method.levels import Levels
    from pwafqmc.method.scheme import Scheme


class _Effort(NamedTuple):
    fewest_atoms: int  # half as many in a metal, which screens its forces
    tolerance: float  # of the cutoff, as in `cutoff_ry`
    kpoint_width: float  # in atomic spacings; twice this in a metal
    error: float  # of the forces and stress, over what the modes would give if their parts did not cancel


# `docs/temperature.md` has the convergence tests behind these.
_EFFORTS = {
    "quick": _Effort(8, 1e-3, 3.9, 0.3),
    "standard": _Effort(16, 3e-4, 3.9, 0.15),
    "accurate": _Effort(48, 1e-4, 5.9, 0.1),
}
_FEWEST_ATOMS = 8
_LOOSE_ERROR = 1.0
_NEARLY = 0.02  # Bohr: a minimum this near a higher symmetry has its phonons solved with that
FREQUENCY_ERROR = 0.03  # of LDA's, in common to all modes
# Typical errors: of the curvature along the volume, and from anharmonicity at the largest amplitude.
_CURVATURE_ERROR, _ANHARMONICITY = 0.3, 0.3
MOST_EXPANSION = 0.15  # of the volume


@dataclass(frozen=True, eq=False)
class Thermal(Term):
    temperature_k: float | None = None  # None: a static lattice
    dft: PhononDFT | None = None
    fewest_atoms: int = 0
    error: float = 0.0
    swelling_error: float = 0.0  # in its place, along the way that a tension deforms the crystal
    free_energy: FreeEnergy | None = None
    failure: str = ""  # why the lattice is static after all
    name = part = "thermal"
    switch = "temperature_k"

    @classmethod
    def choose(cls, levels: Levels) -> Self:
        choices, given = levels.choices, levels.choices.given
        if (temperature := getattr(given, "temperature_k", None)) is None:
            return cls()
        choices.setting("temperature_k", None, "")
        effort, corrected = _EFFORTS[given.quality], corrected_elements(choices.crystal.symbols, given)
        pseudos = levels.pseudos | dict(load_pseudos(corrected, {}, accurate_name("lda")))
        highest = choices["core_ecut_ry" if corrected else "dense_ecut_ry"]
        semimetal = "semimetal" in choices.decisions
        metal = choices["metal"] or semimetal
        atoms = max(effort.fewest_atoms // (2 if metal and not semimetal else 1), _FEWEST_ATOMS)
        dft = PhononDFT(
            pseudos,
            min(cutoff_ry(pseudos, effort.tolerance), highest),
            effort.kpoint_width * (1 + bool(metal)),
            metal=levels.main.metal,
        )
        # Soft potentials overstate spin polarisation, so a magnet's Fermi surface is not theirs.
        if metal and not levels.magnetism:
            dft = _with_cheapest_sampling(dft, levels, effort)
        choices.decide(
            "phonons",
            {"ecut_ry": dft.ecut_ry, "fewest_atoms": atoms, "kpoint_width": dft.kpoint_width},
            "They are LDA's, solved once at the reference DFT's static minimum with any symmetry that it has "
            f"within {_NEARLY:g} Bohr. The width is that of their k-points' crystal, in atomic spacings.",
        )
        if dft.sampler:
            choices.decide(
                "phonon_sampling",
                {"ecut_ry": dft.sampler.ecut_ry, "kpoint_width": dft.sampler.kpoint_width},
                "The walk's potentials add the effect of more k-points, which at least halves the cost.",
            )
        limits = {
            "imaginary": quasiharmonic.SOFTEST,
            "share": quasiharmonic.MOST_IMAGINARY,
            "amplitude": quasiharmonic.LARGEST_AMPLITUDE,
            "expansion": MOST_EXPANSION,
        }
        choices.decide(
            "static_beyond",
            limits,
            "The lattice stays static if a computed mode, or that share of the interpolated ones, is "
            "imaginary by this part of the root-mean-square frequency; if heat moves the atoms by this part "
            "of their spacing; or if the volume changes by this part.",
        )
        if loose := is_loosely_bound(choices.crystal):
            reason = "Its layers, chains or molecules bend in waves that are longer than the phonons' cell."
            choices.decide("thermal_swelling_error", _LOOSE_ERROR, reason)
        term = cls(temperature, dft, atoms, effort.error, _LOOSE_ERROR if loose else effort.error)
        if len(vacuum_normals(choices.crystal)) or is_isolated(choices.crystal):
            term = term.failed("the cell has a vacuum, in which atoms bend or turn freely")
            choices.warnings.append(term.failure)
        return term

    @classmethod
    def of(cls, scheme: Scheme) -> Thermal:
        """The schemes of earlier releases have none."""
        return next((term for term in scheme.terms if isinstance(term, cls)), cls())

    @property
    def is_due(self) -> bool:
        """Whether its phonons have yet to be solved."""
        return self.temperature_k is not None and not self.free_energy and not self.failure

    def attempts(self) -> list[Self]:
        """In order. A metal's halved cell can be too small to interpolate in, as beta-tin's is."""
        assert self.dft
        return [self, replace(self, fewest_atoms=2 * self.fewest_atoms)] if self.dft.metal else [self]

    def failed(self, cause: str) -> Self:
        failure = (
            f"this result is for a static lattice, not for `temperature_k: {self.temperature_k:g}`: "
            f"the quasi-harmonic approximation fails, since {cause}"
        )
        return replace(self, free_energy=None, failure=failure)

    @lru_cache(maxsize=16)  # noqa: B019 - a plan asks several times, and the search takes a second
    def supercell(self, crystal: Crystal) -> Supercell:
        """`crystal` has the moments that are assumed."""
        assert self.dft
        return choose_supercell(idealised(replace(crystal, free=None), _NEARLY), self.dft, self.fewest_atoms)

    def cost(self, crystal: Crystal, threads: int = 1, derivatives: bool = True) -> Cost:
        """Of solving the phonons."""
        if not self.is_due:
            return Cost(0.0, 0.0)
        supercell = self.supercell(crystal)
        steps = quasiharmonic.steps_of(supercell.crystal)[: None if derivatives else 0]
        return quasiharmonic.cost_of_phonons(supercell, steps, threads)

    def calculations(self, scheme: Scheme) -> list[Calculation]:
        return [ThermalRun(self.free_energy)] if self.free_energy else []

    def weights(self, scheme: Scheme, crystal: Crystal) -> Weights:
        return {ThermalRun.name: 1.0} if self.free_energy else {}

    def uncertainty(self, evidence: Evidence) -> Uncertainty | None:
        if not (model := self.free_energy):
            return None
        anharmonic = _ANHARMONICITY * (model.amplitude / quasiharmonic.LARGEST_AMPLITUDE) ** 2
        carried = _CURVATURE_ERROR * model.along_the_volume(evidence.crystal)[1] / evidence.crystal.volume
        errors = np.hypot([self.swelling_error, *[self.error] * (len(model.spreads) - 1)], anharmonic)
        covariance = model.spreads.T * errors**2 @ model.spreads
        remedy = "set `quality: accurate`, which solves the phonons in a larger cell"
        if (
            anharmonic > self.error
            or self.swelling_error > self.error
            or self.error == _EFFORTS["accurate"].error
        ):
            remedy = "compare with a measurement at a lower temperature, or with the static structure"
        energy = [FREQUENCY_ERROR * model.internal_energy]
        return Uncertainty(covariance + evidence.typical(carried), False, remedy, energy)

    def describe(self, scheme: Scheme, crystal: Crystal) -> str:
        if not self.free_energy or not self.dft:
            return "The lattice is static, since the quasi-harmonic approximation failed." * bool(
                self.failure
            )
        motion = (
            f"and thermal motion at {self.temperature_k:g} K were" if self.temperature_k else "motion was"
        )
        return (
            f"Zero-point {motion} added in the quasi-harmonic approximation, from LDA phonons at "
            f"{self.dft.ecut_ry:g} Ry by finite displacements, with phonopy."
        )


def _with_cheapest_sampling(dft: PhononDFT, levels: Levels, effort: _Effort) -> PhononDFT:
    """A Fermi surface needs many k-points but no semicore shell, and such a shell needs few k-points."""
    cutoff = min(cutoff_ry(levels.pseudos, effort.tolerance), dft.ecut_ry)
    sampler = replace(dft, pseudos=levels.pseudos, ecut_ry=cutoff)

    def seconds(option: PhononDFT) -> float:
        crystal = levels.choices.crystal
        return sum(
            part.kpoint_width**3 * dft_cost(Sizes.of(crystal, part.pseudos, part.ecut_ry), 1).core_seconds
            for _, part in option.parts
        )

    split = replace(dft, kpoint_width=effort.kpoint_width, sampler=sampler)
    return split if seconds(split) < seconds(dft) / 2 else dft


@dataclass(frozen=True, eq=False)
class ThermalResult:
    vector: Array
    seconds: float = 0.0


@dataclass(frozen=True, eq=False)
class ThermalRun(Calculation):
    free_energy: FreeEnergy
    name = "thermal"
    result = ThermalResult
    title = "the thermal term"
    remedy = "leave `temperature_k` out"

    def run(self, geometries: Geometries, previous: Any = None, threads: int = 1) -> ThermalResult:
        vectors = np.array([self.free_energy.at(crystal).vector for crystal in geometries.members])
        return ThermalResult(geometries.coefficients @ vectors)

    def cost(self, crystal: Crystal, threads: int = 1) -> Cost:
        return Cost(0.1, 2e8)  # a process that reads and writes a file
