"""Space groups from spglib, and their action on forces and stress."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import spglib

from pwafqmc.crystal.cell import Crystal
from pwafqmc.support.arrays import ATOMS, STRAIN, Array, from_voigt, to_voigt
from pwafqmc.support.errors import InputError

# In Bohr. Tight, so that a deliberate small displacement is never symmetrised away.
EXACT = 1e-4
_FAILURES = [spglib.SpglibError] if hasattr(spglib, "SpglibError") else []  # since spglib 2.7


@dataclass(frozen=True, eq=False)
class SpaceGroup:
    """Operations x -> rotation @ x + translation on fractional coordinates, pure translations included."""

    symbol: str
    number: int
    rotations: Array
    translations: Array
    # [rotation | translation] of one more, which reverses every moment. The energy does not notice that.
    flip: Array | None = None

    @classmethod
    def trivial(cls) -> SpaceGroup:
        return cls("P1", 1, np.eye(3, dtype=int)[None], np.zeros((1, 3)))


def _checked(function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """spglib fails by returning None, with a warning on every call, until phonopy tells it to raise."""
    with warnings.catch_warnings(), suppress(*_FAILURES):
        warnings.simplefilter("ignore", DeprecationWarning)
        if (result := function(*arguments, **options)) is not None:
            return result
    raise InputError("spglib cannot determine the symmetry of the structure")


# Every calculation of a geometry asks for its symmetry again.
_remembered = lru_cache(maxsize=64)(_checked)


def _call_spglib(function: Callable[..., Any], crystal: Crystal, tolerance: float, **options: Any) -> Any:
    rows = tuple(tuple(map(tuple, each.tolist())) for each in (crystal.cell, crystal.fractional))
    return deepcopy(_remembered(function, (*rows, tuple(crystal.kinds)), symprec=tolerance, **options))


def find_space_group(crystal: Crystal, tolerance: float = EXACT) -> SpaceGroup:
    found = _call_spglib(spglib.get_symmetry_dataset, crystal, tolerance)
    group = SpaceGroup(found.international, int(found.number), found.rotations, found.translations)
    if crystal.free is None:
        return replace(group, flip=_spin_flip(crystal, tolerance))
    # An operation may not turn a held direction into a free one. The name stays that of the atoms.
    turns = crystal.cell.T @ group.rotations @ np.linalg.inv(crystal.cell.T)
    kept = [np.abs(turn @ crystal.free @ turn.T - crystal.free).max() < 0.02 for turn in turns]
    return replace(group, rotations=group.rotations[kept], translations=group.translations[kept])


def _spin_flip(crystal: Crystal, tolerance: float) -> Array | None:
    if (moments := crystal.moments) is None or abs(moments.sum()) > 1e-4 or not moments.any():
        return None
    found = _call_spglib(spglib.get_symmetry_dataset, replace(crystal, moments=np.abs(moments)), tolerance)
    for rotation, translation in zip(found.rotations, found.translations, strict=True):
        if np.allclose(moments[_images(crystal, rotation, translation)[0]], -moments, rtol=0, atol=1e-5):
            return np.column_stack([rotation, translation])
    return None


def conventional_basis(crystal: Crystal, tolerance: float) -> Array:
    """The standard cell's vectors as rows, in units of the crystal's own."""
    found = _call_spglib(spglib.get_symmetry_dataset, crystal, tolerance)
    return np.linalg.inv(found.transformation_matrix).T


class Setting(NamedTuple):
    """The standard cell, in which an atom is at matrix @ x + origin."""

    number: int
    matrix: Array
    origin: Array
    rotations: Array
    translations: Array
    representatives: Array  # one atom of each orbit


def standard_setting(crystal: Crystal) -> Setting:
    found = _call_spglib(spglib.get_symmetry_dataset, crystal, EXACT)
    listed = _checked(spglib.get_symmetry_from_database, found.hall_number)
    place = found.transformation_matrix, found.origin_shift
    orbits = np.unique(found.crystallographic_orbits)
    return Setting(int(found.number), *place, listed["rotations"], listed["translations"], orbits)


def primitive_cell(crystal: Crystal, tolerance: float) -> Crystal:
    """The primitive cell in the same Cartesian frame. One that is already primitive is returned as it is."""
    cell, fractional, kinds = _call_spglib(
        spglib.standardize_cell, crystal, tolerance, to_primitive=True, no_idealize=True
    )
    if len(kinds) == len(crystal):
        return crystal
    from ase.geometry import minkowski_reduce

    # The standard primitive cell of a centred lattice can be oblique, which inflates every grid.
    reduced = np.asarray(minkowski_reduce(cell)[0])
    if np.linalg.norm(reduced, axis=1).sum() < 0.999 * np.linalg.norm(cell, axis=1).sum():
        cell, fractional = reduced, (fractional @ cell @ np.linalg.inv(reduced)) % 1.0
    return crystal.of_atoms(np.unique(crystal.kinds, return_index=True)[1][kinds], cell, fractional)


def _images(crystal: Crystal, rotation: Array, translation: Array) -> tuple[Array, Array]:
    """The atom that each atom lands on, and the fractional distance by which it misses."""
    misses = (crystal.fractional @ rotation.T + translation)[:, None] - crystal.fractional
    misses -= np.round(misses)
    targets = np.linalg.norm(misses @ crystal.cell, axis=-1).argmin(axis=1)
    return targets, misses[np.arange(len(crystal)), targets]


def idealised(crystal: Crystal, tolerance: float) -> Crystal:
    """The nearest crystal that has exactly the symmetry found within `tolerance`, in the same frame."""
    group = find_space_group(crystal, tolerance)
    metric = np.mean([r.T @ crystal.cell @ crystal.cell.T @ r for r in group.rotations], axis=0)
    inverse = np.linalg.inv(crystal.cell)
    squares, axes = np.linalg.eigh(inverse @ metric @ inverse.T)
    shifts = np.zeros_like(crystal.fractional)
    for rotation, translation in zip(group.rotations, group.translations, strict=True):
        targets, misses = _images(crystal, rotation, translation)
        shifts[targets] += misses / len(group.rotations)
    stretch = (axes * np.sqrt(squares)) @ axes.T
    if max(np.abs(shifts).max(), np.abs(stretch - np.eye(3)).max()) < 1e-12:
        return crystal
    return replace(crystal, cell=crystal.cell @ stretch, fractional=crystal.fractional + shifts)


def actions(crystal: Crystal, group: SpaceGroup) -> Iterator[Array]:
    """How each operation acts on a vector (forces, Voigt stress), with the net force removed."""
    count, to_cartesian = len(crystal), crystal.cell.T
    for rotation, translation in zip(group.rotations, group.translations, strict=True):
        cartesian = to_cartesian @ rotation @ np.linalg.inv(to_cartesian)
        permutation = np.eye(count)[:, _images(crystal, rotation, translation)[0]]
        matrix = np.zeros((3 * count + 6, 3 * count + 6))
        matrix[ATOMS, ATOMS] = np.kron(permutation - 1 / count, cartesian)
        matrix[STRAIN, STRAIN] = to_voigt(cartesian @ from_voigt(np.eye(6)) @ cartesian.T).T
        yield matrix


def symmetriser(crystal: Crystal, group: SpaceGroup) -> Array:
    """The matrix that averages such a vector over the group."""
    mean = np.asarray(sum(actions(crystal, group))) / len(group.rotations)
    if (flip := group.flip) is None:
        return mean
    (flipped,) = actions(crystal, replace(group, rotations=flip[None, :, :3], translations=flip[None, :, 3]))
    return (mean + flipped @ mean) / 2
