"""Hartree-Fock, MP2 and DFT on one set of fitted integrals, which all of a geometry's Hamiltonians share.

Spin is an axis of length one for a closed shell, and of length two otherwise.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from pyscf import ao2mo, df, dft, gto, lib
from scipy.linalg import cholesky, eigh
from scipy.linalg.blas import dtrmm
from scipy.linalg.lapack import dtrtri

from calibration.bases import auxiliary_basis
from calibration.grid import Grid
from calibration.hamiltonian import Hamiltonian
from pwafqmc.support.arrays import Array
from pwafqmc.support.errors import ConvergenceError

_ITERATIONS, _HISTORY = 100, 10
# Of the orbital gradient. MP2's energy is of first order in it, and DFT's of second.
_HARTREE_FOCK_TOLERANCE, _DFT_TOLERANCE = 1e-5, 5e-4
# A loop that has not ended after so many iterations lowers its occupied levels by so many Ha.
_PATIENCE, _LEVEL_SHIFT = 20, 0.3
_BLOCK = 16  # auxiliary functions that are unpacked at a time

# From each spin's occupied orbitals to the electrons' interaction energy and its potential for each spin.
Interaction = Callable[[list[Array]], tuple[float, Array]]


@dataclass(frozen=True, eq=False)
class State:
    energy: float
    levels: Array  # (spins, orbitals)
    orbitals: Array  # (spins, functions, orbitals)
    counts: tuple[int, ...]  # of each spin's occupied orbitals

    @property
    def occupied(self) -> list[Array]:
        return [each[:, :count] for each, count in zip(self.orbitals, self.counts, strict=True)]


class Repulsion:
    """(ab|cd) = sum_P L_Pab L_Pcd"""

    def __init__(self, mole: gto.Mole) -> None:
        fitting = df.make_auxmol(mole, {s: auxiliary_basis(s, mole.basis[s]) for s in set(mole.elements)})
        inverse = dtrtri(cholesky(fitting.intor("int2c2e")))[0]
        raw = df.incore.aux_e2(mole, fitting, aosym="s2ij")
        self._packed, self._size = dtrmm(1.0, inverse, raw, side=1, overwrite_b=True).T, mole.nao

    def coulomb(self, density: Array) -> Array:
        return lib.unpack_tril(
            self._packed @ lib.pack_tril(2 * density - np.diag(np.diag(density))) @ self._packed
        )

    def four_index(self) -> Array:
        return ao2mo.restore(8, self._packed.T @ self._packed, self._size)

    def half_transformed(self, orbitals: Array) -> Array:
        """L_Pib"""
        result, left = np.empty((len(self._packed), orbitals.shape[1], self._size)), orbitals.T.copy()
        buffer = np.empty((_BLOCK, self._size, self._size))
        for start in range(0, len(result), _BLOCK):
            block = slice(start, start + _BLOCK)
            np.matmul(left, lib.unpack_tril(self._packed[block], out=buffer), out=result[block])
        return result


def hartree_fock(hamiltonian: Hamiltonian, repulsion: Repulsion, start: list[Array]) -> State:
    def interaction(occupied: list[Array]) -> tuple[float, Array]:
        densities = np.array([each @ each.T for each in occupied])
        halves = (repulsion.half_transformed(each).reshape(-1, len(each)) for each in occupied)
        potentials = repulsion.coulomb(2 * densities.mean(axis=0)) - np.array([h.T @ h for h in halves])
        return float(np.vdot(densities, potentials)) / len(occupied), potentials

    return _frozen_first(_iterate(hamiltonian, interaction, start, _HARTREE_FOCK_TOLERANCE), hamiltonian)


def kohn_sham(
    hamiltonian: Hamiltonian,
    repulsion: Repulsion,
    grid: Grid,
    functional: str = "r2scan",
    tolerance: float = _DFT_TOLERANCE,
) -> State:
    def interaction(occupied: list[Array]) -> tuple[float, Array]:
        spins = len(occupied)
        density = 2 / spins * sum(each @ each.T for each in occupied)
        coulomb = repulsion.coulomb(density)
        rows = np.array([(2 * grid.densities(each) + hamiltonian.model_core) / spins for each in occupied])
        used = {"LDA": 1, "GGA": 4, "MGGA": 5}[dft.libxc.xc_type(functional)]
        per_electron, slopes = dft.numint.NumInt().eval_xc_eff(
            functional, rows[:, :used].squeeze(), spin=spins - 1
        )[:2]
        energy = np.vdot(density, coulomb) / 2 + grid.weights @ (per_electron * rows[:, 0].sum(axis=0))
        return float(energy), coulomb + np.array([grid.matrix(s) for s in slopes.reshape(spins, used, -1)])

    return _iterate(hamiltonian, interaction, _free_atoms(hamiltonian, grid), tolerance)


def second_order(state: State, repulsion: Repulsion, frozen: int) -> float:
    """MP2's correlation energy: half the sum of (ia|jb) [(ia|jb) - same spin (ib|ja)] / gap."""
    factors, gaps = [], []
    for levels, orbitals, count in zip(state.levels, state.orbitals, state.counts, strict=True):
        half = repulsion.half_transformed(orbitals[:, frozen:count])
        factors += [[half[:, i] @ orbitals[:, count:] for i in range(count - frozen)]]
        gaps += [levels[frozen:count, None] - levels[count:]]
    energy, closed = 0.0, len(factors) == 1
    pairs = [(spin, i) for spin, each in enumerate(factors) for i in range(len(each))]
    for index, (spin, i) in enumerate(pairs):
        for other, j in pairs[: index + 1]:
            direct = factors[spin][i].T @ factors[other][j]
            weighted = (1 + closed) * direct - (direct.T if spin == other else 0.0)
            pair = np.vdot(direct / (gaps[spin][i][:, None] + gaps[other][j]), weighted)
            energy += pair * (1 + closed) / (2 if (spin, i) == (other, j) else 1)
    return float(energy)


def _frozen_first(state: State, hamiltonian: Hamiltonian) -> State:
    """The frozen orbitals need not be the lowest: chlorine's 2p lies below gallium's 3s."""
    mole, orders = hamiltonian.mole, []
    symbols = np.array([mole.elements[label[0]] for label in mole.ao_labels(fmt=False)])
    for orbitals in state.orbitals:
        populations = orbitals * (mole.intor("int1e_ovlp") @ orbitals)
        frozen = np.zeros(orbitals.shape[1], bool)
        for symbol, count in hamiltonian.frozen_of.items():
            frozen[np.flatnonzero(populations[symbols == symbol].sum(axis=0) > 0.5)[:count]] = True
        orders.append(np.argsort(~frozen, kind="stable"))
    return replace(
        state,
        levels=np.take_along_axis(state.levels, np.array(orders), 1),
        orbitals=np.take_along_axis(state.orbitals, np.array(orders)[:, None], 2),
    )


def _free_atoms(hamiltonian: Hamiltonian, grid: Grid) -> list[Array]:
    """Columns whose squares add up to the atoms' densities."""
    mole = hamiltonian.mole
    weights, vectors = eigh(grid.symmetrised(np.asarray(hamiltonian.starting_density())))
    columns = vectors[:, weights > 1e-9] * np.sqrt(weights[weights > 1e-9] / mole.nelectron)
    return [columns * np.sqrt(count) for count in mole.nelec[: 1 + bool(mole.spin)]]


def _iterate(
    hamiltonian: Hamiltonian, interaction: Interaction, occupied: list[Array], tolerance: float
) -> State:
    """Pulay's extrapolation, in an orthonormal basis."""
    mole, one_body = hamiltonian.mole, hamiltonian.one_body
    overlap, counts = mole.intor("int1e_ovlp"), tuple(mole.nelec[: len(occupied)])
    sizes, vectors = eigh(overlap)
    basis, history = vectors / np.sqrt(sizes), []
    for iteration in range(_ITERATIONS):
        energy, potentials = interaction(occupied)
        energy += 2 / len(occupied) * sum(np.vdot(each, one_body @ each) for each in occupied)
        fock = basis.T @ (one_body + potentials) @ basis
        inner = [(vectors * np.sqrt(sizes)).T @ each for each in occupied]
        products = np.array([f @ each @ each.T for f, each in zip(fock, inner, strict=True)])
        error = (products - products.swapaxes(1, 2)).ravel()
        converged = iteration > 0 and np.linalg.norm(error) < tolerance
        if iteration and not converged:
            history = [*history[1 - _HISTORY :], (fock, error)]
            focks, errors = (np.array(part) for part in zip(*history, strict=True))
            weights = np.linalg.lstsq((errors[-1] - errors[:-1]).T, errors[-1], rcond=1e-9)[0]
            fock = np.tensordot(np.append(weights, 1 - weights.sum()), focks, 1)
            if iteration >= _PATIENCE:
                fock = fock - _LEVEL_SHIFT * np.array([each @ each.T for each in inner])
        levels, rotations = np.linalg.eigh(fock)
        state = State(float(energy + mole.energy_nuc()), levels, basis @ rotations, counts)
        if converged:
            return state
        occupied = state.occupied
    raise ConvergenceError(f"the orbital gradient is still {np.linalg.norm(error):.1e}")
