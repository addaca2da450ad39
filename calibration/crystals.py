"""Small cubic crystals of the 3d metals. They give each the many neighbours that no small molecule has.

Many do not exist in nature. They are chosen so that whole bands are filled, and a lattice constant only
places the calculation near the minimum.
"""

from dataclasses import dataclass, replace

import numpy as np
from ase.build import bulk
from ase.formula import Formula

from calibration.molecules import entries
from pwafqmc.crystal.cell import Crystal

# The formula, which starts with the metal; the structure; a in Angstrom; and the unpaired electrons.
_TABLE = """
ScN rocksalt 4.50 0 | TiC rocksalt 4.33 0 | TiO2 fluorite 4.80 0 | VO rocksalt 4.35 3
CrN rocksalt 4.17 3 | CrC zincblende 4.28 2 | MnO zincblende 4.75 5 | MnC rocksalt 4.05 3
FeO rocksalt 4.00 0 | FeN rocksalt 4.25 5 | FeSi cesiumchloride 2.76 0
CoO zincblende 4.55 3 | CoN rocksalt 3.99 0 | CoAl cesiumchloride 2.84 0
NiC rocksalt 4.03 0 | NiF2 fluorite 4.75 2 | NiBe cesiumchloride 2.60 0 | Ni fcc 3.48 0
CuF rocksalt 4.40 0 | CuH rocksalt 3.86 0 | CuLi cesiumchloride 2.90 0 | CuAl cesiumchloride 2.97 0
ZnO rocksalt 4.27 0 | ZnO zincblende 4.57 0 | Zn fcc 3.88 0
"""
# These test the stored table, and have no part in its fit.
_UNSEEN = "Cu fcc 3.59 0 | NiO rocksalt 4.18 2 | MnO rocksalt 4.45 5"
_DOUBLED = np.array([[1, 1, 0], [1, 0, 1], [0, 1, 1]])


@dataclass(frozen=True)
class Solid:
    formula: str
    structure: str
    a: float
    unpaired: int

    @property
    def name(self) -> str:
        return f"{self.formula} {self.structure}"

    @property
    def metal(self) -> str:
        return str(next(iter(Formula(self.formula))))

    def crystal(self) -> Crystal:
        """It is a ferromagnet if it has moments. Copper is doubled, for an even number of electrons."""
        crystal = Crystal.from_atoms(bulk(self.formula, self.structure, a=self.a))
        moments = np.array([float(self.unpaired * (symbol == self.metal)) for symbol in crystal.symbols])
        crystal = replace(crystal, moments=moments if self.unpaired else None)
        return crystal.repeated(_DOUBLED) if self.formula == "Cu" else crystal


def _solids(table: str) -> dict[str, Solid]:
    rows = entries(table)
    solids = (Solid(formula, structure, float(a), int(unpaired)) for formula, structure, a, unpaired in rows)
    return {solid.name: solid for solid in solids}


FITTED, UNSEEN = _solids(_TABLE), _solids(_UNSEEN)
SOLIDS = FITTED | UNSEEN
