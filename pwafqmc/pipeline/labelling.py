"""The jobs of `relax: none`: one for each frame, and one that gathers their labels."""

import json
from pathlib import Path

import numpy as np

from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.geometries import Geometries
from pwafqmc.crystal.parents import unfolding
from pwafqmc.method import effort
from pwafqmc.method.evaluation import evidence_of
from pwafqmc.method.potentials import digests
from pwafqmc.method.progress import logger
from pwafqmc.method.resolve import resolve
from pwafqmc.method.scheme import Scheme
from pwafqmc.method.targets import Targets
from pwafqmc.pipeline import evaluating
from pwafqmc.pipeline.job import Job
from pwafqmc.planewave.derivatives import Derivatives
from pwafqmc.report.training_set import Labelled, labelled_text
from pwafqmc.runs.frames import Frame, Frames, Label, failures_file, from_text
from pwafqmc.runs.material import MEANS, short_hash
from pwafqmc.runs.records import Task
from pwafqmc.runs.storage import load, save
from pwafqmc.runs.tasks import read_evaluation, result_files
from pwafqmc.settings.reduced import in_reduced_cell
from pwafqmc.support.arrays import Array
from pwafqmc.support.errors import ConvergenceError, InputError, WalkError
from pwafqmc.support.files import write_atomically
from pwafqmc.support.locks import exclusive


def frame(job: Job) -> None:
    """Each stage leaves its file, as in a relaxation, so a job that is stopped goes on from there."""
    try:
        label = _evaluated(job)
    except (InputError, ConvergenceError, WalkError) as error:
        if job.ranks.count > 1:
            raise
        label = Label(np.zeros(0), np.zeros(0), (), 0, str(error))
    if label:
        save(job.output, label, {"settings": job.settings.model_dump(mode="json")})


def _evaluated(job: Job) -> Label | None:
    """On the first rank, which alone does the DFT."""
    first = job.ranks.index == 0
    if first and not (job.folder / "task.h5").exists():
        save(job.folder / "task.h5", task := _task(job), task.provenance)
    job.ranks.gather(None)
    task = job.task
    for path in result_files(job.folder, task):
        stage = "calculation" if path.stem in task.calculations else path.stem.partition("-")[0]
        if not job.ranks.first(path.exists()) and (first or stage == "afqmc"):
            getattr(evaluating, stage)(job.making(path))
    if not first:
        return None
    crystal, result = task.geometries.reference, read_evaluation(task, job.folder).evaluation
    systematic = evidence_of(task.scheme, crystal, [result]).systematic_errors()
    logger.info(f"{task.label}: done")
    return Label(
        result.corrected, result.errors, result.warnings, task.scheme.main.atoms(crystal), "", systematic
    )


def _task(job: Job) -> Task:
    anchor = from_text(job.more["anchor"])
    crystal, scheme = from_text(job.more["frame"]).in_basis(anchor.reduction), _shared_scheme(job, anchor)
    effort.check_limits(crystal, scheme, job.settings)
    if job.knows_memory:
        effort.check_memory_of_jobs(crystal, scheme, job.threads, job.settings.ranks, job.settings.memory_gb)
    label, stream = f"{job.material.name} frame {job.more['number']}", (1, int(job.folder.name, 16))
    hashes = {"pseudos": {element: pseudo.digest for element, pseudo in scheme.main.pseudos.items()}}
    targets, seed = Targets.of(job.settings), job.material.choose_seed()
    return Task(label, Geometries.single(crystal), scheme, targets, seed, stream, hashes)


def _shared_scheme(job: Job, anchor: Crystal) -> Scheme:
    """The first frame of a family to need it makes it."""
    if not (whole := job.more["whole_anchor"]):
        return resolve(*in_reduced_cell(anchor, job.settings))
    folder = job.material.anchors_folder
    physics = job.settings.for_hashing(MEANS)
    path = folder / f"{short_hash([job.more['anchor'], physics, digests(anchor.symbols, job.settings)])}.h5"
    write_atomically(folder / f"{short_hash(whole)}.json", json.dumps(whole))
    with exclusive(path.with_suffix(".lock")):
        if not path.exists():
            scheme = resolve(*in_reduced_cell(anchor, job.settings))
            save(path, scheme, {"settings": scheme.settings})
    return load(path, Scheme)


def labels(job: Job) -> None:
    material, frames = job.material, Frames.of(job.material)
    material.require_unchanged(job.output.name, frames.labelled_file.name)
    results = [(name, frame, load(frames.label_file(name), Label)) for name, frame in frames.usable]
    failures = [
        f"{material.path}: frame {frame.number}: {label.failure}"
        for _, frame, label in results
        if label.failure
    ]
    done = [(frame, label) for _, frame, label in results if not label.failure]
    failures_file(material).unlink(missing_ok=True)
    if failures:
        write_atomically(failures_file(material), "\n".join(failures) + "\n")
    for path in job.folder.glob("labelled-*"):
        path.unlink()
    write_atomically(job.output, labelled_text([_labelled(frame, label) for frame, label in done]))
    # The next run tries these again.
    for name in {name for name, _, label in results if label.failure}:
        frames.label_file(name).unlink()
    for text in failures:
        logger.error(f"error: {text}")
    for text in dict.fromkeys(text for _, label in done for text in label.warnings):
        logger.warning(f"{material.name}: warning: {text}")
    logger.info(f"{material.name}: {len(done)} of {len(results) + len(frames.refusals)} frames are labelled")


def _labelled(frame: Frame, label: Label) -> Labelled:
    def whole(vector: Array) -> Derivatives:
        return Derivatives(vector if frame.sites is None else unfolding(frame.sites) @ vector)

    systematic = None if label.systematic_errors is None else whole(label.systematic_errors)
    values = whole(label.vector), whole(label.errors), systematic
    return Labelled(
        frame.atoms, frame.number, *values, label.warnings, {"simulated_atoms": label.simulated_atoms}
    )


def publish_labels(job: Job) -> None:
    source: Path = next(job.folder.glob("frames/labelled-*"))
    write_atomically(job.output, source.read_bytes())
