"""The lowest eigenpairs of a one-body Hamiltonian, by preconditioned block Davidson iteration."""

import numpy as np

from pwafqmc.dft.bands import Bands
from pwafqmc.support.arrays import Array

_MAX_ITERATIONS = 40
_SUBSPACE_PER_BAND = 4


def starting_orbitals(operator: Bands, potentials: Array, bands: int, known: Array) -> Array:
    """The best combinations of `known` orbitals and of the eigenvectors among the slowest plane waves."""
    waves = np.argsort(operator.kinetic, kind="stable")[: max(40, 3 * bands)]
    slow = np.zeros((bands, len(operator.kinetic)), dtype=complex)
    slow[:, waves] = np.linalg.eigh(operator.matrix(potentials, waves))[1][:, :bands].T
    space = _orthonormal(np.vstack([known / np.linalg.norm(known, axis=1, keepdims=True), slow]), 1e-6)
    images = operator.apply(space, potentials.astype(np.float32))
    return np.linalg.eigh(space.conj() @ images.T)[1][:, :bands].T @ space


def lowest_states(operator: Bands, potentials: Array, guess: Array, tolerances: Array) -> tuple[Array, Array]:
    """Levels and orbitals in the potentials' precision, each with a residual norm below its tolerance."""
    bands, kind, single = len(guess), np.result_type(potentials, np.complex64), potentials.astype(np.float32)
    space, images = np.empty((2, _SUBSPACE_PER_BAND * bands, guess.shape[1]), dtype=kind)
    projected = np.zeros((len(space), len(space)), dtype=complex)
    steps, size = _orthonormal(guess.astype(kind), 0.0), 0
    for iteration in range(_MAX_ITERATIONS):
        new, size = slice(size, size + len(steps)), size + len(steps)
        # A correction enters with a weight as small as the residual, so single precision always does for it.
        space[new], images[new] = steps, operator.apply(steps, single if iteration else potentials)
        projected[new, :size] = steps.conj() @ images[:size].T
        levels, vectors = np.linalg.eigh(projected[:size, :size])
        mixing = vectors.T.astype(kind)
        orbitals = mixing[:bands] @ space[:size]
        residuals = mixing[:bands] @ images[:size]
        residuals -= levels[:bands, None].astype(potentials.dtype) * orbitals
        active = _norms(residuals) > tolerances
        if not active.any():
            break
        if size + active.sum() > len(space):
            kept = mixing[: 2 * bands]
            space[: len(kept)], images[: len(kept)], size = (
                kept @ space[:size],
                kept @ images[:size],
                len(kept),
            )
            projected[:size, :size] = np.diag(levels[:size])
        steps = _precondition(residuals[active], orbitals[active], operator.kinetic.astype(potentials.dtype))
        steps /= _norms(steps)[:, None]
        for _ in range(2):
            steps -= (steps.conj() @ space[:size].T).conj() @ space[:size]
            steps = _orthonormal(steps, 100 * np.finfo(kind).eps)
        if not len(steps):
            break
    return levels[:bands], orbitals


def _norms(vectors: Array) -> Array:
    parts = vectors.view(vectors.real.dtype)
    return np.sqrt(np.einsum("ij,ij->i", parts, parts))


def _precondition(residuals: Array, orbitals: Array, kinetic: Array) -> Array:
    """Teter, Payne and Allan's preconditioner."""
    x = kinetic / np.maximum(1.5 * (orbitals.real**2 + orbitals.imag**2) @ kinetic, 0.1)[:, None]
    polynomial = 27 + x * (18 + x * (12 + 8 * x))
    return residuals * (polynomial / (polynomial + 16 * np.square(x * x)))


def _orthonormal(vectors: Array, smallest: float) -> Array:
    """Orthonormal rows with the same span, less the directions whose squared norm is below `smallest`."""
    norms, mixing = np.linalg.eigh((vectors.conj() @ vectors.T).astype(complex))
    kept = norms > smallest
    return (mixing[:, kept] / np.sqrt(norms[kept])).T.astype(vectors.dtype) @ vectors
