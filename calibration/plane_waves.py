"""The soft potentials in Gaussians and in plane waves: `python -m calibration.plane_waves [NAME ...]`.

Both give LDA's energy at a curve's outer geometries. The molecules should have no dipole.
"""

import sys

import numpy as np
from ase import Atoms

from calibration.bases import dense_basis
from calibration.curves import LARGE_MP2, Curve
from calibration.grid import Grid
from calibration.hamiltonian import build_mole, hamiltonian_of, potential
from calibration.mean_field import Repulsion, kohn_sham
from calibration.molecules import MOLECULES, Molecule
from calibration.records import Records
from calibration.stages import COARSE_GRID
from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.kpoints import expand_kpoints, with_whole_stars
from pwafqmc.crystal.symmetry import find_space_group
from pwafqmc.dft.scf import ground_state
from pwafqmc.dft.states import Discretisation
from pwafqmc.support.units import BOHR_IN_ANGSTROM

_SPACING = 18.0  # Bohr between a molecule and its images, on a face-centred lattice
_CUTOFF_RY = 100.0


def in_plane_waves(molecule: Molecule, scale: float) -> float:
    cell = _SPACING / 2**0.5 * (1 - np.eye(3)) * BOHR_IN_ANGSTROM
    places = molecule.positions(scale) * BOHR_IN_ANGSTROM
    crystal = Crystal.from_atoms(Atoms(molecule.symbols, places, cell=cell, pbc=True))
    gamma = with_whole_stars(expand_kpoints([1, 1, 1], crystal), find_space_group(crystal))
    pseudos = {symbol: potential(symbol, "soft") for symbol in molecule.symbols}
    waves = Discretisation.within_cutoff(crystal, _CUTOFF_RY, gamma)
    return ground_state(crystal, pseudos, waves, "lda", tolerance=1e-8).derivatives.energy


def in_gaussians(molecule: Molecule, scale: float) -> float:
    mole = build_mole(molecule, scale, dense_basis(molecule, LARGE_MP2.cardinal))
    grid = Grid(mole, *COARSE_GRID)
    return kohn_sham(hamiltonian_of(mole, grid, "soft"), Repulsion(mole), grid, "lda,pz").energy


if __name__ == "__main__":
    for name in sys.argv[1:] or ("N2", "SiH4"):
        molecule = MOLECULES[name]
        misses = np.array(
            [in_gaussians(molecule, s) - in_plane_waves(molecule, s) for s in molecule.scales[::2]]
        )
        shift = Curve(molecule, Records()).mean_shift(misses)
        print(
            f"{name}: Gaussians are {1e3 * misses.mean():+.2f} mHa off, and {shift:+.3f}% in the bond",
            flush=True,
        )
