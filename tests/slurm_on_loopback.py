"""Runs a command beside a private two-node SLURM: `python -m tests.slurm_on_loopback FOLDER COMMAND...`.

Start it as root under `unshare --net --mount`, so that the daemons can reach nothing but loopback.
"""

import os
import secrets
import socket
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

NODES = "node1", "node2"


def configuration(folder):
    host = socket.gethostname().partition(".")[0]
    settings = {
        "ClusterName": "test",
        "SlurmctldHost": f"{host}(127.0.0.1)",
        "SlurmUser": "root",
        "AuthInfo": f"socket={folder}/socket",
        "CommunicationParameters": "NoCtldInAddrAny,NoInAddrAny",
        "StateSaveLocation": folder,
        "SlurmdSpoolDir": folder / "spool-%n",
        "SlurmctldPidFile": folder / "controller.pid",
        "SlurmdPidFile": folder / "%n.pid",
        "ProctrackType": "proctrack/linuxproc",
        "SelectType": "select/cons_tres",
        "SelectTypeParameters": "CR_Core",
        "SlurmdParameters": "config_overrides",
        "SchedulerParameters": "batch_sched_delay=0",
        "MailProg": "/bin/true",
        "JobCompType": "jobcomp/filetxt",
        "JobCompLoc": folder / "jobs.txt",
        "TaskPlugin": "task/affinity",
        "NodeName": f"node[1-2] NodeHostname={host} NodeAddr=127.0.0.1 Port=[7001-7002] "
        "CPUs=2 RealMemory=8000",
        "PartitionName": "test Nodes=ALL Default=YES State=UP",
    }
    return "".join(f"{key}={value}\n" for key, value in settings.items())


def wait_for(condition):
    deadline = time.monotonic() + 60
    while not condition():
        if time.monotonic() > deadline:
            sys.exit("SLURM did not start")
        time.sleep(0.2)


def main(folder, command):
    for node in NODES:
        (folder / f"spool-{node}").mkdir(parents=True)
    (folder / "slurm.conf").write_text(configuration(folder))
    (folder / "key").write_bytes(secrets.token_bytes(64))
    (folder / "key").chmod(0o600)
    # getaddrinfo wants an address besides 127.0.0.1, and job steps look for the config only in /etc/slurm.
    for setup in (
        ["ip", "link", "set", "lo", "up"],
        ["ip", "address", "add", "127.0.0.2/8", "dev", "lo"],
        ["mount", "--bind", folder, "/etc/slurm"],
    ):
        subprocess.run(setup, check=True)
    with ExitStack() as daemons:

        def start(*arguments):
            log = daemons.enter_context((folder / f"{arguments[0]}.log").open("a"))
            daemons.callback(
                daemons.enter_context(subprocess.Popen(arguments, stdout=log, stderr=log)).terminate
            )

        files = [f"--{name}-file={folder / name}" for name in ("key", "pid", "seed")]
        start("munged", "--foreground", "--force", f"--socket={folder}/socket", *files)
        wait_for((folder / "socket").exists)
        start("slurmctld", "-D")
        for node in NODES:
            start("slurmd", "-D", "-N", node)
        wait_for(
            lambda: subprocess.run(["sinfo", "-h", "-o", "%t"], capture_output=True).stdout.strip() == b"idle"
        )
        return subprocess.run(command, env={**os.environ, "USER": "root"}).returncode


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1]), sys.argv[2:]))
