"""Stands in for a job that `server.py` runs: RULE OUTPUT ... It runs without `site`, to start fast."""

import marshal
import os
import signal
import socket
import sys
from contextlib import suppress

# The server's address. It differs in each run, so it is kept out of the parameters that Snakemake records.
ADDRESS = "PWAFQMC_SERVER"


def delegated(address: str, arguments: list[str]) -> int | None:
    """The job's exit status, or None if no server took it."""
    with socket.socket(socket.AF_UNIX) as connection, connection.makefile("rb") as answers:
        try:
            connection.connect(address)
            socket.send_fds(connection, [b"."], [0, 1, 2])
            connection.sendall(marshal.dumps((os.getcwd(), dict(os.environ), arguments)))
            connection.shutdown(socket.SHUT_WR)
            job = int(answers.readline())
        except (OSError, ValueError):
            return None

        def forward(number: int, _frame: object) -> None:
            with suppress(ProcessLookupError):
                os.kill(job, number)

        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, forward)
        status = int(answers.readline() or 1)
        # As a shell reports a signal.
        return 128 - status if status < 0 else status


if __name__ == "__main__":
    if (status := delegated(os.environ.get(ADDRESS, ""), sys.argv[1:])) is None:
        os.execv(sys.executable, [sys.executable, "-P", "-m", "pwafqmc.pipeline.jobs", *sys.argv[1:]])
    sys.exit(status)
