"""The DFT that the optimisers follow in a metal, whose soft d shell LDA sees unlike any other method."""

import numpy as np
import pytest
from ase.build import bulk

from pwafqmc import DFT
from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.geometries import Geometries
from pwafqmc.method.resolve import resolve
from pwafqmc.runs.records import Run
from pwafqmc.runs.relaxation import set_up
from pwafqmc.settings.schema import RelaxSettings
from pwafqmc.studies.phases import follow_path
from pwafqmc.support.units import STRESS_IN_GPA
from tests.projects import make_project, material_in, relax_in_process

COARSE = {"dense_kpts": [4, 4, 4], "core_kpts": [2, 2, 2], "magmoms": 0}
CALCIUM = {
    **COARSE,
    "pseudos": None,
    "core_ecut_ry": 40,
    "supercell": 1,
    "twist": None,
    "twists": [[0.1, 0.2, 0.3], [0.4, -0.1, 0.2]],
    "extrapolate_cutoff": False,
}


def scheme_of(atoms, earlier=None, **settings):
    return resolve(Crystal.from_atoms(atoms), RelaxSettings.checked(COARSE | settings), earlier=earlier)


def pressure(vector):
    return -vector[-6:-3].mean() * STRESS_IN_GPA


@pytest.mark.parametrize(
    ("atoms", "settings", "guide"),
    [
        (bulk("Nb"), {}, "r2scan"),
        (bulk("Nb"), {"defaults": 3}, None),
        (bulk("Nb"), {"core_correction": False}, None),
        (bulk("Al"), {}, None),
        (bulk("Ca", "fcc", a=9), {}, None),
    ],
)
def test_which_crystals_have_it(atoms, settings, guide):
    scheme = scheme_of(atoms, **settings)
    assert scheme.decided("guide") == guide
    assert len(scheme.guide) == len(scheme.reference) + bool(guide)


def test_it_stays_where_the_minimum_has_a_gap():
    squeezed = scheme_of(bulk("Ca"))
    apart = scheme_of(bulk("Ca", "fcc", a=9), squeezed)
    assert squeezed.decided("metal") and not apart.decided("metal")
    assert apart.guide == squeezed.guide != list(squeezed.reference)


def test_it_is_the_accurate_functional_where_the_reference_is_far_off():
    atoms = bulk("V", a=3.03)
    scheme = scheme_of(atoms, core_kpts=[4, 4, 4])
    here = Geometries.single(Crystal.from_atoms(atoms))
    vectors = scheme.guiding_vectors({name: each.run(here) for name, each in scheme.reference.items()})
    atoms.calc = DFT(xc="r2scan", kpts=(4, 4, 4), magmoms=0, smearing_ry=0.02, threads=1)
    expected = -atoms.get_stress()[:3].mean() * 160.2177
    assert pressure(sum(vectors.values())) == pytest.approx(expected, abs=0.1)
    assert pressure(sum(vectors[name] for name in scheme.reference)) < expected - 10


def test_a_metal_is_smeared_on_k_points_that_miss_its_fermi_surface():
    def smeared(defaults):
        core = scheme_of(bulk("Ca"), defaults=defaults, core_ecut_ry=40).reference["core"]
        result = core.run(Geometries.single(Crystal.from_atoms(bulk("Ca"))))
        return result.accurate.smeared, result.walked.smeared

    assert (smeared(3), smeared(4)) == ((False, False), (True, True))


def test_a_relaxation_follows_it_also_where_dft_is_extrapolated(tmp_path, monkeypatch):
    monkeypatch.chdir(make_project(tmp_path, "Ca", bulk("Ca"), **CALCIUM, step_size=0.02, max_steps=2))
    monkeypatch.setattr("pwafqmc.runs.comparison.COMPARED", ())
    monkeypatch.setattr("pwafqmc.runs.reference.ReferenceSurface.variants", lambda *_: {})
    relax_in_process(tmp_path)
    run = Run(material_in(tmp_path).run_folder)
    first, second = run.step(1), run.step(2)
    accurate, start = run.setup.scheme.reference["core"].accurate, first.measurement.position
    here, beside = (
        pressure(accurate.run(Geometries.single(run.setup.coordinates.crystal(start + step))).vector)
        for step in (0, 0.02)
    )
    assert abs(here) < 0.05 and pressure(first.evaluation.reference) < -0.5
    assert not (run.step_folder(2) / "core.h5").exists()
    expected = (beside - here) * (second.measurement.position - start).item() / 0.02
    assert pressure(second.evaluation.guide) - here == pytest.approx(expected, rel=0.005)
    gradient = run.setup.coordinates.gradient(second.measurement.position, second.evaluation.guide)
    np.testing.assert_allclose(second.measurement.reference, gradient)


def test_the_path_of_a_phase_follows_it(tmp_path, monkeypatch):
    monkeypatch.chdir(make_project(tmp_path, "Ca", bulk("Ca"), **CALCIUM))
    setup = set_up(material_in(tmp_path))
    path = follow_path(setup, (0, 2), 1)
    accurate = setup.scheme.reference["core"].accurate
    assert path.guided
    assert pressure(accurate.run(Geometries.single(path.crystals[-1])).vector) == pytest.approx(2, abs=0.1)
