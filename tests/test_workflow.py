"""The real Snakemake workflow, at tiny settings."""

import os
import subprocess
import sys

import ase.io
import h5py
import numpy as np
import pytest
from ase.build import bulk
from threadpoolctl import threadpool_info

from pwafqmc import read_structure
from pwafqmc.cli import main
from pwafqmc.support.parallel import blas_threads
from tests.projects import WITH_CORE, configure, make_project, snakemake, stored, summary

AWKWARD = "é (1) [x].v2 {a} $(touch hacked) <b>'&"
FOLDER = "é (1) [x].v2 _a_ _(touch hacked) _b__&"


def test_a_relaxation_from_start_to_finish(tmp_path, monkeypatch, capsys):
    make_project(tmp_path, AWKWARD, **WITH_CORE, start="input")
    (tmp_path / "structures/broken.CIF").write_text("data_x\n_cell_length_a 4\n")
    output = snakemake(tmp_path, "--cores", "2", succeeds=False)
    assert output.index("structures/broken.CIF: has no atoms") < output.index("step 1")
    assert all(words in output for words in ("(target 2)", "to finish", "converged after"))

    result, folder = summary(tmp_path, FOLDER), tmp_path / "results" / FOLDER
    a = result["conventional_lattice"]["a"]
    assert result["converged"] and result["space_group"]["number"] == 227
    assert 0 < a["error"] < 0.03 and abs(a["value"] - result["lda"]["conventional_lattice"]["a"]) < 0.1
    assert read_structure(folder / "relaxed.cif").get_volume() == pytest.approx(a["value"] ** 3 / 4, rel=1e-3)
    frames = ase.io.read(folder / "trajectory.extxyz", ":")
    assert len(frames) == result["steps"] and frames[0].get_volume() == pytest.approx(5.36**3 / 4)
    # The first step goes down the stress.
    assert (frames[1].get_volume() - frames[0].get_volume()) * frames[0].get_stress()[0] < 0
    for path in stored(tmp_path):
        with h5py.File(path) as file:
            assert file.attrs["format_version"] == 2 and "input_hashes" in file.attrs["provenance"]
    for page in (folder / "report.html", tmp_path / "results/index.html"):
        assert "&lt;b&gt;&#39;&amp;" in page.read_text() and "http" not in page.read_text().split("base64")[0]
    assert not list(tmp_path.rglob("hacked"))
    core = result["core_correction"]
    plain = core["by_functional"]["r2scan"]
    # The learnt term lengthens a bond of silicon by 0.4%.
    assert 0.002 < a["value"] / plain["conventional_lattice"]["a"] - 1 < 0.008 and core["learnt"] == ["Si"]
    assert result["corrections"]["core"]["pressure_gpa"] - plain["pressure_gpa"] == pytest.approx(
        1.4, abs=0.4
    )
    assert core["uncertainty"]["a"] > 1e-3
    # More pressure makes a larger cell.
    by_pressure = sorted(core["by_functional"].values(), key=lambda row: row["pressure_gpa"])
    assert (np.diff([row["conventional_lattice"]["a"] for row in by_pressure]) > 0).all()
    assert "cores of Si that is learnt" in (folder / "report.html").read_text()

    # Another material leaves this one alone, and one that symmetry fixes ends at once.
    before = stored(tmp_path)
    (tmp_path / "structures/broken.CIF").unlink()
    make_project(tmp_path, "fixed", materials={"fixed": {"relax": "atoms"}}, **WITH_CORE, start="input")
    snakemake(tmp_path)
    assert before.items() <= stored(tmp_path).items()
    assert (summary(tmp_path, "fixed")["converged"], summary(tmp_path, "fixed")["steps"]) == (True, 0)
    monkeypatch.chdir(tmp_path)
    assert main(["status"]) == 0
    assert f"converged after {result['steps']} steps" in capsys.readouterr().out


def test_changed_inputs_neither_reuse_nor_destroy_results(tmp_path):
    make_project(tmp_path, max_steps=1, raw=True)
    assert "did not converge" in snakemake(tmp_path)
    first, before = summary(tmp_path), stored(tmp_path)
    assert not first["converged"] and "NOT CONVERGED" in (tmp_path / "results/Si/relaxed.cif").read_text()
    snakemake(tmp_path, "--config", "ecut_ry=5")
    assert summary(tmp_path)["run"] != first["run"] and summary(tmp_path)["settings"]["ecut_ry"] == 5
    snakemake(tmp_path)
    assert summary(tmp_path) == first and before.items() <= stored(tmp_path).items()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"ecut": 6}, "config/config.yaml: unknown setting 'ecut'"),
        ({"pseudos": {"Si": "absent.upf"}}, "absent.upf: no such pseudopotential"),
        ({"ecut_ry": 9000, "dense_ecut_ry": 9000}, "structures/Si.cif: about"),
    ],
)
def test_bad_input_stops_before_any_computing(settings, message, tmp_path):
    output = snakemake(make_project(tmp_path, **settings), succeeds=False)
    assert output.count(message) == 1 and "Traceback" not in output
    assert not stored(tmp_path)


def test_a_study_is_a_target_and_joins_the_report(tmp_path):
    atoms = bulk("LiH", "rocksalt", a=4.0)
    make_project(tmp_path, "LiH", atoms, relax="atoms", twist=[0.25, 0.1, 0.3])
    assert "back-propagation time" in snakemake(tmp_path, "all", "backprop")
    assert "Backprop" in (tmp_path / "results/LiH/report.html").read_text()
    configure(tmp_path, relax="atoms", memory_gb=0.01, ecut_ry=7)
    output = snakemake(tmp_path, succeeds=False)
    (line,) = [line for line in output.splitlines() if "error:" in line.lower()]
    assert "lower `walkers`" in line and "--material" not in output
    assert line in (tmp_path / line.rpartition("(log: ")[2].removesuffix(")")).read_text()


def test_plan_prints_what_was_read_and_the_cost(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(make_project(tmp_path, supercell=2))
    assert main(["plan", "structures/Si.cif"]) == 0
    rows = dict(map(str.strip, line.split(":", 1)) for line in capsys.readouterr().out.splitlines())
    assert rows["space group"].startswith("Fd-3m (227)") and rows["electrons"].startswith("8 (64")
    assert rows["degrees of freedom"].startswith("1 ") and np.isfinite(float(rows["core-hours"].split()[0]))
    assert main(["plan", "absent.cif"]) == 1
    assert "absent.cif: cannot be read" in capsys.readouterr().err


def test_plan_keeps_blas_to_one_thread(tmp_path, monkeypatch):
    def threads(*_):
        seen.update(each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas")
        return []

    seen = set()
    monkeypatch.chdir(make_project(tmp_path))
    monkeypatch.setattr("pwafqmc.report.plan.describe_plan", threads)
    with blas_threads(2):
        assert main(["plan", "structures/Si.cif"]) == 0
    assert seen == {1}


def test_a_reader_that_stops_early_gets_no_traceback(tmp_path):
    reading, writing = os.pipe()
    os.close(reading)
    command = [sys.executable, "-m", "pwafqmc", "init", tmp_path]
    ended = subprocess.run(command, stdout=writing, stderr=subprocess.PIPE, text=True, check=False)
    os.close(writing)
    assert (ended.returncode, ended.stderr) == (1, "")
