"""The stored table on molecules that came after its fit: `python -m calibration.unseen`."""

from dataclasses import asdict

import numpy as np

from calibration.curves import R2SCAN, Curve
from calibration.model import PARAMETERS, features
from calibration.molecules import MOLECULES, UNSEEN
from calibration.records import Records
from pwafqmc.pseudo.learnt import Shift
from pwafqmc.support.arrays import Array


def misses(curve: Curve) -> Array:
    """In per cent of the bond, without the term and with it."""
    shifts = {symbol: asdict(shift) for symbol in curve.molecule.symbols if (shift := Shift.of(symbol))}
    values = [[shift[name] for name in PARAMETERS] for shift in shifts.values()]
    term = [np.vdot(features(row["descriptors"], list(shifts)), values) for row in curve.rows(R2SCAN)]
    target = curve.target("accurate")
    return np.array([curve.shift(-target), curve.shift(term - target)])


if __name__ == "__main__":
    for name in UNSEEN:
        without, with_term = misses(Curve(MOLECULES[name], Records()))
        print(f"{name}: {without:+.2f}% with r2SCAN alone, {with_term:+.2f}% with the term")
