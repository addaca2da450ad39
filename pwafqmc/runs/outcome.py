"""The structure that a relaxation has found, with error bars, and its symmetry at that resolution."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from ase.geometry import cell_to_cellpar

from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.symmetry import SpaceGroup, conventional_basis, find_space_group, idealised
from pwafqmc.optimize.coordinates import Coordinates
from pwafqmc.optimize.precision import Property, with_errors
from pwafqmc.runs.records import Run
from pwafqmc.support.arrays import Array
from pwafqmc.support.units import BOHR_IN_ANGSTROM

LATTICE_NAMES = ("a", "b", "c", "alpha", "beta", "gamma")
# The tolerance for symmetry, in Angstrom, follows the error bars within these bounds.
_TIGHTEST, _LOOSEST = 1e-3, 0.1


@dataclass(frozen=True, eq=False)
class Outcome:
    coordinates: Coordinates
    position: Array
    covariance: Array
    settled: bool = True  # an unfinished run's error bars are no ground for a higher symmetry

    @classmethod
    def of(cls, run: Run, converged: bool) -> "Outcome":
        if not (steps := run.finished_steps()):
            return cls(run.setup.coordinates, np.zeros(0), np.zeros((0, 0)))
        average = run.check(steps).average
        return cls(run.setup.coordinates, average.position, average.covariance, converged)

    @cached_property
    def crystal(self) -> Crystal:
        return self.coordinates.crystal(self.position)

    def measure(self, quantity: Property) -> tuple[Array, Array]:
        return with_errors(quantity, self.coordinates, self.position, self.covariance)

    @cached_property
    def symmetry_tolerance(self) -> float:
        """In Bohr: three standard errors of the distance between an atom and another's image."""
        cell = self.crystal.cell
        errors = self.measure(lambda crystal: np.vstack([crystal.cell, 2 * crystal.fractional @ cell]))[1]
        tolerance = 3 * np.sqrt(2) * np.linalg.norm(errors, axis=1).max() * self.settled
        return float(np.clip(tolerance * BOHR_IN_ANGSTROM, _TIGHTEST, _LOOSEST)) / BOHR_IN_ANGSTROM

    @cached_property
    def group(self) -> SpaceGroup:
        return find_space_group(self.crystal, self.symmetry_tolerance)

    @property
    def symmetrised(self) -> Crystal:
        return idealised(self.crystal, self.symmetry_tolerance)

    def lattice(self) -> dict[str, Any]:
        """Of the cell that was relaxed, in Angstrom and degrees."""
        return _named(*self.measure(lambda crystal: cell_to_cellpar(crystal.cell * BOHR_IN_ANGSTROM)))

    def conventional_lattice(self, like: "Outcome | None" = None) -> dict[str, Any]:
        """Of the standard cell of this space group, or of another outcome's, averaged over that group."""
        like = like or self
        basis, rotations = conventional_basis(like.crystal, like.symmetry_tolerance), like.group.rotations

        def parameters(crystal: Crystal) -> Array:
            metric = (rotations.swapaxes(1, 2) @ crystal.cell @ crystal.cell.T @ rotations).mean(axis=0)
            return np.asarray(
                cell_to_cellpar(np.linalg.cholesky(basis @ metric @ basis.T) * BOHR_IN_ANGSTROM)
            )

        return _named(*self.measure(parameters))

    def positions(self) -> list[dict[str, Any]]:
        fractional, errors = self.measure(lambda crystal: crystal.fractional)
        cell = self.crystal.cell * BOHR_IN_ANGSTROM
        cartesian = self.measure(lambda crystal: crystal.fractional @ cell)[1]
        rows = zip(self.crystal.symbols, fractional, errors, cartesian, strict=True)
        return [
            {"element": symbol, "fractional": _tidy(x), "error": _tidy(e), "error_angstrom": _tidy(c)}
            for symbol, x, e, c in rows
        ]


def _tidy(values: Array) -> Any:
    """Rounding makes what symmetry fixes come out exact."""
    return (np.round(values, 8) + 0.0).tolist()


def _named(values: Array, errors: Array) -> dict[str, Any]:
    rows = zip(LATTICE_NAMES, _tidy(values), _tidy(errors), strict=True)
    return {name: {"value": value, "error": error} for name, value, error in rows}
