"""The refusal of a calculation that is beyond the program or the machine."""

from pathlib import Path

from pwafqmc.afqmc.engine import LANES
from pwafqmc.crystal.cell import Crystal
from pwafqmc.method.cost import Sizes, core_job, dense_job, kzk_job, walk_bytes
from pwafqmc.method.model import Model
from pwafqmc.support.errors import InputError

MOST_PLANE_WAVES = 200_000  # at one k-point
MOST_SIMULATED_ATOMS = 128


def machine_bytes() -> float:
    """This machine's memory, or less if a container or a scheduler confines the process."""
    import psutil

    limits = [float(psutil.virtual_memory().total)]
    membership = Path("/proc/self/cgroup")
    for line in membership.read_text().splitlines() if membership.exists() else ():
        own = Path(line.rpartition(":")[2].lstrip("/"))
        for group in (own, *own.parents):
            for path in (
                Path("/sys/fs/cgroup", group, "memory.max"),
                Path("/sys/fs/cgroup/memory", group, "memory.limit_in_bytes"),
            ):
                if path.exists() and (text := path.read_text().strip()).isdigit():
                    limits.append(float(text))
    return min(limits)


def check_plane_waves(sizes: Sizes, key: str) -> None:
    if sizes.waves > MOST_PLANE_WAVES:
        raise InputError(
            f"about {sizes.waves:.2g} plane waves are needed and the limit is {MOST_PLANE_WAVES}: "
            f"lower `{key}`, or use a smaller cell or softer pseudopotentials"
        )
    if sizes.waves < sizes.orbitals + 1:
        raise InputError(
            f"`{key}` leaves about {sizes.waves:.0f} plane waves for {sizes.orbitals} orbitals: raise it"
        )


def check_memory(needed: float, memory_gb: float | None, what: str, remedy: str) -> None:
    available = memory_gb * 1e9 if memory_gb else machine_bytes()
    if needed > available:
        raise InputError(
            f"{what} needs about {needed / 1e9:.1f} GB of memory and has {available / 1e9:.1f} GB: {remedy}"
        )


def check_atoms(count: int) -> None:
    if count > MOST_SIMULATED_ATOMS:
        raise InputError(
            f"the simulation cell has {count} atoms and the limit is {MOST_SIMULATED_ATOMS}: "
            "use a smaller crystal or `supercell`"
        )


def check_limits(crystal: Crystal, model: Model, ranks: int) -> None:
    """This and the other checks raise `InputError`, saying what to change."""
    check_atoms(len(crystal) * model.copies)
    for part in model.parts:
        level = part.model
        check_plane_waves(Sizes.of(crystal, model.pseudos, level.ecut_ry, level.supercell), "ecut_ry")
        if part.splits and not model.raw:
            check_plane_waves(
                Sizes.of(crystal, model.pseudos, model.dense_ecut_ry, level.supercell), "dense_ecut_ry"
            )
    if model.core:
        check_plane_waves(
            Sizes.of(crystal, model.pseudos | model.core.accurate, model.core.ecut_ry), "core_ecut_ry"
        )
    if ranks > model.plan.groups:
        raise InputError(f"{ranks} MPI ranks need at least {ranks * LANES} `walkers`")


def check_walk_memory(
    crystal: Crystal, model: Model, threads: int, ranks: int, memory_gb: float | None, members: int = 1
) -> float:
    needed = walk_bytes(crystal, model, threads, ranks, members)
    remedy = (
        "lower `walkers`, `threads` or `ecut_ry`, use a smaller `supercell`, or spread it over more `ranks`"
    )
    check_memory(needed, memory_gb, "the walk", remedy)
    return needed


def check_memory_of_jobs(
    crystal: Crystal, model: Model, threads: int, ranks: int, memory_gb: float | None
) -> float:
    """Returns the bytes that the largest job needs."""
    parts = [part for part in model.parts if part.twist == 0]
    walk, dense = max(check_walk_memory(crystal, p.model, threads, ranks, memory_gb) for p in parts), 0.0
    if not model.raw:
        dense = max(
            dense_job(crystal, model, threads).bytes,
            *(kzk_job(crystal, p.model, p.splits).bytes for p in parts),
        )
        check_memory(dense, memory_gb, "the dense DFT", "lower `dense_ecut_ry` or `dense_kpts`")
    core = core_job(crystal, model, threads).bytes
    remedy = (
        "set `deep_core: false`" if model.core and model.core.deep else "lower `core_kpts` or `core_ecut_ry`"
    )
    check_memory(core, memory_gb, "the core correction", remedy)
    return max(walk, dense, core)
