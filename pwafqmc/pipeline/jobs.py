"""The command that every Snakemake rule runs: `python -m pwafqmc.pipeline.jobs RULE OUTPUT ...`."""

import argparse
import json
import logging
import os
import sys
import traceback
from contextlib import ExitStack
from pathlib import Path

from pwafqmc.method import limits
from pwafqmc.method.progress import logger
from pwafqmc.method.settings import RelaxSettings
from pwafqmc.runs import relaxation, tasks
from pwafqmc.runs.material import Material
from pwafqmc.runs.records import Run, Task
from pwafqmc.runs.status import describe_check
from pwafqmc.runs.storage import save
from pwafqmc.support.errors import USER_ERRORS, InputError, Interrupted
from pwafqmc.support.locks import exclusive
from pwafqmc.support.parallel import available_cores
from pwafqmc.support.ranks import Ranks

INTERRUPTED = 75  # EX_TEMPFAIL: the same command will go on from here


def task_in(folder: Path, settings: RelaxSettings) -> Task:
    if folder.parent.name == "steps":
        return relaxation.task_of_step(Run(folder.parent.parent), int(folder.name), settings)
    from pwafqmc.studies.design import read_study

    return read_study(folder.parent.parent).tasks[int(folder.name)]


def run_rule(rule: str, output: Path, material: Material, threads: int, ranks: Ranks, queued: bool) -> None:
    settings, folder = material.settings, output.parent
    twist = int(output.stem.rpartition("-")[2]) if rule in ("trial", "kzk", "afqmc") else 0
    match rule:
        case "structure":
            from pwafqmc.pipeline.publishing import start_run

            start_run(material, Run(folder), None if queued else settings.threads or available_cores())
        case "trial":
            tasks.make_trial(task_in(folder, settings), output, twist, threads)
        case "kzk":
            tasks.make_kzk(task_in(folder, settings), output, twist)
        case "lda":
            tasks.make_lda(task_in(folder, settings), output, threads)
        case "core":
            tasks.make_core(task_in(folder, settings), output, threads)
        case "afqmc":
            task, threads = task_in(folder, settings), threads if queued else max(threads // ranks.count, 1)
            if ranks.count != settings.ranks:
                raise InputError(
                    f"MPI started {ranks.count} of {settings.ranks} ranks: the launcher must match mpi4py"
                )
            members = len(task.geometries.members)
            limits.check_walk_memory(
                task.geometries.reference, task.model, threads, ranks.count, settings.memory_gb, members
            )
            tasks.make_walk(task, output, twist, threads, ranks, settings.checkpoint_seconds)
        case "step":
            task = task_in(folder, settings)
            results = tasks.read_evaluation(task, folder)
            step = relaxation.take_step(
                Run(folder.parent.parent), int(folder.name), settings, results, threads
            )
            save(output, step, task.provenance)
        case "check":
            run = Run(folder.parent.parent)
            check = relaxation.check_step(run, int(folder.name), settings)
            save(output, check, run.setup.provenance)
            logger.info(f"{material.name}: {describe_check(run, check, settings)}")
        case "lda_structure":
            save(
                output, relaxation.lda_structure(Run(folder), settings, threads), Run(folder).setup.provenance
            )
        case "summary":
            from pwafqmc.pipeline.publishing import finish_run

            finish_run(material, Run(material.folder / "runs" / output.name.split("-")[1]), output)
        case "publish":
            from pwafqmc.pipeline.publishing import publish

            publish(material)
        case "study_setup":
            from pwafqmc.pipeline.studying import set_up_study

            set_up_study(material, output)
        case "study":
            from pwafqmc.pipeline.studying import conclude_study

            conclude_study(material, folder, threads)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rule")
    parser.add_argument("output", type=Path)
    parser.add_argument(
        "--material", type=json.loads, required=True, help="its name, file and settings, in JSON"
    )
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--log", type=Path, required=True)
    arguments = parser.parse_args()
    name, path, settings, queued = (arguments.material[key] for key in ("name", "path", "settings", "queued"))
    ranks = Ranks.launched() if arguments.rule == "afqmc" and settings.get("ranks", 1) > 1 else Ranks()
    logger.setLevel(logging.INFO if ranks.index == 0 else logging.ERROR)
    logger.addHandler(logging.StreamHandler())
    logging.raiseExceptions = False  # a full disk is reported once, by the result that cannot be written
    try:
        with ExitStack() as stack:
            if ranks.index == 0:
                logger.addHandler(logging.FileHandler(arguments.log, encoding="utf-8", delay=True))
                # A job that outlived a killed Snakemake may still be making this file.
                stack.enter_context(exclusive(arguments.log.with_name(f"{arguments.log.stem}.lock")))
            if not ranks.first(arguments.output.suffix == ".h5" and arguments.output.exists()):
                material = Material(name, Path(path), RelaxSettings.checked(settings))
                run_rule(arguments.rule, arguments.output, material, arguments.threads, ranks, queued)
    except Interrupted:
        logger.info(f"{name}: stopped; the walk is saved, and the same command continues it")
        return INTERRUPTED
    except Exception as error:
        logger.error(f"error: {name}: {error}" if isinstance(error, USER_ERRORS) else traceback.format_exc())
        ranks.abort()
        return 1
    return 0


if __name__ == "__main__":
    status = main()
    if "mpi4py" in sys.modules:
        sys.exit(status)
    # Every file is closed, and unloading the libraries would take a tenth of a short job's time.
    logging.shutdown()
    os._exit(status)
