"""The jobs of one evaluation."""

import os
import socket

from pwafqmc.method.effort import check_walk_memory
from pwafqmc.method.progress import logger
from pwafqmc.pipeline.job import Job
from pwafqmc.runs import tasks
from pwafqmc.support.errors import InputError
from pwafqmc.support.parallel import available_cores


def trial(job: Job) -> None:
    tasks.make_trial(job.task, job.output, job.number, job.threads)


def calculation(job: Job) -> None:
    tasks.make_calculation(job.task, job.output, job.threads)


# These have rules of their own.
kzk = lda = core = rpa = calculation


def afqmc(job: Job) -> None:
    task, settings, ranks = job.task, job.settings, job.ranks
    if ranks.count != settings.ranks:
        raise InputError(
            f"MPI started {ranks.count} of {settings.ranks} ranks: the launcher must match mpi4py"
        )
    threads = job.threads if job.queued else max(job.threads // ranks.count, 1)
    if ranks.count > 1:
        places = ranks.gather(
            f"{os.environ.get('SLURMD_NODENAME') or socket.gethostname()} ({available_cores()} cores)"
        )
        logger.info(f"{task.label}: ranks of {threads} threads on {', '.join(places)}")
    members = len(task.geometries.members)
    check_walk_memory(
        task.geometries.reference,
        task.scheme.walks[job.number].level,
        threads,
        ranks.count,
        settings.memory_gb,
        members,
    )
    tasks.make_walk(task, job.output, job.number, threads, ranks, settings.checkpoint_seconds)
