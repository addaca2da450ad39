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
from pwafqmc.crystal.readers.espresso import parse_espresso
from pwafqmc.crystal.readers.extxyz import extxyz_frames
from pwafqmc.crystal.readers.names import format_of
from pwafqmc.crystal.readers.poscar import parse_poscar
from pwafqmc.crystal.readers.trajectory import trajectory_frames
from pwafqmc.crystal.symmetry import idealised, primitive_cell
from pwafqmc.support.arrays import Array
from pwafqmc.support.errors import InputError
from pwafqmc.support.textfiles import read_text
from pwafqmc.support.units import BOHR_IN_ANGSTROM

_ROUNDING = 1e-3 / BOHR_IN_ANGSTROM
_READERS = {"cif": parse_cif, "vasp": parse_poscar, "espresso-in": parse_espresso}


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
    text = "" if format_of(path) == "traj" else read_text(path)
    try:
        if (kind := _kind(path, text)) == "traj":
            return trajectory_frames(path)
        return (
            extxyz_frames(text)
            if kind == "extxyz"
            else [_READERS[kind](text, [] if notes is None else notes)]
        )
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _kind(path: Path, text: str) -> str:
    if re.search(r"(?im)^[ \t]*_atom_site[._]fract_x", text):
        return "cif"
    return format_of(path) or ("espresso-in" if re.search(r"(?im)^[ \t]*&system", text) else "cif")
