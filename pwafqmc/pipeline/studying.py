"""The two jobs that open and close a study. Its points run under the same rules as a relaxation's steps."""

import io
import json
import zlib
from collections.abc import Sequence
from dataclasses import replace
from importlib import import_module

from pwafqmc import __version__
from pwafqmc.method.effort import check_limits
from pwafqmc.method.progress import logger
from pwafqmc.pipeline.job import Job
from pwafqmc.pipeline.publishing import refresh_report
from pwafqmc.runs.material import Material
from pwafqmc.runs.outcome import Outcome
from pwafqmc.runs.records import Run, Task
from pwafqmc.runs.relaxation import has_settled
from pwafqmc.runs.storage import FORMAT_VERSION, save
from pwafqmc.studies import OF_THE_RELAXED_STRUCTURE, STUDIES, needs_relaxing
from pwafqmc.studies.design import Point, Results, Study, StudySetup, Subject, read_study
from pwafqmc.support.files import write_atomically


def find_study(name: str) -> Study:
    found: Study = getattr(import_module(f"pwafqmc.studies.{STUDIES[name]}"), name.upper())
    return found


def tasks_of(material: Material, study: str, points: Sequence[Point]) -> tuple[Task, ...]:
    seed, tasks = material.choose_seed(), []
    # Phases are compared, so even with one seed each needs random numbers of its own.
    stream = zlib.crc32((study + material.run_id * (study == "phases")).encode())
    for index, (geometries, scheme, targets, dft_only) in enumerate(points):
        check_limits(geometries.reference, scheme, material.settings)
        label = f"{material.name} {study} point {index + 1} of {len(points)}"
        tasks.append(
            Task(label, geometries, scheme, targets, seed, (stream, index), material.input_hashes, dft_only)
        )
    return tuple(tasks)


def study_setup(job: Job) -> None:
    material, output = job.material, job.output
    name, (crystal, settings) = output.parent.name.partition("-")[0], material.reduced
    material.require_unchanged(output.parent.name, material.study_folder(name).name)
    if needs_relaxing(name, settings.pressure_gpa):
        run = Run(material.run_folder)
        outcome = Outcome.of(run, has_settled(run, settings))
        if not outcome.settled:
            logger.warning(
                f"{material.name}: warning: {name} is computed for a structure that did not converge"
            )
        # The relaxed structure has a symmetry of its own, but keeps the twists that it was found with.
        kept = ("twist", "twists", "supercell", "walkers") if name in OF_THE_RELAXED_STRUCTURE else ()
        chosen = {key: run.setup.scheme.settings.get(key) for key in (*kept, "dense_kpts", "core_kpts")}
        crystal, settings = (
            outcome.symmetrised_worked,
            settings.checked({**settings.model_dump(), **chosen, "symmetry": True}),
        )
    subject = Subject(replace(crystal, free=None), settings)
    subject = replace(subject, crystal=subject.scheme().main.magnetic(subject.crystal))
    points, values = find_study(name).design(subject)
    tasks = tasks_of(material, name, points)
    setup = StudySetup(
        name, material.run_id, subject.crystal, subject.scheme(), subject.targets, tasks, values
    )
    save(output, setup, tasks[0].provenance)


def study(job: Job) -> None:
    material, folder, threads = job.material, job.folder, job.threads
    results = Results(setup := read_study(folder), folder, threads)
    findings, evaluations = find_study(setup.study).conclude(results), results.evaluations
    warnings = list(dict.fromkeys(text for evaluation in evaluations for text in evaluation.warnings))
    picture = io.BytesIO()
    findings.figure.savefig(picture, format="png", dpi=110)
    write_atomically(folder / "plot.png", picture.getvalue())
    for name, text in findings.files.items():
        write_atomically(folder / name, text)
    record = {
        "format_version": FORMAT_VERSION,
        "program_version": __version__,
        "study": setup.study,
        "verdict": findings.verdict,
        "warnings": warnings,
        **findings.data,
        "afqmc_core_hours": sum(evaluation.core_seconds for evaluation in evaluations) / 3600,
        "settings": {**setup.scheme.settings, "seed": setup.tasks[0].seed},
        "input_hashes": setup.tasks[0].input_hashes,
        "run": setup.run_id,
    }
    write_atomically(
        folder / "findings.json", json.dumps(record, indent=1, default=lambda a: a.tolist()) + "\n"
    )
    refresh_report(material, Run(material.run_folder))
    logger.info(
        f"{material.name}: {setup.study}: {findings.verdict}\nThe plot and the numbers are in {folder}"
    )
    for text in warnings:
        logger.warning(f"{material.name}: warning: {text}")
