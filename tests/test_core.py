"""The core correction: its value, and which elements get it."""

import numpy as np
import pytest
from ase.build import bulk

from benchmarks.potentials.core import (
    HALIDES,
    SOLIDS,
    core_correction,
    percent,
    pressure,
    reference_at,
    scheme_of,
    solid,
)
from pwafqmc import AFQMC, DFT
from pwafqmc.cli import main
from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.geometries import Geometries
from pwafqmc.method.potentials import deep_pseudos
from pwafqmc.method.terms import FrozenCore
from pwafqmc.pseudo import table
from pwafqmc.settings.schema import AFQMCSettings
from pwafqmc.studies.design import Results, read_study
from tests.cases import DFT_CASES, crystal_of, shared, vector_of
from tests.projects import WITH_CORE, make_project, relax_in_process, study_in_process

CHEAP = {
    "ecut_ry": 5,
    "dense_ecut_ry": 12,
    "dense_kpts": (2, 2, 2),
    "core_ecut_ry": 30,
    "core_kpts": (2, 2, 2),
}


def test_the_calculator_adds_the_difference_of_two_dft_calculations():
    atoms = crystal_of(DFT_CASES["si2_gth"]).to_atoms()

    def vector(calculator):
        calculator.get_forces(atoms)
        return vector_of(calculator.results)

    walk = {**CHEAP, "walkers": 8, "force_error": None, "stress_error_gpa": None, "seed": 1, "threads": 1}
    walk |= {"twist": (0.1, 0.2, 0.3), "learnt_core": False}
    with pytest.warns(RuntimeWarning, match="soft potential has no core correction"):
        plain = vector(AFQMC(**walk, core_correction=False))
    dft = {"xc": "r2scan", "kpts": (2, 2, 2), "threads": 1}
    expected = vector(DFT(**dft, ecut_ry=30)) - vector(DFT(**dft, ecut_ry=12, pseudos="embedded:soft"))
    assert np.abs(expected[1:-6]).max() > 1e-4
    np.testing.assert_allclose(vector(AFQMC(**walk)) - plain, expected, atol=1e-5)


def test_the_reference_forgets_the_walks_potential():
    """In LDA alone these differ by over 2 GPa. The learnt term is off, since it belongs to one of them."""
    crystal, references, meshes = solid("Si"), [], {"dense_kpts": (2, 2, 2), "core_kpts": (2, 2, 2)}
    for pseudos in ("embedded:soft", "gth"):
        scheme = scheme_of(crystal, pseudos=pseudos, core_correction=True, learnt_core=False, **meshes)
        references.append([each.run(Geometries.single(crystal)).vector for each in scheme.reference.values()])
    soft, gth = references
    assert abs(pressure(soft[0] - gth[0])) > 2
    assert abs(pressure(sum(soft) - sum(gth))) < 0.2


def test_a_potential_with_a_nonlinear_core_is_accepted_with_the_correction():
    crystal, path = solid("Si"), shared("pseudo/Si_dojo_nc-sr-04_lda_standard.upf")
    scheme = scheme_of(crystal, pseudos=path, core_correction=True, **CHEAP)
    assert scheme.main.pseudos["Si"].core_density is None
    assert np.isfinite(core_correction(Geometries.single(crystal), scheme).vector).all()


def test_potassium_chloride_has_a_minimum_near_experiment():
    scheme = scheme_of(solid("KCl"), dense_kpts=(2, 2, 2), core_kpts=(2, 2, 2))
    smaller, larger = (
        pressure(reference_at(Geometries.single(solid("KCl", factor * HALIDES["KCl"])), scheme))
        for factor in (0.98, 1.02)
    )
    assert smaller > 0 > larger


@pytest.mark.parametrize(
    ("formula", "settings", "corrected", "note"),
    [
        ("MgO", {}, ["Mg", "O"], None),
        ("MgO", {"pseudos": {"O": "gth"}}, ["Mg"], None),
        ("MgO", {"pseudos": "gth"}, [], None),
        ("MgO", {"pseudos": "gth", "core_correction": True}, ["Mg", "O"], None),
        ("MgO", {"defaults": 1}, [], None),
        ("MgO", {"raw": True}, [], None),
        ("MgO", {"core_ecut_ry": 40}, ["Mg", "O"], "needs a cutoff of"),
        ("YbO", {}, ["O"], "Yb has no accurate embedded potential"),
    ],
)
def test_which_elements_are_corrected(formula, settings, corrected, note):
    scheme = scheme_of(Crystal.from_atoms(bulk(formula, "rocksalt", a=4.5)), twist=(0, 0, 0), **settings)
    assert list(scheme.term(FrozenCore).accurate) == corrected
    assert all(note in text for text in scheme.warnings) and bool(scheme.warnings) == bool(note)


def test_an_element_that_misses_is_named_everywhere(tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(table.LARGE_MISSES, "Si", -0.61)
    monkeypatch.chdir(make_project(tmp_path, **WITH_CORE, max_steps=1))
    words = "lattice constant of SiO by -0.61%"
    assert main(["plan", "structures/Si.cif"]) == 0 and words in capsys.readouterr().out
    relax_in_process(tmp_path)
    assert words in (tmp_path / "results/Si/report.html").read_text()
    for calculator in (
        DFT(kpts=(2, 2, 2), threads=1),
        AFQMC(**CHEAP, walkers=8, stress_error_gpa=None, threads=1, twist=(0.5, 0.5, 0.5)),
    ):
        with pytest.warns(RuntimeWarning, match=words):
            calculator.get_stress(bulk("Si"))


@pytest.mark.parametrize(("seconds", "count"), [(0.0, 1), (20.0, 0)])
def test_only_a_long_calculation_is_announced(seconds, count, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr("pwafqmc.runs.tasks._WORTH_ANNOUNCING", seconds)
    with caplog.at_level("INFO", "pwafqmc"):
        relax_in_process(make_project(tmp_path, **WITH_CORE, max_steps=1, start="input"))
    assert sum(text.endswith(": computing the core correction") for text in caplog.messages) == count


def test_the_surrogate_and_the_phonons_follow_the_corrected_reference(tmp_path):
    settings = {"optimizer": "surrogate", "phonon_supercell": [2, 1, 1], "core_xc": "pbe", "force_error": 1}
    result = relax_in_process(make_project(tmp_path, **WITH_CORE, **settings, stress_error_gpa=5))
    reference = solid("Si", result["lda"]["conventional_lattice"]["a"])
    scheme = scheme_of(reference, **{key: result["settings"][key] for key in (*CHEAP, "core_xc")})
    lda, core = (each.run(Geometries.single(reference)).vector for each in scheme.reference.values())
    assert abs(pressure(lda + core)) < 0.2 * abs(pressure(core))
    folder = study_in_process(tmp_path, "phonons")[1]
    results = Results(read_study(folder), folder)
    for task, used in zip(
        results.setup.tasks, [results.evaluations[0].reference, *results.dft_vectors()], strict=True
    ):
        lda, core = (each.run(task.geometries).vector for each in task.scheme.reference.values())
        assert np.abs(core[1:-6]).max() > 1e-5
        np.testing.assert_allclose(used, lda + core, atol=1e-8)


@pytest.mark.parametrize(
    ("settings", "elements"),
    [
        ({}, []),
        ({"quality": "accurate"}, ["P"]),
        ({"quality": "accurate", "deep_core": False}, []),
        ({"quality": "accurate", "defaults": 1, "core_correction": True}, []),
        ({"deep_core": True}, ["P"]),
        ({"deep_core": True, "pseudos": {"P": "gth"}}, []),
    ],
)
def test_which_deep_shells_are_thawed(settings, elements):
    assert list(deep_pseudos(["B", "P"], AFQMCSettings.checked(settings))) == elements


def test_the_deep_shell_brings_silicon_to_its_all_electron_lattice_constant():
    """With the shell frozen, PBE is 0.06% short."""
    crystal = solid("Si", SOLIDS["Si"]["a_pbe"])
    scheme = scheme_of(crystal, core_xc="pbe", deep_core=True, core_kpts=(4, 4, 4))
    correction = core_correction(Geometries.single(crystal), scheme)
    assert abs(percent("Si", pressure(correction.accurate.vector))) < 0.03
    assert (
        scheme.term(FrozenCore).in_functional("pbesol").deep.pseudos["Si"].digest
        != scheme.term(FrozenCore).deep.pseudos["Si"].digest
    )
