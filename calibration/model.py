"""The learnt term: the mean, in the soft r2SCAN state, of a small change v of each soft potential.

    v = sum_l shift_l sum_{i, m} |beta_i Y_lm> <beta_i Y_lm| + height exp(-r^2 / width^2)

The beta are the soft potential's own projectors, so v costs nothing where that potential is used.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy.interpolate import CubicSpline

from calibration.descriptors import WIDTHS
from calibration.hamiltonian import potential
from pwafqmc.pseudo.potential import Pseudopotential
from pwafqmc.pseudo.table import soft_recipe
from pwafqmc.support.arrays import Array

PARAMETERS = ("s", "p", "d", "height")  # in Ha. A shift is zero where its l has no projector.
_RELATIVE_WIDTH = 0.6  # over the soft potential's radius


def width(symbol: str) -> float:
    return round(_RELATIVE_WIDTH * soft_recipe(symbol).radius, 6)


def features(descriptors: Mapping[str, Mapping[str, list[float]]], elements: Sequence[str]) -> Array:
    """The energy's derivative by each parameter, as (elements, parameters)."""
    rows = np.zeros((len(elements), len(PARAMETERS)))
    for symbol, own in descriptors.items():
        row = rows[elements.index(symbol)]
        row[:3] = np.bincount(potential(symbol, "soft").angular_momenta, own["projectors"], minlength=3)
        row[3] = np.exp(CubicSpline(np.log(WIDTHS), np.log(own["density"]))(np.log(width(symbol))))
    return rows


def lowered_potential(symbol: str, parameters: Array) -> Pseudopotential:
    """V - v. The core correction subtracts r2SCAN's energy on it, and so gains the term."""
    soft = potential(symbol, "soft")
    return replace(
        soft,
        local=soft.local - parameters[3] * np.exp(-((soft.radii / width(symbol)) ** 2)),
        couplings=soft.couplings - np.diag(parameters[list(soft.angular_momenta)]),
    )
