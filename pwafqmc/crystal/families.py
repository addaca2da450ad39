"""Which geometries are near enough to be treated alike."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from pwafqmc.crystal.cell import Crystal
from pwafqmc.support.arrays import Array

_STRAIN = 0.1
_DISPLACEMENT = 0.25  # the root mean square, over the atoms' spacing


def _composition(crystal: Crystal) -> tuple[object, ...]:
    return crystal.symbols, None if crystal.moments is None else tuple(crystal.moments.round(6))


def _are_near(crystal: Crystal, cells: Array, fractional: Array) -> Array:
    deformations = np.linalg.solve(crystal.cell, cells)
    strains = (deformations @ deformations.swapaxes(1, 2) - np.eye(3)) / 2
    moves = fractional - crystal.fractional
    moves = moves - moves[:, :1]  # shifting all atoms changes nothing
    moves = (moves - np.round(moves)) @ crystal.cell
    distances = np.sqrt(moves.var(axis=1).sum(axis=1))
    return np.asarray(
        (np.abs(strains).max(axis=(1, 2)) < _STRAIN) & (distances < _DISPLACEMENT * crystal.spacing)
    )


def is_near(crystal: Crystal, other: Crystal) -> bool:
    return _composition(crystal) == _composition(other) and bool(
        _are_near(crystal, other.cell[None], other.fractional[None])[0]
    )


def families(crystals: Sequence[Crystal]) -> list[list[int]]:
    """The places of those that chains of near ones link, so that a smooth path is never split."""
    alike, found = defaultdict(list), []
    for place, crystal in enumerate(crystals):
        alike[_composition(crystal)].append(place)
    for places in alike.values():
        cells = np.array([crystals[place].cell for place in places])
        fractional = np.array([crystals[place].fractional for place in places])
        left = np.arange(len(places))
        while len(left):
            family, left = [left[0]], left[1:]
            for member in family:  # which grows meanwhile
                if len(left):
                    near = _are_near(crystals[places[member]], cells[left], fractional[left])
                    family += left[near].tolist()
                    left = left[~near]
            found.append(sorted(places[member] for member in family))
    return found
