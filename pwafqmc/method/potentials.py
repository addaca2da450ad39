"""The potentials of the walk and of the core correction, and the cutoffs that they need."""

from collections.abc import Iterable
from dataclasses import replace
from math import ceil, inf

from pwafqmc.dft.atom import solve_atom
from pwafqmc.pseudo.embedded import SOFT, accurate_name, embedded_potential
from pwafqmc.pseudo.learnt import Shift
from pwafqmc.pseudo.library import Pseudos, choose_pseudos, load_pseudos, pbe_counterpart
from pwafqmc.pseudo.potential import Pseudopotential
from pwafqmc.pseudo.table import ELEMENTS, WITH_A_DEEP_SHELL, deep_recipe
from pwafqmc.settings.presets import QUALITIES
from pwafqmc.settings.schema import DENSE_TOO_LOW, AFQMCSettings
from pwafqmc.support.errors import InputError
from pwafqmc.support.libxc import Semilocal

_LOWEST_CUTOFF_RY = 6.0
EARLY_TRANSITION_METALS = {"Sc", "Ti", "V", "Cr", "Y", "Zr", "Nb", "Mo", "La", "Hf", "Ta", "W"}
_NON_METALS = {"H", "He", "B", "C", "N", "O", "F", "Ne", "Si", "P", "S", "Cl", "Ar"}
_NON_METALS |= {"Ge", "As", "Se", "Br", "Kr", "Sb", "Te", "I", "Xe"}


def pseudo_names(symbols: Iterable[str], settings: AFQMCSettings) -> dict[str, str]:
    """For each element, the user's choice or the default."""
    names = choose_pseudos(symbols, settings.pseudos, settings.preset.pseudos)
    if (settings.preset.pseudos, settings.quality) == (
        "gth",
        "accurate",
    ) and "default" not in settings.pseudos:
        names |= {e: pbe_counterpart(e, name) for e, name in names.items() if e not in settings.pseudos}
    return names


def corrected_elements(symbols: Iterable[str], settings: AFQMCSettings) -> list[str]:
    if settings.raw or settings.core_correction is False:
        return []
    names = pseudo_names(symbols, settings)
    return [e for e, name in names.items() if e in ELEMENTS and (name == SOFT or settings.core_correction)]


def walked_pseudos(symbols: Iterable[str], settings: AFQMCSettings) -> dict[str, Pseudopotential]:
    names = pseudo_names(symbols, settings)
    pseudos, corrected = load_pseudos(names, names), corrected_elements(names, settings)
    for element, pseudo in pseudos.items():
        if pseudo.core_density is not None and not (settings.drop_core_correction or element in corrected):
            raise InputError(
                f"{names[element]}: has a nonlinear core correction, which AFQMC has no place for; set "
                "`core_correction: true` to have DFT make up for it, or `drop_core_correction` to go without"
            )
    return without_core(pseudos)


def without_core(pseudos: Pseudos) -> dict[str, Pseudopotential]:
    return {
        e: p if p.core_density is None else replace(p, core_density=None, core_kinetic_density=None)
        for e, p in pseudos.items()
    }


def core_functional(symbols: Iterable[str], settings: AFQMCSettings) -> Semilocal:
    """By the elements alone, so that all phases of one composition share it."""
    if settings.core_xc or settings.learnt_core or not settings.preset.metals_take_pbe:
        return settings.core_xc or "r2scan"
    early = EARLY_TRANSITION_METALS.intersection(corrected_soft_elements(symbols, settings))
    return "pbe" if early and _NON_METALS.isdisjoint(symbols) else "r2scan"


def accurate_pseudos(symbols: Iterable[str], settings: AFQMCSettings) -> dict[str, Pseudopotential]:
    name = accurate_name(core_functional(symbols, settings))
    return dict(load_pseudos(corrected_elements(symbols, settings), {}, name))


def deep_pseudos(symbols: Iterable[str], settings: AFQMCSettings) -> dict[str, Pseudopotential]:
    elements = corrected_elements(symbols, settings) if thaws_deep_shells(settings) else []
    return with_a_deep_shell(elements, core_functional(symbols, settings))


def thaws_deep_shells(settings: AFQMCSettings) -> bool:
    return settings.preset.deep_core if settings.deep_core is None else settings.deep_core


def corrected_soft_elements(symbols: Iterable[str], settings: AFQMCSettings) -> list[str]:
    names = pseudo_names(symbols, settings)
    return [element for element in corrected_elements(names, settings) if names[element] == SOFT]


def learnt_shifts(symbols: Iterable[str], settings: AFQMCSettings) -> dict[str, Shift]:
    wanted = settings.preset.learnt_core if settings.learnt_core is None else settings.learnt_core
    fits = core_functional(symbols, settings) == "r2scan"
    elements = corrected_soft_elements(symbols, settings) if wanted and fits else []
    return {e: shift for e in elements if (shift := Shift.of(e, thaws_deep_shells(settings)))}


def with_a_deep_shell(elements: Iterable[str], functional: Semilocal) -> dict[str, Pseudopotential]:
    return {e: embedded_potential(deep_recipe(e, functional)) for e in elements if e in WITH_A_DEEP_SHELL}


def digests(symbols: Iterable[str], settings: AFQMCSettings) -> dict[str, dict[str, str]]:
    """The identity of each potential that is used."""
    kinds = {"pseudos": walked_pseudos, "accurate_pseudos": accurate_pseudos, "deep_pseudos": deep_pseudos}
    loaded = {kind: load(symbols, settings) for kind, load in kinds.items()}
    return {kind: {e: pseudo.digest for e, pseudo in each.items()} for kind, each in loaded.items() if each}


def cutoff_ry(pseudos: Pseudos, tolerance: float = QUALITIES["standard"].walk_tolerance) -> float:
    """The cutoff that takes `tolerance` Ha of kinetic energy from each electron of the free atoms."""
    needed = max(
        min(solve_atom(p).cutoff_ry(tolerance), p.converged_cutoff_ry or inf) for p in pseudos.values()
    )
    return max(float(ceil(needed)), _LOWEST_CUTOFF_RY)


def converged_cutoff_ry(pseudos: Pseudos, tolerance: float) -> float:
    """A generated potential converges so steeply that it has one right cutoff, whatever the tolerance."""
    return max(p.converged_cutoff_ry or cutoff_ry({e: p}, tolerance) for e, p in pseudos.items())


def cutoffs_for(symbols: Iterable[str], settings: AFQMCSettings) -> dict[str, float]:
    """The settings of that kind, as the user gave them or else as these elements need them."""
    preset, pseudos = settings.preset, walked_pseudos(symbols, settings)
    raised = min(cutoff_ry(pseudos, QUALITIES["accurate"].walk_tolerance), preset.raised_cutoff_ry)
    walked = settings.ecut_ry or max(cutoff_ry(pseudos, preset.walk_tolerance), raised)
    if not settings.raw and (settings.dense_ecut_ry or inf) < walked:
        raise InputError(DENSE_TOO_LOW.format(settings.dense_ecut_ry, walked))
    dense = settings.dense_ecut_ry or max(walked, cutoff_ry(pseudos, preset.dense_tolerance))
    cutoffs = {"ecut_ry": walked, "dense_ecut_ry": dense}
    if accurate := accurate_pseudos(pseudos, settings):
        converged = converged_cutoff_ry(pseudos | accurate, preset.dense_tolerance)
        cutoffs["core_ecut_ry"] = settings.core_ecut_ry or converged
    return cutoffs
