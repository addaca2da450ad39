"""The Kohn-Sham operator's compiled transforms, and its eigensolver against whole matrices."""

import numpy as np
import pytest

from pwafqmc.crystal.cell import Crystal
from pwafqmc.dft.bands import Bands
from pwafqmc.dft.eigensolver import lowest_states, starting_orbitals
from pwafqmc.planewave.basis import Basis
from pwafqmc.pseudo.library import load_pseudos

SKEWED = Crystal(
    ("Si", "C"),
    np.array([[0.3, 4.1, 4.4], [5.2, -0.2, 4.9], [4.3, 4.0, 0.5]]),
    np.array([[0] * 3, [0.27] * 3]),
)


def operator_and_potentials(ecut_ry, more_points, rows):
    basis = Basis.within_cutoff(SKEWED, ecut_ry, np.array([0.21, -0.4, 0.13]))
    grid = tuple(np.add(basis.alias_free_grid, more_points).tolist())
    potentials = np.random.default_rng(1).normal(size=(rows, np.prod(grid))) * [[3.0], [0.3]][:rows]
    return Bands(SKEWED, load_pseudos(["Si", "C"], {}), basis, grid), potentials


@pytest.mark.parametrize("more_points", [(0, 0, 0), (1, 1, 1), (3, 0, 1)], ids=["odd", "even", "mixed"])
@pytest.mark.parametrize("rows", [1, 2], ids=["lda", "meta-gga"])
@pytest.mark.parametrize("bands", [3, 8, 13])
def test_the_compiled_transforms_agree_with_numpy(more_points, rows, bands):
    operator, potentials = operator_and_potentials(20, more_points, rows)
    rng = np.random.default_rng(2)
    orbitals = rng.normal(size=(bands, len(operator.kinetic), 2)) @ [1, 1j]
    occupations = rng.uniform(size=bands)
    pairs = [
        (operator.apply(orbitals, potentials.astype(np.float32)), operator.apply(orbitals, potentials)),
        *zip(
            *(operator.densities(orbitals, occupations, rows, single) for single in (True, False)),
            strict=True,
        ),
    ]
    assert "_compiled" in vars(operator)
    for found, expected in pairs:
        np.testing.assert_allclose(found, expected, atol=1e-6 * np.abs(expected).max())


@pytest.mark.parametrize("ecut_ry", [3.5, 20], ids=["hardly more waves than bands", "many waves"])
@pytest.mark.parametrize(("kind", "tolerance"), [(np.complex64, 2e-5), (complex, 1e-8)])
def test_the_eigensolver_reaches_each_band_s_tolerance(ecut_ry, kind, tolerance):
    operator, potentials = operator_and_potentials(ecut_ry, (1, 0, 1), 1)
    matrix = operator.matrix(potentials, np.arange(len(operator.kinetic)))
    orbitals = starting_orbitals(operator, potentials, 9, operator.atomic_orbitals()).astype(kind)
    tolerances = np.append(np.full(7, tolerance), [1e-3, 1e-3])
    # One call gains at most the digits of single precision.
    for _ in range(1 + (kind is complex)):
        levels, orbitals = lowest_states(operator, potentials, orbitals, tolerances)
    assert orbitals.dtype == kind
    assert (np.linalg.norm(orbitals @ matrix.T - levels[:, None] * orbitals, axis=1) < 1.1 * tolerances).all()
    np.testing.assert_allclose(levels[:7], np.linalg.eigvalsh(matrix)[:7], atol=tolerance)
    np.testing.assert_allclose(orbitals[:7] @ orbitals.conj().T, np.eye(7, 9), atol=tolerance / 10)
