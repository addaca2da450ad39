"""Extended XYZ, by ASE's reader."""

import io
import re
import warnings
from itertools import pairwise

from ase import Atoms
from ase.io import read

from pwafqmc.support.errors import InputError

# Quoted values are matched so that nothing inside them is.
_HEADER_KEY = re.compile(
    r'(?i)"(?:\\.|[^"\\])*"|(?<!\S)(?:(?P<key>lattice|pbc)\s*=\s*|properties\s*=\s*(?P<columns>\S+))'
)


def extxyz_frames(text: str) -> list[Atoms | InputError]:
    """A frame starts at a line with nothing but a count, so one bad frame does not hide the next."""
    lines = text.strip().split("\n")
    counts = [place for place, line in enumerate(lines) if re.fullmatch(r"\s*[0-9]{1,9}\s*", line)]
    if 0 not in counts:
        raise InputError("line 1: the number of atoms belongs here")
    frames: list[Atoms | InputError] = []
    for start, end in pairwise([*counts, len(lines)]):
        rows = "\n".join(lines[start:end]).rstrip().split("\n")
        try:
            if len(rows) != int(rows[0]) + 2:
                raise InputError(
                    f"line {start + 1}: counts {int(rows[0])} atoms, but {max(len(rows) - 2, 0)} lines follow"
                )
            frames.append(parse_frame("\n".join(rows) + "\n"))
        except InputError as error:
            frames.append(error)
    return frames


def parse_frame(text: str) -> Atoms:
    count, header, rows = text.split("\n", 2)
    header = _HEADER_KEY.sub(_as_ase_spells_it, header)
    text = f"{count}\n{header}\n{rows}"
    # ASE would make room for as many columns as the header claims.
    if re.search(r":[RISL]:\d{4}", header):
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


def _as_ase_spells_it(found: re.Match[str]) -> str:
    """GPUMD and others take these keys in any case. ASE would miss them, and lose the cell or the columns."""
    if found["key"]:
        return "pbc=" if found["key"].lower() == "pbc" else "Lattice="
    if found["columns"]:
        columns = re.sub(r"(?i)\b(species|pos)(?=:[a-z]:)", lambda name: name[0].lower(), found["columns"])
        return "Properties=" + re.sub(r":[risl]:(?=\d)", lambda kind: kind[0].upper(), columns)
    return found[0]


def with_stored_results(atoms: Atoms) -> Atoms:
    """A calculation's moments and charges stand in for initial ones."""
    results = atoms.calc.results if atoms.calc else {}
    for name in ("magmoms", "charges"):
        stored = results.get(name, atoms.arrays.get(name, atoms.arrays.get(name[:-1])))
        if stored is not None and not atoms.has(f"initial_{name}"):
            atoms.set_array(f"initial_{name}", stored)
    return atoms
