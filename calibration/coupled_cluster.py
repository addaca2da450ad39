"""CCSD(T) on fitted integrals. A closed shell takes single precision, which is several times as fast.

The singles are folded into the integrals, L -> (1 - t1) L (1 + t1), as Koch and others do. Indices i to l
are occupied, a to d virtual, and p and q either. Doubles are stored as t[i, j, a, b].
"""

from collections import deque

import numpy as np
from pyscf import cc, scf

from calibration.hamiltonian import Hamiltonian
from calibration.mean_field import Repulsion, State
from calibration.triples import triples
from pwafqmc.support.arrays import Array
from pwafqmc.support.errors import ConvergenceError

_ITERATIONS, _HISTORY = 50, 7
_AMPLITUDE_TOLERANCE, _ENERGY_TOLERANCE = 1e-4, 5e-7


def coupled_cluster(hamiltonian: Hamiltonian, state: State, repulsion: Repulsion) -> tuple[float, float]:
    """The correlation energy, and the T1 diagnostic."""
    if len(state.counts) == 2:
        return by_pyscf(hamiltonian, state, repulsion)
    frozen = hamiltonian.frozen
    orbitals, levels = state.orbitals[0][:, frozen:], state.levels[0][frozen:].astype(np.float32)
    factors = (repulsion.half_transformed(orbitals) @ orbitals).astype(np.float32)
    energy, singles, doubles = _Equations(factors, levels, state.counts[0] - frozen).solve()
    diagnostic = float(np.linalg.norm(singles)) / (2 * len(singles)) ** 0.5
    return energy + triples(factors, levels, singles, doubles), diagnostic


def by_pyscf(hamiltonian: Hamiltonian, state: State, repulsion: Repulsion) -> tuple[float, float]:
    """For open shells, and as a check of the closed ones."""
    mole, spins = hamiltonian.mole, len(state.counts)
    filled = 2 / spins * (np.arange(mole.nao) < np.array(state.counts)[:, None])
    mean_field = scf.UHF(mole) if spins == 2 else scf.RHF(mole)
    mean_field.get_hcore, mean_field._eri = lambda *_: hamiltonian.one_body, repulsion.four_index()
    mean_field.mo_coeff, mean_field.mo_occ = state.orbitals.squeeze(), filled.squeeze()
    cluster = cc.CCSD(mean_field, frozen=hamiltonian.frozen).run(conv_tol=1e-7, max_cycle=100)
    if not cluster.converged:
        raise ConvergenceError("CCSD did not converge")
    singles = np.mean([np.square(each).sum() for each in (cluster.t1 if spins == 2 else [cluster.t1])])
    electrons = mole.nelectron - 2 * hamiltonian.frozen
    return float(cluster.e_corr + cluster.ccsd_t()), float(singles / electrons) ** 0.5


def _contract(indices: str, left: Array, right: Array) -> Array:
    """As einsum, but always by one matrix product."""
    first, second, wanted = indices.replace("->", ",").split(",")
    summed = [index for index in first if index in second]
    axes = [[each.index(index) for index in summed] for each in (first, second)]
    kept = [index for index in first + second if index not in summed]
    return np.tensordot(left, right, axes).transpose([kept.index(index) for index in wanted])


class _Ladder:
    """sum_cd t_ijcd (pc|qd), in its parts that are even and odd in c and d."""

    def __init__(self, factors: Array, occupied: int) -> None:
        size, virtual = factors.shape[1], factors.shape[1] - occupied
        self._ij, self._pq, self._cd = (np.tril_indices(n) for n in (occupied, size, virtual))
        self._shape = (occupied, occupied, size, size)
        self._even, self._odd = np.empty((2, len(self._pq[0]), len(self._cd[0])), np.float32)
        flat, (c, d) = factors[:, :, occupied:].transpose(1, 2, 0).reshape(-1, len(factors)), self._cd
        for p in range(size):
            block = (flat[: (p + 1) * virtual] @ flat[p * virtual : (p + 1) * virtual].T).reshape(p + 1, -1)
            direct, crossed = block.take(d * virtual + c, axis=1), block.take(c * virtual + d, axis=1)
            rows = slice(p * (p + 1) // 2, (p + 1) * (p + 2) // 2)
            self._even[rows], self._odd[rows] = direct + crossed, direct - crossed

    def __call__(self, doubles: Array) -> Array:
        (i, j), (p, q), (c, d) = self._ij, self._pq, self._cd
        pairs = doubles[i, j] / 2
        even = (self._even @ ((pairs[:, c, d] + pairs[:, d, c]) * np.where(c == d, 0.5, 1).astype("f4")).T).T
        odd = (self._odd @ (pairs[:, c, d] - pairs[:, d, c]).T).T
        result, packed = np.empty(self._shape, np.float32), np.empty((len(i), *self._shape[2:]), np.float32)
        packed[:, p, q], packed[:, q, p] = even + odd, even - odd
        result[i, j], result[j, i] = packed, packed.swapaxes(1, 2)
        return result


class _Equations:
    def __init__(self, factors: Array, levels: Array, occupied: int) -> None:
        self._o, self._v = o, v = slice(occupied), slice(occupied, None)
        self._factors, self._levels, self._ladder = factors, levels, _Ladder(factors, occupied)
        self._gaps = levels[o, None] - levels[v]
        self._pairs = _contract("Pia,Pjb->ijab", factors[:, o, v], factors[:, o, v]).copy()
        self._adapted = 2 * self._pairs - self._pairs.swapaxes(2, 3)

    def solve(self) -> tuple[float, Array, Array]:
        gaps, energy = self._gaps, 0.0
        pair_gaps = gaps[:, None, :, None] + gaps[:, None]
        singles, doubles = np.zeros_like(gaps), self._pairs / pair_gaps
        trials, steps = deque[Array](maxlen=_HISTORY), deque[Array](maxlen=_HISTORY)
        for _ in range(_ITERATIONS):
            first, second = self._residuals(singles, doubles)
            steps.append(np.append(first / gaps, second / pair_gaps))
            trials.append(np.append(singles, doubles) + steps[-1])
            products = np.array([[a @ b for a in steps] for b in steps], dtype=float)
            weights = np.linalg.solve(products, np.ones(len(steps)))
            mixed = sum(float(w) * trial for w, trial in zip(weights / weights.sum(), trials, strict=True))
            singles, doubles = (
                mixed[: gaps.size].reshape(gaps.shape),
                mixed[gaps.size :].reshape(second.shape),
            )
            whole = doubles + singles[:, None, :, None] * singles[:, None]
            previous, energy = energy, float((whole * self._adapted).sum(dtype=float))
            if products[-1, -1] < _AMPLITUDE_TOLERANCE**2 and abs(energy - previous) < _ENERGY_TOLERANCE:
                return energy, singles, doubles
        raise ConvergenceError("CCSD did not converge")

    def _residuals(self, singles: Array, t: Array) -> tuple[Array, Array]:
        o, v, bare, pairs = self._o, self._v, self._factors, self._pairs
        added = bare[:, :, v] @ singles.T
        dressed = bare.copy()
        dressed[:, :, o] += added
        kets = dressed[:, :, o].copy()
        dressed[:, v] -= singles.T @ dressed[:, o]
        fock = np.diag(self._levels) - _contract("Ppk,Pkq->pq", added, bare[:, o])
        fock += _contract("P,Ppq->pq", 2 * np.trace(added[:, o], axis1=1, axis2=2), bare)
        fock[:, o] += fock[:, v] @ singles.T
        fock[v] -= singles.T @ fock[o]

        u = 2 * t - t.swapaxes(2, 3)
        folded = _contract("Pkc,ikac->Pia", bare[:, o, v], u)
        first = fock[v, o].T + _contract("ikac,kc->ia", u, fock[o, v])
        first += _contract("Pid,Pad->ia", folded, dressed[:, v, v])
        first -= _contract("Pki,Pka->ia", dressed[:, o, o], folded)

        ladder = self._ladder(t) + _contract("Ppi,Pqj->ijpq", kets, kets)
        second = _contract("ijkl,klab->ijab", ladder[:, :, o, o], t)
        ladder = ladder[:, :, v] - singles.T @ ladder[:, :, o]
        second += ladder[..., v] - ladder[..., o] @ singles

        exchange = _contract("Pki,Pac->iakc", dressed[:, o, o], dressed[:, v, v])
        crossed = _contract("iakc,kjbc->ijab", exchange - _contract("liad,kldc->iakc", t, pairs) / 2, t)
        ring = 2 * _contract("Pai,Pkc->iakc", dressed[:, v, o], bare[:, o, v]) - exchange
        ring += _contract("ilad,lkdc->iakc", u, self._adapted) / 2
        half = (_contract("iakc,jkbc->ijab", ring, u) - crossed) / 2 - crossed.swapaxes(0, 1)
        half += t @ (fock[v, v] - _contract("Pkb,Pkc->bc", folded, bare[:, o, v])).T
        half -= _contract("ikab,kj->ijab", t, fock[o, o] + _contract("Pkd,Pjd->kj", bare[:, o, v], folded))
        return first, second + half + half.transpose(1, 0, 3, 2)
