"""The driver: repeatability, checkpoints, stopping rules, error bars and failures."""

import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from ase.build import bulk

from pwafqmc import AFQMC, InputError, WalkError
from pwafqmc.afqmc.carrying import inherited
from pwafqmc.afqmc.hamiltonian import Hamiltonian
from pwafqmc.afqmc.local_energy import hartree_fock
from pwafqmc.afqmc.results import health_warnings
from pwafqmc.afqmc.trial import _without_degeneracy
from pwafqmc.afqmc.walk import Checkpoint, Supervisor
from pwafqmc.afqmc.weights import Health, Weights
from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.geometries import Geometries
from pwafqmc.dft.scf import ground_state
from pwafqmc.method.effort import shares
from pwafqmc.method.evaluation import evaluate
from pwafqmc.method.resolve import resolve
from pwafqmc.method.targets import Targets
from pwafqmc.method.walking import run_walk, trial_at_twist
from pwafqmc.runs.storage import load, save
from pwafqmc.settings.schema import AFQMCSettings, RelaxSettings
from pwafqmc.support.errors import Interrupted
from tests.cases import MANY_BODY, REPOSITORY, crystal_of, raw_model, raw_settings, vector_of, walk


def scheme_of(atoms, **settings):
    crystal = Crystal.from_atoms(atoms)
    return crystal, resolve(crystal, AFQMCSettings.checked(settings))


def model_of(atoms, **settings):
    crystal, scheme = scheme_of(atoms, **settings)
    return crystal, scheme.main


class StopAfter(Supervisor):
    def __init__(self, polls, path):
        self.polls, self.path = polls, path

    def stop_requested(self):
        self.polls -= 1
        return self.polls < 0

    def save(self, checkpoint):
        save(self.path, checkpoint, {})


@pytest.mark.parametrize("correlated", [False, True])
def test_an_interrupted_walk_repeats_exactly(correlated, tmp_path):
    crystal, model = raw_model("si2", ecut_ry=4, walkers=16)
    geometries = Geometries.across(crystal, 0.05 * np.eye(12)[3]) if correlated else crystal
    targets, path, checkpoint = (
        Targets(0.01 if correlated else 0.08, None, fewest_blocks=4),
        tmp_path / "walk.h5",
        None,
    )
    for polls in (8, 61, 33):
        with pytest.raises(Interrupted):
            walk(geometries, model, targets, supervisor=StopAfter(polls, path), checkpoint=checkpoint)
        checkpoint = load(path, Checkpoint)
    resumed, whole = walk(geometries, model, targets, checkpoint=checkpoint), walk(geometries, model, targets)
    assert len(checkpoint.samples.values) > 0
    np.testing.assert_array_equal(resumed.samples.values, whole.samples.values)
    assert resumed.health == whole.health
    on_two_cores = walk(geometries, model, targets, checkpoint=checkpoint, threads=2)
    np.testing.assert_allclose(on_two_cores.mean, whole.mean, atol=1e-9)


def test_inherited_walkers_need_no_equilibration():
    """One window after they are handed over, the energy is as low as in a long walk at the new geometry."""
    crystal, model = raw_model("si2", ecut_ry=4, walkers=128, backprop_time=0.2, estimator="backprop")
    moved, heir = crystal.deformed(np.r_[0.05, np.zeros(5), 0.02, np.zeros(5)]), Supervisor()
    heir.carries_walkers, heir.hand_over = True, lambda carried: setattr(heir, "carried", carried)
    walk(crystal, model, supervisor=heir)
    settled, short = (
        walk(moved, model),
        walk(moved, model, Targets(None, None, windows=2), carried=heir.carried),
    )
    assert short.health.walker_steps <= 3 * 128 * model.plan.lengths[0]
    trial = hartree_fock(Hamiltonian(moved, model.pseudos, (t := trial_at(moved, model)).basis), t).energy
    assert abs(short.mean[0] - settled.mean[0]) < 0.2 * (trial - settled.mean[0])
    assert inherited(heir.carried, trial_at(crystal.deformed(np.r_[1.5, 1.0, np.zeros(10)]), model)) is None


def trial_at(crystal, model):
    return trial_at_twist(Geometries.single(crystal), model, 0).trials[0]


def test_two_mpi_ranks_walk_the_same_population(tmp_path):
    pytest.importorskip("mpi4py")
    program = f"""
import numpy as np
from pwafqmc import AFQMC
from tests.cases import *
calculator = AFQMC(**raw_settings("si2", walkers=24, seed=3, force_error=1, stress_error_gpa=9, threads=1))
calculator.get_forces(crystal_of(MANY_BODY["si2"]).to_atoms())
from mpi4py import MPI
assert calculator.results["health"]["branchings"] > 50
world = MPI.COMM_WORLD
np.save({str(tmp_path)!r} + f"/{{world.size}}-{{world.rank}}", vector_of(calculator.results))
"""
    for launcher in ([], [Path(sys.executable).with_name("mpiexec"), "-n", "2"]):
        subprocess.run([*launcher, sys.executable, "-c", program], cwd=REPOSITORY, check=True, timeout=300)
    for rank in range(2):
        np.testing.assert_allclose(
            np.load(tmp_path / f"2-{rank}.npy"), np.load(tmp_path / "1-0.npy"), atol=1e-9
        )


def test_a_rank_without_walkers_waits_for_the_others():
    pytest.importorskip("mpi4py")
    program = """
from tests.cases import *
from pwafqmc.support.ranks import Ranks
crystal, level = raw_model("si2", ecut_ry=3, walkers=8)
short = Targets(None, None, windows=2)
alone, shared = (walk(crystal, level, short, ranks=ranks) for ranks in (Ranks(), Ranks.launched()))
np.testing.assert_allclose(shared.mean, alone.mean, atol=1e-9)
"""
    command = [Path(sys.executable).with_name("mpiexec"), "-n", "2", sys.executable, "-c", program]
    done = subprocess.run(command, cwd=REPOSITORY, check=True, timeout=300, capture_output=True, text=True)
    assert "only 1 of 2 MPI ranks walk" in done.stderr


def test_seeds_repeat_and_calculations_do_not():
    atoms, settings = (
        crystal_of(MANY_BODY["lih"]).to_atoms(),
        raw_settings("lih", ecut_ry=5, walkers=8, threads=1, stress_error_gpa=None),
    )
    first, same, other = (AFQMC(**settings, seed=seed) for seed in (1, 1, 2))
    energy = first.get_potential_energy(atoms)
    assert energy == same.get_potential_energy(atoms) != other.get_potential_energy(atoms)
    first.reset()
    assert first.get_potential_energy(atoms) != energy


@pytest.mark.parametrize("symmetric", [False, True])
def test_error_bars_match_the_scatter_over_seeds(symmetric):
    """Each run stops at its target. With 40 seeds a ratio is itself uncertain, so components are pooled."""
    crystal, model = raw_model("lih", ecut_ry=5, walkers=24)
    if symmetric:
        crystal, model = model_of(
            bulk("LiH", "wurtzite", a=3.1, c=5.0, u=0.39),
            pseudos="gth",
            ecut_ry=2.5,
            walkers=16,
            dense_ecut_ry=3,
            supercell=1,
        )
    results = [walk(crystal, model, Targets(0.014 if symmetric else 0.03, None), seed) for seed in range(40)]
    means, errors = np.array([r.mean for r in results]), np.sqrt([np.diag(r.covariance) for r in results])
    assert np.median([len(r.samples.values) for r in results]) > 32
    varies = errors[0] > 1e-12
    squares = means[:, varies].var(axis=0, ddof=1) / np.square(errors[:, varies]).mean(axis=0)
    assert 0.8 < np.sqrt(squares.mean()) < 1.25


def test_a_time_limit_ends_the_walk_and_says_what_it_cost():
    atoms = crystal_of(MANY_BODY["si2"]).to_atoms()
    atoms.calc = AFQMC(**raw_settings("si2", force_error=1e-5, max_seconds=1e-3, seed=1, threads=1))
    with pytest.warns(RuntimeWarning) as caught:
        atoms.get_forces()
    for cause in ("before the error targets", "unreliable", "equilibration"):
        assert any(cause in str(warning.message) for warning in caught)
    assert (vector_of(atoms.calc.results, "_error") > 0).all()


def test_a_reckless_time_step_is_flagged():
    result = walk(*raw_model("si2", timestep=1.0, walkers=32))
    assert any("do not trust" in text for text in result.warnings)
    assert not health_warnings(Health(10_000, 1, 2, 3, 0, 50, 100, 3000.0), 32, 0.1)


@pytest.mark.parametrize(("log_ratio", "cause"), [(np.nan, "NaN"), (2j, "lost its population")])
def test_a_failed_walk_stops_and_says_so(log_ratio, cause):
    factors = np.zeros((3, 2, 1, 8), dtype=complex)
    factors[0, 1] = log_ratio
    with pytest.raises(WalkError, match=cause):
        Weights(1, 8, 0.1, "none", 8).update(*factors)


def test_branching_keeps_each_walkers_expected_weight():
    rng = np.random.default_rng(1)
    start = rng.exponential(size=16) * (rng.random(16) > 0.2) * rng.uniform(0.8, 1.2, (2, 16))
    start, totals, trials = start / start.mean(), np.zeros((2, 16)), 4000
    for _ in range(trials):
        weights = Weights(2, 16, 0.1, "none", 8)
        weights.values = start.copy()
        np.add.at(totals.T, weights.branch(rng), weights.values.T / trials)
        assert weights.values.min() > 0
    np.testing.assert_allclose(totals, start, atol=0.035)


@pytest.mark.parametrize(
    ("restoration", "expected"),
    [("none", 1), ("partial", np.exp(0.5j)), ("full", np.exp(0.5j) / np.cos(0.3))],
)
def test_path_restoration_factors(restoration, expected):
    factors = np.multiply.outer([0.1 + 0.3j, 0.2j, 0], np.ones((1, 1, 8)))
    np.testing.assert_allclose(Weights(1, 8, 0.1, restoration, 8).update(*factors), expected)


def test_a_degenerate_level_gives_one_trial_whatever_the_eigensolver_returns():
    crystal, model = model_of(bulk("Al", "sc", a=2.7), ecut_ry=6, twist=(0, 0, 0))
    waves = model.waves(crystal, 0)
    state = ground_state(crystal, model.pseudos, waves)
    orbitals, levels = state.orbitals[0], state.levels[0]
    shell = np.flatnonzero(np.abs(levels - levels[1]) < 1e-5)
    assert len(shell) > 1
    mixed = orbitals.copy()
    mixed[shell] = (
        np.linalg.qr(np.random.default_rng(1).normal(size=(len(shell), len(shell), 2)) @ [1, 1j])[0]
        @ orbitals[shell]
    )
    first, second = (_without_degeneracy(rows, levels, waves.bases[0])[:2] for rows in (orbitals, mixed))
    assert abs(np.linalg.det(first.conj() @ second.T)) == pytest.approx(1, abs=1e-8)


def test_a_supercell_is_the_same_as_its_repeated_atoms():
    atoms, common = (
        crystal_of(MANY_BODY["lih"]).to_atoms(),
        {"ecut_ry": 4, "twist": (0.2, 0.1, 0.3), "walkers": 32, "dense_ecut_ry": 6, "pseudos": "gth"},
    )
    runs = (
        scheme_of(atoms, supercell=[2, 1, 1], dense_kpts=(4, 2, 2), **common),
        scheme_of(atoms.repeat((2, 1, 1)), dense_kpts=(2, 2, 2), **common),
    )
    small, large = (
        evaluate(Geometries.single(c), m, Targets(0.03, 0.5), np.random.SeedSequence(n))
        for n, (c, m) in enumerate(runs)
    )
    same = np.r_[0:7, -6:0]
    scale = np.array([0.5, *[1] * 12])
    assert (
        np.abs(small.corrected - large.corrected[same] * scale)
        < 4 * np.hypot(small.errors, large.errors[same] * scale)
    ).all()
    np.testing.assert_allclose(
        small.contributions["cutoff"], large.contributions["cutoff"][same] * scale, atol=1e-5
    )


def test_folded_twists_give_the_average_over_all_of_them():
    atoms, settings = (
        bulk("LiH", "rocksalt", a=4.0),
        {
            "pseudos": "gth",
            "ecut_ry": 5,
            "twists": (2, 2, 2),
            "base": "kzk",
            "extrapolate_cutoff": False,
            "walkers": 16,
            "dense_ecut_ry": 6,
            "dense_kpts": (2, 2, 2),
        },
    )
    crystal, folded = scheme_of(atoms, **settings)
    whole = resolve(crystal, RelaxSettings.checked(settings | {"symmetry": False}))
    assert sorted(folded.main.twist_weights) == [0.25, 0.75] and len(whole.main.twists) == 4
    first, second = (
        evaluate(Geometries.single(crystal), m, Targets(None, 1.0), np.random.SeedSequence(n))
        for n, m in enumerate((folded, whole))
    )
    for index in (0, -4):
        assert abs(first.contributions["afqmc"][index] - second.contributions["afqmc"][index]) < 4 * np.hypot(
            first.errors[index], second.errors[index]
        )
    assert first.contributions["cutoff"][0] == pytest.approx(second.contributions["cutoff"][0], abs=1e-6)
    assert first.errors[-6:].max() <= Targets(None, 1.0).goal(2).errors[-1]


def test_a_metal_with_an_odd_electron_is_computed_with_warnings():
    atoms = bulk("Li")
    atoms.calc = AFQMC(
        pseudos="gth",
        ecut_ry=5,
        dense_ecut_ry=8,
        dense_kpts=(4, 4, 4),
        walkers=8,
        seed=1,
        threads=1,
        twist=(0.3, 0.2, 0.1),
    )
    with pytest.warns(RuntimeWarning):
        assert np.isfinite(atoms.get_stress()).all()
    for cause in ("KZK correction is unpolarised", "metal"):
        assert any(cause in text for text in atoms.calc.results["warnings"])


@pytest.mark.parametrize(
    ("settings", "remedy"),
    [
        ({"supercell": 5}, "smaller"),
        ({"ecut_ry": 5000}, "lower `ecut_ry`"),
        ({"walkers": 900_000, "ecut_ry": 100}, "lower `walkers`"),
        ({"ecut_ry": 0.1}, "raise it"),
    ],
)
def test_a_job_beyond_the_machine_is_refused_before_it_starts(settings, remedy):
    with pytest.raises(InputError, match=remedy):
        AFQMC(**settings).get_forces(bulk("Si"))


@pytest.mark.parametrize(
    ("estimator", "targets", "windows"),
    [
        ("backprop", Targets(None, 1e3, windows=1), 8),
        ("backprop", Targets(None, 1e3, fewest_blocks=1), 8),
        ("backprop", Targets(1e3, None, windows=1), 2),
        ("corrected", Targets(None, 1e3, windows=1), 2),
    ],
)
def test_a_short_walk_is_long_enough_to_regress_its_pressure(estimator, targets, windows):
    atoms = crystal_of(MANY_BODY["si2"]).to_atoms()
    crystal, scheme = scheme_of(atoms, **raw_settings("si2", ecut_ry=3, walkers=8, estimator=estimator))
    model, (share,), geometries = scheme.main, shares(crystal, scheme), Geometries.single(crystal)
    trials = trial_at_twist(geometries, model, 0).trials
    seed = np.random.SeedSequence(1)
    samples = run_walk(geometries, model, trials, targets.goal(2, share), seed, threads=1).samples
    assert len(samples.values) == windows
    unregressed = replace(samples, excess=0 * samples.excess)
    assert (np.abs(samples.series()[0] - unregressed.series()[0]).max() > 1e-9) == (windows == 8)
