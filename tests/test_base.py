"""RPA as the base: when it is chosen, that its terms reach one limit, and its few geometries."""

from contextlib import chdir
from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pytest
from ase.build import bulk

from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.geometries import Geometries
from pwafqmc.method.resolve import resolve, shared_by
from pwafqmc.method.rpa_runs import Problem
from pwafqmc.method.targets import Targets
from pwafqmc.method.terms import RPACell, RPACutoff
from pwafqmc.method.terms.term import weighted_sum
from pwafqmc.planewave.derivatives import Derivatives
from pwafqmc.rpa.truncation import Edge, Truncation
from pwafqmc.runs.interpolation import interpolation_at, kriging
from pwafqmc.runs.records import Run
from pwafqmc.runs.relaxation import task_of_step
from pwafqmc.settings.presets import QUALITIES
from pwafqmc.settings.schema import RelaxSettings
from pwafqmc.support.units import STRESS_IN_GPA
from tests.golden import RUTILE
from tests.projects import make_project, material_in, relax_in_process

SILICON, SALT = bulk("Si", a=5.42), bulk("NaCl", "rocksalt", a=5.6)


def scheme_of(atoms, probe=False, **given):
    settings = RelaxSettings.checked({"core_correction": False, "twist_images": False, **given})
    return resolve(Crystal.from_atoms(atoms), settings, probe)


@pytest.fixture
def small_rpa():
    """With a narrow mesh and few plane waves."""
    with (
        patch.dict(QUALITIES, standard=replace(QUALITIES["standard"], mesh_width=1.9)),
        patch("pwafqmc.method.rpa_design._FEWEST_WAVES", 100),
    ):
        yield


@pytest.mark.parametrize(
    ("atoms", "given", "base", "atoms_walked", "ecut_ry"),
    [
        (SILICON, {}, "rpa", 8, 11),
        (SILICON, {"relax": "none"}, "rpa", 2, 11),
        (SALT, {}, "rpa", 2, 16),
        (RUTILE, {}, "rpa", 6, 32),
        (bulk("LiH", "rocksalt", a=4.0), {"ecut_ry": 60}, "rpa", 8, 60),
        (bulk("Ar"), {}, "rpa", 1, 32),
        (SALT, {"quality": "quick", "base": " RPA"}, "rpa", 2, 9),
        (bulk("Ar"), {"base": "kzk"}, "kzk", 8, 16),
        (SALT, {"quality": "quick"}, "kzk", 2, 9),
        (SALT, {"twist": [0.5, 0.5, 0.5]}, "kzk", 2, 16),
        (SALT, {"defaults": 3}, None, 8, 16),
    ],
)
def test_the_base_and_its_walk(atoms, given, base, atoms_walked, ecut_ry):
    scheme, crystal = scheme_of(atoms, **given), Crystal.from_atoms(atoms)
    assert (scheme.decided("base"), scheme.main.atoms(crystal), scheme.main.ecut_ry) == (
        base,
        atoms_walked,
        ecut_ry,
    )
    assert shared_by([crystal], RelaxSettings.checked(given)).ecut_ry == ecut_ry
    if base == "rpa":
        assert len(scheme.walks) == 1 and scheme.interpolated == ["rpa_cell", "rpa_cutoff"]
        assert max(scheme.calculations[name].cost(crystal).bytes for name in scheme.interpolated) < 8e9
    assert not any("RPA" in text for text in scheme.warnings)


@pytest.mark.parametrize(
    ("atoms", "given", "cause"),
    [
        (bulk("Mg"), {"base": "rpa", "ecut_ry": 4}, "is a metal"),
        (SILICON, {"base": "rpa", "raw": True}, "`raw`"),
        (bulk("MgO", "rocksalt", a=4.2), {"ecut_ry": 250}, "too large for RPA"),
    ],
)
def test_a_crystal_that_cannot_have_rpa_falls_back_and_says_so(atoms, given, cause):
    scheme = scheme_of(atoms, probe="Mg" in atoms.symbols and "O" not in atoms.symbols, magmoms=0, **given)
    assert scheme.settings["base"] == "kzk" and not scheme.interpolated
    assert any(cause in text and "`base: kzk`" in text for text in scheme.warnings)


def test_the_scale_falls_to_one_half_as_the_cutoff_rises():
    """Chlorine's own cutoff is 11 Ry."""
    scales = [scheme_of(SALT, ecut_ry=ecut_ry).term(RPACutoff).scale for ecut_ry in (8, 11, 19, 33, 40)]
    assert scales == pytest.approx([0.65, 0.65, 0.575, 0.5, 0.5], abs=1e-3)


def rpa_terms(scheme, crystal, reference=None):
    geometries, vectors = Geometries.single(crystal, reference), {}
    for name in scheme.interpolated:
        vectors |= scheme.calculations[name].run(geometries).vectors
    return sum(weighted_sum(scheme.weights(crystal)[name], vectors) for name in scheme.interpolated), vectors


def test_a_walk_that_was_rpa_would_reach_rpas_limit_from_any_cell_and_cutoff(small_rpa):
    """Before the terms, the three differ by over 0.7 GPa and 10 mHa. RPA itself is averaged over k and -k."""
    crystal, walked, limits = Crystal.from_atoms(SILICON), [], []
    for supercell, ecut_ry in ((1, 7), (1, 10), ([2, 1, 1], 7)):
        scheme = scheme_of(SILICON, supercell=supercell, ecut_ry=ecut_ry, dense_ecut_ry=20)
        cell, cutoff = scheme.term(RPACell), replace(scheme.term(RPACutoff), scale=1.0)
        cube = replace(cell.design.bulk, supercell=1 - 2 * np.eye(3, dtype=int), twists=np.full((1, 3), 0.5))
        scheme = scheme.with_term(cutoff).with_term(replace(cell, design=replace(cell.design, bulk=cube)))
        problem = Problem("walk", scheme.main, {"all": Truncation(Edge((2 * ecut_ry) ** 0.5))})
        walked.append(sum(problem.solve(crystal, crystal, None, 1, False)[0].values()))
        terms, vectors = rpa_terms(scheme, crystal)
        limits.append(walked[-1] + terms)
    itself = cutoff.of_rpa_itself(scheme.main, *scheme.term(RPACell).problems(scheme.main))

    def readings(rows):
        return np.array([[1e3 * row[0], Derivatives(row).pressure * STRESS_IN_GPA] for row in rows])

    assert (np.abs(readings(walked)[1:] - readings(walked)[0]) > [10, 0.7]).all()
    assert (np.ptp(readings(limits), axis=0) < [1, 0.1]).all()
    assert (np.abs(readings([weighted_sum(itself, vectors) - limits[0]])) < [8, 0.25]).all()


def test_a_rattled_supercell_takes_its_parents_terms_which_are_derivatives(small_rpa):
    small = bulk("LiH", "rocksalt", a=4.0)
    atoms = small.repeat((2, 1, 1))
    atoms.rattle(0.05, seed=1)
    given = {"relax": "none", "supercell": 1, "ecut_ry": 5, "dense_ecut_ry": 10, "extrapolate_cell": False}
    rng = np.random.default_rng(1)
    crystal = Crystal.from_atoms(atoms).deformed(np.append(np.zeros(12), 0.03 * rng.normal(size=6)))
    scheme = scheme_of(crystal.to_atoms(), **given)
    assert scheme.decided("parent_atoms") == 2
    direction, step = rng.normal(size=18), 5e-3
    ahead, behind = (rpa_terms(scheme, crystal.deformed(s * step * direction), crystal)[0] for s in (1, -1))
    slope = (ahead + behind)[1:] / 2 @ (np.repeat([-1, crystal.volume], [12, 6]) * direction)
    assert (ahead - behind)[0] / (2 * step) == pytest.approx(slope, rel=0.03)


def test_kriging_is_exact_on_a_line_and_knows_a_new_direction():
    along, across = np.eye(2)
    known = np.outer([-0.004, 0.006], along)
    weights, between = kriging(known)
    assert weights == pytest.approx([0.6, 0.4], abs=1e-3)
    assert between < 2e-4 < 0.01 < kriging(known + 0.004 * across)[1]


def test_a_relaxation_solves_rpa_at_few_steps_and_interpolates_between(tmp_path, small_rpa, caplog):
    given = {"twist": None, "supercell": 1, "ecut_ry": 4, "dense_ecut_ry": 8, "twist_images": False}
    given |= {"walkers": 8, "stress_error_gpa": 1, "step_size": 0.06, "averaging_steps": 4, "max_steps": 4}
    with caplog.at_level("INFO", "pwafqmc"):
        result = relax_in_process(make_project(tmp_path, **given))
    assert "Si step 2 (stage 1 of 1): RPA of 2 atoms" in caplog.text
    with chdir(tmp_path):
        material = material_in(tmp_path)
        run = Run(material.run_folder)
        tasks = [task_of_step(run, step, material.settings) for step in range(1, 5)]
        solved = [(run.step_folder(step) / "rpa_cell.h5").exists() for step in range(1, 5)]
        assert solved == [not task.interpolation for task in tasks] == [True, True, False, False]
        first, second = (task.geometries.centre for task in tasks[:2])
        assert all(np.array_equal(task.geometries.reference.cell, first.cell) for task in tasks)
        between = replace(first, cell=0.6 * first.cell + 0.4 * second.cell)
        interpolation = interpolation_at(run, 5, between, tasks[0].targets)[1]
        beyond, far = (replace(first, cell=factor * first.cell) for factor in (0.965, 1.05))
        anew = [interpolation_at(run, 5, crystal, Targets(None, 0.1)) for crystal in (beyond, far)]
    assert [(reference.volume, found) for reference, found in anew] == [
        (first.volume, None),
        (far.volume, None),
    ]
    for name, true in rpa_terms(tasks[0].scheme, between, first)[1].items():
        miss = Derivatives(interpolation.vectors[name] - true)
        assert abs(miss.energy) < 5e-5 and abs(miss.pressure) * STRESS_IN_GPA < 0.05
    assert all(result["error_budget"]["parts"][part]["measured"] for part in ("cell", "cutoff"))
    assert {"cell_extrapolation", "cutoff_extrapolation"} < set(result["corrections"])
