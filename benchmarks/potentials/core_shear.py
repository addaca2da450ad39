"""How stiff the core correction is against shear, in metals with an open d shell.

`python -m benchmarks.potentials.core_shear [NAME ...]`. The correction stands for the inside of round atoms,
so it should add little. Where it does add, the soft potentials have other bands than the accurate ones.
"""

import sys
from dataclasses import replace

import numpy as np
from ase.build import bulk

from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.geometries import Geometries
from pwafqmc.method.resolve import resolve
from pwafqmc.method.terms import FrozenCore
from pwafqmc.settings.schema import AFQMCSettings
from pwafqmc.support.units import STRESS_IN_GPA

METALS = {name: bulk(name) for name in ("Ca", "Ti", "Zr", "V", "Nb", "W", "Pd")}
METALS["TiN"] = bulk("TiN", "rocksalt", a=4.24)
_STRAIN = 0.03  # along z, at constant volume


def shear_moduli(name: str, functional: str) -> tuple[float, float]:
    """In GPa: of the crystal with accurate potentials, and of the correction."""
    crystal = Crystal.from_atoms(METALS[name])
    shear = np.append(np.zeros(3 * len(crystal)), [-0.5, -0.5, 1, 0, 0, 0])
    ends = [crystal.deformed(sign * _STRAIN * shear) for sign in (1, -1)]
    scheme = resolve(ends[0], AFQMCSettings.checked({"core_xc": "r2scan", "magmoms": 0}), probe=False)
    scheme = replace(scheme, levels=(replace(scheme.main, metal=True), *scheme.levels[1:]))
    core = scheme.term(FrozenCore)
    (run,) = (core if functional == "r2scan" else core.in_functional(functional)).calculations(scheme)
    longer, shorter = (run.run(Geometries.single(end)) for end in ends)
    to_modulus = np.append(0, shear) * STRESS_IN_GPA / (6 * _STRAIN)
    accurate = to_modulus @ (longer.accurate.vector - shorter.accurate.vector)
    return float(accurate), float(to_modulus @ (longer.vector - shorter.vector))


if __name__ == "__main__":
    print("| Shear modulus (GPa) | r2SCAN | Its correction, with any learnt term | PBE | Its correction |")
    for each in sys.argv[1:] or METALS:
        cells = [f"{value:.0f}" for xc in ("r2scan", "pbe") for value in shear_moduli(each, xc)]
        print(f"| {each} | {' | '.join(cells)} |", flush=True)
