"""Held atoms: between ASE's constraints and each atom's projector on the directions that it may move in."""

from typing import Any

import numpy as np
from ase import Atoms
from ase.constraints import FixAtoms, FixCartesian, FixedLine, FixedPlane, FixScaled

from pwafqmc.support.arrays import Array
from pwafqmc.support.errors import InputError


def free_directions(atoms: Atoms) -> Array | None:
    """None where nothing is held."""
    held: list[list[Array]] = [[] for _ in atoms]
    for constraint in atoms.constraints:
        rows = _held_directions(constraint, atoms.cell.array)
        for atom in constraint.index:
            held[atom] += list(rows)
    if not any(held):
        return None
    return np.array(
        [np.eye(3) - np.linalg.pinv(rows, 1e-8) @ rows if rows else np.eye(3) for rows in held]
    ).round(12)


def _held_directions(constraint: Any, cell: Array) -> Array:
    if isinstance(constraint, FixAtoms):
        return np.eye(3)
    if isinstance(constraint, FixCartesian):
        return np.eye(3)[constraint.mask]
    if isinstance(constraint, FixScaled):
        return np.linalg.inv(cell).T[constraint.mask]
    if isinstance(constraint, FixedPlane):
        return np.array([constraint.dir])
    if isinstance(constraint, FixedLine):
        return np.eye(3) - np.outer(constraint.dir, constraint.dir)
    raise InputError(f"the constraint {type(constraint).__name__} is not supported")


def as_constraints(free: Array, cell: Array) -> list[Any]:
    """The plainest of ASE's for each atom."""
    ranks, constraints = np.rint(np.trace(free, axis1=1, axis2=2)), list[Any]()
    if (ranks == 0).any():
        constraints.append(FixAtoms(np.flatnonzero(ranks == 0)))
    for atom in map(int, np.flatnonzero((ranks > 0) & (ranks < 3))):
        cartesian, scaled = (
            np.abs(axes @ free[atom] - axes).max(axis=1) > 1e-6 for axes in (np.eye(3), cell)
        )
        directions = np.linalg.eigh(free[atom])[1].T
        if cartesian.sum() == 3 - ranks[atom]:
            constraints.append(FixCartesian(atom, cartesian))
        elif scaled.sum() == 3 - ranks[atom]:
            constraints.append(FixScaled(atom, scaled))
        else:
            constraints.append(
                FixedLine(atom, directions[2]) if ranks[atom] == 1 else FixedPlane(atom, directions[0])
            )
    return constraints
