"""The manual agrees with the code. `mkdocs build --strict` checks its links and formulas."""

import json
import os
import re
import shlex
import subprocess
import sys
from contextlib import chdir
from pathlib import Path

import pytest
from ase.build import bulk
from scipy.spatial.distance import pdist

from benchmarks.crystals import measured
from manual.tables import PAGE, with_current_tables
from pwafqmc.pseudo.names import potentials_in_words
from pwafqmc.report.structures import clearest_view
from pwafqmc.report.summary import largest_part
from pwafqmc.runs.project import Project
from tests.cases import REPOSITORY
from tests.projects import TINY


def test_the_tables_of_settings_are_those_of_the_code():
    page = PAGE.read_text(encoding="utf-8")
    assert page == with_current_tables(page), "run `python -m manual.tables`"


@pytest.mark.parametrize(
    ("old", "new"), [("| `stages` | `2` |", "| `stages` | `3` |"), ("| `hold` |", "| `fix` |")]
)
def test_a_table_that_has_drifted_is_put_right(old, new):
    page = with_current_tables(PAGE.read_text(encoding="utf-8"))
    assert old in page and with_current_tables(page.replace(old, new)) == page


@pytest.mark.parametrize(
    ("page", "names"),
    [("tutorial", {"NaCl"}), ("tutorial-labels", {"rattled"}), ("tutorial-phases", {"diamond", "beta_tin"})],
)
def test_a_tutorials_commands_leave_the_files_that_it_names(page, names, tmp_path):
    """Only `pwafqmc run` is changed: it gets settings that take seconds."""
    text = (REPOSITORY / f"docs/{page}.md").read_text(encoding="utf-8")
    cheap = TINY | {"ecut_ry": 5, "dense_ecut_ry": 10, "stress_error_gpa": 8, "max_steps": 1}
    cheap["twists"] = [cheap.pop("twist"), [0.1, 0.2, 0.35]]  # a metal's phase needs more than one
    overrides = shlex.join(f"{key}={json.dumps(value)}" for key, value in cheap.items())
    script = f"""pwafqmc() {{
        if [ "$1" = run ]; then command pwafqmc "$@" --config {overrides}; else command pwafqmc "$@"; fi
    }}
    """ + "".join(re.findall(r"```sh\n(.*?)```", text, re.DOTALL))
    (tmp_path / "examples").symlink_to(REPOSITORY / "examples")
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        ["sh", "-euc", script], cwd=tmp_path, env=os.environ | {"PATH": path}, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    (results,) = tmp_path.glob("*/results")
    with chdir(results.parent):
        project = Project.find()
        assert not project.refusals
        assert {material.path.stem for material in project.materials.values()} == names
    named = re.findall(r"`results/([^`]+)`", text)
    assert named and all((results / name).is_file() for name in named)


def test_the_headline_and_its_table_are_those_of_the_stored_runs():
    page, readme = (
        (REPOSITORY / name).read_text(encoding="utf-8") for name in ("docs/accuracy.md", "README.md")
    )
    rows = measured.table(measured.stored()).splitlines()
    for row in rows:
        assert " ".join(row.split("|", 2)[2].split()) in page
    headline = "AFQMC misses by {}% on average, LDA by {}%, PBE by {}% and r2SCAN by {}%"
    assert headline.format(*re.findall(r"[\d.]+", rows[-1])) in readme


def test_the_largest_error_is_the_largest_in_the_reports_table():
    def part(*lattice, position=0.0):
        return {"conventional_lattice": dict(enumerate(lattice)), "largest_position_angstrom": position}

    parts = {"cell": part(0.02, 0.02, 0.02, 0.5, 0.5, 0.5), "cutoff": part(0.01, 0.01, 0.03, 0, 0, 0)}
    assert largest_part(parts) == "cutoff"
    assert largest_part(parts | {"core": part(0, 0, 0, 0, 0, 0, position=0.04)}) == "core"
    assert largest_part({"cell": part(0, 0, 0, 0.1, 0, 0), "core": part(0, 0, 0, 0.2, 0, 0)}) == "core"


@pytest.mark.parametrize(
    ("formula", "structure"), [("GaAs", "zincblende"), ("CaF2", "fluorite"), ("NaCl", "rocksalt")]
)
def test_the_reports_picture_hides_no_atom(formula, structure):
    doubled = bulk(formula, structure, a=1, cubic=True).repeat(2).positions
    cube = doubled[(doubled < 1.01).all(axis=1)]
    assert pdist((cube @ clearest_view(cube))[:, :2]).min() > 0.07


def test_the_methods_name_potentials_as_a_paper_would():
    words = potentials_in_words({"Na": "embedded:soft", "Cl": "embedded:soft", "O": "my/folder/O.upf"})
    assert "for Na and Cl" in words and "O.upf for O" in words
    assert "embedded:" not in words and "folder" not in words
