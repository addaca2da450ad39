"""k-point sets and twists, in reciprocal-lattice units."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pwafqmc.arrays import Array
from pwafqmc.crystal.cell import Crystal, lattice_points
from pwafqmc.crystal.symmetry import SpaceGroup, find_space_group

# In 1/Bohr. Gives 8 x 8 x 8 for diamond silicon.
_DENSE_SPACING = 0.14


@dataclass(frozen=True, eq=False)
class KPointSet:
    points: Array
    weights: Array  # they sum to one
    group: SpaceGroup  # averaging over it restores the points that were left out

    @classmethod
    def single(cls, twist: Array) -> KPointSet:
        return cls(np.array([twist], dtype=float), np.ones(1), SpaceGroup.trivial())


def dense_grid_size(crystal: Crystal) -> tuple[int, int, int]:
    first, second, third = np.ceil(np.linalg.norm(crystal.reciprocal, axis=1) / _DENSE_SPACING).astype(int)
    return int(first), int(second), int(third)


def reduce_kpoints(points: Array, group: SpaceGroup) -> KPointSet:
    """Fold equally weighted points by time reversal and by the operations that map the set onto itself.

    Leaving out the other operations makes the result the same as with no folding.
    """

    def labels(vectors: Array) -> Array:
        # The period is a multiple of every common grid size, so no grid point sits on a rounding edge.
        period = 1_441_440
        plus, minus = (np.rint(sign * vectors * period).astype(np.int64) % period for sign in (1, -1))
        digits = [period**2, period, 1]
        return np.minimum(plus @ digits, minus @ digits)

    images = np.array([labels(points @ rotation) for rotation in group.rotations])
    keeps_set = (np.sort(images, axis=1) == np.sort(labels(points))).all(axis=1)
    _, first, counts = np.unique(images[keeps_set].min(axis=0), return_index=True, return_counts=True)
    kept = SpaceGroup(group.symbol, group.number, group.rotations[keeps_set], group.translations[keeps_set])
    return KPointSet(points[first], counts / len(points), kept)


def baldereschi_point(crystal: Crystal) -> Array:
    """The mean-value point: the k at which sum_R cos(k.R) vanishes for as many shells of R as possible.

    Shells come from the lattice's own point group, found loosely, so that a slightly strained cell
    gets the point of its ideal lattice.
    """
    from scipy.optimize import least_squares

    shells = _leading_shells(crystal)
    priorities = 100.0 ** -np.arange(len(shells))

    def residuals(k: Array) -> Array:
        return priorities * [np.cos(2 * np.pi * shell @ k).sum() for shell in shells]

    def jacobian(k: Array) -> Array:
        slopes = [-2 * np.pi * np.sin(2 * np.pi * shell @ k) @ shell for shell in shells]
        return priorities[:, None] * slopes

    starts = np.random.default_rng(0).uniform(-0.5, 0.5, (24, 3))
    fits = [least_squares(residuals, k, jacobian, method="lm", max_nfev=2000) for k in starts]
    # Equivalent points tie up to rounding: take the first, so that every machine picks the same.
    lowest = min(fit.cost for fit in fits)
    best = next(fit.x for fit in fits if fit.cost <= 1.001 * lowest + 1e-22)
    return np.round(best - np.round(best), 4) + 0.0


def _leading_shells(crystal: Crystal) -> list[Array]:
    """The shortest stars of lattice vectors, at most d + 1 of them in any d dimensions."""
    from ase.geometry import minkowski_reduce

    reduced, to_original = (np.asarray(matrix) for matrix in minkowski_reduce(crystal.cell))
    lengths = np.linalg.norm(reduced, axis=1)
    lattice = Crystal(("H",), reduced, np.zeros((1, 3)))
    rotations = find_space_group(lattice, 0.05 * lengths.min()).rotations
    vectors = lattice_points(reduced, 2.01 * lengths.max())
    vectors = vectors[np.argsort(np.linalg.norm(vectors @ reduced, axis=1).round(8), kind="stable")][1:]
    shells: list[Array] = []
    seen: set[tuple[int, ...]] = set()
    rank = 0
    for vector in vectors:
        if tuple(vector) in seen:
            continue
        star = np.unique(rotations @ vector, axis=0)
        seen.update(map(tuple, star))
        new_rank = int(np.linalg.matrix_rank(np.vstack([*shells, star])))
        if new_rank > rank or len(shells) <= rank:
            shells.append(star)
            rank = new_rank
        if rank == 3 and len(shells) >= 4:
            break
    return [shell @ to_original for shell in shells]
