"""k-point sets and twists, in reciprocal-lattice units."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import product
from typing import Any

import numpy as np

from pwafqmc.crystal.cell import Crystal, lattice_points, width_of
from pwafqmc.crystal.symmetry import SpaceGroup, find_space_group, idealised
from pwafqmc.support.arrays import Array
from pwafqmc.support.errors import InputError

MOST_KPOINTS = 50_000
_STRAINED = 0.05  # of its shortest vector: how loosely a lattice's symmetry is judged


@dataclass(frozen=True, eq=False)
class KPointSet:
    points: Array
    weights: Array  # they sum to one
    group: SpaceGroup  # averaging over it restores the points that were left out

    @classmethod
    def single(cls, twist: Array) -> KPointSet:
        return cls(np.array([twist], dtype=float), np.ones(1), SpaceGroup.trivial())


def grid_with_spacing(crystal: Crystal, spacing: float) -> dict[str, Any]:
    """In ASE's notation, for a spacing in 1/Bohr."""
    size = np.ceil(np.linalg.norm(crystal.reciprocal, axis=1) / spacing)
    return {"size": size.astype(int).tolist(), "gamma": True}


def shifted_grid_with_spacing(crystal: Crystal, spacing: float) -> dict[str, Any]:
    """One that avoids Gamma, and so converges faster. It may lack some of the lattice's symmetry."""
    return grid_with_spacing(crystal, spacing) | {"gamma": False}


def symmetric_grid(crystal: Crystal, spacing: float) -> dict[str, Any]:
    """Uneven sizes can break a centred lattice's symmetry. Then a denser grid may fold to fewer points."""
    plain, rotations = grid_with_spacing(crystal, spacing)["size"], find_space_group(crystal).rotations

    def is_symmetric(size: Sequence[int]) -> bool:
        return len(rotations_of_supercell(rotations, np.diag(size))) == len(rotations)

    def width(size: Sequence[int]) -> float:
        return width_of(np.diag(size) @ crystal.cell)

    def folded(size: Sequence[int]) -> int:
        return len(fold_points(expand_kpoints({"size": size, "gamma": True}, crystal), rotations)[0])

    if is_symmetric(plain) or max(plain) ** 3 > MOST_KPOINTS:
        return {"size": plain, "gamma": True}
    sizes = map(list, product(range(min(plain), max(plain) + 1), repeat=3))
    as_dense = (size for size in sizes if np.prod(size) >= np.prod(plain) and is_symmetric(size))
    narrowest = 0.999 * width(plain)
    best = min([plain, *(size for size in as_dense if width(size) >= narrowest)], key=folded)
    return {"size": best, "gamma": True}


def expand_kpoints(kpts: Any, crystal: Crystal) -> Array:
    """The points of any of ASE's forms: a size, a dictionary, a density or a list."""
    from ase.calculators.calculator import kpts2ndarray

    try:
        form = {"density": kpts} if isinstance(kpts, float) else kpts
        if _count(form, crystal) <= MOST_KPOINTS:
            points = np.array(kpts2ndarray(form, crystal.to_atoms()), dtype=float)
            if points.ndim == 2 and points.shape[1] == 3 and len(points) and np.isfinite(points).all():
                return points
    except (TypeError, ValueError, KeyError, IndexError):
        pass
    raise InputError(
        f"{kpts!r} is not a set of up to {MOST_KPOINTS} k-points: "
        "give [4, 4, 4], {size: [4, 4, 4], gamma: true} or a list of points"
    )


def _count(form: Any, crystal: Crystal) -> float:
    """How many points a form stands for, without making them."""
    from ase.calculators.calculator import kpts2sizeandoffsets

    if isinstance(form, dict):
        size = (
            form.get("size")
            if "density" not in form
            else kpts2sizeandoffsets(atoms=crystal.to_atoms(), **form)[0]
        )
        return 1 if size is None else _count(list(size), crystal)
    if np.ndim(form) == 2:
        return len(form)
    if np.asarray(form).dtype.kind != "i":
        raise TypeError("a grid size is three whole numbers")
    return float(np.prod(form, dtype=float))


def _labels(points: Array) -> Array:
    """Equal for points that differ by a reciprocal-lattice vector or by time reversal."""
    # The period is a multiple of every common grid size, so no grid point sits on a rounding edge.
    period = 1_441_440
    plus, minus = (np.rint(sign * points * period).astype(np.int64) % period for sign in (1, -1))
    digits = [period**2, period, 1]
    return np.minimum(plus @ digits, minus @ digits)


def fold_points(points: Array, rotations: Array) -> tuple[Array, Array]:
    """One point of each star, and the fraction of the points that lie in that star."""
    stars = np.min([_labels(points @ rotation) for rotation in rotations], axis=0)
    _, first, counts = np.unique(stars, return_index=True, return_counts=True)
    return points[first], counts / len(points)


def in_supercell(rotations: Array, matrix: Array) -> tuple[Array, Array]:
    """The rotations in its coordinates, and which of them map its lattice onto itself."""
    converted = np.linalg.inv(matrix.T) @ rotations @ matrix.T
    return np.round(converted), np.abs(converted - np.round(converted)).max(axis=(1, 2)) < 1e-6


def rotations_of_supercell(rotations: Array, matrix: Array) -> Array:
    converted, fits = in_supercell(rotations, matrix)
    return converted[fits]


def reduce_kpoints(points: Array, group: SpaceGroup) -> KPointSet:
    """Fold equally weighted points by time reversal and by the operations that map the set onto itself.

    Leaving out the other operations makes the result the same as with no folding.
    """
    images = np.array([_labels(points @ rotation) for rotation in group.rotations])
    keeps_set = (np.sort(images, axis=1) == np.sort(_labels(points))).all(axis=1)
    kept = replace(group, rotations=group.rotations[keeps_set], translations=group.translations[keeps_set])
    kept = kept if group.flip is None else replace(kept, flip=_flip_that_keeps(points, group))
    return KPointSet(*fold_points(points, kept.rotations), kept)


def _flip_that_keeps(points: Array, group: SpaceGroup) -> Array | None:
    """Every operation that reverses the moments is one of the group's after its `flip`."""
    labels = np.sort(_labels(points))
    for rotation, translation in zip(group.rotations, group.translations, strict=True):
        flip = rotation @ group.flip + np.outer(translation, [0, 0, 0, 1])
        if np.array_equal(np.sort(_labels(points @ flip[:, :3])), labels):
            return flip
    return None


def with_whole_stars(points: Array, group: SpaceGroup) -> KPointSet:
    """Each point stands for its star, so the set has all the symmetry at no further cost."""
    return KPointSet(*fold_points(points, group.rotations), group)


def with_images(points: Array, rotations: Array) -> Array:
    """Equally weighted points that have the symmetry of the rotations. A set that has it stays as it is."""
    images = (points @ rotations).reshape(-1, 3)
    labels, first, counts = np.unique(_labels(images), return_index=True, return_counts=True)
    if len(labels) == len(np.unique(_labels(points))):
        return points
    return np.repeat(images[first] - np.round(images[first]), counts // np.gcd.reduce(counts), axis=0)


def nearest_lattice(cell: Array) -> Crystal:
    """The lattice that a strained one nearly is, as a crystal of one atom."""
    return idealised(Crystal(("H",), cell, np.zeros((1, 3))), _STRAINED * width_of(cell))


def scattered_points(count: int) -> Array:
    """Evenly spread with no symmetry, by Roberts's sequence."""
    steps = 1.2207440846057595 ** -np.arange(1.0, 4.0)  # the root of x^4 = x + 1
    return np.round(np.arange(1, count + 1)[:, None] * steps % 1 - 0.5, 4)


def baldereschi_point(cell: Array) -> Array:
    """The mean-value point: the k at which sum_R cos(k.R) vanishes for as many shells of R as possible.

    Shells come from the lattice's own point group, found loosely, so that a slightly strained cell
    gets the point of its ideal lattice.
    """
    return _baldereschi_point(np.asarray(cell, dtype=float).tobytes()).copy()


@lru_cache(maxsize=64)
def _baldereschi_point(cell: bytes) -> Array:
    from scipy.optimize import least_squares

    shells = _leading_shells(np.frombuffer(cell).reshape(3, 3))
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


def _leading_shells(cell: Array) -> list[Array]:
    """The shortest stars of lattice vectors, at most d + 1 of them in any d dimensions."""
    from ase.geometry import minkowski_reduce

    reduced, to_original = (np.asarray(matrix) for matrix in minkowski_reduce(cell))
    lengths = np.linalg.norm(reduced, axis=1)
    lattice = Crystal(("H",), reduced, np.zeros((1, 3)))
    rotations = find_space_group(lattice, _STRAINED * lengths.min()).rotations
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
