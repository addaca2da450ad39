"""A crystal's stiffness at its minimum, from a few LDA calculations at the input's geometry."""

from dataclasses import dataclass

import numpy as np

from pwafqmc.dft.scf import ground_state
from pwafqmc.dft.states import Discretisation, WarmStart
from pwafqmc.optimize.coordinates import Coordinates
from pwafqmc.optimize.smooth import finite_difference_hessian
from pwafqmc.pseudo.library import Pseudos
from pwafqmc.support.arrays import NORMAL_STRESS, Array

_TOLERANCE = 1e-8
_STEP = 0.04  # Bohr
_FAR = 1.0  # Bohr, in Newton's step
_SOFT_MODE = 0.02  # Ha/Bohr^2
_MODULUS_SLOPE = 4.0  # dB/dP, which is near this in most solids
_LEAST_LEFT = 0.3  # of the modulus, after an expansion
# Beyond this factor between the input's stiffness and the minimum's, the latter is a guess.
_LONG_WAY = 2.0


@dataclass(frozen=True, eq=False)
class RoughHessian:
    matrix: Array  # at the minimum, in the optimiser's coordinates
    is_far: bool = False  # whether the input is too far from that minimum to tell it well


def rough_hessian(coordinates: Coordinates, pseudos: Pseudos, waves: Discretisation) -> RoughHessian:
    """The plane waves stay the same, since the stress jumps where they come and go.

    Their cutoff must be converged: the Pulay stress of a low one makes copper ten times too stiff.
    """
    start = np.zeros(len(coordinates))
    to_gradient, vectors = coordinates.gradient_matrix(start), []
    centre: WarmStart | None = None

    def gradient(position: Array) -> Array:
        nonlocal centre
        state = ground_state(coordinates.crystal(position), pseudos, waves, "lda", centre, 1, _TOLERANCE)
        centre = centre or state.warm_start
        vectors.append(state.derivatives.vector)
        return to_gradient @ vectors[-1][1:]

    hessian = finite_difference_hessian(gradient, start, _STEP)
    return at_the_minimum(coordinates, hessian, coordinates.gradient(start, vectors[0]))


def at_the_minimum(coordinates: Coordinates, hessian: Array, gradient: Array) -> RoughHessian:
    """From the input's. As in Murnaghan's equation, the bulk modulus grows linearly with the pressure."""
    far = bool(np.linalg.norm(np.linalg.solve(hessian, gradient)) > _FAR)
    if far:  # a curvature near zero may then be an inflection, and no soft mode
        stiffness, modes = np.linalg.eigh(hessian)
        hessian = (modes * np.maximum(stiffness, _SOFT_MODE)) @ modes.T
    swelling = coordinates.gradient_matrix(0 * gradient)[:, NORMAL_STRESS].sum(axis=1)
    compression = swelling @ np.linalg.solve(hessian, gradient) / coordinates.reference.volume
    factor = max(1 + _MODULUS_SLOPE * float(compression), _LEAST_LEFT)
    # Modes that keep the volume may stiffen or soften under pressure, and are left as they are.
    if (give := float(swelling @ np.linalg.solve(hessian, swelling))) > 1e-6:
        hessian = hessian + (factor - 1) * np.outer(swelling, swelling) / give
    return RoughHessian(hessian, far or not 1 / _LONG_WAY < factor < _LONG_WAY)
