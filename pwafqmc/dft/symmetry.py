"""From the density of the irreducible k-points to the crystal's."""

import numpy as np

from pwafqmc.crystal.symmetry import SpaceGroup
from pwafqmc.planewave.basis import Basis
from pwafqmc.support.arrays import Array


class DensitySymmetry:
    """n(m R) = n(m) exp(2 pi i m.t) for each operation (R, t)."""

    def __init__(self, transfers: Basis, group: SpaceGroup) -> None:
        def action(rotation: Array, translation: Array) -> tuple[Array, Array]:
            images = transfers.find(transfers.miller @ np.rint(rotation).astype(int))
            return images, np.exp(-2j * np.pi * transfers.miller @ translation)

        self._actions = list(map(action, group.rotations, group.translations))
        self._flip = None if group.flip is None else action(group.flip[:, :3], group.flip[:, 3])

    def of_both_spins(self, rows: Array) -> Array:
        """With a flip, `rows` are twice the first spin's, and come back as the sum's and the difference's."""
        rows = _mean_image(rows, self._actions)
        if self._flip is None:
            return rows
        other = _mean_image(rows, [self._flip])
        return np.vstack([rows + other, rows - other]) / 2


def _mean_image(rows: Array, actions: list[tuple[Array, Array]]) -> Array:
    # The appended zero stands for images that rounding puts outside the sphere.
    padded = np.pad(rows, ((0, 0), (0, 1)))
    return np.asarray(sum(padded.take(images, axis=1) * phases for images, phases in actions)) / len(actions)
