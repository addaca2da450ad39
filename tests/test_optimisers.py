"""The optimisers on model surfaces with synthetic noise."""

from functools import partial

import numpy as np
import pytest
from ase.build import bulk
from scipy.signal import lfilter

from benchmarks.optimisation import first_step, soft_mode
from benchmarks.optimisation.published import converged_from
from benchmarks.optimisation.synthetic import Surface, run_fssd, run_surrogate
from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.soap import soap_distances
from pwafqmc.crystal.symmetry import SpaceGroup, find_space_group, symmetriser
from pwafqmc.optimize.averaging import Measurement, average
from pwafqmc.optimize.convergence import suited_opening
from pwafqmc.optimize.coordinates import Coordinates
from pwafqmc.optimize.fssd import Point, descend
from pwafqmc.optimize.surrogate import pool
from pwafqmc.planewave.ewald import ion_ion
from pwafqmc.pseudo.library import load_pseudos
from pwafqmc.runs.outcome import Outcome
from pwafqmc.runs.pooling import pooled_covariance
from pwafqmc.support.units import BOHR_IN_ANGSTROM
from tests.cases import MANY_BODY, crystal_of

SKEWED = crystal_of(MANY_BODY["si2"])
FREE = Coordinates.allowed(SKEWED, symmetriser(SKEWED, SpaceGroup.trivial()), "all")


def bowl(size, seed=0):
    """Anharmonic, with stiffnesses over a factor of eight. The guide has another minimum and curvature."""
    rng = np.random.default_rng(seed)
    modes, stiffness = np.linalg.qr(rng.normal(size=(size, size)))[0], np.geomspace(0.4, 0.05, size)
    offset, scale = 0.04 * rng.normal(size=size), rng.uniform(0.85, 1.15, size)

    def gradient(x, scale=1.0):
        q = x @ modes
        return modes @ (scale * stiffness * (q + 0.2 * q**2 + 0.3 * q**3))

    return Surface(gradient, lambda x: gradient(x - offset, scale), size)


def test_the_step_is_the_papers():
    point = Point(np.zeros(2), np.array([1.0, 0.0]), 0, 0.5)
    direction = np.array([1 / np.e, 2.0]) / (1 + 1 / np.e)
    moved = descend(point, np.array([0.0, -2.0]))
    np.testing.assert_allclose(
        [moved.direction, moved.position], [direction, 0.5 * direction / np.linalg.norm(direction)]
    )


def test_the_gradient_matrix_differentiates_the_energy():
    pseudos, position = load_pseudos(["Si"], {}), 0.1 * np.random.default_rng(1).normal(size=9)
    slopes = [
        np.subtract(*(ion_ion(FREE.crystal(position + s * step), pseudos).energy for s in (1, -1))) / 2e-5
        for step in 1e-5 * np.eye(9)
    ]
    np.testing.assert_allclose(
        FREE.gradient_matrix(position) @ ion_ion(FREE.crystal(position), pseudos).vector[1:],
        slopes,
        atol=1e-8,
    )


@pytest.mark.parametrize(("relax", "count"), [("all", 3), ("atoms", 1), ("cell", 2)])
def test_coordinates_keep_the_space_group(relax, count):
    crystal = Crystal.from_atoms(bulk("AlN", "wurtzite", a=3.1, c=5.0))
    coordinates = Coordinates.allowed(crystal, symmetriser(crystal, find_space_group(crystal)), relax)
    moved = coordinates.crystal(np.linspace(0.1, 0.2, count))
    assert find_space_group(moved).number == 186
    assert (np.allclose(moved.cell, crystal.cell), np.allclose(moved.fractional, crystal.fractional)) == (
        relax == "atoms",
        relax == "cell",
    )


@pytest.mark.parametrize("optimise", [run_fssd, run_surrogate])
def test_error_bars_on_the_structure_match_its_scatter(optimise):
    surface, rows = bowl(9), []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        run = optimise(surface, 0.15 * rng.normal(size=9), 5e-4, rng)
        assert run.converged
        rows.append(quantities(Outcome(FREE, run.position, run.covariance)))
    values, errors = np.swapaxes(rows, 0, 1)
    scores = (values - quantities(Outcome(FREE, np.zeros(9), np.eye(9)))[0]) / errors
    for part in (scores[:, :6], scores[:, 6:]):
        assert 0.8 < np.sqrt(np.mean(part**2)) < 1.25


def test_walks_with_singular_covariances_pool_by_their_effort():
    """Three blocks each, in nine coordinates: inverse-covariance weights would claim no error at all."""
    rng, origin = np.random.default_rng(1), np.zeros(9)
    gradients, blocks = rng.normal(size=(2, 9)), rng.normal(size=(2, 3, 9))
    first, second = blocks.swapaxes(1, 2) @ blocks
    history = [
        Measurement(origin, gradients[0], first, origin, 0, effort=100),
        Measurement(origin, gradients[1], second, origin, 0, effort=300),
    ]
    pooled = pool(history, origin, np.eye(9))
    np.testing.assert_allclose(pooled.difference, [0.25, 0.75] @ gradients)
    np.testing.assert_allclose(pooled.covariance, first / 16 + 9 * second / 16)


@pytest.mark.parametrize(("windows", "offset"), [(2, 0.0), (40, 5.0)])
def test_pooled_steps_give_the_noise_of_correlated_samples(windows, offset):
    """Long steps may also differ by far more than their noise."""
    rng = np.random.default_rng(1)
    samples = lfilter([1.0], [1, -0.3], rng.normal(size=(12 * windows + 40, 300)), axis=0)
    series = [
        rows + offset * rng.normal(size=300) for rows in np.split(samples, range(40, len(samples), windows))
    ]
    assert np.diag(pooled_covariance(series)[0]).mean() == pytest.approx(0.7**-2, rel=0.15)


def test_the_published_stage_ends_after_a_visible_descent_only():
    circling = 0.01 * np.random.default_rng(1).normal(size=(30, 3))
    descent = np.outer(np.linspace(1, 0.1, 8), [1, 0, 0])
    assert converged_from(np.vstack([descent, circling])) in range(len(descent), len(descent) + 3)
    assert converged_from(np.vstack([descent, circling[:10]])) is None
    assert converged_from(circling) is None


def quantities(outcome):
    lattice, atom = outcome.lattice().values(), outcome.positions()[1]
    return [
        [*(entry["value"] for entry in lattice), *atom["fractional"]],
        [*(entry["error"] for entry in lattice), *atom["error"]],
    ]


def soap(position, others):
    return soap_distances(FREE.crystal(position), [FREE.crystal(other) for other in others])


def test_a_run_that_starts_at_the_minimum_ends():
    run = run_fssd(bowl(9), np.zeros(9), 5e-4, np.random.default_rng(1), distances=soap)
    assert run.converged and len(run.noises) < 30


def test_a_steady_slope_never_counts_as_converged():
    slope = Surface(lambda x: np.full(9, 3e-3) + 1e-5 * x, lambda x: np.full(9, 3e-3) + 1e-5 * x, 9)
    assert not run_fssd(
        slope, np.zeros(9), 5e-4, np.random.default_rng(1), distances=soap, max_steps=40
    ).converged


def test_soap_ignores_a_shift_and_grows_with_a_distortion():
    shifted = SKEWED.deformed(np.array([0.3, 0.1, 0.2] * 2 + [0] * 6))
    none, small, large = soap_distances(
        SKEWED, [shifted, *(FREE.crystal(np.full(9, size)) for size in (0.01, 0.03))]
    )
    assert none < 1e-6 * small and 2 * small < large


def test_soap_is_that_of_dscribe():
    """The numbers are from DScribe 2.1.2."""
    wurtzite = Crystal.from_atoms(bulk("AlN", "wurtzite", a=3.1, c=5))
    moved = wurtzite.deformed(np.append(np.array([0.05, 0, 0.02]) / BOHR_IN_ANGSTROM, np.zeros(15)))
    swollen = wurtzite.deformed(np.append(np.zeros(12), [0.01, 0.01, 0.01, 0, 0, 0]))
    assert soap_distances(wurtzite, [moved, swollen]) == pytest.approx([0.005804616, 0.04193519], rel=1e-6)


def test_a_step_that_was_too_short_does_not_spoil_the_average():
    def step(position, noise, variance):
        gradient = np.array([2 * (position - 0.01) + noise])
        return Measurement(np.array([position]), gradient, np.array([[variance]]), gradient, 0)

    precise = [step(0.03, 0.0, 1e-6), step(-0.03, 0.0, 1e-6)]
    alone, with_it = (
        average(steps, np.array([[2.0]])) for steps in (precise, [step(0.0, 0.02, 4e-4), *precise])
    )
    assert alone.noise[0, 0] == pytest.approx(1e-6 / 8) and with_it.noise < alone.noise
    assert with_it.position == pytest.approx([0.01], abs=2e-5)


@pytest.mark.parametrize(("size", "distance"), [(1, 0.02), (3, 0.4)])
def test_a_suited_first_step_saves_steps_and_keeps_the_error_bars(size, distance):
    fixed, suited = (first_step.measure(size, distance, 5e-4, each, seeds=60) for each in (False, True))
    assert suited[0] < fixed[0] - 2
    # Three standard errors of a root mean square of 60.
    assert suited[2] == pytest.approx(1, abs=0.27)


def test_the_noise_of_a_soft_mode_throws_few_steps_away():
    _, cost, miss = first_step.cost_and_miss(partial(soft_mode.valley, 0.3), soft_mode.NOISE, seeds=100)
    # Eight steps are the least. A reach of two error bars fails this.
    assert cost < 12
    assert miss == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize(
    ("distance", "noise", "position", "stage"),
    [(0.05, 1e-6, 0.05, 1), (0.05, 0.06, 0.0, 1), (0.25, 1e-6, 0.25, 0), (0.9, 1e-6, 0.3, 0)],
)
def test_the_first_step_goes_as_far_as_is_known(distance, noise, position, stage):
    """Noise is not followed, and a long way keeps the stage of long steps."""
    origin = np.zeros(1)
    first = Measurement(origin, np.array([-2 * distance]), np.array([[(2 * noise) ** 2]]), origin, 0)
    point = suited_opening(first, np.array([[2.0]]), 0.08, 2)
    assert (*point.position, point.stage, point.step_length) == pytest.approx(
        (position, stage, 0.08 / 4**stage)
    )
