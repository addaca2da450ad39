"""The forecast of a relaxation's cost."""

from dataclasses import replace

import numpy as np
import pytest
from ase.build import bulk

from pwafqmc.afqmc.engine import LANES
from pwafqmc.method import noise
from pwafqmc.method.electrons import Probe
from pwafqmc.method.targets import Targets
from pwafqmc.optimize.smooth import finite_difference_hessian
from pwafqmc.report.plan import describe_plan
from pwafqmc.runs import stiffness
from pwafqmc.runs.reference import ReferenceSurface
from pwafqmc.runs.relaxation import set_up
from tests.cases import raw_model, walk
from tests.projects import make_project, material_in


@pytest.fixture
def strained_silicon(tmp_path, monkeypatch):
    atoms = bulk("Si", a=5.4)
    atoms.set_cell(atoms.cell @ (np.eye(3) + 0.02 * np.ones((3, 3))), scale_atoms=True)
    monkeypatch.chdir(
        make_project(tmp_path, atoms=atoms, tolerance={"positions_angstrom": 0.01}, dense_kpts=[4, 4, 4])
    )
    return material_in(tmp_path)


def test_the_rough_hessian_is_near_the_guides(strained_silicon):
    setup = set_up(strained_silicon)
    rough = stiffness.rough_hessian(setup, Probe(setup.crystal, setup.scheme.main.pseudos))
    converged = finite_difference_hessian(ReferenceSurface(setup, 1), np.zeros(3))
    np.testing.assert_allclose(np.linalg.eigvalsh(rough), np.linalg.eigvalsh(converged), rtol=0.4)


def test_a_flat_direction_counts_as_a_soft_mode_only_near_the_minimum():
    modes = np.linalg.qr(np.random.default_rng(1).normal(size=(3, 3)))[0]
    hessian = (modes * [0.001, 0.1, 0.3]) @ modes.T
    for distance, softest in ((0.2, 0.001), (4.0, 0.02)):
        taken = stiffness.without_inflections(hessian, hessian @ modes[:, 0] * distance)
        assert np.linalg.eigvalsh(taken) == pytest.approx([softest, 0.1, 0.3])


def test_a_softer_crystal_costs_more_and_an_unknown_one_says_so(strained_silicon, monkeypatch):
    setup, errors = set_up(strained_silicon), []
    for hessian in (0.3 * np.eye(3), 0.03 * np.eye(3), None):
        monkeypatch.setattr(stiffness, "rough_hessian", lambda *_, known=hessian: known)
        errors.append(stiffness.expected_targets(setup, strained_silicon.settings)[0][-1].force_error)
    assert errors[0] == pytest.approx(10 * errors[1])
    assert any("soft mode" in text for _, text in describe_plan(strained_silicon, 1))


@pytest.mark.parametrize("glancing", [False, True])
def test_the_noise_model_is_within_a_factor_of_two(glancing):
    crystal, model = raw_model("si2", estimator="backprop", walkers=16)
    model = replace(model, plan=replace(model.plan, lengths=(20,), smooths_shear=True)) if glancing else model
    rows = walk(crystal, model, Targets(None, None, windows=60)).samples.series()[0][:, 1:]
    ratios = rows.var(axis=0) * model.plan.groups * LANES / np.diag(noise.sample_covariance(crystal, model))
    assert all(0.5 < part.mean() ** 0.5 < 2 for part in (ratios[:6], ratios[6:9], ratios[9:]))
