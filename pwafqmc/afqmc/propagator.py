"""The operators of one imaginary-time step, exp(-dt h/2) exp(X) exp(-dt h/2).

The two-body term is (1/2) sum L^2, with L = a cos(Q.r) and a sin(Q.r) for half of the vectors Q.
The mean field m = <L> of the trial is subtracted, which adds its Hartree potential to h. Then

    X = i sum y L,    y = x - xb,    xb = -i (<L> - m)

for Gaussian fields x and force bias xb; `amplitudes` and `mean_field` include the factor sqrt(dt).

exp(X) is a polynomial in X projected on the basis. On average X^2 = -dt s, a self-interaction that is
diagonal in G. The textbook removes it by adding -s/2 to h, and needs a fourth-order series. The
normal-ordered form 1 + X + (X^2 + dt s)/2 removes it in place, and is as accurate at half the cost.

Walkers are stored between exp(X) and the half step that follows it. Adjacent half steps then merge,
and overlaps are taken with the half-stepped trial, exp(-dt h/2) |trial>.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ive

from pwafqmc.afqmc.hamiltonian import Hamiltonian
from pwafqmc.afqmc.local_energy import HartreeFock, hartree_fock
from pwafqmc.afqmc.trial import Trial
from pwafqmc.support.arrays import Array

_TEXTBOOK_ORDER = 4


class SplitExponential(NamedTuple):
    """exp(-t h) as diagonal . (potential on the grid) . diagonal + columns . rows."""

    diagonal: Array
    potential: Array
    rows: Array
    columns: Array


class Propagator:
    def __init__(
        self, hamiltonian: Hamiltonian, trial: Trial, timestep: float, textbook: bool = False
    ) -> None:
        self.hamiltonian, self.trial, self.timestep = hamiltonian, trial, timestep
        one_body, kernel = hamiltonian.one_body, hamiltonian.coulomb.kernel
        density = hamiltonian.transfer_transform.from_grid(
            one_body.density(trial.determinant, trial.multiplicities)
        )
        positive = slice(len(kernel) // 2 + 1, None)
        self.amplitudes = np.sqrt(2 * timestep * kernel[positive])
        self.mean_field = self.amplitudes * np.array([density[positive].real, -density[positive].imag])
        self.potential = hamiltonian.on_grid(hamiltonian.local.coefficients + kernel * density)

        ones = np.ones((1, len(hamiltonian.basis)))
        self_interaction = one_body.apply_local(ones, hamiltonian.on_grid(kernel))[0].real
        self.order = _TEXTBOOK_ORDER if textbook else 2
        self.diagonal_shift = -self_interaction / 2 * textbook
        self.constant_term = 1 + timestep * self_interaction / 2 * (not textbook)
        self.half_stepped_trial = self.evolve(trial.determinant, timestep / 2)

    @cached_property
    def hartree_fock(self) -> HartreeFock:
        return hartree_fock(self.hamiltonian, self.trial)

    @property
    def normalised_trial(self) -> Array:
        """The trial scaled to unit overlap with the half-stepped one: where every walker starts."""
        kets, bras = self.trial.determinant, self.half_stepped_trial
        blocks = [slice(first, end) for first, end, _ in self.trial.spin_blocks]
        return np.vstack([np.linalg.solve(kets[rows] @ bras[rows].conj().T, kets[rows]) for rows in blocks])

    def evolve(self, orbitals: Array, time: float) -> Array:
        """exp(-time h) applied to orbitals, by a Chebyshev series."""
        one_body = self.hamiltonian.one_body
        beta = one_body.projectors.vectors
        nonlocal_levels = np.linalg.eigvals(one_body.projectors.couplings @ beta.conj() @ beta.T).real
        parts = (
            one_body.kinetic.energies + self.diagonal_shift,
            self.potential,
            np.append(nonlocal_levels, 0),
        )
        lowest, highest = sum(part.min() for part in parts), sum(part.max() for part in parts)
        centre, radius = (highest + lowest) / 2, (highest - lowest) / 2

        def scaled(vectors: Array) -> Array:
            return (
                -(one_body.apply(vectors, self.potential) + (self.diagonal_shift - centre) * vectors) / radius
            )

        previous, current = orbitals, scaled(orbitals)
        total, order = ive(0, time * radius) * orbitals, 1
        while (coefficient := ive(order, time * radius)) * np.exp(-time * lowest) > 1e-12:
            total = total + 2 * coefficient * current
            previous, current, order = current, 2 * scaled(current) - previous, order + 1
        return total * np.exp(-time * lowest)

    def dense_exponential(self, time: float) -> Array:
        matrix = self.hamiltonian.one_body.matrix(self.potential, np.arange(len(self.hamiltonian.basis)))
        levels, vectors = np.linalg.eigh(matrix + np.diag(self.diagonal_shift))
        return (vectors * np.exp(-time * levels)) @ vectors.conj().T

    def split_exponential(self, time: float) -> SplitExponential:
        """A form that is linear in the number of plane waves, and exact on the trial and the projectors.

        The Trotter split of kinetic and local terms misses D = exact - split. With Z the projector on those
        vectors, the low-rank part is Z D + D Z - Z D Z. What is left acts only among empty orbitals.
        """
        one_body = self.hamiltonian.one_body
        diagonal = np.exp(-time * (one_body.kinetic.energies + self.diagonal_shift) / 2)
        potential = np.exp(-time * self.potential)
        spanning = np.vstack([self.trial.orbitals, diagonal * one_body.projectors.vectors])
        exact_on = np.linalg.qr(spanning.T)[0].T
        missing = self.evolve(exact_on, time) - diagonal * one_body.apply_local(
            diagonal * exact_on, potential
        )
        missing -= 0.5 * (missing @ exact_on.conj().T) @ exact_on
        rows, columns = np.vstack([exact_on, missing]).conj(), np.vstack([missing, exact_on]).T
        return SplitExponential(diagonal, potential, rows, columns)
