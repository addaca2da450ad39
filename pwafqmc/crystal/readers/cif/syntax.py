"""A CIF's text as gemmi's blocks, less the items whose syntax is broken."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import gemmi

from pwafqmc.support.errors import InputError

_CURLY = "\u201c\u201d\u201e"
_TAG = re.compile(r"(?<!\S)_[A-Za-z]\S*")


class Damage(NamedTuple):
    line: int  # where the item starts
    tags: tuple[str, ...]  # all that it holds, or has swallowed
    cause: str


def parse_blocks(text: str, notes: list[str]) -> list[tuple[gemmi.cif.Block, list[Damage]]]:
    """Damage is passed over in a block that holds no structure, such as a powder pattern's."""
    if re.search(rf"(?m)^[ \t]*_\S+\s+[{_CURLY}]", text):
        notes.append("its curly quotes are taken for straight ones")
    text = re.sub(f"[{_CURLY}]", '"', re.sub("[\u2018\u2019]", "'", text))
    # Letters outside ASCII are only ever in notes.
    text = _without_lists(text.encode("ascii", "replace").decode())
    if not re.search(r"(?im)^\s*data_", text):
        text = "data_unnamed " + text
    try:
        return [(block, []) for block in _read(text)]
    except InputError:
        if not re.search(r"(?i)_atom_site[._]", text):
            raise
    blocks, line = [], 1
    for piece in re.split(r"(?im)^(?=[ \t]*data_)", text):
        if re.search(r"(?i)_atom_site[._]", piece):
            sound, damages = _sifted(piece, line)
            blocks += [(block, damages) for block in _read(sound, line)]
        line += piece.count("\n")
    return blocks


def _read(text: str, first_line: int = 1) -> list[gemmi.cif.Block]:
    try:
        return list(gemmi.cif.read_string(text + "\n", check_level=0))
    except (ValueError, RuntimeError) as error:
        place = r"^(?:string|data):(\d+)\S*"
        cause = re.sub(place, lambda found: f"line {int(found[1]) + first_line - 1}:", str(error))
        raise InputError(f"is not valid CIF: {cause}") from None


def _sifted(text: str, line: int) -> tuple[str, list[Damage]]:
    """Blank lines stand in for the broken items, which keeps the line numbers."""
    heading, *items = _items(text)
    sound, damages = [heading], []
    line += heading.count("\n")
    for item in items:
        try:
            _read("data_item\n" + item, line - 1)
            sound.append(item)
        except InputError as error:
            if not (tags := tuple(_TAG.findall(item))):
                raise
            damages.append(Damage(line, tags, str(error)))
            sound.append("\n" * item.count("\n"))
        line += item.count("\n")
    return "".join(sound), damages


def _items(text: str) -> Iterator[str]:
    """The block's heading, and then each loop and each tag with its value."""
    item: list[str] = []
    in_text = in_header = False
    for line in text.split("\n"):
        start = "" if in_text else line.lstrip()[:5].lower()
        if item and (start == "loop_" or (start.startswith("_") and not in_header)):
            yield "".join(item)
            item = []
        item.append(line + "\n")
        if start and not start.startswith("#"):
            in_header = start == "loop_" or (in_header and start.startswith("_"))
        in_text ^= line.startswith(";")
    yield "".join(item)


def _without_lists(text: str) -> str:
    """Magnetic CIFs have lists of CIF 2, such as [0 0 1/2], which gemmi takes for three values."""
    return re.sub(
        r"(?m)(?<=\s)\[[-+\d./, \t]{1,200}\](?=[ \t]*(?:#.*)?$)",
        lambda found: ",".join(found[0].split()),
        text,
    )
