"""A walker's local energy, expanded about the trial T. With Theta = T + d it is exactly

    E = E_T + sum_i <F T_i|d_i> + (1/2) sum_Q v(Q) [ n(Q) n(-Q) - sum_ij n_ij(Q) n_ji(-Q) ]

for the trial's Fock operator F, n_ij = T_i* d_j and n = sum_i n_ii. Only the last term needs a transform for
each pair of orbitals, and it holds little of the noise. So successive measurements take turns at the pairs.
"""

from typing import NamedTuple

import numpy as np

from pwafqmc.afqmc.hamiltonian import Hamiltonian
from pwafqmc.afqmc.trial import Trial
from pwafqmc.support.arrays import Array


class HartreeFock(NamedTuple):
    energy: float
    fock: Array  # F applied to each orbital of the determinant


def hartree_fock(hamiltonian: Hamiltonian, trial: Trial) -> HartreeFock:
    orbitals, one_body, kernel = trial.determinant, hamiltonian.one_body, hamiltonian.coulomb.kernel
    transfers, values = hamiltonian.transfer_transform, one_body.transform.to_grid(orbitals)
    bare = one_body.apply(orbitals, hamiltonian.on_grid(hamiltonian.local.coefficients))
    density = transfers.from_grid(trial.multiplicities @ np.abs(values) ** 2)
    repelled = hamiltonian.on_grid(kernel * density) * values
    for first, end, _ in trial.spin_blocks:
        for i in range(first, end):
            for j in range(first, i + 1):
                exchange = transfers.to_grid(kernel * transfers.from_grid(values[j].conj() * values[i]))
                repelled[i] -= exchange * values[j]
                if j < i:
                    repelled[j] -= exchange.conj() * values[i]
    fock = bare + one_body.transform.from_grid(repelled)
    electronic = trial.multiplicities @ (orbitals.conj() * (bare + fock)).real.sum(axis=1) / 2
    return HartreeFock(hamiltonian.constant.energy + float(electronic), fock)


def exchange_pairs(trial: Trial, share: int, shares: int) -> Array:
    """Rows (i, j) with j <= i. Each share has about as many of each distance i - j."""
    pairs = [
        (i, i - distance)
        for first, end, _ in trial.spin_blocks
        for distance in range(end - first)
        for i in range(first + distance, end)
    ]
    return np.array(pairs, dtype=np.intp)[share::shares].copy()
