"""A molecule's curves, put together from the stored stages.

exact core = [Hartree-Fock in QZ + MP2 carried from TZ and QZ to the limit + CCSD(T) less MP2 in TZ]
             with all electrons, less the same on the soft potentials
target = exact core - [r2SCAN on the accurate or deep potentials - r2SCAN on the soft ones]
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from calibration.molecules import MOLECULES, UNSEEN, Molecule
from calibration.records import Records, Stage
from pwafqmc.support.arrays import Array

R2SCAN, SMALL_MP2, LARGE_MP2 = Stage("r2scan", 4), Stage("mp2", 3), Stage("mp2", 4)
SMALL_CLUSTER, LARGE_CLUSTER = Stage("ccsd(t)", 2), Stage("ccsd(t)", 3)
# With all electrons. Beyond it CCSD(T) is no reference for a 3d compound (Jiang and others, JCTC 8, 460).
_LARGEST_T1 = 0.05
_LARGEST_JUMP = 0.05  # Ha, along a curve, of what Hartree-Fock gains in the larger basis


def plan(molecule: Molecule) -> list[tuple[float, Stage]]:
    """The dearest stage skips the middle geometry, where what it adds to the smaller is interpolated.

    With a d shell it is left out. It adds under 0.2% to the bonds of ZnH2 and ZnS.
    """
    everywhere = [
        (s, stage) for stage in (SMALL_CLUSTER, R2SCAN, SMALL_MP2, LARGE_MP2) for s in molecule.scales
    ]
    return everywhere + [(scale, LARGE_CLUSTER) for scale in molecule.scales[::2] if not molecule.has_d_shell]


def basis_limit(small: Any, large: Any, cardinal: int) -> Any:
    """Of a correlation energy whose error falls as X^-3. `cardinal` is the larger basis's X."""
    return large + (large - small) / ((cardinal / (cardinal - 1)) ** 3 - 1)


@dataclass(frozen=True, eq=False)
class Curve:
    molecule: Molecule
    records: Records

    def rows(self, stage: Stage, every: int = 1) -> list[Any]:
        return [self.records.get(self.molecule, scale, stage) for scale in self.molecule.scales[::every]]

    def core(self, stage: Stage, method: str, kind: str = "all", every: int = 1) -> Array:
        """A Hamiltonian's energy less the soft one's, at every geometry or at the outer two."""
        return np.array([row[kind][method] - row["soft"][method] for row in self.rows(stage, every)])

    def beyond_mp2(self, stage: Stage, every: int = 1) -> Array:
        return self.core(stage, "ccsd(t)", every=every) - self.core(stage, "mp2", every=every)

    def target(self, kind: str) -> Array:
        second = basis_limit(self.core(SMALL_MP2, "mp2"), self.core(LARGE_MP2, "mp2"), LARGE_MP2.cardinal)
        small, inverse = self.beyond_mp2(SMALL_CLUSTER), -1 / np.array(self.molecule.scales)
        best = SMALL_CLUSTER if self.molecule.has_d_shell else LARGE_CLUSTER
        added = np.interp(inverse, inverse[::2], self.beyond_mp2(best, 2) - small[::2])
        return self.core(LARGE_MP2, "hf") + second + small + added - self.core(R2SCAN, "r2scan", kind)

    @property
    def is_trusted(self) -> bool:
        """Whether one determinant describes it, and Hartree-Fock found that state at every point."""
        small, large = self.rows(SMALL_CLUSTER), self.rows(LARGE_MP2)
        gains = [
            [a[k]["hf"] - b[k]["hf"] for k in ("all", "soft")] for a, b in zip(small, large, strict=True)
        ]
        keeps_its_state = np.ptp(gains, axis=0).max() < _LARGEST_JUMP
        return bool(keeps_its_state and max(row["all"]["t1"] for row in small) <= _LARGEST_T1)

    @property
    def stiffness(self) -> float:
        """d2E/ds2 at the scale s = 1, from r2SCAN with all electrons as a parabola in 1 - 1/s."""
        energies = [row["all"]["r2scan"] for row in self.rows(R2SCAN)]
        return float(2 * self._parabola(np.array(energies))[0])

    def shift(self, energies: Array) -> Any:
        """By how many per cent these energies, one row for each geometry, lengthen the bond."""
        return -100 * self._parabola(energies)[1] / self.stiffness

    def mean_shift(self, outer: Array) -> Any:
        """The same for their mean slope between the outer two geometries."""
        scales = self.molecule.scales
        return -100 * (outer[-1] - outer[0]) / (1 / scales[0] - 1 / scales[-1]) / self.stiffness

    def segment_shifts(self, energies: Array) -> Array:
        """The same for the slope between each two neighbouring geometries."""
        steps = np.diff(-1 / np.array(self.molecule.scales))
        return (-100 * np.diff(energies, axis=0).T / steps / self.stiffness).T

    def _parabola(self, energies: Array) -> Array:
        return np.polyfit(1 - 1 / np.array(self.molecule.scales), energies - energies[0], 2)


def finished_curves(records: Records) -> list[Curve]:
    return [
        Curve(molecule, records)
        for molecule in MOLECULES.values()
        if molecule.name not in UNSEEN and all(records.get(molecule, *step) for step in plan(molecule))
    ]
