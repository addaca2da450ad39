"""The learnt term to first order: the mean, in the soft r2SCAN state, of `pwafqmc.pseudo.learnt`'s v."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.interpolate import CubicSpline

from calibration.descriptors import WIDTHS
from calibration.hamiltonian import potential
from pwafqmc.pseudo.learnt import WIDER, Shift, has_d_shell
from pwafqmc.pseudo.table import soft_recipe
from pwafqmc.support.arrays import Array

PARAMETERS = ("s", "p", "d", "height", "outer")  # in Ha. A shift is zero where its l has no projector.
_RELATIVE_WIDTH = 0.6  # over the soft potential's radius


def width(symbol: str) -> float:
    return round(_RELATIVE_WIDTH * soft_recipe(symbol).radius, 6)


def features(descriptors: Mapping[str, Mapping[str, list[float]]], elements: Sequence[str]) -> Array:
    """The energy's derivative by each parameter, as (elements, parameters)."""
    rows = np.zeros((len(elements), len(PARAMETERS)))
    for symbol in set(descriptors) & set(elements):
        row, own = rows[elements.index(symbol)], descriptors[symbol]
        row[:3] = np.bincount(potential(symbol, "soft").angular_momenta, own["projectors"], minlength=3)
        widths = width(symbol) * np.array([1, WIDER])
        row[3:] = np.exp(CubicSpline(np.log(WIDTHS), np.log(own["density"]))(np.log(widths)))
        row[4] *= has_d_shell(symbol)
    return rows


def first_order(descriptors: Mapping[str, Mapping[str, list[float]]], shifts: Mapping[str, Shift]) -> float:
    parameters = [[getattr(shift, name) for name in PARAMETERS] for shift in shifts.values()]
    return float(np.vdot(features(descriptors, list(shifts)), parameters))
