"""The values in the data block of a CIF that holds its structure."""

import re
from collections import defaultdict
from typing import Any

import gemmi
import numpy as np
from ase.geometry import cellpar_to_cell

from pwafqmc.support.arrays import Array
from pwafqmc.support.errors import InputError


class Block:
    def __init__(self, block: gemmi.cif.Block) -> None:
        self.name = block.name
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
    def with_structure(cls, text: str) -> "Block":
        # Letters outside ASCII are only ever in notes.
        text = re.sub("[\u2018\u2019]", "'", text).encode("ascii", "replace").decode()
        if not re.search(r"(?im)^\s*data_", text):
            text = "data_unnamed " + text
        blocks = [block for block in map(cls, _parsed(text)) if block.column("_atom_site_fract_x")]
        if not blocks:
            raise InputError("has no atoms with fractional coordinates (_atom_site_fract_x)")
        if any(block._columns != blocks[0]._columns for block in blocks):
            names = ", ".join(block.name for block in blocks)
            raise InputError(
                f"holds {len(blocks)} structures ({names}): put each data block in a file of its own"
            )
        return blocks[0]

    @property
    def tags(self) -> list[str]:
        """Those that have a value."""
        return [tag for tag, copies in self._columns.items() if any(map(any, copies))]

    def column(self, *tags: str) -> list[str]:
        """The values under the first of the tags that has any. '?' and '.' become empty."""
        for tag in tags:
            copies = [values for values in self._columns.get(tag.lower(), ()) if any(values)]
            if len({tuple(map(_comparable, values)) for values in copies}) > 1:
                raise InputError(f"{tag} is given more than once, with different values")
            if copies:
                return copies[0]
        return []

    def word(self, *tags: str) -> str:
        return (self.column(*tags) or [""])[0]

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
        # Newer dictionaries write _cell.length_a for _cell_length_a.
        self._columns[tag.lower().replace(".", "_")].append([gemmi.cif.as_string(v).strip() for v in values])


def _parsed(text: str) -> list[gemmi.cif.Block]:
    """Damage is passed over in a block that holds no structure, such as a powder pattern's."""
    pieces = re.split(r"(?im)^(?=[ \t]*data_)", text)
    wanted = [re.search(r"(?i)_atom_site[._]", piece) for piece in pieces]
    # Blank lines keep the line numbers.
    structures = "".join(
        piece if kept else "\n" * piece.count("\n") for piece, kept in zip(pieces, wanted, strict=True)
    )
    for attempt in (text, structures)[: 1 + any(wanted)]:
        try:
            return list(gemmi.cif.read_string(_without_lists(attempt) + "\n", check_level=0))
        except (ValueError, RuntimeError) as error:
            cause = re.sub(r"^(?:string|data):(\d+)\S*", r"line \1:", str(error))
    raise InputError(f"is not valid CIF: {cause}")


def _without_lists(text: str) -> str:
    """Magnetic CIFs have lists of CIF 2, such as [0 0 1/2], which gemmi takes for three values."""
    return re.sub(
        r"(?m)(?<=[ \t])\[[-+\d./, \t]{1,200}\](?=[ \t]*$)", lambda found: "".join(found[0].split()), text
    )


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
