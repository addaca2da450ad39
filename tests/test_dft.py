from dataclasses import replace

import numpy as np
import pytest
from ase.build import bulk

from pwafqmc import DFT, InputError
from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.kpoints import KPointSet, baldereschi_point, expand_kpoints, reduce_kpoints
from pwafqmc.crystal.symmetry import SpaceGroup, find_space_group
from pwafqmc.dft.functionals import exchange_correlation, kzk
from pwafqmc.dft.scf import ground_state
from pwafqmc.dft.states import Discretisation
from pwafqmc.pseudo.library import load_pseudos
from tests.cases import DFT_CASES, crystal_of, pseudos_of, vector_of


@pytest.mark.parametrize("name", DFT_CASES)
def test_calculator_matches_abinit_and_quantum_espresso(name):
    case = DFT_CASES[name]
    atoms, kpts = (
        crystal_of(case).to_atoms(),
        {"size": case["kpts"], "gamma": True} if case["kpts"] else [case["twist"]],
    )
    atoms.calc = DFT(ecut_ry=case["ecut"], xc=case["xc"], pseudos=pseudos_of(case), kpts=kpts, threads=1)
    atoms.get_forces()
    result = vector_of(atoms.calc.results)
    assert result[0] == pytest.approx(case["energy"], abs=1e-4)
    np.testing.assert_allclose(result[1:-6], np.ravel(case["forces"]), atol=5e-5)
    if case["xc"] == "kzk":
        expected = np.array(case["stress_voigt_at_fixed_L"])
        expected[:3] += case["mean_diagonal_stress"] - expected[:3].mean()
        np.testing.assert_allclose(result[-6:], expected, atol=5e-6)
    else:
        np.testing.assert_allclose(result[-6:], case["stress_voigt"], atol=1e-6)


@pytest.mark.parametrize(
    ("functional", "symbols", "family"),
    [
        ("lda", "Si Si", "embedded:lda"),
        ("kzk", "Si Si", "gth"),
        ("pbe", "Al P", "embedded:pbe"),
        ("pbesol", "Al P", "embedded:soft"),
        ("r2scan", "Al P", "embedded:r2scan"),
        ("r2scan", "Al Si", "embedded:r2scan"),
        ("lda", "Al Si", "gth"),
    ],
)
def test_forces_and_stress_are_derivatives_of_the_energy(functional, symbols, family):
    crystal = replace(crystal_of(DFT_CASES["si2_gth"]), symbols=tuple(symbols.split()))
    pseudos = load_pseudos(crystal.symbols, {}, family)
    kpoints = KPointSet(
        np.array([[0.23, 0.11, 0.37], [0.4, -0.3, 0.1]]), np.full(2, 0.5), SpaceGroup.trivial()
    )
    waves = Discretisation.within_cutoff(crystal, 8 if family == "gth" else 20, kpoints)
    state = ground_state(crystal, pseudos, waves, functional)
    assert state.smeared == (symbols == "Al Si")
    for part in (slice(0, 6), slice(6, 12)):
        direction = np.zeros(12)
        direction[part] = 3e-5 * np.random.default_rng(1).normal(size=6)
        # The grid's slight pull on the whole crystal is taken out of the forces.
        direction[:6] -= np.tile(direction[:6].reshape(2, 3).mean(axis=0), 2)
        plus, minus = (
            ground_state(
                crystal.deformed(s * direction), pseudos, waves, functional, state.warm_start
            ).derivatives.energy
            for s in (1, -1)
        )
        gradient = np.concatenate(
            [-state.derivatives.forces.ravel(), crystal.volume * state.derivatives.stress]
        )
        assert gradient @ direction == pytest.approx((plus - minus) / 2, rel=1e-3, abs=2e-10)


def test_kzk_potential_and_stress_in_every_range_of_density():
    """At fixed density: the potential's jump at r_x makes a self-consistent energy too rough."""
    volume, rng = 270.0, np.random.default_rng(1)
    density = np.geomspace(0.1, 100, 50) / volume
    term, change = exchange_correlation("kzk", density, volume), 1e-6 * density * rng.normal(size=50)
    plus, minus = (exchange_correlation("kzk", density + s * change, volume).energy for s in (1, -1))
    assert volume * np.mean(term.potential * change) == pytest.approx((plus - minus) / 2, rel=1e-6)
    plus, minus = (exchange_correlation("kzk", density / f, volume * f).energy for f in (1 + 1e-6, 1 - 1e-6))
    assert term.volume_derivative == pytest.approx((plus - minus) / 2e-6, rel=1e-6)


def test_kzk_spot_values():
    exchange, correlation = kzk(np.array([2.0, 6.0]), 10.263)
    np.testing.assert_allclose(exchange, [-0.24913326, -0.13796687], atol=1e-7)
    np.testing.assert_allclose(correlation, [-0.03201197, -0.00344185], atol=1e-7)


@pytest.mark.parametrize("kpts", [{"size": (3, 3, 2), "gamma": True}, (2, 2, 2)])
def test_symmetry_leaves_the_result_unchanged(kpts):
    crystal = Crystal.from_atoms(bulk("AlP", "wurtzite", a=3.85, c=6.3, u=0.38))
    pseudos, points = load_pseudos(crystal.symbols, {}), expand_kpoints(kpts, crystal)
    folded, whole = (
        reduce_kpoints(points, group) for group in (find_space_group(crystal), SpaceGroup.trivial())
    )
    assert len(folded.points) < len(whole.points)
    results = [
        ground_state(crystal, pseudos, Discretisation.within_cutoff(crystal, 7, k)) for k in (folded, whole)
    ]
    np.testing.assert_allclose(*(state.derivatives.vector for state in results), atol=1e-5)


def test_a_warm_start_saves_iterations():
    crystal = crystal_of(DFT_CASES["si2_gth"])
    pseudos, waves = (
        load_pseudos(["Si"], {}),
        Discretisation.within_cutoff(crystal, 10, KPointSet.single(np.full(3, 0.5))),
    )
    start, moved = ground_state(crystal, pseudos, waves).warm_start, crystal.deformed(np.full(12, 1e-3))
    cold, warm = (ground_state(moved, pseudos, waves, warm_start=guess) for guess in (None, start))
    assert warm.iterations < cold.iterations
    np.testing.assert_allclose(warm.derivatives.vector, cold.derivatives.vector, atol=1e-5)


@pytest.mark.parametrize(
    ("lattice", "published"),
    [("sc", [0.25, 0.25, 0.25]), ("fcc", [0.6223, 0.2953, 0]), ("bcc", [0.5, 1 / 6, 1 / 6])],
)
def test_baldereschi_points_match_his_paper(lattice, published):
    cell = bulk("H", lattice, a=1.0).cell.array
    shells = np.indices((5, 5, 5)).reshape(3, -1).T - 2
    lengths = np.linalg.norm(shells @ cell, axis=1).round(6)
    for length in np.unique(lengths)[1:4]:
        ours, his = (
            np.cos(2 * np.pi * shells[lengths == length] @ k).sum()
            for k in (baldereschi_point(cell), cell @ published)
        )
        assert ours == pytest.approx(his, abs=0.02)


def test_changing_a_setting_changes_the_result():
    atoms = bulk("Si")
    atoms.calc = DFT(pseudos="gth", ecut_ry=6, kpts=(1, 1, 1), threads=1)
    coarse = atoms.get_potential_energy()
    atoms.calc.set(ecut_ry=8)
    assert atoms.get_potential_energy() < coarse - 0.1


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"ecut": 6}, "did you mean 'ecut_ry'"),
        ({"ecut_ry": 1e6}, "lower `ecut_ry`"),
        ({"kpts": (2, 2)}, "k-points"),
        ({"kpts": (900, 900, 900)}, "k-points"),
    ],
)
def test_bad_settings_are_refused(settings, cause):
    with pytest.raises(InputError, match=cause):
        DFT(**settings).get_potential_energy(bulk("Si"))


def _gamma_centred(crystal, size):
    points = expand_kpoints({"size": (size,) * 3, "gamma": True}, crystal)
    return reduce_kpoints(points, find_space_group(crystal))


def test_a_metal_with_an_even_electron_count_is_smeared():
    crystal = Crystal.from_atoms(bulk("Ca"))
    waves = Discretisation.within_cutoff(crystal, 16, _gamma_centred(crystal, 8))
    assert ground_state(crystal, load_pseudos(["Ca"], {}), waves).smeared


def test_a_warm_start_saves_a_metal_iterations_and_leaves_its_result():
    crystal, pseudos = Crystal.from_atoms(bulk("Al")), load_pseudos(["Al"], {})
    waves = Discretisation.within_cutoff(crystal, 10, _gamma_centred(crystal, 6))
    start = ground_state(crystal, pseudos, waves).warm_start
    larger = crystal.deformed(np.array([0, 0, 0, 0.01, 0.01, 0.01, 0, 0, 0]))
    cold, warm = (ground_state(larger, pseudos, waves, warm_start=each) for each in (None, start))
    assert warm.smeared and warm.iterations <= cold.iterations - 4
    np.testing.assert_allclose(warm.derivatives.vector, cold.derivatives.vector, atol=1e-6)


def test_a_smeared_warm_start_does_not_smear_an_insulator():
    crystal, pseudos = Crystal.from_atoms(bulk("Si")), load_pseudos(["Si"], {})
    waves = Discretisation.within_cutoff(crystal, 8, _gamma_centred(crystal, 2))
    cold = ground_state(crystal, pseudos, waves)
    warm = ground_state(crystal, pseudos, waves, warm_start=replace(cold.warm_start, smeared=True))
    assert not warm.smeared
    np.testing.assert_allclose(warm.derivatives.vector, cold.derivatives.vector, atol=1e-6)
