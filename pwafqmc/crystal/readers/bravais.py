"""The cell vectors that Quantum ESPRESSO makes for each ibrav, as of its version 6.5."""

import numpy as np

from pwafqmc.support.arrays import Array
from pwafqmc.support.errors import InputError

# Each lattice's vectors in halves of those of its conventional cell.
_SIMPLE = [[2, 0, 0], [0, 2, 0], [0, 0, 2]]
_BODY = [[1, 1, 1], [-1, 1, 1], [-1, -1, 1]]
_HALVES = {
    **dict.fromkeys((1, 4, 6, 8, 12, -12, 14), _SIMPLE),
    2: [[-1, 0, 1], [0, 1, 1], [-1, 1, 0]],
    3: _BODY,
    -3: [[-1, 1, 1], [1, -1, 1], [1, 1, -1]],
    7: [[1, -1, 1], [1, 1, 1], [-1, -1, 1]],
    9: [[1, 1, 0], [-1, 1, 0], [0, 0, 2]],
    -9: [[1, -1, 0], [1, 1, 0], [0, 0, 2]],
    91: [[2, 0, 0], [0, 1, -1], [0, 1, 1]],
    10: [[1, 0, 1], [1, 1, 0], [0, 1, 1]],
    11: _BODY,
    13: [[1, 0, -1], [0, 2, 0], [1, 0, 1]],
    -13: [[1, 1, 0], [-1, 1, 0], [0, 0, 2]],
}


def bravais_vectors(ibrav: int, b: float, c: float, cosines: tuple[float, float, float]) -> Array:
    """In units of a. `cosines` are those of the angles bc, ac and ab; each lattice reads only its own."""
    if abs(ibrav) == 5:
        return _rhombohedral(cosines[2], ibrav < 0)
    if ibrav not in _HALVES:
        raise InputError(f"ibrav = {ibrav} is no lattice of Quantum ESPRESSO")
    b, c = b if abs(ibrav) > 7 else 1.0, c if abs(ibrav) > 3 else 1.0
    bc, ac = cosines[0] * (ibrav == 14), cosines[1] * (ibrav in (-12, -13, 14))
    ab = -0.5 if ibrav == 4 else cosines[2] * (ibrav in (12, 13, 14))
    if min(b, c) <= 0:
        raise InputError(f"ibrav = {ibrav} needs the other cell lengths: celldm(2) and celldm(3), or B and C")
    metric = np.array([[1, ab, ac], [ab, 1, bc], [ac, bc, 1]])
    if np.linalg.eigvalsh(metric).min() < 1e-9:
        raise InputError("the cell's angles enclose no volume")
    return np.array(_HALVES[ibrav]) / 2 @ (np.linalg.cholesky(metric) * np.array([[1], [b], [c]]))


def _rhombohedral(cosine: float, about_111: bool) -> Array:
    if not -0.5 < cosine < 1:
        raise InputError("the cell's angles enclose no volume")
    x, y, z = np.sqrt([(1 - cosine) / 2, (1 - cosine) / 6, (1 + 2 * cosine) / 3])
    if about_111:
        return np.asarray(z + np.sqrt(2) * y * (1 - 3 * np.eye(3))) / np.sqrt(3)
    return np.array([[x, -y, z], [0, 2 * y, z], [-x, -y, z]])
