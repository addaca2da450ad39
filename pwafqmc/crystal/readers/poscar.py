"""VASP's POSCAR and CONTCAR. What follows the positions is left unread."""

import re
from collections import deque
from itertools import takewhile

import numpy as np
from ase import Atoms
from ase.constraints import FixScaled
from ase.data import atomic_numbers

from pwafqmc.crystal.cell import MOST_ATOMS
from pwafqmc.crystal.readers.numbers import is_number, number
from pwafqmc.support.arrays import Array
from pwafqmc.support.errors import InputError

Lines = deque[tuple[int, list[str]]]

# Words of a title that spell formulas by accident.
_NO_FORMULAS = re.compile(r"SC|[BF]CC|HCP|B[1-4]|B8[12]?|C1[0-9]|SCF|OPS|CIF|ICS[DP]")
_ALSO_ENGLISH = {"I", "In", "As", "At", "Be", "He", "No", "Am"}


def parse_poscar(text: str, notes: list[str]) -> Atoms:
    title, *rest = text.rstrip().split("\n")
    lines: Lines = deque(
        (n, re.split("[#!]", line)[0].replace(",", " ").split()) for n, line in enumerate(rest, 2)
    )
    scale, cell = (
        _leading_numbers(lines, "the scale"),
        np.array([_vector(lines, "a cell vector")[0] for _ in "abc"]),
    )
    factors = _scale_factors(scale, cell)
    species, counts = _species_and_counts(lines)
    mode = _next(lines, "the word Direct or Cartesian")[1]
    if selective := "".join(mode)[:1].lower() == "s":
        mode = _next(lines, "the word Direct or Cartesian")[1]
    if mode and mode[0][0].lower() not in "cdfk":
        raise InputError(f"has {mode[0][:40]!r} where the word Direct or Cartesian belongs")
    rows = [_vector(lines, f"position {n + 1} of {sum(counts)}") for n in range(sum(counts))]
    if lines and len(list(takewhile(is_number, lines[0][1]))) >= 3:
        raise InputError(f"line {lines[0][0]}: has more positions than the {sum(counts)} that it counts")
    species = (
        species or _from_labels([words for _, words in rows], counts) or _from_title(title, counts, notes)
    )
    atoms = Atoms(np.repeat(species, counts).tolist(), cell=cell * factors, pbc=True)
    positions = np.array([position for position, _ in rows])
    atoms.positions = (
        positions * factors if "".join(mode)[:1].lower() in ("c", "k") else positions @ atoms.cell.array
    )
    if selective:
        held = [_held(words, atom) for atom, (_, words) in enumerate(rows)]
        atoms.set_constraint([FixScaled(atom, mask) for atom, mask in enumerate(held) if any(mask)])
    return atoms


def _next(lines: Lines, what: str) -> tuple[int, list[str]]:
    if not lines:
        raise InputError(f"ends before {what}")
    return lines.popleft()


def _leading_numbers(lines: Lines, what: str) -> list[float]:
    place, words = _next(lines, what)
    return [
        number(word, f"line {place}: {what}")
        for word in list(takewhile(is_number, words)) or [*words, ""][:1]
    ]


def _vector(lines: Lines, what: str) -> tuple[list[float], list[str]]:
    """Also the words that follow it."""
    place, words = _next(lines, what)
    if len(words) < 3:
        raise InputError(f"line {place}: {what} needs three numbers")
    return [number(word, f"line {place}: {what}") for word in words[:3]], words[3:]


def _scale_factors(scale: list[float], cell: Array) -> Array:
    """One factor, one for each Cartesian axis, or minus the volume."""
    if len(scale) == 1 and scale[0] < 0 and abs(np.linalg.det(cell)) > 1e-12:
        return np.full(3, (-scale[0] / abs(np.linalg.det(cell))) ** (1 / 3))
    if len(scale) not in (1, 3) or min(scale) <= 0:
        raise InputError(
            "line 2: the scale needs one number or three positive ones, and a cell with a volume"
        )
    return np.ones(3) * scale


def _species_and_counts(lines: Lines) -> tuple[list[str], list[int]]:
    """VASP wraps both after twenty entries."""
    names: list[str] = []
    while lines and lines[0][1] and not is_number(lines[0][1][0]):
        names += lines.popleft()[1]
    counts: list[int] = []
    while lines and (whole := list(takewhile(re.compile("[0-9]{1,9}").fullmatch, lines[0][1]))):
        counts += map(int, whole)
        lines.popleft()
        if names and len(counts) >= len(names):
            break
    if not sum(counts):
        raise InputError("has no line that counts the atoms of each species")
    if sum(counts) > MOST_ATOMS:
        raise InputError(f"the cell has {sum(counts)} atoms; the limit is {MOST_ATOMS}")
    if names and (len(names) < len(counts) or any(map(_element, names[len(counts) : len(counts) + 1]))):
        raise InputError(f"names {len(names)} species and counts {len(counts)}")
    for name in names[: len(counts)]:
        if not _element(name):
            raise InputError(f"the species {name[:40]!r} names no element")
    return [_element(name) for name in names[: len(counts)]], counts


def _element(name: str) -> str:
    """In Si, SI, Fe2, Na_pv, or O/1a2b with a potential's hash. Empty if there is none, as in H.75."""
    found = re.fullmatch(r"([A-Za-z]{1,2})\d*[+-]?([_/].*)?", name)
    return found[1].capitalize() if found and atomic_numbers.get(found[1].capitalize()) else ""


def _held(words: list[str], atom: int) -> list[bool]:
    flags = [word.lstrip(".")[:1].upper() for word in words[:3]]
    if len(flags) < 3 or set(flags) - {"T", "F"}:
        raise InputError(f"selective dynamics needs three flags, T or F, after position {atom + 1}")
    return [flag == "F" for flag in flags]


def _from_labels(trailing: list[list[str]], counts: list[int]) -> list[str]:
    """Many programs write the element after each position."""
    labels = [_element(words[-1]) if len(words) in (1, 4) else "" for words in trailing]
    groups = [set(group) for group in np.split(np.array(labels), np.cumsum(counts)[:-1])]
    return [str(group.pop()) for group in groups] if all(labels) and all(len(g) == 1 for g in groups) else []


def _from_title(title: str, counts: list[int], notes: list[str]) -> list[str]:
    """Its formulas must stand together, and agree with the counts."""
    words = re.findall(r"[^\s,;:()]+", title[:1000])
    places = [place for place, word in enumerate(words) if _terms(word)]
    terms = [term for place in places for term in _terms(words[place])]
    plain = len(terms) == len(counts) and places[-1] - places[0] == len(places) - 1
    if plain and len(places) < len(words):
        plain = not any(words[place] in _ALSO_ENGLISH or len(words[place]) == 1 for place in places)
    if plain and (len(places) < len(terms) or any(amount for _, amount in terms)):
        amounts = np.array([int(amount or 1) for _, amount in terms])
        plain = bool((amounts * counts[0] == amounts[0] * np.array(counts)).all())
    if not plain:
        raise InputError(
            "has no species line, and its title does not name the elements plainly: "
            "add a line with them above the counts"
        )
    species = [element for element, _ in terms]
    notes.append(f"has no species line, so the elements {', '.join(species)} are taken from its title")
    return species


def _terms(word: str) -> list[tuple[str, str]]:
    terms = re.findall(r"([A-Z][a-z]?)([1-9][0-9]{0,3}|)", word)
    whole = "".join(map("".join, terms)) == word and all(atomic_numbers.get(element) for element, _ in terms)
    # SI is silicon as likely as sulfur and iodine.
    shouted = len(terms) == 2 and re.sub(r"\d+$", "", word).capitalize() in atomic_numbers
    return terms if whole and not shouted and not _NO_FORMULAS.fullmatch(word) else []
