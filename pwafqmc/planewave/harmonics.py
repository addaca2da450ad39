"""Real solid harmonics |q|^l Y_lm(q). As polynomials they and their gradients are regular at q = 0."""

import numpy as np

from pwafqmc.support.arrays import Array

# For each l and m: 4 pi times the squared normalisation, and the coefficient of each monomial.
_POLYNOMIALS: dict[int, list[tuple[float, dict[str, int]]]] = {
    0: [(1, {"": 1})],
    1: [(3, {"x": 1}), (3, {"y": 1}), (3, {"z": 1})],
    2: [
        (15, {"xy": 1}),
        (15, {"yz": 1}),
        (15, {"xz": 1}),
        (15 / 4, {"xx": 1, "yy": -1}),
        (5 / 4, {"zz": 2, "xx": -1, "yy": -1}),
    ],
    3: [
        (35 / 8, {"xxy": 3, "yyy": -1}),
        (35 / 8, {"xxx": 1, "xyy": -3}),
        (105, {"xyz": 1}),
        (105 / 4, {"xxz": 1, "yyz": -1}),
        (21 / 8, {"yzz": 4, "xxy": -1, "yyy": -1}),
        (21 / 8, {"xzz": 4, "xxx": -1, "xyy": -1}),
        (7 / 4, {"zzz": 2, "xxz": -3, "yyz": -3}),
    ],
}


def solid_harmonics(ell: int, q: Array) -> tuple[Array, Array]:
    """Values (2l + 1, vectors) and gradients (2l + 1, vectors, 3)."""

    def monomial(letters: str) -> Array:
        return q[:, ["xyz".index(letter) for letter in letters]].prod(axis=1)

    values, gradients = np.zeros((2 * ell + 1, len(q))), np.zeros((2 * ell + 1, len(q), 3))
    for m, (norm, terms) in enumerate(_POLYNOMIALS[ell]):
        for letters, coefficient in terms.items():
            scale = coefficient * np.sqrt(norm / (4 * np.pi))
            values[m] += scale * monomial(letters)
            for letter in letters:
                gradients[m, :, "xyz".index(letter)] += scale * monomial(letters.replace(letter, "", 1))
    return values, gradients
