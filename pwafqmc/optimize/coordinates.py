"""The optimiser's degrees of freedom: the displacements and strains that symmetry and the user allow.

All are lengths in Bohr. A strain e counts as l e, with l chosen so that cell and atoms are similarly stiff.
"""

from typing import Literal

import numpy as np

from pwafqmc.crystal.cell import Crystal
from pwafqmc.support.arrays import Array, strain_tensor, to_voigt

Relax = Literal["all", "atoms", "cell"]


class Coordinates:
    def __init__(self, reference: Crystal, axes: Array) -> None:
        """`axes` has a row for each coordinate: the deformation of `reference` per Bohr."""
        self.reference, self.axes = reference, axes

    @classmethod
    def allowed(cls, reference: Crystal, symmetriser: Array, relax: Relax) -> "Coordinates":
        atoms = len(reference)
        length = np.sqrt(atoms) * (reference.volume / atoms) ** (1 / 3) / 3
        # With sqrt(2) on the shears, rotations are orthogonal and the projector is symmetric.
        shear = np.concatenate([np.ones(3 * atoms + 3), np.full(3, np.sqrt(2))])
        free = np.concatenate([np.full(3 * atoms, relax != "cell"), np.full(6, relax != "atoms")])
        levels, vectors = np.linalg.eigh((free * shear)[:, None] * symmetriser * (free / shear))
        axes = vectors[:, levels > 0.5].T * shear * free
        axes[:, -6:] /= length
        return cls(reference, axes)

    def __len__(self) -> int:
        return len(self.axes)

    def crystal(self, position: Array) -> Crystal:
        return self.reference.deformed(position @ self.axes)

    def gradient(self, position: Array, vector: Array) -> Array:
        """From (energy, forces, stress) there."""
        return self.gradient_matrix(position) @ vector[1:]

    def gradient_matrix(self, position: Array) -> Array:
        """The matrix that turns (forces, stress) at a position into the energy's gradient."""
        stretch = np.eye(3) + strain_tensor(position @ self.axes[:, -6:])
        moves = self.axes[:, :-6].reshape(len(self), len(self.reference), 3) @ stretch
        strains = to_voigt(np.linalg.inv(stretch) @ strain_tensor(self.axes[:, -6:]))
        pairing = np.array([1, 1, 1, 2, 2, 2])
        return np.hstack(
            [-moves.reshape(self.axes[:, :-6].shape), self.crystal(position).volume * strains * pairing]
        )
