"""A CIF's full unit cell, checked against what the file declares. gemmi parses it and has the group tables."""

import re
from collections import Counter

import gemmi
import numpy as np
from ase import Atoms
from ase.data import atomic_numbers
from ase.formula import Formula
from ase.geometry import cellpar_to_cell

from pwafqmc.arrays import Array
from pwafqmc.errors import InputError

# Images of a site that land this close (in Angstrom) are one atom whose coordinates were rounded.
_SAME_SITE = 0.05


def parse_cif(text: str) -> Atoms:
    block = _structure_block(text)
    cell = _cell(block)
    rotations, translations = _operations(block)
    metric = cell @ cell.T
    if np.abs(rotations.transpose(0, 2, 1) @ metric @ rotations - metric).max() > 0.01 * metric.max():
        raise InputError("the cell's lengths and angles do not fit its symmetry operations")
    symbols: list[str] = []
    positions = np.empty((0, 3))
    for symbol, site in _sites(block):
        images = rotations @ site + translations
        # The mean of the images that coincide is exactly on the special position.
        offsets = _wrapped(images - site)
        exact = site + offsets[np.linalg.norm(offsets @ cell, axis=1) < _SAME_SITE].mean(axis=0)
        for image in rotations @ exact + translations:
            near = np.linalg.norm(_wrapped(positions - image) @ cell, axis=1) < _SAME_SITE
            if not any(symbols[index] == symbol for index in np.flatnonzero(near)):
                symbols.append(symbol)
                positions = np.vstack([positions, np.round(image, 12) % 1.0])
    _check_formula(block, Counter(symbols))
    return Atoms(symbols, cell=cell, scaled_positions=positions, pbc=True)


def _wrapped(offsets: Array) -> Array:
    return offsets - np.round(offsets)


def _structure_block(text: str) -> gemmi.cif.Block:
    # Newer dictionaries write _cell.length_a for _cell_length_a. Letters outside ASCII are only ever in notes.
    text = re.sub(r"(?m)^(\s*_\w+)\.(?=\w)", r"\1_", text).encode("ascii", "replace").decode()
    try:
        document = gemmi.cif.read_string(text + "\n")
    except (ValueError, RuntimeError) as error:
        cause = re.sub(r"^(?:string|data):(\d+)\S*", r"line \1:", str(error))
        raise InputError(f"is not valid CIF: {cause}") from None
    blocks = [block for block in document if len(block.find_values("_atom_site_fract_x"))]
    if not blocks:
        raise InputError("has no atoms with fractional coordinates (_atom_site_fract_x)")
    if len(blocks) > 1:
        names = ", ".join(block.name for block in blocks)
        raise InputError(f"holds {len(blocks)} structures ({names}): put each in a file of its own")
    return blocks[0]


def _column(block: gemmi.cif.Block, *tags: str) -> list[str]:
    """The values under the first of the tags that has any. '?' and '.' become empty."""
    for tag in tags:
        values = [gemmi.cif.as_string(value).strip() for value in block.find_values(tag)]
        if any(values):
            return values
    return []


def _number(word: str, tag: str) -> float:
    plain = re.fullmatch(r"([+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d{1,2})?)(?:\(\d+\))?", word)
    if plain:
        return float(plain[1])
    if fraction := re.fullmatch(r"([+-]?\d+)/([1-9]\d*)", word):
        return int(fraction[1]) / int(fraction[2])
    raise InputError(f"{tag} is not a number: {word!r}" if word else f"{tag} is missing")


def _cell(block: gemmi.cif.Block) -> Array:
    tags = [f"_cell_length_{axis}" for axis in "abc"] + [
        f"_cell_angle_{a}" for a in ("alpha", "beta", "gamma")
    ]
    values = np.array([_number((_column(block, tag) or [""])[0], tag) for tag in tags])
    cosines = np.cos(np.radians(values[3:]))
    if values.min() <= 0 or values[3:].max() >= 180 or 1 - cosines @ cosines + 2 * cosines.prod() < 1e-6:
        raise InputError("the cell's lengths and angles enclose no volume")
    return np.asarray(cellpar_to_cell(values))


def _operations(block: gemmi.cif.Block) -> tuple[Array, Array]:
    listed = _column(block, "_space_group_symop_operation_xyz", "_symmetry_equiv_pos_as_xyz")
    try:
        operations = [gemmi.Op(triplet) for triplet in listed] or list(_named_group(block))
    except RuntimeError as error:
        raise InputError(f"has symmetry that cannot be read: {error}") from None
    known = {operation.wrap().triplet() for operation in operations}
    if any((first * second).wrap().triplet() not in known for first in operations for second in operations):
        raise InputError("the symmetry operations do not form a group: some are missing or mistyped")
    rotations, translations = zip(*((op.rot, op.tran) for op in operations), strict=True)
    return np.array(rotations) / gemmi.Op.DEN, np.array(translations) / gemmi.Op.DEN


def _named_group(block: gemmi.cif.Block) -> gemmi.GroupOps:
    if hall := _column(block, "_space_group_name_Hall", "_symmetry_space_group_name_Hall"):
        return gemmi.symops_from_hall(hall[0])
    name_tags = "_space_group_name_H-M_alt", "_symmetry_space_group_name_H-M"
    written = (
        _column(block, *name_tags, "_space_group_IT_number", "_symmetry_Int_Tables_number") or ["P 1"]
    )[0]
    name = written.replace("_", "")
    if name.isdigit() and 1 <= int(name) <= 230:
        name = gemmi.find_spacegroup_by_number(int(name)).hm
    # The ICSD marks origin choices 1 and 2 with S and Z.
    name = re.sub(r"\s+Z$", ":2", re.sub(r"\s+S$", ":1", name))
    origin = _column(block, "_space_group_IT_coordinate_system_code")
    if ":" not in name and origin and origin[0] in ("1", "2"):
        name += f":{origin[0]}"
    alpha, gamma = (
        _number(_column(block, tag)[0], tag) for tag in ("_cell_angle_alpha", "_cell_angle_gamma")
    )
    group = gemmi.find_spacegroup_by_name(name, alpha, gamma)
    if group is None or name.isdigit():
        raise InputError(f"names an unknown space group, {written!r}, and lists no symmetry operations")
    if group.ext == "1" and ":" not in name:
        raise InputError(
            f"space group {written!r} has two origin choices: add ':1' or ':2' to its name, or list its operations"
        )
    return group.operations()


def _sites(block: gemmi.cif.Block) -> list[tuple[str, Array]]:
    names = _column(block, "_atom_site_type_symbol", "_atom_site_label")
    tags = [f"_atom_site_fract_{axis}" for axis in "xyz"]
    coordinates = [[_number(word, tag) for word in _column(block, tag)] for tag in tags]
    if not names or any(len(values) != len(names) for values in coordinates):
        raise InputError("every atom needs a label or type symbol and three fractional coordinates")
    for name, word in zip(names, _column(block, "_atom_site_occupancy"), strict=False):
        if word and abs(_number(word, "_atom_site_occupancy") - 1) > 1e-3:
            raise InputError(f"partial occupancy: {name} has {word}; an ordered structure is needed")
    if any(word not in ("", "0") for word in _column(block, "_atom_site_attached_hydrogens")):
        raise InputError("hydrogen atoms are attached to a site but have no coordinates")
    declared = _declared_formula(block)
    return [
        (_element(name, declared), site) for name, site in zip(names, np.transpose(coordinates), strict=True)
    ]


def _element(name: str, declared: dict[str, float]) -> str:
    """The element in a label such as Si1, O2-, SI or Ow. The declared formula decides between Os and O."""
    letters = re.split("[^A-Za-z]", name)[0]
    candidates = [_ISOTOPES.get(word, word) for word in (letters[:2].capitalize(), letters[:1].upper())]
    elements = [word for word in candidates if atomic_numbers.get(word)]
    if not elements:
        raise InputError(f"the atom {name!r} names no element")
    return next((element for element in elements if element in declared), elements[0])


_ISOTOPES = {"D": "H"}


def _declared_formula(block: gemmi.cif.Block) -> dict[str, float]:
    """Empty where the file declares no formula in the standard form."""
    text = "".join(_column(block, "_chemical_formula_sum")).replace(" ", "")
    term = r"([A-Z][a-z]?)(\d*\.?\d+|)"
    counts: dict[str, float] = {}
    if re.fullmatch(f"(?:{term})+", text):
        for written, count in re.findall(term, text):
            element = _ISOTOPES.get(written, written)
            counts[element] = counts.get(element, 0.0) + float(count or 1)
    return counts if all(element in atomic_numbers and count for element, count in counts.items()) else {}


def _check_formula(block: gemmi.cif.Block, found: Counter[str]) -> None:
    declared = _declared_formula(block)
    if not declared:
        return
    ratios = [found[element] / count for element, count in declared.items()]
    if set(found) != set(declared) or max(ratios) > 1.01 * min(ratios):
        written = _column(block, "_chemical_formula_sum")[0]
        raise InputError(
            f"the sites expand to {Formula.from_dict(dict(found))}, but the declared formula is {written}"
        )
