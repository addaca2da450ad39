"""Runs in each format version, which every later version must open and continue. Never regenerate them."""

import shutil

import ase.io
import pytest

from pwafqmc.studies.design import Subject
from tests.cases import DATA
from tests.projects import material_in, relax_in_process, snakemake, stored, summary

# Both have three levels and a core correction. The first is of release 9b4fc80.
VERSIONS = ["1-levels", "2"]


def unpacked(name, tmp_path, version="1"):
    shutil.unpack_archive(DATA / f"format-{version}-{name}.tar.xz", tmp_path, filter="data")
    return stored(tmp_path)


def test_a_finished_run_opens_and_continues(tmp_path):
    before, old = unpacked("finished", tmp_path), summary(tmp_path)
    next(tmp_path.glob("results/Si/.summarised-*")).unlink()
    again = relax_in_process(tmp_path)
    assert stored(tmp_path) == before
    assert {key: again["lattice"]["a"][key] for key in old["lattice"]["a"]} == pytest.approx(
        old["lattice"]["a"]
    )
    assert old.keys() <= again.keys()
    with (tmp_path / "config/config.yaml").open("a") as config:
        config.write("stress_error_gpa: 1.2\n")
    assert relax_in_process(tmp_path)["steps"] > old["steps"]
    assert before.items() <= stored(tmp_path).items()


def test_an_interrupted_run_continues_from_its_checkpoint(tmp_path):
    before = unpacked("interrupted", tmp_path)
    output = snakemake(tmp_path)
    assert "step 2: continuing from" in output and "step 1:" not in output
    assert summary(tmp_path)["converged"] and before.items() <= stored(tmp_path).items()
    assert "Set `defaults: 4`" in output and not list(tmp_path.rglob("core.h5"))
    assert summary(tmp_path)["settings"]["pseudos"] == {"Si": "gth-q4"}


def numbers(entry):
    if isinstance(entry, dict | list):
        return [n for item in (entry.values() if isinstance(entry, dict) else entry) for n in numbers(item)]
    return [entry] if isinstance(entry, int | float) else []


@pytest.mark.parametrize("version", VERSIONS)
def test_a_finished_run_with_three_levels_gives_its_summary_again(version, tmp_path):
    before, old = unpacked("finished", tmp_path, version), summary(tmp_path)
    next(tmp_path.glob("results/Si/.summarised-*")).unlink()
    again = relax_in_process(tmp_path)
    assert stored(tmp_path) == before and len(old["levels"]) == 3
    for key in (
        "lattice",
        "energy",
        "levels",
        "corrections",
        "core_correction",
        "dft",
        "lda",
        "simulation_cell",
    ):
        assert numbers(again[key]) == pytest.approx(numbers(old[key]), rel=1e-6, abs=1e-8)
    assert old["settings"].items() <= again["settings"].items()
    for name, part in old["error_budget"]["parts"].items():
        assert numbers(again["error_budget"]["parts"][name]) == pytest.approx(numbers(part), abs=1e-7)
    with (tmp_path / "config/config.yaml").open("a") as config:
        config.write("tolerance: {lattice_percent: 0.2}\n")
    assert relax_in_process(tmp_path)["steps"] > old["steps"] and before.items() <= stored(tmp_path).items()


def test_a_run_with_rpa_and_a_thermal_term_gives_its_summary_again_and_continues(tmp_path):
    before, old = unpacked("finished", tmp_path, "2-rpa"), summary(tmp_path)
    next(tmp_path.glob("results/Si/.summarised-*")).unlink()
    again = relax_in_process(tmp_path)
    assert stored(tmp_path) == before
    for key in ("lattice", "static", "energy", "corrections", "core_correction", "dft", "rpa"):
        assert numbers(old[key]) and numbers(again[key]) == pytest.approx(numbers(old[key]), 1e-6, 1e-7)
    with (tmp_path / "config/config.yaml").open("a") as config:
        config.write("tolerance: {lattice_percent: 0.1}\n")
    longer = relax_in_process(tmp_path)
    assert longer["steps"] > old["steps"] and before.items() <= stored(tmp_path).items()
    ours, theirs = (each["conventional_lattice"]["a"] for each in (longer, old))
    assert abs(ours["value"] - theirs["value"]) < 3 * theirs["error"]


@pytest.mark.parametrize("version", VERSIONS)
def test_an_interrupted_run_with_three_levels_ends_where_the_release_did(version, tmp_path, caplog):
    unpacked("finished", tmp_path / "whole", version)
    before, whole = unpacked("interrupted", tmp_path / "cut", version), summary(tmp_path / "whole")
    with caplog.at_level("INFO", "pwafqmc"):
        result = relax_in_process(tmp_path / "cut")
    assert "continuing from" in caplog.text and before.items() <= stored(tmp_path / "cut").items()
    ours, theirs = (each["conventional_lattice"]["a"] for each in (result, whole))
    assert result["converged"] and abs(ours["value"] - theirs["value"]) < 3 * theirs["error"]


@pytest.mark.parametrize("version", VERSIONS)
def test_stored_labels_are_kept_and_an_unfinished_one_is_completed(version, tmp_path):
    unpacked("labels", tmp_path, version)
    old = ase.io.read(published := tmp_path / "results/set/labelled.extxyz")
    for path in (published, *tmp_path.glob("results/set/frames/*/label.h5"), *tmp_path.rglob("labelled-*")):
        path.unlink()
    before = stored(tmp_path)
    snakemake(tmp_path)
    new = ase.io.read(published)
    assert before.items() <= stored(tmp_path).items() and len(stored(tmp_path)) == len(before) + 1
    assert new.get_stress() == pytest.approx(old.get_stress()) and new.get_forces() == pytest.approx(
        old.get_forces()
    )


def test_new_defaults_start_a_run_beside_the_old_one(tmp_path, monkeypatch):
    before, old = unpacked("finished", tmp_path), summary(tmp_path)
    monkeypatch.chdir(tmp_path)
    config = tmp_path / "config/config.yaml"
    text = config.read_text()
    material = material_in(tmp_path)
    assert material.run_id == old["run"] and material.notes
    # A study of the stored run keeps its potentials too.
    assert Subject(material.crystal, material.settings).scheme().settings["pseudos"] == {"Si": "gth-q4"}
    config.write_text(text + "defaults: 2\nmax_steps: 1\n")
    new = relax_in_process(tmp_path)
    # If this name changes, so that stored runs are orphaned, the change needs a new number of `defaults`.
    assert old["run"] != new["run"] == "945253c1b7" and "core" in new["corrections"]
    assert before.items() <= stored(tmp_path).items()
    for line, run, notes in (("", new["run"], material.notes), ("defaults: 1\n", old["run"], [])):
        config.write_text(text + line)
        assert (material_in(tmp_path).run_id, len(material_in(tmp_path).notes)) == (run, len(notes))
