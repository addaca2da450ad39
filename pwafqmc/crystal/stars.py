"""Twists that together have a crystal's symmetry, for results that are not averaged over it."""

from dataclasses import replace

import numpy as np

from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.kpoints import in_supercell, nearest_lattice, rotations_of_supercell
from pwafqmc.crystal.symmetry import SpaceGroup, actions, find_space_group, idealised, symmetriser
from pwafqmc.support.arrays import Array

NEARLY = 0.02  # Bohr
_SAME_TWIST = 2e-3  # they are rounded


def balanced_twists(crystal: Crystal, supercell: Array, twist: Array, kept: SpaceGroup) -> Array:
    """A few of the twist's images, whose mean forces and stress are those of its whole star.

    The star is that of the symmetry which the crystal nearly has. `kept` is averaged over anyway.
    """
    ideal = idealised(crystal, NEARLY)
    group = find_space_group(ideal)
    rotations, fits = in_supercell(group.rotations, supercell)
    images = twist @ np.linalg.inv(rotations[fits])
    effects = symmetriser(ideal, kept) @ np.array(list(actions(ideal, group)))[fits]
    gaps = np.array([images[:, None] - sign * images for sign in (1, -1)])
    same = (np.abs(gaps - np.round(gaps)).max(axis=-1) < _SAME_TWIST).any(axis=0)
    left = list(np.unique(same.argmax(axis=1)))
    # What each image gives for any result at the first, less what the whole star gives.
    misses = {image: effects[same[image]].mean(axis=0) - effects.mean(axis=0) for image in left}
    chosen = [left.pop(0)]
    while left and np.abs(total := sum(misses[image] for image in chosen)).max() > 1e-6:
        sizes = [round(float(np.linalg.norm(total + misses[image])), 6) for image in left]
        chosen.append(left.pop(int(np.argmin(sizes))))
    return np.round(images[chosen] - np.round(images[chosen]), 4) + 0.0


def balanced_for_lattice(crystal: Crystal, supercell: Array, twist: Array, kept: SpaceGroup) -> Array:
    """The same for the stress, by the supercell's lattice alone. So it holds wherever the atoms are."""
    rotations = rotations_of_supercell(kept.rotations, supercell)
    in_cell = replace(kept, rotations=rotations, translations=np.zeros((len(rotations), 3)), flip=None)
    return balanced_twists(nearest_lattice(supercell @ crystal.cell), np.eye(3, dtype=int), twist, in_cell)
