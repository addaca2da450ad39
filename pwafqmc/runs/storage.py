"""HDF5 files that are whole or absent. `docs/formats.md` describes them.

A dataclass is a group, an array a dataset, and anything else an attribute in JSON. So the field names
of every stored class are part of the file format. An object that a record holds twice is a link.
"""

import hashlib
import io
import json
import types
from copy import deepcopy
from dataclasses import dataclass, field, fields, is_dataclass
from functools import cache, lru_cache
from pathlib import Path
from typing import Any, TypeVar, get_args, get_origin, get_type_hints

import h5py
import numpy as np

from pwafqmc import __version__
from pwafqmc.method.terms import TERMS, Term
from pwafqmc.runs.migration import UPGRADES, Upgrade
from pwafqmc.support.errors import InputError
from pwafqmc.support.files import write_atomically

Record = TypeVar("Record")

FORMAT_VERSION = 2
# HDF5 leaves the start of a file to its writer. A checksum there is tested before the library sees the
# rest, which it might crash on.
_USER_BLOCK = 512
_SEAL = b"pwafqmc sha256 "
_SMALL = 500_000  # bytes; a larger file is read afresh each time


def save(path: Path, record: Any, provenance: dict[str, Any]) -> None:
    buffer = io.BytesIO()
    with h5py.File(buffer, "w", userblock_size=_USER_BLOCK) as file:
        file.attrs.update(format_version=FORMAT_VERSION, program_version=__version__)
        file.attrs["provenance"] = json.dumps(provenance)
        _write_fields(file, record, {})
    body = buffer.getvalue()[_USER_BLOCK:]
    write_atomically(path, _seal(body) + body)


def load(path: Path, kind: type[Record]) -> Record:
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    if content[:_USER_BLOCK] != _seal(content[_USER_BLOCK:]):
        raise InputError(f"{path}: is damaged (its checksum is wrong); delete it to have it computed again")
    version, writer, tree = deepcopy(_remembered(content)) if len(content) < _SMALL else _parsed(content)
    if version > FORMAT_VERSION:
        raise InputError(f"{path}: was written by pwafqmc {writer}; upgrade to read it")
    record: Record = _Builder(UPGRADES if version == 1 else {}).build(tree, kind)
    return record


def _parsed(content: bytes) -> tuple[int, str, Any]:
    """The format's version, the program's, and the content if this program knows that format."""
    with h5py.File(io.BytesIO(content), "r") as file:
        version = int(file.attrs["format_version"])
        return version, file.attrs["program_version"], _read(file, {}) if version <= FORMAT_VERSION else None


# A job reads the same steps many times, and HDF5 takes far longer over one than a copy does.
_remembered = lru_cache(maxsize=64)(_parsed)


def _seal(body: bytes) -> bytes:
    return (_SEAL + hashlib.sha256(body).hexdigest().encode() + b"\n").ljust(_USER_BLOCK, b"\0")


def _write_fields(group: h5py.Group, record: Any, written: dict[int, h5py.Group]) -> None:
    written[id(record)] = group
    if isinstance(record, Term):
        _write(group, "term", record.name, written)
    for entry in fields(record):
        if entry.metadata.get("stored", True):
            _write(group, entry.name, getattr(record, entry.name), written)


def _write(group: h5py.Group, name: str, value: Any, written: dict[int, h5py.Group]) -> None:
    items = value if isinstance(value, dict) else dict(enumerate(value)) if isinstance(value, tuple) else {}
    shapes = {item.shape for item in items.values() if isinstance(item, np.ndarray)}
    if id(value) in written:
        group[name] = written[id(value)]
    elif is_dataclass(value):
        _write_fields(group.create_group(name), value, written)
    elif isinstance(value, np.ndarray):
        group[name] = value
    elif len(shapes) == 1:  # one table is read far faster than its rows
        group.create_dataset(name, data=list(items.values())).attrs["rows"] = json.dumps(list(items))
    elif shapes or any(map(is_dataclass, items.values())):
        members = group.create_group(name)
        for key, item in items.items():
            _write(members, str(key), item, written)
    else:
        group.attrs[name] = json.dumps(value, default=lambda number: number.item())


def _read(node: h5py.Group | h5py.Dataset, trees: dict[Any, Any]) -> Any:
    """As nested dictionaries."""
    if isinstance(node, h5py.Dataset):
        rows = node.attrs.get("rows")
        return dict(zip(json.loads(rows), node[...], strict=True)) if rows else node[...]
    if node.id not in trees:
        values = {
            name: json.loads(text) for name, text in node.attrs.items() if not name.endswith("_version")
        }
        trees[node.id] = values | {name: _read(member, trees) for name, member in node.items()}
    return trees[node.id]


@cache
def _hints(kind: type) -> dict[str, Any]:
    hints = get_type_hints(kind)
    return {entry.name: hints[entry.name] for entry in fields(kind)}


@dataclass
class _Builder:
    upgrades: dict[str, Upgrade]
    built: dict[int, tuple[Any, Any]] = field(default_factory=dict)  # holding a tree keeps its id unique

    def build(self, tree: Any, hint: Any) -> Any:
        """A field that the file lacks takes its default, which is how a later version can add one."""
        if get_origin(hint) is types.UnionType:
            return None if tree is None else self.build(tree, get_args(hint)[0])
        if get_origin(hint) is tuple:
            items = tree if isinstance(tree, list) else [tree[key] for key in sorted(tree, key=int)]
            return tuple(self.build(item, get_args(hint)[0]) for item in items)
        if get_origin(hint) is dict:
            return {key: self.build(item, get_args(hint)[1]) for key, item in tree.items()}
        if not is_dataclass(hint):
            return tree
        if id(tree) not in self.built:
            kind: Any = {term.name: term for term in TERMS}[tree["term"]] if hint is Term else hint
            stored = self.upgrades.get(kind.__name__, dict)(tree)
            values = {name: self.build(stored[name], h) for name, h in _hints(kind).items() if name in stored}
            self.built[id(tree)] = tree, kind(**values)
        return self.built[id(tree)][1]
