"""What a DFT calculation is given, and what it returns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.fft import next_fast_len

from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.kpoints import KPointSet
from pwafqmc.dft.occupations import SMEARING
from pwafqmc.planewave.basis import Basis
from pwafqmc.planewave.derivatives import Derivatives
from pwafqmc.pseudo.library import Pseudos
from pwafqmc.support.arrays import Array


@dataclass(frozen=True, eq=False)
class WarmStart:
    """The density less the free atoms' densities. It changes little when the atoms move."""

    miller: Array
    bonding_density: Array  # for a meta-GGA, a second row holds the same of tau
    # Too large for a file, these serve the next calculation of the same process.
    states: Sequence[tuple[Basis, Array]] = field(default=(), metadata={"stored": False})
    magnetisation: Array | None = None  # the same rows for up less down
    smeared: bool = False


@dataclass(frozen=True, eq=False)
class GroundState:
    derivatives: Derivatives
    bases: Sequence[Basis]
    orbitals: Sequence[Array]  # for each spin and k-point, (bands, plane waves), with some empty bands
    levels: Array  # (spins x k-points, bands)
    band_overlap: float  # negative if there is a gap, and infinite if occupations were smeared
    warm_start: WarmStart
    iterations: int
    moments: Array | None = None  # of the atoms, with spin
    fallback: str | None = None  # its name in `fallbacks.py`, if the usual loop failed
    forced_smearing: float = 0.0  # Ha: the width, if a fallback imposed it whatever the bands' gap

    @property
    def smeared(self) -> bool:
        return self.band_overlap == np.inf


def count_electrons(crystal: Crystal, pseudos: Pseudos) -> int:
    return round(sum(pseudos[symbol].valence for symbol in crystal.symbols))


@dataclass(frozen=True, eq=False)
class Discretisation:
    """The plane waves and k-points of a calculation. Finite differences in strain reuse one unchanged."""

    kpoints: KPointSet
    bases: Sequence[Basis]
    transfers: Basis  # the density's plane waves
    grid: tuple[int, ...]
    smearing: float = SMEARING  # Ha, if the bands have no gap
    always_smeared: bool = False  # a few k-points can miss a metal's Fermi surface
    # These two count where the crystal has moments, and so is spin-polarised.
    total_moment: float | None = None  # None: free
    hubbard: float = 0.0  # Ha
    copies: int = 1  # of the crystal, in the simulation cell that the k-points stand for; KZK needs it
    whole_bands: bool = False  # whether the same bands are filled at every k-point, even without a gap

    @classmethod
    def within_cutoff(cls, crystal: Crystal, ecut_ry: float, kpoints: KPointSet) -> Discretisation:
        bases = [Basis.within_cutoff(crystal, ecut_ry, point) for point in kpoints.points]
        # The grid's Nyquist planes lie outside the density's sphere, as in ABINIT. Exchange-correlation
        # depends slightly on the grid, so codes agree closely only if they share this rule.
        nyquist = np.floor(np.sqrt(ecut_ry) * np.linalg.norm(crystal.cell, axis=1) / np.pi).astype(int) + 1
        grid = tuple(next_fast_len(2 * int(index), real=True) for index in nyquist)
        return cls(kpoints, bases, Basis.within_cutoff(crystal, 4 * ecut_ry), grid)
