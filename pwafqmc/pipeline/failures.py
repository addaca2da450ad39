"""A failed job gets one line, with its cause and its log. Snakemake's own log keeps the job's command."""

import logging
import re
import signal
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from pwafqmc.pipeline.terminal import without_live_line

# Exit statuses of a job that has said what happened.
FAILED = 70  # EX_SOFTWARE
INTERRUPTED = 75  # EX_TEMPFAIL: the same command will go on from here

_ENDING = re.compile(
    r"returned non-zero exit status (\d+)\.|died with (?:<Signals\.\w+: |unknown signal )(\d+)"
)
# A shell adds 128 to the number of a signal. MPICH's launcher gives it bare.
_FATAL = {signal.SIGILL, signal.SIGABRT, signal.SIGBUS, signal.SIGKILL, signal.SIGSEGV, signal.SIGTERM}
_CONTINUES = "finished work is kept, and the same command continues"
_ADVICE = {
    signal.SIGKILL: f", as when memory runs out: use fewer cores or `walkers`, or more memory; {_CONTINUES}",
    signal.SIGXCPU: f", at its limit of CPU time; {_CONTINUES}",
    signal.SIGTERM: f"; {_CONTINUES}",
    signal.SIGINT: f"; {_CONTINUES}",
}


def error_line(name: str, cause: str, log: Path) -> str:
    return f"error: {name}: {cause} (log: {log})"


def cause_of(status: int) -> str:
    """A negative status is a signal."""
    number = status if status in _FATAL else -status if status < 0 else status - 128
    try:
        killer = signal.Signals(number)
    except ValueError:
        return f"failed with exit status {status}"
    return f"was killed by {killer.name}" + _ADVICE.get(killer, f" ({signal.strsignal(killer)})")


class FailureLines(logging.Handler):
    """Listens to Snakemake, and speaks for the jobs that could not, or that ran on another machine."""

    def __init__(self, name_in: Callable[[str], str]) -> None:
        """`name_in` gives the material's name for its folder in results/."""
        super().__init__()
        self._name_in = name_in
        # A local job's status comes just before its other details, and in the same thread.
        self._statuses: dict[int | None, int] = {}

    def emit(self, record: logging.LogRecord) -> None:
        if (status := _status_in(record)) is not None:
            self._statuses[record.thread] = status
        elif _describes_a_job(record) and (line := self._line(record)):
            print(line, file=sys.stderr, flush=True)

    def _line(self, record: logging.LogRecord) -> str | None:
        status = self._statuses.pop(record.thread, None)
        details = vars(record)
        # Neither a status nor a queue's report: older releases of Snakemake repeat each failure at the end.
        if status is None and not details.get("rule_msg"):
            return None
        if status in (FAILED, INTERRUPTED) or not details["log"]:
            return None
        log, *logs_of_queue = map(Path, details["log"])
        if said := _last_error(log):
            return said if status is None else None
        if status is not None:
            cause = cause_of(status)
        else:
            report = str(details["rule_msg"]).partition("For further error details")[0]
            cause = "failed: " + (" ".join(report.split()).rstrip(".") or "no cause is known")
        name = self._name_in(log.parts[1] if len(log.parts) > 1 else "")
        line = error_line(name, f"job {details['rule_name']} {cause}", (logs_of_queue or [log])[0])
        # In a queued job, this is how the line reaches the Snakemake on the login node.
        with suppress(OSError), log.open("a", encoding="utf-8") as file:
            print(line, file=file)
        return without_live_line(name, line)


def is_replaced(record: logging.LogRecord) -> bool:
    """Whether the one line stands for this message of Snakemake's."""
    return (
        _status_in(record) is not None
        or _describes_a_job(record)
        or str(record.msg).endswith("At least one job did not complete successfully.")
    )


def _describes_a_job(record: logging.LogRecord) -> bool:
    return getattr(record, "event", None) == "job_error"


def _status_in(record: logging.LogRecord) -> int | None:
    text = str(record.msg)
    if not text.startswith("RuleException:\nCalledProcessError") or not (endings := _ENDING.findall(text)):
        return None
    status, number = endings[-1]
    return int(status) if status else -int(number)


def _last_error(log: Path) -> str | None:
    with suppress(OSError):
        lines = log.read_text(encoding="utf-8", errors="replace").splitlines()
        return next((line for line in reversed(lines) if line.startswith("error: ")), None)
    return None
