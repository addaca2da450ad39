"""How far one descent has got. It is all that a restart file holds."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np
from ase import Atoms

from pwafqmc.crystal.cell import Crystal
from pwafqmc.descent.freedom import FilteredCoordinates, Freedom
from pwafqmc.optimize.averaging import Average, Measurement
from pwafqmc.optimize.convergence import judge, soap_between
from pwafqmc.optimize.fssd import Point, default_first_step, descend
from pwafqmc.optimize.smooth import TYPICAL_STIFFNESS
from pwafqmc.runs import storage
from pwafqmc.settings.schema import RelaxSettings
from pwafqmc.support.arrays import Array
from pwafqmc.support.errors import InputError
from pwafqmc.support.units import BOHR_IN_ANGSTROM

_HISTORY = 60
_SAME_PLACE = 1e-6  # Angstrom, which allows for the rounding in a text file
_SAME_FORCE = 4.0  # standard errors


@dataclass(eq=False)
class Descent:
    freedom: Freedom
    reference: Crystal
    axes: Array
    point: Point  # where the atoms are
    latest: Measurement | None = None  # at that point
    history: tuple[Measurement, ...] = ()  # before it
    average: Average | None = None
    settled: bool = False  # the point is the average of a stage that may be the last

    @classmethod
    def opening(cls, freedom: Freedom, reference: Crystal, step: float | None, longest: float) -> "Descent":
        """The lengths are in Angstrom."""
        axes = freedom.axes(reference)
        length = min(step or default_first_step(len(axes)) * BOHR_IN_ANGSTROM, longest) / BOHR_IN_ANGSTROM
        point = Point.opening(np.zeros(len(axes)), 0, length)
        return cls(freedom, reference, axes, point, settled=not len(axes))

    @classmethod
    def load(cls, path: Path) -> "Descent":
        try:
            return storage.load(path, cls)
        except (InputError, TypeError):
            raise InputError(
                f"{path}: cannot be read as a restart file of FSSD: delete it, or give `restart` another name"
            ) from None

    def save(self, path: Path) -> None:
        storage.save(path, self, {})

    @cached_property
    def coordinates(self) -> FilteredCoordinates:
        return FilteredCoordinates(self.reference, self.axes, self.freedom)

    def has_placed(self, atoms: Atoms) -> bool:
        """Whether the atoms are at its point, wrapped into their cell or not."""
        crystal = self.coordinates.crystal(self.point.position)
        if tuple(atoms.symbols) != crystal.symbols:
            return False
        cell = crystal.cell * BOHR_IN_ANGSTROM
        offsets = atoms.positions @ np.linalg.inv(cell) - crystal.fractional
        offsets -= np.round(offsets) * atoms.pbc
        given = atoms.cell.array.any(axis=1)
        return bool(np.abs([*offsets @ cell, *(atoms.cell.array - cell)[given]]).max() < _SAME_PLACE)

    def agrees_with(self, repeated: Measurement) -> bool:
        """Whether the forces at its point are still the same, within their noise or a tenth of a step."""
        assert self.latest
        noise = np.sqrt(np.trace(self.latest.covariance + repeated.covariance))
        allowed = _SAME_FORCE * noise + 0.1 * TYPICAL_STIFFNESS * self.point.step_length
        return bool(np.linalg.norm(repeated.gradient - self.latest.gradient) <= allowed)

    def advance(self, settings: RelaxSettings, longest: float) -> None:
        """To the next point, which is at most `longest` away, in Angstrom."""
        assert self.latest
        self.history = (*self.history, self.latest)[-max(_HISTORY, 2 * len(self.axes) + 2) :]
        verdict = judge(
            self.history,
            descend(self.point, self.latest.gradient),
            settings.stages,
            settings.averaging_steps,
            partial(soap_between, self.coordinates),
        )
        move = verdict.next_point.position - self.point.position
        excess = max(float(np.linalg.norm(move)) * BOHR_IN_ANGSTROM / longest, 1.0)
        self.point = replace(verdict.next_point, position=self.point.position + move / excess)
        self.latest = None
        self.average = verdict.average
        self.settled = verdict.converged and excess == 1
