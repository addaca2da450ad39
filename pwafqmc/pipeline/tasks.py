"""The jobs that make up one evaluation. Each reads and writes files in the task's folder."""

import signal
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from pwafqmc.afqmc.walk import Checkpoint, Progress, Supervisor
from pwafqmc.arrays import Array
from pwafqmc.corrections import (
    CoreResult,
    DFTResult,
    Guide,
    KZKResult,
    core_correction,
    dense_lda,
    kzk_at_twist,
)
from pwafqmc.evaluation import Evaluation, Targets, TrialResult, combine, run_walk, trial_at_twist
from pwafqmc.model import Model
from pwafqmc.pipeline.records import FinishedWalk, Task
from pwafqmc.pipeline.storage import load, save
from pwafqmc.progress import Reporter, logger
from pwafqmc.ranks import Ranks

Record = TypeVar("Record")


def result_files(folder: Path, model: Model, dft_only: bool = False) -> list[Path]:
    kinds = () if dft_only else ("trial", "afqmc") if model.raw else ("trial", "afqmc", "kzk")
    names = [f"{kind}-{twist}" for kind in kinds for twist in range(len(model.twists))]
    names += ["lda"] * (not model.raw) + ["core"] * bool(model.core)
    return [folder / f"{name}.h5" for name in names]


def make_trial(task: Task, output: Path, twist: int, threads: int) -> None:
    result = trial_at_twist(task.geometries, task.model, twist, _of_last_step(output, TrialResult), threads)
    save(output, result, task.provenance)
    # A checkpoint belongs to the trial that it was walked with.
    _checkpoint_file(output, twist).unlink(missing_ok=True)


def make_kzk(task: Task, output: Path, twist: int) -> None:
    save(
        output,
        kzk_at_twist(task.geometries, task.model, twist, _of_last_step(output, KZKResult)),
        task.provenance,
    )


def make_lda(task: Task, output: Path, threads: int) -> None:
    save(
        output,
        dense_lda(task.geometries, task.model, _of_last_step(output, DFTResult), threads),
        task.provenance,
    )


def make_core(task: Task, output: Path, threads: int) -> None:
    result = core_correction(task.geometries, task.model, _of_last_step(output, CoreResult), threads)
    save(output, result, task.provenance)


def make_walk(
    task: Task, output: Path, twist: int, threads: int, ranks: Ranks, checkpoint_seconds: float
) -> None:
    model, path = task.model, _checkpoint_file(output, twist)
    label = task.label + (f", twist {twist + 1} of {len(model.twists)}" if len(model.twists) > 1 else "")
    checkpoint = load(path, Checkpoint) if path.exists() else None
    if checkpoint:
        logger.info(f"{label}: continuing from {len(checkpoint.samples.values)} saved samples")
    weight = float(model.twist_weights[twist])
    trials = load(output.with_name(f"trial-{twist}.h5"), TrialResult).trials
    goal = task.targets.goal(len(task.geometries.reference), weight)
    seed = np.random.SeedSequence(task.seed, spawn_key=(*task.stream, twist))
    supervisor = _Checkpointer(
        Reporter(label, task.targets, weight), path, task.provenance, checkpoint_seconds
    )
    with supervisor.catching_signals():
        result = run_walk(
            task.geometries,
            model,
            trials,
            goal,
            seed,
            threads=threads,
            ranks=ranks,
            supervisor=supervisor,
            checkpoint=checkpoint,
        )
        if ranks.index == 0:
            save(output, FinishedWalk(result, task.targets), task.provenance)
            path.unlink(missing_ok=True)


def read_walks(task: Task, folder: Path) -> list[FinishedWalk]:
    return [load(folder / f"afqmc-{twist}.h5", FinishedWalk) for twist in range(len(task.model.twists))]


def read_evaluation(task: Task, folder: Path) -> tuple[Evaluation, Array, Targets]:
    """Also a DFT result at the same geometry, and the targets that the walks were run to."""
    model, walks = task.model, read_walks(task, folder)
    results, twists = [walk.result for walk in walks], range(len(walks))
    targets = max(
        (walk.targets for walk in walks), key=lambda t: (t.force_error or 0, t.stress_error_gpa or 0)
    )
    trials = [load(folder / f"trial-{twist}.h5", TrialResult) for twist in twists]
    if model.raw:
        return (
            combine(model, trials, results, [], None),
            model.twist_weights @ [t.lda for t in trials],
            targets,
        )
    kzk = [load(folder / f"kzk-{twist}.h5", KZKResult) for twist in twists]
    evaluation = combine(model, trials, results, kzk, read_guide(model, folder))
    return evaluation, evaluation.guide, targets


def read_guide(model: Model, folder: Path) -> Guide:
    return Guide(
        load(folder / "lda.h5", DFTResult), load(folder / "core.h5", CoreResult) if model.core else None
    )


def _checkpoint_file(sibling: Path, twist: int) -> Path:
    return sibling.with_name(f"afqmc-{twist}.checkpoint.h5")


def _of_last_step(output: Path, kind: type[Record]) -> Record | None:
    """The same job's result one step earlier, to start from."""
    folder = output.parent
    path = folder.with_name(f"{int(folder.name) - 1:04d}") / output.name
    return load(path, kind) if folder.parent.name == "steps" and path.exists() else None


class _Checkpointer(Supervisor):
    def __init__(self, reporter: Reporter, path: Path, provenance: dict[str, Any], seconds: float) -> None:
        self._reporter, self._path, self._provenance, self.checkpoint_seconds = (
            reporter,
            path,
            provenance,
            seconds,
        )
        self._signalled = False

    @contextmanager
    def catching_signals(self) -> Iterator[None]:
        numbers = signal.SIGTERM, signal.SIGINT
        earlier = [signal.signal(number, lambda *_: setattr(self, "_signalled", True)) for number in numbers]
        try:
            yield
        finally:
            for number, handler in zip(numbers, earlier, strict=True):
                signal.signal(number, handler)

    def report(self, progress: Progress) -> None:
        self._reporter.report(progress)

    def save(self, checkpoint: Checkpoint) -> None:
        save(self._path, checkpoint, self._provenance)

    def stop_requested(self) -> bool:
        return self._signalled
