"""How different two structures are, by the smooth overlap of atomic positions (SOAP).

An atom's neighbours of element Z are Gaussians exp(-eta |r - r_j|^2). On r^l exp(-alpha r^2) Y_lm they give

    c = sum_j pi^(3/2) eta^l (alpha + eta)^(-l - 3/2) exp(-alpha eta r_j^2 / (alpha + eta)) r_j^l Y_lm(r_j)

In orthonormal radial functions n, the power spectrum is sum_m c_Znlm c_Z'n'lm / sqrt(2 l + 1).
The basis is DScribe's, which has no wheel for ARM. Featomic has one, but hangs in a forked process.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree
from scipy.special import gamma

from pwafqmc.crystal.cell import Crystal, lattice_points
from pwafqmc.support.arrays import Array
from pwafqmc.support.units import BOHR_IN_ANGSTROM

_RADIAL_FUNCTIONS = 6
_HIGHEST_L = 6
_TAIL = 1e-3  # where a Gaussian is taken to end
_ATOMS_AT_ONCE = 64  # small cells one by one would spend their time in Python


def soap_distances(reference: Crystal, others: Sequence[Crystal]) -> Array:
    """sqrt(2 (1 - K)) for the SOAP kernel K, averaged over corresponding atoms.

    It is computed as a distance, because 1 - K itself is lost to rounding between close structures.
    """
    spacing = reference.spacing * BOHR_IN_ANGSTROM
    cutoff = max(1.8 * spacing, 3.0)
    width = 0.15 * spacing
    basis = [_radial_basis(ell, cutoff) for ell in range(_HIGHEST_L + 1)]
    reach = cutoff + width * np.sqrt(-2 * np.log(_TAIL))
    crystals = [crystal.in_basis(reference.reduction) for crystal in (reference, *others)]
    size = max(_ATOMS_AT_ONCE // len(reference), 1)
    batches = (crystals[start : start + size] for start in range(0, len(crystals), size))
    spectra = np.concatenate([_spectra(batch, basis, width, reach) for batch in batches])
    spectra /= np.linalg.norm(spectra, axis=-1, keepdims=True)
    return np.sqrt(np.square(spectra[1:] - spectra[0]).sum(axis=-1).mean(axis=-1))


def _radial_basis(ell: int, cutoff: float) -> tuple[Array, Array]:
    """Exponents of functions that end from 1 Angstrom to the cutoff, and what makes them orthonormal."""
    ends = np.linspace(1, cutoff, _RADIAL_FUNCTIONS)
    exponents = np.log(ends**ell / _TAIL) / ends**2
    overlaps = gamma(ell + 1.5) / 2 * np.add.outer(exponents, exponents) ** -(ell + 1.5)
    # Their sizes span many orders of magnitude, which the factor's singular values halve.
    axes, roots, _ = np.linalg.svd(np.linalg.cholesky(overlaps))
    return exponents, (axes / roots) @ axes.T


def _spectra(crystals: list[Crystal], basis: list[tuple[Array, Array]], width: float, reach: float) -> Array:
    """Of shape (crystals, atoms, components). The crystals have the same atoms."""
    elements, kinds = np.unique(crystals[0].symbols, return_inverse=True)
    shape = len(crystals), len(kinds), len(elements)
    pairs = [_pairs(crystal, reach) for crystal in crystals]
    centres, neighbours, offsets = map(np.concatenate, zip(*pairs, strict=True))
    owners = np.repeat(np.arange(len(crystals)), [len(pair[0]) for pair in pairs])
    rows = np.ravel_multi_index((owners, centres, kinds[neighbours]), shape)
    sums = csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)))), shape=(np.prod(shape), len(rows)))
    squares = np.square(offsets).sum(axis=1, keepdims=True)
    eta = 0.5 / width**2
    upper = np.triu_indices(len(elements) * _RADIAL_FUNCTIONS)
    parts = []
    for ell, ((alpha, orthonormal), harmonics) in enumerate(zip(basis, _harmonics(offsets), strict=True)):
        radial = eta**ell * (alpha + eta) ** -(ell + 1.5) * np.exp(-alpha * eta / (alpha + eta) * squares)
        terms = ((radial @ orthonormal)[:, :, None] * harmonics[:, None]).reshape(len(centres), -1)
        coefficients = (sums @ terms).reshape(*shape[:2], -1, 2 * ell + 1)
        parts.append((coefficients @ coefficients.swapaxes(2, 3))[..., *upper] / np.sqrt(2 * ell + 1))
    return np.concatenate(parts, axis=-1)


def _harmonics(offsets: Array) -> Iterator[Array]:
    """For each l, the real r^l Y_lm of each offset, up to a factor that all share."""
    x, y, z = offsets.T
    squares = x**2 + y**2 + z**2
    older, current = np.zeros((0, len(z))), np.ones((1, len(z)), dtype=complex)  # rows are m >= 0
    for ell in range(_HIGHEST_L + 1):
        both = np.sqrt(2) * current[1:]
        yield np.sqrt(2 * ell + 1) * np.vstack([current[0].real, both.real, both.imag]).T
        m = np.arange(ell + 1)[:, None]
        raised = (2 * ell + 1) * z * current
        raised[:-1] -= np.sqrt(ell**2 - m[:-1] ** 2) * squares * older
        top = np.sqrt((2 * ell + 1) / (2 * ell + 2)) * (x + 1j * y) * current[-1]
        older, current = current, np.vstack([raised / np.sqrt((ell + 1) ** 2 - m**2), top])


def _pairs(crystal: Crystal, reach: float) -> tuple[Array, Array, Array]:
    """Centres, neighbours, and the offsets between them in Angstrom. An atom is its own neighbour too."""
    cell = crystal.cell * BOHR_IN_ANGSTROM
    positions = crystal.fractional % 1 @ cell
    images = ((lattice_points(cell, reach, margin=1) @ cell)[:, None] + positions).reshape(-1, 3)
    pairs = KDTree(positions).sparse_distance_matrix(KDTree(images), reach, output_type="ndarray")
    return pairs["i"], pairs["j"] % len(crystal), images[pairs["j"]] - positions[pairs["i"]]
