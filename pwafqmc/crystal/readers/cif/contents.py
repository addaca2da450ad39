"""A CIF's sites, the atoms that they expand to, and the formula that those must match."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import zip_longest
from typing import NamedTuple

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers
from ase.formula import Formula

from pwafqmc.crystal.cell import MOST_ATOMS
from pwafqmc.crystal.readers.cif.block import Block, number
from pwafqmc.crystal.readers.cif.groups import Operations
from pwafqmc.support.arrays import Array
from pwafqmc.support.errors import InputError

# Images of a site that land this close, in Angstrom, are one atom whose coordinates were rounded.
# The distance grows from the first to the second as fewer decimals are given.
_SAME_SITE = (0.05, 0.15)
_ISOTOPES = {"D": "H"}


class Site(NamedTuple):
    element: str
    position: Array
    rounding: float  # the coarsest last digit


def read_sites(block: Block) -> list[Site]:
    pairs = zip_longest(block.column("_atom_site_type_symbol"), block.column("_atom_site_label"))
    names = [symbol or label or "" for symbol, label in pairs]
    tags = [f"_atom_site_fract_{axis}" for axis in "xyz"]
    columns = [block.column(tag) for tag in tags]
    if not names or any(len(words) != len(names) for words in columns):
        raise InputError("every atom needs a label or type symbol and three fractional coordinates")
    for name, word in zip(names, block.column("_atom_site_occupancy"), strict=False):
        if word and abs(number(word, "_atom_site_occupancy") - 1) > 1e-3:
            raise InputError(f"partial occupancy: {name} has {word}; an ordered structure is needed")
    if any(word not in ("", "0") for word in block.column("_atom_site_attached_hydrogens")):
        raise InputError("hydrogen atoms are attached to a site but have no coordinates")
    declared, sites = _declared_formula(block), []
    flags = block.column("_atom_site_calc_flag")
    for place, (name, *written) in enumerate(zip(names, *columns, strict=True)):
        element = _element(name, declared)
        # A dot stands for zero in magnetic CIFs, but elsewhere marks atoms that were never located.
        if "." in written and (
            flags[place : place + 1] == ["dum"] or (element == "H" and set(written) == {"."})
        ):
            raise InputError(f"the atom {name[:40]!r} has no coordinates")
        words = ["0" if word == "." else word for word in written]
        position = np.array([number(word, tag) for word, tag in zip(words, tags, strict=True)])
        # A coordinate such as 0.5 or 0.25 is exact, not rounded.
        decimals = [
            len(re.findall(r"\.(\d*)|$", w)[0]) for w, x in zip(words, position, strict=True) if 8 * x % 1
        ]
        sites.append(Site(element, position, 10.0 ** -min(decimals, default=9)))
    return sites


def expand(sites: Sequence[Site], operations: Operations, cell: Array) -> Atoms:
    def separations(positions: Array, centre: Array) -> Array:
        return np.linalg.norm(_wrapped(positions - centre) @ cell, axis=1)

    symbols, positions = np.empty(0, dtype="U2"), np.empty((0, 3))
    for element, site, rounding in sites:
        reach = np.clip(2 * rounding * np.linalg.norm(cell, axis=1).max(), *_SAME_SITE)
        images = operations.rotations @ site + operations.translations
        # The mean of the images that coincide is exactly on the special position.
        exact = site + _wrapped(images - site)[separations(images, site) < reach].mean(axis=0)
        for image in operations.rotations @ exact + operations.translations:
            if not (separations(positions[symbols == element], image) < reach).any():
                symbols, positions = (
                    np.append(symbols, element),
                    np.vstack([positions, np.round(image, 12) % 1.0]),
                )
        if len(symbols) > MOST_ATOMS:
            raise InputError(f"the cell has more than {MOST_ATOMS} atoms, which is the limit")
    return Atoms(symbols.tolist(), cell=cell, scaled_positions=positions, pbc=True)


def check_contents(block: Block, symbols: Sequence[str], cell: Array, counted: bool) -> None:
    declared, found = _declared_formula(block), Counter(symbols)
    contents, written = Formula.from_dict(dict(found)), block.word_if_sound("_chemical_formula_sum")
    ratios = [found[element] / count for element, count in declared.items()]
    if declared and (set(found) != set(declared) or max(ratios) > 1.01 * min(ratios)):
        raise InputError(f"the sites expand to {contents.reduce()[0]}, but the declared formula is {written}")
    if not counted or not (word := block.word("_cell_formula_units_Z")):
        return
    units = number(word, "_cell_formula_units_Z")
    if not declared:
        if units >= 1 and any(count % units for count in found.values()):
            raise InputError(f"the sites expand to {contents}, which is not Z = {word} formula units")
        return
    # Some programs write the whole cell as the formula, and rhombohedral axes often keep the hexagonal Z.
    rhombohedral = np.ptp(np.linalg.norm(cell, axis=1)) < 1e-3 and abs(cell[0] @ cell[1]) > 1e-3
    whole_cell = abs(ratios[0] - 1) < 0.01 and all(count % max(units, 1) == 0 for count in found.values())
    if not whole_cell and not any(
        abs(ratios[0] * factor - units) < 0.01 for factor in (1, 3)[: 1 + rhombohedral]
    ):
        raise InputError(
            f"the sites expand to {contents}, but the file declares Z = {word} units of {written}"
        )


def _wrapped(offsets: Array) -> Array:
    return offsets - np.round(offsets)


def _element(name: str, declared: dict[str, float]) -> str:
    """The element in a label such as Si1, O2-, SI or Ow. The declared formula decides between Os and O."""
    letters = re.split("[^A-Za-z]", name)[0]
    candidates = [_ISOTOPES.get(word, word) for word in (letters[:2].capitalize(), letters[:1].upper())]
    if in_formula := [word for word in candidates if word in declared]:
        return in_formula[0]
    if atomic_numbers.get(candidates[0]):
        return candidates[0]
    # Ow and Hb are oxygen and hydrogen, but Wat is not tungsten.
    if candidates[1] in ("H", "C", "N", "O"):
        return candidates[1]
    raise InputError(f"the atom {name!r} names no element")


def _declared_formula(block: Block) -> dict[str, float]:
    """Empty where the file declares no formula in the standard form."""
    words = block.word_if_sound("_chemical_formula_sum").split()
    # In a formula that is all in one case, only the spaces and the sites tell SI from S and I.
    symbols = [re.sub(r"[\d.]+$", "", word).capitalize() for word in words]
    labels = " ".join(block.column("_atom_site_type_symbol", "_atom_site_label")).lower()
    if all(symbol in atomic_numbers and symbol.lower() in labels for symbol in symbols):
        words = [word.capitalize() for word in words]
    text, term = "".join(words), r"([A-Z][a-z]?)(\d+\.\d*|\.?\d+|)"
    counts: dict[str, float] = {}
    if re.fullmatch(f"(?:{term})+", text):
        for written, count in re.findall(term, text):
            element = _ISOTOPES.get(written, written)
            counts[element] = counts.get(element, 0.0) + float(count or 1)
    return counts if all(element in atomic_numbers and count for element, count in counts.items()) else {}
