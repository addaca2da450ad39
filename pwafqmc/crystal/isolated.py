"""An isolated atom of a training set, which is computed in a periodic box."""

from ase import Atoms
from ase.data import covalent_radii, ground_state_magnetic_moments

ISOLATED = "IsolatedAtom"  # as MACE calls it
_VACUUM = 5.0  # Angstrom between the covalent spheres of an atom and its images


def is_isolated_atom(atoms: Atoms) -> bool:
    """One atom without a periodic cell, or one in a box that is said to be isolated."""
    said = str(atoms.info.get("config_type")).replace("_", "").lower() == ISOLATED.lower()
    return len(atoms) == 1 and (said or not (atoms.pbc & atoms.cell.any(axis=1)).any())


def in_a_box(atom: Atoms) -> Atoms:
    """Its own if it has one. Unless it has a moment, it gets that of its ground state."""
    boxed, (number,) = atom.copy(), atom.numbers
    if boxed.cell.rank < 3:
        boxed.cell = [round(2 * covalent_radii[number] + _VACUUM, 1)] * 3
    boxed.pbc = True
    if not boxed.has("initial_magmoms"):
        boxed.set_initial_magnetic_moments([ground_state_magnetic_moments[number]])
    return boxed
