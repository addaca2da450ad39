"""The molecules, in the order in which they are computed. Nearly all are closed shells.

A length only places a curve: it is rounded, and no energy is compared with it.
"""

from dataclasses import dataclass

import numpy as np

from pwafqmc.pseudo.learnt import has_d_shell
from pwafqmc.support.arrays import Array
from pwafqmc.support.units import BOHR_IN_ANGSTROM

S_BLOCK_METALS = frozenset({"Li", "Be", "Na", "Mg", "K", "Ca"})
# An ionic crystal's bonds are about a fifth longer than its molecule's, so those curves reach further.
_COVALENT_SCALES, _IONIC_SCALES = (0.92, 1.0, 1.1), (0.92, 1.03, 1.2)

# Where the ligands are. Each shape keeps as many of a cube's symmetries as it can.
_SHAPES = {
    "pair": [(0, 0, 1)],
    "linear": [(0, 0, 1), (0, 0, -1)],
    "bent": [(0.79, 0, 0.61), (-0.79, 0, 0.61)],  # 105 degrees
    "square": [(1, 0, 1), (-1, 0, 1)],  # 90 degrees
    "planar": [(2, -1, -1), (-1, 2, -1), (-1, -1, 2)],
    "pyramid": [(1, -0.16, -0.16), (-0.16, 1, -0.16), (-0.16, -0.16, 1)],  # 106 degrees
    "corner": [(1, 0, 0), (0, 1, 0), (0, 0, 1)],  # 90 degrees
    "tetrahedron": [(1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1)],
}

# The centre, the ligand, the shape and the bond in Angstrom. Further columns are the lengths of hydrogens
# that cap the bond and do not stretch: one for ethane's shape, and two for acetylene's.
_TABLE = """
H H pair 0.74 | Li H pair 1.60 | B H pair 1.23 | Na H pair 1.89 | Al H pair 1.65 | Cl H pair 1.27
C H tetrahedron 1.09 | N H pyramid 1.01 | O H bent 0.96 | B H planar 1.19 | Mg H linear 1.70
Si H tetrahedron 1.48 | Al H planar 1.58 | P H corner 1.42 | N N pair 1.10 | C O pair 1.13
Li Li pair 2.67 | Li Cl pair 2.02 | Si O pair 1.51 | P N pair 1.49 | B Cl pair 1.72 | Na Cl pair 2.36
Mg O pair 1.78 1.69 0.95 | P P pair 1.89 | Al Cl pair 2.13 | Na Na pair 3.08 | Cl Cl pair 1.99
C C pair 1.53 1.09 | Si Si pair 2.34 1.48 | B N pair 1.65 1.11 | Na Li pair 2.89 | Si H square 1.51
O Li linear 1.61 | F H pair 0.92 | Li F pair 1.56 | B F pair 1.26 | Na F pair 1.93 | Al F pair 1.65
F F pair 1.41 | S H square 1.34 | C S pair 1.53 | Si S pair 1.93 | Mg S pair 2.14
Be H linear 1.33 | Be O pair 1.33 | Be F linear 1.37
He He pair 1.60 | Ne He pair 1.80 | Ne Ne pair 2.00 | Ar He pair 2.20 | Ar Ne pair 2.40 | Ar Ar pair 2.70

Ga H pair 1.66 | Ga H planar 1.56 | Ga F pair 1.77 | Ga Cl pair 2.20 | As H corner 1.51 | As N pair 1.62
As As pair 2.10 | Ge H tetrahedron 1.52 | Ge O pair 1.62 | Ge S pair 2.01 | Se H square 1.46 | C Se pair 1.68
Br H pair 1.41 | Li Br pair 2.17 | Br F pair 1.76 | Kr He pair 2.30 | Kr Ne pair 2.50

K H pair 2.24 | K F pair 2.17 | K Cl pair 2.67 | K Li pair 3.32
Ca H linear 2.04 | Ca S pair 2.32 | Ca F linear 2.01

Zn H linear 1.52 | Zn F linear 1.72 | Zn S pair 2.05 | Ti H tetrahedron 1.70 | Ti O bent 1.64
Cu H pair 1.46 | Cu F pair 1.74 | Cu Cl pair 2.05 | Cu Li pair 2.26
"""
# Manganese and nickel have no small closed shell that one determinant describes. These are high-spin states,
# and the last column is their number of unpaired electrons.
_OPEN_SHELLS = """
Mn H pair 1.72 6 | Mn H linear 1.69 5 | Mn F linear 1.79 5 | Ni H linear 1.54 2
"""
UNSEEN = ("MnF2",)  # these test the stored table, and have no part in its fit


@dataclass(frozen=True)
class Molecule:
    centre: str
    ligand: str
    shape: str
    length: float  # Bohr
    caps: tuple[float, ...] = ()  # Bohr
    unpaired: int = 0

    @property
    def bonds(self) -> int:
        """How many stretch together."""
        return len(_SHAPES[self.shape])

    @property
    def name(self) -> str:
        if self.caps:
            end = "H3" if len(self.caps) == 1 else "H"
            return f"{end}{self.centre}{self.ligand}{end}"
        if self.centre == self.ligand:
            return f"{self.centre}2"
        return f"{self.centre}{self.ligand}{self.bonds if self.bonds > 1 else ''}"

    @property
    def symbols(self) -> list[str]:
        return [self.centre, *[self.ligand] * self.bonds, *["H"] * (0, 6, 2)[len(self.caps)]]

    @property
    def ionic(self) -> bool:
        return bool(S_BLOCK_METALS & set(self.symbols))

    @property
    def has_d_shell(self) -> bool:
        return any(map(has_d_shell, self.symbols))

    @property
    def scales(self) -> tuple[float, ...]:
        return _IONIC_SCALES if self.ionic else _COVALENT_SCALES

    def positions(self, scale: float) -> Array:
        length = scale * self.length
        if len(self.caps) == 2:
            heights = [0.0, length, -self.caps[0], length + self.caps[1]]
            return np.outer(np.array(heights) - length / 2, [0, 0, 1])
        if self.caps:
            axis, *arms = _directions("tetrahedron")
            end = np.vstack([np.zeros(3), self.caps[0] * np.array(arms)]) - length / 2 * axis
            return np.vstack([end[0], -end[0], end[1:], -end[1:]])
        places = np.vstack([np.zeros(3), length * _directions(self.shape)])
        return places - places.mean(axis=0)


def _directions(shape: str) -> Array:
    arms = np.array(_SHAPES[shape], dtype=float)
    return arms / np.linalg.norm(arms, axis=1, keepdims=True)


def entries(table: str) -> list[list[str]]:
    return [entry.split() for line in table.splitlines() if line for entry in line.split("|")]


def _bohr(angstrom: str) -> float:
    return float(angstrom) / BOHR_IN_ANGSTROM


MOLECULES = {
    molecule.name: molecule
    for molecule in (
        *(Molecule(*row[:3], _bohr(row[3]), tuple(map(_bohr, row[4:]))) for row in entries(_TABLE)),
        *(Molecule(*row[:3], _bohr(row[3]), unpaired=int(row[4])) for row in entries(_OPEN_SHELLS)),
    )
}
