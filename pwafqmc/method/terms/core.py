"""What the walk's frozen cores leave out, by DFT.

    X_DFT(accurate potentials, their cutoff) - X_DFT(the walk's potentials, dense cutoff)

What the dense cutoff leaves out cancels against the dense LDA's. A deep shell adds, on fewer k-points,

    X_DFT(potentials with that shell in the valence) - X_DFT(accurate potentials)

The learnt term, which takes this from r2SCAN to coupled cluster, is a small change of the walk's potentials
in the first line. `pseudo/learnt.py` describes it.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.kpoints import expand_kpoints, shifted_grid_with_spacing
from pwafqmc.method.calculations import Calculation, CrystalDFT
from pwafqmc.method.core_run import CoreRun
from pwafqmc.method.decisions import Choices
from pwafqmc.method.grids import choose_kpoints
from pwafqmc.method.potentials import (
    accurate_pseudos,
    core_functional,
    corrected_soft_elements,
    deep_pseudos,
    learnt_shifts,
    thaws_deep_shells,
    with_a_deep_shell,
)
from pwafqmc.method.terms.finite_size import FiniteSize
from pwafqmc.method.terms.term import Evidence, Term, Uncertainty, Weights, per_unit, spin_warnings
from pwafqmc.pseudo.caveats import caveats
from pwafqmc.pseudo.embedded import SOFT, accurate_name
from pwafqmc.pseudo.learnt import Shift, bond_miss, calibrated_like, linear_share, lowered
from pwafqmc.pseudo.library import load_pseudos
from pwafqmc.pseudo.potential import Pseudopotential
from pwafqmc.pseudo.table import WITH_A_DEEP_SHELL
from pwafqmc.support.arrays import ENERGY, Array
from pwafqmc.support.libxc import NAMES, Semilocal

if TYPE_CHECKING:
    from pwafqmc.method.levels import Levels
    from pwafqmc.method.scheme import Scheme

# Where no molecules tell better, the correction's spread over these is its uncertainty.
FUNCTIONALS: tuple[Semilocal, ...] = ("r2scan", "pbe", "pbesol")
# Over the dense grid's. The correction is a difference, in which most of a grid's error cancels.
_RELATIVE_SPACING = 2.0
# In 1/Bohr. What a deep shell changes is nearly that of free atoms, and needs few k-points.
_DEEP_SPACING = 0.55
# Strains: of an accurate potential against all electrons, and of a core that is not corrected.
_ACCURATE_CORE, _FROZEN_CORE = 0.001, 0.015
_NOTABLE_MISS = 0.01  # a strain; a common functional does no worse


@dataclass(frozen=True, eq=False)
class DeepShell:
    pseudos: dict[str, Pseudopotential]
    ecut_ry: float
    points: Array


@dataclass(frozen=True, eq=False)
class FrozenCore(Term):
    functional: Semilocal = "r2scan"
    accurate: dict[str, Pseudopotential] = field(default_factory=dict)  # other elements keep the walk's
    ecut_ry: float = 0.0
    points: Array = field(default_factory=lambda: np.zeros((0, 3)))
    deep: DeepShell | None = None
    learnt: dict[str, Shift] = field(default_factory=dict)
    misses: dict[str, float] = field(default_factory=dict)  # strains, of each element's bonds in molecules
    name = part = "core"
    switch = "core_correction"

    @classmethod
    def choose(cls, levels: Levels) -> Self:
        choices = levels.choices
        crystal, given = choices.crystal, choices.given
        accurate = accurate_pseudos(crystal.symbols, given)
        reason = "The cores of the embedded soft potentials are corrected, and others only on request."
        choices.setting("core_correction", bool(accurate), reason)
        _warn_of_uncorrected(choices, accurate)
        if not accurate:
            return cls()
        functional = core_functional(crystal.symbols, given)
        choices.decide("core_xc", functional, f"It corrects the cores of {', '.join(accurate)}.")
        if functional != "r2scan" and not given.core_xc:
            choices.add_to_reason("core_xc", "In such a metal, r2SCAN's has a false shear modulus.")
        names = dict.fromkeys(accurate, accurate_name(functional))
        choices.warnings += caveats(names, accurate, functional, choices["core_ecut_ry"])
        spacing = _RELATIVE_SPACING * given.preset.kpoint_spacing
        points = choose_kpoints(levels, "core_kpts", shifted_grid_with_spacing, spacing)
        reason = "The 2s and 2p shells of Al to Ar are corrected at `quality: accurate`."
        if not choices.setting("deep_core", given.preset.deep_core, reason) and set(accurate) & set(
            WITH_A_DEEP_SHELL
        ):
            choices.add_to_reason("deep_core", "Leaving them frozen shortens silicon by 0.15%.")
        deep = None
        if pseudos := deep_pseudos(crystal.symbols, given):
            ecut_ry = max(choices["core_ecut_ry"], *(p.converged_cutoff_ry or 0.0 for p in pseudos.values()))
            grid = shifted_grid_with_spacing(crystal, _DEEP_SPACING)
            deep = DeepShell(pseudos, ecut_ry, expand_kpoints(grid, crystal.bare))
        return cls(functional, accurate, choices["core_ecut_ry"], points, deep, *_choose_learnt(choices))

    def in_functional(self, functional: Semilocal) -> FrozenCore:
        """Without the learnt term."""
        if functional == self.functional:
            return replace(self, learnt={}) if self.learnt else self
        accurate = dict(load_pseudos(self.accurate, {}, accurate_name(functional)))
        deep = self.deep and replace(self.deep, pseudos=with_a_deep_shell(self.deep.pseudos, functional))
        return replace(self, functional=functional, accurate=accurate, deep=deep, learnt={})

    def variants(self) -> list[Term]:
        """One for each of FUNCTIONALS, and then this one if it has a learnt term."""
        plain: list[Term] = [self.in_functional(functional) for functional in FUNCTIONALS if self.accurate]
        return [*plain, self] if self.learnt else plain

    def accurate_dft(self, scheme: Scheme) -> CrystalDFT:
        pseudos = scheme.main.pseudos | self.accurate
        return CrystalDFT(scheme.main, pseudos, self.functional, self.ecut_ry, self.points)

    def calculations(self, scheme: Scheme) -> list[Calculation]:
        if not self.accurate:
            return []
        accurate = self.accurate_dft(scheme).at_the_walks_moment()
        plain = replace(accurate, pseudos=scheme.main.pseudos, ecut_ry=scheme.term(FiniteSize).ecut_ry)
        share = linear_share(self.learnt.values())
        shifted = {element: lowered(plain.pseudos[element], v, share) for element, v in self.learnt.items()}
        walked = replace(plain, pseudos={**plain.pseudos, **shifted})
        run = CoreRun(accurate, walked, unshifted=plain if share < 1 else None, share=share)
        if not (deep := self.deep):
            return [run]
        frozen = replace(accurate, points=deep.points)
        thawed = replace(frozen, pseudos={**frozen.pseudos, **deep.pseudos}, ecut_ry=deep.ecut_ry)
        return [replace(run, deep=(thawed, frozen))]

    def weights(self, scheme: Scheme, crystal: Crystal) -> Weights:
        return {CoreRun.name: 1.0} if self.accurate else {}

    def uncertainty(self, evidence: Evidence) -> Uncertainty:
        """It sets the zero of energy, and so adds no error to one crystal's."""
        symbols, variants = evidence.crystal.symbols, evidence.variants.get(self.name)
        frozen = sum(symbol not in self.accurate for symbol in symbols) / len(symbols)
        # An element that makes up half of the atoms has a part in every bond.
        shares = {element: min(2 * symbols.count(element) / len(symbols), 1) for element in self.misses}
        miss = max((shares[element] * each for element, each in self.misses.items()), default=0.0)
        strain = math.hypot(frozen * _FROZEN_CORE, _ACCURATE_CORE, miss)
        covariance, unlearnt = evidence.typical(3 * strain * evidence.bulk_modulus), self._is_partly_dfts
        if unlearnt and variants is not None:
            covariance += np.cov(variants[: len(FUNCTIONALS)].T)
        elif unlearnt:
            covariance += evidence.typical(_FROZEN_CORE * evidence.bulk_modulus)
        remedy = "give `pseudos` with more electrons in the valence"
        if frozen:
            remedy = "set `core_correction: true`"
        elif not self.deep and (set(symbols) - set(self.learnt)) & set(WITH_A_DEEP_SHELL):
            remedy = "set `deep_core: true`"
        return Uncertainty(covariance, unlearnt and variants is not None and not frozen, remedy)

    @property
    def _is_partly_dfts(self) -> bool:
        return len(self.learnt) < len(self.accurate)

    def uncertainty_between(self, one: Evidence, other: Evidence) -> float:
        if not self.accurate:
            return 0.0
        plain = slice(len(FUNCTIONALS))
        own, others = (per_unit(each.variants[self.name][plain, ENERGY], each) for each in (one, other))
        return float(np.std(own - others, ddof=1))

    def warnings(self, scheme: Scheme, results: Mapping[str, Any]) -> list[str]:
        if not (core := results.get(CoreRun.name)):
            return []
        texts = spin_warnings(
            core.accurate.moments, core.walked.moments, "the accurate and the walk's potentials"
        )
        if core.forced_smearing:
            texts.append(
                f"the core correction converged only with occupations smeared by {core.forced_smearing:g} Ha"
            )
        return texts

    def describe(self, scheme: Scheme, crystal: Crystal) -> str:
        if not self.accurate:
            return ""
        electrons = ", ".join(f"{p.valence:g} for {element}" for element, p in self.accurate.items())
        text = (
            f"The frozen cores were corrected with {NAMES[self.functional]} at {self.ecut_ry:g} Ry, on "
            f"scalar-relativistic potentials made with that functional (valence electrons: {electrons})."
        )
        if deep := self.deep:
            text += f" The 2s and 2p shells of {', '.join(deep.pseudos)} were added at {deep.ecut_ry:g} Ry."
        if self.learnt:
            text += (
                f" For {', '.join(self.learnt)}, a short-ranged potential fitted to all-electron CCSD(T) "
                "for small molecules took that correction beyond r2SCAN."
            )
        if metals := [element for element, shift in self.learnt.items() if shift.outer]:
            text += f" That of {', '.join(metals)} was also fitted to RPA for small crystals."
        return text


def _choose_learnt(choices: Choices) -> tuple[dict[str, Shift], dict[str, float]]:
    """The shifts, and the misses that are left."""
    given, symbols = choices.given, choices.crystal.symbols
    learnt = learnt_shifts(symbols, given)
    if not learnt and not given.preset.learnt_core:
        return {}, {}
    reason = "It needs `core_xc: r2scan`, and soft potentials of elements that it was fitted for."
    if learnt:
        reason = f"It takes the correction of {', '.join(learnt)} from r2SCAN to coupled cluster."
    choices.decide("learnt_core", bool(learnt), reason)
    misses = {
        element: bond_miss(element, thaws_deep_shells(given), element in learnt)
        for element in corrected_soft_elements(symbols, given)
    }
    choices.warnings += [
        f"{element} has no learnt core term, and without it the bonds of {calibrated_like(element)} miss "
        f"by {100 * miss:.1f}%; the error bar allows for as much"
        for element, miss in misses.items()
        if element not in learnt and miss > _NOTABLE_MISS
    ]
    return learnt, misses


def _warn_of_uncorrected(choices: Choices, corrected: dict[str, Pseudopotential]) -> None:
    """For the elements whose core the user would expect to be corrected, and is not."""
    given = choices.given
    for element, name in choices["pseudos"].items():
        if element in corrected or given.raw:
            continue
        by_default = given.preset.pseudos == SOFT and not {element, "default"} & set(given.pseudos)
        if name == SOFT:
            choices.warnings.append(
                f"{element}'s soft potential has no core correction, and can be several per cent off"
            )
        elif given.core_correction or (by_default and given.core_correction is None):
            choices.warnings.append(
                f"{element} has no accurate embedded potential, so the core of {name} is not corrected"
            )
