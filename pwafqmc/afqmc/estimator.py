"""Forces and stress from back-propagated moments, with a commutator that lowers their variance.

<[H, A]> vanishes in an eigenstate. With A = dC C^H - C dC^H, where dC is the trial orbitals' response
to a deformation, dH + [H, A] loses most of its linear noise. For a transition density matrix G with
Fock operator F, the commutator's value is Tr(A [G, F]).
"""

import numpy as np

from pwafqmc.afqmc.hamiltonian import Hamiltonian, Moments
from pwafqmc.afqmc.trial import Trial
from pwafqmc.planewave.derivatives import Derivatives
from pwafqmc.support.arrays import FORCES, STRESS, Array

_SOFTENING = 0.3


class BackPropagatedEstimator:
    def __init__(self, hamiltonian: Hamiltonian, trial: Trial) -> None:
        self._hamiltonian, self._trial = hamiltonian, trial
        self._potential = hamiltonian.on_grid(hamiltonian.local.coefficients)
        self.projectors = hamiltonian.one_body.projectors.vectors
        self.rotated = trial.orbitals if len(trial.directions) else trial.orbitals[:0]
        self._response = trial.response
        if trial.unpaired is not None and len(trial.directions):
            # A acts on both spins alike, so an orbital that both have must count once.
            overlaps = trial.orbitals @ trial.orbitals.conj().T + _SOFTENING * np.eye(len(trial.orbitals))
            self._response = np.linalg.solve(overlaps, (1 + _SOFTENING / 2) * trial.response)
        applied = hamiltonian.one_body.apply(self.rotated, self._potential)
        self.probes = np.vstack([self.projectors, self.rotated, applied])

    def __call__(self, moments: Moments) -> Derivatives:
        """Linear in the moments, so the shares of a population add up. The constant terms are left out."""
        return self._hamiltonian.electronic(moments) + self.commutator(moments)

    def commutator(self, moments: Moments) -> Derivatives:
        on_orbitals, on_applied = np.split(moments.action[len(self.projectors) :], 2)
        one_body = self._hamiltonian.one_body.apply(on_orbitals, self._potential) - on_applied
        rows = 2 * one_body + moments.commutator
        slopes: Array = np.einsum("dig,ig->d", self._response[:, : len(rows)], rows.conj()).real
        vector = np.append(0.0, slopes @ self._trial.directions)
        vector[FORCES] *= -1
        vector[STRESS] /= self._hamiltonian.crystal.volume
        return Derivatives(vector)
