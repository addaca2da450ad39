"""Whether the distances between atoms are believable."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from ase.data import atomic_numbers, covalent_radii
from ase.geometry import minkowski_reduce

from pwafqmc.crystal.cell import Crystal
from pwafqmc.support.arrays import Array
from pwafqmc.support.errors import InputError
from pwafqmc.support.units import BOHR_IN_ANGSTROM

# No bond is this short, over the sum of covalent radii, even in alkali metals at megabar pressures.
_IMPOSSIBLE = 0.5
# Bohr typed for Angstrom gives 1.9. Only the noble gases are as far apart as that.
_UNBONDED, _NOBLE = 1.55, {"He", "Ne", "Ar", "Kr", "Xe", "Rn"}
_UNBONDED_NOBLE = 5.0  # Angstrom


class Bond(NamedTuple):
    ratio: float  # of the length to the sum of the covalent radii
    angstrom: float
    elements: tuple[str, str]


def _nearest(crystal: Crystal) -> Iterator[Array]:
    """For each atom, its distance in Bohr from the nearest image of each."""
    cell = np.asarray(minkowski_reduce(crystal.cell)[0])
    fractional = crystal.positions @ np.linalg.inv(cell)
    translations = np.indices((3, 3, 3)).reshape(3, -1).T - 1
    for first in range(len(crystal)):
        offsets = fractional - fractional[first]
        lengths = np.linalg.norm(((offsets - np.round(offsets))[:, None] + translations) @ cell, axis=-1)
        lengths[first, ~translations.any(axis=1)] = np.inf
        yield lengths.min(axis=1)


def shortest_distance(crystal: Crystal) -> float:
    return float(min(distances.min() for distances in _nearest(crystal)))


def shortest_bond(crystal: Crystal) -> Bond:
    radii = covalent_radii[[atomic_numbers[symbol] for symbol in crystal.symbols]]
    bonds = []
    for first, distances in enumerate(_nearest(crystal)):
        symbol, nearest = crystal.symbols[first], distances * BOHR_IN_ANGSTROM
        second = int((ratios := nearest / (radii + radii[first])).argmin())
        bonds.append(Bond(ratios[second], nearest[second], (symbol, crystal.symbols[second])))
    return min(bonds)


def check_distances(crystal: Crystal) -> None:
    bond = shortest_bond(crystal)
    if bond.ratio < _IMPOSSIBLE:
        raise InputError(
            f"atoms overlap: {' and '.join(bond.elements)} are {bond.angstrom:.2f} Angstrom apart"
        )


def lacks_neighbours(crystal: Crystal) -> bool:
    bond = shortest_bond(crystal)
    return bool(bond.angstrom > _UNBONDED_NOBLE if _NOBLE & set(bond.elements) else bond.ratio > _UNBONDED)
