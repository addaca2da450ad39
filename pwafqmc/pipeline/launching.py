"""The commands that start a job."""

import atexit
import os
import shlex
import socket
import subprocess
import sys
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path

from pwafqmc.pipeline import client

_PYTHON = ["env", "OPENBLAS_NUM_THREADS=1", sys.executable, "-P"]
_LONGEST_WAIT = 2.0  # seconds; jobs that outlive Snakemake keep the server waiting


def share_this_package() -> None:
    """Jobs import the same pwafqmc as the Snakefile, installed or not."""
    package = Path(__file__).parents[2]
    if (package / "pyproject.toml").exists():
        os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [str(package), os.environ.get("PYTHONPATH")]))


def own_process() -> str:
    return shlex.join([*_PYTHON, "-m", "pwafqmc.pipeline.jobs"])


@cache
def through_a_server(module: str) -> str:
    """Starts the server. Other systems than Linux have libraries that do not survive a fork."""
    if sys.platform == "linux":
        with suppress(OSError), socket.socket(socket.AF_UNIX) as listener:
            # Only this user can enter the folder.
            listener.bind(address := str(Path(tempfile.mkdtemp(prefix="pwafqmc-"), "jobs")))
            listener.listen(1024)
            command = [*_PYTHON, "-m", module, str(listener.fileno())]
            atexit.register(
                _end, subprocess.Popen(command, stdin=subprocess.PIPE, pass_fds=[listener.fileno()])
            )
            os.environ[client.ADDRESS] = address
            return shlex.join([*_PYTHON, "-S", client.__file__])
    return own_process()


def _end(server: subprocess.Popen[bytes]) -> None:
    with suppress(subprocess.TimeoutExpired):
        server.communicate(timeout=_LONGEST_WAIT)
