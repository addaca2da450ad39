"""The compiled kernels against their NumPy twin, on the same random fields."""

import os
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from pwafqmc.afqmc.compiled import CompiledEngine
from pwafqmc.afqmc.local_energy import exchange_pairs
from pwafqmc.afqmc.noise import SLICE_MEANS
from pwafqmc.afqmc.reference import NumpyEngine
from pwafqmc.afqmc.results import WalkResult
from pwafqmc.afqmc.walk import Checkpoint
from pwafqmc.afqmc.walkers import Walkers
from pwafqmc.crystal.geometries import Geometries
from pwafqmc.lanes import LANES
from pwafqmc.method.resolve import resolve
from pwafqmc.method.targets import Targets
from pwafqmc.method.walking import make_propagators, trial_at_twist
from pwafqmc.runs.storage import load, save
from pwafqmc.settings.schema import AFQMCSettings
from pwafqmc.support.errors import Interrupted
from tests.cases import MANY_BODY, REPOSITORY, crystal_of, raw_model, raw_settings, walk
from tests.test_walk import StopAfter


def short_walk(propagator, engine):
    rng, everyone = np.random.default_rng(1), slice(0, 2)
    walkers = Walkers(propagator, engine, 2, [0, 3], 6)
    noise = rng.normal(size=(2, 2, 3, *propagator.mean_field.shape, LANES)).astype(np.float32)
    factors = np.concatenate([walkers.advance(everyone, noise[half], 3 * half) for half in range(2)], axis=1)
    weights = (1 + 0.2 * rng.normal(size=(2, 2, LANES, 2)) @ [1, 1j]) / (2 * LANES)
    estimates = np.vstack([walkers.mixed(everyone, weights[0]), walkers.back_propagated(everyone, weights)])
    glancing = Walkers(propagator, engine, 2, [0], 6, [3])
    for half in range(2):
        glancing.advance(everyone, noise[half], 3 * half)
    estimates = np.vstack([estimates, glancing.back_propagated(everyone, weights[:1])])
    shares = [
        walkers.correlation_energies(everyone, exchange_pairs(propagator.trial, n, 3), 3) for n in range(3)
    ]
    # The shares together are the whole local energy, which the moments give by another route.
    local = propagator.hartree_fock.energy + np.mean(shares, axis=0) - propagator.hamiltonian.constant.energy
    whole = walkers.mixed(everyone, weights[0].real + 0j)[0]
    assert weights[0].real.ravel() @ local == pytest.approx(whole, abs=1e-5)
    return np.exp(factors[0]), factors[1], factors[2], estimates, shares


@pytest.mark.parametrize(
    ("symbols", "textbook", "dense_limit", "tolerance"),
    [
        ("Si Si", False, 999, 3e-5),
        ("Si Si", True, 999, 3e-5),
        ("Si P", False, 999, 3e-5),
        ("Si Si", False, 0, 3e-3),
    ],
)
def test_kernel_follows_its_twin(symbols, textbook, dense_limit, tolerance):
    """The split one-body step, at a limit of zero, differs from the dense one at order dt^2."""
    crystal = replace(crystal_of(MANY_BODY["si2"]), symbols=tuple(symbols.split()))
    model = resolve(crystal, AFQMCSettings.checked(raw_settings("si2", twist=(0.23, 0.11, 0.37)))).main
    model, geometries = (
        replace(model, plan=replace(model.plan, textbook=textbook)),
        Geometries.single(crystal),
    )
    propagator = make_propagators(geometries, model, trial_at_twist(geometries, model, 0).trials)[0]
    assert len(propagator.trial.directions) == 9
    twin = short_walk(propagator, NumpyEngine(propagator))
    for ours, expected in zip(
        short_walk(propagator, CompiledEngine(propagator, dense_limit)), twin, strict=True
    ):
        np.testing.assert_allclose(ours, expected, atol=tolerance, rtol=tolerance)


def test_fields_have_gaussian_moments():
    moments = [np.mean(SLICE_MEANS.astype(float) ** power) for power in (1, 2, 3, 4)]
    np.testing.assert_allclose(moments, [0, 1, 0, 3], atol=2e-4)


def test_jobs_compile_once_and_continue_a_checkpoint_at_another_vector_width(tmp_path):
    """The generic processor has SSE2 or NEON, and so the narrow tiles.

    As in a run, the jobs load the checkpoint's trial: another processor's DFT gives other phases.
    """
    program = """
import sys
from pathlib import Path
from pwafqmc.afqmc.kernels import energy, moments, step
from pwafqmc.lanes.emitter import WIDE
from pwafqmc.afqmc.walk import Checkpoint
from pwafqmc.runs.storage import load, save
from tests.cases import raw_model, walk
from pwafqmc.method.targets import Targets
from pwafqmc.method.walking import TrialResult
assert not WIDE
path, case = Path(sys.argv[1]), raw_model("si2", ecut_ry=13, walkers=8)
checkpoint, trials = load(path, Checkpoint), load(path.with_name("trial.h5"), TrialResult).trials
result = walk(*case, Targets(None, None, windows=2), trials=trials, checkpoint=checkpoint)
save(Path(sys.argv[2]), result, {})
kernels = step.advance, step.retreat, moments.measure, energy.correlation_energies
print(sum(len(kernel.stats.cache_misses) for kernel in kernels))
"""
    case, targets, path = (
        raw_model("si2", ecut_ry=13, walkers=8),
        Targets(None, None, windows=2),
        tmp_path / "h5",
    )
    save(tmp_path / "trial.h5", trial := trial_at_twist(Geometries.single(case[0]), case[1], 0), {})
    with pytest.raises(Interrupted):
        walk(*case, targets, trials=trial.trials, supervisor=StopAfter(20, path))
    here = walk(*case, targets, trials=trial.trials, checkpoint=load(path, Checkpoint))
    generic = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": "", "NUMBA_CACHE_DIR": str(tmp_path)}
    options = {"env": os.environ | generic, "cwd": REPOSITORY, "stdout": subprocess.PIPE}
    outputs = [tmp_path / f"{number}.h5" for number in range(3)]
    jobs = [subprocess.Popen([sys.executable, "-c", program, path, output], **options) for output in outputs]
    assert sorted(int(job.communicate()[0]) for job in jobs) == [0, 0, 4]
    for output in outputs:
        np.testing.assert_allclose(load(output, WalkResult).mean, here.mean, atol=2e-4)
