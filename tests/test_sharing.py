"""A metal's twists share the walking by their measured noise."""

from contextlib import chdir

import numpy as np
import pytest
from ase.build import bulk

from pwafqmc.crystal.cell import Crystal
from pwafqmc.method.effort import shares
from pwafqmc.method.resolve import resolve
from pwafqmc.runs.pooling import noise_of_walks, relative_noise
from pwafqmc.runs.records import Residuals, Run
from pwafqmc.runs.relaxation import task_of_step
from pwafqmc.settings.schema import RelaxSettings
from tests.projects import make_project, material_in, relax_in_process

TWISTS = [[0.1, 0.2, 0.3], [0.4, 0.1, 0.2], [0.3, 0.45, 0.05]]


def test_windows_follow_the_noise_which_errs_least():
    crystal, sizes = Crystal.from_atoms(bulk("Mg")), np.array([1.0, 4.0, 1.0])
    scheme = resolve(crystal, RelaxSettings.checked({"twists": TWISTS, "pseudos": "gth"}), probe=False)
    rng = np.random.default_rng(1)
    walks = [Residuals(size * rng.normal(size=(400, 13))) for size in sizes]
    noise = relative_noise(noise_of_walks(walks, [], 0), ["main"] * 3, np.eye(12))
    even, suited = (np.array([each.windows for each in shares(crystal, scheme, n)]) for n in ((), noise))
    assert even == pytest.approx(1 / 3) and suited == pytest.approx(sizes / 6, abs=0.03)
    assert sizes**2 @ (1 / suited) < 0.7 * sizes**2 @ (1 / even)


def test_a_step_walks_each_twist_for_its_share_of_the_last_steps_noise(tmp_path):
    given = {
        "twist": None,
        "twists": TWISTS,
        "ecut_ry": 3,
        "dense_ecut_ry": 3,
        "walkers": 8,
        "start": "input",
    }
    relax_in_process(make_project(tmp_path, **given, stress_error_gpa=0.15, max_steps=2))
    with chdir(tmp_path):
        material = material_in(tmp_path)
        run = Run(material.run_folder)
        noise, task = run.step(1).noise, task_of_step(run, 2, material.settings)
        lengths = [len(walk.rows) for walk in run.step(2).residuals]
    assert np.ptp(noise) > 0.05 and min(lengths) > 4
    assert lengths == pytest.approx(np.maximum(task.targets.windows * np.array(noise) / sum(noise), 2), abs=1)
