"""The workflow's jobs with no physics in them: a harmonic cell, and atoms on an endless slope."""

import socket
import sys
from pathlib import Path
from typing import Any

import numpy as np

from pwafqmc.afqmc.results import Samples, WalkResult
from pwafqmc.afqmc.weights import Health
from pwafqmc.dft.states import WarmStart
from pwafqmc.method.walking import TrialResult
from pwafqmc.pipeline.server import serve
from pwafqmc.runs import tasks
from pwafqmc.runs.records import FinishedWalk, Run, Task
from pwafqmc.runs.storage import save

_NOISE = 1e-5


def _slope(task: Task, output: Path) -> np.ndarray:
    start, now = Run(output.parents[2]).setup.crystal, task.geometries.reference
    strain = np.linalg.solve(start.cell, now.cell) - np.eye(3)
    forces = 0.02 * np.outer([-1, 1], [1.0, 0.3, 0.1])
    return np.concatenate([[0], forces.ravel(), 5e-3 * strain[[0, 1, 2, 1, 0, 0], [0, 1, 2, 2, 2, 1]]])


def _trial(task: Task, output: Path, *_: Any) -> None:
    save(
        output,
        TrialResult((), _slope(task, output), WarmStart(np.zeros(0), np.zeros(0)), 0.0),
        task.provenance,
    )


def _walk(task: Task, output: Path, *_: Any) -> None:
    mean, empty = _slope(task, output), np.zeros(0)
    rows = mean + 4 * _NOISE * np.random.default_rng(task.stream).normal(size=(16, 1, len(mean)))
    result = WalkResult(
        mean,
        _NOISE**2 * np.eye(len(mean)),
        Samples(rows, np.zeros((16, 1)), np.ones((16, 1))),
        empty,
        1.0,
        0,
        10.0,
        True,
        Health(walker_steps=1),
        0.0,
        0.0,
        (),
    )
    save(output, FinishedWalk(result, task.targets), task.provenance)


if __name__ == "__main__":
    tasks.make_trial, tasks.make_walk = _trial, _walk
    serve(socket.socket(fileno=int(sys.argv[1])))
