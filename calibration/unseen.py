"""The stored table on molecules and crystals outside its fit: `python -m calibration.unseen`."""

import numpy as np

from calibration import crystals
from calibration.crystal_records import sample_of
from calibration.curves import R2SCAN, Curve
from calibration.model import PARAMETERS, first_order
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


def misses_in_crystal(name: str) -> Array:
    """The same of its lattice constant, against RPA."""
    metal = crystals.SOLIDS[name].metal
    sample, shift = sample_of(name, [metal]), Shift.of(metal)
    term = np.vdot(sample.features, [getattr(shift, each) for each in PARAMETERS])
    return np.asarray(np.array([0, term]) - sample.targets)


if __name__ == "__main__":
    found = {name: misses(Curve(MOLECULES[name], Records())) for name in UNSEEN}
    found |= {name: misses_in_crystal(name) for name in crystals.UNSEEN}
    for name, (without, with_term) in found.items():
        print(f"{name}: {without:+.2f}% with r2SCAN alone, {with_term:+.2f}% with the term")
