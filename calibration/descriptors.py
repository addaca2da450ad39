"""What a model may know of a molecule: projections of its soft r2SCAN density, summed over each element.

Each is the energy's derivative by one change of the element's soft potential.
"""

import numpy as np
from pyscf import gto

from calibration.grid import Grid
from calibration.hamiltonian import potential, projector_overlaps
from calibration.mean_field import State
from pwafqmc.support.arrays import Array

WIDTHS = 0.35 * 2 ** (np.arange(8) / 2)  # Bohr


def describe(mole: gto.Mole, grid: Grid, state: State) -> dict[str, dict[str, list[float]]]:
    """`density` and `kinetic` are the integrals of n and tau with exp(-r^2 / width^2).

    `projectors` is sum_m <beta Y_lm|density matrix|beta Y_lm>, for each of the soft potential's own.
    """
    columns = np.hstack(state.occupied) * np.sqrt(2 / len(state.counts))
    rows, found = grid.densities(columns) * grid.weights, {}
    for symbol in dict.fromkeys(mole.elements):
        atoms = [atom for atom, each in enumerate(mole.elements) if each == symbol]
        gaussians = sum(_gaussians(grid.points - mole.atom_coord(atom)) for atom in atoms)
        overlaps = [projector_overlaps(mole, atom, potential(symbol, "soft")) for atom in atoms]
        occupations = np.sum([[np.square(each @ columns).sum() for each in own] for own in overlaps], axis=0)
        parts = {"density": gaussians @ rows[0], "kinetic": gaussians @ rows[4], "projectors": occupations}
        found[symbol] = {name: np.round(part, 6).tolist() for name, part in parts.items()}
    return found


def _gaussians(offsets: Array) -> Array:
    return np.exp(-np.square(offsets).sum(axis=1) / WIDTHS[:, None] ** 2)
