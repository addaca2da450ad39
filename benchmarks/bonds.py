"""The core correction of one covalent bond against CCSD(T)'s: `python -m benchmarks.bonds [NAME ...]`.

The bond has the crystal's length, and hydrogen for the other neighbours. PySCF gives its force with all
electrons and with GTH potentials, which stand in for the soft ones (see `benchmarks.core swap`).
"""

import sys
from typing import Any

import numpy as np
from ase.data import atomic_numbers, covalent_radii
from pyscf import cc, dft, gto, scf

from benchmarks.core import SOLIDS, percent, solid
from pwafqmc.method.terms.core import FUNCTIONALS
from pwafqmc.support.units import BOHR_IN_ANGSTROM, STRESS_IN_GPA

_STEP = 0.03  # Bohr
_BONDS = 4  # in a primitive cell
_TIGHTEST_IN_THE_VALENCE = 25.0  # 1/Bohr^2


def _basis(symbol: str, core: bool) -> list[Any]:
    """Without the core, the same Gaussians serve, uncontracted and less the tightest."""
    if symbol == "H":
        return list(gto.load("cc-pvdz", symbol))
    shells = gto.load("cc-pwcvtz", symbol)
    if core:
        return list(shells)
    valence = [shell for shell in gto.uncontract(gto.load("cc-pvtz", symbol)) if shell[0] < 2]
    polarising = [shell for shell in shells if shell[0] >= 2]
    return [shell for shell in valence if shell[1][0] < _TIGHTEST_IN_THE_VALENCE] + polarising


def _molecule(pair: tuple[str, ...], length: float, core: bool) -> gto.Mole:
    atoms, turns = [], 2 * np.pi * np.arange(3) / 3
    arms = np.column_stack([8**0.5 * np.cos(turns), 8**0.5 * np.sin(turns), np.ones(3)]) / 3
    for symbol, side in zip(pair, (1, -1), strict=True):
        place = np.array([0, 0, side * length / 2])
        arm = (covalent_radii[atomic_numbers[symbol]] + covalent_radii[1]) / BOHR_IN_ANGSTROM
        atoms += [(symbol, place), *(("H", place + side * arm * direction) for direction in arms)]
    return gto.M(
        atom=atoms,
        basis={symbol: _basis(symbol, core) for symbol in (*pair, "H")},
        pseudo=None if core else dict.fromkeys(pair, "gth-pbe"),
        unit="bohr",
        symmetry=True,
        verbose=0,
    )


def energies(pair: tuple[str, ...], length: float, core: bool) -> np.ndarray:
    """In CCSD(T), which leaves out only the 1s shell of the third row, and in each functional."""
    molecule, frozen = _molecule(pair, length, core), core * sum(atomic_numbers[s] > 10 for s in pair)
    mean_field = scf.RHF(molecule).run()
    cluster, start = cc.CCSD(mean_field, frozen=frozen).run(conv_tol=1e-7), mean_field.make_rdm1()
    functionals = [dft.RKS(molecule, xc=xc).kernel(start) for xc in FUNCTIONALS]
    return np.array([cluster.e_tot + cluster.ccsd_t(), *functionals])


def core_pressures(name: str) -> np.ndarray:
    crystal, length = solid(name), 3**0.5 / 4 * SOLIDS[name]["a"] / BOHR_IN_ANGSTROM
    near, far = (
        energies(crystal.symbols, r, True) - energies(crystal.symbols, r, False)
        for r in (length - _STEP, length + _STEP)
    )
    return (near - far) / (2 * _STEP) * _BONDS * length / (3 * crystal.volume) * STRESS_IN_GPA


if __name__ == "__main__":
    for name in sys.argv[1:] or ("C", "Si", "BN", "BP"):
        exact, *others = core_pressures(name)
        misses = (f"{xc} {percent(name, p - exact):+.2f}%" for xc, p in zip(FUNCTIONALS, others, strict=True))
        print(f"{name}: CCSD(T)'s correction is {exact:.2f} GPa; less that, {', '.join(misses)}", flush=True)
