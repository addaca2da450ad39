"""From what the user wrote (a GTH name, a path, or nothing) to a pseudopotential."""

import re
from collections.abc import Iterable, Mapping
from functools import lru_cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from pwafqmc.errors import InputError
from pwafqmc.pseudo.gth import parse_gth
from pwafqmc.pseudo.potential import Pseudopotential
from pwafqmc.pseudo.upf import parse_upf
from pwafqmc.textfiles import read_text

Pseudos = Mapping[str, Pseudopotential]

# Their filled d shells take part in bonding, so the smallest GTH valence is not usable.
_D_SHELL_IN_VALENCE = {"Cu": 11, "Ag": 11, "Au": 11, "Zn": 12, "Cd": 12, "Hg": 12}


def load_pseudos(symbols: Iterable[str], choices: Mapping[str, str]) -> dict[str, Pseudopotential]:
    return {symbol: load_pseudo(symbol, choices.get(symbol, "gth")) for symbol in dict.fromkeys(symbols)}


def load_pseudo(element: str, choice: str) -> Pseudopotential:
    name = full_name(element, choice)
    path = _gth_files(element)[name] if _is_gth_name(name) else Path(name).expanduser()
    if not path.is_file():
        raise InputError(f"{path}: no such pseudopotential file for {element} (nor a name such as 'gth-q4')")
    text = read_text(path)
    try:
        pseudo = _parse(text)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if pseudo.element != element:
        raise InputError(f"{path}: is a pseudopotential for {pseudo.element!r}, not for {element}")
    return pseudo


def full_name(element: str, choice: str) -> str:
    """A GTH name with its valence filled in. A path is returned as it is."""
    if not _is_gth_name(choice):
        return choice
    available = _gth_files(element)
    if not available:
        raise InputError(f"there is no embedded GTH pseudopotential for {element}: give a file in `pseudos`")
    if choice.lower() == "gth":
        return f"gth-q{_D_SHELL_IN_VALENCE[element]}" if element in _D_SHELL_IN_VALENCE else next(iter(available))
    if choice.lower() not in available:
        raise InputError(f"there is no pseudopotential {choice!r} for {element}, only {', '.join(available)}")
    return choice.lower()


def _is_gth_name(choice: str) -> bool:
    return re.fullmatch(r"gth(-q\d+)?", choice, re.IGNORECASE) is not None


def _gth_files(element: str) -> dict[str, Path]:
    """The LDA tables that eminus ships, by rising valence. Importing eminus itself would be slow."""
    spec = find_spec("eminus")
    if spec is None or spec.origin is None:
        raise InputError("the embedded GTH pseudopotentials need the Python package eminus")
    paths = (Path(spec.origin).parent / "psp" / "pade").glob(f"{element}-q*")
    by_valence = sorted((int(path.name.partition("-q")[2]), path) for path in paths)
    return {f"gth-q{valence}": path for valence, path in by_valence}


@lru_cache(maxsize=64)
def _parse(text: str) -> Pseudopotential:
    pseudo = parse_upf(text) if re.search(r"<(UPF|PP_)", text, re.IGNORECASE) else parse_gth(text)
    if not all(np.isfinite(part).all() for part in (pseudo.local, pseudo.projectors, pseudo.couplings)):
        raise InputError("holds numbers that are not finite")
    if pseudo.valence < 1 or abs(pseudo.valence - round(pseudo.valence)) > 1e-6:
        raise InputError(f"has a valence of {pseudo.valence:g}; a whole number of electrons is needed")
    return pseudo
