"""A minimum that is a saddle is found out, and its soft mode is named."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk

from benchmarks.optimisation.space_groups import CASES, released
from pwafqmc.crystal.cell import Crystal
from pwafqmc.optimize.modes import describe_mode, saddle_warnings
from pwafqmc.optimize.smooth import minimum_with_curvature
from pwafqmc.pipeline.job import Job
from pwafqmc.pipeline.jobs import job_of
from pwafqmc.report.summary import summarise
from pwafqmc.runs.outcome import Outcome
from pwafqmc.runs.records import Run
from tests.projects import make_project, material_in

SIZE = 6
MODES = np.linalg.qr(np.random.default_rng(0).normal(size=(SIZE, SIZE)))[0]


def guide_minimum(softest, cubic=0.0, quartic=1.0, roughness=0.0, seed=0):
    rng, stiffness = np.random.default_rng(seed), np.append(softest, np.linspace(0.1, 0.4, SIZE - 1))

    def gradient(position):
        amplitudes = position @ MODES
        rough = roughness * rng.normal(size=SIZE) if position.any() else 0.0
        return MODES @ (stiffness * amplitudes + quartic * amplitudes**3) + cubic * position**2 + rough

    return minimum_with_curvature(gradient, np.zeros(SIZE), 0.3 * np.eye(SIZE))


@pytest.mark.parametrize(
    ("softest", "more"),
    [(-0.05, {}), (-0.005, {"quartic": 3.0}), (-0.005, {"cubic": 0.5}), (-0.05, {"roughness": 2e-4})],
)
def test_a_saddle_keeps_its_mode_and_a_positive_hessian(softest, more):
    """The second has its wells only 0.04 Bohr away, and the third looks stable from one side."""
    found = guide_minimum(softest, **more)
    assert found.found and np.linalg.eigvalsh(found.hessian).min() > 0
    assert found.unstable_curvatures == pytest.approx([softest], rel=0.25)
    assert abs(found.unstable_modes[0] @ MODES[:, 0]) > 0.99


def test_a_soft_mode_raises_no_false_alarm():
    """One-sided differences give the first a negative curvature, and many of the rough ones."""
    assert guide_minimum(0.003, cubic=-1.0).unstable_modes is None
    assert guide_minimum(0.0, quartic=0.0).unstable_modes is None
    assert all(guide_minimum(0.003, roughness=3e-4, seed=seed).unstable_modes is None for seed in range(50))
    assert saddle_warnings(CASES["wurtzite"].coordinates, guide_minimum(0.1)) == []


def mode_of(coordinates, moves=0.0, strain=(0,) * 6):
    moves = np.zeros((len(coordinates.reference), 3)) + moves
    return np.linalg.lstsq(coordinates.axes.T, np.append(moves - moves.mean(axis=0), strain))[0]


def test_mixed_polar_modes_are_named_by_the_most_symmetric():
    coordinates = CASES["perovskite"].coordinates
    # Titanium against the oxygen that lies along each axis.
    shifts = ([0, 1, -1, 0, 0], [0, 0, 1]), ([0, 1, 0, -1, 0], [0, 1, 0]), ([0, 1, 0, 0, -1], [1, 0, 0])
    polar = [mode_of(coordinates, np.outer(*shift)) for shift in shifts]
    mixed = np.linalg.qr(np.array([[0.8, 0.5, 0.3], [0, 1, 0], [0, 0, 1]]).T)[0].T @ polar
    assert describe_mode(coordinates, 0 * mixed[0], mixed) == (
        "Ti moves along [0 0 1] while O3 moves along [0 0 -1], which leads from Pm-3m to P4mm"
    )


@pytest.mark.parametrize(
    ("strain", "words"),
    [
        (
            (-1, -1, 2, 0, 0, 0),
            "stretches along [0 0 1] and shrinks across [0 0 1], which leads from Pm-3m to P4/mmm",
        ),
        (
            (0, 0, 0, 1, 1, 1),
            "stretches along [1 1 1] and shrinks across [1 1 1], which leads from Pm-3m to R-3m",
        ),
        ((1, 1, 1, 0, 0, 0), "stretches evenly, which keeps Pm-3m"),
    ],
)
def test_a_strain_is_named_by_its_axes(strain, words):
    coordinates = released(Crystal.from_atoms(bulk("Po", "sc", a=3.35)))
    mode = mode_of(coordinates, strain=strain)
    assert describe_mode(coordinates, 0 * mode, mode[None]) == f"the cell {words}"


def test_a_proton_midway_between_two_ions_is_said_to_choose_one(tmp_path, monkeypatch):
    """From the guide's DFT through its file to the summary. The walks have no part in it."""
    chain = Atoms("ClH", positions=[[0, 0, 0], [0, 0, 1.8]], cell=[3.3, 3.3, 3.6], pbc=True)
    monkeypatch.chdir(make_project(tmp_path, "HCl", chain, relax="atoms", symmetry=False))
    material = material_in(tmp_path)
    run = Run(material.run_folder)
    for path in (run.structure_file, run.minimum_file):
        job_of(path.stem)(Job(path, material))
    stored, coordinates = run.minimum(), run.setup.coordinates
    outcome = Outcome(coordinates, stored.position, 0 * stored.hessian)
    (warning,) = (
        text for text in summarise(run, material.settings, outcome, [])["warnings"] if "saddle" in text
    )
    assert "H moves along [0 0 " in warning and "leads from P4/mmm to P4mm" in warning
    # The probes along the mode are no part of the guide's slopes.
    curvatures = np.linalg.eigvalsh(coordinates.gradient_matrix(stored.position) @ stored.slopes[0, :, 1:].T)
    assert curvatures[0] == pytest.approx(stored.unstable_curvatures[0], rel=0.1)
