"""FSSD x SET with its authors' convergence test and averaging, to compare costs with.

It has the product's steps and noise. It differs in when a stage ends, and in taking the plain mean.
"""

import numpy as np

from pwafqmc.optimize.fssd import Point, descend
from pwafqmc.optimize.smooth import Gradient
from pwafqmc.support.arrays import Array

_REFERENCE_STEPS, _MARGIN, _STEPS_AFTER_THE_CUT, _RATIO = 10, 5, 15, 5.0
# The test needs a visible descent, so a stage that starts inside the noise would never end.
_LONGEST_STAGE = 50


def converged_from(positions: Array) -> int | None:
    """The step at which the descent gives way to circling, if it clearly has."""
    distances = np.linalg.norm(positions - positions[-_REFERENCE_STEPS:].mean(axis=0), axis=1)

    def ratio(cut: int) -> float:
        before, after = (part.std(ddof=1) / len(part) ** 0.5 for part in np.split(distances, [cut]))
        return float(before / after)

    best = max(range(_MARGIN, len(positions) - _MARGIN + 1), key=ratio, default=0)
    return best if best and ratio(best) > _RATIO and len(positions) - best >= _STEPS_AFTER_THE_CUT else None


def run_stage(gradient: Gradient, point: Point) -> tuple[Array, int, bool]:
    """The averaged position, the number of steps, and whether the test ended them."""
    positions, cut = [point.position], None
    while cut is None and len(positions) <= _LONGEST_STAGE:
        point = descend(point, gradient(point.position))
        positions.append(point.position)
        cut = converged_from(np.array(positions))
    return np.mean(positions[cut or _MARGIN :], axis=0), len(positions) - 1, cut is not None
