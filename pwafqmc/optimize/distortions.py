"""The distortions of a symmetric crystal, sorted into the ways in which they break its symmetry.

A distortion is the atoms' displacements, less their mean, and then the Green strain times a length. Every
operation acts on it as an orthogonal matrix, exactly, and a shift of the origin does not change it.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count
from typing import NamedTuple

import numpy as np

from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.symmetry import actions, find_space_group
from pwafqmc.support.arrays import ATOMS, STRAIN, Array, from_voigt, to_voigt

_ZERO = 1e-6
_DIGITS = 7


@dataclass(frozen=True, eq=False)
class Distortions:
    ideal: Crystal

    @cached_property
    def operations(self) -> Array:
        """A matrix for each one of the ideal crystal's group."""
        matrices = np.array(list(actions(self.ideal, find_space_group(self.ideal))))
        matrices[:, STRAIN, STRAIN] *= np.outer(self._lengths, 1 / self._lengths)
        return matrices

    def of(self, crystal: Crystal) -> Array:
        moves = (crystal.fractional - self.ideal.fractional) @ self.ideal.cell
        stretch = np.linalg.solve(self.ideal.cell, crystal.cell)
        strain = to_voigt(stretch @ stretch.T - np.eye(3)) / 2
        return np.append(moves - moves.mean(axis=0), strain * self._lengths)

    def strain(self, distortion: Array) -> Array:
        return from_voigt(distortion[STRAIN] / self._lengths)

    def crystal(self, distortion: Array) -> Crystal:
        squares, axes = np.linalg.eigh(np.eye(3) + 2 * self.strain(distortion))
        moves = distortion[ATOMS].reshape(-1, 3) @ np.linalg.inv(self.ideal.cell)
        cell = self.ideal.cell @ (axes * np.sqrt(squares)) @ axes.T
        return replace(self.ideal, cell=cell, fractional=self.ideal.fractional + moves)

    @cached_property
    def _lengths(self) -> Array:
        """As in the optimiser's coordinates. A shear stands twice in its tensor."""
        return np.sqrt(len(self.ideal)) * self.ideal.spacing / 3 * np.sqrt([1, 1, 1, 2, 2, 2])


class Way(NamedTuple):
    """The distortions of one irreducible representation that keep as much symmetry as any of them can.

    In a cubic perovskite the polar shifts along [001] are one, and those along [111] another.
    """

    directions: Array  # orthonormal columns, one for each time that the representation occurs
    kept: Array  # whether each operation survives
    family: int  # the same for ways that the group maps onto each other


def breaking_part(operations: Array) -> Array:
    """The projector on the distortions that not all of a group's operations keep."""
    identity = operations[np.trace(operations, axis1=1, axis2=2).argmax()]
    return np.asarray(identity - operations.mean(axis=0))


def ways_to_break(operations: Array) -> list[Way]:
    ways, families = [], count()
    for basis in _representations(operations):
        within = basis.T @ operations @ basis
        for images, family in zip(_most_symmetric(within), families, strict=False):
            for directions in images:
                kept = np.abs(within @ directions - directions).max(axis=(1, 2)) < _ZERO**0.5
                ways.append(Way(basis @ directions, kept, family))
    return ways


def _representations(operations: Array) -> list[Array]:
    """A basis for all copies of each irreducible representation, but for the one that breaks nothing.

    A generic sum of the operations, averaged over the group, is a different number in each of them.
    """
    generic = np.tensordot(np.random.default_rng(0).normal(size=len(operations)), operations, 1)
    central = sum(operation @ (generic + generic.T) @ operation.T for operation in operations)
    levels, vectors = np.linalg.eigh(breaking_part(operations))
    breaking = vectors[:, levels > 0.5]
    levels, vectors = np.linalg.eigh(breaking.T @ central @ breaking / len(operations))
    bases = np.split(breaking @ vectors, np.flatnonzero(np.diff(levels) > _ZERO) + 1, axis=1)
    return [basis for basis in bases if basis.size]


def _most_symmetric(operations: Array) -> Iterator[Array]:
    """The smallest subspaces that some of the operations fix, found by adding one operation at a time.

    Those that the group maps onto each other come together, and only one of them is searched.
    """
    size = operations.shape[-1]
    probes = operations.swapaxes(1, 2) @ np.random.default_rng(0).normal(size=size)
    changes = 2 * np.eye(size) - operations - operations.swapaxes(1, 2)
    seen: set[float] = set()
    waiting = [np.eye(size)]
    while waiting:
        space = waiting.pop()
        # The length of a generic vector's shadow tells a subspace from every other.
        if np.linalg.norm(probes[0] @ space).round(_DIGITS) in seen:
            continue
        marks = np.linalg.norm(probes @ space, axis=1).round(_DIGITS)
        seen.update(marks)
        levels, vectors = np.linalg.eigh(space.T @ changes @ space)
        counts = (levels < _ZERO).sum(axis=1)
        smaller = np.flatnonzero((counts > 0) & (counts < space.shape[1]))
        waiting += [space @ vectors[index, :, : counts[index]] for index in smaller]
        if not len(smaller):
            yield operations[np.unique(marks, return_index=True)[1]] @ space
