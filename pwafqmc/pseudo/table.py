"""The parameters of the embedded potentials. `docs/potentials.md` says how they were chosen."""

from dataclasses import replace

from pwafqmc.pseudo.recipe import Recipe
from pwafqmc.support.libxc import Semilocal

# The valence shells and the semicore shells that the accurate potential adds; then the radius in Bohr and
# the projectors for each l, of the accurate potential and of the soft one.
_TABLE = """
H  | 1s1          |         | 1.00 21   | 1.40 1
He | 1s2          |         | 1.15 21   | 1.60 1
Li | 2s1          | 1s2     | 1.30 22   | 2.60 1
Be | 2s2          | 1s2     | 1.35 22   | 2.10 1
B  | 2s2 2p1      |         | 1.25 221  | 1.90 11
C  | 2s2 2p2      |         | 1.20 221  | 1.75 11
N  | 2s2 2p3      |         | 1.30 221  | 1.55 11
O  | 2s2 2p4      |         | 1.45 221  | 1.55 11
F  | 2s2 2p5      |         | 1.50 221  | 1.60 11
Ne | 2s2 2p6      |         | 1.60 221  | 1.75 11
Na | 3s1          | 2s2 2p6 | 1.70 221  | 3.00 11
Mg | 3s2          | 2s2 2p6 | 1.65 221  | 2.60 11
Al | 3s2 3p1      |         | 1.85 222  | 2.40 11
Si | 3s2 3p2      |         | 1.80 222  | 2.20 11
P  | 3s2 3p3      |         | 1.70 222  | 2.10 11
S  | 3s2 3p4      |         | 1.60 222  | 2.00 11
Cl | 3s2 3p5      |         | 1.60 222  | 2.00 11
Ar | 3s2 3p6      |         | 1.60 222  | 2.00 11
K  | 4s1          | 3s2 3p6 | 1.80 222  | 3.80 111
Ca | 4s2          | 3s2 3p6 | 1.80 222  | 3.10 111
Sc | 3d1 4s2      | 3s2 3p6 | 1.80 222  | 2.70 111
Ti | 3d2 4s2      | 3s2 3p6 | 1.80 222  | 2.60 111
V  | 3d3 4s2      | 3s2 3p6 | 1.80 222  | 2.50 111
Cr | 3d5 4s1      | 3s2 3p6 | 1.80 222  | 2.45 111
Mn | 3d5 4s2      | 3s2 3p6 | 1.80 222  | 2.40 111
Fe | 3d6 4s2      | 3s2 3p6 | 1.80 222  | 2.40 111
Co | 3d7 4s2      | 3s2 3p6 | 1.80 222  | 2.40 111
Ni | 3d8 4s2      | 3s2 3p6 | 1.85 222  | 2.40 111
Cu | 3d10 4s1     | 3s2 3p6 | 1.95 222  | 2.40 111
Zn | 3d10 4s2     | 3s2 3p6 | 1.95 222  | 2.40 111
Ga | 4s2 4p1      | 3d10    | 2.05 222  | 2.50 11
Ge | 4s2 4p2      | 3d10    | 2.05 222  | 2.40 11
As | 4s2 4p3      |         | 2.00 222  | 2.30 11
Se | 4s2 4p4      |         | 2.00 222  | 2.20 11
Br | 4s2 4p5      |         | 2.00 222  | 2.20 11
Kr | 4s2 4p6      |         | 2.00 222  | 2.20 11
Rb | 5s1          | 4s2 4p6 | 2.00 2221 | 4.10 111
Sr | 5s2          | 4s2 4p6 | 2.00 2221 | 3.60 111
Y  | 4d1 5s2      | 4s2 4p6 | 1.90 2221 | 3.10 111
Zr | 4d2 5s2      | 4s2 4p6 | 1.90 2221 | 2.90 111
Nb | 4d4 5s1      | 4s2 4p6 | 1.80 2221 | 2.80 111
Mo | 4d5 5s1      | 4s2 4p6 | 1.80 2221 | 2.70 111
Tc | 4d5 5s2      | 4s2 4p6 | 1.80 2221 | 2.60 111
Ru | 4d7 5s1      | 4s2 4p6 | 1.80 2221 | 2.60 111
Rh | 4d8 5s1      | 4s2 4p6 | 1.80 2221 | 2.60 111
Pd | 4d9 5s1      | 4s2 4p6 | 1.80 2221 | 2.60 111
Ag | 4d10 5s1     | 4s2 4p6 | 1.80 2221 | 2.60 111
Cd | 4d10 5s2     | 4s2 4p6 | 1.80 2221 | 2.60 111
In | 5s2 5p1      | 4d10    | 2.20 2221 | 2.80 11
Sn | 5s2 5p2      | 4d10    | 2.20 2221 | 2.70 11
Sb | 5s2 5p3      | 4d10    | 2.20 2221 | 2.60 11
Te | 5s2 5p4      | 4d10    | 2.20 2221 | 2.50 11
I  | 5s2 5p5      |         | 2.20 2221 | 2.50 11
Xe | 5s2 5p6      |         | 2.20 2221 | 2.50 11
Cs | 6s1          | 5s2 5p6 | 2.20 2222 | 4.50 111
Ba | 6s2          | 5s2 5p6 | 2.20 2222 | 4.00 111
La | 5d1 6s2      | 5s2 5p6 4f0 | 2.10 2222 | 3.60 111
Hf | 5d2 6s2      | 5s2 5p6 | 2.10 2221 | 2.90 111
Ta | 5d3 6s2      | 5s2 5p6 | 2.10 2221 | 2.80 111
W  | 5d4 6s2      | 5s2 5p6 | 2.10 2221 | 2.70 111
Re | 5d5 6s2      | 5s2 5p6 | 2.00 2221 | 2.70 111
Os | 5d6 6s2      | 5s2 5p6 | 2.00 2221 | 2.60 111
Ir | 5d7 6s2      | 5s2 5p6 | 2.00 2221 | 2.60 111
Pt | 5d9 6s1      | 5s2 5p6 | 2.00 2221 | 2.60 111
Au | 5d10 6s1     | 5s2 5p6 | 2.00 2221 | 2.60 111
Hg | 5d10 6s2     | 5s2 5p6 | 2.00 2221 | 2.60 111
Tl | 6s2 6p1      | 5d10    | 2.30 2221 | 2.90 11
Pb | 6s2 6p2      | 5d10    | 2.30 2221 | 2.80 11
Bi | 6s2 6p3      | 5d10    | 2.30 2221 | 2.70 11
"""
_ROWS = {
    row[0]: row[1:] for line in _TABLE.strip().splitlines() if (row := [c.strip() for c in line.split("|")])
}
ELEMENTS = tuple(_ROWS)
# Where `benchmarks/potentials/oxides.py` finds the lattice constant over 0.2% off: by so many per cent.
LARGE_MISSES = {"He": 0.21, "Cu": 0.24}
# Their 2s and 2p shells are too hard for everyday use, yet freezing them shortens a bond by 0.1%.
WITH_A_DEEP_SHELL = ("Al", "Si", "P", "S", "Cl", "Ar")
_DEEP_RADIUS = 1.2


def accurate_recipe(element: str, functional: Semilocal) -> Recipe:
    valence, semicore, parameters, _ = _ROWS[element]
    return Recipe(element, functional, f"{semicore} {valence}".strip(), *_parsed(parameters), soft=False)


def deep_recipe(element: str, functional: Semilocal) -> Recipe:
    usual = accurate_recipe(element, functional)
    return replace(usual, configuration=f"2s2 2p6 {usual.configuration}", radius=_DEEP_RADIUS)


def soft_recipe(element: str) -> Recipe:
    valence, _, _, parameters = _ROWS[element]
    return Recipe(element, "pbe", valence, *_parsed(parameters), soft=True)


def _parsed(parameters: str) -> tuple[float, tuple[int, ...]]:
    radius, projectors = parameters.split()
    return float(radius), tuple(map(int, projectors))
