"""What a walk on several ranks needs of its machine and its queue."""

import json
import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

from pwafqmc.support.errors import InputError

_SAVED = "PWAFQMC_ALLOCATION"
# Not the cores of a task: mpiexec starts one helper on each node, and all its ranks would share those.
_ALLOCATION = "CONF NODELIST JOB_NODELIST NNODES JOB_NUM_NODES NTASKS NPROCS TASKS_PER_NODE JOB_CPUS_PER_NODE"
_BINDING = "OMPI_MCA_hwloc_base_binding_policy", "PRTE_MCA_hwloc_default_binding_policy"  # Open MPI 4, and 5


def keep_allocation() -> None:
    """In a queued job, one Snakemake starts another without the variables that name the job's nodes.

    Both read the Snakefile, so the first saves them here and the second puts them back.
    """
    job, saved = os.environ.get("SLURM_JOB_ID"), json.loads(os.environ.get(_SAVED, "{}"))
    names = [f"SLURM_{name}" for name in _ALLOCATION.split()]
    if {"SLURM_JOB_NODELIST", "SLURM_NODELIST"} & set(os.environ):
        os.environ[_SAVED] = json.dumps(
            {str(job): {name: os.environ[name] for name in names if name in os.environ}}
        )
    else:
        os.environ.update(saved.get(str(job), {}))


def own_launcher() -> str:
    """The mpiexec beside this Python belongs to its mpi4py; the system's may not."""
    own = Path(sys.executable).with_name("mpiexec")
    return shlex.quote(str(own)) if own.exists() else "mpiexec"


def launch(launcher: str, ranks: int, threads: int, queued: bool) -> str:
    """Locally, `threads` are those of all ranks together."""
    if ranks == 1:
        return ""
    launcher = _unquoted(launcher)
    if Path(shlex.split(launcher)[0]).name != "srun":
        return f"{launcher} -n {ranks}"
    # srun does not take the cores of a task from the allocation.
    return f"{launcher} -n {ranks} --cpus-per-task {threads if queued else max(threads // ranks, 1)}"


def leave_ranks_unbound() -> None:
    """Open MPI would bind a rank with all its threads to one core, and every local walk to the same cores.

    Other launchers ignore these variables. The user's own, and `--bind-to`, come first.
    """
    if not any(name in os.environ for name in _BINDING):
        os.environ.update(dict.fromkeys(_BINDING, "none"))


def require_mpi(launcher: str) -> None:
    if not shutil.which(program := shlex.split(_unquoted(launcher))[0]):
        raise InputError(
            f"`ranks` needs the launcher {program}, which is not found: load MPI, or install '.[mpi]'"
        )
    trial = "import mpi4py; mpi4py.rc.initialize = False; import mpi4py.MPI"
    if subprocess.run([sys.executable, "-P", "-c", trial], capture_output=True).returncode:
        raise InputError("`ranks` needs mpi4py and an MPI library, which do not load: pip install '.[mpi]'")


def _unquoted(launcher: str) -> str:
    """Older releases of Snakemake keep the quotes that a resource with options needs."""
    words = shlex.split(launcher)
    return words[0] if len(words) == 1 and not Path(words[0]).exists() else launcher
