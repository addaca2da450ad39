"""The studies, at tiny settings."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import phonopy
import pytest
from ase import Atoms
from ase.build import bulk
from ase.calculators.lj import LennardJones
from ase.optimize import BFGS

from pwafqmc import DFT
from pwafqmc.crystal.cell import Crystal
from pwafqmc.settings.schema import RelaxSettings
from pwafqmc.studies import elastic, phonons
from pwafqmc.studies.biases import _grade
from pwafqmc.studies.design import Results, Subject, read_study
from pwafqmc.support.units import BOHR_IN_ANGSTROM, STRESS_IN_EV_PER_ANGSTROM3, STRESS_IN_GPA
from tests.cases import vector_of
from tests.projects import TINY, make_project, relax_in_process, study_in_process, walks_less_kzk

HYDRIDE = {"atoms": bulk("LiH", "rocksalt", a=3.9), "twist": [0.15, 0.31, 0.46], "walkers": 32}


@pytest.mark.parametrize("study", ["force_check", "equation_of_state"])
def test_direct_derivatives_agree_with_the_energies(study, tmp_path):
    # Murnaghan's form needs a minimum, and uncorrected silicon at 6 Ry has its own at 5.13 Angstrom.
    crystal = HYDRIDE if study == "force_check" else {"atoms": bulk("Si", a=5.13), "walkers": 32}
    findings, folder = study_in_process(
        make_project(tmp_path, **crystal, raw=True, force_error=0.08, stress_error_gpa=1.5), study
    )
    direct, fitted = findings["direct"], findings["fitted"]
    assert np.ptp(direct["value"]) > 8 * np.hypot(direct["error"], fitted["error"]).mean()
    assert "values agree" in findings["verdict"] and (folder / "plot.png").stat().st_size > 5000


@pytest.mark.parametrize("study", ["timestep", "population", "cutoff", "cell_size"])
def test_a_bias_study_varies_its_setting(study, tmp_path):
    findings = study_in_process(make_project(tmp_path, **HYDRIDE, ecut_ry=4, dense_ecut_ry=6), study)[0]
    expected = {
        "timestep": [0.1, 0.2, 0.05],
        "population": [1 / 32, 1 / 8, 1 / 128],
        "cutoff": [4, 6, 8],
        "cell_size": [2, 4, 8],
    }
    assert findings["values"] == pytest.approx(expected[study])
    values, errors = (np.ravel(findings["energy"][key]) for key in ("value", "error"))
    bias = findings["energy"]["bias"]
    limit = (
        values[-1]
        if study in ("cutoff", "cell_size")
        else np.polyfit(expected[study], values, 1, w=1 / errors)[1]
    )
    assert values[0] - limit == pytest.approx(
        bias["value"][0], abs=1e-6 + 2 * bias["error"][0] * (study in ("timestep", "population"))
    )


def test_the_backprop_study_shows_the_mixed_estimators_bias(tmp_path):
    findings = study_in_process(make_project(tmp_path, walkers=32), "backprop")[0]
    stress, error = (np.array(findings["stress"][key])[:, 0] for key in ("value", "error"))
    assert findings["values"][-1] == pytest.approx(0.1) and stress[-1] - stress[0] > 5 * error[0]


def test_verdicts_follow_the_numbers():
    assert [_grade(*case) for case in ((0.1, 0.2, 1), (0.5, 0.5, 1), (-0.8, 0.2, 1), (-2, 0.2, 1))] == [
        0,
        1,
        2,
        3,
    ]


def test_free_projection_finds_no_bias_for_two_electrons(tmp_path):
    findings = study_in_process(make_project(tmp_path, **HYDRIDE, max_seconds=2), "free_projection")[0]
    assert abs(findings["bias_ha"]["value"]) < 4 * findings["bias_ha"]["error"] + 2e-4
    assert findings["free_energies_ha"]["value"][0] > findings["free_energies_ha"]["value"][-1]


def change_across(point, calculator):
    vectors = []
    for crystal in point.geometries.members:
        calculator.get_stress(crystal.to_atoms())
        vectors.append(vector_of(calculator.results))
    return point.geometries.coefficients @ vectors


def test_the_optical_mode_of_silicon_matches_ph_x():
    """The frequency is from Quantum ESPRESSO 6.7, at these settings."""
    crystal = Crystal.from_atoms(bulk("Si", a=10.2 * BOHR_IN_ANGSTROM))
    points = phonons.displacement_points(
        Subject(crystal, RelaxSettings.checked(TINY)), np.eye(3, dtype=int), True
    )
    calculator, driver = (
        DFT(pseudos="gth", ecut_ry=20, kpts={"size": (4, 4, 4), "gamma": True}, threads=1),
        phonons.make_phonopy(crystal, np.eye(3, dtype=int)),
    )
    phonons.force_constants(driver, [change_across(point, calculator) for point in points])
    np.testing.assert_allclose(
        driver.run_qpoints([[0, 0, 0]]).frequencies[0], [0] * 3 + [15.4654] * 3, rtol=0.005, atol=1e-3
    )


def test_elastic_constants_match_a_direct_relaxation_of_the_atoms():
    """On a pair potential, in a hexagonal cell whose two atoms shift under shear."""
    pair, atoms = LennardJones(sigma=2.6, epsilon=0.2, rc=6.5, smooth=True), bulk("Mg", "hcp", a=2.87, c=4.69)
    design = elastic.ELASTIC.design(Subject(Crystal.from_atoms(atoms), RelaxSettings.checked(TINY)))
    crystal = design.points[0].geometries.reference
    clamped, relaxed = elastic.elastic_constants(
        crystal, design.values, np.array([change_across(p, pair) for p in design.points])
    )

    def stress(strain):
        moved: Atoms = crystal.deformed(np.concatenate([np.zeros(6), strain])).to_atoms()
        moved.calc = pair
        BFGS(moved, logfile=None).run(fmax=1e-6)
        return moved.get_stress() / STRESS_IN_EV_PER_ANGSTROM3 * STRESS_IN_GPA

    expected = np.array([stress(strain) - stress(-strain) for strain in 1e-3 * np.eye(6)]) / 2e-3
    assert len(design.points) < 8 and clamped[5, 5] > 1.1 * relaxed[5, 5]
    np.testing.assert_allclose(relaxed, (expected + expected.T) / 2, atol=0.01 * expected.max())


def test_phonons_and_elastic_constants_of_a_relaxed_crystal(tmp_path):
    settings = {
        "relax": "atoms",
        "force_error": 1,
        "stress_error_gpa": 5,
        "dense_ecut_ry": 8,
        "phonon_supercell": [2, 1, 1],
    }
    relax_in_process(make_project(tmp_path, **settings))
    findings, folder = study_in_process(tmp_path, "phonons")
    optical, error = (findings["frequencies_thz"][key][0][-1] for key in ("value", "error"))
    assert 0 < error < 0.5 and optical == pytest.approx(findings["lda_frequencies_thz"][0][-1], rel=0.1)
    results = Results(read_study(folder), folder)
    added, lda = (
        walks_less_kzk(results.point_folder(0), results.setup.tasks[0].scheme),
        results.evaluations[0].reference,
    )
    stiffening = added[1:7] @ lda[1:7] / (lda[1:7] @ lda[1:7])
    assert (optical / findings["lda_frequencies_thz"][0][-1]) ** 2 - 1 == pytest.approx(stiffening, rel=0.2)
    saved = phonopy.load(folder / "phonopy_params.yaml")
    np.testing.assert_allclose(
        saved.run_qpoints([[0, 0, 0]]).frequencies[0], [0] * 3 + [optical] * 3, atol=0.02
    )
    shutil.copytree(folder, tmp_path / "copy")
    command = [Path(sys.executable).with_name("phonopy"), "phonopy_params.yaml", "--qpoints", "0 0 0"]
    subprocess.run(command, cwd=tmp_path / "copy", check=True, capture_output=True)
    assert f"{optical:.2f}"[:-1] in (tmp_path / "copy/qpoints.yaml").read_text()

    constants, folder = study_in_process(tmp_path, "elastic")
    results = Results(read_study(folder), folder)
    changes = [
        each.reference + walks_less_kzk(results.point_folder(n), results.setup.tasks[n].scheme)
        for n, each in enumerate(results.evaluations)
    ]
    relaxed = elastic.elastic_constants(results.setup.crystal, results.setup.values, np.array(changes))[1]
    assert constants["bulk_modulus_reuss_gpa"]["value"] == pytest.approx(relaxed[:3, :3].mean(), rel=1e-3)
    assert constants["bulk_modulus_reuss_gpa"]["value"] == pytest.approx(
        constants["lda"]["bulk_modulus_reuss_gpa"], rel=0.3
    )
    assert all(
        title in (tmp_path / "results/Si/report.html").read_text() for title in ("<h2>Phonons", "<h2>Elastic")
    )
