"""The strains that are not to be made: across a vacuum, or of a held length or angle."""

from dataclasses import dataclass

import numpy as np
from ase.geometry import cell_to_cellpar

from pwafqmc.support.arrays import Array, strain_tensor

LATTICE_NAMES = ("a", "b", "c", "alpha", "beta", "gamma")
_STEP = 1e-5


@dataclass(frozen=True, eq=False)
class HeldCell:
    vectors: Array  # of the cell that the names refer to
    names: tuple[str, ...]
    vacuum: Array  # its normals, as rows

    def changes(self, strain: Array) -> Array:
        """Of each thing that is held: relative for lengths, and in radians for angles."""
        tensor = strain_tensor(strain)
        before, after = (
            cell_to_cellpar(self.vectors, True),
            cell_to_cellpar(self.vectors + self.vectors @ tensor, True),
        )
        parameters = np.append(after[:3] / before[:3] - 1, (after - before)[3:])
        return np.append(parameters[[LATTICE_NAMES.index(name) for name in self.names]], self.vacuum @ tensor)

    def slopes(self, strain: Array) -> Array:
        """Of those changes (the rows), by the strain."""
        steps = _STEP * np.eye(6)
        return np.transpose([self.changes(strain + step) - self.changes(strain - step) for step in steps]) / (
            2 * _STEP
        )
