"""Which of Snakemake's messages the user sees. The jobs report their own progress."""

import logging
import re
from collections.abc import Callable
from typing import Any

from pwafqmc.pipeline.failures import FailureLines, is_replaced

_LOGGER = logging.getLogger("snakemake.logging")
# Snakemake prints these at every job even when quiet, and they bury the progress.
_CHATTER = re.compile("Select jobs to|Execute \\d+ jobs|DAG of jobs will be updated|Updating checkpoint")
# What `--quiet rules progress host` hides. Its "100% done" counts only the jobs of the steps that are due.
_ROUTINE = {"workflow_started", "run_info", "resources_info", "job_info", "job_finished", "progress"}


def tidy_messages(asked: Any, name_in: Callable[[str], str]) -> None:
    """`asked` are Snakemake's settings for its output."""
    _LOGGER.addFilter(lambda record: not _CHATTER.match(str(record.msg)))
    wants_jobs = asked.quiet or asked.verbose or asked.printshellcmds or asked.dryrun
    for handler in _LOGGER.handlers:
        if not isinstance(handler, logging.StreamHandler) or isinstance(handler, logging.FileHandler):
            continue
        if not wants_jobs:
            handler.addFilter(lambda record: getattr(record, "event", None) not in _ROUTINE)
        if not asked.verbose and not asked.show_failed_logs:
            handler.addFilter(lambda record: not is_replaced(record))
    _LOGGER.addHandler(FailureLines(name_in))
