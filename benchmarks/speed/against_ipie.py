"""ipie on our Hamiltonian, as Cholesky vectors in a basis of real functions."""

from collections.abc import Iterator

import numpy as np

from benchmarks.cases import Row, best_seconds, reference_case
from benchmarks.speed.kernels import forward_seconds
from pwafqmc.afqmc.propagator import Propagator
from pwafqmc.afqmc.reference import NumpyEngine
from pwafqmc.lanes import LANES
from pwafqmc.support.arrays import Array

_TIMESTEP, _WALKERS, _STEPS_BETWEEN_ORTHOGONALISATIONS = 0.04, 64, 5


def real_hamiltonian(propagator: Propagator) -> tuple[Array, Array, Array]:
    """One-body matrix, Cholesky vectors and trial. At this twist G + k pairs with -(G + k)."""
    hamiltonian = propagator.hamiltonian
    basis, size = hamiltonian.basis, len(hamiltonian.basis)
    partners = basis.find(-1 - basis.miller)
    first = np.flatnonzero(np.arange(size) < partners)
    waves, others = np.eye(size)[:, first], np.eye(size)[:, partners[first]]
    to_real = np.hstack([waves + others, 1j * (waves - others)]) / np.sqrt(2)

    def real(matrix: Array) -> Array:
        return (to_real.conj().T @ matrix @ to_real).real

    one_body = hamiltonian.one_body.matrix(
        hamiltonian.on_grid(hamiltonian.local.coefficients), np.arange(size)
    )
    transfer, kernel = (
        hamiltonian.transfers.find(basis.miller[:, None] - basis.miller),
        hamiltonian.coulomb.kernel,
    )
    vectors = []
    for index in range(len(kernel) // 2):
        shift = np.sqrt(kernel[index] / 2) * (transfer == index)
        vectors += [real(shift + shift.T), real(1j * (shift - shift.T))]
    sets = [propagator.trial.orbitals[rows].T for rows in propagator.trial.orthonormal_sets]
    trial = np.hstack([np.linalg.eigh(real(rows @ rows.conj().T))[1][:, -rows.shape[1] :] for rows in sets])
    return real(one_body), np.reshape(vectors, (len(vectors), -1)).T.copy(), trial


def against_ipie() -> Iterator[Row]:
    from ipie.hamiltonians.generic import Generic
    from ipie.qmc.afqmc import AFQMC
    from ipie.trial_wavefunction.single_det import SingleDet

    case = reference_case(ecut_ry=12)
    propagator = case.propagator()
    one_body, cholesky, orbitals = real_hamiltonian(propagator)
    hamiltonian = Generic(np.array([one_body, one_body]), cholesky, propagator.hamiltonian.constant.energy)
    electrons = (orbitals.shape[1],) * 2
    trial = SingleDet(np.hstack([orbitals, orbitals]), electrons, len(one_body))
    trial.build()
    trial.half_rotate(hamiltonian)
    driver = AFQMC.build(
        electrons, hamiltonian, trial, num_walkers=_WALKERS, timestep=_TIMESTEP, seed=1, verbose=False
    )
    trial.calculate_energy(driver.system, hamiltonian)

    def steps() -> None:
        for _ in range(_STEPS_BETWEEN_ORTHOGONALISATIONS):
            driver.propagator.propagate_walkers(driver.walkers, hamiltonian, trial, 0.0)
        driver.walkers.orthogonalise()

    theirs = best_seconds(steps) / (_STEPS_BETWEEN_ORTHOGONALISATIONS * _WALKERS)
    ours, timestep = forward_seconds(case), case.model.plan.timestep
    yield Row(
        "CPU time per walker and unit of imaginary time against ipie, `si2` at 12 Ry",
        f"{theirs / _TIMESTEP / (ours / timestep):.0f} times less, "
        f"at time steps {timestep:g} and {_TIMESTEP:g} "
        f"({theirs / ours:.0f} per step); "
        f"the trial energies differ by {abs(trial.energy.real - _trial_energy(propagator)):.0e} Ha",
    )


def _trial_energy(propagator: Propagator) -> float:
    engine = NumpyEngine(propagator)
    trial = np.broadcast_to(
        propagator.trial.determinant[None, ..., None], (1, *propagator.half_stepped_trial.shape, LANES)
    )
    probes = propagator.hamiltonian.one_body.projectors.vectors
    moments = engine.measure(trial, trial, np.full((1, LANES), 1 / LANES), probes, probes[:0])
    return (propagator.hamiltonian.electronic(moments) + propagator.hamiltonian.constant).energy
