import numpy as np
import pytest
from scipy.signal import lfilter

from pwafqmc.afqmc.statistics import equilibration_length, reblock, with_control_variate


def correlated(rng, shape, memory):
    return lfilter(
        [np.sqrt(1 - memory**2)], [1, -memory], rng.normal(size=(shape[0] + 100, *shape[1:])), axis=0
    )[100:]


@pytest.mark.parametrize(("count", "memory"), [(40, 0.0), (40, 0.4), (400, 0.8)])
def test_reblocked_errors_match_the_scatter(count, memory):
    rng = np.random.default_rng(1)
    estimates = [
        reblock(correlated(rng, (count, 3), memory), rng.uniform(0.5, 1.5, (count, 3))) for _ in range(400)
    ]
    scatter, reported = (
        np.std([e.mean for e in estimates]),
        np.sqrt(np.mean([np.diag(e.covariance) for e in estimates])),
    )
    assert 0.92 < scatter / reported < 1.12


def test_a_transient_is_cut_and_a_steady_series_is_not():
    rng, ones = np.random.default_rng(1), np.ones((200, 5))
    steady = [equilibration_length(correlated(rng, (200, 5), 0.3), ones) for _ in range(100)]
    assert np.count_nonzero(steady) <= 5
    transient = correlated(rng, (200, 5), 0.3)
    transient[:, 0] += 8 * np.exp(-np.arange(200) / 8)
    assert 16 <= equilibration_length(transient, ones) <= 60


@pytest.mark.parametrize("count", [16, 100])
def test_a_control_variate_removes_its_offset_and_keeps_honest_errors(count):
    rng, ones, estimates = np.random.default_rng(1), np.ones(count), []
    for _ in range(1000):
        control = 0.7 + rng.normal(size=count)
        estimates.append(
            reblock(
                with_control_variate(5 - 3 * control + rng.normal(size=count), control, ones)[:, None],
                ones[:, None],
            )
        )
    means = np.array([estimate.mean for estimate in estimates])
    assert abs(means.mean() - 5) < 3 * means.std() / np.sqrt(len(means))
    assert 0.88 < means.std() / np.sqrt(np.mean([estimate.covariance for estimate in estimates])) < 1.12
