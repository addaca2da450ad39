"""Whether a measured distortion rejects a group.

What the group forbids of it, r, has the covariance C. The group is rejected if r C^-1 r is too large, over
all directions together or within any one way of breaking the group. The first test alone would lose a
distortion of five error bars among the noise of nine directions or more.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import groupby

import numpy as np
from scipy.special import chdtri, fdtri

from pwafqmc.crystal.symmetry import EXACT
from pwafqmc.optimize.distortions import Way
from pwafqmc.support.arrays import Array
from pwafqmc.support.units import BOHR_IN_ANGSTROM

# The chance of rejecting a true group: half of the 1% that is promised, since error bars are imperfect.
FALSE_ALARMS = 0.005
_SHARE_OF_ALL_DIRECTIONS = 0.25
# Along one direction, this many error bars count however few samples they rest on.
ALWAYS_KEPT = 5.0
# What could not move has no error bar. It is symmetric if it is so within the digits of an input file.
ROUNDING = 1e-3 / BOHR_IN_ANGSTROM
_IMMOBILE = 1e-6


@dataclass(frozen=True, eq=False)
class Measured:
    distortion: Array
    slopes: Array  # of the distortion, by the optimiser's coordinates
    covariance: Array  # of those
    samples: float  # the independent ones behind the covariance

    def chi_squared(self, directions: Array) -> tuple[float, int]:
        """Along these columns, and in how many of their combinations the structure was free to move."""
        free = self._free(directions)
        slopes, values = free.T @ self.slopes, free.T @ self.distortion
        # The floor keeps a covariance from few samples regular.
        covariance = slopes @ self.covariance @ slopes.T + (EXACT / 100) ** 2 * np.eye(len(values))
        return float(values @ np.linalg.solve(covariance, values)), len(values)

    def strength(self, directions: Array) -> float:
        """How far the distortion along these stands out of its noise. What is held stands out most."""
        value, size = self.chi_squared(directions)
        return value - size + (self._held(directions) / EXACT) ** 2

    def misfit(self, forbidden: Array, ways: Sequence[Way]) -> float:
        """The worst chi-squared over its limit, so above 1 the group is rejected.

        `forbidden` projects on all that the group forbids. Each family of ways has an equal share of the
        false alarms, or the many ways at a supercell's zone boundary would drown the few at its centre.
        """
        levels, vectors = np.linalg.eigh(forbidden)
        everything = vectors[:, levels > 0.5]
        if self._held(everything) > ROUNDING:
            return np.inf
        total, size = self.chi_squared(everything)
        if not size:
            return 0.0
        worst = total / limit(size, self.samples, _SHARE_OF_ALL_DIRECTIONS * FALSE_ALARMS)
        families = [[way.directions for way in alike] for _, alike in groupby(ways, lambda way: way.family)]
        families.append(_plain_directions(forbidden))
        tests = [[test for test in map(self.chi_squared, family) if test[1]] for family in families]
        share = (1 - _SHARE_OF_ALL_DIRECTIONS) * FALSE_ALARMS / sum(map(bool, tests))
        for family in tests:
            for value, size in family:
                worst = max(worst, value / limit(size, self.samples, share / len(family)))
        return worst

    def _held(self, directions: Array) -> float:
        """The largest part of the distortion along these that no motion could remove."""
        free = self._free(directions)
        return float(np.abs((directions @ directions.T - free @ free.T) @ self.distortion).max())

    def _free(self, directions: Array) -> Array:
        left, sizes, _ = np.linalg.svd(directions.T @ self.slopes, full_matrices=False)
        return np.asarray(directions @ left[:, sizes > _IMMOBILE])


def _plain_directions(forbidden: Array) -> list[Array]:
    """Of each atom's coordinate and each strain, whose error bars are those that a reader sees."""
    lengths = np.linalg.norm(forbidden, axis=0)
    columns = forbidden[:, lengths > _IMMOBILE] / lengths[lengths > _IMMOBILE]
    repeated = np.triu(np.abs(columns.T @ columns) > 1 - _IMMOBILE, 1).any(axis=0)
    return list(columns.T[~repeated, :, None])


@lru_cache(maxsize=1024)
def limit(size: int, samples: float, chance: float) -> float:
    """The chi-squared in `size` directions that noise passes by this chance.

    With an estimated covariance it follows Hotelling's distribution, which needs a sample for each direction.
    """
    if np.isinf(samples):
        value = chdtri(size, chance)
    elif (spare := samples - size + 1) >= 1:
        value = size * samples / spare * fdtri(size, spare, 1 - chance)
    else:
        value = np.inf
    return float(min(value, ALWAYS_KEPT**2) if size == 1 else value)
