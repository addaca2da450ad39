"""The refusal of a calculation that is beyond the program or the machine."""

from pathlib import Path

from pwafqmc.method.cost import Sizes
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


def check_memory(needed: float, memory_gb: float | None, what: str, remedy: str) -> float:
    available = memory_gb * 1e9 if memory_gb else machine_bytes()
    if needed > available:
        raise InputError(
            f"{what} needs about {needed / 1e9:.1f} GB of memory and has {available / 1e9:.1f} GB: {remedy}"
        )
    return needed


def check_atoms(count: int) -> None:
    if count > MOST_SIMULATED_ATOMS:
        raise InputError(
            f"the simulation cell has {count} atoms and the limit is {MOST_SIMULATED_ATOMS}: "
            "use a smaller crystal or `supercell`"
        )
