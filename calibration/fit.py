"""Fits the finished curves and writes the table of parameters: `python -m calibration.fit`."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from ase.data import atomic_numbers

from calibration.curves import R2SCAN, Curve, finished_curves
from calibration.hamiltonian import potential
from calibration.model import PARAMETERS, features, width
from calibration.records import Records
from calibration.regression import Sample, leave_one_out, regress
from pwafqmc.support.arrays import Array

TABLE = Path(__file__).with_name("parameters.json")
KINDS = ("accurate", "deep")  # the core correction that the term is added to: without `deep_core`, and with
_LARGEST_T1 = 0.04  # with all electrons. Beyond it CCSD(T) is no reference.
_UNITS = "Parameters are in Ha, widths in Bohr, and misses in per cent of a bond, method less CCSD(T)."


def fit(curves: Sequence[Curve], kind: str) -> dict[str, Any]:
    """The parameters, and how far r2SCAN's correction misses a bond without the term and with it."""
    elements = sorted({s for curve in curves for s in curve.molecule.symbols}, key=atomic_numbers.get)
    designs = [np.array([features(row["descriptors"], elements) for row in c.rows(R2SCAN)]) for c in curves]
    samples = [
        Sample(c.segment_shifts(x), c.segment_shifts(c.target(kind)))
        for c, x in zip(curves, designs, strict=True)
    ]
    parameters, misses = regress(samples, elements), []
    for curve, design, others in zip(curves, designs, leave_one_out(samples, elements), strict=True):
        terms = (0.0, np.tensordot(design, others), np.tensordot(design, parameters))
        misses.append([curve.shift(term - curve.target(kind)) for term in terms])
    table = {}
    for symbol, row in zip(elements, parameters, strict=True):
        own = [miss for miss, curve in zip(misses, curves, strict=True) if symbol in curve.molecule.symbols]
        channels = {"spd"[ell] for ell in potential(symbol, "soft").angular_momenta}
        values = {name: round(value, 6) for name, value in zip(PARAMETERS, row, strict=True)}
        table[symbol] = {name: value for name, value in values.items() if name in {*channels, "height"}}
        table[symbol] |= {"width": width(symbol), "molecules": len(own), **_named(_rms(own))}
    return {
        "rms": _named(_rms(misses)),
        "elements": table,
        "molecules": {curve.molecule.name: _named(miss) for curve, miss in zip(curves, misses, strict=True)},
    }


def _rms(misses: Sequence[Sequence[float]]) -> Array:
    return np.sqrt(np.square(misses).mean(axis=0))


def _named(misses: Any) -> dict[str, float]:
    return dict(zip(("r2scan", "held_out", "fitted"), np.round(misses, 3).tolist(), strict=True))


def _one_line_for_each_entry(table: dict[str, Any], indent: str = "") -> str:
    def text(value: Any) -> str:
        nested = isinstance(value, dict) and any(isinstance(each, dict) for each in value.values())
        return _one_line_for_each_entry(value, indent + "  ") if nested else json.dumps(value)

    lines = ",\n".join(f'{indent}  "{key}": {text(value)}' for key, value in table.items())
    return f"{{\n{lines}\n{indent}}}"


if __name__ == "__main__":
    finished = finished_curves(Records())
    trusted = [curve for curve in finished if curve.largest_t1 <= _LARGEST_T1]
    if len(trusted) < 2:
        raise SystemExit("too few curves are finished: run `python -m calibration.compute`")
    fits = {kind: fit(trusted, kind) for kind in KINDS}
    untrusted = [curve.molecule.name for curve in finished if curve not in trusted]
    TABLE.write_text(_one_line_for_each_entry({"units": _UNITS, "left_out": untrusted, **fits}) + "\n")
    for kind, found in fits.items():
        print(f"{kind}, {len(trusted)} molecules: rms misses in per cent {found['rms']}")
