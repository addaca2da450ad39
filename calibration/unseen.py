"""The stored table on molecules that came after its fit: `python -m calibration.unseen`."""

import numpy as np

from calibration.curves import R2SCAN, Curve
from calibration.model import first_order
from calibration.molecules import MOLECULES, UNSEEN
from calibration.records import Records
from pwafqmc.pseudo.learnt import Shift
from pwafqmc.support.arrays import Array


def in_gaussians(curve: Curve, deep: bool = False) -> Array:
    """The stored term at each geometry of a curve."""
    shifts = {symbol: shift for symbol in curve.molecule.symbols if (shift := Shift.of(symbol, deep))}
    return np.array([first_order(row["descriptors"], shifts) for row in curve.rows(R2SCAN)])


def misses(curve: Curve) -> Array:
    """In per cent of the bond, without the term and with it."""
    target = curve.target("accurate")
    return np.array([curve.shift(-target), curve.shift(in_gaussians(curve) - target)])


if __name__ == "__main__":
    for name in UNSEEN:
        without, with_term = misses(Curve(MOLECULES[name], Records()))
        print(f"{name}: {without:+.2f}% with r2SCAN alone, {with_term:+.2f}% with the term")
