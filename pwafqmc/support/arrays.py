"""The array type, and the Voigt order xx yy zz yz xz xy of symmetric tensors."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

# The parts of a vector (energy, forces, stress), along its last axis.
ENERGY, FORCES, STRESS, NORMAL_STRESS = 0, slice(1, -6), slice(-6, None), slice(-6, -3)
# The parts of a deformation, and of the (forces, stress) that are dual to it.
ATOMS, STRAIN = slice(None, -6), slice(-6, None)

_ROWS = [0, 1, 2, 1, 0, 0]
_COLUMNS = [0, 1, 2, 2, 2, 1]


def to_voigt(tensor: Array) -> Array:
    """The six components of the symmetric part of a (..., 3, 3) tensor."""
    return 0.5 * (tensor[..., _ROWS, _COLUMNS] + tensor[..., _COLUMNS, _ROWS])


def from_voigt(components: Array) -> Array:
    return np.asarray(components)[..., [[0, 5, 4], [5, 1, 3], [4, 3, 2]]]


def strain_tensor(components: Array) -> Array:
    """The tensor of an engineering strain, for which dE = V stress . strain in Voigt form."""
    return from_voigt(np.asarray(components) * [1, 1, 1, 0.5, 0.5, 0.5])


def without_dust(values: Array, kind: Any) -> Array:
    """A copy of that type, with zero for each real or imaginary part that is far below its precision.

    Rounding leaves such parts where symmetry asks for zero. In single precision their products are subnormal
    numbers, on which Intel's processors multiply matrices some fifty times slower.
    """
    result = values.astype(kind, order="C")
    parts = result.view(result.real.dtype)
    sizes = np.abs(parts)
    parts[sizes < np.finfo(parts.dtype).eps ** 1.5 * sizes.max(initial=0)] = 0
    return result
