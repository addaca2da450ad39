"""The walk against exact diagonalisation and CCSD(T)."""

from dataclasses import replace

import numpy as np
import pytest
from ase.build import bulk

from pwafqmc import AFQMC
from pwafqmc.afqmc.free import project_freely
from pwafqmc.afqmc.hamiltonian import Hamiltonian
from pwafqmc.afqmc.population import Population, Workers
from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.geometries import Geometries
from pwafqmc.method.resolve import resolve
from pwafqmc.method.targets import Targets
from pwafqmc.method.walking import compiled_engine, make_propagators, trial_at_twist
from pwafqmc.planewave.derivatives import Derivatives
from pwafqmc.planewave.projectors import Projectors
from pwafqmc.settings.schema import AFQMCSettings
from pwafqmc.support.parallel import thread_pool
from pwafqmc.support.ranks import Ranks
from pwafqmc.support.units import BOHR_IN_ANGSTROM
from tests.cases import MANY_BODY, central_differences, crystal_of, raw_model, raw_settings, vector_of, walk
from tests.diagonalisation import exact_energy

REFERENCES = {"lih": ("exact", 0.5e-3), "si2": ("ccsd_t", 5e-3)}
SHORTEST = {"force_error": None, "stress_error_gpa": None}


def limits(energy, atoms=2):
    return np.array([energy, *[1.5e-3] * 3 * atoms, *[3e-5] * 6])


def misses(name, **changes):
    """Which entries differ from the reference by more than their limit and three standard errors."""
    atoms, (method, energy_limit) = crystal_of(MANY_BODY[name]).to_atoms(), REFERENCES[name]
    atoms.calc = AFQMC(**raw_settings(name, **{"seed": 1, "threads": 1, **changes}))
    atoms.get_forces()
    reference, force = MANY_BODY[name][method], np.array(MANY_BODY[name][method]["force_on_second_atom"])
    expected = np.concatenate([[reference["energy"]], -force, force, reference["stress_voigt"]])
    return np.abs(vector_of(atoms.calc.results) - expected) > limits(energy_limit) + 3 * vector_of(
        atoms.calc.results, "_error"
    )


@pytest.mark.parametrize("name", REFERENCES)
def test_a_raw_walk_matches_the_reference(name):
    assert not misses(name, force_error=0.04, stress_error_gpa=0.4).any()


def test_slopes_along_every_deformation_match_exact_diagonalisation():
    crystal, model = raw_model("lih", estimator="slopes", walkers=32)
    result, exact = walk(crystal, model, Targets(None, None, fewest_blocks=16)), MANY_BODY["lih"]["exact"]
    force, errors = np.array(exact["force_on_second_atom"]), np.sqrt(np.diag(result.covariance))[1:]
    expected = np.concatenate([-force, force, exact["stress_voigt"]])
    # Hartree-Fock misses the stress by up to 2e-5.
    assert errors[-6:].max() < 7e-6 and (np.abs(result.mean[1:] - expected) < 3.5 * errors).all()


def test_slopes_and_back_propagation_agree_in_a_symmetric_supercell():
    """Wurtzite has a force and two stresses, and lithium hydride hardly any bias in back-propagation."""
    crystal, results = Crystal.from_atoms(bulk("LiH", "wurtzite", a=3.1, c=5.0, u=0.41)), []
    for estimator in ("auto", "backprop"):
        settings = {
            "pseudos": "gth",
            "ecut_ry": 2.5,
            "supercell": [1, 1, 2],
            "walkers": 16,
            "estimator": estimator,
        }
        model = resolve(crystal, AFQMCSettings.checked(settings)).main
        assert model.plan.estimator == estimator.replace("auto", "slopes")
        results.append(walk(crystal, model))
    errors = np.sqrt(sum(np.diag(result.covariance) for result in results))
    assert (np.abs(results[0].mean - results[1].mean) <= 4 * errors + 1e-10).all()
    assert (np.abs(results[0].mean) > 8 * errors)[[3, -6, -4]].all()


@pytest.mark.parametrize("restoration", ["partial", "full"])
def test_path_restoration_matches_exact_diagonalisation(restoration):
    assert not misses("lih", path_restoration=restoration, stress_error_gpa=0.5).any()


def test_a_dropped_term_would_be_caught(monkeypatch):
    def without_self_image(crystal, electrons):
        return Derivatives(np.zeros(3 * len(crystal) + 7))

    monkeypatch.setattr("pwafqmc.afqmc.hamiltonian.self_image", without_self_image)
    assert misses("si2", **SHORTEST)[[0, 7, 8, 9]].all()


def test_a_flipped_sign_would_be_caught(monkeypatch):
    right = Projectors.derivatives
    signs = np.array([1, *[-1] * 6, *[1] * 6])
    monkeypatch.setattr(
        Hamiltonian,
        "electronic",
        _with(
            Projectors,
            "derivatives",
            lambda *a: Derivatives(signs * right(*a).vector),
            Hamiltonian.electronic,
        ),
    )
    assert misses("si2", **SHORTEST)[1:7].any()


def _with(owner, name, replacement, function):
    """`function`, with a fault that is there only while it runs, so that DFT stays right."""

    def faulty(*arguments):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(owner, name, replacement)
            return function(*arguments)

    return faulty


def test_the_mixed_estimator_would_be_caught(monkeypatch):
    def mixed(population):
        return np.repeat(population.mixed_estimates()[:, None], 3, axis=1), np.ones(3)

    monkeypatch.setattr(Population, "back_propagated_estimates", mixed)
    assert misses("si2", **SHORTEST, estimator="backprop")[7:10].all()


def test_diagonalisation_reproduces_the_lanczos_reference():
    crystal, model = raw_model("lih")
    energy = exact_energy(crystal, model.pseudos, model.waves(crystal, 0).bases[0])
    assert energy == pytest.approx(MANY_BODY["lih"]["exact"]["energy"], abs=2e-6)


@pytest.mark.parametrize(
    ("symbols", "ecut_ry", "energy_limit"),
    [(("Li",), 7, 1e-4), (("Al",), 4.5, 1e-3), (("Li", "Be"), 4, 1e-3)],
)
def test_odd_electron_counts_match_exact_diagonalisation(symbols, ecut_ry, energy_limit):
    skewed = crystal_of(MANY_BODY["lih"])
    crystal = Crystal(symbols, skewed.cell, skewed.fractional[: len(symbols)])
    model = resolve(
        crystal,
        AFQMCSettings.checked(
            {"ecut_ry": ecut_ry, "twist": (0.23, 0.11, 0.37), "raw": True, "pseudos": "gth"}
        ),
    ).main
    assert model.electrons in (1, 3)
    basis, result = (
        model.waves(crystal, 0).bases[0],
        walk(crystal, model, Targets(0.02, 0.4, energy_error=3e-4)),
    )
    expected = central_differences(lambda moved: exact_energy(moved, model.pseudos, basis), crystal, 1e-3)
    assert (
        np.abs(result.mean - expected)
        < limits(energy_limit, len(symbols)) + 3 * np.sqrt(np.diag(result.covariance))
    ).all()


@pytest.mark.parametrize(
    "direction", [0.1 * np.eye(12)[3], 0.02 * np.eye(12)[6]], ids=["displacement", "strain"]
)
def test_correlated_differences_match_exact_diagonalisation(direction):
    crystal, model = raw_model("lih", ecut_ry=6)
    basis, pair = model.waves(crystal, 0).bases[0], Geometries.across(crystal, direction)
    start, end = (
        central_differences(lambda c: exact_energy(c, model.pseudos, basis), m, 1e-3) for m in pair.members
    )
    result, alone = (
        walk(pair, model, Targets(None, None, fewest_blocks=10)),
        walk(crystal, model, Targets(None, None, fewest_blocks=10)),
    )
    errors = np.sqrt(np.diag(result.covariance))
    # A difference inherits a small part of the time-step and back-propagation errors.
    assert (np.abs(result.mean - (end - start)) < 0.03 * limits(0.5e-3) + 3.5 * errors).all()
    assert np.median(errors / np.sqrt(np.diag(alone.covariance))) < 0.15


def test_free_projection_reaches_the_exact_energy():
    crystal, model = raw_model("lih", timestep=0.05, walkers=256)
    model, geometries = replace(model, plan=model.plan.for_energy()), Geometries.single(crystal)
    propagators = make_propagators(geometries, model, trial_at_twist(geometries, model, 0).trials)
    with thread_pool(1) as pool:
        population = Population(
            propagators, compiled_engine, model.plan, np.random.SeedSequence(1), Workers(pool, 1, Ranks())
        )
        free = project_freely(population, model.plan, 5, lambda errors: errors[-1] < 4e-4)
    assert abs(free.energies[-1] - MANY_BODY["lih"]["exact"]["energy"]) < 3 * free.errors[-1]
    assert free.energies[0] > free.energies[-1] + 3 * free.errors[-1]


@pytest.mark.parametrize(
    ("a", "expected"), [(10.0, 0.0004077 - 0.0003585 - 0.0001782), (10.4, 0.0008198 - 0.0007769 + 0.0001955)]
)
def test_the_correction_chain_matches_other_codes(a, expected):
    """PySCF's CCSD(T), less Quantum ESPRESSO's KZK, plus its converged LDA."""
    atoms = bulk("Si", a=a * BOHR_IN_ANGSTROM)
    dense = {"dense_ecut_ry": 30, "dense_kpts": {"size": (8, 8, 8), "gamma": True}}
    atoms.calc = AFQMC(
        pseudos="gth", ecut_ry=6, twist=(0.5, 0.5, 0.5), **dense, walkers=64, seed=1, threads=1
    )
    assert np.abs(atoms.get_forces()).max() < 1e-9
    stress, error = vector_of(atoms.calc.results)[-6:], vector_of(atoms.calc.results, "_error")[-6:]
    np.testing.assert_allclose(stress[:3], expected, atol=3e-5 + 3 * error[0])
    np.testing.assert_allclose([*stress[3:], *error[3:]], 0, atol=1e-12)
