"""Each term of the Hamiltonian, on a skewed cell, with a bra that differs from the ket."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import lebedev_rule

from pwafqmc.afqmc.hamiltonian import Hamiltonian
from pwafqmc.afqmc.reference import NumpyEngine
from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.geometries import Geometries
from pwafqmc.lanes import LANES
from pwafqmc.method.resolve import resolve
from pwafqmc.method.walking import make_propagators, trial_at_twist
from pwafqmc.planewave.basis import Basis
from pwafqmc.planewave.ewald import ewald_sum, ion_ion, self_image
from pwafqmc.planewave.harmonics import solid_harmonics
from pwafqmc.pseudo.library import load_pseudos
from pwafqmc.settings.schema import AFQMCSettings
from tests.cases import MANY_BODY, central_differences, crystal_of, raw_model

TERMS = {
    "kinetic": lambda h, m: h.one_body.kinetic.derivatives(m.occupations),
    "local": lambda h, m: h.local.derivatives(m.density),
    "nonlocal": lambda h, m: h.one_body.projectors.derivatives(m.action),
    "electron-electron": lambda h, m: h.coulomb.derivatives(m.structure_factor),
}


@pytest.fixture(scope="module")
def pair_of_determinants():
    """Lanthanum brings projectors up to l = 3, and the odd electron count two spin blocks."""
    crystal = replace(crystal_of(MANY_BODY["si2"]), symbols=("La", "Si"))
    settings = AFQMCSettings.checked(
        {"pseudos": "gth", "ecut_ry": 4, "twist": (0.23, 0.11, 0.37), "raw": True, "dense_ecut_ry": 4}
    )
    model, geometries = resolve(crystal, settings).main, Geometries.single(crystal)
    model = replace(model, plan=model.plan.for_energy())
    assert max(model.pseudos["La"].angular_momenta) == 3
    propagator = make_propagators(geometries, model, trial_at_twist(geometries, model, 0).trials)[0]
    trial, rng = propagator.trial.determinant, np.random.default_rng(1)
    bra, ket = (trial + 0.03 * (rng.normal(size=(*trial.shape, 2)) @ [1, 1j]) for _ in range(2))
    return crystal, model.pseudos, propagator, bra, ket


def moments_of(engine, bra, ket, probes):
    def as_group(orbitals):
        return np.broadcast_to(orbitals[None, ..., None], (1, *orbitals.shape, LANES))

    return engine.measure(as_group(bra), as_group(ket), np.full((1, LANES), 1 / LANES), probes, probes[:0])


def density_matrices(propagator, bra, ket):
    blocks = [(slice(a, b), count) for a, b, count in propagator.trial.spin_blocks]
    return [
        (ket[s].T @ np.linalg.inv(bra[s].conj() @ ket[s].T) @ bra[s].conj(), count) for s, count in blocks
    ]


def energy_from_matrices(term, hamiltonian, matrices):
    """The textbook expressions, with full density matrices."""
    one_body, miller = hamiltonian.one_body, hamiltonian.basis.miller
    total = sum(count * matrix for matrix, count in matrices)
    transfer = hamiltonian.transfers.find(miller[:, None] - miller)
    if term == "electron-electron":
        energy = 0
        for index, kernel in enumerate(hamiltonian.coulomb.kernel):
            shift = (transfer == index).astype(float)
            exchange = sum(count * np.sum((shift @ g) * (shift.T @ g).T) for g, count in matrices)
            energy += kernel / 2 * (np.sum(shift * total.T) * np.sum(shift * total) - exchange)
        return energy.real
    beta = one_body.projectors.vectors
    operators = {
        "kinetic": np.diag(one_body.kinetic.energies),
        "local": hamiltonian.local.coefficients[transfer],
        "nonlocal": beta.T @ one_body.projectors.couplings @ beta.conj(),
    }
    return np.trace(operators[term] @ total).real


@pytest.mark.parametrize("term", TERMS)
def test_derivatives_of_an_electronic_term(term, pair_of_determinants):
    crystal, pseudos, propagator, bra, ket = pair_of_determinants
    hamiltonian, matrices = propagator.hamiltonian, density_matrices(propagator, bra, ket)
    moments = moments_of(NumpyEngine(propagator), bra, ket, hamiltonian.one_body.projectors.vectors)

    def energy(moved):
        return energy_from_matrices(term, Hamiltonian(moved, pseudos, hamiltonian.basis), matrices)

    expected = central_differences(energy, crystal)
    assert np.abs(expected[-6:]).min() > 1e-6
    np.testing.assert_allclose(TERMS[term](hamiltonian, moments).vector, expected, rtol=1e-6, atol=2e-9)


@pytest.mark.parametrize("term", ["ions", "self-image"])
def test_derivatives_of_an_ewald_term(term):
    crystal = replace(crystal_of(MANY_BODY["si2"]), symbols=("Al", "N"))
    pseudos = load_pseudos(crystal.symbols, {})

    def derivatives(moved):
        return ion_ion(moved, pseudos) if term == "ions" else self_image(moved, 8)

    expected = central_differences(lambda moved: derivatives(moved).energy, crystal)
    np.testing.assert_allclose(derivatives(crystal).vector, expected, rtol=1e-6, atol=1e-9)


def test_ewald_energies_match_the_pwafqmc_fortran_code():
    crystal = Crystal(("Si", "Si"), 10.71475 / 2 * (1 - np.eye(3)), np.array([[0, 0, 0], [0.25, 0.25, 0.25]]))
    assert 2 * ewald_sum(crystal, crystal.fractional, np.full(2, 14.0))[0] == pytest.approx(
        -197.07644446, abs=2e-6
    )
    assert 2 * self_image(crystal, 1).energy == pytest.approx(-0.42790191783, abs=1e-8)


@pytest.mark.parametrize("name", MANY_BODY)
def test_one_body_levels_and_constants_match_the_reference(name):
    case, (crystal, model) = MANY_BODY[name], raw_model(name)
    basis = Basis.within_cutoff(crystal, case["ecut"], case["twist"])
    hamiltonian = Hamiltonian(crystal, model.pseudos, basis)
    matrix = hamiltonian.one_body.matrix(
        hamiltonian.on_grid(hamiltonian.local.coefficients), np.arange(len(basis))
    )
    assert len(basis) == case["plane_waves"]
    assert hamiltonian.constant.energy == pytest.approx(case["ion_ewald"] + case["madelung"], abs=1e-7)
    np.testing.assert_allclose(np.linalg.eigvalsh(matrix)[:5], case["lowest_one_body_levels"], atol=2e-6)


def test_harmonics_are_orthonormal():
    points, weights = lebedev_rule(7)
    values = np.vstack([solid_harmonics(ell, points.T)[0] for ell in range(4)])
    np.testing.assert_allclose(values * weights @ values.T, np.eye(16), atol=1e-12)
