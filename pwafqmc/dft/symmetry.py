"""What symmetry saves in DFT: k-points in the density, and grid points in the functional."""

from functools import lru_cache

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


def distinct_points(grid: tuple[int, ...], group: SpaceGroup) -> tuple[Array, Array]:
    """One grid point of each set that the group connects, and for every point the number of its set."""
    sizes = np.array(grid)
    # On the indices j = N x + N // 2. An operation that leaves the grid is of no use.
    matrices = sizes[:, None] * group.rotations / sizes
    shifts = sizes * group.translations + sizes // 2 - matrices @ (sizes // 2)
    affine = np.concatenate([matrices, shifts[..., None]], axis=2)
    fitting = affine[np.abs(affine - np.rint(affine)).max(axis=(1, 2)) < 1e-6]
    return _distinct_points(grid, np.rint(fitting).astype(np.int32).tobytes())


@lru_cache(maxsize=4)
def _distinct_points(grid: tuple[int, ...], operations: bytes) -> tuple[Array, Array]:
    own = np.arange(np.prod(grid), dtype=np.int32)
    first, axes = own.copy(), np.ix_(*(np.arange(size, dtype=np.int32) for size in grid))
    for operation in np.frombuffer(operations, dtype=np.int32).reshape(-1, 3, 4):
        x, y, z = (
            (sum(factor * axis for factor, axis in zip(row, axes, strict=False) if factor) + row[3]) % size
            for row, size in zip(operation, grid, strict=True)
        )
        np.minimum(first, ((x * grid[1] + y) * grid[2] + z).ravel(), out=first)
    kept = first == own
    return np.flatnonzero(kept), (np.cumsum(kept) - 1)[first]
