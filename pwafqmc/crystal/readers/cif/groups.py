"""A CIF's symmetry operations: listed, or from a Hall symbol, a name or a number."""

import re
from collections.abc import Iterable
from typing import NamedTuple

import gemmi
import numpy as np

from pwafqmc.crystal.readers.cif.block import Block
from pwafqmc.support.arrays import Array
from pwafqmc.support.errors import InputError

MOST_OPERATIONS = 1536  # a face-centred cubic group in a cell doubled along each axis


class Operations(NamedTuple):
    rotations: Array
    translations: Array
    number: int = 0  # of the space group, where it was named
    reversals: Array | None = None  # of a magnetic group: -1 where time is reversed
    repeats: tuple[int, ...] = (1, 1, 1)  # of the written cell, in the one that they act on


def listed_operations(block: Block) -> Operations | None:
    listed = block.column("_space_group_symop_operation_xyz", "_symmetry_equiv_pos_as_xyz")
    if len(listed) > MOST_OPERATIONS:
        raise InputError(f"lists {len(listed)} symmetry operations; the limit is {MOST_OPERATIONS}")
    operations = {operation.triplet(): operation for operation in map(_operation, listed)}.values()
    known = {operation.triplet() for operation in operations}
    try:
        closed = all(
            (first * second).wrap().triplet() in known for first in operations for second in operations
        )
    except RuntimeError:
        closed = False
    if not closed or any(abs(operation.det_rot()) != gemmi.Op.DEN**3 for operation in operations):
        raise InputError("the symmetry operations do not form a group: some are missing or mistyped")
    return _as_arrays(operations) if listed else None


def named_groups(block: Block) -> list[Operations]:
    """One group, or both origin choices where the file leaves that open. With no name it is P1."""
    if hall := block.word("_space_group_name_Hall", "_symmetry_space_group_name_Hall"):
        try:
            operations = gemmi.symops_from_hall(hall.replace("_", " "))
        except RuntimeError:
            raise InputError(f"has a Hall symbol that cannot be read: {hall!r}") from None
        known = gemmi.find_spacegroup_by_ops(operations)
        return [_as_arrays(operations, known.number if known else 0)]
    written = block.word(
        "_space_group_name_H-M_alt",
        "_symmetry_space_group_name_H-M",
        "_space_group_name_H-M_full",
        "_space_group_name_H-M_ref",
    )
    number = block.word("_space_group_IT_number", "_symmetry_Int_Tables_number")
    name = _tidied(written or number or "P 1")
    if ":" not in name and (origin := block.word("_space_group_IT_coordinate_system_code")) in ("1", "2"):
        name += f":{origin}"
    group = (
        gemmi.find_spacegroup_by_name(name, block.angle("alpha"), block.angle("gamma"))
        if name[:1].isalpha()
        else None
    )
    if group is None:
        raise InputError(
            f"names an unknown space group, {written or number!r}, and lists no symmetry operations"
        )
    if number.isdigit() and int(number) != group.number:
        raise InputError(
            f"names the space group {written!r}, which is number {group.number}, and also number {number}"
        )
    choices = [group, gemmi.SpaceGroup(f"{group.hm}:2")] if group.ext == "1" and ":" not in name else [group]
    return [_as_arrays(choice.operations(), group.number) for choice in choices]


def _tidied(written: str) -> str:
    name = re.sub(r"(?i)\s*\(?origin\s*(?:choice)?\s*([12])\)?", r":\1", written)
    name = re.sub(r"[_()]", "", name).strip()
    # The ICSD marks the origin choices with S and Z, and the axes of a rhombohedral lattice with H and R.
    name = re.sub(r"(?i)\s+([SZ])$", lambda mark: f":{'SZ'.index(mark[1].upper()) + 1}", name)
    name = re.sub(r"(?i)^(R.*[^:\s])\s+([HR])[HR]?$", r"\1:\2", name)
    digits, colon, suffix = name.partition(":")
    if digits.strip().isdigit() and 1 <= int(digits) <= 230:
        return gemmi.find_spacegroup_by_number(int(digits)).hm + colon + suffix
    return name


def _operation(triplet: str) -> gemmi.Op:
    def as_fraction(decimal: re.Match[str]) -> str:
        parts = float(decimal[0]) * gemmi.Op.DEN
        return f"{round(parts)}/{gemmi.Op.DEN}" if abs(parts - round(parts)) < 0.1 else "?"

    try:
        return gemmi.Op(re.sub(r"\d*\.\d+", as_fraction, triplet)).wrap()
    except (RuntimeError, ValueError):
        raise InputError(f"has a symmetry operation that cannot be read: {triplet!r}") from None


def _as_arrays(operations: Iterable[gemmi.Op], number: int = 0) -> Operations:
    rotations, translations = zip(*((operation.rot, operation.tran) for operation in operations), strict=True)
    return Operations(np.array(rotations) / gemmi.Op.DEN, np.array(translations) / gemmi.Op.DEN, number)
