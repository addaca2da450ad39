"""Whether a crystal is a metal, from a rough LDA calculation."""

from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.kpoints import expand_kpoints, shifted_grid_with_spacing, with_whole_stars
from pwafqmc.crystal.symmetry import find_space_group
from pwafqmc.dft.scf import Discretisation, count_electrons, ground_state
from pwafqmc.method.defaults import cutoff_ry
from pwafqmc.method.quality import QUALITIES
from pwafqmc.pseudo.library import Pseudos
from pwafqmc.support.errors import ConvergenceError

# In 1/Bohr. The grid avoids Gamma, where LDA closes the gaps of semiconductors such as Ge.
_SPACING = 0.25
_TOLERANCE = 1e-5
_MOST_WAVES = 10_000


def is_metal(crystal: Crystal, pseudos: Pseudos) -> bool:
    """A cell too large to try quickly counts as an insulator: one twist serves it either way."""
    ecut_ry = cutoff_ry(pseudos, QUALITIES["standard"].walk_tolerance)
    if crystal.volume * ecut_ry**1.5 / 59 > _MOST_WAVES:
        return False
    if count_electrons(crystal, pseudos) % 2:
        return True
    points = expand_kpoints(shifted_grid_with_spacing(crystal, _SPACING), crystal)
    waves = Discretisation.within_cutoff(
        crystal, ecut_ry, with_whole_stars(points, find_space_group(crystal))
    )
    try:
        return ground_state(crystal, pseudos, waves, tolerance=_TOLERANCE).band_overlap > 0
    except ConvergenceError:
        return True
