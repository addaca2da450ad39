"""What DFT's compiled transforms save, and real arithmetic about a centre of inversion."""

from collections.abc import Callable, Iterator
from unittest.mock import patch

import numpy as np
from ase.build import bulk

from benchmarks.cases import Row, best_seconds
from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.symmetry import find_space_group
from pwafqmc.dft.bands import Bands
from pwafqmc.dft.scf import ground_state
from pwafqmc.planewave.inversion import Inversion
from pwafqmc.pseudo.library import load_pseudos
from pwafqmc.rpa.energy import solve_rpa, waves_of
from pwafqmc.rpa.mesh import Mesh
from pwafqmc.rpa.truncation import Edge, Truncation


def _complex_seconds(action: Callable[[], object]) -> float:
    with patch.object(Inversion, "of", lambda *_: None):
        return best_seconds(action)


def of_dft_and_rpa() -> Iterator[Row]:
    crystal = Crystal.from_atoms(bulk("NaCl", "rocksalt", a=5.6, cubic=True))
    pseudos, unit = load_pseudos(crystal.symbols, {}, "embedded:soft"), np.eye(3, dtype=int)
    mesh = Mesh(unit, np.full(3, 0.25), find_space_group(crystal))

    def dft() -> None:
        ground_state(crystal, pseudos, waves_of(crystal, mesh, 40))

    def rpa() -> None:
        solve_rpa(crystal, pseudos, mesh, waves_of(crystal, mesh, 12), [Truncation(Edge(3.5), averaged=True)])

    real, compiled = best_seconds(dft), _complex_seconds(dft)
    with patch.object(Bands, "_pays_to_compile", lambda *_: False):
        plain = _complex_seconds(dft)
    yield Row(
        "LDA of eight-atom NaCl at 40 Ry, against NumPy's transforms and complex arithmetic",
        f"{plain / compiled:.1f} times faster with compiled transforms, and {plain / real:.1f} if also real",
    )
    yield Row(
        "RPA of the same cell at 12 Ry, real against complex",
        f"{_complex_seconds(rpa) / best_seconds(rpa):.1f} times faster",
    )
