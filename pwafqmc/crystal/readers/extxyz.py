"""Extended XYZ, by ASE's reader."""

import io
import re
import warnings
from collections.abc import Iterator

from ase import Atoms
from ase.io import read

from pwafqmc.support.errors import InputError


def frame_texts(text: str) -> Iterator[str]:
    lines, place = text.strip().split("\n"), 0
    while place < len(lines):
        if not lines[place].strip():
            place += 1
            continue
        if not re.fullmatch(r"\s*[0-9]{1,9}\s*", lines[place]):
            raise InputError(
                f"line {place + 1}: the number of atoms belongs here, or the last one is too small"
            )
        end = place + int(lines[place]) + 2
        if end > len(lines):
            raise InputError(
                f"line {place + 1}: counts {int(lines[place])} atoms, but the file ends before them"
            )
        yield "\n".join(lines[place:end]) + "\n"
        place = end


def parse_extxyz(text: str, notes: list[str]) -> Atoms:
    frames = list(frame_texts(text))
    if len(frames) != 1:
        raise InputError(f"holds {len(frames)} structures: put one in each file")
    return parse_frame(frames[0])


def parse_frame(text: str) -> Atoms:
    # ASE would make room for as many columns as the header claims.
    if re.search(r":[RISL]:\d{4}", text.split("\n")[1]):
        raise InputError("its Properties list more columns than any line has")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            atoms = read(io.StringIO(text), format="extxyz")
    except KeyError as error:
        raise InputError(f"{str(error)[:40]} is neither an element nor a known kind of column") from None
    except Exception as error:  # ASE raises whatever a bad line happens to cause
        if word := re.search("could not convert string to float: (.{1,40})", str(error)):
            raise InputError(f"has {word[1]} where a number belongs") from None
        raise InputError(
            "is not valid extended XYZ: Lattice needs nine numbers, and each atom the columns in Properties"
        ) from None
    assert isinstance(atoms, Atoms)
    return with_stored_results(atoms)


def with_stored_results(atoms: Atoms) -> Atoms:
    """A calculation's moments and charges stand in for initial ones."""
    results = atoms.calc.results if atoms.calc else {}
    for name in ("magmoms", "charges"):
        stored = results.get(name, atoms.arrays.get(name, atoms.arrays.get(name[:-1])))
        if stored is not None and not atoms.has(f"initial_{name}"):
            atoms.set_array(f"initial_{name}", stored)
    return atoms
