"""Whether a crystal can hold the pressure that is asked of it.

Its tension grows with its volume up to the spinodal, and falls from there on. A greater tension leaves the
enthalpy with no minimum, so a relaxation would expand the cell for ever.
"""

from collections.abc import Sequence

import numpy as np
from ase.data import atomic_numbers

from pwafqmc.crystal.cell import Crystal
from pwafqmc.optimize.coordinates import Coordinates
from pwafqmc.support.arrays import NORMAL_STRESS, Array
from pwafqmc.support.errors import InputError
from pwafqmc.support.units import STRESS_IN_GPA

# The atomic numbers at which a core closes: the noble gases, and the filled d and f shells.
_CORES = 0, 2, 10, 18, 36, 54, 86
_FILLED_SHELLS = {range(31, 37): 10, range(49, 55): 10, range(71, 81): 14, range(81, 87): 24}
# In GPa, at silicon's density of valence electrons in 1/Bohr^3. Strength follows that density as the bulk
# modulus does. By their all-electron equations of state, the elements hold at most two thirds of this.
_STRONGEST_GPA, _DENSITY, _POWER = 40.0, 0.03, 1.17
# Of the volume. Neither rough plane waves nor atoms that settle make the tension fall over so long a way.
_PAST_THE_SPINODAL = 1.2
# No crystal that is bound expands by this factor as it sheds its last GPa.
_UNBOUND, _SLACK = 3.0, 1 / STRESS_IN_GPA


def greatest_tension_gpa(crystal: Crystal) -> float:
    """An upper bound that needs no DFT."""
    density = sum(_outer_electrons(atomic_numbers[symbol]) for symbol in crystal.symbols) / crystal.volume
    return float(_STRONGEST_GPA * (density / _DENSITY) ** _POWER)


def _outer_electrons(number: int) -> int:
    """From the periodic table, since a user's potential may freeze electrons that bind."""
    filled = sum(count for numbers, count in _FILLED_SHELLS.items() if number in numbers)
    return number - max(core for core in _CORES if core < number) - filled


def check_tension(crystal: Crystal, pressure_gpa: float | list[float], held: object = None) -> None:
    """A cell that is partly `held` may bear more, and is left to `check_expansion`."""
    if not held and (lowest := float(np.min(pressure_gpa))) < -(bound := greatest_tension_gpa(crystal)):
        raise InputError(
            f"`pressure_gpa` of {lowest:g} would pull the crystal apart: none with so few valence electrons "
            f"in its volume holds a tension of {bound:.3g} GPa. A positive pressure compresses"
        )


def check_expansion(coordinates: Coordinates, visited: Sequence[tuple[Array, Array]]) -> None:
    """Stops a relaxation that runs away, given its positions and their (energy, forces, stress) in terms."""
    applied, short = -coordinates.pressure, []
    for position, vectors in reversed(visited):
        tension = _tension(coordinates, position, vectors.sum(axis=0))
        if not tension < applied:
            break
        short.append((tension, coordinates.crystal(position).volume))
    if not short:
        return
    volume, (greatest, spinodal) = short[0][1], max(short)
    if greatest > 0 and volume > _PAST_THE_SPINODAL * spinodal:
        raise InputError(
            f"`pressure_gpa` of {-applied * STRESS_IN_GPA:g} pulls the crystal apart: in DFT its tension "
            f"reaches about {greatest * STRESS_IN_GPA:.2g} GPa, and then falls as the cell expands"
        )
    if any(tension > -_SLACK and volume > _UNBOUND * earlier for tension, earlier in short):
        growth = volume / coordinates.reference.volume
        raise InputError(
            f"DFT does not bind the crystal, which has expanded to {growth:.1f} times its volume: "
            "raise `pressure_gpa`, or keep the cell with `relax: atoms`"
        )


def _tension(coordinates: Coordinates, position: Array, vector: Array) -> float:
    """dE/dV along the strains that are free. NaN if none of them changes the volume."""
    matrix = coordinates.gradient_matrix(position)
    swelling = matrix[:, NORMAL_STRESS].sum(axis=1)
    size = float(swelling @ swelling)
    return float(swelling @ matrix @ vector[1:]) / size if size > 1e-6 else np.nan
