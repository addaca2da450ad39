"""What `quality` chooses for the settings that the user leaves out."""

from typing import NamedTuple

# A change of defaults that moves results gets the next number, and the older ones stay for the runs that
# began with them. 1: GTH potentials. 2: soft potentials, with the core correction.
NEWEST_DEFAULTS = 2


class Quality(NamedTuple):
    # The kinetic energy per electron, in Ha, that a cutoff may take from the free atoms. The walk can
    # afford to lose much more than the dense DFT, which corrects for it.
    walk_tolerance: float
    dense_tolerance: float
    kpoint_spacing: float  # 1/Bohr
    fewest_atoms: int  # in the simulation cell
    force_error: float
    stress_error_gpa: float
    walkers: int


QUALITIES = {
    "quick": Quality(3e-2, 5e-4, 0.2, 1, force_error=0.1, stress_error_gpa=2.0, walkers=64),
    "standard": Quality(1e-2, 5e-5, 0.14, 1, force_error=0.05, stress_error_gpa=1.0, walkers=128),
    "accurate": Quality(1e-3, 2e-5, 0.1, 8, force_error=0.03, stress_error_gpa=0.5, walkers=64),
}
