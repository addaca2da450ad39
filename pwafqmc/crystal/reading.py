"""From a structure file to its primitive cell."""

import os
from dataclasses import replace
from pathlib import Path

from ase import Atoms

from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.cif import parse_cif
from pwafqmc.crystal.symmetry import idealised, primitive_cell
from pwafqmc.errors import InputError
from pwafqmc.textfiles import read_text
from pwafqmc.units import BOHR_IN_ANGSTROM

_ROUNDING = 1e-3 / BOHR_IN_ANGSTROM


def read_structure(path: str | os.PathLike[str]) -> Atoms:
    """The primitive cell of the crystal in a CIF. A cell that is already primitive keeps its vectors.

    Raises `InputError`, naming the file and the cause, if the file does not describe one ordered crystal.
    """
    text = read_text(Path(path))
    try:
        crystal = primitive_cell(Crystal.from_atoms(parse_cif(text)), _ROUNDING)
        return replace(crystal, fractional=idealised(crystal, _ROUNDING).fractional).to_atoms()
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
