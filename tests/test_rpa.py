"""RPA against formulas that share none of its code, and against its own energies."""

from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pytest
from ase.build import bulk

from pwafqmc.afqmc.hamiltonian import Hamiltonian
from pwafqmc.afqmc.local_energy import hartree_fock
from pwafqmc.afqmc.trial import lda_trial
from pwafqmc.crystal.cell import Crystal, width_of
from pwafqmc.crystal.kpoints import KPointSet, rotations_of_supercell
from pwafqmc.crystal.meshes import wide_mesh
from pwafqmc.crystal.symmetry import SpaceGroup, find_space_group
from pwafqmc.dft.kohn_sham import KohnSham
from pwafqmc.dft.states import Discretisation
from pwafqmc.pseudo.library import load_pseudos
from pwafqmc.rpa.energy import solve_rpa, waves_of
from pwafqmc.rpa.frequencies import frequency_grid
from pwafqmc.rpa.mesh import Mesh
from pwafqmc.rpa.truncation import Edge, Truncation
from pwafqmc.support.parallel import thread_pool
from tests.diagonalisation import pair_interaction

UNIT = np.eye(3, dtype=int)
SILICON = Crystal.from_atoms(bulk("Si", a=5.42))
SKEWED = SILICON.deformed(0.04 * np.random.default_rng(1).normal(size=12))
MAGNET = replace(SKEWED, moments=np.ones(2))
PSEUDOS = load_pseudos(["Si"], {}, "gth")
GENERAL = np.array([0.1, 0.2, 0.3])
EDGE = Edge(2.0, 0.9)
KINDS = [Truncation(Edge(2.6)), Truncation(EDGE, EDGE), Truncation(EDGE, EDGE, False, averaged=True)]


def solve(crystal, supercell, twist, truncations, ecut_ry=3.5, group=None, reference=None, **options):
    reference = reference or crystal
    mesh = Mesh(supercell, np.array(twist), group or find_space_group(reference))
    waves = waves_of(reference, mesh, ecut_ry, None if crystal.moments is None else 2.0)
    options = {"double": True, "reference": reference, **options}
    found = solve_rpa(crystal, PSEUDOS, mesh, waves, truncations, **options)
    return np.array([found.hartree_fock, *found.correlations])


def particle_hole_matrices(crystal, ecut_ry):
    """The gaps, and the direct interaction's blocks A and B, from the pair interaction of plane waves."""
    waves = waves_of(crystal, mesh := Mesh(UNIT, GENERAL, SpaceGroup.trivial()), ecut_ry, 2.0)
    state, basis = solve_rpa(crystal, PSEUDOS, mesh, waves, [], double=True, slopes=False).lda, waves.bases[0]
    with thread_pool(1) as pool:
        system = KohnSham(crystal, PSEUDOS, waves, "lda", pool)
    potentials = system.potentials(system.starting_density(state.warm_start), np.zeros(0))
    gaps, pairs, size = [], [], len(basis)
    for potential, filled in zip(
        potentials[[0, -1]], (4, 4) if crystal.moments is None else (5, 3), strict=True
    ):
        levels, columns = np.linalg.eigh(system.operators[0].matrix(potential, np.arange(size)))
        gaps.append((levels[filled:] - levels[:filled, None]).ravel())
        pairs.append(
            np.einsum("pa,qi->iapq", columns[:, filled:].conj(), columns[:, :filled]).reshape(-1, size**2)
        )
    # Rows and columns are the plane waves (out, in) of one electron each.
    interaction = pair_interaction(crystal, basis).toarray().reshape((size,) * 4).swapaxes(1, 2)
    excite, square = np.vstack(pairs), interaction.reshape(size**2, -1)
    relax = excite.conj().reshape(-1, size, size).swapaxes(1, 2).reshape(-1, size**2)
    return np.concatenate(gaps), excite @ square @ relax.T, excite @ square @ excite.T


@pytest.mark.parametrize("crystal", [SKEWED, MAGNET])
def test_correlation_is_the_plasmons_zero_point_energy_and_second_order_when_weak(crystal):
    gaps, a, b = particle_hole_matrices(crystal, 3.0)
    a = a + np.diag(gaps)
    modes = np.linalg.eigvals(np.block([[a, b], [-b.conj(), -a.conj()]])).real
    plasmons = (modes[modes > 0].sum() - np.trace(a).real) / 2
    second_order = -0.5 * (np.abs(b) ** 2 / np.add.outer(gaps, gaps)).sum()
    whole = Truncation(Edge(3.5), spacing=0.15)
    with patch("pwafqmc.rpa.correlation._SMALLEST_GAP", 1e-6):
        scaled = [replace(whole, coupling=coupling) for coupling in (1, 1e-3, 2e-3)]
        full, weakest, weak = solve(crystal, UNIT, GENERAL, scaled, 3.0, slopes=False)[1:, 0]
    assert full == pytest.approx(plasmons, abs=2e-6)
    assert (2 * weakest - weak / 4) / 1e-6 == pytest.approx(second_order, rel=2e-4)
    assert second_order < 1.2 * full


def test_hartree_fock_is_the_walks_trial_energy():
    matrix = np.diag([2, 1, 1])
    cell = SKEWED.repeated(matrix)
    waves = Discretisation.within_cutoff(cell, 3.5, KPointSet.single(GENERAL))
    trial = lda_trial(cell, PSEUDOS, waves, np.zeros((18, 18)))[0]
    expected = hartree_fock(Hamiltonian(cell, PSEUDOS, trial.basis), trial).energy / 2
    assert solve(SKEWED, matrix, GENERAL, [], slopes=False)[0, 0] == pytest.approx(expected, abs=5e-6)


@pytest.mark.parametrize(
    ("crystal", "side", "twist"),
    [(SKEWED, 1, GENERAL), (MAGNET, 1, GENERAL), (SKEWED, 3, GENERAL), (SKEWED, 3, [0.5, 0.5, 0])],
)
def test_forces_and_stress_are_the_energys_derivatives(crystal, side, twist):
    """The energies are not variational, so the self-consistent loop leaves 1e-5 in their slope."""
    direction, step, matrix = np.random.default_rng(side).normal(size=12), 2.5e-4, np.diag([side, 1, 1])
    moved = (crystal.deformed(steps * step * direction) for steps in (-1, 1))
    energies = [solve(each, matrix, twist, KINDS, reference=crystal, slopes=False)[:, 0] for each in moved]
    slopes = solve(crystal, matrix, twist, KINDS)[:, 1:] @ (np.repeat([-1, crystal.volume], 6) * direction)
    assert slopes == pytest.approx((energies[1] - energies[0]) / (2 * step), abs=3e-5)


@pytest.mark.parametrize(("matrix", "twist"), [(2 * UNIT, [0, 0, 0]), (1 - 2 * UNIT, [0.25] * 3)])
def test_symmetry_threads_and_single_precision_change_nothing(matrix, twist):
    """Gamma has degenerate levels, and the other mesh lacks time reversal."""
    plain = solve(SILICON, matrix, twist, KINDS[1:], group=SpaceGroup.trivial())
    assert solve(SILICON, matrix, twist, KINDS[1:], threads=2) == pytest.approx(plain, abs=2e-7)
    single = solve(SILICON, matrix, twist, KINDS[1:], double=False)
    assert single[:, :7] == pytest.approx(plain[:, :7], abs=2e-5)
    assert single[:, 7:] == pytest.approx(plain[:, 7:], abs=1e-7)


def test_a_mesh_is_its_supercell_even_in_small_batches():
    matrix, twist = np.array([[1, 1, 0], [0, 2, 0], [0, 0, 1]]), [0.5, 0, 0.5]
    on_mesh = solve(SKEWED, matrix, twist, KINDS)
    with patch.multiple("pwafqmc.rpa.correlation", BATCH_VALUES=3000, KEPT_VALUES=3000):
        whole = solve(SKEWED.repeated(matrix), UNIT, twist, KINDS)
    assert whole[:, 0] / 2 == pytest.approx(on_mesh[:, 0], abs=2e-5)
    assert whole[:, 1:7] == pytest.approx(on_mesh[:, 1:7], abs=3e-5)
    assert whole[:, -6:] == pytest.approx(on_mesh[:, -6:], abs=2e-7)


def test_the_usual_frequencies_integrate_any_two_poles_to_half_a_per_cent():
    frequencies, weights = frequency_grid(0.1, 30, Truncation(EDGE).spacing)
    gaps = np.geomspace(0.1, 30, 40)
    poles = gaps[:, None] / (gaps[:, None] ** 2 + frequencies**2)
    ratios = (poles * weights) @ poles.T * np.add.outer(gaps, gaps) * 2 / np.pi
    assert np.abs(ratios - 1).max() < 5e-3


@pytest.mark.parametrize(
    "atoms",
    [bulk("Si"), bulk("Na"), bulk("Mg"), bulk("Bi"), bulk("In"), SKEWED.to_atoms()],
    ids=lambda atoms: atoms.get_chemical_formula(),
)
def test_a_wide_mesh_has_the_lattices_symmetry_and_avoids_gamma(atoms):
    crystal = Crystal.from_atoms(atoms)
    matrix, twist = wide_mesh(crystal.cell, 20.0)
    mesh = Mesh(matrix, twist, group := find_space_group(crystal))
    assert width_of(matrix @ crystal.cell) > 19 and len(mesh) * crystal.volume < 3 * 20**3
    assert len(rotations_of_supercell(group.rotations, matrix)) == len(mesh.irreducible.group.rotations)
    assert len(mesh.irreducible.group.rotations) == len(group.rotations)
    assert mesh.reverses_time and mesh.index(np.zeros(3)) < 0
