"""The labelled file, from which a trainer can take no numbers but ours.

The labels stand under ASE's names and under MACE's `REF_` ones. Whatever the input had under a name that
some trainer reads is kept as `old_<name>`, and all else under its own.
"""

import re
from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from ase import Atoms
from ase.calculators.calculator import all_properties
from ase.calculators.singlepoint import SinglePointCalculator

from pwafqmc.crystal.isolated import ISOLATED, is_isolated_atom
from pwafqmc.planewave.derivatives import Derivatives
from pwafqmc.support.extxyz import checked_text, plain, results_of, unused
from pwafqmc.support.units import FORCE_IN_EV_PER_ANGSTROM, HARTREE_IN_EV, STRESS_IN_EV_PER_ANGSTROM3

# In any case of letters, since some trainers ignore it.
_LABEL = re.compile(
    r"(ref_)?((total|tot|free|potential|atomic|local)_?)?(energy|energies|forces?|stress(es)?|virials?)"
    r"(_(systematic_)?error)?"
    r"|(ref_)?(dipoles?|charges|magmoms?|magforces|polarizability|pol|bec)",
    re.IGNORECASE,
)
# The format gives these a meaning of its own.
_OF_THE_HEADER = ("lattice", "properties", "pbc")
_OF_THE_COLUMNS = ("move_mask", "pos", "species", "symbols", "Z", "charge")


@dataclass(frozen=True, eq=False)
class Labelled:
    atoms: Atoms  # as the user gave them
    number: int  # in their file
    value: Derivatives
    error: Derivatives
    systematic_error: Derivatives | None = None
    warnings: Sequence[str] = ()
    info: Mapping[str, Any] = field(default_factory=dict)  # more to write


def labelled_text(frames: Sequence[Labelled]) -> str:
    """Extended XYZ, which has been read back."""
    keys = {key for frame in frames for key in frame.atoms.info}
    counter = unused("pwafqmc_frame", keys) if "frame" in keys else "frame"
    return checked_text([_for_training(frame, counter) for frame in frames])


def _attach(atoms: Atoms, error: Derivatives, suffix: str) -> None:
    atoms.info[f"energy_{suffix}"] = error.energy * HARTREE_IN_EV
    atoms.info[f"stress_{suffix}"] = error.stress * STRESS_IN_EV_PER_ANGSTROM3
    atoms.arrays[f"forces_{suffix}"] = error.forces * FORCE_IN_EV_PER_ANGSTROM


def with_results(atoms: Atoms, value: Derivatives, error: Derivatives) -> Atoms:
    _attach(atoms, error, "error")
    atoms.calc = SinglePointCalculator(
        atoms,
        energy=value.energy * HARTREE_IN_EV,
        forces=value.forces * FORCE_IN_EV_PER_ANGSTROM,
        stress=value.stress * STRESS_IN_EV_PER_ANGSTROM3,
    )
    return atoms


def _for_training(frame: Labelled, counter: str) -> Atoms:
    given = frame.atoms
    atoms = Atoms(given.numbers, given.positions, cell=given.cell, pbc=given.pbc)
    results = with_results(atoms, frame.value, frame.error).calc.results
    atoms.info.update(frame.info, REF_energy=results["energy"], REF_stress=results["stress"])
    atoms.info[counter] = frame.number
    atoms.arrays["REF_forces"] = results["forces"]
    if frame.systematic_error:
        _attach(atoms, frame.systematic_error, "systematic_error")
    if frame.warnings:
        atoms.info["warnings"] = " | ".join(frame.warnings)
    if is_isolated_atom(given):
        atoms.info["config_type"] = ISOLATED
    if given.cell.rank < 3 or not given.pbc.any():
        del results["stress"]
        atoms.info = {key: value for key, value in atoms.info.items() if "stress" not in key}
    _carry_over(given, atoms)
    return atoms


def _carry_over(given: Atoms, atoms: Atoms) -> None:
    """All of the input's own entries, of which none may pass for a label or replace one of ours."""
    info = dict(given.info)
    columns = {name: values for name, values in given.arrays.items() if name not in ("numbers", "positions")}
    if str(info.get("config_type")) == ISOLATED == atoms.info.get("config_type"):
        del info["config_type"]
    in_header = {key for key in info if str(key).lower() in _OF_THE_HEADER}
    atoms.info.update(_out_of_the_way(info, {*atoms.info, *in_header}))
    atoms.arrays.update(_out_of_the_way(columns, {*atoms.arrays, *_OF_THE_COLUMNS}))
    for name, value in results_of(given).items():
        per_atom = name in ("forces", "energies", "stresses", "charges", "magmoms")
        entries = atoms.arrays if per_atom else atoms.info
        entries[unused(f"old_{name}", entries)] = value
    # As a constraint, it would make ASE report no force on a held atom.
    if given.constraints:
        atoms.info[unused("old_constraints", atoms.info)] = plain(given.constraints)


def _out_of_the_way(entries: dict[str, Any], reserved: Container[str]) -> dict[str, Any]:
    def name_of(key: str) -> str:
        misleads = key in reserved or key in all_properties or _LABEL.fullmatch(str(key))
        return unused(f"old_{key}", entries) if misleads else key

    return {name_of(key): value for key, value in entries.items()}
