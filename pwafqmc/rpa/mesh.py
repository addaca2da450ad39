"""The k-points that a simulation cell at one twist stands for, and what symmetry saves among them.

An operation x -> R x + t turns the wave vector p into sign p R, where a sign of -1 is time reversal.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.kpoints import KPointSet
from pwafqmc.crystal.symmetry import SpaceGroup
from pwafqmc.support.arrays import Array

_WHOLE = 1e-6


class Operation(NamedTuple):
    rotation: Array
    translation: Array
    sign: int

    def turned(self, wave_vectors: Array) -> Array:
        return np.asarray(self.sign * wave_vectors @ self.rotation)

    def phases(self, wave_vectors: Array) -> Array:
        """Coefficients take these, and are then conjugated under time reversal."""
        return np.exp(2j * np.pi * wave_vectors @ self.translation)


class Transfer(NamedTuple):
    """A momentum transfer q that stands for its star."""

    q: Array
    star: int  # how many there are in that
    starts: Array  # the points k, one of each set that `operations` connect
    start_counts: Array
    operations: list[Operation]  # those that keep q


@dataclass(frozen=True, eq=False)
class Mesh:
    supercell: Array
    twist: Array  # in the supercell's reciprocal vectors
    group: SpaceGroup  # the crystal's

    @cached_property
    def _inverse(self) -> Array:
        return np.linalg.inv(self.supercell)

    @cached_property
    def _steps(self) -> Array:
        """The supercell's reciprocal vectors that differ by no vector of the crystal's. Zero is first."""
        cell = Crystal(("H",), np.eye(3), np.zeros((1, 3))).repeated(np.rint(self.supercell.T).astype(int))
        steps = cell.fractional - np.round(cell.fractional)
        return steps[np.argsort(np.square(steps).sum(axis=1).round(9), kind="stable")]

    @cached_property
    def points(self) -> Array:
        points = self._steps + self.twist @ self._inverse.T
        return np.asarray(points - np.round(points))

    def __len__(self) -> int:
        return len(self._steps)

    def index(self, points: Array) -> Array:
        """Of each point in the mesh, or -1."""
        gaps = points[..., None, :] - self.points
        same = (np.abs(gaps - np.round(gaps)) < _WHOLE).all(axis=-1)
        return np.where(same.any(axis=-1), same.argmax(axis=-1), -1)

    @cached_property
    def _permutations(self) -> list[tuple[Operation, Array]]:
        """The operations that map the mesh onto itself, the identity first."""
        pairs = sorted(
            zip(np.rint(self.group.rotations).astype(int), self.group.translations, strict=True),
            key=lambda pair: (not np.array_equal(pair[0], np.eye(3)), bool(np.abs(pair[1]).max() > _WHOLE)),
        )
        operations = (Operation(*pair, sign) for sign in (1, -1) for pair in pairs)
        mapped = ((each, self.index(each.turned(self.points))) for each in operations)
        return [(operation, images) for operation, images in mapped if images.min() >= 0]

    @property
    def operations(self) -> list[Operation]:
        return [operation for operation, _ in self._permutations]

    @property
    def reverses_time(self) -> bool:
        """Whether it has -k for each k."""
        return bool(self.index(-self.points[0]) >= 0)

    @cached_property
    def _firsts(self) -> Array:
        return np.asarray(np.min([images for _, images in self._permutations], axis=0))

    @cached_property
    def irreducible(self) -> KPointSet:
        firsts, counts = np.unique(self._firsts, return_counts=True)
        kept = {(each.rotation.tobytes(), each.translation.tobytes()): each for each, _ in self._permutations}
        rotations, translations, _ = map(np.array, zip(*kept.values(), strict=True))
        group = replace(self.group, rotations=rotations, translations=translations, flip=None)
        return KPointSet(self.points[firsts], counts / len(self), group)

    @cached_property
    def origins(self) -> list[tuple[int, Operation]]:
        """For each point, the irreducible one and the operation that it comes from."""
        numbers = np.unique(self._firsts, return_inverse=True)[1]
        return [
            (int(number), next(each for each, images in self._permutations if images[first] == point))
            for point, (first, number) in enumerate(zip(self._firsts, numbers, strict=True))
        ]

    @cached_property
    def transfers(self) -> list[Transfer]:
        """q and -q have the same energy, even in a mesh that lacks time reversal."""
        ends = [
            self.index(self.points[0] + sign * each.turned(self._steps))
            for each, _ in self._permutations
            for sign in (1, -1)
        ]
        transfers = []
        for step, count in zip(*np.unique(np.min(ends, axis=0), return_counts=True), strict=True):
            keeping = [
                pair
                for pair, images in zip(self._permutations, ends[::2], strict=True)
                if images[step] == step
            ]
            if not self.reverses_time or len(self) == 1:
                keeping = keeping[:1]
            starts, counts = np.unique(np.min([images for _, images in keeping], axis=0), return_counts=True)
            operations = [each for each, _ in keeping] if len(starts) < len(self) else []
            transfers.append(Transfer(self._steps[step], int(count), starts, counts, operations))
        return transfers
