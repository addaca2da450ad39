"""How each soft potential acts in a many-body calculation, in the terms of r2SCAN.

A soft potential V is exact in DFT. Coupled cluster on it behaves as r2SCAN does on V - v, to first order in

    v = sum_l shift_l sum_{i, m} |beta_i Y_lm> <beta_i Y_lm|
        + height exp(-r^2 / width^2) + outer exp(-r^2 / (WIDER width)^2)

The beta are the potential's own projectors, so v costs nothing. Only a 3d metal has the last part, which
reaches its neighbours. The repository's `calibration` package fits the numbers, and writes `learnt.json`.
"""

import json
from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from functools import cache, lru_cache
from pathlib import Path
from typing import Any, Self

import numpy as np

from pwafqmc.pseudo.potential import Pseudopotential
from pwafqmc.pseudo.table import ELEMENTS, soft_recipe

TABLE = Path(__file__).with_name("learnt.json")
_LINEAR = 0.05  # Ha; the second order then moves a bond by under a tenth of the term
WIDER = 5 / 3  # which makes the outer Gaussian as wide as the soft potential's radius


@dataclass(frozen=True)
class Shift:
    """v of one element, in Ha and Bohr."""

    width: float
    height: float
    s: float = 0.0
    p: float = 0.0
    d: float = 0.0
    outer: float = 0.0

    @classmethod
    def of(cls, element: str, deep: bool = False) -> Self | None:
        """`deep` is for a core correction with the deep shell, which leaves less to learn."""
        row = _rows(deep).get(element, {})
        values = {each.name: row[each.name] for each in fields(cls) if each.name in row}
        return cls(**values) if values else None

    @property
    def size(self) -> float:
        return max(map(abs, (self.height, self.s, self.p, self.d, self.outer)))


@lru_cache(maxsize=64)
def lowered(soft: Pseudopotential, shift: Shift, share: float = 1.0) -> Pseudopotential:
    """V - share v"""
    by_momentum = share * np.array([shift.s, shift.p, shift.d])
    squares = (soft.radii / shift.width) ** 2
    local = shift.height * np.exp(-squares) + shift.outer * np.exp(-squares / WIDER**2)
    return replace(
        soft,
        local=soft.local - share * local,
        couplings=soft.couplings - np.diag(by_momentum[list(soft.angular_momenta)]),
    )


def linear_share(shifts: Iterable[Shift]) -> float:
    """The part of v that still acts to first order, which is how it was fitted."""
    return _LINEAR / max([_LINEAR, *(shift.size for shift in shifts)])


def has_d_shell(element: str) -> bool:
    """Whether its soft potential has one in the valence. Smoothing it makes v several times as large."""
    return any(shell.ell == 2 for shell in soft_recipe(element).valence)


def calibrated_like(element: str) -> str | None:
    """The element itself if the table has it, or else the last one of its group that it has."""

    def group(symbol: str) -> tuple[int, bool]:
        return soft_recipe(symbol).electrons, has_d_shell(symbol)

    lighter = ELEMENTS[ELEMENTS.index(element) :: -1]
    return next((each for each in lighter if each in _rows(False) and group(each) == group(element)), None)


def bond_miss(element: str, deep: bool, shifted: bool) -> float:
    """The strain by which the core correction misses coupled cluster in this element's molecules.

    With the shift, each molecule was left out of the fit, and a 3d metal's crystals count too.
    """
    like = calibrated_like(element)
    return float(_rows(deep)[like]["held_out" if shifted else "r2scan"]) / 100 if like else 0.0


@cache
def _rows(deep: bool) -> dict[str, dict[str, Any]]:
    return dict(json.loads(TABLE.read_text())["deep" if deep else "accurate"]["elements"])
