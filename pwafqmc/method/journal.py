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

    def find(self, crystal: Crystal) -> Array | None:
        own = _places(crystal)
        for places, forces in zip(self.places, self.forces, strict=True):
            if places.shape == own.shape and np.abs(places - own).max() < _SAME:
                return forces
        return None

    def with_entry(self, crystal: Crystal, forces: Array) -> "Journal":
        return Journal((*self.places, _places(crystal)), (*self.forces, forces))


Keeper = Callable[[Journal], None]


def _places(crystal: Crystal) -> Array:
    return np.vstack([crystal.cell, crystal.positions])
