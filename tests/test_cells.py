"""Skewed cells, vacuum, and what the user holds."""

from contextlib import chdir
from dataclasses import replace

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, fcc111, graphene, molecule
from ase.constraints import FixCartesian, FixScaled
from ase.geometry import cell_to_cellpar

from pwafqmc import DFT, InputError
from pwafqmc.cli import main
from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.constraints import free_directions
from pwafqmc.crystal.distances import lacks_neighbours
from pwafqmc.crystal.geometries import Geometries
from pwafqmc.crystal.symmetry import SpaceGroup, find_space_group, symmetriser
from pwafqmc.crystal.vacuum import vacuum_normals
from pwafqmc.method.resolve import resolve
from pwafqmc.method.walking import trial_at_twist
from pwafqmc.optimize.coordinates import Coordinates
from pwafqmc.optimize.holding import LATTICE_NAMES, HeldCell
from pwafqmc.planewave.ewald import ion_ion
from pwafqmc.pseudo.library import load_pseudos
from pwafqmc.runs.project import Project
from pwafqmc.settings.reduced import in_reduced_cell
from pwafqmc.settings.schema import RelaxSettings
from tests.projects import make_project, relax_in_process
from tests.spellings import random_crystal

SKEW = np.array([[1, 0, 0], [3, 1, 0], [2, 2, 1]])
NO_VACUUM = np.zeros((0, 3))


def skewed(atoms):
    return Atoms(
        atoms.symbols, atoms.positions, cell=SKEW @ atoms.cell, pbc=True, constraint=atoms.constraints
    )


def project_with(folder, atoms, name="Si.vasp", **settings):
    next(make_project(folder, **settings).glob("structures/*")).unlink()
    ase.io.write(folder / "structures" / name, atoms)
    return folder


def planned(folder, capsys, name="Si.vasp"):
    with chdir(folder):
        assert main(["plan", f"structures/{name}"]) == 0
    return capsys.readouterr().out


def test_a_skewed_cell_gives_what_its_reduced_form_does():
    atoms, twist = bulk("Si", a=5.4), np.array([0.1, 0.27, 0.33])
    atoms.rattle(0.05, seed=1)
    results = [
        DFT(ecut_ry=8, pseudos="gth", kpts=[point]).get_forces(form)
        for form, point in ((atoms, twist), (skewed(atoms), SKEW @ twist))
    ]
    np.testing.assert_allclose(*results, atol=2e-3)
    trials = []
    for form, cell, point in ((atoms, SKEW * [[2], [1], [1]], twist), (skewed(atoms), [2, 1, 1], twist)):
        given = {"ecut_ry": 4, "pseudos": "gth", "raw": True, "supercell": cell, "twist": point}
        crystal, settings = in_reduced_cell(Crystal.from_atoms(form), RelaxSettings.checked(given))
        trials.append(trial_at_twist(Geometries.single(crystal), resolve(crystal, settings).main, 0))
    # The same twist in the user's own supercell, with nothing reduced.
    direct = resolve(crystal := Crystal.from_atoms(skewed(atoms)), RelaxSettings.checked(given))
    waves = direct.main.waves(crystal, 0).bases[0]
    assert len(waves) == len(trials[1].trials[0].basis) and np.prod(waves.box) > 4 * np.prod(
        trials[1].trials[0].basis.box
    )
    np.testing.assert_allclose(trials[0].lda, trials[1].lda, atol=2e-4)


def test_a_skewed_cell_is_planned_reduced_and_reported_as_given(tmp_path, capsys):
    atoms = bulk("Si", a=5.36)
    folders = [
        project_with(tmp_path / name, form, twist=None, supercell=1, base="kzk", max_steps=2)
        for name, form in (("a", atoms), ("b", skewed(atoms)))
    ]
    plain, oblique = (
        [line for line in planned(f, capsys).split("\n") if line.startswith(("cutoff", "memory"))]
        for f in folders
    )
    assert plain == oblique
    result = relax_in_process(folders[1])
    scale = result["conventional_lattice"]["a"]["value"] / 5.36
    np.testing.assert_allclose(result["cell"], scale * SKEW @ atoms.cell, atol=1e-6)
    np.testing.assert_allclose(
        [atom["fractional"] for atom in result["positions"]] @ np.array(result["cell"]),
        scale * atoms.positions,
        atol=1e-6,
    )
    frame = ase.io.read(folders[1] / "results/Si/trajectory.extxyz")
    assert frame.cell.angles() == pytest.approx(skewed(atoms).cell.angles())


def test_a_noisy_supercell_is_walked_as_its_primitive_cell(tmp_path, capsys):
    atoms = bulk("Si", cubic=True)
    atoms.positions[0, 0] += 0.003
    assert "2 atoms" in planned(project_with(tmp_path / "kept", atoms), capsys)
    assert "8 atoms" in planned(project_with(tmp_path / "released", atoms, symmetry=False, raw=True), capsys)


def test_vacuum_is_found_and_layers_are_not_taken_for_it():
    def periodic(atoms):
        atoms.pbc = True
        return Crystal.from_atoms(atoms)

    sheet, wire = graphene(vacuum=5), Atoms("C", cell=[1.3, 9, 9])
    assert np.abs(vacuum_normals(periodic(skewed(sheet)))) == pytest.approx(np.array([[0, 0, 1]]))
    cases = [
        (fcc111("Al", (1, 1, 3), vacuum=4), 1),
        (wire, 2),
        (molecule("N2", vacuum=4), 3),
        (graphene(vacuum=1.7), 0),
    ]
    for atoms, count in (*cases, (bulk("Cs"), 0), (bulk("Xe"), 0), (bulk("Si", a=10.26), 0)):
        assert len(vacuum_normals(periodic(atoms))) == count
    assert [
        lacks_neighbours(periodic(a))
        for a in (bulk("Si", a=10.26), bulk("Ar", a=9.9), bulk("Ne"), bulk("Cs"))
    ] == [1, 1, 0, 0]


def test_plan_says_that_the_vacuum_is_held(tmp_path, capsys):
    sheet = graphene(vacuum=5)
    text = planned(project_with(tmp_path / "held", sheet), capsys)
    assert "vacuum axis is held" in text and "degrees of freedom: 1 " in text
    assert "degrees of freedom: 2 " in planned(project_with(tmp_path / "free", sheet, hold=[]), capsys)
    assert "no atom has a neighbour" in planned(project_with(tmp_path / "bohr", bulk("Si", a=10.26)), capsys)


@pytest.mark.parametrize("names", [("c",), ("a", "gamma"), ("alpha", "beta", "gamma")])
def test_what_is_held_stays_exactly_and_the_gradient_is_the_energys(names):
    rng = np.random.default_rng(1)
    atoms = random_crystal(rng, held=False, magnetic=False)
    atoms.set_constraint([FixScaled(0, [True, False, True]), FixCartesian(2, [False, True, False])])
    crystal = replace(Crystal.from_atoms(atoms), free=free_directions(atoms))
    held, pseudos = HeldCell(crystal.cell, names, NO_VACUUM), load_pseudos(crystal.symbols, {})
    coordinates = Coordinates.allowed(crystal, symmetriser(crystal, SpaceGroup.trivial()), "all", held)
    # Three held components take the place of the three free shifts.
    assert len(coordinates) == 9 + 6 - len(names)
    position = rng.normal(0, 0.2, len(coordinates))
    moved = coordinates.crystal(position)
    changed = np.abs(cell_to_cellpar(moved.cell) - cell_to_cellpar(crystal.cell)) > 1e-7
    assert [name for name, change in zip(LATTICE_NAMES, changed, strict=True) if not change] == list(names)
    shifts = moved.fractional - crystal.fractional
    assert np.abs([*shifts[0, ::2], (shifts @ crystal.cell)[2, 1]]).max() < 1e-9 < np.abs(shifts[0, 1])

    def energy(point):
        return ion_ion(coordinates.crystal(point), pseudos).energy

    differences = [
        (energy(position + step) - energy(position - step)) / 2e-4 for step in 1e-4 * np.eye(len(position))
    ]
    np.testing.assert_allclose(
        coordinates.gradient(position, ion_ion(moved, pseudos).vector), differences, atol=2e-6
    )


def test_holding_keeps_the_symmetry_that_it_can():
    def allowed(atoms, names=()):
        crystal = replace(Crystal.from_atoms(atoms), free=free_directions(atoms))
        held = HeldCell(crystal.cell, names, NO_VACUUM) if names else None
        return Coordinates.allowed(crystal, symmetriser(crystal, find_space_group(crystal)), "all", held)

    rhombohedral = allowed(bulk("Bi"), ("a",))
    moved = rhombohedral.crystal(np.array([0.2, 0.1]))
    assert find_space_group(moved).number == 166
    assert np.linalg.norm(moved.cell, axis=1) == pytest.approx(
        np.linalg.norm(rhombohedral.reference.cell, axis=1)
    )
    # With z held, atoms on a threefold axis can still move along x + y.
    stretched = bulk("Si")
    stretched.positions[1] += 0.1
    stretched.set_constraint(FixCartesian([0, 1], [False, False, True]))
    moves = allowed(stretched).axes[:, :6].reshape(-1, 2, 3)
    assert np.abs(moves[..., 2]).max() < 1e-9 and np.abs(moves[..., 0]).max() > 0.1


def test_the_workflow_honours_held_components_and_lengths(tmp_path):
    atoms = bulk("Si", a=5.36)
    atoms.set_scaled_positions([[0, 0, 0], [0.27, 0.26, 0.23]])
    atoms.set_constraint([FixScaled(0), FixScaled(1, [True, False, False])])
    result = relax_in_process(
        project_with(tmp_path, atoms, hold=["a", "b", "c", "alpha", "beta"], max_steps=2)
    )
    first, second = (atom["fractional"] for atom in result["positions"])
    assert first == [0, 0, 0] and second[0] == 0.27 and abs(second[2] - 0.23) > 0.005
    lattice = [entry["value"] for entry in result["lattice"].values()]
    assert lattice[:5] == pytest.approx(atoms.cell.cellpar()[:5]) and abs(lattice[5] - 60) > 0.01


def test_files_that_differ_only_in_their_ending(tmp_path):
    for name in ("POSCAR.Si", "POSCAR.MgO", "CONTCAR.x", "Ge.cif.gz"):
        (make_project(tmp_path) / "structures" / name).touch()
    with chdir(tmp_path):
        assert set(Project.find().materials) == {"POSCAR.Si", "POSCAR.MgO", "CONTCAR", "Ge", "Si"}


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"twist": [2, 2, 2]}, "write `twists`"),
        ({"ecut_ry": 20, "dense_ecut_ry": 10}, "below the walk's"),
        ({"dense_ecut_ry": 7}, "below the walk's"),
        ({"twists": {"size": [2, 2, 2], "gamma": "false"}}, "true or false"),
        ({"hold": ["z"]}, "hold: "),
    ],
)
def test_slips_in_settings_are_refused(settings, cause):
    with pytest.raises(InputError, match=cause):
        resolve(Crystal.from_atoms(bulk("Si")), RelaxSettings.checked(settings))


def test_plan_notices_an_entry_in_the_wrong_case(tmp_path, capsys):
    with chdir(make_project(tmp_path, materials={"si": {"ecut_ry": 8}})):
        assert main(["plan", "structures/Si.cif"]) == 1
    assert "did you mean 'Si'" in capsys.readouterr().err
