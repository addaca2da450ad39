"""From smooth orbitals of one l to the separable potential that has them as eigenstates.

    chi_i = (e_i - h) phi_i,    V_nl = sum_ij |chi_i> (B^-1)_ij <chi_j|,    B_ij = <phi_i|chi_j>

h is the smooth atom's own Hamiltonian less V_nl, with a meta-GGA's term in tau. So the potential
reproduces the atom exactly in the functional that it is made with.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial
from scipy.interpolate import make_interp_spline
from scipy.linalg import eigh, null_space

from pwafqmc.pseudo.generator.atom import eigenstates, hamiltonians, splines
from pwafqmc.pseudo.generator.mesh import RADII, STEP, slope
from pwafqmc.pseudo.generator.orbitals import SmoothOrbital, inner_basis
from pwafqmc.support.arrays import Array

# Where a ghost is put, in Ha Bohr^2 over the squared radius: about where a state with two nodes belongs.
_LIFTED_LEVEL = 40.0


class Projectors(NamedTuple):
    rows: Array  # r beta(r)
    strengths: Array


class LocalHamiltonian:
    def __init__(self, potential: Array, by_kinetic: Array) -> None:
        self._potential, self._by_kinetic = potential, by_kinetic
        r = splines().radii
        screened, stiffer = (
            make_interp_spline(RADII, f)(r) * (r < RADII[-1]) for f in (potential, by_kinetic)
        )
        self._matrices = hamiltonians(screened, 0 * r, stiffer, np.inf)

    def projectors(
        self, ell: int, energies: Sequence[float], orbitals: Sequence[SmoothOrbital]
    ) -> Projectors:
        values, applied = self._applied(ell, np.array([[o(RADII, k) for o in orbitals] for k in range(3)]))
        chi = (np.array(energies)[:, None] * values - applied) * (orbitals[0].radius > RADII)
        overlaps = values @ chi.T * STEP
        rows, triangle = np.linalg.qr(chi.T * np.sqrt(STEP))
        strengths, mixing = np.linalg.eigh(triangle @ np.linalg.inv((overlaps + overlaps.T) / 2) @ triangle.T)
        return Projectors((rows @ mixing).T / np.sqrt(STEP), strengths)

    def with_ghost_lifted(
        self, ell: int, projectors: Projectors, orbitals: Sequence[SmoothOrbital]
    ) -> Projectors:
        """One more projector, on the lowest confined state that is orthogonal to the orbitals."""
        radius = orbitals[0].radius
        window, inside = Polynomial([1, 0, -(radius**-2)]) ** 3, radius > RADII
        functions = [window * f for f in inner_basis(ell, radius, 6)]
        values, applied = self._applied(
            ell, np.array([[f.deriv(k)(RADII) * inside for f in functions] for k in range(3)])
        )
        free = null_space(np.array([orbital(RADII) * RADII for orbital in orbitals]) @ values.T).T
        values, applied = free @ values, free @ applied
        overlaps = values @ projectors.rows.T * STEP
        matrix = values @ applied.T * STEP + (overlaps * projectors.strengths) @ overlaps.T
        levels, vectors = eigh(matrix, values @ values.T * STEP)
        lift = max(_LIFTED_LEVEL / radius**2 - levels[0], 0.0)
        return Projectors(
            np.vstack([projectors.rows, vectors[:, 0] @ values]), np.append(projectors.strengths, lift)
        )

    def spectrum(self, ell: int, projectors: Projectors) -> Array:
        """The lowest levels, in the all-electron atom's box."""
        held = projectors.rows.any(axis=0)
        overlaps = (projectors.rows * RADII * STEP)[:, held] @ splines().every(RADII[held])
        return eigenstates(self._matrices[ell] + (overlaps.T * projectors.strengths) @ overlaps, 100)[0]

    def _applied(self, ell: int, derivatives: Array) -> tuple[Array, Array]:
        """r f and r h f, from the rows f with their first two derivatives."""
        value, first, second = derivatives
        laplacian = second + 2 * first / RADII - ell * (ell + 1) * value / RADII**2
        kinetic = -((1 + self._by_kinetic) * laplacian + slope(self._by_kinetic, 1) * first) / 2
        return RADII * value, RADII * (kinetic + self._potential * value)
