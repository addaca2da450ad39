"""Norm-conserving potentials in Quantum ESPRESSO's UPF format, version 2.

Real files are often not well-formed XML (free text in PP_INFO, text after the closing tag),
so sections are found by their tags.
"""

import hashlib
import re

import numpy as np

from pwafqmc.arrays import Array
from pwafqmc.errors import InputError
from pwafqmc.pseudo.potential import MAX_ANGULAR_MOMENTUM, Pseudopotential
from pwafqmc.units import RYDBERG_IN_HARTREE

# Beyond this radius V_loc + Z/r is rounding noise, which r^2 amplifies. Quantum ESPRESSO cuts there too.
_LARGEST_RADIUS = 10.0


def parse_upf(text: str) -> Pseudopotential:
    body = re.sub(r"<PP_INFO\b.*?</PP_INFO\s*>|<!--.*?-->", "", text, flags=re.DOTALL | re.IGNORECASE)
    header = _attributes(body, "PP_HEADER")
    if not header:
        raise InputError("is UPF version 1, which is not supported: convert it with upfconv.x")
    _refuse_unsupported(header)
    size = int(_number(header, "mesh_size"))
    radii = _values(body, "PP_R", size)
    if size < 5 or (np.diff(radii) <= 0).any():
        raise InputError("PP_R is not an increasing mesh")
    count = int(_number(header, "number_of_proj"))
    momenta, projectors = [], np.zeros((count, size))
    for index in range(count):
        tag = f"PP_BETA.{index + 1}"
        momenta.append(int(_number(_attributes(body, tag), "angular_momentum")))
        projectors[index] = _values(body, tag, size)
    if any(not 0 <= ell <= MAX_ANGULAR_MOMENTUM for ell in momenta):
        raise InputError(f"has projectors beyond l = {MAX_ANGULAR_MOMENTUM}")
    couplings = _values(body, "PP_DIJ", count**2).reshape(count, count) if count else np.zeros((0, 0))
    if not np.allclose(couplings, couplings.T):
        raise InputError("PP_DIJ is not symmetric")

    # Simpson's rule needs an odd number of points.
    kept = min(int(np.searchsorted(radii, _LARGEST_RADIUS, side="right")) + 1, size)
    kept -= 1 - kept % 2
    simpson = np.where(np.arange(kept) % 2, 4.0, 2.0)
    simpson[[0, -1]] = 1.0
    return Pseudopotential(
        element=header.get("element", "").capitalize(),
        valence=_number(header, "z_valence"),
        digest=hashlib.sha256(text.encode()).hexdigest(),
        radii=radii[:kept],
        weights=simpson * _values(body, "PP_RAB", size)[:kept] / 3,
        local=_values(body, "PP_LOCAL", size)[:kept] * RYDBERG_IN_HARTREE,
        angular_momenta=tuple(momenta),
        projectors=projectors[:, :kept],
        couplings=couplings * RYDBERG_IN_HARTREE,
    )


def _refuse_unsupported(header: dict[str, str]) -> None:
    def flag(name: str) -> bool:
        return header.get(name, "F").strip(".").upper().startswith("T")

    kind = header.get("pseudo_type", "NC").upper()
    if flag("is_paw") or kind == "PAW":
        raise InputError("is a PAW dataset; only norm-conserving potentials are supported")
    if flag("is_ultrasoft") or kind.startswith("US"):
        raise InputError("is ultrasoft; only norm-conserving potentials are supported")
    if flag("has_so"):
        raise InputError("has spin-orbit coupling; use the scalar-relativistic version")
    if flag("is_coulomb"):
        raise InputError("is a bare Coulomb potential, which is not supported")
    if flag("core_correction"):
        raise InputError("has a nonlinear core correction, which AFQMC has no place for; use one without")


def _opening(tag: str) -> str:
    return rf"""<{re.escape(tag)}(?=[\s/>])((?:"[^"]*"|'[^']*'|[^>"'])*)>"""


def _attributes(text: str, tag: str) -> dict[str, str]:
    found = re.search(_opening(tag), text, re.IGNORECASE)
    if not found:
        raise InputError(f"has no {tag} section")
    pairs = re.findall(r"""(\w+)\s*=\s*(["'])(.*?)\2""", found[1], re.DOTALL)
    return {name.lower(): value.strip() for name, _, value in pairs}


def _fortran_float(word: str) -> float:
    # Fortran writes 1.0D-3, and drops the letter from a three-digit exponent: 1.0-100.
    return float(re.sub(r"(?<=\d)(?:[dD]|(?=[+-]\d{3}$))", "e", word))


def _number(attributes: dict[str, str], name: str) -> float:
    try:
        value = _fortran_float(attributes[name])
    except (KeyError, ValueError):
        value = np.nan
    if not 0 <= value < 1e6:
        raise InputError(f"has no valid {name} attribute")
    return value


def _values(text: str, tag: str, size: int) -> Array:
    found = re.search(rf"{_opening(tag)}([^<]*)</{re.escape(tag)}\s*>", text, re.IGNORECASE)
    if not found:
        raise InputError(f"has no complete {tag} section")
    try:
        values = np.array([_fortran_float(word) for word in found[2].replace(",", " ").split()])
    except ValueError:
        raise InputError(f"{tag} holds text that is not a number") from None
    if len(values) != size:
        raise InputError(f"{tag} has {len(values)} values where {size} are declared")
    if not np.isfinite(values).all():
        raise InputError(f"{tag} is not finite")
    return values
