"""A magnetic CIF: operations that may reverse time, and the moments that they spread."""

import re
from fractions import Fraction

import numpy as np
from ase import Atoms

from pwafqmc.crystal.readers.cif.block import Block, number
from pwafqmc.crystal.readers.cif.contents import Site
from pwafqmc.crystal.readers.cif.groups import MOST_OPERATIONS, Operations
from pwafqmc.support.arrays import Array
from pwafqmc.support.errors import InputError

_MODULATED = re.compile("_ssg_(operation|centering)|^_atom_site_(moment|displace)_(fourier|special_func)")
_SAME_MOMENT = 0.05  # Bohr magnetons
_OPERATIONS = ("_space_group_symop_magn_operation_xyz", "_magnetic_space_group_symop_operation_xyz")
_CENTRINGS = "_space_group_symop_magn_centering_xyz"
_OG_CENTRINGS = "_space_group_symop_magn_og_centering_xyz"
_OG_WAVE_VECTOR = "_space_group_magn_og_wavevector_kxkykz"
_KNOWN_LISTS = (*_OPERATIONS, _CENTRINGS, _OG_CENTRINGS)
_NAMES = [f"_space_group_magn_{kind}_{setting}" for setting in ("BNS", "OG") for kind in ("name", "number")]


def refuse_modulation(block: Block) -> None:
    if block.word("_cell_modulation_dimension") not in ("", "0") or any(map(_MODULATED.search, block.tags)):
        raise InputError("has incommensurate order; a commensurate cell is needed")


def magnetic_operations(block: Block) -> Operations | None:
    """Every operation after every centring."""
    for tag in block.tags:
        if re.search("(symop_magn|magnetic.*symop).*_xyz$", tag) and tag not in _KNOWN_LISTS:
            raise InputError(f"lists magnetic operations under a tag that is not known: {tag[:80]}")
    if not (listed := block.column(*_OPERATIONS)):
        name = block.word(*_NAMES)
        if name.replace(" ", "") not in ("", "P1", "1.1", "1.1.1"):
            raise InputError(f"names the magnetic group {name[:40]!r}, but lists none of its operations")
        if block.column(_OG_CENTRINGS, _OG_WAVE_VECTOR):
            raise InputError("is in the OG setting, but lists no magnetic operations")
        return None
    centrings = block.column(_CENTRINGS) or ["x,y,z,+1"]
    if len(listed) * max(len(centrings), len(block.column(_OG_CENTRINGS))) > 4 * MOST_OPERATIONS:
        raise InputError(f"has more than {4 * MOST_OPERATIONS} magnetic operations, which is the limit")
    first, second = (np.array([_matrix(text) for text in texts]) for texts in (listed, centrings))
    repeats = np.ones(3, dtype=int)
    if _is_in_og_setting(block, np.vstack([first, second])):
        first, second, repeats = _from_og_setting(block, first)
    matrices = (second[:, None] @ first).reshape(-1, 5, 5)
    known = _labels(matrices)
    if any(not _labels(matrix @ matrices) <= known for matrix in (*first, *second)):
        raise InputError("the magnetic operations do not form a group: some are missing or mistyped")
    return Operations(
        matrices[:, :3, :3], matrices[:, :3, 3] % 1, reversals=matrices[:, 4, 4], repeats=tuple(repeats)
    )


def _is_in_og_setting(block: Block, matrices: Array) -> bool:
    """A list that has its own translations with time reversal is in the BNS setting, whatever it adds."""
    if block.column(_OG_CENTRINGS):
        in_og = True
    elif block.word(_OG_WAVE_VECTOR):
        translations = matrices[(matrices[:, :3, :3] == np.eye(3)).all(axis=(1, 2))]
        in_og = bool(_wave_vector(block).any() and (translations[:, 4, 4] > 0).all())
    else:
        in_og = False
    if in_og and len(block.column(_CENTRINGS)) > 1:
        raise InputError("mixes the OG setting with centrings of the BNS setting: keep one")
    return in_og


def _wave_vector(block: Block) -> Array:
    words = re.findall(r"[^][(),\s]+", block.word(_OG_WAVE_VECTOR))
    if len(words) != 3:
        raise InputError("is in the OG setting, which needs three numbers in OG_wavevector_kxkykz")
    return np.array([number(word, "the wave vector of the OG setting") for word in words])


def _from_og_setting(block: Block, operations: Array) -> tuple[Array, Array, Array]:
    """Operations and centrings in a cell that the moments repeat in, and its size in written cells.

    In the Opechowski-Guccione setting a translation t reverses time where cos(2 pi k.t) is -1.
    """
    wave_vector = _wave_vector(block)
    repeats = np.where(wave_vector % 1, 2, 1)
    if (operations[:, :3, :3] * repeats / repeats[:, None] % 1).any():
        repeats = np.full(3, 2)
    # The file's centrings have no sign of their own.
    written = [",".join(text.split(",")[:3]) + ",+1" for text in ("x,y,z", *block.column(_OG_CENTRINGS))]
    centrings = np.unique([_matrix(text) for text in written], axis=0).repeat(repeats.prod(), axis=0)
    centrings[:, :3, 3] += np.resize(list(np.ndindex(*repeats)), (len(centrings), 3))
    signs = np.cos(2 * np.pi * centrings[:, :3, 3] @ wave_vector)
    if np.abs(signs).min() < 1 - 1e-6:
        raise InputError("the wave vector of its OG setting does not fit its lattice")
    centrings[:, 4, 4] = np.sign(signs)
    scales = np.append(repeats, [1, 1])
    return operations * scales / scales[:, None], centrings * scales / scales[:, None], repeats


def add_moments(atoms: Atoms, block: Block, sites: list[Site], operations: Operations) -> None:
    """As Cartesian vectors. Ordinary operations say nothing of spin, and copy a moment as it is."""
    cell, moments, labels = (
        atoms.cell.array,
        _moments(block, atoms.cell.array),
        block.column("_atom_site_label"),
    )
    turns = np.array([np.eye(3)] * len(operations.rotations))
    if operations.reversals is not None:
        # A moment is an axial vector.
        signs = operations.reversals * np.linalg.det(operations.rotations)
        turns = signs[:, None, None] * cell.T @ operations.rotations @ np.linalg.inv(cell.T)
    if unknown := set(moments) - set(labels):
        raise InputError(f"gives a moment for {min(unknown)[:40]!r}, which is no site")
    vectors, fractional = np.zeros((len(atoms), 3)), atoms.get_scaled_positions()
    for label, site in zip(labels, sites, strict=False):
        if label not in moments:
            continue
        images, turned = (
            operations.rotations @ site.position + operations.translations,
            turns @ moments[label],
        )
        landed = np.array(
            [np.linalg.norm(((fractional - x + 0.5) % 1 - 0.5) @ cell, axis=1).argmin() for x in images]
        )
        for atom in set(landed):
            vectors[atom] = turned[landed == atom].mean(axis=0)
        if np.abs(vectors[landed] - turned).max() > _SAME_MOMENT:
            raise InputError(f"the moment of {label} does not fit the symmetry of its site")
    if moments:
        atoms.set_initial_magnetic_moments(vectors)


def _moments(block: Block, cell: Array) -> dict[str, Array]:
    labels = block.column("_atom_site_moment_label")

    def table(*names: str) -> Array | None:
        columns = [block.column(f"_atom_site_moment_{name}") or [""] * len(labels) for name in names]
        if not any(map(any, columns)) or any(len(column) != len(labels) for column in columns):
            return None
        return np.array([[number(word or "0", "a moment") for word in column] for column in columns]).T

    if (along_axes := table("crystalaxis_x", "crystalaxis_y", "crystalaxis_z")) is not None:
        vectors = along_axes @ (cell / np.linalg.norm(cell, axis=1, keepdims=True))
    elif (cartesian := table("Cartn_x", "Cartn_y", "Cartn_z")) is not None:
        vectors = cartesian
    elif (spherical := table("spherical_modulus", "spherical_polar", "spherical_azimuthal")) is not None:
        polar, azimuth = np.radians(spherical.T[1:])
        vectors = (
            spherical[:, 0]
            * [np.sin(polar) * np.cos(azimuth), np.sin(polar) * np.sin(azimuth), np.cos(polar)]
        ).T
    elif any(re.match("(_magnetic)?_atom_site_moment_", tag) for tag in block.tags):
        raise InputError("every moment needs a label and three components")
    else:
        return {}
    return dict(zip(labels, vectors, strict=True))


def _matrix(text: str) -> Array:
    """On (x, y, z, 1, time). A magnetic cell's translations can be fifths or sevenths, which gemmi lacks."""
    matrix, fields = np.diag([0.0, 0.0, 0.0, 1.0, 0.0]), "".join(text.lower().split()).split(",")
    term = r"([+-]?)(\d{1,4}(?:/[1-9]\d{0,3})?|\d?\.\d{1,12}|)\*?([xyz]?)"
    for row, field in zip(matrix[:3], fields, strict=False):
        for word in re.findall(r"[+-]?[^+-]+", field[:100]):
            if not (parts := re.fullmatch(term, word)):
                raise InputError(f"has a magnetic operation that cannot be read: {text[:60]!r}")
            size = float(Fraction(parts[2] or 1).limit_denominator(48))
            row["xyz".index(parts[3]) if parts[3] else 3] += -size if parts[1] == "-" else size
    matrix[4, 4] = {"+1": 1, "1": 1, "-1": -1}.get(fields[3] if len(fields) > 3 else "", 0)
    if abs(abs(np.linalg.det(matrix)) - 1) > 1e-6:
        raise InputError(f"has a magnetic operation that cannot be read: {text[:60]!r}")
    return matrix


def _labels(matrices: Array) -> set[bytes]:
    period = 1_441_440
    whole = np.rint(matrices * period).astype(np.int64)
    whole[:, :3, 3] %= period
    return {matrix.tobytes() for matrix in whole}
