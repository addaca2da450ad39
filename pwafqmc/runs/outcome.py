"""The structure that a relaxation has found, with error bars, and its symmetry at that resolution."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from ase.geometry import cell_to_cellpar

from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.symmetry import (
    EXACT,
    SpaceGroup,
    conventional_basis,
    find_space_group,
    idealised,
    symmetriser,
)
from pwafqmc.method.terms.term import Uncertainty
from pwafqmc.optimize.coordinates import Coordinates
from pwafqmc.optimize.holding import LATTICE_NAMES
from pwafqmc.optimize.precision import Property, with_errors
from pwafqmc.runs.budget import budget
from pwafqmc.runs.records import Run
from pwafqmc.support.arrays import Array
from pwafqmc.support.units import BOHR_IN_ANGSTROM

# The tolerance for symmetry, in Angstrom, follows the error bars within these bounds.
_TIGHTEST, _LOOSEST = 1e-3, 0.1


@dataclass(frozen=True, eq=False)
class Outcome:
    coordinates: Coordinates
    position: Array
    covariance: Array
    settled: bool = True  # an unfinished run's error bars are no ground for a higher symmetry
    sources: Mapping[str, Uncertainty] = field(default_factory=dict)  # of systematic error
    basis: Array | None = None  # results are given with the user's vectors

    @classmethod
    def of(cls, run: Run, converged: bool) -> "Outcome":
        if not (steps := run.finished_steps()):
            return cls(run.setup.coordinates, np.zeros(0), np.zeros((0, 0)), basis=run.setup.basis)
        average = run.check(steps).average
        found = cls(
            run.setup.coordinates, average.position, average.covariance, converged, basis=run.setup.basis
        )
        averaged = [run.step(steps - back) for back in reversed(range(average.steps))]
        ideal = idealised(found.worked, found.symmetry_tolerance)
        kept = symmetriser(ideal, find_space_group(ideal))
        return replace(found, sources=budget(run, average.position, averaged, kept))

    def at(self, position: Array) -> "Outcome":
        """Another structure in the same coordinates, without error bars."""
        return Outcome(self.coordinates, position, 0 * self.covariance, basis=self.basis)

    @cached_property
    def worked(self) -> Crystal:
        return self.coordinates.crystal(self.position)

    @cached_property
    def crystal(self) -> Crystal:
        return self.worked.bare.in_basis(self.basis)

    def measure(self, quantity: Property) -> tuple[Array, Array]:
        return self._with_errors(quantity, self.covariance)

    def _with_errors(self, quantity: Property, covariance: Array) -> tuple[Array, Array]:
        return with_errors(
            lambda crystal: quantity(crystal.in_basis(self.basis)),
            self.coordinates,
            self.position,
            covariance,
        )

    def systematic_error(self, quantity: Property) -> Array:
        covariance = sum((source.covariance for source in self.sources.values()), 0 * self.covariance)
        return self._with_errors(quantity, covariance)[1]

    def described(self, quantity: Property) -> list[dict[str, float]]:
        rows = zip(*map(_tidy, (*self.measure(quantity), self.systematic_error(quantity))), strict=True)
        return [dict(zip(("value", "error", "systematic_error"), row, strict=True)) for row in rows]

    @cached_property
    def symmetry_tolerance(self) -> float:
        """In Bohr: three standard errors of the distance between an atom and another's image."""
        cell = self.worked.cell
        errors = with_errors(
            lambda crystal: np.vstack([crystal.cell, 2 * crystal.fractional @ cell]),
            self.coordinates,
            self.position,
            self.covariance,
        )[1]
        tolerance = 3 * np.sqrt(2) * np.linalg.norm(errors, axis=1).max() * self.settled
        return float(np.clip(tolerance * BOHR_IN_ANGSTROM, _TIGHTEST, _LOOSEST)) / BOHR_IN_ANGSTROM

    @cached_property
    def group(self) -> SpaceGroup:
        return find_space_group(self.crystal, self.symmetry_tolerance)

    @cached_property
    def symmetrised(self) -> Crystal:
        return idealised(self.crystal, self.symmetry_tolerance)

    @property
    def drawn_cell(self) -> Array:
        """The standard cell in the vectors that were worked in, or those if it is no multiple of them."""
        matrix = conventional_basis(self.worked.bare, self.symmetry_tolerance)
        return np.rint(matrix if np.allclose(matrix, np.rint(matrix)) else np.eye(3)).astype(int)

    def lattice(self) -> dict[str, Any]:
        """Of the cell that was relaxed, in Angstrom and degrees."""
        return _named(self.described(lambda crystal: cell_to_cellpar(crystal.cell * BOHR_IN_ANGSTROM)))

    def conventional_lattice(self, like: "Outcome | None" = None) -> dict[str, Any]:
        """Of the standard cell of this space group, or of another outcome's, averaged over that group."""
        like = like or self
        basis, rotations = conventional_basis(like.symmetrised, EXACT), like.group.rotations

        def parameters(crystal: Crystal) -> Array:
            metric = (rotations.swapaxes(1, 2) @ crystal.cell @ crystal.cell.T @ rotations).mean(axis=0)
            return np.asarray(
                cell_to_cellpar(np.linalg.cholesky(basis @ metric @ basis.T) * BOHR_IN_ANGSTROM)
            )

        return _named(self.described(parameters))

    def positions(self) -> list[dict[str, Any]]:
        cell = self.crystal.cell * BOHR_IN_ANGSTROM

        def fractional(crystal: Crystal) -> Array:
            return crystal.fractional

        def cartesian(crystal: Crystal) -> Array:
            return crystal.fractional @ cell

        columns = {
            "fractional": self.crystal.fractional,
            "error": self.measure(fractional)[1],
            "error_angstrom": self.measure(cartesian)[1],
            "systematic_error": self.systematic_error(fractional),
            "systematic_error_angstrom": self.systematic_error(cartesian),
        }
        return [
            {"element": symbol, **{key: _tidy(rows[atom]) for key, rows in columns.items()}}
            for atom, symbol in enumerate(self.crystal.symbols)
        ]


def _tidy(values: Array) -> Any:
    """Rounding makes what symmetry fixes come out exact."""
    return (np.round(values, 8) + 0.0).tolist()


def _named(entries: list[dict[str, float]]) -> dict[str, Any]:
    return dict(zip(LATTICE_NAMES, entries, strict=True))
