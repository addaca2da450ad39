"""Whole relaxations, with the workflow's jobs run in one process."""

from contextlib import chdir
from dataclasses import replace
from unittest.mock import Mock

import ase.io
import numpy as np
import pytest
from ase.build import bulk

from benchmarks.potentials.core import reference_at
from pwafqmc.crystal.geometries import Geometries
from pwafqmc.report.status import describe_check
from pwafqmc.runs import records
from pwafqmc.runs.optimisers.fssd import FSSD
from pwafqmc.runs.relaxation import check_step
from pwafqmc.support.units import STRESS_IN_GPA
from tests.cases import DATA
from tests.projects import (
    WITH_CORE,
    configure,
    make_project,
    material_in,
    relax_in_process,
    stored,
    walks_less_kzk,
)


def lattice_constant(result):
    return [result["conventional_lattice"]["a"][key] for key in ("value", "error")]


def test_both_optimisers_find_the_same_minimum_and_go_on_when_tightened(tmp_path):
    results = []
    for optimizer in ("fssd", "surrogate"):
        folder = make_project(
            tmp_path / optimizer, optimizer=optimizer, averaging_steps=4, stress_error_gpa=3
        )
        loose, before = relax_in_process(folder), stored(folder)
        configure(folder, optimizer=optimizer, averaging_steps=4, stress_error_gpa=0.35)
        tight = relax_in_process(folder)
        assert tight["converged"] and tight["run"] == loose["run"] and tight["steps"] > loose["steps"]
        assert before.items() <= stored(folder).items()
        assert tight["conventional_lattice"]["a"]["error"] < loose["conventional_lattice"]["a"]["error"]
        results.append(lattice_constant(tight))
    (first, first_error), (second, second_error) = results
    assert abs(first - second) < 3 * (first_error**2 + second_error**2) ** 0.5


@pytest.mark.parametrize("optimizer", ["fssd", "surrogate"])
def test_a_tolerance_on_the_structure_is_met_and_replaces_the_error_targets(optimizer, tmp_path):
    goals = {"tolerance": {"lattice_percent": 0.2}, "stress_error_gpa": 0.02}
    result = relax_in_process(make_project(tmp_path, optimizer=optimizer, averaging_steps=4, **goals))
    value, error = lattice_constant(result)
    assert result["converged"] and 0.0007 < error / value <= 0.002


def test_later_steps_are_short_and_reuse_the_walkers_and_the_reference(tmp_path, monkeypatch):
    result = relax_in_process(
        make_project(tmp_path, **WITH_CORE, stages=2, averaging_steps=8, stress_error_gpa=4)
    )
    monkeypatch.chdir(tmp_path)
    run = records.Run(material_in(tmp_path).run_folder)
    first, *later = (run.step(number + 1) for number in range(result["steps"]))
    np.testing.assert_array_equal(first.measurement.position, run.minimum().position)
    # The first has sixteen windows and its equilibration; the shortest has two and one.
    assert (
        min(step.evaluation.health.walker_steps for step in later) < first.evaluation.health.walker_steps / 6
    )
    assert result["converged"] and not list(tmp_path.rglob("walkers-*"))
    extrapolated = [step for n, step in enumerate(later, 2) if not (run.step_folder(n) / "lda.h5").exists()]
    assert len(extrapolated) > len(later) / 2
    for step in extrapolated[-3:]:
        exact = reference_at(Geometries.single(step.crystal), run.setup.scheme)
        assert abs(step.evaluation.reference - exact)[-6:].max() * STRESS_IN_GPA < 0.5
        assert step.evaluation.reference[0] == pytest.approx(exact[0], abs=2e-3)


@pytest.mark.parametrize(
    ("element", "settings", "experiment"),
    [("Li", {"supercell": [[0, 1, 1], [1, 0, 1], [1, 1, 0]]}, 3.49), ("Al", {"quality": "quick"}, 4.05)],
)
def test_metals_relax(element, settings, experiment, tmp_path):
    dense = {"dense_ecut_ry": 16, "dense_kpts": [6, 6, 6], "averaging_steps": 4}
    result = relax_in_process(
        make_project(
            tmp_path,
            element,
            bulk(element),
            twist=None,
            twists=[2, 2, 2],
            extrapolate_cutoff=False,
            **dense,
            **settings,
        )
    )
    assert result["converged"] and result["conventional_lattice"]["a"]["value"] == pytest.approx(
        experiment, rel=0.06
    )
    assert result["simulation_cell"]["atoms"] == 2 and not any("spin" in text for text in result["warnings"])
    # The walks move it from LDA's minimum by their own force.
    run = records.Run(next(tmp_path.glob("results/*/runs/*/structure.h5")).parent)
    minimum, last = run.minimum(), range(result["steps"] - result["averaged_steps"] + 1, result["steps"] + 1)
    added = np.mean([walks_less_kzk(run.step_folder(step), run.setup.scheme) for step in last], axis=0)
    expected = -np.linalg.solve(minimum.hessian, run.setup.coordinates.gradient(minimum.position, added))
    assert run.check(last[-1]).average.position - minimum.position == pytest.approx(expected, rel=0.5)


def test_the_run_is_named_by_its_physics_alone(tmp_path):
    def run_id(**settings):
        configure(tmp_path, **settings)
        with chdir(tmp_path):
            return material_in(tmp_path).run_id

    pseudo = make_project(tmp_path) / "Si.upf"
    pseudo.write_text((DATA / "odd_forms/xml_declaration.upf").read_text())
    plain, with_file = run_id(), run_id(pseudos={"Si": "Si.upf"})
    assert plain == run_id(
        force_error=0.01, max_steps=7, threads=2, pseudos={"Si": "gth-q4", "C": "gth"}, relax="ALL"
    )
    pseudo.write_text(pseudo.read_text().replace("Made-up", "Other"))
    changed = {
        plain,
        with_file,
        run_id(pseudos={"Si": "Si.upf"}),
        run_id(seed=2),
        run_id(timestep=0.05),
        run_id(symmetry=False),
    }
    ase.io.write(tmp_path / "structures/Si.cif", bulk("Si", a=5.37))
    assert len({*changed, run_id()}) == 7


def test_the_time_left_is_that_of_one_core(tmp_path, monkeypatch):
    relax_in_process(make_project(tmp_path, max_steps=1, raw=True))
    settings = material_in(tmp_path).settings.model_copy(update={"max_steps": 100})
    run = records.Run(next(tmp_path.glob("results/*/runs/*")))
    step = run.step(1)
    monkeypatch.setattr(FSSD, "seconds_left", lambda *_: 600.0)
    for cores, left in {0.5: "10 min", 1: "10 min", 4: "40 min"}.items():
        walks = replace(step.evaluation, seconds=10.0, core_seconds=10.0 * cores)
        monkeypatch.setattr(records.Run, "step", Mock(return_value=replace(step, evaluation=walks)))
        assert describe_check(run, run.check(1), settings).endswith(f"about {left} of one core to finish")


def test_a_late_step_reads_no_more_than_an_earlier_one(tmp_path, monkeypatch):
    relax_in_process(make_project(tmp_path, max_steps=2, averaging_steps=8))
    material, reads = material_in(tmp_path), []
    monkeypatch.chdir(tmp_path)
    run, load = records.Run(material.run_folder), records.load
    for step in range(3, 301):
        run.step_folder(step).symlink_to(f"{1 + step % 2:04d}")
    monkeypatch.setattr(records, "load", lambda *arguments: reads.append(arguments) or load(*arguments))
    check_step(run, 100, material.settings)
    early = len(reads)
    check_step(run, 300, material.settings)
    assert len(reads) - early <= early < 100
