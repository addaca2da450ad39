"""Norm-conserving potentials in Quantum ESPRESSO's UPF format, versions 1 and 2.

Real files are often not well-formed XML (free text in PP_INFO, text after the closing tag),
so sections are found by their tags.
"""

import hashlib
import re

import numpy as np

from pwafqmc.pseudo.potential import Pseudopotential
from pwafqmc.support.arrays import Array
from pwafqmc.support.errors import InputError
from pwafqmc.support.textfiles import fortran_float
from pwafqmc.support.units import RYDBERG_IN_HARTREE

Header = dict[str, str]
Nonlocal = tuple[list[int], Array, Array]  # angular momenta, projectors, couplings


def parse_upf(text: str) -> Pseudopotential:
    body = re.sub(r"<PP_INFO\b.*?</PP_INFO\s*>|<!--.*?-->", "", text, flags=re.DOTALL | re.IGNORECASE)
    attributes = _attributes(body, "PP_HEADER")
    header = attributes or _version_1_header(body)
    _refuse_unsupported(header)
    size, count = int(_number(header, "mesh_size")), int(_number(header, "number_of_proj"))
    radii = _values(body, "PP_R", size)
    momenta, projectors, couplings = (_nonlocal if attributes else _version_1_nonlocal)(body, count, size)
    return Pseudopotential.from_tables(
        element=header.get("element", "").capitalize(),
        valence=_number(header, "z_valence"),
        digest=hashlib.sha256(text.encode()).hexdigest(),
        radii=radii,
        spacings=_values(body, "PP_RAB", size),
        local=_values(body, "PP_LOCAL", size) * RYDBERG_IN_HARTREE,
        angular_momenta=tuple(momenta),
        projectors=projectors,
        couplings=couplings * RYDBERG_IN_HARTREE,
        core_density=_values(body, "PP_NLCC", size) if _flag(header, "core_correction") else None,
    )


def _nonlocal(body: str, count: int, size: int) -> Nonlocal:
    tags = [f"PP_BETA.{index + 1}" for index in range(count)]
    momenta = [int(_number(_attributes(body, tag), "angular_momentum")) for tag in tags]
    projectors = np.zeros((count, size))
    for row, tag in zip(projectors, tags, strict=True):
        # Some generators stop at the projector's own cutoff radius.
        length = min(int(_number({"size": str(size), **_attributes(body, tag)}, "size")), size)
        row[:length] = _values(body, tag, length)
    return (
        momenta,
        projectors,
        _values(body, "PP_DIJ", count**2).reshape(count, count) if count else np.eye(0),
    )


def _version_1_header(body: str) -> Header:
    """Version 1 has one value per line, in a fixed order, each followed by a comment."""
    lines = _lines(_section(body, "PP_HEADER"))
    if len(lines) < 11 or len(lines[10]) < 2:
        raise InputError("has an incomplete PP_HEADER")
    rows = {"element": 1, "pseudo_type": 2, "core_correction": 3, "z_valence": 5, "mesh_size": 9}
    header = {name: lines[row][0] for name, row in rows.items()}
    # Scalar-relativistic files have this section too, with j = 0 for every state.
    additional = _lines(_section(body, "PP_ADDINFO")) if "<PP_ADDINFO" in body.upper() else []
    half_integer_j = any(len(words) == 2 and re.fullmatch(r"\d*\.50*", words[1]) for words in additional)
    return {**header, "number_of_proj": lines[10][1], "has_so": str(half_integer_j)}


def _version_1_nonlocal(body: str, count: int, size: int) -> Nonlocal:
    sections = [_lines(text) for text in re.findall(r"<PP_BETA>([^<]*)</PP_BETA>", body, re.IGNORECASE)]
    if len(sections) != count:
        raise InputError(f"has {len(sections)} PP_BETA sections where {count} are declared")
    momenta, projectors, couplings = [], np.zeros((count, size)), np.zeros((count, count))
    try:
        for row, lines in zip(projectors, sections, strict=True):
            momenta.append(int(lines[0][1]))
            length = int(lines[1][0])
            row[:length] = _floats(
                [word for words in lines[2:] for word in words][:length], "PP_BETA", length
            )
        entries = _lines(_section(body, "PP_DIJ")) if count else [["0"]]
        for line in range(1, int(entries[0][0]) + 1):
            i, j = (range(count).index(int(word) - 1) for word in entries[line][:2])
            couplings[i, j] = couplings[j, i] = _floats(entries[line][2:3], "PP_DIJ", 1)[0]
    except InputError:
        raise
    except (IndexError, ValueError):
        raise InputError("has a damaged PP_NONLOCAL section") from None
    return momenta, projectors, couplings


def _flag(header: Header, name: str) -> bool:
    return header.get(name, "F").strip(".").upper().startswith(("T", "1"))


def _refuse_unsupported(header: Header) -> None:
    kind = header.get("pseudo_type", "NC").upper()
    if _flag(header, "is_paw") or kind == "PAW":
        raise InputError("is a PAW dataset; only norm-conserving potentials are supported")
    if _flag(header, "is_ultrasoft") or kind.startswith("US"):
        raise InputError("is ultrasoft; only norm-conserving potentials are supported")
    if _flag(header, "has_so"):
        raise InputError("has spin-orbit coupling; use the scalar-relativistic version")
    if _flag(header, "is_coulomb") or kind == "1/R":
        raise InputError("is a bare Coulomb potential, which is not supported")


def _opening(tag: str) -> str:
    return rf"""<{re.escape(tag)}(?=[\s/>])((?:"[^"]*"|'[^']*'|[^>"'])*)>"""


def _attributes(text: str, tag: str) -> Header:
    found = re.search(_opening(tag), text, re.IGNORECASE)
    if not found:
        raise InputError(f"has no {tag} section")
    pairs = re.findall(r"""(\w+)\s*=\s*(["'])(.*?)\2""", found[1], re.DOTALL)
    return {name.lower(): value.strip() for name, _, value in pairs}


def _number(attributes: Header, name: str) -> float:
    try:
        value = fortran_float(attributes[name])
    except (KeyError, ValueError):
        value = np.nan
    if not 0 <= value < 1e5:
        raise InputError(f"has no valid {name}")
    return value


def _section(text: str, tag: str) -> str:
    found = re.search(rf"{_opening(tag)}([^<]*)</{re.escape(tag)}\s*>", text, re.IGNORECASE)
    if not found:
        raise InputError(f"has no complete {tag} section")
    return found[2]


def _lines(section: str) -> list[list[str]]:
    return [words for line in section.splitlines() if (words := line.split())]


def _values(text: str, tag: str, size: int) -> Array:
    return _floats(_section(text, tag).replace(",", " ").split(), tag, size)


def _floats(words: list[str], tag: str, size: int) -> Array:
    try:
        values = np.array([fortran_float(word) for word in words])
    except ValueError:
        raise InputError(f"{tag} holds text that is not a number") from None
    if len(values) != size:
        raise InputError(f"{tag} has {len(values)} values where {size} are declared")
    if not np.isfinite(values).all():
        raise InputError(f"{tag} is not finite")
    return values
