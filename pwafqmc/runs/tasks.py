"""The jobs that make up one evaluation. Each reads and writes files in the task's folder."""

import signal
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from pwafqmc.afqmc.carrying import CarriedWalkers
from pwafqmc.afqmc.results import WalkResult
from pwafqmc.afqmc.walk import Checkpoint, Progress, Supervisor
from pwafqmc.method.calculations import WalkRun
from pwafqmc.method.effort import shares
from pwafqmc.method.evaluation import Evaluation, combine
from pwafqmc.method.progress import Reporter, announce, logger, working_on
from pwafqmc.method.scheme import Scheme
from pwafqmc.method.targets import Targets
from pwafqmc.method.walking import TrialResult, run_walk, trial_at_twist
from pwafqmc.runs.records import FinishedWalk, Step, Task
from pwafqmc.runs.storage import load, save
from pwafqmc.support.arrays import Array
from pwafqmc.support.ranks import Ranks

Record = TypeVar("Record")

_STEPS_TO_START_FROM = 20
_WORTH_ANNOUNCING = 20.0  # seconds


def result_files(folder: Path, task: Task) -> list[Path]:
    """In an order that they can be made in. The DFT comes first, so that its failures cost no walk."""
    walks = [] if task.dft_only else task.scheme.walks
    names = [*task.calculations, *(walk.trial for walk in walks), *(walk.name for walk in walks)]
    return [folder / f"{name}.h5" for name in names]


def make_calculation(task: Task, output: Path, threads: int) -> None:
    calculation = task.calculations[output.stem]
    with working_on(task.label):
        if calculation.cost(task.geometries.reference).core_seconds > _WORTH_ANNOUNCING:
            announce(f"computing {calculation.title}")
        result = calculation.run(task.geometries, _of_last_step(output, calculation.result), threads)
    save(output, result, task.provenance)


def make_trial(task: Task, output: Path, number: int, threads: int) -> None:
    walk, previous = task.scheme.walks[number], _of_last_step(output, TrialResult)
    save(output, trial_at_twist(task.geometries, walk.level, walk.twist, previous, threads), task.provenance)
    # A checkpoint belongs to the trial that it was walked with.
    _checkpoint_file(output, number).unlink(missing_ok=True)


def make_walk(
    task: Task, output: Path, number: int, threads: int, ranks: Ranks, checkpoint_seconds: float
) -> None:
    walk, crystal = task.scheme.walks[number], task.geometries.reference
    label, share = _label(task, walk), shares(crystal, task.scheme, task.noise)[number]
    path, carried = _checkpoint_file(output, number), output.with_name(f"walkers-{number}.checkpoint.h5")
    checkpoint, before = load(path, Checkpoint) if path.exists() else None, _earlier(carried, 1)
    if checkpoint:
        logger.info(f"{label}: continuing from {len(checkpoint.samples.values)} saved samples")
    supervisor = _Checkpointer(
        Reporter(label, task.targets, share), path, carried, task.provenance, checkpoint_seconds
    )
    with supervisor.catching_signals():
        result = run_walk(
            task.geometries,
            walk.level,
            load(output.with_name(f"{walk.trial}.h5"), TrialResult).trials,
            task.targets.goal(len(crystal), share),
            np.random.SeedSequence(task.seed, spawn_key=(*task.stream, number)),
            threads=threads,
            ranks=ranks,
            supervisor=supervisor,
            checkpoint=checkpoint,
            carried=load(before, CarriedWalkers) if before and not checkpoint else None,
        )
        if ranks.index == 0:
            save(output, FinishedWalk(result, task.targets), task.provenance)
            for spent in filter(None, (path, before)):
                spent.unlink(missing_ok=True)


def _label(task: Task, walk: WalkRun) -> str:
    label, level = task.label, walk.level
    if len(task.scheme.levels) > 1:
        label += f", {level.atoms(task.geometries.reference)} atoms at {level.ecut_ry:g} Ry"
    return f"{label}, twist {walk.twist + 1} of {len(level.twists)}" if len(level.twists) > 1 else label


def read_walks(task: Task, folder: Path) -> list[FinishedWalk]:
    return [load(folder / f"{walk.name}.h5", FinishedWalk) for walk in task.scheme.walks]


def read_reference(scheme: Scheme, folder: Path) -> dict[str, Any]:
    return {name: load(folder / f"{name}.h5", each.result) for name, each in scheme.reference.items()}


class Evaluated(NamedTuple):
    evaluation: Evaluation
    smooth: Array  # a DFT result at the same geometry
    targets: Targets  # that the walks were run to
    walks: list[WalkResult]
    on_their_waves: list[Array]  # for each, the DFT result that is most like it


def read_evaluation(task: Task, folder: Path) -> Evaluated:
    scheme, finished, shifts = task.scheme, read_walks(task, folder), None
    targets = max(
        (walk.targets for walk in finished), key=lambda t: (t.force_error or 0, t.stress_error_gpa or 0)
    )
    results: dict[str, Any] = {
        name: load(folder / f"{name}.h5", each.result) for name, each in task.calculations.items()
    }
    for walk, stored in zip(scheme.walks, finished, strict=True):
        results |= {walk.name: stored.result, walk.trial: load(folder / f"{walk.trial}.h5", TrialResult)}
    if task.nearby:
        results |= read_reference(scheme, folder.with_name(f"{task.nearby.step:04d}"))
        shifts = dict(zip(scheme.reference, task.nearby.changes, strict=True))
    previous = _of_last_step(folder / "step.h5", Step)
    earlier = previous.evaluation.vectors if previous else None
    interpolated = task.interpolation.vectors if task.interpolation else None
    evaluation = combine(task.geometries.centre, scheme, results, earlier, shifts, interpolated)
    dft = [evaluation.vectors.get(walk.kzk, results[walk.trial].lda) for walk in scheme.walks]
    smooth = scheme.main.twist_weights @ dft if evaluation.reference is None else evaluation.reference
    return Evaluated(evaluation, smooth, targets, [walk.result for walk in finished], dft)


def _checkpoint_file(sibling: Path, number: int) -> Path:
    return sibling.with_name(f"afqmc-{number}.checkpoint.h5")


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


@dataclass
class _Checkpointer(Supervisor):
    _reporter: Reporter
    _path: Path
    _carried: Path
    _provenance: dict[str, Any]
    checkpoint_seconds: float = np.inf
    _signalled: bool = False

    def __post_init__(self) -> None:
        self.carries_walkers = self._carried.parents[1].name == "steps"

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

    def hand_over(self, carried: CarriedWalkers) -> None:
        save(self._carried, carried, self._provenance)

    def stop_requested(self) -> bool:
        return self._signalled
