"""The structure that RPA itself gives, with the run's core correction, from what a run has solved anyway."""

from collections.abc import Sequence

import numpy as np

from pwafqmc.method.terms import RPACell, RPACutoff
from pwafqmc.method.terms.term import weighted_sum
from pwafqmc.runs.records import Run, Step
from pwafqmc.support.arrays import Array

_FURTHEST = 0.3  # Bohr; the reference DFT's curvature does not reach further


def rpa_position(run: Run, averaged: Sequence[Step]) -> Array | None:
    """One Newton step from the run's own. None without both of RPA's terms."""
    scheme, coordinates = run.setup.scheme, run.setup.coordinates
    if len(scheme.interpolated) < 2 or not averaged or not run.minimum_file.exists():
        return None
    cutoff = scheme.term(RPACutoff)
    # With no step in the cutoff, a larger cell leaves the primitive one's long-ranged part unsolved.
    if (
        scheme.main.copies != cutoff.design.primitive.copies
        and cutoff.design.middle_ecut_ry == scheme.main.ecut_ry
    ):
        return None
    weights = cutoff.of_rpa_itself(scheme.main, *scheme.term(RPACell).problems(scheme.main))
    positions = np.array([step.measurement.position for step in averaged])
    gradients = [
        coordinates.gradient(
            position, step.evaluation.reference + weighted_sum(weights, step.evaluation.vectors)
        )
        for position, step in zip(positions, averaged, strict=True)
    ]
    shift = -np.linalg.solve(run.minimum().hessian, np.mean(gradients, axis=0))
    return positions.mean(axis=0) + shift if np.linalg.norm(shift) < _FURTHEST else None
