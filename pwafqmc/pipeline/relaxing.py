"""The jobs that start a relaxation and lead it from step to step."""

from pwafqmc.method.effort import check_memory_of_jobs
from pwafqmc.method.progress import logger
from pwafqmc.pipeline.job import Job
from pwafqmc.runs import comparison, relaxation
from pwafqmc.runs.records import Run
from pwafqmc.runs.status import describe_check
from pwafqmc.runs.storage import save
from pwafqmc.runs.tasks import read_evaluation
from pwafqmc.support.parallel import available_cores


def structure(job: Job) -> None:
    material, settings = job.material, job.settings
    material.require_unchanged(job.folder.name, material.run_id)
    setup = relaxation.set_up(material)
    if job.knows_memory:
        threads = 1 if job.queued else max((settings.threads or available_cores()) // settings.ranks, 1)
        check_memory_of_jobs(setup.crystal, setup.scheme, threads, settings.ranks, settings.memory_gb)
    material.withdraw_results()
    save(job.output, setup, setup.provenance)
    logger.info(f"{material.name}: {len(setup.axes)} degrees of freedom; the data go to {job.folder}")


def lda_structure(job: Job) -> None:
    run = Run(job.folder)
    save(job.output, relaxation.reference_minimum(run, job.settings, job.threads), run.setup.provenance)


def dft_structures(job: Job) -> None:
    run = Run(job.folder)
    save(job.output, comparison.dft_structures(run, job.threads), run.setup.provenance)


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
