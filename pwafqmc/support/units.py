"""Hartree and Bohr are used inside. Multiply by these to reach the units that users see (CODATA 2018)."""

BOHR_IN_ANGSTROM = 0.529177210903
HARTREE_IN_EV = 27.211386245988
RYDBERG_IN_HARTREE = 0.5
FORCE_IN_EV_PER_ANGSTROM = HARTREE_IN_EV / BOHR_IN_ANGSTROM
STRESS_IN_EV_PER_ANGSTROM3 = HARTREE_IN_EV / BOHR_IN_ANGSTROM**3
STRESS_IN_GPA = STRESS_IN_EV_PER_ANGSTROM3 * 160.2176634


def duration(seconds: float) -> str:
    for unit, length in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.{int(seconds < 10 * length)}f} {unit}"
    return f"{seconds:.0f} s"
