"""The command that every Snakemake rule runs: `python -m pwafqmc.pipeline.jobs RULE OUTPUT ...`."""

import argparse
import json
import logging
import os
import sys
import traceback
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from importlib import import_module
from pathlib import Path

from pwafqmc.method.progress import logger
from pwafqmc.pipeline.failures import FAILED, INTERRUPTED, error_line
from pwafqmc.pipeline.job import Job
from pwafqmc.pipeline.terminal import LIVE, MARK, without_live_line
from pwafqmc.runs.material import Material
from pwafqmc.settings.schema import RelaxSettings
from pwafqmc.support.errors import USER_ERRORS, Interrupted
from pwafqmc.support.locks import exclusive
from pwafqmc.support.ranks import Ranks

# Each rule's job is the function of its name in this module. Only that module is imported.
MODULES = {
    "structure": "relaxing",
    "lda_structure": "relaxing",
    "dft_structures": "relaxing",
    "trial": "evaluating",
    "afqmc": "evaluating",
    "kzk": "evaluating",
    "lda": "evaluating",
    "core": "evaluating",
    "rpa": "evaluating",
    "calculation": "evaluating",
    "step": "relaxing",
    "check": "relaxing",
    "summary": "publishing",
    "publish": "publishing",
    "study_setup": "studying",
    "study": "studying",
    "frame": "labelling",
    "labels": "labelling",
    "publish_labels": "labelling",
    "phase_setup": "comparing",
    "compare_phases": "comparing",
    "publish_phases": "comparing",
}


def job_of(rule: str) -> Callable[[Job], None]:
    function: Callable[[Job], None] = getattr(import_module(f"pwafqmc.pipeline.{MODULES[rule]}"), rule)
    return function


def _stream(name: str, rule: str) -> logging.Handler:
    """Marks progress for the material's live line. A result or a failure ends that line, and stays."""

    class Marking(logging.StreamHandler):
        def format(self, record: logging.LogRecord) -> str:
            passing = record.levelno == logging.INFO and rule not in (
                "summary",
                "study",
                "labels",
                "compare_phases",
            )
            text = super().format(record)
            return f"{MARK}{name}{MARK}{text}" if passing else without_live_line(name, text)

    return Marking()


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rule", choices=MODULES)
    parser.add_argument("output", type=Path)
    parser.add_argument(
        "--material", type=json.loads, required=True, help="its name, file and settings, in JSON"
    )
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--log", type=Path, required=True)
    arguments = parser.parse_args(argv)
    name, path, settings, queued = (arguments.material[key] for key in ("name", "path", "settings", "queued"))
    ranks = (
        Ranks.launched() if arguments.rule in ("afqmc", "frame") and settings.get("ranks", 1) > 1 else Ranks()
    )
    logger.setLevel(logging.INFO if ranks.index == 0 else logging.ERROR)
    logger.addHandler(
        _stream(name, arguments.rule) if os.environ.get(LIVE) and not queued else logging.StreamHandler()
    )
    log = logging.FileHandler(arguments.log, encoding="utf-8", delay=True)
    logger.addHandler(log)
    logging.raiseExceptions = False  # a full disk is reported once, by the result that cannot be written
    try:
        with ExitStack() as stack:
            if ranks.index == 0:
                # A job that outlived a killed Snakemake may still be making this file.
                stack.enter_context(exclusive(arguments.log.with_name(f"{arguments.log.stem}.lock")))
            if not ranks.first(arguments.output.suffix == ".h5" and arguments.output.exists()):
                material = Material(name, Path(path), RelaxSettings.checked(settings))
                job_of(arguments.rule)(
                    Job(
                        arguments.output,
                        material,
                        arguments.threads,
                        ranks,
                        queued,
                        arguments.material.get("more", {}),
                    )
                )
    except Interrupted:
        logger.info(f"{name}: stopped; the walk is saved, and the same command continues it")
        return INTERRUPTED
    except KeyboardInterrupt:
        logger.info(f"{name}: stopped; the same command continues")
        ranks.abort()
        return INTERRUPTED
    except Exception as error:
        # The line is printed before the log is opened, which may fail too.
        with suppress(OSError):
            logger.error(error_line(name, _cause(error, arguments.rule), arguments.log))
            if not isinstance(error, USER_ERRORS):
                log.handle(logging.makeLogRecord({"msg": traceback.format_exc()}))
        ranks.abort()
        return FAILED
    return 0


def _cause(error: Exception, rule: str) -> str:
    text = " ".join(str(error).splitlines())
    if isinstance(error, USER_ERRORS):
        return text
    if isinstance(error, MemoryError):
        return f"job {rule} ran out of memory: use fewer cores or `walkers`, or more memory"
    return f"job {rule} met an unexpected {type(error).__name__}: {text}"


if __name__ == "__main__":
    status = main()
    if "mpi4py" in sys.modules:
        sys.exit(status)
    # Every file is closed, and unloading the libraries would take a tenth of a short job's time.
    logging.shutdown()
    os._exit(status)
