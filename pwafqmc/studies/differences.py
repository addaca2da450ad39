"""Correlated finite differences around a symmetric crystal."""

from dataclasses import replace
from fractions import Fraction
from math import lcm
from typing import Any

import numpy as np

from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.geometries import Geometries
from pwafqmc.crystal.kpoints import rotations_of_supercell
from pwafqmc.method.terms import FiniteSize, FrozenCore
from pwafqmc.studies.design import Point, Subject
from pwafqmc.support.arrays import STRESS, Array
from pwafqmc.support.errors import InputError

DISPLACEMENT, STRAIN = 0.1, 0.02  # Bohr, and a fraction; both from end to end
# A difference's error targets over the config's. It is far smaller than the forces themselves.
_TARGET_FACTOR = 0.1


def _as_dense(points: Array, crystal: Crystal, supercell: Crystal, gamma: bool) -> dict[str, Any]:
    """A grid for the supercell with the spacing that the points have in the crystal."""
    per_length = (len(points) / np.linalg.norm(crystal.reciprocal, axis=1).prod()) ** (1 / 3)
    size = np.ceil(per_length * np.linalg.norm(supercell.reciprocal, axis=1) - 0.05).astype(int)
    return {"size": size, "gamma": gamma}


def difference_point(
    subject: Subject, crystal: Crystal, deformation: Array, in_simulation_cell: bool = False
) -> Point:
    """`crystal` is the subject's, or with `in_simulation_cell` a supercell of it that is walked as it is."""
    scheme = subject.scheme()
    if scheme.raw:
        raise InputError("phonons and elastic constants need the corrections that `raw` leaves out")
    # The deformed crystal has less symmetry, so the twists' stars must be spelt out.
    rotations = rotations_of_supercell(scheme.main.group.rotations, scheme.main.supercell)
    smallest = scheme.main.twist_weights.min()
    counts = [Fraction(weight / smallest).limit_denominator(96) for weight in scheme.main.twist_weights]
    repeats = [int(count * lcm(*(count.denominator for count in counts))) for count in counts]
    twists = (np.repeat(scheme.main.twists, repeats, axis=0) @ rotations).reshape(-1, 3)
    changes: dict[str, Any] = {"twist": None, "twists": twists, "estimator": "backprop"}
    if in_simulation_cell:
        changes |= {
            "supercell": 1,
            "dense_kpts": _as_dense(scheme.term(FiniteSize).points, subject.crystal, crystal, True),
        }
        if (core := scheme.term(FrozenCore)).accurate:
            changes["core_kpts"] = _as_dense(core.points, subject.crystal, crystal, False)
    targets = subject.targets.scaled(_TARGET_FACTOR)
    targets = (
        replace(targets, force_error=None)
        if deformation[STRESS].any()
        else replace(targets, stress_error_gpa=None)
    )
    return Point(
        Geometries.across(crystal, deformation),
        subject.main_alone(crystal.deformed(deformation / 2), **changes),
        targets,
    )
