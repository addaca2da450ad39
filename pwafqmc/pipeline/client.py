"""Stands in for a job that `server.py` runs: ADDRESS RULE ... It runs without `site`, to start fast."""

import marshal
import os
import signal
import socket
import sys
from contextlib import suppress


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
        return int(answers.readline() or 1)


if __name__ == "__main__":
    if (status := delegated(sys.argv[1], sys.argv[2:])) is None:
        os.execv(sys.executable, [sys.executable, "-P", "-m", "pwafqmc.pipeline.jobs", *sys.argv[2:]])
    sys.exit(status)
