"""The manual agrees with the code. `mkdocs build --strict` checks its links and formulas."""

import os
import re
import shlex
import subprocess
import sys
from contextlib import chdir
from pathlib import Path

import pytest

from manual.tables import PAGE, with_current_tables
from pwafqmc.pseudo.names import potentials_in_words
from pwafqmc.report.summary import largest_part
from pwafqmc.runs.project import Project
from tests.cases import REPOSITORY


def test_the_tables_of_settings_are_those_of_the_code():
    page = PAGE.read_text(encoding="utf-8")
    assert page == with_current_tables(page), "run `python -m manual.tables`"


@pytest.mark.parametrize(
    ("old", "new"), [("| `stages` | `2` |", "| `stages` | `3` |"), ("| `hold` |", "| `fix` |")]
)
def test_a_table_that_has_drifted_is_put_right(old, new):
    page = with_current_tables(PAGE.read_text(encoding="utf-8"))
    assert old in page and with_current_tables(page.replace(old, new)) == page


def commands_of(page):
    return "".join(re.findall(r"```sh\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL))


@pytest.mark.parametrize(
    ("page", "names"),
    [("tutorial", {"NaCl"}), ("tutorial-labels", {"rattled"}), ("tutorial-phases", {"diamond", "beta_tin"})],
)
def test_a_tutorial_sets_up_a_project_that_is_accepted(page, names, tmp_path):
    """Its commands run until they first call pwafqmc, which would take minutes."""
    (tmp_path / "examples").symlink_to(REPOSITORY / "examples")
    script = 'pwafqmc() { pwd; echo "$@"; exit; }\n' + commands_of(REPOSITORY / f"docs/{page}.md")
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        ["sh", "-euc", script], cwd=tmp_path, env=os.environ | {"PATH": path}, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    folder, arguments = done.stdout.splitlines()
    with chdir(folder):
        project = Project.find()
        assert not project.refusals
        assert {material.path.stem for material in project.materials.values()} == names
        assert all(Path(word).exists() for word in shlex.split(arguments) if "/" in word)


def test_the_largest_error_is_the_largest_in_the_reports_table():
    def part(*lattice, position=0.0):
        return {"conventional_lattice": dict(enumerate(lattice)), "largest_position_angstrom": position}

    parts = {"cell": part(0.02, 0.02, 0.02, 0.5, 0.5, 0.5), "cutoff": part(0.01, 0.01, 0.03, 0, 0, 0)}
    assert largest_part(parts) == "cutoff"
    assert largest_part(parts | {"core": part(0, 0, 0, 0, 0, 0, position=0.04)}) == "core"
    assert largest_part({"cell": part(0, 0, 0, 0.1, 0, 0), "core": part(0, 0, 0, 0.2, 0, 0)}) == "core"


def test_the_methods_name_potentials_as_a_paper_would():
    words = potentials_in_words({"Na": "embedded:soft", "Cl": "embedded:soft", "O": "my/folder/O.upf"})
    assert "for Na and Cl" in words and "O.upf for O" in words
    assert "embedded:" not in words and "folder" not in words
