"""The jobs that start a relaxation and lead it from step to step."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from pwafqmc.crystal.cell import Crystal
from pwafqmc.method.effort import check_limits, check_memory_of_jobs
from pwafqmc.method.progress import logger
from pwafqmc.method.scheme import Scheme
from pwafqmc.method.terms import FrozenCore
from pwafqmc.pipeline.job import Job
from pwafqmc.report.status import describe_check
from pwafqmc.runs import comparison, relaxation, thermal
from pwafqmc.runs.records import DFTStructures, Run
from pwafqmc.runs.storage import save
from pwafqmc.runs.tasks import read_evaluation
from pwafqmc.support.parallel import available_cores
from pwafqmc.support.words import counted


def structure(job: Job) -> None:
    material = job.material
    material.require_unchanged(job.folder.name, material.run_id)
    logger.info(f"{material.name}: choosing the method")
    setup = relaxation.set_up(material)
    _check_memory(job, setup.crystal, setup.scheme)
    material.withdraw_results()
    save(job.output, setup, setup.provenance)
    logger.info(
        f"{material.name}: {counted(len(setup.axes), 'degree')} of freedom; the data go to {job.folder}"
    )
    _warn(job, [*setup.notes, *setup.scheme.warnings])


def _warn(job: Job, warnings: Iterable[str]) -> None:
    """The result repeats them, but by then the walks have been paid for."""
    for text in warnings:
        logger.warning(f"{job.material.name}: warning: {text}")


def _check_memory(job: Job, crystal: Crystal, scheme: Scheme) -> None:
    settings = job.settings
    if job.knows_memory:
        threads = 1 if job.queued else max((settings.threads or available_cores()) // settings.ranks, 1)
        check_memory_of_jobs(crystal, scheme, threads, settings.ranks, settings.memory_gb)
        thermal.check_memory_of_phonons(crystal, scheme, threads, settings.memory_gb)


def lda_structure(job: Job) -> None:
    run = Run(job.folder)
    minimum = relaxation.reference_minimum(run, job.settings, job.threads)
    if minimum.scheme:
        crystal = run.setup.coordinates.crystal(minimum.position)
        check_limits(crystal, minimum.scheme, job.settings, ranks=1)
        _check_memory(job, crystal, minimum.scheme)
    minimum = thermal.at_temperature(run, minimum, job.threads)
    if minimum.scheme:
        _warn(job, (text for text in minimum.scheme.warnings if text not in run.setup.scheme.warnings))
    save(job.output, minimum, run.setup.provenance)


def dft_structures(job: Job) -> None:
    run = Run(job.folder)
    found = DFTStructures((), np.zeros((0, len(run.setup.axes))))
    if run.setup.scheme.term(FrozenCore).accurate:
        logger.info(f"{job.material.name}: relaxing in LDA, PBE and r2SCAN, for comparison")
        found = comparison.dft_structures(run, job.threads)
    save(
        job.output, replace(found, static_shift=thermal.static_shift(run, job.threads)), run.setup.provenance
    )


def step(job: Job) -> None:
    task, run = job.task, Run(job.folder.parent.parent)
    results = read_evaluation(task, job.folder)
    taken = relaxation.take_step(run, int(job.folder.name), job.settings, results, job.threads)
    save(job.output, taken, task.provenance)


def check(job: Job) -> None:
    run = Run(job.folder.parent.parent)
    checked = relaxation.check_step(run, int(job.folder.name), job.settings)
    save(job.output, checked, run.setup.provenance)
    logger.info(f"{job.material.name}: {describe_check(run, checked, job.settings)}")
