"""The package as users install it, away from the checkout."""

import shutil
import site
import subprocess
import sys
import tomllib
import venv

import pytest
import yaml

from tests.cases import REPOSITORY
from tests.projects import snakemake, summary

PROJECT = tomllib.loads((REPOSITORY / "pyproject.toml").read_text())


def test_both_lists_of_dependencies_are_the_same():
    conda = yaml.safe_load((REPOSITORY / "environment.yml").read_text())["dependencies"]
    assert conda[-1]["pip"] == PROJECT["project"]["dependencies"]
    assert conda[0] == "python" + PROJECT["project"]["requires-python"]


def test_every_package_is_in_the_wheel():
    found = {
        ".".join(path.parent.relative_to(REPOSITORY).parts)
        for path in REPOSITORY.glob("pwafqmc/**/__init__.py")
    }
    assert found <= set(PROJECT["tool"]["setuptools"]["packages"])


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_init_run_and_status_from_an_installed_copy(source, tmp_path):
    clone, environment, project = tmp_path / "clone", tmp_path / "environment", tmp_path / "my project"
    shutil.copytree(
        REPOSITORY,
        clone,
        symlinks=True,
        ignore=shutil.ignore_patterns(".*", "results", "tests", "build", "*.egg-info"),
    )
    venv.create(environment)
    python = environment / "bin/python"
    if source == "wheel":
        subprocess.run([sys.executable, "-m", "build", "--wheel", clone], check=True, capture_output=True)
        requirement = next(clone.glob("dist/*.whl"))
    else:
        for command in (
            "init",
            "add .",
            "-c user.name=test -c user.email=test@example.invalid commit -m test",
        ):
            subprocess.run(["git", *command.split()], cwd=clone, check=True, capture_output=True)
        requirement = f"git+{clone.as_uri()}"
    subprocess.run(
        [sys.executable, "-m", "pip", "--python", python, "install", "--no-deps", requirement],
        check=True,
        capture_output=True,
    )
    shutil.rmtree(clone)
    # The dependencies are borrowed as a plain folder, which leaves out this checkout's editable install.
    next(environment.glob("lib/*/site-packages")).joinpath("borrowed.pth").write_text(
        site.getsitepackages()[0]
    )

    pwafqmc = [environment / "bin/pwafqmc"]
    snakemake(tmp_path, "init", project, command=pwafqmc)
    assert "exists already" in snakemake(tmp_path, "init", project, command=pwafqmc, succeeds=False)
    assert "not started" in snakemake(project, "status", command=pwafqmc)
    if source == "git":
        assert "structure" in snakemake(project, "run", "--dry-run", command=pwafqmc)
        return
    snakemake(project, "run", "--cores", "2", "--config", "max_steps=1", "raw=true", command=pwafqmc)
    assert summary(project, "Si_distorted")["steps"] == 1 and (project / "results/index.html").exists()
