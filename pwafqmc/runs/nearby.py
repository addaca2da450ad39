"""The reference DFT near a step where it was computed, from its slopes at its minimum."""

import numpy as np

from pwafqmc.method.targets import Targets
from pwafqmc.runs.records import Nearby, Run
from pwafqmc.support.arrays import ENERGY, Array

# A slope is good to about a tenth, and its error may take a seventh of the step's error target.
LARGEST_CHANGE = 1.5
FURTHEST = 0.15  # Bohr
_STEPS_SEARCHED = 30


def nearby_step(run: Run, step: int, position: Array, targets: Targets) -> Nearby | None:
    """None where the reference DFT has to be computed."""
    minimum = run.minimum() if run.minimum_file.exists() else None
    coordinates, allowed = run.setup.coordinates, targets.goal(len(run.setup.crystal)).errors[1:]
    computed = [
        number
        for number in range(max(1, step - _STEPS_SEARCHED), step)
        if all((run.step_folder(number) / f"{name}.h5").exists() for name in run.setup.scheme.reference)
    ]
    if not minimum or minimum.slopes is None or not computed or not np.isfinite(allowed).any():
        return None
    taken = {number: run.step(number) for number in computed}
    nearest = min(taken, key=lambda n: float(np.linalg.norm(taken[n].measurement.position - position)))
    origin, evaluation = taken[nearest].measurement.position, taken[nearest].evaluation
    changes = (position - origin) @ minimum.slopes
    far = max(np.linalg.norm(position - origin), np.linalg.norm(position - minimum.position) / 2) > FURTHEST
    if far or (np.abs(changes.sum(axis=0)[1:]) > LARGEST_CHANGE * allowed).any():
        return None
    # The energy is the work of the gradient along the way.
    for change, name in zip(changes, run.setup.scheme.reference, strict=True):
        start = evaluation.vectors[name]
        ends = (
            coordinates.gradient_matrix(origin) @ start[1:],
            coordinates.gradient_matrix(position) @ (start + change)[1:],
        )
        change[ENERGY] = np.mean(ends, axis=0) @ (position - origin)
    return Nearby(nearest, changes)
