"""Extended XYZ that reads back as it was meant.

ASE's writer lets a newline end the header, an empty string swallow the next key, and a blank shift a row's
columns. So each entry is tried against ASE's reader, and is written as JSON where it does not survive.
"""

import hashlib
import io
import json
import re
import warnings
from collections.abc import Container, Sequence
from typing import Any

import ase.io
import numpy as np
from ase import Atoms
from ase.io.extxyz import key_val_dict_to_str, key_val_str_to_dict

from pwafqmc.support.arrays import Array
from pwafqmc.support.errors import StorageError

_LAST_DIGIT = 1e-8  # of a column
_GEOMETRY = ("numbers", "positions")


def checked_text(frames: Sequence[Atoms]) -> str:
    """With their calculators' results. An entry that cannot be a column goes to the header."""
    writable = [_writable(atoms) for atoms in frames]
    text = "".join(_written(_encoded(atoms)) for atoms in writable)
    try:
        read = _read(text) if frames else []
    except Exception as error:  # ASE raises whatever a bad line happens to cause
        raise StorageError(f"the extended XYZ would not read back: {error}") from None
    for number, (meant, found) in enumerate(zip(writable, read, strict=True)):
        if lost := _differences(meant, found):
            raise StorageError(f"frame {number} of the extended XYZ would lose {', '.join(lost)}")
    return text


def plain(value: Any) -> Any:
    """As JSON can hold it."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, str | int | float | None):
        return value
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    if hasattr(value, "symbol"):  # ASE's space group
        return value.symbol
    return plain(value.todict()) if hasattr(value, "todict") else str(value)


def unused(name: str, taken: Container[str]) -> str:
    while name in taken:
        name += "_"
    return name


def _writable(atoms: Atoms) -> Atoms:
    """With only such names, values and columns as the format has room for."""
    result, entries = atoms.copy(), list(atoms.info.items())
    result.calc = atoms.calc
    result.arrays = {name: atoms.arrays[name] for name in _GEOMETRY}
    for name, values in atoms.arrays.items():
        if name in _GEOMETRY:
            continue
        column = values.astype(int) if values.dtype.kind == "u" else values
        if _survives_as_column(name, column):
            result.arrays[name] = column
        else:
            entries.append((name, values))
    result.info = {}
    for key, value in entries:
        name = key
        if key in result.info or not _can_name(key, value):
            name = unused(re.sub(r"\W", "_", str(key)) or "_", {*atoms.info, *result.info})
        # ASE's reader fails on a ragged list, so that stays text.
        result.info[name] = json.dumps(plain(value)) if _spelling(name, value) is None else value
    return result


def _can_name(key: Any, value: Any) -> bool:
    """False if the key itself is why the entry would not read back, which an empty string then shows."""
    return isinstance(key, str) and any(_spelling(key, tried) is not None for tried in (value, ""))


def _encoded(atoms: Atoms) -> Atoms:
    result = atoms.copy()
    result.calc = atoms.calc
    result.info = {key: _spelling(key, value) for key, value in atoms.info.items()}
    return result


def _spelling(key: str, value: Any) -> Any:
    """What ASE's writer must be given for its reader to return the value. None if nothing will do."""
    as_json = "_JSON " + json.dumps(plain(value)).replace("\\", "\\\\")
    for spelling in (value, as_json):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                line = key_val_dict_to_str({key: spelling, "pbc": True})
                found = key_val_str_to_dict(line)
        except (ValueError, TypeError, IndexError):
            continue
        if line.isprintable() and list(found) == [key, "pbc"] and _same(found[key], value):
            return spelling
    return None


def _survives_as_column(name: str, values: Array) -> bool:
    atoms = Atoms(numbers=np.ones(len(values), dtype=int))
    atoms.arrays[name] = values
    try:
        return _same_column(_read(_written(atoms))[0].arrays[name], values)
    except Exception:  # ASE raises whatever a bad line happens to cause
        return False


def _differences(meant: Atoms, found: Atoms) -> list[str]:
    lost = [key for key, value in meant.info.items() if not _same(found.info.get(key, ()), value)]
    wanted, there = (
        {**atoms.arrays, **(atoms.calc.results if atoms.calc else {}), "cell": atoms.cell, "pbc": atoms.pbc}
        for atoms in (meant, found)
    )
    return lost + [
        name for name in wanted if name not in there or not _same_column(there[name], wanted[name])
    ]


def _same(first: Any, second: Any) -> bool:
    one, other = plain(first), plain(second)
    return bool(one == other) or repr(one) == repr(other)  # NaN is not equal to itself


def _same_column(found: Any, meant: Any) -> bool:
    found, meant = np.ravel(found), np.ravel(meant)
    if meant.dtype.kind == "f" and found.shape == meant.shape:
        return np.allclose(found, meant, rtol=0, atol=_LAST_DIGIT, equal_nan=True)
    return _same(found, meant)


def _written(atoms: Atoms) -> str:
    text = io.StringIO()
    ase.io.write(text, atoms, format="extxyz")
    return text.getvalue()


def _read(text: str) -> list[Atoms]:
    return list(ase.io.iread(io.StringIO(text), ":", format="extxyz"))


def fingerprint(atoms: Atoms) -> str:
    """Changes with anything of a frame that reaches the labelled file."""
    contents = [atoms.cell.array, atoms.pbc, atoms.info, atoms.arrays, atoms.constraints, results_of(atoms)]
    return hashlib.sha256(json.dumps(plain(contents)).encode()).hexdigest()


def results_of(atoms: Atoms) -> dict[str, Any]:
    return {name: value for name, value in getattr(atoms.calc, "results", {}).items() if value is not None}
