"""How electrons fill the bands: whole numbers where there is a gap, smeared where there is none."""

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


def whole_occupations(electrons: int, bands: int) -> Array:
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


def smeared_occupations(levels: Array, weights: Array, electrons: int, width: float) -> tuple[Array, float]:
    """Gaussian smearing: the occupations, and the term -TS that makes forces derivatives of the energy."""

    def excess(fermi: float) -> float:
        return float(weights @ erfc((levels - fermi) / width).sum(axis=1)) - electrons

    x = (levels - brentq(excess, levels.min() - 1, levels.max() + 1, xtol=1e-14)) / width
    return erfc(x), float(-width / np.sqrt(np.pi) * weights @ np.exp(-(x**2)).sum(axis=1))
