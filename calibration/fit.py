"""Fits the finished curves and crystals, and writes the table of parameters: `python -m calibration.fit`."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from ase.data import chemical_symbols

from calibration.crystal_records import sample_of, stored_crystals
from calibration.crystals import FITTED
from calibration.curves import R2SCAN, Curve, finished_curves
from calibration.hamiltonian import potential
from calibration.model import PARAMETERS, features, width
from calibration.records import Records
from calibration.regression import Sample, leave_one_out, regress
from pwafqmc.pseudo.learnt import TABLE, has_d_shell
from pwafqmc.support.arrays import Array

KINDS = ("accurate", "deep")  # the core correction that the term is added to: without `deep_core`, and with
MISSES = ("r2scan", "held_out", "fitted")
# Elements with alike cores are fitted together, and before the heavier ones, whose larger misses would
# otherwise spread to their ligands. The number is the expected size of a block's parameters and noise.
_BLOCKS = {
    "H to Ar": (chemical_symbols[1:19], 1.0),
    "Ga to Kr": (chemical_symbols[31:37], 1.0),
    "K and Ca": (chemical_symbols[19:21], 3.0),
    "Sc to Zn": (chemical_symbols[21:31], 5.0),
}
_UNITS = (
    "Parameters are in Ha, widths in Bohr, and misses in per cent of a bond, method less reference: "
    "CCSD(T) for a molecule, and RPA for a crystal. Those of reaction energies are in mHa."
)


def fit(curves: Sequence[Curve], crystals: Sequence[str], kind: str) -> dict[str, Any]:
    """The parameters, and how far r2SCAN's correction misses a bond without the term and with it.

    An element without samples follows from its neighbours. A block gets no parameters unless they do better
    than r2SCAN on the samples that are left out.
    """
    table: dict[str, Any] = {"blocks": {}, "elements": {}, "molecules": {}, "crystals": {}}
    known, constants = dict[str, Array](), dict[str, Array]()
    for name, (elements, size) in _BLOCKS.items():
        own = [c for c in curves if set() < set(c.molecule.symbols) - set(known) <= set(elements)]
        solids = {each: sample_of(each, elements) for each in crystals if FITTED[each].metal in elements}
        parameters, left, in_solids = _fit_block(own, solids, kind, elements, known, size)
        misses = {curve: curve.shift(energies) for curve, energies in left.items()}
        overall, in_molecules = _rms([*misses.values(), *in_solids.values()]), _rms(list(misses.values()))
        gains = overall[MISSES.index("held_out")] < overall[MISSES.index("r2scan")]
        for element, row in zip(elements, parameters, strict=True):
            with_it = [miss for curve, miss in misses.items() if element in curve.molecule.symbols]
            its_solids = [miss for each, miss in in_solids.items() if FITTED[each].metal == element]
            # A few samples tell little of an element's miss, so that of its block counts as one more.
            typical = {"molecules": len(with_it), **_named(_rms([*with_it, *its_solids, overall]))}
            # Heavier elements borrow this one, which a few very soft crystals would otherwise decide.
            typical["r2scan"] = _named(_rms([*with_it, in_molecules]))["r2scan"]
            table["elements"][element] = (_shift(element, row) if gains else {}) | typical
            known[element] = row * gains
        of_molecules = {"molecules": len(own), **_named(in_molecules)}
        table["blocks"][name] = of_molecules | _reaction_misses(left, constants)
        if solids:
            of_solids = _named(_rms(list(in_solids.values())))
            table["blocks"][f"{name}, in crystals"] = {"crystals": len(solids), **of_solids}
        table["crystals"] |= {each: _named(miss) for each, miss in in_solids.items()}
        table["molecules"] |= {curve.molecule.name: _named(miss) for curve, miss in misses.items()}
    return table


def _fit_block(
    curves: Sequence[Curve],
    solids: Mapping[str, Sample],
    kind: str,
    elements: Sequence[str],
    known: Mapping[str, Array],
    size: float,
) -> tuple[Array, dict[Curve, Array], dict[str, Array]]:
    """The parameters; each curve's errors in the energy as (geometries, MISSES); and each solid's MISSES."""
    designs, targets, samples = [], [], []
    for curve in curves:
        rows = [row["descriptors"] for row in curve.rows(R2SCAN)]
        of_ligands = [np.vdot(features(row, list(known)), list(known.values())) for row in rows]
        designs.append(np.array([features(row, elements) for row in rows]))
        targets.append(curve.target(kind) - of_ligands)
        samples.append(Sample(curve.segment_shifts(designs[-1]), curve.segment_shifts(targets[-1])))
    samples += solids.values()
    parameters, held_out = regress(samples, elements, size), leave_one_out(samples, elements, size)
    in_solids = {
        name: np.array([0, np.vdot(solid.features, others), np.vdot(solid.features, parameters)])
        - solid.targets
        for (name, solid), others in zip(solids.items(), held_out[len(curves) :], strict=True)
    }
    in_curves = {
        curve: np.transpose(
            [-curve.target(kind), *(np.tensordot(x, each) - y for each in (others, parameters))]
        )
        for curve, x, y, others in zip(curves, designs, targets, held_out[: len(curves)], strict=True)
    }
    return parameters, in_curves, in_solids


def _reaction_misses(errors: Mapping[Curve, Array], constants: dict[str, Array]) -> dict[str, float]:
    """What is left of the energies beyond a constant for each atom. The fit sees only slopes.

    `constants` has those of the ligands, and gains this block's.
    """
    elements = sorted({symbol for curve in errors for symbol in curve.molecule.symbols} - set(constants))
    atoms = np.array([[curve.molecule.symbols.count(e) for e in elements] for curve in errors])
    left = np.array([e[1] - sum(constants.get(s, 0) for s in c.molecule.symbols) for c, e in errors.items()])
    found = np.linalg.lstsq(atoms, left)[0]
    constants.update(zip(elements, found, strict=True))
    sizes = 1e3 * np.linalg.norm(left - atoms @ found, axis=0) / (len(errors) - len(elements)) ** 0.5
    return {f"reactions_{name}": size for name, size in _named(sizes).items() if name != "held_out"}


def _shift(element: str, parameters: Array) -> dict[str, float]:
    channels = {"spd"[ell] for ell in potential(element, "soft").angular_momenta}
    channels |= {"outer"} if has_d_shell(element) else set()
    values = {name: round(value, 6) for name, value in zip(PARAMETERS, parameters, strict=True)}
    return {name: values[name] for name in PARAMETERS if name in {*channels, "height"}} | {
        "width": width(element)
    }


def _rms(misses: Sequence[Any]) -> Array:
    return np.sqrt(np.square(misses).mean(axis=0))


def _named(misses: Any) -> dict[str, float]:
    return dict(zip(MISSES, np.round(misses, 3).tolist(), strict=True))


def _one_line_for_each_entry(table: dict[str, Any], indent: str = "") -> str:
    def text(value: Any) -> str:
        nested = isinstance(value, dict) and any(isinstance(each, dict) for each in value.values())
        return _one_line_for_each_entry(value, indent + "  ") if nested else json.dumps(value)

    lines = ",\n".join(f'{indent}  "{key}": {text(value)}' for key, value in table.items())
    return f"{{\n{lines}\n{indent}}}"


if __name__ == "__main__":
    finished = finished_curves(Records())
    trusted = [curve for curve in finished if curve.is_trusted]
    computed = [name for name in FITTED if name in stored_crystals()]
    fits = {kind: fit(trusted, computed, kind) for kind in KINDS}
    untrusted = [curve.molecule.name for curve in finished if curve not in trusted]
    TABLE.write_text(_one_line_for_each_entry({"units": _UNITS, "left_out": untrusted, **fits}) + "\n")
    for kind, found in fits.items():
        for block, misses in found["blocks"].items():
            print(f"{kind}, {block}: {misses}")
