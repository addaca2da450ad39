"""The optimiser's degrees of freedom: the displacements and strains that symmetry and the user allow.

All are lengths in Bohr. A strain e counts as l e, with l chosen so that cell and atoms are similarly stiff.
"""

from functools import cached_property
from typing import Literal

import numpy as np

from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.symmetry import find_space_group
from pwafqmc.crystal.symmetry import symmetriser as symmetriser_of
from pwafqmc.optimize.holding import HeldCell
from pwafqmc.support.arrays import ATOMS, NORMAL_STRESS, STRAIN, Array, strain_tensor, to_voigt

Relax = Literal["all", "atoms", "cell", "none"]


_NEWTON_STEPS = 5
_AS_STRESS = np.array([1, 1, 1, 0.5, 0.5, 0.5])  # an engineering shear counts twice


class Coordinates:
    def __init__(
        self, reference: Crystal, axes: Array, held: HeldCell | None = None, pressure: float = 0.0
    ) -> None:
        """`axes` has a row for each coordinate: the deformation of `reference` per Bohr."""
        self.reference, self.axes, self.held, self.pressure = reference, axes, held, pressure

    @classmethod
    def allowed(
        cls, reference: Crystal, symmetriser: Array, relax: Relax, held: HeldCell | None = None
    ) -> "Coordinates":
        atoms = len(reference)
        length = np.sqrt(atoms) * (reference.volume / atoms) ** (1 / 3) / 3
        # With sqrt(2) on the shears, rotations are orthogonal and the projector is symmetric.
        shear = np.concatenate([np.ones(3 * atoms + 3), np.full(3, np.sqrt(2))])
        free = np.concatenate(
            [np.full(3 * atoms, relax in ("all", "atoms")), np.full(6, relax in ("all", "cell"))]
        )
        levels, vectors = np.linalg.eigh((free * shear)[:, None] * symmetriser * (free / shear))
        axes = vectors[:, levels > 0.5].T * shear * free
        if len(axes) and (held or reference.free is not None):
            axes = _constrained(axes, reference, held, shear)
        axes[:, STRAIN] /= length
        return cls(reference, axes, held)

    def __len__(self) -> int:
        return len(self.axes)

    def crystal(self, position: Array) -> Crystal:
        return self.reference.deformed(np.append(position @ self.axes[:, ATOMS], self._strain(position)[0]))

    def gradient(self, position: Array, vector: Array) -> Array:
        """The enthalpy's, from (energy, forces, stress) there."""
        matrix = self.gradient_matrix(position)
        return matrix @ vector[1:] + self.pressure * matrix[:, NORMAL_STRESS].sum(axis=1)

    def gradient_matrix(self, position: Array) -> Array:
        """The matrix that turns (forces, stress) at a position into the energy's gradient."""
        strain, tangents = self._strain(position)
        stretch = np.eye(3) + strain_tensor(strain)
        moves = self.axes[:, ATOMS].reshape(len(self), len(self.reference), 3) @ stretch
        strains = to_voigt(np.linalg.inv(stretch) @ strain_tensor(tangents))
        pairing = np.array([1, 1, 1, 2, 2, 2])
        return np.hstack(
            [-moves.reshape(self.axes[:, ATOMS].shape), self.crystal(position).volume * strains * pairing]
        )

    def _strain(self, position: Array) -> tuple[Array, Array]:
        """Also its derivative by each coordinate. The axes hold a length or an angle only to first order."""
        strain, tangents = position @ self.axes[:, STRAIN], self.axes[:, STRAIN]
        if not self.held or not self.held.names:
            return strain, tangents
        mending = self._mending
        for _ in range(_NEWTON_STEPS):
            slopes = self.held.slopes(strain)
            response = np.linalg.pinv(slopes @ mending.T, 1e-6).T @ mending
            strain = strain - self.held.changes(strain) @ response
        return strain, tangents - tangents @ slopes.T @ response

    @cached_property
    def _mending(self) -> Array:
        """The strains that change what is held, and keep the crystal's symmetry."""
        assert self.held
        keeps = symmetriser_of(self.reference, find_space_group(self.reference))[STRAIN, STRAIN]
        # Where the axes break that symmetry, it was released.
        stresses = self.axes[:, STRAIN] * _AS_STRESS
        keeps = keeps if np.allclose(stresses @ keeps.T, stresses, atol=1e-8) else np.eye(6)
        return self.held.slopes(np.zeros(6)) @ keeps.T / _AS_STRESS


def _constrained(axes: Array, reference: Crystal, held: HeldCell | None, shear: Array) -> Array:
    """The combinations of the axes that move nothing that is held."""
    atoms, violations = len(reference), []
    if reference.free is not None:
        # The axes keep the centre still. Shifting all atoms costs nothing, and keeps the held ones still.
        fixed, moves = np.eye(3) - reference.free, axes[:, ATOMS].reshape(len(axes), atoms, 3)
        shifts = np.einsum("aij,naj->ni", fixed, moves) @ np.linalg.pinv(fixed.sum(axis=0), 1e-8)
        moves = moves - shifts[:, None]
        axes = np.hstack([moves.reshape(len(axes), -1), axes[:, STRAIN]])
        violations.append(np.einsum("aij,naj->nai", fixed, moves).reshape(len(axes), -1))
    if held:
        violations.append(axes[:, STRAIN] @ held.slopes(np.zeros(6)).T)
    left, sizes, _ = np.linalg.svd(np.hstack(violations))
    kept = left[:, np.count_nonzero(sizes > 1e-5) :].T @ axes
    return np.linalg.qr((kept / shear).T)[0].T * shear
