"""The space group of a result is the highest that its covariance does not reject."""

from dataclasses import replace

import ase.io
import numpy as np
import pytest
from ase.build import bulk
from ase.constraints import FixAtoms

from benchmarks.optimisation.space_groups import CASES, perovskite, released
from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.constraints import free_directions
from pwafqmc.crystal.symmetry import SpaceGroup, find_space_group, symmetriser
from pwafqmc.optimize.coordinates import Coordinates
from pwafqmc.optimize.distortions import Distortions, ways_to_break
from pwafqmc.optimize.holding import HeldCell
from pwafqmc.optimize.significance import limit
from pwafqmc.report.relaxed_cif import relaxed_cif
from pwafqmc.runs.outcome import Outcome

ERROR = 0.01  # Bohr


def noisy(coordinates, seed=0, offset=0.0, **more):
    position = offset + ERROR * np.random.default_rng(seed).normal(size=len(coordinates))
    return Outcome(coordinates, position, ERROR**2 * np.eye(len(coordinates)), **more)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("optimiser", ["fssd", "surrogate"])
def test_relaxations_on_a_model_surface_end_in_its_group(name, optimiser):
    """`python -m benchmarks.optimisation.space_groups` makes the full count."""
    case = CASES[name]
    symmetric = [case.relaxed(optimiser, seed) for seed in range(2)]
    assert {outcome.group.symbol for outcome in symmetric} == {case.group_at(0).symbol}
    distorted = case.relaxed(optimiser, 3, 10 * case.error_bar(symmetric[0]))
    assert distorted.group.symbol == case.group_at(0.05).symbol


@pytest.mark.parametrize("name", CASES)
def test_five_error_bars_are_kept_and_three_are_not(name):
    case = CASES[name]
    covariance = ERROR**2 * np.eye(len(case.direction))
    for bars, expected in ((5, case.group_at(0.05)), (3, case.group_at(0))):
        outcome = Outcome(case.coordinates, bars * ERROR * case.direction, covariance, samples=100)
        assert outcome.group.symbol == expected.symbol


def test_an_atom_beyond_five_error_bars_is_kept_however_few_the_samples():
    case = CASES["perovskite"]
    covariance = ERROR**2 * np.eye(len(case.direction))
    outcome = Outcome(case.coordinates, 5.1 * ERROR * case.direction, covariance, samples=4)
    assert outcome.group.symbol == "P4mm"


def test_each_direction_is_judged_by_its_own_error_bar():
    case = CASES["perovskite"]
    along = np.outer(case.direction, case.direction)
    across = np.eye(len(along)) - along
    for variances, symbol in (((1e-6, 1e-3), "P4mm"), ((1e-3, 1e-6), "Pm-3m")):
        covariance = variances[0] * along + variances[1] * across
        assert Outcome(case.coordinates, 0.02 * case.direction, covariance).group.symbol == symbol


@pytest.mark.parametrize(("size", "samples"), [(2, 6), (8, 20)])
def test_the_limit_allows_for_a_covariance_from_few_samples(size, samples):
    rng = np.random.default_rng(1)
    values, blocks = rng.normal(size=(20000, size, 1)), rng.normal(size=(20000, size, samples))
    squares = (values * np.linalg.solve(blocks @ blocks.swapaxes(1, 2) / samples, values)).sum(axis=1)
    assert np.mean(squares > limit(size, samples, 0.02)) == pytest.approx(0.02, abs=0.004)


def test_a_singular_covariance_rejects_nothing_by_itself():
    coordinates = CASES["perovskite"].coordinates
    blocks = ERROR * np.random.default_rng(1).normal(size=(12, len(coordinates)))
    outcome = replace(noisy(coordinates), covariance=blocks.T @ blocks / len(blocks), samples=len(blocks))
    assert outcome.group.symbol == "Pm-3m"


def test_the_ways_to_break_a_perovskite_are_the_known_ones():
    space = Distortions(Crystal.from_atoms(perovskite()))
    groups = [
        find_space_group(space.crystal(0.05 * way.directions.sum(axis=1))).symbol
        for way in ways_to_break(space.operations)
    ]
    assert [groups.count(symbol) for symbol in ("P4mm", "R3m", "P4/mmm", "R-3m")] == [3, 4, 3, 4]


@pytest.mark.parametrize(
    ("atoms", "symbol", "edge"),
    [
        (bulk("Si", a=5.43), "Fd-3m", 5.43),
        (bulk("SiC", "zincblende", a=4.36).repeat((2, 1, 1)), "F-43m", 4.36),
        (bulk("Al", a=4.05).repeat((3, 1, 1)), "Fm-3m", 4.05),
    ],
)
def test_every_output_has_the_one_group(atoms, symbol, edge, tmp_path):
    """The longer cells lack most rotations of their crystal. The user's vectors are skewed."""
    atoms.translate([0.3, 0.1, 0.7])
    outcome = noisy(released(Crystal.from_atoms(atoms)), basis=np.array([[1, 0, 0], [2, 1, 0], [0, 0, 1]]))
    (path := tmp_path / "relaxed.cif").write_text(text := relaxed_cif(outcome))
    crystals = outcome.symmetrised, outcome.symmetrised_worked, Crystal.from_atoms(ase.io.read(path))
    assert {find_space_group(crystal).symbol for crystal in crystals} == {outcome.group.symbol} == {symbol}
    assert find_space_group(outcome.crystal, outcome.symmetry_tolerance).symbol == symbol
    assert outcome.symmetry_tolerance < 20 * ERROR and "(" not in text.partition("_atom_site_occupancy")[2]
    a, b, c, *angles = outcome.conventional_lattice().values()
    assert a == b == c and abs(a["value"] - edge) < 4 * a["error"]
    assert {(angle["value"], angle["error"]) for angle in angles} == {(90, 0)}


def test_a_rejected_translation_leaves_the_other_operations():
    case, crystal = CASES["perovskite"], Crystal.from_atoms(perovskite().repeat((1, 1, 2)))
    coordinates, moves = released(crystal), np.zeros((10, 3))
    moves[[1, 6], 2] = 0.1, -0.1
    outcome = noisy(coordinates, offset=coordinates.axes @ np.append(moves, np.zeros(6)))
    assert (outcome.group.symbol, len(outcome.group.rotations)) == ("P4/mmm", 16)
    assert noisy(coordinates).group.symbol == case.group_at(0).symbol


def test_what_is_held_has_no_error_bar_to_hide_in():
    strained = bulk("Si").copy()
    strained.set_cell(strained.cell @ np.diag([1, 1, 1.002]), scale_atoms=True)
    crystal = Crystal.from_atoms(strained)
    coordinates = Coordinates.allowed(crystal, symmetriser(crystal, SpaceGroup.trivial()), "atoms")
    assert noisy(coordinates).group.symbol == "I4_1/amd"
    for shift, symbol in ((0, "Pm-3m"), (0.005, "P4mm")):
        atoms = perovskite()
        atoms.positions[1, 2] += shift
        atoms.set_constraint(FixAtoms([0, 1]))
        outcome = noisy(released(replace(Crystal.from_atoms(atoms), free=free_directions(atoms))))
        assert outcome.group.symbol == symbol and outcome.symmetrised_worked.free is not None


def test_a_kept_group_can_rise_and_an_unconverged_run_has_only_its_own():
    atoms = perovskite()
    atoms.positions[1] += 0.002
    crystal = Crystal.from_atoms(atoms)
    coordinates = Coordinates.allowed(crystal, symmetriser(crystal, find_space_group(crystal)), "all")
    assert noisy(coordinates).group.symbol == "Pm-3m"
    assert noisy(coordinates, offset=0.1).group.symbol == "R3m"
    assert noisy(coordinates, settled=False).group.symbol == "R3m"


def test_a_held_length_and_angle_leave_the_group_to_the_rest():
    crystal = Crystal.from_atoms(bulk("Si"))
    held = HeldCell(crystal.cell, ("a", "alpha"), np.zeros((0, 3)))
    coordinates = Coordinates.allowed(crystal, symmetriser(crystal, SpaceGroup.trivial()), "all", held)
    assert {noisy(coordinates, seed).group.symbol for seed in range(3)} == {"Fd-3m"}


def test_the_group_is_that_of_the_atoms_and_the_moments_stay():
    atoms = bulk("MnO", "rocksalt", a=4.44).repeat((2, 1, 1))
    atoms.set_initial_magnetic_moments([5, 0, -5, 0])
    crystal = Crystal.from_atoms(atoms)
    coordinates = Coordinates.allowed(crystal, symmetriser(crystal, find_space_group(crystal)), "all")
    outcome = noisy(coordinates)
    assert outcome.group.symbol == "Fm-3m" and list(outcome.symmetrised_worked.moments) == [5, 0, -5, 0]
    assert noisy(coordinates, offset=0.1).group.symbol == "R-3m"
