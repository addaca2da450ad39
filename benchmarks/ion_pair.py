"""What the core correction leaves out of NaCl: `python -m benchmarks.ion_pair`.

The same correction is applied to one Na+ Cl- pair at the crystal's distance, where PySCF's CCSD(T) can
correlate sodium's core. Interaction energies are counterpoise-corrected.
"""

import numpy as np
from pyscf import cc, dft, gto, scf

from pwafqmc.support.units import BOHR_IN_ANGSTROM, STRESS_IN_GPA

_DISTANCE, _STEP = 5.565 / 2 / BOHR_IN_ANGSTROM, 0.15  # Bohr
_MODULUS_GPA, _NEIGHBOURS = 27.6, 6


def energies(distance: float, core: bool, sodium: bool, chlorine: bool) -> np.ndarray:
    """In Hartree-Fock, CCSD(T) and r2SCAN. An ion that is left out keeps its basis."""
    names = "Na" if sodium else "ghost-Na", "Cl" if chlorine else "ghost-Cl"
    basis = gto.load("cc-pcvtz", "Na") if core else gto.load("ccecp-cc-pvtz", "Na")
    molecule = gto.M(
        atom=[(names[0], (0, 0, 0)), (names[1], (0, 0, distance))],
        basis={names[0]: basis, names[1]: gto.load("ccecp-aug-cc-pvtz", "Cl")},
        ecp=dict.fromkeys(["Cl"] * chlorine + ["Na"] * (sodium and not core), "ccecp"),
        charge=sodium - chlorine,
        unit="bohr",
        verbose=0,
    )
    if not molecule.nelectron:
        return np.zeros(3)
    mean_field = scf.RHF(molecule).run()
    cluster = cc.CCSD(mean_field, frozen=int(core and sodium)).run()
    return np.array(
        [mean_field.e_tot, cluster.e_tot + cluster.ccsd_t(), dft.RKS(molecule, xc="r2scan").kernel()]
    )


def interaction(distance: float, core: bool) -> np.ndarray:
    ions = ((True, True), (True, False), (False, True))
    return np.array([1, -1, -1]) @ [energies(distance, core, *present) for present in ions]


if __name__ == "__main__":
    near, far = (interaction(r, True) - interaction(r, False) for r in _DISTANCE + _STEP * np.array([-1, 1]))
    pressures = -_NEIGHBOURS * (far - near) / (2 * _STEP) / (6 * _DISTANCE**2) * STRESS_IN_GPA
    for method, energy, pressure in zip(
        ("Hartree-Fock", "CCSD(T)", "r2SCAN"), (near + far) / 2, pressures, strict=True
    ):
        print(
            f"{method}: the core adds {1e3 * energy:.2f} mHa to a pair, and {pressure:.2f} GPa to the crystal"
        )
    missed = pressures[2] - pressures[1]
    print(f"r2SCAN's less CCSD(T)'s: {missed:+.2f} GPa, or {100 * missed / (3 * _MODULUS_GPA):+.1f}% in a")
