"""Exact ground states of up to three electrons, as first-quantised tensors. No walk code is used."""

from itertools import combinations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, eigsh

from pwafqmc.afqmc.hamiltonian import Hamiltonian


def exact_energy(crystal, pseudos, basis):
    hamiltonian, size = Hamiltonian(crystal, pseudos, basis), len(basis)
    one_body = hamiltonian.one_body.matrix(
        hamiltonian.on_grid(hamiltonian.local.coefficients), np.arange(size)
    )
    count = hamiltonian.electrons
    if count == 1:
        return np.linalg.eigvalsh(one_body)[0] + hamiltonian.constant.energy
    pair = pair_interaction(crystal, basis)

    def antisymmetric(state):
        # Of three electrons, the first two have the same spin.
        return (state - state.swapaxes(0, 1)) / 2 if count == 3 else state

    def apply(vector):
        given = vector.reshape((size,) * count)
        state = antisymmetric(given)
        result = sum(np.moveaxis(np.tensordot(one_body, state, (1, axis)), 0, axis) for axis in range(count))
        for axes in combinations(range(count), 2):
            moved = np.moveaxis(state, axes, (0, 1))
            result = result + np.moveaxis(
                (pair @ moved.reshape(size**2, -1)).reshape(moved.shape), (0, 1), axes
            )
        return (result + 10 * (given - state)).ravel()

    operator = LinearOperator((size**count,) * 2, apply, dtype=complex)
    start = np.random.default_rng(0).normal(size=size**count)
    return eigsh(operator, 1, which="SA", v0=start, tol=1e-11)[0][0] + hamiltonian.constant.energy


def pair_interaction(crystal, basis):
    """<a b|v|c d> = 4 pi / (V |G_a - G_c|^2) where momentum is conserved."""
    size = len(basis)
    a, c, d = np.indices((size,) * 3).reshape(3, -1)
    transfer = basis.miller[a] - basis.miller[c]
    b = basis.find(basis.miller[d] - transfer)
    kept = (b >= 0) & (a != c)
    values = 4 * np.pi / crystal.volume / np.square(transfer[kept] @ crystal.reciprocal).sum(axis=1)
    return sparse.csr_array((values, ((a * size + b)[kept], (c * size + d)[kept])), shape=(size**2, size**2))
