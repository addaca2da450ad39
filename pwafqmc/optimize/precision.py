"""From the covariance of the optimiser's coordinates to error bars on the structure."""

from collections.abc import Callable

import numpy as np

from pwafqmc.crystal.cell import Crystal
from pwafqmc.optimize.coordinates import Coordinates
from pwafqmc.optimize.surrogate import Shortfall
from pwafqmc.support.arrays import Array
from pwafqmc.support.units import BOHR_IN_ANGSTROM

Property = Callable[[Crystal], Array]

_STEP = 1e-4  # Bohr


def jacobian(quantity: Property, coordinates: Coordinates, position: Array) -> Array:
    def at(point: Array) -> Array:
        return np.ravel(quantity(coordinates.crystal(point)))

    rows = [at(position + step) - at(position - step) for step in _STEP * np.eye(len(position))]
    return np.reshape(rows, (len(position), len(at(position)))).T / (2 * _STEP)


def propagated(matrix: Array, covariance: Array) -> Array:
    return np.sqrt(np.maximum(((matrix @ covariance) * matrix).sum(axis=1), 0.0))


def with_errors(
    quantity: Property, coordinates: Coordinates, position: Array, covariance: Array
) -> tuple[Array, Array]:
    value = quantity(coordinates.crystal(position))
    return value, propagated(jacobian(quantity, coordinates, position), covariance).reshape(value.shape)


def shortfall(
    coordinates: Coordinates,
    position: Array,
    tolerances: tuple[float | None, float | None] | None,
    gradient_targets: Array,
) -> Shortfall:
    """`tolerances` are of the lattice's lengths in per cent, and of the atoms' coordinates in Angstrom.

    Without them, `gradient_targets` limit the pooled error of each component of forces and stress.
    """
    if tolerances is None:
        # Deformations are dual to (forces, stress), and these axes span all that symmetry allows of either.
        atoms = len(coordinates.reference)
        dual = coordinates.axes.T * np.concatenate([np.ones(3 * atoms + 3), np.full(3, 0.5)])[:, None]
        matrix = (
            dual @ np.linalg.inv(coordinates.gradient_matrix(position) @ dual) / gradient_targets[:, None]
        )
        return lambda _, gradient: float(propagated(matrix, gradient).max())
    lattice, atomic = (tolerance or np.inf for tolerance in tolerances)
    cell = coordinates.crystal(position).cell * BOHR_IN_ANGSTROM

    def in_tolerances(crystal: Crystal) -> Array:
        lengths = 100 * np.log(np.linalg.norm(crystal.cell, axis=1))
        return np.concatenate([lengths / lattice, (crystal.fractional @ cell).ravel() / atomic])

    matrix = jacobian(in_tolerances, coordinates, position)
    return lambda covariance, _: float(propagated(matrix, covariance).max())
