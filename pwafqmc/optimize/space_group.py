"""The highest space group that a structure's error bars do not reject.

spglib proposes groups, at distances from well beyond the noise down to none. One that is rejected gives way
to the subgroups that its most significant distortions keep, and the largest group that passes wins.
"""

import heapq
import os
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.symmetry import EXACT, SpaceGroup, find_space_group, idealised, primitive_cell
from pwafqmc.optimize.coordinates import Coordinates
from pwafqmc.optimize.distortions import Distortions, breaking_part, ways_to_break
from pwafqmc.optimize.precision import jacobian, propagated
from pwafqmc.optimize.significance import ALWAYS_KEPT, ROUNDING, Measured
from pwafqmc.support.arrays import Array
from pwafqmc.support.errors import InputError

# At a wide distance spglib prints each attempt that it abandons, which is nothing that a user can act on.
os.environ.setdefault("SPGLIB_WARNING", "OFF")

Transformation = Callable[[Crystal], Crystal]

# A cell of eight atoms has a thousand subgroups, so only those of the strongest distortions are followed.
_FOLLOWED = 6
# Of the atoms' spacing. Further than this it is unclear which atom is the image of which.
_FURTHEST = 0.25


class Symmetry(NamedTuple):
    order: int  # the number of operations that the cell holds
    impose: Transformation  # takes the structure, or one near it, to the nearest with that group


def highest_symmetry(
    coordinates: Coordinates, position: Array, covariance: Array, samples: float
) -> Symmetry:
    """Of the atoms alone, whatever their moments. The covariance rests on so many independent `samples`."""
    return _remembered(coordinates, tuple(position), tuple(covariance.ravel()), samples)


@lru_cache(maxsize=2)
def _remembered(
    coordinates: Coordinates, position: tuple[float, ...], covariance: tuple[float, ...], samples: float
) -> Symmetry:
    """A summary asks again for each part of its error budget, and a large cell takes seconds."""
    matrix = np.reshape(covariance, (len(position), len(position)))
    return _Estimate(coordinates, np.array(position), matrix, samples).highest_symmetry()


@dataclass(frozen=True, eq=False)
class _Estimate:
    coordinates: Coordinates
    position: Array
    covariance: Array
    samples: float

    def highest_symmetry(self) -> Symmetry:
        found = self._search(lambda crystal: crystal.bare, exact_symmetry(self._crystal))
        ideal = found.impose(self._crystal)
        if len(primitive := primitive_cell(ideal, EXACT)) == len(ideal):
            return found
        # A supercell's lattice may lack rotations that its primitive cell has.
        folding, copies = _Folding(ideal, primitive), len(ideal) // len(primitive)
        folded = self._search(folding.fold, known := Symmetry(found.order // copies, found.impose))
        if folded is known:
            return found
        return Symmetry(
            folded.order * copies, lambda crystal: folding.unfold(folded.impose(folding.fold(crystal)))
        )

    @property
    def _crystal(self) -> Crystal:
        return self.coordinates.crystal(self.position)

    def _slopes(self, quantity: Callable[[Crystal], Array], view: Transformation) -> Array:
        return jacobian(lambda crystal: quantity(view(crystal)), self.coordinates, self.position)

    def _search(self, view: Transformation, best: Symmetry) -> Symmetry:
        """In the cell that `view` gives the structure, for a group that is higher than `best`."""
        crystal = view(self._crystal)
        slopes = self._slopes(lambda moved: np.vstack([moved.cell, moved.fractional @ crystal.cell]), view)
        error = np.linalg.norm(propagated(slopes, self.covariance).reshape(-1, 3), axis=1).max()
        tried = set()
        # spglib compares the distance between two atoms with that between two others.
        for distance, group in _proposals(crystal, 4 * ALWAYS_KEPT * error + ROUNDING):
            if (order := len(group.rotations)) == best.order:
                break
            if order < best.order or (group.number, order) in tried:
                continue
            tried.add((group.number, order))
            space = Distortions(idealised(crystal, distance))
            measured = Measured(
                space.of(crystal), self._slopes(space.of, view), self.covariance, self.samples
            )
            if (members := _highest_subgroup(space.operations, measured, best.order)) is not None:
                projector = space.operations[members].mean(axis=0)
                best = Symmetry(len(members), partial(_projected, space, projector))
        return best


def exact_symmetry(crystal: Crystal) -> Symmetry:
    space = Distortions(idealised(crystal.bare, EXACT))
    return Symmetry(len(space.operations), partial(_projected, space, space.operations.mean(axis=0)))


def holding_distance(crystal: Crystal, ideal: Crystal) -> float:
    """In Bohr: no operation of the ideal crystal misses by more, and spglib finds its group within it."""
    moves = np.vstack([crystal.cell - ideal.cell, (crystal.fractional - ideal.fractional) @ ideal.cell])
    least, number = max(2 * np.linalg.norm(moves, axis=1).max(), EXACT), find_space_group(ideal).number
    for distance in least * np.geomspace(1, 4, 9):
        with suppress(InputError):
            if find_space_group(crystal, distance).number == number:
                return float(distance)
    return float(least)


def _projected(space: Distortions, projector: Array, crystal: Crystal) -> Crystal:
    """The atoms' centre stays where it is."""
    ideal = space.crystal(projector @ space.of(crystal))
    return replace(ideal, fractional=ideal.fractional + (crystal.fractional - ideal.fractional).mean(axis=0))


def _proposals(crystal: Crystal, reach: float) -> Iterator[tuple[float, SpaceGroup]]:
    """The groups that spglib sees as the distance is halved."""
    distance = min(reach, _FURTHEST * crystal.spacing)
    while distance > EXACT:
        # spglib can fail at a distance where some operations hold and their products do not.
        with suppress(InputError):
            yield distance, find_space_group(crystal, distance)
        distance /= 2


def _highest_subgroup(operations: Array, measured: Measured, to_beat: int) -> Array | None:
    """Its members, if it has more than `to_beat`. Of several as large, the one that fits best."""
    exact = np.abs(operations @ measured.distortion - measured.distortion).max(axis=1) < EXACT / 100
    whole = tuple(range(len(operations)))
    waiting, seen = [(-len(whole), whole)], {whole}
    passed: list[tuple[float, tuple[int, ...]]] = []
    while waiting and -waiting[0][0] > to_beat:
        members = np.array(heapq.heappop(waiting)[1])
        ways = ways_to_break(group := operations[members])
        if (misfit := measured.misfit(breaking_part(group), ways)) < 1:
            passed.append((misfit, tuple(members)))
            to_beat = len(members) - 1
            continue
        # Symmetry that the structure has exactly is never given up.
        ways = [way for way in ways if way.kept[exact[members]].all()]
        ways.sort(key=lambda way: -measured.strength(way.directions))
        for subgroup in {tuple(members[way.kept].tolist()) for way in ways[:_FOLLOWED]} - seen:
            seen.add(subgroup)
            heapq.heappush(waiting, (-len(subgroup), subgroup))
    return np.array(min(passed)[1]) if passed else None


class _Folding:
    """Between structures near a supercell, and those near its primitive cell."""

    def __init__(self, supercell: Crystal, primitive: Crystal) -> None:
        self.supercell, self.primitive = supercell, primitive
        self.matrix = np.rint(supercell.cell @ np.linalg.inv(primitive.cell))
        offsets = (supercell.fractional @ self.matrix)[:, None] - primitive.fractional
        self.originals = np.linalg.norm(offsets - np.round(offsets), axis=-1).argmin(axis=1)

    def fold(self, crystal: Crystal) -> Crystal:
        moves = (crystal.fractional - self.supercell.fractional) @ self.matrix
        means = [moves[self.originals == atom].mean(axis=0) for atom in range(len(self.primitive))]
        cell = np.linalg.solve(self.matrix, crystal.cell)
        return replace(self.primitive, cell=cell, fractional=self.primitive.fractional + means)

    def unfold(self, crystal: Crystal) -> Crystal:
        moves = (crystal.fractional - self.primitive.fractional)[self.originals] @ np.linalg.inv(self.matrix)
        cell = self.matrix @ crystal.cell
        return replace(self.supercell, cell=cell, fractional=self.supercell.fractional + moves)
