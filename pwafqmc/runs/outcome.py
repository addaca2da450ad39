"""The structure that a relaxation has found, with error bars, and the symmetry that they allow."""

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
    standard_setting,
    symmetriser,
)
from pwafqmc.method.terms.term import Uncertainty
from pwafqmc.optimize.coordinates import Coordinates
from pwafqmc.optimize.holding import LATTICE_NAMES
from pwafqmc.optimize.precision import Property, with_errors
from pwafqmc.optimize.space_group import Symmetry, exact_symmetry, highest_symmetry, holding_distance
from pwafqmc.runs.budget import budget
from pwafqmc.runs.records import Run
from pwafqmc.support.arrays import Array
from pwafqmc.support.units import BOHR_IN_ANGSTROM


@dataclass(frozen=True, eq=False)
class Outcome:
    coordinates: Coordinates
    position: Array
    covariance: Array
    settled: bool = True  # an unfinished run's error bars are no ground for a higher symmetry
    sources: Mapping[str, Uncertainty] = field(default_factory=dict)  # of systematic error
    basis: Array | None = None  # results are given with the user's vectors
    samples: float = np.inf  # the independent blocks behind the covariance

    @classmethod
    def of(cls, run: Run, converged: bool) -> "Outcome":
        if not (steps := run.finished_steps()):
            return cls(run.setup.coordinates, np.zeros(0), np.zeros((0, 0)), basis=run.setup.basis)
        average = run.check(steps).average
        averaged = [run.step(steps - back) for back in reversed(range(average.steps))]
        # A pooled step counts the blocks of those before it.
        counted = averaged[-1:] if averaged[-1].residuals else averaged
        blocks = sum(step.evaluation.independent_blocks for step in counted)
        found = cls(run.setup.coordinates, average.position, average.covariance, converged, samples=blocks)
        ideal = found.symmetrised_worked
        sources = budget(run, average.position, averaged, symmetriser(ideal, find_space_group(ideal)))
        return replace(found, sources=sources, basis=run.setup.basis)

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
    def symmetry(self) -> Symmetry:
        if not self.settled:
            return exact_symmetry(self.worked)
        return highest_symmetry(self.coordinates, self.position, self.covariance, self.samples)

    @cached_property
    def symmetrised_worked(self) -> Crystal:
        """With the moments and constraints, which may keep only a part of the atoms' group."""
        return replace(self.symmetry.impose(self.worked), moments=self.worked.moments, free=self.worked.free)

    @cached_property
    def symmetrised(self) -> Crystal:
        return self.symmetrised_worked.bare.in_basis(self.basis)

    @cached_property
    def group(self) -> SpaceGroup:
        return find_space_group(self.symmetrised)

    @property
    def symmetry_tolerance(self) -> float:
        return holding_distance(self.worked.bare, self.symmetrised_worked.bare)

    @property
    def drawn_cell(self) -> Array:
        """The standard cell in the vectors that were worked in, or those if it is no multiple of them."""
        matrix = conventional_basis(self.symmetrised_worked.bare, EXACT)
        return np.rint(matrix if np.allclose(matrix, np.rint(matrix)) else np.eye(3)).astype(int)

    def lattice(self) -> dict[str, Any]:
        """Of the cell that was relaxed, in Angstrom and degrees."""
        return _named(self.described(lambda crystal: cell_to_cellpar(crystal.cell * BOHR_IN_ANGSTROM)))

    def conventional_lattice(self, like: "Outcome | None" = None) -> dict[str, Any]:
        """Of the standard cell of this space group, or of another outcome's, averaged over that group."""
        setting = standard_setting((like or self).symmetrised)

        def parameters(crystal: Crystal) -> Array:
            images = setting.rotations.swapaxes(1, 2) @ np.linalg.solve(setting.matrix.T, crystal.cell)
            metric = (images @ images.swapaxes(1, 2)).mean(axis=0)
            return np.asarray(cell_to_cellpar(np.linalg.cholesky(metric) * BOHR_IN_ANGSTROM))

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
