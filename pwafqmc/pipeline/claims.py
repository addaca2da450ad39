"""Tells the locks that a killed Snakemake left from those that a living one holds.

Snakemake's locks do not say whose they are, and `flock` may not reach other machines. So each run puts a
claim among them. It goes when they go, as by `--unlock`. Only a claim from this machine can be proved dead.
"""

import json
import os
import socket
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import psutil

from pwafqmc.runs.material import RESULTS
from pwafqmc.support.files import write_atomically
from pwafqmc.support.locks import is_held, is_on_own_disk, shared

LOCKS = Path(".snakemake", "locks")
_HELD_BY_RUNS = RESULTS / ".lock-runs"
_HELD_BY_OLDER_RELEASES = RESULTS / ".lock"  # which made no claims
_BOOT = Path("/proc/sys/kernel/random/boot_id")


class Claim(NamedTuple):
    host: str
    boot: str  # containers on one machine share this, but not their host name
    process: int
    started: float

    @classmethod
    def own(cls) -> "Claim":
        boot = _BOOT.read_text().strip() if _BOOT.exists() else ""
        return cls(socket.gethostname(), boot, os.getpid(), psutil.Process().create_time())

    @property
    def is_from_here(self) -> bool:
        own = Claim.own()
        return self.host == own.host or (self.boot != "" and self.boot == own.boot)

    @property
    def may_be_alive(self) -> bool:
        if not self.is_from_here:
            return True
        try:
            process = psutil.Process(self.process)
            return abs(process.create_time() - self.started) < 2 and process.status() != psutil.STATUS_ZOMBIE
        except psutil.Error as error:
            return not isinstance(error, psutil.NoSuchProcess)


@contextmanager
def claimed() -> Iterator[None]:
    path = LOCKS / f"{uuid.uuid4().hex}.claim"
    with shared(_HELD_BY_RUNS):
        write_atomically(path, json.dumps(Claim.own()._asdict()))
        try:
            yield
        finally:
            path.unlink(missing_ok=True)


def clear_dead_locks() -> None:
    # Listed first, so that the locks of a run that starts meanwhile are not among them.
    files, claims = [*LOCKS.glob("*.lock"), *LOCKS.glob("*.claim")], _claims()
    if _is_any_held() or any(claim.may_be_alive for claim in claims):
        return
    is_explained = claims or (_HELD_BY_OLDER_RELEASES.exists() and is_on_own_disk(RESULTS))
    if files and not is_explained:
        return
    # Outputs are never half written, so the marks of unfinished jobs go too.
    marks = filter(Path.is_file, LOCKS.with_name("incomplete").rglob("*"))
    # In a folder that we may only read, they do no harm.
    with suppress(OSError):
        for path in (*marks, *files, _HELD_BY_OLDER_RELEASES):
            path.unlink(missing_ok=True)


def run_elsewhere() -> str | None:
    """What to tell the user, if another machine has claimed this folder."""
    for claim in _claims():
        if not claim.is_from_here:
            return (
                f"{LOCKS}: a run on {claim.host} (process {claim.process}) may be at work in this folder; "
                "stop it there, or if it has ended, run once with `--unlock`"
            )
    return None


def other_run() -> str | None:
    """The same, for any run at all. Dead locks must have been cleared."""
    if elsewhere := run_elsewhere():
        return elsewhere
    if _is_any_held() or _claims():
        return "another run is at work in this folder; stop it first"
    if any(LOCKS.glob("*.lock")):
        return f"{LOCKS}: another run may be at work in this folder; if none is, run once with `--unlock`"
    return None


def _is_any_held() -> bool:
    return is_held(_HELD_BY_RUNS) or is_held(_HELD_BY_OLDER_RELEASES)


def _claims() -> list[Claim]:
    claims = []
    for path in LOCKS.glob("*.claim"):
        # Its run has just ended, or it is damaged and proves nothing.
        with suppress(OSError, ValueError, TypeError):
            claims.append(Claim(**json.loads(path.read_text())))
    return claims
