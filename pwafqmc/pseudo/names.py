"""Pseudopotentials, named as a paper would name them."""

from collections.abc import Mapping
from pathlib import Path

from pwafqmc.pseudo.embedded import PREFIX, SOFT
from pwafqmc.support.libxc import NAMES
from pwafqmc.support.words import listed


def potentials_in_words(pseudos: Mapping[str, str]) -> str:
    elements: dict[str, list[str]] = {}
    for element, name in pseudos.items():
        elements.setdefault(_potential(name), []).append(element)
    return listed([f"{words} for {listed(symbols)}" for words, symbols in elements.items()])


def _potential(name: str) -> str:
    if name == SOFT:
        return "soft, valence-only ones (generated in PBE by Hamann's method)"
    if name.startswith(PREFIX):
        functional = {PREFIX + key: title for key, title in NAMES.items()}.get(name, name)
        return f"accurate ones (generated in {functional} by Hamann's method)"
    if name.lower().partition("-")[0] == "gth" and not Path(name).suffix:
        return f"of the Goedecker-Teter-Hutter form ({name.upper().replace('-Q', '-q')})"
    return f"taken from {Path(name).name}"
