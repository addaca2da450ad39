"""The lowest eigenpairs of a one-body Hamiltonian, by preconditioned block Davidson iteration."""

import numpy as np

from pwafqmc.arrays import Array
from pwafqmc.planewave.onebody import OneBody

_MAX_ITERATIONS = 40
_SUBSPACE_PER_BAND = 4


def starting_orbitals(operator: OneBody, potential: Array, bands: int) -> Array:
    """Exact eigenvectors among the slowest plane waves."""
    waves = np.argsort(operator.kinetic.energies, kind="stable")[: max(60, 6 * bands)]
    orbitals = np.zeros((bands, len(operator.basis)), dtype=complex)
    orbitals[:, waves] = np.linalg.eigh(operator.matrix(potential, waves))[1][:, :bands].T
    return orbitals


def lowest_states(
    operator: OneBody, potential: Array, guess: Array, tolerances: Array
) -> tuple[Array, Array]:
    """Levels and orbitals, refined until each band's residual norm is below its tolerance."""
    bands = len(guess)
    space = _orthonormal(guess)
    images = operator.apply(space, potential)
    for iteration in range(_MAX_ITERATIONS + 1):
        levels, mixing = np.linalg.eigh(space.conj() @ images.T)
        orbitals, applied = mixing[:, :bands].T @ space, mixing[:, :bands].T @ images
        residuals = applied - levels[:bands, None] * orbitals
        active = np.linalg.norm(residuals, axis=1) > tolerances
        if iteration == _MAX_ITERATIONS or not active.any():
            break
        if len(space) + active.sum() > _SUBSPACE_PER_BAND * bands:
            kept = mixing[:, : 2 * bands].T
            space, images = kept @ space, kept @ images
        steps = _precondition(residuals[active], orbitals[active], operator.kinetic.energies)
        steps /= np.linalg.norm(steps, axis=1, keepdims=True)
        for _ in range(2):
            steps = _orthonormal(steps - (steps.conj() @ space.T).conj() @ space)
        if not len(steps):
            break
        space, images = np.vstack([space, steps]), np.vstack([images, operator.apply(steps, potential)])
    return levels[:bands], orbitals


def _precondition(residuals: Array, orbitals: Array, kinetic: Array) -> Array:
    """Teter, Payne and Allan's preconditioner."""
    x = kinetic / np.maximum(1.5 * np.abs(orbitals) ** 2 @ kinetic, 0.1)[:, None]
    polynomial = 27 + x * (18 + x * (12 + 8 * x))
    return residuals * (polynomial / (polynomial + 16 * np.square(x * x)))


def _orthonormal(vectors: Array) -> Array:
    """Orthonormal rows with the same span, less any that are linearly dependent."""
    norms, mixing = np.linalg.eigh(vectors.conj() @ vectors.T)
    kept = norms > 1e-12
    return (mixing[:, kept] / np.sqrt(norms[kept])).T @ vectors
