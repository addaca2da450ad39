"""HDF5 files that are whole or absent. `docs/formats.md` describes them.

A dataclass is a group, an array a dataset, and anything else an attribute in JSON. So the field names
of every stored class are part of the file format.
"""

import hashlib
import io
import json
import types
from dataclasses import fields, is_dataclass
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, get_args, get_origin, get_type_hints

import h5py
import numpy as np

from pwafqmc import __version__
from pwafqmc.support.errors import InputError
from pwafqmc.support.files import write_atomically

Record = TypeVar("Record")

FORMAT_VERSION = 1
# HDF5 leaves the start of a file to its writer. A checksum there is tested before the library sees the
# rest, which it might crash on.
_USER_BLOCK = 512
_SEAL = b"pwafqmc sha256 "


def save(path: Path, record: Any, provenance: dict[str, Any]) -> None:
    buffer = io.BytesIO()
    with h5py.File(buffer, "w", userblock_size=_USER_BLOCK) as file:
        file.attrs.update(format_version=FORMAT_VERSION, program_version=__version__)
        file.attrs["provenance"] = json.dumps(provenance)
        _write_fields(file, record)
    body = buffer.getvalue()[_USER_BLOCK:]
    write_atomically(path, _seal(body) + body)


def load(path: Path, kind: type[Record]) -> Record:
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    if content[:_USER_BLOCK] != _seal(content[_USER_BLOCK:]):
        raise InputError(f"{path}: is damaged (its checksum is wrong); delete it to have it computed again")
    with h5py.File(io.BytesIO(content), "r") as file:
        if file.attrs["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"{path}: was written by pwafqmc {file.attrs['program_version']}; upgrade to read it"
            )
        record: Record = _read_fields(file, kind)
    return record


def _seal(body: bytes) -> bytes:
    return (_SEAL + hashlib.sha256(body).hexdigest().encode() + b"\n").ljust(_USER_BLOCK, b"\0")


def _write_fields(group: h5py.Group, record: Any) -> None:
    for field in fields(record):
        if field.metadata.get("stored", True):
            _write(group, field.name, getattr(record, field.name))


def _write(group: h5py.Group, name: str, value: Any) -> None:
    items = value.items() if isinstance(value, dict) else enumerate(value) if isinstance(value, tuple) else ()
    records = {str(key): item for key, item in items if is_dataclass(item)}
    if is_dataclass(value):
        _write_fields(group.create_group(name), value)
    elif isinstance(value, np.ndarray):
        group.create_dataset(name, data=value)
    elif records:
        members = group.create_group(name)
        for key, item in records.items():
            _write(members, key, item)
    else:
        group.attrs[name] = json.dumps(value, default=lambda number: number.item())


@cache
def _hints(kind: type) -> dict[str, Any]:
    hints = get_type_hints(kind)
    return {field.name: hints[field.name] for field in fields(kind)}


def _read_fields(group: h5py.Group, kind: Any) -> Any:
    """A field that the file lacks takes its default, which is how a later version can add one."""
    present = {*group, *group.attrs}
    return kind(**{name: _read(group, name, hint) for name, hint in _hints(kind).items() if name in present})


def _read(group: h5py.Group, name: str, hint: Any) -> Any:
    if name in group.attrs:
        value = json.loads(group.attrs[name])
        return tuple(value) if get_origin(hint) is tuple else value
    stored = group[name]
    if isinstance(stored, h5py.Dataset):
        return stored[...]
    if get_origin(hint) is types.UnionType:
        hint = get_args(hint)[0]
    if get_origin(hint) is tuple:
        return tuple(_read(stored, str(index), get_args(hint)[0]) for index in range(len(stored)))
    if get_origin(hint) is dict:
        return {key: _read(stored, key, get_args(hint)[1]) for key in stored}
    return _read_fields(stored, hint)
