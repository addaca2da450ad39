"""Bayesian ridge regression of the parameters on the curves' slopes.

Neighbours in a row of the periodic table are expected to have similar parameters. The size of each kind of
parameter and of the noise are those that make the given curves most probable, so a molecule that is left out
has no part in them either.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from ase.data import atomic_numbers
from scipy.linalg import block_diag
from scipy.optimize import minimize

from calibration.model import PARAMETERS
from pwafqmc.support.arrays import Array

# A parameter's variance has this share in common with those of elements within so many places.
_SHARED, _REACH = 0.9, 3.0
_ROW_ENDS = (2, 10, 18, 36)
# Expected sizes, each within a factor of e: a parameter in Ha, then a curve's and a slope's own noise in %.
# The outer Gaussian moves a bond ten times as much as the others do.
_EXPECTED = np.array([*(0.001 if name == "outer" else 0.01 for name in PARAMETERS), 0.1, 0.03])


@dataclass(frozen=True, eq=False)
class Sample:
    """A molecule's slopes between neighbouring geometries, or a crystal's one, in per cent of its bond."""

    features: Array  # (slopes, elements, parameters)
    targets: Array


def regress(samples: Sequence[Sample], elements: Sequence[str], size: float = 1.0) -> Array:
    """The most probable parameters, as (elements, parameters). `size` scales all that is expected."""
    expected = size * _EXPECTED
    design = np.concatenate([sample.features for sample in samples]).transpose(2, 0, 1)
    targets, likeness = np.concatenate([sample.targets for sample in samples]), _likeness(elements)
    curves = block_diag(*(np.ones((len(sample.targets),) * 2) for sample in samples))
    kernels = np.array([*(design @ likeness @ design.swapaxes(1, 2)), curves, np.eye(len(targets))])

    def surprise(logarithms: Array) -> tuple[float, Array]:
        variances = np.square(expected * np.exp(logarithms))
        inverse = np.linalg.inv(np.tensordot(variances, kernels, 1))
        weights = inverse @ targets
        value = targets @ weights - np.linalg.slogdet(inverse)[1] + logarithms @ logarithms
        return value, 2 * (
            variances * np.tensordot(kernels, inverse - np.outer(weights, weights)) + logarithms
        )

    best = minimize(surprise, 0 * expected, jac=True, bounds=[(-6, 6)] * len(expected)).x
    variances = np.square(expected * np.exp(best))
    weights = np.linalg.solve(np.tensordot(variances, kernels, 1), targets)
    return likeness @ (weights @ design).T * variances[: len(PARAMETERS)]


def leave_one_out(samples: list[Sample], elements: Sequence[str], size: float = 1.0) -> list[Array]:
    """For each sample, the parameters that the others give."""
    return [regress(samples[:i] + samples[i + 1 :], elements, size) for i in range(len(samples))]


def _likeness(elements: Sequence[str]) -> Array:
    numbers = np.array([atomic_numbers[symbol] for symbol in elements])
    rows = np.searchsorted(_ROW_ENDS, numbers)
    near = (rows[:, None] == rows) * np.exp(-(((numbers[:, None] - numbers) / _REACH) ** 2) / 2)
    return _SHARED * near + (1 - _SHARED) * np.eye(len(numbers))
