"""What one evaluation is made at: a crystal, or a finite difference between nearby ones."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pwafqmc.crystal.cell import Crystal
from pwafqmc.support.arrays import Array


@dataclass(frozen=True, eq=False)
class Geometries:
    """The result is the sum over the members of coefficient x (energy, forces, stress)."""

    members: tuple[Crystal, ...]
    coefficients: Array
    reference: Crystal  # the walks of all members use its Miller indices

    @property
    def centre(self) -> Crystal:
        """The crystal that the result belongs to."""
        return self.members[0] if len(self.members) == 1 else self.reference

    @classmethod
    def single(cls, crystal: Crystal, reference: Crystal | None = None) -> Geometries:
        return cls((crystal,), np.ones(1), reference or crystal)

    @classmethod
    def change(cls, start: Crystal, end: Crystal, reference: Crystal | None = None) -> Geometries:
        return cls((start, end), np.array([-1.0, 1.0]), reference or start)

    @classmethod
    def across(cls, crystal: Crystal, deformation: Array) -> Geometries:
        """The change along a deformation, centred on the crystal."""
        return cls.change(crystal.deformed(-deformation / 2), crystal.deformed(deformation / 2), crystal)
