"""The lowest eigenpairs of a one-body Hamiltonian, by preconditioned block Davidson iteration.

The space is the guess and corrections that are orthogonal to it. A correction enters with a weight as small
as the residual, so single precision does for the whole iteration, whatever the precision of the guess.
"""

import numpy as np

from pwafqmc.dft.bands import Bands
from pwafqmc.support.arrays import Array

_MAX_ITERATIONS = 40
_CORRECTIONS_PER_BAND = 3
_SMALLEST_SQUARE = 100 * float(np.finfo(np.float32).eps)
# Above this squared norm, one pass of orthogonalisation loses at most two digits.
_SAFE_SQUARE = 1e-2


def starting_orbitals(operator: Bands, potentials: Array, bands: int, known: Array) -> Array:
    """The best combinations of `known` orbitals and of the eigenvectors among the slowest plane waves."""
    waves = np.argsort(operator.kinetic, kind="stable")[: max(40, 3 * bands)]
    slow = np.zeros((bands, len(operator.kinetic)), dtype=complex)
    slow[:, waves] = np.linalg.eigh(operator.matrix(potentials, waves))[1][:, :bands].T
    spanning = operator.rows_spanning(np.vstack([known / np.linalg.norm(known, axis=1, keepdims=True), slow]))
    space = _single(_orthonormal(spanning, 1e-6)[0])
    images = operator.apply_to_rows(space, _single(potentials))
    return operator.orbitals_of(np.linalg.eigh(space.conj() @ images.T)[1][:, :bands].T @ space)


def lowest_states(operator: Bands, potentials: Array, guess: Array, tolerances: Array) -> tuple[Array, Array]:
    """Levels and orbitals in the precision of `guess`, each with a residual norm below its tolerance.

    That holds down to about a millionth of the guess's residuals. The guess must come from this module.
    """
    guess, bands = _orthonormal(operator.rows_of(guess), 0.0)[0], np.arange(len(guess))
    space, single = _Space(guess, operator.apply_to_rows(guess, potentials)), _single(potentials)
    kinetic, active = _single(operator.kinetic), bands
    energies = (guess * guess.conj()).real @ kinetic
    for _ in range(_MAX_ITERATIONS):
        residuals = space.residuals(active)
        if len(active) < len(bands) and not (_norms(residuals) > tolerances[active]).any():
            # The others may have moved since they were found converged.
            active = np.setdiff1d(bands, active, assume_unique=True)
            residuals = space.residuals(active)
        unconverged = _norms(residuals) > tolerances[active]
        if not len(active := active[unconverged]):
            break
        steps = _precondition(residuals[unconverged], space.means(energies, active), kinetic)
        if not len(steps := space.new_part_of(steps)):
            break
        space.add(steps, operator.apply_to_rows(steps, single))
    return space.levels[bands], operator.orbitals_of(space.eigenvectors())


class _Space:
    """Orthonormal rows, of which the first are the guess, and the Hamiltonian's eigenvectors among them."""

    def __init__(self, guess: Array, images: Array) -> None:
        self._guess, bands, most = guess, len(guess), (1 + _CORRECTIONS_PER_BAND) * len(guess)
        self._rows, self._images = np.empty((2, most, guess.shape[1]), dtype=_single(guess[:0]).dtype)
        within = guess.conj() @ images.T
        # The guess's images are kept less their part within it, so that they are as small as the residuals.
        self._rows[:bands], self._images[:bands] = guess, images - within.T @ guess
        self._within = _double(within + within.conj().T) / 2
        self._projected = np.zeros((most, most), dtype=self._within.dtype)
        self._projected[:bands, :bands] = self._within
        self._diagonalise(bands)

    def _diagonalise(self, size: int) -> None:
        self.levels, vectors = np.linalg.eigh(self._projected[:size, :size])
        self._size, self._mixing = size, vectors.T[: len(self._guess)]

    def residuals(self, bands: Array) -> Array:
        mixing, first = self._mixing[bands], slice(len(self._guess))
        of_rows = -self.levels[bands, None] * mixing
        of_rows[:, first] += mixing[:, first] @ self._within.T
        residuals = _single(mixing) @ self._images[: self._size]
        residuals += _single(of_rows) @ self._rows[: self._size]
        return residuals

    def means(self, of_the_guess: Array, bands: Array) -> Array:
        """Roughly, a quantity's value in those bands."""
        shares = np.abs(self._mixing[bands, : len(self._guess)]) ** 2 + 1e-12
        return _single(shares @ of_the_guess / shares.sum(axis=1))

    def new_part_of(self, steps: Array) -> Array:
        """Orthonormal rows for what the space lacks. It first makes room for them."""
        if self._size + len(steps) > len(self._rows):
            self._shrink()
        rows = self._rows[: self._size]
        steps /= _norms(steps)[:, None]
        for _ in range(2):
            steps -= (steps.conj() @ rows.T).conj() @ rows
            steps, least = _orthonormal(steps, _SMALLEST_SQUARE)
            if least > _SAFE_SQUARE:
                break
        return steps

    def _shrink(self) -> None:
        """To the guess and the corrections that the eigenvectors use."""
        bands, old = len(self._guess), slice(len(self._guess), self._size)
        kept, new = np.linalg.qr(self._mixing[:, old].T)[0], slice(bands, 2 * bands)
        for array in (self._rows, self._images):
            array[new] = _single(kept.T) @ array[old]
        lower = np.tril(self._projected[old, old])
        self._projected[new, :bands] = kept.conj().T @ self._projected[old, :bands]
        self._projected[new, new] = kept.conj().T @ (lower + np.tril(lower, -1).conj().T) @ kept
        self._mixing, self._size = (
            np.hstack([self._mixing[:, :bands], self._mixing[:, old] @ kept.conj()]),
            2 * bands,
        )

    def add(self, steps: Array, images: Array) -> None:
        new = slice(self._size, self._size + len(steps))
        self._rows[new], self._images[new] = steps, images
        self._projected[new, : new.stop] = steps.conj() @ self._images[: new.stop].T
        self._diagonalise(new.stop)

    def eigenvectors(self) -> Array:
        bands = len(self._guess)
        orbitals = self._mixing[:, :bands].astype(self._guess.dtype) @ self._guess
        orbitals += _single(self._mixing[:, bands:]) @ self._rows[bands : self._size]
        return orbitals


def _single(values: Array) -> Array:
    return values.astype(np.complex64 if values.dtype.kind == "c" else np.float32, copy=False)


def _double(values: Array) -> Array:
    return values.astype(np.result_type(values, float), copy=False)


def _norms(vectors: Array) -> Array:
    parts = vectors.view(vectors.real.dtype)
    return np.sqrt(np.einsum("ij,ij->i", parts, parts))


def _precondition(residuals: Array, energies: Array, kinetic: Array) -> Array:
    """Teter, Payne and Allan's preconditioner, for bands with those kinetic `energies`."""
    x = kinetic / np.maximum(1.5 * energies, 0.1)[:, None]
    polynomial = 27 + x * (18 + x * (12 + 8 * x))
    return residuals * (polynomial / (polynomial + 16 * np.square(x * x)))


def _orthonormal(vectors: Array, smallest: float) -> tuple[Array, float]:
    """Orthonormal rows with the same span, less the directions whose squared norm is below `smallest`.

    Also the least squared norm of those that are kept.
    """
    norms, mixing = np.linalg.eigh(_double(vectors.conj() @ vectors.T))
    kept = norms > smallest
    rows = (mixing[:, kept] / np.sqrt(norms[kept])).T.astype(vectors.dtype) @ vectors
    return rows, float(norms[kept].min(initial=np.inf))
