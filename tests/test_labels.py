"""`relax: none`: labels for a file's frames."""

from contextlib import chdir

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk

from pwafqmc import AFQMC
from pwafqmc.method.resolve import resolve
from pwafqmc.runs.project import Project
from tests.projects import TINY, make_project, snakemake, stored

SETTINGS = {"relax": "none", "ecut_ry": 4, "dense_ecut_ry": 6, "force_error": 0.5, "stress_error_gpa": 6}


def rattled(seed, atoms=None):
    atoms = atoms or bulk("Si")
    atoms.rattle(0.05, seed=seed)
    atoms.info["note"] = f"frame-{seed}"
    return atoms


def project(folder, frames, name="set.extxyz", **settings):
    (make_project(folder, **SETTINGS | settings) / "structures/Si.cif").unlink()
    ase.io.write(folder / "structures" / name, frames)
    return folder


def test_frames_are_labelled_as_they_are_and_only_once(tmp_path):
    overlapping, swapped = bulk("Si"), bulk("AlP", "zincblende", a=5.4)[::-1]
    overlapping.positions[1] = 0.1
    frames = [rattled(1), overlapping, rattled(2, swapped)]
    output = snakemake(project(tmp_path, frames), succeeds=False)
    assert "frame 1: atoms overlap" in output and "Traceback" not in output
    first, before = ase.io.read(tmp_path / "results/set/labelled.extxyz", ":"), stored(tmp_path)
    assert [(atoms.info["frame"], atoms.info["note"]) for atoms in first] == [(0, "frame-1"), (2, "frame-2")]
    np.testing.assert_allclose(first[1].positions, frames[2].positions, atol=1e-7)
    assert list(first[1].symbols) == ["P", "Al"]
    same = {
        key: (TINY | SETTINGS)[key]
        for key in ("pseudos", "ecut_ry", "dense_ecut_ry", "dense_kpts", "twist", "walkers")
    }
    fresh = AFQMC(**same, force_error=0.2, stress_error_gpa=6, seed=3, threads=1)
    error = np.hypot(first[1].arrays["forces_error"], 0.2)
    assert (np.abs(fresh.get_forces(frames[2]) - first[1].get_forces()) < 4 * error).all()
    assert fresh.results["energy"] == pytest.approx(
        first[1].get_potential_energy(), abs=6 * first[1].info["energy_error"]
    )

    snakemake(project(tmp_path, [rattled(3), frames[0], frames[2]]))
    second = ase.io.read(tmp_path / "results/set/labelled.extxyz", ":")
    assert before.items() <= stored(tmp_path).items() and len(list(tmp_path.rglob("label.h5"))) == 3
    assert (
        second[1].get_potential_energy() == first[0].get_potential_energy()
        and len(second[0].info["stress_error"]) == 6
    )


def test_a_frame_that_fails_in_its_job_leaves_the_rest(tmp_path):
    cramped = bulk("H", "sc", a=0.8)
    output = snakemake(project(tmp_path, [cramped, rattled(1)], "set.traj", raw=True), succeeds=False)
    assert "frame 0: `ecut_ry` leaves" in output and "1 of 2 frames are labelled" in output
    assert len(ase.io.read(tmp_path / "results/set/labelled.extxyz", ":")) == 1


def test_all_frames_share_the_cutoffs_and_a_damaged_one_hides_no_other(tmp_path):
    path = (
        project(tmp_path, [rattled(1), rattled(2), bulk("C")], pseudos=None, ecut_ry=None, dense_ecut_ry=None)
        / "structures/set.extxyz"
    )
    lines = path.read_text().split("\n")
    path.write_text("\n".join(lines[:6] + lines[7:]))
    with chdir(tmp_path):
        frames = Project.find().checked().frames["set"]
    assert [frame.number for _, frame in frames.usable] == [
        0,
        2,
    ] and "frame 1: line 5: counts 2 atoms" in frames.refusals[0]
    assert frames.settings.ecut_ry == 19


def test_an_isolated_atom_gets_a_box_its_moment_and_one_cell(tmp_path):
    boxed = Atoms("O", cell=[6, 6, 6], pbc=False)
    with chdir(project(tmp_path, [Atoms("Si"), boxed], twist=None)):
        frames = Project.find().checked().frames["set"]
    for (_, frame), edge in zip(frames.usable, (7.2, 6), strict=True):
        assert frame.crystal.moments == [2] and frame.crystal.to_atoms().cell.lengths() == pytest.approx(edge)
        scheme = resolve(frame.crystal, frames.settings, probe=False)
        assert [(level.copies, len(level.twists), level.unpaired) for level in scheme.levels] == [
            (1, 1, 2)
        ] * 2
