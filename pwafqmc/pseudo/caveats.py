"""What a user should know of the potentials that a calculation takes."""

from collections.abc import Iterable, Mapping

from ase.data import atomic_numbers

from pwafqmc.pseudo.embedded import PREFIX, SOFT
from pwafqmc.pseudo.library import Pseudos
from pwafqmc.pseudo.table import LARGE_MISSES
from pwafqmc.support.libxc import NAMES, needs_kinetic_density

# Below this part of its cutoff an accurate potential's pressure is off by a GPa or more.
_TOO_LOW = 0.85
# Among the elemental solids, spin-orbit coupling changes the volumes of I, Au, Hg, Tl, Bi and Po most, by 1.0
# to 7.6% (Gulans and Draxl, arXiv:2204.02751). It also matters to lead's phonons and phases (Thakur, Gong and
# Dal Corso, arXiv:2501.10031), and it grows with the atomic number.
_IODINE, _GOLD = 53, 79


def spin_orbit_warnings(symbols: Iterable[str]) -> list[str]:
    heavy = [e for e in dict.fromkeys(symbols) if atomic_numbers[e] == _IODINE or atomic_numbers[e] >= _GOLD]
    text = (
        f"spin-orbit coupling is left out, and the stated errors do not cover it: with {', '.join(heavy)} it "
        "can move lengths by 0.3 to 2.5%, as it does in the heaviest elemental solids"
    )
    return [text] if heavy else []


def caveats(names: Mapping[str, str], pseudos: Pseudos, functional: str, ecut_ry: float) -> list[str]:
    notes = []
    for element, name in names.items():
        pseudo, accurate = pseudos[element], name.startswith(PREFIX) and name != SOFT
        if accurate and element in LARGE_MISSES:
            notes.append(
                f"the accurate potential of {element} misses the all-electron lattice constant of "
                f"{element}O by {LARGE_MISSES[element]:+.2f}%"
            )
        if accurate and ecut_ry < _TOO_LOW * (needed := pseudo.converged_cutoff_ry or 0):
            notes.append(
                f"the accurate potential of {element} needs a cutoff of {needed:g} Ry, and has {ecut_ry:g}"
            )
        if needs_kinetic_density(functional) and pseudo.core_density is not None and not accurate:
            notes.append(
                f"{name}: its core has a density but no kinetic energy density, which {NAMES['r2scan']} needs"
            )
    return notes
