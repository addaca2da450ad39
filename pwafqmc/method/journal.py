"""The forces of a long series of DFT calculations, kept so that an interrupted series can go on."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pwafqmc.crystal.cell import Crystal
from pwafqmc.support.arrays import Array

_SAME = 1e-4  # Bohr. A DFT minimum that is found again differs by rounding.


@dataclass(frozen=True, eq=False)
class Journal:
    places: tuple[Array, ...] = ()  # of each calculation: its lattice vectors, then its atoms' positions
    forces: tuple[Array, ...] = ()
    parts: tuple[int, ...] = ()  # which of the series' kinds of DFT each was

    def find(self, part: int, crystal: Crystal) -> Array | None:
        own = _places(crystal)
        for kind, places, forces in zip(self.parts, self.places, self.forces, strict=True):
            if kind == part and places.shape == own.shape and np.abs(places - own).max() < _SAME:
                return forces
        return None

    def with_entry(self, part: int, crystal: Crystal, forces: Array) -> "Journal":
        return Journal((*self.places, _places(crystal)), (*self.forces, forces), (*self.parts, part))


Keeper = Callable[[Journal], None]


def _places(crystal: Crystal) -> Array:
    return np.vstack([crystal.cell, crystal.positions])
