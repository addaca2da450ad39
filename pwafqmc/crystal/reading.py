"""From a structure file to its primitive cell."""

import io
import os
import warnings
from dataclasses import replace
from pathlib import Path

from ase import Atoms

from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.distances import check_distances
from pwafqmc.crystal.readers.cif import parse_cif
from pwafqmc.crystal.readers.names import format_of
from pwafqmc.crystal.symmetry import idealised, primitive_cell
from pwafqmc.support.errors import InputError
from pwafqmc.support.textfiles import read_text
from pwafqmc.support.units import BOHR_IN_ANGSTROM

_ROUNDING = 1e-3 / BOHR_IN_ANGSTROM


def read_structure(path: str | os.PathLike[str]) -> Atoms:
    """The primitive cell of the crystal in a CIF, POSCAR, extended XYZ or Quantum ESPRESSO input.

    A cell that is already primitive keeps its vectors. Raises `InputError`, naming the file and the
    cause, if the file does not describe one ordered crystal.
    """
    text, kind = read_text(Path(path)), format_of(Path(path)) or "cif"
    try:
        crystal = Crystal.from_atoms(parse_cif(text) if kind == "cif" else _read_with_ase(text, kind))
        check_distances(crystal)
        crystal = primitive_cell(crystal, _ROUNDING)
        return replace(crystal, fractional=idealised(crystal, _ROUNDING).fractional).to_atoms()
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _read_with_ase(text: str, kind: str) -> Atoms:
    from ase.io import read

    stream = io.StringIO(text.rstrip() + "\n")
    stream.name = os.devnull  # ASE's POSCAR reader looks beside the file for a POTCAR
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            frames = read(stream, ":", format=kind)
    except Exception as error:  # ASE's readers raise whatever a bad line happens to cause
        cause = " ".join(str(error).split())[:200] or "it ends too early"
        raise InputError(f"cannot be read as {kind}: {cause}") from None
    if len(frames) != 1:
        raise InputError(f"holds {len(frames)} structures: put one in each file")
    atoms = frames[0]
    assert isinstance(atoms, Atoms)
    return atoms
