"""Whether bonds hold a crystal together in every direction."""

import numpy as np
from ase.neighborlist import natural_cutoffs, neighbor_list

from pwafqmc.crystal.cell import Crystal

# Of the sum of covalent radii. Metals and salts reach 1.2, and van der Waals contacts begin at about 1.4.
_LONGEST_BOND = 1.3


def is_loosely_bound(crystal: Crystal) -> bool:
    """Whether it consists of atoms, molecules, chains or layers with no bonds between them."""
    return _bonded_dimensions(crystal) < 3


def is_molecular(crystal: Crystal) -> bool:
    """Whether it consists of atoms or molecules with no bonds between them."""
    return _bonded_dimensions(crystal) == 0


def _bonded_dimensions(crystal: Crystal) -> int:
    """Of the most extended piece that bonds hold together."""
    atoms, most = crystal.to_atoms(), 0
    firsts, seconds, shifts = neighbor_list("ijS", atoms, natural_cutoffs(atoms, _LONGEST_BOND))
    cells: dict[int, np.ndarray] = {}  # where a path along bonds first met each atom
    for root in range(len(atoms)):
        if root in cells:
            continue
        cells[root], reached, periods = np.zeros(3), [root], [np.zeros(3)]
        for atom in reached:
            for other, shift in zip(seconds[firsts == atom], shifts[firsts == atom], strict=True):
                if other not in cells:
                    cells[other] = cells[atom] + shift
                    reached.append(other)
                periods.append(cells[atom] + shift - cells[other])
        most = max(most, int(np.linalg.matrix_rank(np.array(periods))))
    return most
