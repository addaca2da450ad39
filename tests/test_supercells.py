"""A crystal has one surface, in whatever cell and among whatever frames it is given."""

import json
from contextlib import chdir

import ase.io
import numpy as np
import pytest
from ase.build import bulk, make_supercell

from pwafqmc import AFQMC
from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.families import families
from pwafqmc.crystal.parents import Parent
from pwafqmc.method.resolve import resolve
from pwafqmc.runs.frames import as_text
from pwafqmc.runs.project import Project
from pwafqmc.settings.schema import RelaxSettings
from tests.projects import make_project, snakemake
from tests.spellings import random_crystal

CHEAP = {"pseudos": "gth", "ecut_ry": 2.5, "dense_ecut_ry": 5, "walkers": 8, "force_error": None}


def rattled(atoms, size, seed=1):
    atoms = atoms.copy()
    atoms.rattle(size, seed=seed)
    return atoms


@pytest.mark.parametrize("seed", range(4))
def test_a_rattled_supercell_has_its_parent_and_the_parent_has_none(seed):
    rng = np.random.default_rng(seed)
    atoms = [bulk("Si"), bulk("Mg"), bulk("AlN", "wurtzite", a=3.1), random_crystal(rng, False, False)][seed]
    matrix = np.tril(rng.integers(0, 2, (3, 3)), -1) + np.diag([2, 1, 1 + seed % 3])
    large = rattled(make_supercell(atoms, matrix), 0.04, seed)
    large = Crystal.from_atoms(large[rng.permutation(len(large))])
    parent = Parent.of_supercell(large)
    assert len(parent.crystal) == len(atoms) and not Parent.of_supercell(parent.crystal)
    assert not Parent.of_supercell(large, 1e-4)
    offsets = large.fractional @ parent.matrix - parent.crystal.fractional[parent.sites(large)]
    offsets = (offsets - np.round(offsets)) @ parent.crystal.cell
    assert np.abs(offsets.mean(axis=0)).max() < 1e-9 and np.abs(offsets).max() < 0.3


def test_a_smooth_path_is_one_family_and_another_structure_is_not_of_it():
    path = [Crystal.from_atoms(bulk("Si", a=a)) for a in (5.0, 6.2, 5.3, 5.9, 5.6)]
    other = bulk("Si", a=5.4)
    other.positions[1] *= 2
    assert families([*path, Crystal.from_atoms(other), Crystal.from_atoms(bulk("Ge"))]) == [
        [0, 1, 2, 3, 4],
        [5],
        [6],
    ]


@pytest.mark.parametrize("repeats", [(2, 1, 1), "cube", (2, 2, 2), (3, 2, 1)])
def test_a_rattled_supercell_reaches_the_limit_of_its_primitive_cell(repeats):
    """Each walk is given an error of its own cell's size and cutoff, which follows no straight line."""
    small = bulk("Si")
    large = rattled(bulk("Si", cubic=True) if repeats == "cube" else small.repeat(repeats), 0.05)
    limits = []
    for crystal in map(Crystal.from_atoms, (small, large)):
        scheme, total = (
            resolve(
                crystal,
                RelaxSettings.checked({"relax": "none", "pseudos": "gth", "base": "kzk"}),
                probe=False,
            ),
            0.0,
        )
        for walk, weight in zip(scheme.walks, scheme.walk_weights(crystal), strict=True):
            cell, wrong = (
                walk.level.simulated(crystal),
                np.sin(walk.level.atoms(crystal) + walk.level.ecut_ry),
            )
            vector = np.concatenate([[wrong * len(cell)], np.zeros(3 * len(cell)), [wrong**2] * 3, [0] * 3])
            total += weight @ walk.level.reduction(crystal) @ vector
        limits.append([total[0] / len(crystal), total[-6:-3].mean()])
    assert limits[1] == pytest.approx(limits[0])


def test_a_cell_and_its_cube_have_the_same_labels(tmp_path):
    """Without the parent's extrapolation, the rattled cube is 1 GPa off."""
    settings = CHEAP | {
        "extrapolate_cutoff": False,
        "stress_error_gpa": 0.4,
        "twist_images": False,
        "threads": 1,
    }
    (make_project(tmp_path) / "structures/Si.cif").unlink()
    (tmp_path / "config/config.yaml").write_text(json.dumps(settings | {"relax": "none", "seed": 1}))
    cube = bulk("Si", cubic=True)
    ase.io.write(tmp_path / "structures/set.extxyz", [bulk("Si").repeat((1, 2, 1)), rattled(cube, 0.002)])
    snakemake(tmp_path)
    cube.calc = AFQMC(**settings | {"stress_error_gpa": 0.15}, seed=2)
    cube.get_stress()

    def per_atom(atoms, key):
        return atoms.info.get(key, atoms.get_potential_energy()) / len(atoms)

    for atoms in ase.io.read(tmp_path / "results/set/labelled.extxyz", ":"):
        error = np.hypot(per_atom(atoms, "energy_error"), per_atom(cube, "energy_error"))
        assert abs(per_atom(atoms, "energy") - per_atom(cube, "energy")) < 3.5 * error
        assert abs((atoms.get_stress() - cube.get_stress())[:3].mean()) * 160.2 < 0.7
        assert atoms.info["simulated_atoms"] == 8 and atoms.arrays["forces_systematic_error"].min() > 0
        assert per_atom(atoms, "energy_systematic_error") == pytest.approx(
            per_atom(cube, "energy_systematic_error"), rel=0.05
        )


def test_nearby_frames_share_an_anchor_that_new_frames_leave_alone(tmp_path):
    def frames_of(lengths):
        ase.io.write("structures/set.extxyz", [bulk("Si", a=a) for a in lengths])
        return Project.find().checked().frames["set"]

    with chdir(make_project(tmp_path, relax="none")):
        first = frames_of([5.6, 5.3, 5.45])
        (anchor,) = {json.dumps(as_text(frame.anchor)) for _, frame in first.usable}
        assert anchor == json.dumps(as_text(first.usable[1][1].crystal))
        first.material.anchors_folder.mkdir(parents=True)
        (first.material.anchors_folder / "0.json").write_text(anchor)
        later = frames_of([5.1, 5.6, 5.3, 5.45])
    assert [name for name, _ in later.usable][1:] == [name for name, _ in first.usable]


def test_the_calculator_keeps_its_choices_for_nearby_geometries():
    """By itself, the larger crystal would get fewer k-points."""
    settings = CHEAP | {
        "quality": "quick",
        "stress_error_gpa": None,
        "dense_ecut_ry": 2.5,
        "max_seconds": 0.01,
    }
    calculator, grids = AFQMC(**settings, seed=1, threads=1), []
    for a in (5.6, 5.9, 6.5):
        with pytest.warns(RuntimeWarning):
            calculator.get_potential_energy(bulk("Si", a=a))
        grids += [
            each["value"]["size"] for each in calculator.results["decisions"] if each["name"] == "dense_kpts"
        ]
    assert grids == [[6] * 3, [6] * 3, [5] * 3]
