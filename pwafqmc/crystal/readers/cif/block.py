"""The values in the data block of a CIF that holds its structure."""

import re
from collections import defaultdict
from typing import Any

import gemmi
import numpy as np
from ase.geometry import cellpar_to_cell

from pwafqmc.crystal.readers.cif.syntax import Damage, parse_blocks
from pwafqmc.support.arrays import Array
from pwafqmc.support.errors import InputError


class Block:
    """A broken item is an error only when one of its tags is asked for."""

    def __init__(self, block: gemmi.cif.Block, damages: list[Damage]) -> None:
        self.name = block.name
        self._damaged = {_plain(tag): damage for damage in damages for tag in damage.tags}
        self._columns: dict[str, list[list[str]]] = defaultdict(list)
        for item in block:
            pair: Any = item.pair
            if pair:
                self._add(pair[0], [pair[1]])
            elif item.loop:
                values = item.loop.values
                for index, tag in enumerate(item.loop.tags):
                    self._add(tag, values[index :: item.loop.width()])

    @classmethod
    def with_structure(cls, text: str, notes: list[str]) -> "Block":
        every = [cls(block, damages) for block, damages in parse_blocks(text, notes)]
        blocks = [block for block in every if block.column("_atom_site_fract_x")]
        if not blocks:
            raise InputError("has no atoms with fractional coordinates (_atom_site_fract_x)")
        if any(block._columns != blocks[0]._columns for block in blocks):
            names = ", ".join(block.name for block in blocks)
            raise InputError(
                f"holds {len(blocks)} structures ({names}): put each data block in a file of its own"
            )
        notes += [
            f"line {damage.line}: {damage.tags[0][:60]} is not valid CIF, and is skipped"
            for damage in dict.fromkeys(blocks[0]._damaged.values())
        ]
        return blocks[0]

    @property
    def tags(self) -> list[str]:
        """Those that have a value."""
        return [*self._damaged, *(tag for tag, copies in self._columns.items() if any(map(any, copies)))]

    def column(self, *tags: str) -> list[str]:
        """The values under the first of the tags that has any. '?' is empty, as is '.' but in a position."""
        for tag in tags:
            if damage := self._damaged.get(tag.lower()):
                raise InputError(f"{damage.cause}, in {tag}")
            copies = [values for values in self._columns.get(tag.lower(), ()) if any(values)]
            if len({tuple(map(_comparable, values)) for values in copies}) > 1:
                raise InputError(f"{tag} is given more than once, with different values")
            if copies:
                return copies[0]
        return []

    def word(self, *tags: str) -> str:
        return (self.column(*tags) or [""])[0]

    def word_if_sound(self, tag: str) -> str:
        """For what only serves as a check."""
        return "" if tag.lower() in self._damaged else self.word(tag)

    def cell(self) -> Array:
        lengths = [number(self.word(f"_cell_length_{axis}"), f"_cell_length_{axis}") for axis in "abc"]
        angles = np.array([self.angle(name) for name in ("alpha", "beta", "gamma")])
        cosines = np.cos(np.radians(angles))
        if (
            min(*lengths, *angles) <= 0
            or angles.max() >= 180
            or 1 - cosines @ cosines + 2 * cosines.prod() < 1e-6
        ):
            raise InputError("the cell's lengths and angles enclose no volume")
        return np.asarray(cellpar_to_cell([*lengths, *angles]))

    def angle(self, name: str) -> float:
        return number(self.word(f"_cell_angle_{name}"), f"_cell_angle_{name}")

    def _add(self, tag: str, values: list[str]) -> None:
        kept = "." if _plain(tag).startswith("_atom_site_fract_") else None
        words = [value if value == kept else gemmi.cif.as_string(value).strip() for value in values]
        self._columns[_plain(tag)].append(words)


def _plain(tag: str) -> str:
    """Newer dictionaries write _cell.length_a for _cell_length_a."""
    return tag.lower().replace(".", "_")


def number(word: str, tag: str) -> float:
    """A standard uncertainty in brackets is dropped."""
    if plain := re.fullmatch(r"([+-]?(?:\d{1,9}\.?\d*|\.\d+)(?:[eE][+-]?\d{1,2})?)(?:\(\d+\))?", word):
        return float(plain[1])
    if fraction := re.fullmatch(r"([+-]?\d{1,9})/([1-9]\d{0,9})", word):
        return int(fraction[1]) / int(fraction[2])
    raise InputError(f"{tag} is not a number: {word!r}" if word else f"{tag} is missing")


def _comparable(word: str) -> float | str:
    try:
        return number(word, "")
    except InputError:
        return "".join(word.lower().split())
