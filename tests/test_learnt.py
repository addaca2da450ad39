"""The learnt term of the core correction: its value, its derivatives, and the error that it leaves."""

import json
from dataclasses import replace

import numpy as np
import pytest
from ase.build import bulk

from benchmarks.potentials.core import scheme_of
from calibration.crystal_records import stored_crystals
from calibration.crystals import FITTED, SOLIDS, UNSEEN
from calibration.curves import Curve, finished_curves
from calibration.model import PARAMETERS
from calibration.molecules import MOLECULES
from calibration.records import Records
from calibration.unseen import in_gaussians, misses, misses_in_crystal
from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.geometries import Geometries
from pwafqmc.dft.states import Discretisation
from pwafqmc.method.evaluation import evidence_of
from pwafqmc.method.resolve import resolve
from pwafqmc.method.terms import FrozenCore
from pwafqmc.pseudo.learnt import TABLE, Shift, calibrated_like
from pwafqmc.settings.schema import AFQMCSettings
from pwafqmc.support.arrays import NORMAL_STRESS
from pwafqmc.support.units import STRESS_IN_GPA

AT_GAMMA = {"twist": (0, 0, 0), "core_kpts": [[0, 0, 0]], "core_ecut_ry": 8, "ecut_ry": 8}


def term_of(crystal, **settings):
    """A function from a geometry to the term alone, as the core correction with it less that without."""
    scheme = resolve(crystal, AFQMCSettings.checked(AT_GAMMA | settings), probe=False)
    core = scheme.term(FrozenCore)
    (run,), (plain,) = core.calculations(scheme), core.in_functional("r2scan").calculations(scheme)
    run = replace(run, accurate=plain.walked)
    return run.share, lambda geometry: run.run(Geometries.single(geometry)).vector


@pytest.mark.parametrize("kind", ["accurate", "deep"])
def test_the_table_is_the_fit_of_the_stored_molecules(kind):
    stated = json.loads(TABLE.read_text())[kind]["molecules"]
    curves = [curve for curve in finished_curves(Records()) if curve.is_trusted]
    assert {curve.molecule.name for curve in curves} == set(stated)
    for curve in curves:
        if all(map(Shift.of, curve.molecule.symbols)):
            miss = curve.shift(in_gaussians(curve, kind == "deep") - curve.target(kind))
            assert miss == pytest.approx(stated[curve.molecule.name]["fitted"], abs=2e-3)


def test_the_table_is_the_fit_of_the_stored_crystals():
    stated = json.loads(TABLE.read_text())["accurate"]["crystals"]
    assert set(stated) == set(FITTED) and set(stored_crystals()) == set(SOLIDS)
    for name, row in stated.items():
        assert misses_in_crystal(name) == pytest.approx([row["r2scan"], row["fitted"]], abs=5e-3)


def test_a_run_has_the_stress_that_was_fitted_in_a_crystal():
    """The fit took each parameter alone, to first order, at a higher cutoff."""
    name, shift = "ZnO rocksalt", Shift.of("Zn")
    crystal, mesh = SOLIDS[name].crystal(), [[0.25, 0.25, 0.25], *[[0.75, 0.25, 0.25]] * 3]
    _, term = term_of(crystal, dense_ecut_ry=45, core_kpts=mesh)
    fitted = np.dot(stored_crystals()[name]["features"], [getattr(shift, each) for each in PARAMETERS])
    assert term(crystal)[NORMAL_STRESS].mean() * STRESS_IN_GPA == pytest.approx(fitted, rel=0.15)


@pytest.mark.parametrize(("name", "in_full"), [("SiH4", True), ("ZnH2", False)])
def test_plane_waves_give_the_term_that_was_fitted_in_gaussians(name, in_full):
    """Its change with the bond's length. Zinc's potential is too large to act in full."""
    curve = Curve(molecule := MOLECULES[name], Records())
    ends = [
        Crystal(tuple(molecule.symbols), 12 * np.eye(3), molecule.positions(scale) / 12)
        for scale in molecule.scales[::2]
    ]
    share, term = term_of(ends[0], dense_ecut_ry=28)
    assert (share == 1) == in_full
    assert term(ends[1])[0] - term(ends[0])[0] == pytest.approx(np.diff(in_gaussians(curve)[::2])[0], rel=0.1)


@pytest.mark.parametrize("formula", ["AlP", "ZnS"])
def test_its_forces_and_stress_are_its_energys_slopes_in_a_skewed_cell(formula, monkeypatch):
    random, crystal = np.random.default_rng(0), Crystal.from_atoms(bulk(formula, "zincblende", a=5.4))
    crystal = crystal.deformed(0.03 * random.normal(size=12))
    _, term = term_of(crystal, dense_ecut_ry=20, core_kpts=[[0.5, 0.25, 0.1]])
    # The stress is a slope at fixed plane waves.
    within = Discretisation.within_cutoff
    monkeypatch.setattr(Discretisation, "within_cutoff", lambda _, *rest: within(crystal, *rest))
    vector = term(crystal)
    gradient = np.append(-vector[1:-6], vector[-6:] * crystal.volume)
    for moved in (np.arange(12) < 6, np.arange(12) >= 6):
        step = 1e-4 * np.sign(gradient) * moved
        change = (term(crystal.deformed(step))[0] - term(crystal.deformed(-step))[0]) / 2
        assert change == pytest.approx(gradient @ step, rel=0.01)


def core_of(formula, **settings):
    crystal = Crystal.from_atoms(bulk(formula, "zincblende", a=5.6))
    scheme = resolve(crystal, AFQMCSettings.checked({"twist": (0, 0, 0), **settings}), probe=False)
    evidence = replace(evidence_of(scheme, crystal), variants={"core": np.zeros((3, 13))})
    pressure = evidence.uncertainties()["core"].covariance[NORMAL_STRESS, NORMAL_STRESS].mean() ** 0.5
    return scheme, 100 * pressure / (3 * evidence.bulk_modulus)


@pytest.mark.parametrize(
    ("formula", "settings", "elements"),
    [
        ("AlP", {}, ["Al", "P"]),
        ("InP", {}, ["P"]),
        ("AlP", {"pseudos": {"P": "gth"}, "core_correction": True}, ["Al"]),
        ("AlP", {"core_xc": "pbe"}, []),
        ("AlP", {"learnt_core": False}, []),
        ("AlP", {"defaults": 2}, []),
        ("AlP", {"defaults": 2, "learnt_core": True}, ["Al", "P"]),
    ],
)
def test_which_elements_get_it(formula, settings, elements):
    assert list(core_of(formula, **settings)[0].term(FrozenCore).learnt) == elements


def test_the_budget_allows_for_what_the_molecules_miss():
    """Without the term, ZnS comes out 3% short."""
    assert core_of("AlP")[1] < 0.25 < 0.5 < core_of("AlP", learnt_core=False)[1]
    assert 0.5 < core_of("ZnS")[1] < 1.5 and core_of("ZnS", learnt_core=False)[1] > 2.5
    scheme, percent = core_of("CdS")
    assert percent > 2.5 and any("Cd has no learnt core term" in text for text in scheme.warnings)
    assert not core_of("ZnS")[0].warnings


def test_a_heavy_element_is_judged_by_its_group():
    likes = {"Cd": "Zn", "Nb": "V", "Pt": "Ni", "Te": "Se", "Ba": "Ca", "La": "Sc", "In": "Ga", "Si": "Si"}
    assert {element: calibrated_like(element) for element in likes} == likes


def test_the_deep_shell_leaves_less_to_learn():
    usual, deep = (scheme_of(Crystal.from_atoms(bulk("Si")), deep_core=flag) for flag in (False, True))
    assert usual.term(FrozenCore).learnt == {"Si": Shift.of("Si")} != deep.term(FrozenCore).learnt
    curve = Curve(MOLECULES["H3SiSiH3"], Records())
    assert 0.05 < curve.shift(in_gaussians(curve) - in_gaussians(curve, deep=True)) < 0.25


def test_the_term_mends_most_of_a_bond_that_its_fit_never_saw():
    curve = Curve(MOLECULES["MnF2"], Records())
    assert curve.is_trusted and curve.molecule not in [each.molecule for each in finished_curves(Records())]
    without, with_term = misses(curve)
    assert abs(with_term) < abs(without) / 2


def test_the_term_mends_most_of_what_crystals_outside_its_fit_miss():
    """A term that is fitted to the molecules alone leaves copper over 3% short."""
    without, with_term = np.linalg.norm([misses_in_crystal(name) for name in UNSEEN], axis=0)
    assert with_term < without / 2 and UNSEEN.keys().isdisjoint(FITTED)
