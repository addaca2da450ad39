"""What `quality` chooses for the settings that the user leaves out."""

from typing import NamedTuple

# A change of defaults that moves results gets the next number, and the older ones stay for the runs that
# began with them. 1: GTH potentials. 2: soft potentials, with the core correction, in a cell
# chosen by its width, and extrapolated in cell and cutoff.
NEWEST_DEFAULTS = 2


class Quality(NamedTuple):
    # The kinetic energy per electron, in Ha, that a cutoff may take from the free atoms. The walk can
    # afford to lose much more than the dense DFT, which corrects for it.
    walk_tolerance: float
    dense_tolerance: float
    kpoint_spacing: float  # 1/Bohr
    fewest_atoms: int  # in a simulation cell that is not chosen by its width
    force_error: float
    stress_error_gpa: float
    walkers: int
    cell_width: float  # the simulation cell's shortest vector, over the atoms' spacing
    metal_twists: int
    tolerances: tuple[float, float] | None  # of lengths in per cent, and of positions in Angstrom


QUALITIES = {
    "quick": Quality(3e-2, 5e-4, 0.2, 1, 0.1, 2.0, 64, cell_width=0, metal_twists=4, tolerances=None),
    "standard": Quality(
        1e-2,
        5e-5,
        0.14,
        1,
        0.05,
        1.0,
        128,
        cell_width=1.85,
        metal_twists=8,
        tolerances=(0.2, 0.01),
    ),
    "accurate": Quality(
        1e-3,
        2e-5,
        0.1,
        8,
        0.03,
        0.5,
        64,
        cell_width=2.6,
        metal_twists=16,
        tolerances=(0.09, 0.004),
    ),
}
