"""One run id means one surface, every choice is visible, and a new term needs nothing but itself."""

import json
from contextlib import chdir
from dataclasses import dataclass, replace

import numpy as np
import pytest
from ase.build import bulk

from pwafqmc import ConvergenceError
from pwafqmc.cli import main
from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.geometries import Geometries
from pwafqmc.crystal.symmetry import find_space_group, symmetriser
from pwafqmc.dft.states import WarmStart
from pwafqmc.method import terms
from pwafqmc.method.calculations import Calculation, DFTResult
from pwafqmc.method.cost import Cost
from pwafqmc.method.evaluation import evidence_of
from pwafqmc.method.resolve import resolve
from pwafqmc.method.terms.term import Term, Uncertainty, spin_warnings
from pwafqmc.planewave.derivatives import Derivatives
from pwafqmc.probes import memory, rough
from pwafqmc.report.choices import chosen_settings
from pwafqmc.runs.material import ADJUSTABLE, MEANS, Material
from pwafqmc.runs.relaxation import set_up
from pwafqmc.settings.schema import RelaxSettings
from pwafqmc.support.units import STRESS_IN_GPA
from tests.golden import WURTZITE, material_of
from tests.projects import make_project, relax_in_process


def surface(scheme, crystal):
    """All that the numbers depend on."""
    levels = [
        (
            each.role,
            each.supercell.tolist(),
            each.twists.round(4).tolist(),
            each.ecut_ry,
            each.plan,
            each.pressure_only,
        )
        for each in scheme.levels
    ]
    points = [getattr(term, "points", np.zeros(0)).round(6).tolist() for term in scheme.terms]
    return levels, points, scheme.walk_weights(crystal).round(9).tolist(), list(scheme.calculations)


def resolved(atoms, probe=False, **given):
    crystal, settings = Crystal.from_atoms(atoms), RelaxSettings.checked(given).with_default_tolerance()
    return resolve(crystal, settings, probe), crystal


OUTSIDE_THE_HASH = {
    "force_error": 0.2,
    "stress_error_gpa": None,
    "tolerance": {"lattice_percent": 1},
    "max_seconds": 5,
    "max_steps": 3,
    "threads": 16,
    "ranks": 8,
    "memory_gb": 3,
    "checkpoint_seconds": 1,
    "max_job_minutes": 5,
    "phonon_supercell": 2,
}


def test_one_run_id_means_one_surface(tmp_path):
    def outcome(**changes):
        material = material_of("AlN", tmp_path, **changes)
        crystal, settings = material.reduced
        return material.run_id, surface(resolve(crystal, settings, probe=False), crystal)

    assert set(OUTSIDE_THE_HASH) == {*ADJUSTABLE, *MEANS, "phonon_supercell"}
    plain = outcome()
    for key, value in OUTSIDE_THE_HASH.items():
        assert outcome(**{key: value}) == plain, key
    # The defaults before these are the fault that this test is to find.
    assert outcome(defaults=2, max_seconds=5)[1] != outcome(defaults=2)[1]


@pytest.mark.parametrize("atoms", [bulk("NaCl", "rocksalt", a=5.6), WURTZITE])
def test_writing_a_default_changes_nothing(atoms):
    scheme, crystal = resolved(atoms)
    # A twist names its cell too, which the decisions say.
    for key in {decision.name for decision in scheme.decisions} & set(scheme.settings) - {"twist", "magmoms"}:
        assert surface(*resolved(atoms, **{key: scheme.decided(key)})) == surface(scheme, crystal), key


@pytest.mark.parametrize("name", ["NaCl", "Al", "Si_distorted", "AlN_atoms", "skewed"])
def test_the_summarys_settings_give_the_same_scheme(name, tmp_path):
    material = material_of("Si" if name == "skewed" else name, tmp_path)
    if name == "skewed":
        atoms = bulk("Si")
        atoms.set_cell([[1, 0, 0], [2, 1, 0], [1, 3, 1]] @ atoms.cell.array)
        atoms.write(material.path)
        assert material.crystal.reduction.trace() != 3 or np.count_nonzero(material.crystal.reduction) > 3
    first = set_up(material)
    pasted = RelaxSettings.checked(json.loads(json.dumps(chosen_settings(first, material.settings))))
    second = set_up(Material(name, material.path, pasted))
    assert surface(second.scheme, second.crystal) == surface(first.scheme, first.crystal)
    assert {d.name: d.value for d in second.scheme.decisions} == {
        d.name: d.value for d in first.scheme.decisions
    }


def test_the_plan_in_json_says_what_a_setting_switches_off(tmp_path, capsys):
    with chdir(make_project(tmp_path, "Al", bulk("Al"), twist=None, pseudos=None, extrapolate_cutoff=False)):
        assert main(["plan", "--json", "structures/Al.cif"]) == 0
    plan = json.loads(capsys.readouterr().out)
    decisions = {decision.pop("name"): decision for decision in plan["decisions"]}
    assert (
        plan["metal"] is True
        and plan["magmoms"] is None
        and 0 < plan["core_hours"] < 1
        and 0.1 < plan["memory_gb"] < 2
    )
    assert all(decision["reason"].endswith(".") for decision in decisions.values())
    assert (
        decisions["extrapolate_cutoff"]["value"] is False
        and "GPa" in decisions["extrapolate_cutoff"]["reason"]
    )
    assert "GPa" not in decisions["core_correction"]["reason"] and len(decisions["twists"]["value"]) == 8


@pytest.mark.parametrize(
    ("atoms", "settings", "remedy"),
    [(bulk("Si"), {"magmoms": 0}, "twists"), (bulk("Si"), {}, "magmoms"), (bulk("Fe"), {}, "magmoms")],
)
def test_a_failed_probe_decides_nothing(atoms, settings, remedy, monkeypatch, tmp_path):
    def fails(*_, **__):
        raise ConvergenceError("DFT (lda) did not converge")

    monkeypatch.setattr(memory, "cache_folder", lambda: tmp_path)
    monkeypatch.setattr(rough, "ground_state", fails)
    with pytest.raises(ConvergenceError, match=f"cannot tell .* set `{remedy}`"):
        resolved(atoms, probe=True, **settings)


def test_another_spin_state_on_one_side_of_a_correction_gets_a_warning():
    high, soft, low = np.array([4.4, -4.4, 0.1]), np.array([4.9, -4.9, 0.0]), np.array([1.0, -1.0, 0.0])
    assert (
        not spin_warnings(high, soft, "they")
        and spin_warnings(high, low, "they")
        and spin_warnings(high, -high, "they")
    )


def uncertainty_gpa(part, **settings):
    """When all walks agree with KZK but the main one, whose pressure is 1 GPa off."""
    scheme, crystal = resolved(bulk("Si"), base="kzk", core_correction=False, **settings)
    off = Derivatives.of(crystal, 0.0, np.eye(3) * crystal.volume / STRESS_IN_GPA).vector
    vectors = {name: off * (name == "afqmc-0") for walk in scheme.walks for name in (walk.name, walk.kzk)}
    evidence = replace(
        evidence_of(scheme, crystal), vectors=vectors, contributions={"cutoff_extrapolation": 0 * off}
    )
    return evidence.uncertainties()[part].covariance[-6, -6] ** 0.5 * STRESS_IN_GPA


def test_the_budget_has_a_floor_and_holds_what_the_cap_leaves_out():
    assert uncertainty_gpa("cutoff", defaults=2) == 0 and 0.05 < uncertainty_gpa("cutoff") < 0.3
    doubled = {"supercell": [2, 1, 1], "extrapolate_cell": True}
    new, old = uncertainty_gpa("cell", **doubled), uncertainty_gpa("cell", **doubled, defaults=2)
    assert new**2 - old**2 == pytest.approx(0.5**2)


def test_kpoints_do_not_shear_a_cell_whose_symmetry_is_released():
    grids = {"dense_kpts": [2, 2, 2], "dense_ecut_ry": 6, "ecut_ry": 6, "pseudos": "gth", "symmetry": False}
    shears = []
    for defaults in (2, 3):
        first, crystal = resolved(bulk("Si"), **grids, defaults=defaults)
        scheme = resolve(crystal, RelaxSettings.checked(grids | {"defaults": defaults}), False, earlier=first)
        vector = scheme.calculations["lda"].run(Geometries.single(crystal)).vector[1:]
        shears.append(
            np.abs(vector - symmetriser(crystal, find_space_group(crystal)) @ vector)[-6:].max()
            * STRESS_IN_GPA
        )
    assert shears[0] > 0.5 and shears[1] < 1e-3


@dataclass(frozen=True, eq=False)
class Squeezing(Calculation):
    gpa: float
    name, result, title, remedy = "squeeze", DFTResult, "the squeeze", "let go"

    def run(self, geometries, previous=None, threads=1):
        work = self.gpa / STRESS_IN_GPA * geometries.centre.volume
        vector = Derivatives.of(geometries.centre, work, work * np.eye(3)).vector
        return DFTResult(vector, False, WarmStart(np.zeros(0), np.zeros(0)), 0.0)

    def cost(self, crystal, threads=1):
        return Cost(3600.0, 1.0)


@dataclass(frozen=True, eq=False)
class Squeeze(Term):
    gpa: float
    name = part = "squeeze"

    @classmethod
    def choose(cls, levels):
        return cls(levels.choices.decide("squeeze_gpa", 7.0, "It is a test."))

    def calculations(self, scheme):
        return [Squeezing(self.gpa)]

    def weights(self, scheme, crystal):
        return {"squeeze": 1.0}

    def uncertainty(self, evidence):
        return Uncertainty(evidence.typical(0.5 / STRESS_IN_GPA), False, "let go")

    def describe(self, scheme, crystal):
        return "The crystal was squeezed."


def test_a_new_term_needs_only_its_place_in_the_registry(tmp_path, capsys):
    settings = {"stress_error_gpa": 4, "ecut_ry": 4, "dense_ecut_ry": 8, "walkers": 8}
    pressed = relax_in_process(make_project(tmp_path / "pressure", **settings, pressure_gpa=7))
    terms.TERMS.append(Squeeze)
    try:
        result = relax_in_process(folder := make_project(tmp_path / "term", **settings))
        with chdir(folder):
            assert main(["plan", "--json", "structures/Si.cif"]) == 0
    finally:
        terms.TERMS.remove(Squeeze)
    for structure in (
        lambda summary: summary["lda"]["lattice"]["a"],
        lambda summary: summary["lattice"]["a"]["value"],
    ):
        assert structure(result) == pytest.approx(structure(pressed), rel=2e-3)
    assert result["corrections"]["squeeze"]["pressure_gpa"] == pytest.approx(-7, abs=0.1)
    assert result["error_budget"]["parts"]["squeeze"]["conventional_lattice"]["a"] > 0
    assert {"name": "squeeze_gpa", "value": 7.0, "reason": "It is a test."} in result["decisions"]
    page = (folder / "results/Si/report.html").read_text()
    assert "The crystal was squeezed." in page and "squeeze_gpa" in page and "`" not in page
    assert json.loads(capsys.readouterr().out)["core_hours"] > 4
