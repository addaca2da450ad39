"""Relaxing at a pressure, and comparing phases."""

import json
from contextlib import chdir
from types import SimpleNamespace

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk

from pwafqmc import AFQMC, InputError
from pwafqmc.crystal.cell import Crystal
from pwafqmc.method.terms import CellLimit, CutoffLimit
from pwafqmc.runs.phase_groups import phase_groups
from pwafqmc.runs.project import Project
from pwafqmc.runs.storage import load
from pwafqmc.studies.design import Results, read_study
from pwafqmc.studies.phases import PhasePath, dft_curve, many_body_curve, walks_along
from pwafqmc.studies.transitions import _order
from tests.projects import TINY, make_project, relax_in_process, snakemake, walks_less_kzk

GPA = 160.21766


def beta_tin(a=4.8, ratio=0.55):
    cell = a / 2 * np.array([[-1, 1, ratio], [1, -1, ratio], [1, 1, -ratio]])
    return Atoms("Si2", [[0, 0, 0], [0, a / 2, a * ratio / 4]], cell=cell, pbc=True)


@pytest.mark.parametrize("optimizer", ["fssd", "surrogate"])
def test_a_fresh_walk_finds_the_pressure_and_the_enthalpy(optimizer, tmp_path):
    settings = {"pressure_gpa": 10, "stress_error_gpa": 0.5, "averaging_steps": 4, "optimizer": optimizer}
    result = relax_in_process(make_project(tmp_path, **settings))
    atoms = bulk("Si", a=result["conventional_lattice"]["a"]["value"])
    same = {
        key: TINY[key] for key in ("pseudos", "ecut_ry", "dense_ecut_ry", "dense_kpts", "twist", "walkers")
    }
    atoms.calc = AFQMC(**same, stress_error_gpa=0.3, seed=7, threads=1)
    assert -atoms.get_stress()[0] * GPA == pytest.approx(10, abs=1.5)
    energy, enthalpy = result["energy"], result["enthalpy"]
    assert enthalpy["value"] - energy["value"] == pytest.approx(10 / GPA * atoms.get_volume() / 2)
    error = np.hypot(energy["error"], atoms.calc.results["energy_error"] / 2)
    assert atoms.get_potential_energy() / 2 == pytest.approx(energy["value"], abs=3 * error + 0.01)
    assert 0 < enthalpy["error"] < enthalpy["systematic_error"]


def test_a_list_of_pressures_makes_a_material_of_each(tmp_path):
    with chdir(make_project(tmp_path, pressure_gpa=[10, 0, 2.5])):
        materials = Project.find().materials
        assert {name: m.settings.pressure_gpa for name, m in materials.items()} == {
            "Si_0GPa": 0,
            "Si_2.5GPa": 2.5,
            "Si_10GPa": 10,
        }
        assert len({material.run_id for material in materials.values()}) == 3
    with (
        chdir(make_project(tmp_path, pressure_gpa=5, relax="atoms")),
        pytest.raises(InputError, match="acts on the cell"),
    ):
        Project.find()


def murnaghan(volumes, natural, modulus, offset):
    """Rows of (energy, forces, stress), with a modulus that grows by four times the pressure."""
    x, vectors = volumes / natural, np.zeros((len(volumes), 10))
    vectors[:, 0] = offset + modulus * natural * (x**-3 / 12 + x / 4 - 1 / 3)
    vectors[:, 4:7] = (modulus / 4 * (1 - x**-4))[:, None]
    return vectors


def test_the_curves_give_the_transition_of_known_equations_of_state():
    pressures, rng, found, exact = np.linspace(0, 1.3e-3, 81), np.random.default_rng(1), [], []
    for guide, truth in (
        ((135, 3.2e-3, 0), (132, 3.4e-3, 0.002)),
        ((102, 3.9e-3, 0.009), (101, 3.8e-3, 0.017)),
    ):
        volumes = guide[0] * np.array([1, 0.96, 0.91, 0.85, 0.79])
        crystals = tuple(Crystal(("Si",), v ** (1 / 3) * np.eye(3), np.zeros((1, 3))) for v in volumes)
        path, true = PhasePath(crystals, murnaghan(volumes, *guide), None, {}), murnaghan(volumes, *truth)
        covariance = np.diag([1e-7, *[0] * 3, *[1e-10] * 6])
        walks = [
            SimpleNamespace(corrected=true[n], reference=path.reference[n], covariance=covariance)
            for n in (2, 0, 4)
        ]
        found.append(many_body_curve(path, walks, 200, rng).enthalpies(pressures))
        at = truth[0] * (1 + 4 * pressures / truth[1]) ** -0.25
        exact.append(murnaghan(at, *truth)[:, 0] + pressures * at)
        np.testing.assert_allclose(dft_curve(path, true).enthalpies(pressures), exact[-1], atol=2e-5)
        assert 1.5e-4 < found[-1][1:, 30].std() < 3.2e-4
    ours, theirs = (
        _order("AB", pressures * 29421, np.array(rows))["transitions"]
        for rows in ([f[0] for f in found], exact)
    )
    assert len(ours) == 1 and ours[0] == {
        **theirs[0],
        "pressure_gpa": pytest.approx(theirs[0]["pressure_gpa"], abs=0.05),
    }


def test_a_phase_that_is_never_lowest_has_no_transition():
    pressures = np.linspace(0, 10, 6)
    order = _order(
        "ABCD", pressures, np.array([0 * pressures, 3 - pressures, 10 - 2 * pressures, 5 - pressures])
    )
    assert [tuple(change.values()) for change in order["transitions"]] == [("A", "B", 3), ("B", "C", 7)]


def two_phases(folder, **settings):
    make_project(
        folder, "diamond", **{"twist": None, "twists": [[0.1, 0.2, 0.35], [0.4, -0.15, 0.05]], **settings}
    )
    ase.io.write(folder / "structures/tin.cif", beta_tin())
    return folder


@pytest.mark.parametrize(
    ("own", "cause"),
    [
        ({"ecut_ry": 8}, "differ in `ecut_ry`"),
        ({"pseudos": "gth-pbe"}, "differ in `pseudos`"),
        ({"raw": True}, "`raw`"),
        ({"supercell": 2}, "`supercell`"),
    ],
)
def test_settings_that_spoil_a_comparison_are_refused_by_name(own, cause, tmp_path):
    with (
        chdir(two_phases(tmp_path, supercell=1, materials={"tin": own})),
        pytest.raises(InputError, match=cause),
    ):
        phase_groups(Project.find().materials.values())


def test_the_phases_target(tmp_path):
    output = snakemake(
        two_phases(tmp_path, dense_kpts=[5, 5, 5], stress_error_gpa=8, ecut_ry=5, dense_ecut_ry=10), "phases"
    )
    group = json.loads((tmp_path / "results/phases.json").read_text())["compositions"]["Si"]
    assert (
        group["guide"]["stable"][0] == "diamond"
        and group["guide"]["stable"][-1] == "tin"
        and "is stable at 0 GPa" in output
    )
    tin = group["afqmc"]["enthalpy_differences"]["tin" if group["reference"] == "diamond" else "diamond"]
    assert (
        min(tin["error"]) > 0 < tin["systematic_error"]
        and "Phases of Si" in (tmp_path / "results/index.html").read_text()
    )
    # If every walk added the middle one's energy and no pressure, the curve would rise by just that.
    for path in tmp_path.glob("results/*/studies/phases-*/path.h5"):
        stored, results = load(path, PhasePath), Results(read_study(path.parent), path.parent)
        middle = results.evaluations[0]
        walked = walks_less_kzk(results.point_folder(0), results.setup.tasks[0].scheme)[0]
        assert (middle.corrected - middle.reference)[0] == pytest.approx(walked)
        assert abs(walked) > 4 * middle.errors[0]
        gained = walked * np.eye(len(middle.corrected))[0]
        alike = [
            SimpleNamespace(corrected=e.reference + gained, reference=e.reference, covariance=e.covariance)
            for e in results.evaluations
        ]
        curve = many_body_curve(stored, alike, 1, np.random.default_rng(0))
        assert curve.energies[0] - dft_curve(stored, stored.reference).energies == pytest.approx(walked)


@pytest.mark.parametrize(("wide", "extrapolated"), [(False, [True, False]), (True, [False, False])])
def test_no_phase_is_extrapolated_if_one_cannot_be_and_a_metal_never(wide, extrapolated, tmp_path):
    make_project(tmp_path, "diamond", twist=None, materials={"tin": {"supercell": 1}} if wide else {})
    other = beta_tin().repeat((2, 2, 1) if wide else 1)
    other.rattle(0.1 * wide, seed=1)
    ase.io.write(tmp_path / "structures/tin.cif", other)
    with chdir(tmp_path):
        schemes = [
            walks_along(
                PhasePath((phase.material.crystal,) * 5, None, None, {}), phase.material.settings, phase
            )[1].scheme
            for phase in phase_groups(Project.find().materials.values())["Si"]
        ]
    assert [bool(scheme.term(CellLimit).factor) for scheme in schemes] == extrapolated
    assert all(
        scheme.term(CutoffLimit).factor and scheme.term(CutoffLimit).density_falloff is None
        for scheme in schemes
    )
