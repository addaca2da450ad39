"""A CIF's full unit cell, checked against what the file declares. Syntax and group tables are gemmi's."""

import numpy as np
from ase import Atoms

from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.distances import shortest_bond
from pwafqmc.crystal.readers.cif.block import Block
from pwafqmc.crystal.readers.cif.contents import Site, check_contents, expand, read_sites
from pwafqmc.crystal.readers.cif.groups import Operations, listed_operations, named_groups
from pwafqmc.crystal.readers.cif.magnetic import add_moments, magnetic_operations, refuse_modulation
from pwafqmc.crystal.symmetry import find_space_group
from pwafqmc.support.errors import InputError

# Shortest bonds, over the sum of covalent radii, that tell a sound origin choice from a crowded one.
_SOUND, _CROWDED = 0.95, 0.88


def parse_cif(text: str, notes: list[str]) -> Atoms:
    block = Block.with_structure(text, notes)
    if any("." in block.column(f"_atom_site_fract_{axis}") for axis in "xyz"):
        notes.append("a coordinate written as '.' is taken for zero")
    refuse_modulation(block)
    if magnetic := magnetic_operations(block):
        return _build(block, magnetic)
    if listed := listed_operations(block):
        atoms = _build(block, listed)
        _check_against_name(block, listed, atoms)
        return atoms
    groups = named_groups(block)
    return _build(block, groups[0]) if len(groups) == 1 else _either_origin(block, groups)


def _build(block: Block, operations: Operations) -> Atoms:
    repeats = np.array(operations.repeats)
    cell, rotations = block.cell() * repeats[:, None], operations.rotations
    lengths = np.linalg.norm(cell, axis=1)
    misfit = (rotations.swapaxes(1, 2) @ cell @ cell.T @ rotations - cell @ cell.T) / np.outer(
        lengths, lengths
    )
    if np.abs(misfit).max() > 0.01:
        raise InputError("the cell's lengths and angles do not fit its symmetry operations")
    sites = [
        Site(element, position / repeats, rounding / repeats.max())
        for element, position, rounding in read_sites(block)
    ]
    atoms = expand(sites, operations, cell)
    crystal = Crystal.from_atoms(atoms)
    # A magnetic cell often keeps its parent's Z.
    check_contents(block, crystal.symbols, cell, counted=operations.reversals is None)
    add_moments(atoms, block, sites, operations)
    return atoms


def _either_origin(block: Block, groups: list[Operations]) -> Atoms:
    """The file does not say which origin it uses, so its other declarations must rule one out."""
    candidates, failures = [], []
    for choice, operations in enumerate(groups, 1):
        try:
            candidates.append(_build(block, operations))
        except InputError as error:
            failures.append(f"with origin choice {choice}, {error}")
    if not candidates:
        raise InputError("; ".join(failures))
    ratios = [shortest_bond(Crystal.from_atoms(atoms)).ratio for atoms in candidates]
    if len(candidates) == 1 or (max(ratios) > _SOUND and min(ratios) < _CROWDED):
        return candidates[int(np.argmax(ratios))]
    raise InputError(
        "its space group has two origin choices: add ':1' or ':2' to the name, or list the operations"
    )


def _check_against_name(block: Block, listed: Operations, atoms: Atoms) -> None:
    """A list that is cut short, or lacks the centring, is still a group, but gives too few atoms."""
    try:
        named = named_groups(block)
    except InputError:
        return
    if len(named[0].rotations) <= len(listed.rotations):
        return
    if find_space_group(Crystal.from_atoms(atoms), 0.05).number == named[0].number:
        return
    if any(len(expand(read_sites(block), group, block.cell())) == len(atoms) for group in named):
        return
    raise InputError(
        f"lists {len(listed.rotations)} symmetry operations, but the space group that it names has "
        f"{len(named[0].rotations)} and the sites do not have that symmetry: complete the list or delete it"
    )
