"""The integral over imaginary frequency."""

import numpy as np
from scipy.special import ellipj, ellipk

from pwafqmc.support.arrays import Array


def frequency_grid(lowest: float, highest: float, spacing: float) -> tuple[Array, Array]:
    """Frequencies and weights, for transition energies between these two.

    The map w = lowest sc(u) keeps every pole equally far from the path, so the midpoint rule in u converges
    as exp(-pi^2 / spacing). The spacing is that of log w.
    """
    # Rounded outwards, so that nearby geometries share a grid.
    lowest, highest = 2 ** (np.floor(2 * np.log2(lowest)) / 2), 2 ** (np.ceil(2 * np.log2(highest)) / 2)
    parameter = 1 - (lowest / max(highest, 2 * lowest)) ** 2
    length = ellipk(parameter)
    count = int(np.ceil(length / spacing))
    sine, cosine, delta, _ = ellipj((np.arange(count) + 0.5) * length / count, parameter)
    return lowest * sine / cosine, lowest * delta / cosine**2 * length / count
