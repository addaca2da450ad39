"""The jobs that make up one evaluation. Each reads and writes files in the task's folder."""

import signal
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from pwafqmc.afqmc.carrying import Legacy
from pwafqmc.afqmc.results import WalkResult
from pwafqmc.afqmc.walk import Checkpoint, Progress, Supervisor
from pwafqmc.method.corrections import (
    CoreResult,
    DFTResult,
    Guide,
    KZKResult,
    core_correction,
    dense_lda,
    kzk_at_twist,
    shifted,
)
from pwafqmc.method.cost import shares
from pwafqmc.method.evaluation import Evaluation, TrialResult, combine, run_walk, trial_at_twist
from pwafqmc.method.model import Model, Part
from pwafqmc.method.progress import Reporter, logger
from pwafqmc.method.targets import Targets
from pwafqmc.runs.records import FinishedWalk, Step, Task
from pwafqmc.runs.storage import load, save
from pwafqmc.support.arrays import Array
from pwafqmc.support.ranks import Ranks

Record = TypeVar("Record")

_STEPS_TO_START_FROM = 20


def result_files(folder: Path, task: Task) -> list[Path]:
    model = task.model
    kinds = () if task.dft_only else ("trial", "afqmc") if model.raw else ("trial", "afqmc", "kzk")
    files = [folder / f"{kind}-{number}.h5" for kind in kinds for number in range(len(model.parts))]
    return files if model.raw or task.extrapolation else files + guide_files(folder, model)


def guide_files(folder: Path, model: Model) -> list[Path]:
    return [folder / "lda.h5", folder / "core.h5"] if model.core else [folder / "lda.h5"]


def make_trial(task: Task, output: Path, number: int, threads: int) -> None:
    part = task.model.parts[number]
    result = trial_at_twist(
        task.geometries, part.model, part.twist, _of_last_step(output, TrialResult), threads
    )
    save(output, result, task.provenance)
    # A checkpoint belongs to the trial that it was walked with.
    _checkpoint_file(output, number).unlink(missing_ok=True)


def make_kzk(task: Task, output: Path, number: int) -> None:
    part, previous = task.model.parts[number], _of_last_step(output, KZKResult)
    result = kzk_at_twist(
        task.geometries, part.model, part.twist, previous, part.splits and not task.extrapolation
    )
    save(output, result, task.provenance)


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
    task: Task, output: Path, number: int, threads: int, ranks: Ranks, checkpoint_seconds: float
) -> None:
    part, path = task.model.parts[number], _checkpoint_file(output, number)
    label = task.label + _describe(task, part)
    checkpoint = load(path, Checkpoint) if path.exists() else None
    if checkpoint:
        logger.info(f"{label}: continuing from {len(checkpoint.samples.values)} saved samples")
    share = shares(task.geometries.reference, task.model)[number]
    trials = load(output.with_name(f"trial-{number}.h5"), TrialResult).trials
    goal = task.targets.goal(len(task.geometries.reference), share)
    seed = np.random.SeedSequence(task.seed, spawn_key=(*task.stream, number))
    before = _earlier(_legacy_file(output, number), 1)
    supervisor = _Checkpointer(
        Reporter(label, task.targets, share),
        path,
        task.provenance,
        checkpoint_seconds,
        _legacy_file(output, number),
    )
    with supervisor.catching_signals():
        result = run_walk(
            task.geometries,
            part.model,
            trials,
            goal,
            seed,
            threads=threads,
            ranks=ranks,
            supervisor=supervisor,
            checkpoint=checkpoint,
            legacy=load(before, Legacy) if before and not checkpoint else None,
        )
        if ranks.index == 0:
            save(output, FinishedWalk(result, task.targets), task.provenance)
            for spent in filter(None, (path, before)):
                spent.unlink(missing_ok=True)


def _describe(task: Task, part: Part) -> str:
    model, more = part.model, task.model.extrapolations
    level = f", {model.copies * len(task.geometries.reference)} atoms at {model.ecut_ry:g} Ry"
    twist = f", twist {part.twist + 1} of {len(model.twists)}"
    return level * bool(more.small or more.hard) + twist * (len(model.twists) > 1)


def read_walks(task: Task, folder: Path) -> list[FinishedWalk]:
    return [load(folder / f"afqmc-{number}.h5", FinishedWalk) for number in range(len(task.model.parts))]


class Evaluated(NamedTuple):
    evaluation: Evaluation
    guide: Array  # a DFT result at the same geometry
    targets: Targets  # that the walks were run to
    walks: list[WalkResult]
    on_their_waves: list[Array]  # for each, the DFT result that is most like it


def read_evaluation(task: Task, folder: Path) -> Evaluated:
    crystal, model, walks = task.geometries.reference, task.model, read_walks(task, folder)
    results, numbers = [walk.result for walk in walks], range(len(walks))
    targets = max(
        (walk.targets for walk in walks), key=lambda t: (t.force_error or 0, t.stress_error_gpa or 0)
    )
    trials = [load(folder / f"trial-{number}.h5", TrialResult) for number in numbers]
    if model.raw:
        lda = [trial.lda for trial in trials]
        return Evaluated(
            combine(crystal, model, trials, results, [], None),
            model.twist_weights @ lda,
            targets,
            results,
            lda,
        )
    kzk = [load(folder / f"kzk-{number}.h5", KZKResult) for number in numbers]
    if near := task.extrapolation:
        guide = shifted(read_guide(model, folder.with_name(f"{near.step:04d}")), near.changes)
    else:
        guide = read_guide(model, folder)
    previous = _of_last_step(folder / "step.h5", Step)
    evaluation = combine(
        crystal,
        model,
        trials,
        results,
        kzk,
        guide,
        previous.evaluation.cutoff_correction if previous else 0.0,
    )
    return Evaluated(
        evaluation, evaluation.guide, targets, results, [result.at_cutoff.vector for result in kzk]
    )


def read_guide(model: Model, folder: Path) -> Guide:
    return Guide(
        load(folder / "lda.h5", DFTResult), load(folder / "core.h5", CoreResult) if model.core else None
    )


def _checkpoint_file(sibling: Path, number: int) -> Path:
    return sibling.with_name(f"afqmc-{number}.checkpoint.h5")


def _legacy_file(sibling: Path, number: int) -> Path:
    return sibling.with_name(f"walkers-{number}.checkpoint.h5")


def _earlier(path: Path, most_steps: int) -> Path | None:
    """The same file of the latest step before this one that has it."""
    if path.parents[1].name != "steps":
        return None
    step = int(path.parent.name)
    candidates = (
        path.parent.with_name(f"{step - back:04d}") / path.name for back in range(1, most_steps + 1)
    )
    return next(filter(Path.exists, candidates), None)


def _of_last_step(output: Path, kind: type[Record]) -> Record | None:
    """The same job's latest result, to start from."""
    path = _earlier(output, _STEPS_TO_START_FROM)
    return load(path, kind) if path else None


class _Checkpointer(Supervisor):
    def __init__(
        self, reporter: Reporter, path: Path, provenance: dict[str, Any], seconds: float, legacy: Path
    ) -> None:
        self._legacy, self.wants_legacy = legacy, legacy.parents[1].name == "steps"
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

    def bequeath(self, legacy: Legacy) -> None:
        save(self._legacy, legacy, self._provenance)

    def stop_requested(self) -> bool:
        return self._signalled
