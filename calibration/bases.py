"""Gaussian bases, indexed by the cardinal number X of the cc-pwCVXZ set that polarises them.

A dense basis is even-tempered in the occupied l, and serves all electrons and every potential alike. A lean
one is small enough for CCSD(T). Hydrogen next to a heavier atom takes the set below.

A soft potential's 3d shell peaks twice as far out as the real one, so published sets cannot correlate it.
"""

from functools import cache
from itertools import pairwise
from math import ceil
from typing import Any

import numpy as np
from ase.data import atomic_numbers
from pyscf import gto

from calibration.molecules import S_BLOCK_METALS, Molecule
from pwafqmc.pseudo.learnt import has_d_shell
from pwafqmc.pseudo.table import soft_recipe

Shells = list[Any]  # in PySCF's format

_LETTERS = {2: "d", 3: "t", 4: "q", 5: "5"}
_RATIO, _KNEE, _GROWTH = 1.9, 50.0, 1.12  # above the knee each ratio is larger than the last
_FINE_RATIO, _FINE_FROM = 1.55, 0.5  # between this exponent and the knee
_TIGHTEST = (2000.0, 8.0, 0.8)  # exponents over Z^2, for each l
_DIFFUSE = 2.8  # an anion's extra exponent is this much below the last
_SOFT_SPAN = 35.0  # of the exponents of a soft potential's lean basis
_SOFT_POLARISATION = 6.0  # tighter functions correlate only a core
_DENSE_GAP, _LEAN_GAP = 3.0, 5.2  # the largest ratio of a metal's neighbouring polarising exponents
# For a soft d shell, with exponents times the potential's squared radius. First those of f, g and h by the
# cardinal number. Then the tightest exponent of s, p and d, each with the largest ratio of neighbours.
_SOFT_D_POLARISATION = {2: [[5.8]], 3: [[3.2, 8.6], [6.9]], 4: [[2.0, 4.9, 11.5], [4.0, 9.8], [8.1]]}
_SOFT_D_LEAN, _SOFT_D_DENSE = ((8.1, 3.7), (9.2, 3.7), (20.0, 1.9)), ((8.1, 1.9), (9.2, 1.9), (35.0, 1.6))


def dense_basis(molecule: Molecule, cardinal: int, fine: bool = False) -> dict[str, Shells]:
    """`fine` is for the accurate and deep potentials, whose orbitals have a sharp edge."""
    return {symbol: _dense(symbol, *_needs(molecule, symbol, cardinal), fine) for symbol in molecule.symbols}


def lean_basis(molecule: Molecule, cardinal: int, soft: bool) -> dict[str, Shells]:
    basis = {symbol: _lean(symbol, *_needs(molecule, symbol, cardinal), soft) for symbol in molecule.symbols}
    return with_soft_d_shells(basis, cardinal, dense=False) if soft else basis


def with_soft_d_shells(basis: dict[str, Shells], cardinal: int, dense: bool) -> dict[str, Shells]:
    return {s: _soft_d(s, cardinal, dense) if has_d_shell(s) else shells for s, shells in basis.items()}


def auxiliary_basis(symbol: str, shells: Shells) -> Shells:
    """Even-tempered over the products of an occupied orbital with any function."""
    outermost = [[ell, min(rows)] for ell, *rows in shells]
    number, exponents = atomic_numbers[symbol], _by_momentum(outermost)
    occupied, highest, fitting = _highest_occupied(symbol), max(exponents), []
    for ell in range(highest + max(occupied, 1) + 1):
        partner = exponents[min(max(ell - max(occupied, 1), 0), highest)]
        low = 1.6 * min(partner) if ell < 3 else min(partner) + min(exponents[0])
        if ell <= 2 * occupied:
            high = number**2 * (60.0, 6.0, 2.0, 0.3, 0.3)[ell]
        else:
            high = 1.5 * min(max(partner), max(exponents[occupied + 1]))
        fitting += _primitives(ell, _tempered(low, high, 2.0 if ell < 3 else 2.3))
    return fitting


def _needs(molecule: Molecule, symbol: str, cardinal: int) -> tuple[int, bool]:
    """The atom's own cardinal number, and whether it needs diffuse functions."""
    lowered = symbol == "H" and set(molecule.symbols) != {"H"}
    anion = molecule.ionic and symbol not in S_BLOCK_METALS
    return max(cardinal - lowered, 2), anion or symbol in ("He", "Ne", "Ar", "Kr")


def _highest_occupied(symbol: str) -> int:
    number = atomic_numbers[symbol]
    return (number > 2) + (number > 20)


def _dense(symbol: str, cardinal: int, diffuse: bool, fine: bool) -> Shells:
    number, occupied, shells = atomic_numbers[symbol], _highest_occupied(symbol), []
    outermost = _by_momentum(_published(symbol, 3)[1])
    for ell in range(occupied + 1):
        low = min(outermost[ell]) / (_DIFFUSE if diffuse else 1.4)
        shells += _primitives(ell, _tempered(low, _TIGHTEST[ell] * number**2, _RATIO, fine))
    for ell, exponents in _by_momentum(_published(symbol, cardinal)[1]).items():
        if ell > occupied:
            extra = [min(exponents) / _DIFFUSE] if diffuse and ell <= occupied + 2 else []
            shells += _primitives(ell, _without_gaps(symbol, exponents, _DENSE_GAP) + extra)
    return shells


def _lean(symbol: str, cardinal: int, diffuse: bool, soft: bool) -> Shells:
    contracted, free = _published(symbol, cardinal)
    shells, occupied = [] if soft else list(contracted), _highest_occupied(symbol)
    for ell, exponents in _by_momentum(free).items():
        low = min(exponents)
        if ell > occupied:
            exponents = _without_gaps(symbol, exponents, _LEAN_GAP)
        if soft and ell <= occupied:
            exponents = list(np.geomspace(low, _SOFT_SPAN * low, cardinal + 2))
        elif soft:
            exponents = [each for each in exponents if each < _SOFT_POLARISATION * max(low, 1.0)]
        shells += _primitives(ell, exponents + [low / _DIFFUSE] * (diffuse and ell <= occupied + 1))
    return shells


def _soft_d(symbol: str, cardinal: int, dense: bool) -> Shells:
    scale, outermost = soft_recipe(symbol).radius ** -2, _by_momentum(_published(symbol, 3)[1])
    shells = []
    for ell, (tightest, ratio) in enumerate(_SOFT_D_DENSE if dense else _SOFT_D_LEAN):
        low, high = min(outermost[ell]), scale * tightest
        count = ceil(np.log(high / low) / np.log(ratio)) + 1
        shells += _primitives(ell, list(np.geomspace(low, high, count)))
    for ell, relative in enumerate(_SOFT_D_POLARISATION[cardinal], 3):
        shells += _primitives(ell, [scale * each for each in relative])
    return shells


def _without_gaps(symbol: str, exponents: list[float], ratio: float) -> list[float]:
    """An s-block metal's sets have nothing between core and valence, which is where a neighbour lies."""
    if symbol not in S_BLOCK_METALS:
        return exponents
    filled = [max(exponents)]
    for low, high in pairwise(sorted(exponents)):
        filled += list(np.geomspace(low, high, ceil(np.log(high / low) / np.log(ratio)), endpoint=False))
    return filled


@cache
def _published(symbol: str, cardinal: int) -> tuple[Shells, Shells]:
    """The contracted functions of a relativistic set, and the single Gaussians of a core-valence set."""
    number, size = atomic_numbers[symbol], f"{_LETTERS[cardinal]}z"
    relativistic, correlating = f"cc-pv{size}-dk", f"cc-pwcv{size}"
    if number <= 2:
        correlating = f"cc-pv{size}"
    elif symbol in ("K", "Ca"):
        relativistic = correlating = f"cc-pwcv{size}-x2c"
    elif symbol in S_BLOCK_METALS:
        correlating = f"cc-pcv{size}"
    elif number > 30:
        correlating += "-pp"
    elif number > 20:
        relativistic = correlating = f"cc-pwcv{size}-dk"
    return (
        [shell for shell in _segments(relativistic, symbol) if len(shell) > 2],
        [shell for shell in _segments(correlating, symbol) if len(shell) == 2],
    )


def _segments(name: str, symbol: str) -> Shells:
    """One shell for each function, with only the Gaussians that it holds."""
    return [
        [ell, *([row[0], row[column]] for row in rows if row[column])]
        for ell, *rows in gto.load(name, symbol)
        for column in range(1, len(rows[0]))
    ]


def _by_momentum(shells: Shells) -> dict[int, list[float]]:
    momenta = sorted({shell[0] for shell in shells})
    return {ell: [shell[1][0] for shell in shells if shell[0] == ell] for ell in momenta}


def _tempered(low: float, high: float, ratio: float, fine: bool = False) -> list[float]:
    exponents = [low]
    while exponents[-1] < high:
        ratio *= _GROWTH if exponents[-1] > _KNEE else 1.0
        closer = fine and _FINE_FROM < exponents[-1] < _KNEE
        exponents.append(exponents[-1] * (_FINE_RATIO if closer else ratio))
    return exponents


def _primitives(ell: int, exponents: list[float]) -> Shells:
    return [[ell, [float(exponent), 1.0]] for exponent in sorted(exponents, reverse=True)]
