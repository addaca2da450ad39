"""VASP's XDATCAR, and POSCARs that follow one another. Each frame is read as a POSCAR."""

import re
from itertools import pairwise

from ase import Atoms

from pwafqmc.crystal.readers.poscar import parse_poscar
from pwafqmc.support.errors import InputError

_NUMBER = r"[ \t]*[-+.\d][-+.\deEdD]*(?=\s)"
# A title, the scale, the vectors, any species, the counts, and the start of Selective, Direct or Cartesian.
_HEADER = re.compile(
    rf"(?im)^.*\n{_NUMBER}.*\n(?:(?:{_NUMBER}){{3}}.*\n){{3}}(?:[ \t]*[a-z].*\n){{0,3}}"
    r"(?:[ \t]*\d[ \t\d]*\n){1,3}[ \t]*[sdck]"
)
_MARKER = re.compile(r"(?im)^[ \t]*(direct|cartesian)[ \t]+configuration[ \t]*=.*\n?")
_FEWEST_LINES = 8  # of a whole frame


def vasp_frames(text: str, notes: list[str]) -> list[Atoms | InputError]:
    """A run whose cell changes repeats the header before each frame."""
    first_frame = len("\n".join(text.split("\n", _FEWEST_LINES)[:_FEWEST_LINES]))
    starts = [found.start() for found in _HEADER.finditer(text, first_frame)]
    if not starts and len(_MARKER.findall(text)) < 2:
        return [parse_poscar(text, notes)]
    frames: list[Atoms | InputError] = []
    for start, end in pairwise([0, *starts, len(text)]):
        header, *rest = _MARKER.split(text[start:end])
        poscars = [f"{header}{mode}\n{rows}" for mode, rows in zip(rest[::2], rest[1::2], strict=True)]
        frames += [_frame(poscar, notes) for poscar in poscars or [header]]
    notes[:] = dict.fromkeys(notes)
    return frames


def xdatcar_frames(text: str, notes: list[str]) -> list[Atoms | InputError]:
    """In older layouts no line marks a frame, and all but the first would be lost."""
    if not _MARKER.search(text):
        raise InputError("is no XDATCAR that can be read: it has no line with 'Direct configuration='")
    return vasp_frames(text, notes)


def _frame(poscar: str, notes: list[str]) -> Atoms | InputError:
    try:
        return parse_poscar(poscar, notes)
    except InputError as error:
        # That line number is not the file's.
        return InputError(re.sub(r"^line \d+: ", "", str(error)))
