"""The shadows' caps and restarts, and the least length of a walk."""

from dataclasses import replace

import numpy as np
import pytest

from pwafqmc.afqmc.results import UNRELIABLE
from pwafqmc.afqmc.schedule import Goal
from pwafqmc.afqmc.slopes import ShadowMemory
from pwafqmc.afqmc.statistics import FEWEST_FOR_A_REGRESSION
from pwafqmc.afqmc.walk import Checkpoint, Supervisor
from pwafqmc.afqmc.weights import Health
from pwafqmc.runs.storage import load, save
from pwafqmc.support.errors import Interrupted
from tests.cases import raw_model, walk


class Fixed:
    """Targets that come to a given goal."""

    def __init__(self, **goal):
        self._goal = Goal(np.full(13, np.inf), **goal)

    def goal(self, atoms):
        return self._goal


class StopAfter(Supervisor):
    def __init__(self, polls):
        self.polls = polls

    def stop_requested(self):
        self.polls -= 1
        return self.polls < 0

    def save(self, checkpoint):
        self.checkpoint = checkpoint


def test_each_cap_of_the_shadows_counts_the_living_that_it_acts_on():
    alive, health = np.arange(8) < 7, Health()
    log_ratios = np.random.default_rng(1).uniform(-1, 1, (3, 2, 8))
    memory = ShadowMemory(np.zeros((6, 2, 8))).after(log_ratios, np.ones((2, 8)), alive, health)
    assert health == Health(shadow_steps=42)

    departures, energies = np.ones((2, 8)), np.zeros((3, 8))
    departures[1, [0, 7]] = 100
    log_ratios[0, 0, [1, 2, 7]] = 1e3, -1e3, 1e3
    energies[[0, 1, 2, 2], [3, 3, 4, 7]] = 9, 9, -9, 9
    memory.after(log_ratios, departures, alive, health).sums(alive * 1.0, energies, 2.0, health)
    assert health == Health(
        shadow_steps=84, shadow_departure_caps=1, shadow_weight_caps=2, shadow_energy_caps=3
    )


def test_the_counts_are_the_same_on_two_threads_and_across_a_checkpoint(tmp_path):
    crystal, model = raw_model("si2", ecut_ry=4, walkers=32, estimator="corrected")
    targets, supervisor = Fixed(windows=40), StopAfter(130)
    whole = walk(crystal, model, targets).health
    assert 0 < whole.shadow_departure_caps < whole.shadow_steps <= whole.walker_steps
    with pytest.raises(Interrupted):
        walk(crystal, model, targets, supervisor=supervisor)
    save(tmp_path / "walk.h5", supervisor.checkpoint, {})
    assert (
        walk(crystal, model, targets, checkpoint=load(tmp_path / "walk.h5", Checkpoint), threads=2).health
        == whole
    )


@pytest.mark.parametrize("levels_off", [True, False])
def test_only_shadows_that_keep_drifting_are_put_back(levels_off):
    memory, window, restarts, since = ShadowMemory(np.zeros((30, 1, 8))), 20, [], 0
    for number in range(1, 61):
        for _ in range(4):
            since += 1
            departures = np.full((1, 8), min(since, 12.0) if levels_off else float(since))
            memory = memory.after(np.zeros((5, 1, 8)), departures, np.ones(8, bool), Health())
        memory = memory.older(window, 0.1)
        assert memory.is_settled == (number - 1 not in restarts)
        if memory.has_strayed:
            memory, since = memory.put_back(window), 0
            restarts.append(number)
    assert restarts == ([] if levels_off else [14, 28, 42, 56])


def test_shadows_that_are_put_back_give_the_same_slope_also_across_a_checkpoint(tmp_path, monkeypatch):
    crystal, model = raw_model("si2", ecut_ry=3, walkers=16, estimator="corrected", timestep=0.1)
    left_alone = walk(crystal, model, Fixed(windows=150))
    # With a gap, only a chance swing of the median restarts them.
    assert left_alone.health.shadow_restarts < 5

    monkeypatch.setattr("pwafqmc.afqmc.slopes.STRAYED", 0.0)
    restarted = walk(crystal, model, Fixed(windows=100))
    assert restarted.health.shadow_restarts > 85
    # Two windows of settling come before each one that counts.
    assert restarted.health.controls > 1.8 * left_alone.health.controls
    pressure = np.append(np.zeros(7), np.repeat([1 / 3, 0], 3))
    error = (pressure @ (left_alone.covariance + restarted.covariance) @ pressure) ** 0.5
    assert abs(pressure @ (restarted.mean - left_alone.mean)) < 3.5 * error

    targets, supervisor = Fixed(windows=12), StopAfter(75)
    with pytest.raises(Interrupted):
        walk(crystal, model, targets, supervisor=supervisor)
    assert not supervisor.checkpoint.population.shadows.is_settled
    save(tmp_path / "walk.h5", supervisor.checkpoint, {})
    resumed = walk(crystal, model, targets, checkpoint=load(tmp_path / "walk.h5", Checkpoint))
    np.testing.assert_array_equal(resumed.mean, walk(crystal, model, targets).mean)


@pytest.mark.parametrize("windows", [None, 100])
def test_the_clock_leaves_a_pressure_the_windows_for_its_regression(windows):
    crystal, model = raw_model("si2", ecut_ry=3, walkers=8, estimator="backprop")
    targets = Fixed(max_seconds=1e-9, windows=windows, fewest_windows=FEWEST_FOR_A_REGRESSION)
    result = walk(crystal, model, targets)
    assert len(result.samples.values) == FEWEST_FOR_A_REGRESSION
    unregressed = replace(result.samples, excess=0 * result.samples.excess)
    assert np.abs(result.mean - unregressed.estimate()[0].mean).max() > 1e-9
    assert any(text.startswith(UNRELIABLE) for text in result.warnings)
