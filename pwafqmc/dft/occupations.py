"""How electrons fill the bands: whole numbers where there is a gap, smeared where there is none."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import erfc

from pwafqmc.support.arrays import Array
from pwafqmc.support.units import HARTREE_IN_EV

SMEARING = 0.01  # Ha
# As wide as Fermi-Dirac's at 0.0045 Ry, which the all-electron verification of DFT codes uses. The wider one
# adds a thermal pressure that shows in a narrow band.
NARROW_SMEARING = 0.00225 * np.pi * np.sqrt(2 / 3)
_SMALLEST_DIRECT_GAP = 1e-3  # Ha
# LDA's gaps are typically this much (in Ha) too small, so a lesser indirect overlap does not make a metal.
LARGEST_OVERLAP = 0.03


def whole_occupations(electrons: float, bands: int) -> Array:
    return np.clip(electrons - 2.0 * np.arange(bands), 0, 2)


def band_overlap(levels: Array, electrons: int) -> float:
    """How far filled bands reach above empty ones, over the k-points (the rows of `levels`).

    It is infinite where whole occupations make no sense.
    """
    edges = np.flatnonzero(np.diff(whole_occupations(electrons, levels.shape[1])))
    below, above = levels[:, edges], levels[:, edges + 1]
    if (electrons % 2 and len(levels) > 1) or (above - below < _SMALLEST_DIRECT_GAP).any():
        return np.inf
    return float((below.max(axis=0) - above.min(axis=0)).max())


def overlap_warning(overlap: float) -> list[str]:
    if not 0 < overlap < LARGEST_OVERLAP:
        return []
    return [f"the DFT bands overlap by {overlap * HARTREE_IN_EV:.2f} eV but were filled as an insulator's"]


def smeared_occupations(levels: Array, weights: Array, electrons: float, width: float) -> tuple[Array, float]:
    """Gaussian smearing: the occupations, and the term -TS that makes forces derivatives of the energy."""

    def surplus_electrons(fermi: float) -> float:
        return float(weights @ erfc((levels - fermi) / width).sum(axis=1)) - electrons

    x = (levels - brentq(surplus_electrons, levels.min() - 1, levels.max() + 1, xtol=1e-14)) / width
    return erfc(x), float(-width / np.sqrt(np.pi) * weights @ np.exp(-(x**2)).sum(axis=1))


@dataclass
class Filling:
    """For levels of shape (spins x k-points, bands). A single spin holds two electrons in each orbital."""

    electrons: int
    weights: Array  # of the k-points
    width: float
    spins: int = 1
    moment: float | None = None  # None leaves it free, with one Fermi level
    smeared: bool = False
    free: bool = False  # a magnet that may have any moment: it is smeared until it has a gap

    def __post_init__(self) -> None:
        self.smeared |= self.free or (self.spins == 2 and any(count % 2 for count in self._doubled))

    @property
    def _doubled(self) -> list[float]:
        """Each spin is filled as half of an unpolarised system with so many electrons."""
        return [round(self.electrons + sign * (self.moment or 0), 9) for sign in (1, -1)[: self.spins]]

    def occupations(self, levels: Array) -> tuple[Array, float]:
        """Also the term -TS."""
        if self.spins == 2 and self.moment is None:
            occupations, term = smeared_occupations(
                levels, np.tile(self.weights, 2) / 2, self.electrons, self.width
            )
            return occupations / 2, term
        parts = [
            smeared_occupations(rows, self.weights, count, self.width)
            if self.smeared
            else (np.broadcast_to(whole_occupations(count, levels.shape[1]), rows.shape), 0.0)
            for rows, count in zip(np.split(levels, self.spins), self._doubled, strict=True)
        ]
        return np.vstack([part[0] for part in parts]) / self.spins, sum(
            part[1] for part in parts
        ) / self.spins

    def overlap(self, levels: Array) -> float:
        if self.smeared:
            return np.inf
        pairs = zip(np.split(levels, self.spins), self._doubled, strict=True)
        return max(band_overlap(rows, round(count)) for rows, count in pairs if count)

    def fix_if_gapped(self, levels: Array, occupations: Array) -> bool:
        """A free moment that has left a gap is a whole number, and needs no smearing."""
        filled = occupations > 1 / self.spins
        counts = filled.sum(axis=1).reshape(self.spins, -1)
        if not self.free or np.ptp(counts, axis=1).any() or counts[[0, -1], 0].sum() != self.electrons:
            return False
        if levels[~filled].min() - levels[filled].max() < self.width:
            return False
        self.moment, self.smeared, self.free = float(counts[0, 0] - counts[-1, 0]), False, False
        return True
