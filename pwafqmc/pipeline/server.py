"""Forks each local job from one process that has done the imports, which take longer than most jobs.

Snakemake runs `client.py` in the job's place. The job has the client's folder, environment and streams, gets
its signals, and dies with it. The server ends when its standard input does.
"""

import gc
import marshal
import os
import select
import signal
import socket
import sys
import threading
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import NoReturn

from pwafqmc.pipeline import jobs

_SIGNALS = signal.SIGINT, signal.SIGTERM


def serve(listener: socket.socket) -> None:
    for number in _SIGNALS:
        signal.signal(number, signal.SIG_IGN)
    gc.disable()  # it would take a fifth of the imports' time, and nothing here makes garbage
    # A job's end wakes the loop through this pair.
    ended, waker = socket.socketpair()
    waker.setblocking(False)
    signal.set_wakeup_fd(waker.fileno(), warn_on_full_buffer=False)
    signal.signal(signal.SIGCHLD, lambda *_: None)
    clients: dict[int, socket.socket] = {}  # by their job's process
    while sys.stdin not in (ready := select.select([listener, ended, sys.stdin], [], [])[0]):
        if ended in ready:
            ended.recv(4096)
            _collect(clients, os.WNOHANG)
        if listener in ready:
            connection = listener.accept()[0]
            try:
                clients[_fork(connection, [listener, ended, waker, *clients.values()])] = connection
            except (OSError, EOFError, ValueError):
                connection.close()
    with suppress(OSError):
        address = Path(listener.getsockname())
        address.unlink()
        address.parent.rmdir()
    listener.close()
    _collect(clients, 0)


def _fork(connection: socket.socket, unneeded: Sequence[socket.socket]) -> int:
    streams = socket.recv_fds(connection, 1, 3)[1]
    try:
        with connection.makefile("rb", buffering=0) as request:
            folder, environment, arguments = marshal.loads(request.readall())
        _prepare(arguments[0])
        if not (process := os.fork()):
            signal.set_wakeup_fd(-1)
            for other in unneeded:
                other.close()
            _run(connection, streams, folder, environment, arguments)
        return process
    finally:
        for stream in streams:
            os.close(stream)


@cache
def _prepare(rule: str) -> None:
    # The job meets the same fault, and reports it.
    with suppress(Exception):
        jobs.job_of(rule)
        import_module("pwafqmc.dft.kernels").load_kernels()
        if rule in ("afqmc", "frame"):
            import_module("pwafqmc.afqmc.compiled").load_kernels()
    # Or else each child's collector would copy every page.
    gc.freeze()


def _collect(clients: dict[int, socket.socket], options: int) -> None:
    """Only a parent learns which signal killed a job. Waiting also adds the job's CPU time to Snakemake's."""
    with suppress(ChildProcessError):
        while (child := os.waitpid(-1, options))[0]:
            process, status = child
            if connection := clients.pop(process, None):
                with connection, suppress(OSError):
                    connection.sendall(b"%d\n" % os.waitstatus_to_exitcode(status))


def _run(
    connection: socket.socket,
    streams: Sequence[int],
    folder: str,
    environment: dict[str, str],
    arguments: list[str],
) -> NoReturn:
    status = 1
    try:
        gc.enable()
        signal.signal(signal.SIGINT, signal.default_int_handler)
        for number in (signal.SIGTERM, signal.SIGCHLD):
            signal.signal(number, signal.SIG_DFL)
        for target, stream in enumerate(streams):
            os.dup2(stream, target)
        os.chdir(folder)
        os.environ.clear()
        os.environ.update(environment)
        threading.Thread(target=_die_with_client, args=(connection,), daemon=True).start()
        connection.sendall(b"%d\n" % os.getpid())
        status = jobs.main(arguments)
        sys.stdout.flush()
        connection.sendall(b"%d\n" % status)
    finally:
        os._exit(status)


def _die_with_client(connection: socket.socket) -> None:
    hangup = select.poll()
    hangup.register(connection, select.POLLHUP)
    hangup.poll()
    os._exit(1)


if __name__ == "__main__":
    serve(socket.socket(fileno=int(sys.argv[1])))
    os._exit(0)
