"""From a structure file to its primitive cell."""

import os
import re
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from ase import Atoms

from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.constraints import as_constraints, free_directions
from pwafqmc.crystal.distances import check_distances, lacks_neighbours
from pwafqmc.crystal.readers.cif import parse_cif
from pwafqmc.crystal.readers.cif.conditions import cif_temperature
from pwafqmc.crystal.readers.espresso import parse_espresso
from pwafqmc.crystal.readers.extxyz import extxyz_frames
from pwafqmc.crystal.readers.names import OUTPUTS, format_of
from pwafqmc.crystal.readers.outputs import output_frames, unpacked_bytes
from pwafqmc.crystal.readers.trajectory import trajectory_frames
from pwafqmc.crystal.readers.xdatcar import vasp_frames, xdatcar_frames
from pwafqmc.crystal.symmetry import idealised, primitive_cell
from pwafqmc.support.arrays import Array
from pwafqmc.support.errors import InputError
from pwafqmc.support.textfiles import LARGEST_FILE_MB, read_text
from pwafqmc.support.units import BOHR_IN_ANGSTROM

_ROUNDING = 1e-3 / BOHR_IN_ANGSTROM
_LARGEST_OUTPUT_MB = 500


class Reading(NamedTuple):
    crystal: Crystal
    written_cell: Array  # the file's own vectors, in the same frame
    notes: list[str]
    warnings: list[str]


def read_structure(path: str | os.PathLike[str]) -> Atoms:
    """The primitive cell of the crystal in a CIF, POSCAR, extended XYZ or Quantum ESPRESSO input.

    A cell that is already primitive keeps its vectors. Held atoms come as constraints, and moments as initial
    magnetic moments. What is guessed or left unused gives a `UserWarning`. Raises `InputError`, naming the
    file and the cause, if the file does not describe one ordered, neutral crystal.
    """
    crystal, _, notes, doubts = read_file(Path(path))
    for text in (*notes, *doubts):
        warnings.warn(f"{path}: {text}", stacklevel=2)
    atoms = crystal.to_atoms()
    if crystal.free is not None:
        atoms.set_constraint(as_constraints(crystal.free, crystal.cell))
    return atoms


def read_file(path: Path, magmoms: Any = None) -> Reading:
    """A list of `magmoms` is for the file's atoms, or else for those of its primitive cell."""
    notes: list[str] = []
    frames = read_frames(path, notes)
    try:
        if len(frames) != 1:
            raise InputError(f"holds {len(frames)} structures: put one in each file, or set `relax: none`")
        if isinstance(atoms := frames[0], InputError):
            raise atoms
        written = replace(Crystal.from_atoms(atoms), free=free_directions(atoms))
        check_distances(written)
        if isinstance(magmoms, list) and len(magmoms) != len(written):
            crystal = primitive_cell(replace(written, moments=None), _ROUNDING).with_moments(magmoms)
        else:
            crystal = primitive_cell(written.with_moments(magmoms), _ROUNDING)
        crystal = replace(crystal, fractional=idealised(crystal, _ROUNDING).fractional)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    lonely = "no atom has a neighbour within bonding distance: are the lengths in Bohr, and read as Angstrom?"
    return Reading(crystal, written.cell, notes, [lonely] * lacks_neighbours(crystal))


def read_frames(path: Path, notes: list[str] | None = None) -> list[Atoms | InputError]:
    """Each as the file has it, or what is wrong with it."""
    named = format_of(path)
    limit = _LARGEST_OUTPUT_MB if named in OUTPUTS else LARGEST_FILE_MB
    text = "" if named in ("traj", "db") else read_text(path, largest_mb=limit)
    try:
        return _frames(path, text, _kind(named, text), [] if notes is None else notes)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _frames(path: Path, text: str, kind: str, notes: list[str]) -> list[Atoms | InputError]:
    match kind:
        case "cif":
            return [parse_cif(text, notes)]
        case "espresso-in":
            return [parse_espresso(text, notes)]
        case "vasp":
            return vasp_frames(text, notes)
        case "vasp-xdatcar":
            return xdatcar_frames(text, notes)
        case "extxyz":
            return extxyz_frames(text)
        case "traj":
            return trajectory_frames(path)
        case "db":
            return output_frames(unpacked_bytes(path), kind)
    return output_frames(text.encode(), kind)


def _kind(named: str | None, text: str) -> str:
    if re.search(r"(?im)^[ \t]*_atom_site[._]fract_x", text):
        return "cif"
    return named or ("espresso-in" if re.search(r"(?im)^[ \t]*&system", text) else "cif")


def stated_temperature(path: Path) -> float | None:
    """In kelvin: that at which a CIF says its cell was measured."""
    if (named := format_of(path)) in (*OUTPUTS, "traj", "db"):
        return None
    text = read_text(path)
    return cif_temperature(text) if _kind(named, text) == "cif" else None
