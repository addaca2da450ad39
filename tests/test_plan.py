"""The forecast of a relaxation's cost."""

from contextlib import chdir
from dataclasses import replace

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, mx2
from ase.spacegroup import crystal as ase_crystal

from pwafqmc.crystal.bonding import is_loosely_bound
from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.symmetry import SpaceGroup, symmetriser
from pwafqmc.lanes import LANES
from pwafqmc.method import noise
from pwafqmc.method.resolve import resolve
from pwafqmc.method.targets import Targets
from pwafqmc.optimize.coordinates import Coordinates
from pwafqmc.optimize.smooth import finite_difference_hessian
from pwafqmc.optimize.stiffness import RoughHessian, at_the_minimum
from pwafqmc.report.plan import describe_plan, plan_record
from pwafqmc.runs import stiffness
from pwafqmc.runs.material import Material
from pwafqmc.runs.optimisers import optimiser_of
from pwafqmc.runs.records import Run
from pwafqmc.runs.reference import ReferenceSurface
from pwafqmc.runs.relaxation import point_of_step, set_up
from pwafqmc.settings.schema import RelaxSettings
from pwafqmc.support.units import STRESS_IN_GPA
from tests.cases import raw_model, walk
from tests.projects import make_project, material_in, relax_in_process


@pytest.fixture
def strained_silicon(tmp_path, monkeypatch):
    atoms = bulk("Si", a=5.4)
    atoms.set_cell(atoms.cell @ (np.eye(3) + 0.02 * np.ones((3, 3))), scale_atoms=True)
    monkeypatch.chdir(
        make_project(tmp_path, atoms=atoms, tolerance={"positions_angstrom": 0.01}, dense_kpts=[4, 4, 4])
    )
    return material_in(tmp_path)


def plain_material(folder, atoms, **settings):
    ase.io.write(path := folder / "crystal.cif", atoms)
    return Material("crystal", path, RelaxSettings.checked({"defaults": 3} | settings))


def test_the_rough_hessian_is_near_the_guides(strained_silicon):
    setup = set_up(strained_silicon)
    rough = stiffness.rough_hessian(setup).matrix
    converged = finite_difference_hessian(ReferenceSurface(setup, 1), np.zeros(3))
    np.testing.assert_allclose(np.linalg.eigvalsh(rough), np.linalg.eigvalsh(converged), rtol=0.4)


@pytest.mark.parametrize(
    ("atoms", "measured_gpa"), [(bulk("LiF", "rocksalt", 4.01), 76), (bulk("Si", a=5.65), 99)]
)
def test_the_stiffness_is_the_measured_bulk_modulus(atoms, measured_gpa, tmp_path):
    """Lithium's soft potential lacks its core's repulsion, and this silicon starts 4% too long."""
    setup = set_up(plain_material(tmp_path, atoms))
    ((curvature,),), strain = stiffness.rough_hessian(setup).matrix, setup.axes[0, -4]
    # E = 9 V B strain^2 / 2. A factor of 1.4 would be one of 2 in the cost.
    assert curvature / (9 * setup.crystal.volume * strain**2) * STRESS_IN_GPA == pytest.approx(
        measured_gpa, rel=0.25
    )


def test_a_flat_direction_counts_as_a_soft_mode_only_near_the_minimum(strained_silicon):
    crystal = strained_silicon.crystal
    coordinates = Coordinates.allowed(crystal, symmetriser(crystal, SpaceGroup.trivial()), "atoms")
    modes = np.linalg.qr(np.random.default_rng(1).normal(size=(3, 3)))[0]
    hessian = (modes * [0.001, 0.1, 0.3]) @ modes.T
    for distance, softest in ((0.2, 0.001), (4.0, 0.02)):
        taken = at_the_minimum(coordinates, hessian, hessian @ modes[:, 0] * distance)
        assert np.linalg.eigvalsh(taken.matrix) == pytest.approx([softest, 0.1, 0.3])
        assert taken.is_far == (distance > 1)


def test_a_softer_crystal_costs_more_and_an_unknown_one_gets_a_range(strained_silicon, monkeypatch):
    setup, errors = set_up(strained_silicon), []
    for hessian in (RoughHessian(0.3 * np.eye(3)), RoughHessian(0.03 * np.eye(3)), None):
        monkeypatch.setattr(stiffness, "rough_hessian", lambda _, known=hessian: known)
        errors.append(stiffness.expected_targets(setup, strained_silicon.settings)[0][-1].force_error)
        record = plan_record(strained_silicon, 1)
        least, most = record["core_hours_range"]
        assert least <= record["core_hours"] <= most and (least == most) == bool(hessian)
    assert errors[0] == pytest.approx(10 * errors[1])
    rows = dict(describe_plan(strained_silicon, 1))
    assert "soft mode" in rows["note"] and f"between {least:.3g} and {most:.3g}" in rows["core-hours"]


GRAPHITE = Atoms(
    "C4",
    scaled_positions=[(0, 0, 0.25), (0, 0, 0.75), (1 / 3, 2 / 3, 0.25), (2 / 3, 1 / 3, 0.75)],
    cell=[2.46, 2.46, 6.7, 90, 90, 120],
    pbc=True,
)
DRY_ICE = ase_crystal("CO", [(0, 0, 0), (0.1185,) * 3], spacegroup=205, cellpar=[5.624] * 3 + [90] * 3)


def test_molecules_and_layers_are_told_from_metals_and_salts():
    loose = GRAPHITE, DRY_ICE, bulk("Ar"), mx2(vacuum=1.5)
    bound = *map(bulk, ("Si", "Al", "Be", "Zn", "Pb", "Cs")), bulk("LiH", "rocksalt", 4.08)
    for atoms in (*loose, *bound):
        atoms.pbc = True
        assert is_loosely_bound(Crystal.from_atoms(atoms)) == any(atoms is each for each in loose)


def test_layers_that_cannot_be_measured_are_not_taken_for_stiff(tmp_path, monkeypatch):
    """Graphite's measured modulus is 34 GPa, nearly all between its layers; its density suggests 270."""
    monkeypatch.setattr(stiffness, "rough_hessian", lambda _: None)
    material = plain_material(tmp_path, GRAPHITE, ecut_ry=8, magmoms=0, twist=[0.25] * 3)
    steps, doubt = stiffness.expected_targets(set_up(material), material.settings)
    assert doubt == "loose and unmeasured" and steps[-1].stress_error_gpa / 8**0.5 < 3 * 34 * 0.002


@pytest.mark.parametrize(("element", "warns"), [("Pb", True), ("Bi", True), ("Sn", False)])
def test_heavy_elements_are_warned_of(element, warns):
    crystal = Crystal.from_atoms(bulk(element, "fcc", 4.9))
    scheme = resolve(crystal, RelaxSettings(pseudos="gth"), probe=False)
    assert any("spin-orbit" in text and element in text for text in scheme.warnings) == warns


@pytest.mark.parametrize(
    ("settings", "stages"), [({}, [0, 1]), ({"defaults": 2}, [0, 0]), ({"step_size": 0.03}, [0, 0])]
)
def test_a_run_from_the_dft_minimum_skips_the_long_steps_as_planned(settings, stages, tmp_path):
    make_project(tmp_path, stages=2, averaging_steps=4, max_steps=1, **settings)
    relax_in_process(tmp_path)
    with chdir(tmp_path):
        material = material_in(tmp_path)
        run, optimiser = Run(material.run_folder), optimiser_of(material.settings)
        points = [point_of_step(run, step, material.settings) for step in (1, 2)]
        planned = optimiser.typical_targets(run.setup)
    assert [point.stage for point in points] == stages
    assert points[1].step_length == pytest.approx(points[0].step_length / 4 ** stages[1])
    assert (planned[1] == planned[-1]) == (stages[1] == 1)


@pytest.mark.parametrize("glancing", [False, True])
def test_the_noise_model_is_within_a_factor_of_two(glancing):
    crystal, model = raw_model("si2", estimator="backprop", walkers=16)
    model = replace(model, plan=replace(model.plan, lengths=(20,), smooths_shear=True)) if glancing else model
    rows = walk(crystal, model, Targets(None, None, windows=60)).samples.series()[0][:, 1:]
    ratios = rows.var(axis=0) * model.plan.groups * LANES / np.diag(noise.sample_covariance(crystal, model))
    assert all(0.5 < part.mean() ** 0.5 < 2 for part in (ratios[:6], ratios[6:9], ratios[9:]))
