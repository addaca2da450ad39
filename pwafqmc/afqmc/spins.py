"""The atoms' magnetic moments in a walk.

The mixed estimate errs to first order in the trial's error. Twice that, less the trial's own, errs to second.
"""

import numpy as np

from pwafqmc.afqmc.hamiltonian import Hamiltonian
from pwafqmc.afqmc.trial import Trial
from pwafqmc.crystal.partition import atomic_shares
from pwafqmc.support.arrays import Array

OPPOSED_MOMENT = 1.25  # Bohr magnetons


class SpinCounter:
    def __init__(self, hamiltonian: Hamiltonian, trial: Trial) -> None:
        self._transform, self._trial = hamiltonian.one_body.transform, trial
        self._shares = atomic_shares(hamiltonian.crystal, hamiltonian.grid) / np.prod(hamiltonian.grid)
        self._on_grid = self._transform.to_grid(trial.determinant).conj()
        self.of_trial = self._counted(trial.determinant)

    def moments(self, walkers: Array, weights: Array) -> Array:
        """Summed with the `weights` over walkers of shape (walkers, orbitals, plane waves)."""
        alive, theta = weights > 0, np.zeros_like(self._trial.determinant)
        for first, end, _ in self._trial.spin_blocks:
            kets = walkers[alive, first:end]
            overlaps = kets @ self._trial.determinant[first:end].conj().T
            theta[first:end] = np.tensordot(weights[alive], np.linalg.solve(overlaps, kets), 1)
        return 2 * self._counted(theta) - weights.sum() * self.of_trial

    @property
    def has_opposed_shells(self) -> bool:
        """Whether atoms with several unpaired electrons point both ways.

        Both spins feel the same fields, so a walker's two determinants merge within some tens of 1/Ha.
        Such atoms then leave it hardly any overlap with the trial, and the noise grows tenfold.
        """
        return bool(min(self.of_trial.max(), -self.of_trial.min()) > OPPOSED_MOMENT)

    def _counted(self, theta: Array) -> Array:
        return self._shares @ (self._trial.spins @ (self._on_grid * self._transform.to_grid(theta)).real)
