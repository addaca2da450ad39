"""The noisiest part of a back-propagated shear stress, which is cheap to measure all along a path.

It is the kinetic term's, to second order in how far bra and ket are from the trial. Its noise comes from
short waves, and is new after about 0.2/Ha. The first order is left to `estimator.py`, which cancels it.
"""

import numpy as np

from pwafqmc.afqmc.trial import Trial
from pwafqmc.planewave.kinetic import Kinetic
from pwafqmc.support.arrays import Array


def kinetic_shear(kinetic: Kinetic, trial: Trial, bras: Array, kets: Array, weights: Array) -> Array:
    """Less a constant. Summed with the `weights` over walkers of shape (walkers, orbitals, plane waves)."""
    alive, occupations = weights != 0, np.zeros(len(trial.basis))
    for first, end, count in trial.spin_blocks:
        own = trial.determinant[first:end].astype(kets.dtype)
        bra, ket = (_departures(walkers[alive, first:end], own) for walkers in (bras, kets))
        bra = bra.conj()
        inverse = np.linalg.inv(np.eye(len(own)) + ket @ bra.swapaxes(1, 2)) * weights[alive, None, None]
        inverse = inverse.astype(kets.dtype)
        both = ((inverse @ ket) * bra).sum(axis=(0, 1)) + (inverse.sum(axis=0) @ own * own.conj()).sum(axis=0)
        occupations += count * both.real
    stress = kinetic.derivatives(occupations).stress
    return np.concatenate([stress[:3] - stress[:3].mean(), stress[3:]])


def _departures(walkers: Array, trial: Array) -> Array:
    """At unit overlap, so they are orthogonal to the trial."""
    return np.asarray(np.linalg.inv(walkers @ trial.conj().T) @ walkers - trial)
