"""The frames in other programs' outputs and in ASE's databases, by ASE's readers."""

import gzip
import re
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import ase.db
import ase.io
from ase import Atoms

from pwafqmc.crystal.readers.extxyz import with_stored_results
from pwafqmc.crystal.readers.names import OUTPUTS
from pwafqmc.support.errors import InputError


def output_frames(content: bytes, kind: str) -> list[Atoms | InputError]:
    """Damage ends the list with an error, so a run that was cut short keeps its whole frames."""
    if kind == "lammps-dump-text" and not re.search(rb"ITEM: ATOMS.* element\b", content):
        raise InputError("is a LAMMPS dump that numbers its atoms' types: dump the column `element` too")
    frames: list[Atoms | InputError] = []
    # ASE gets a copy, since it writes to databases and takes constraints from any POSCAR beside an OUTCAR.
    with TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        copy = Path(folder) / f"frames.{kind}"
        try:
            copy.write_bytes(content)
        except OSError as error:
            raise InputError(f"cannot be copied to {folder} to be read: {error.strerror}") from None
        try:
            for atoms in _read(copy, kind):
                frames.append(with_stored_results(atoms))
        except Exception:  # ASE raises whatever a bad line happens to cause
            if not frames:
                raise InputError(
                    f"cannot be read as {OUTPUTS[kind].title}: it is damaged or cut short"
                ) from None
            frames.append(InputError("is damaged or cut short, and nothing after it is read"))
    if not frames:
        raise InputError(f"is {OUTPUTS[kind].title} with no whole frame")
    return frames


def unpacked_bytes(path: Path) -> bytes:
    try:
        content = path.read_bytes()
        return gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content
    except (gzip.BadGzipFile, EOFError, zlib.error):
        raise InputError("is a damaged gzip file") from None
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None


def _read(path: Path, kind: str) -> Iterator[Atoms]:
    if kind not in ("db", "json"):
        yield from ase.io.iread(path, ":", kind, parallel=False, do_not_split_by_at_sign=True)
        return
    for row in ase.db.connect(path, serial=True).select():
        atoms = row.toatoms()
        atoms.info.update({**row.data, **row.key_value_pairs})
        yield atoms
