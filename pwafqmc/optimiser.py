"""FSSD x SET as an ASE optimiser. `docs/settings.md` describes its use."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from ase import Atoms
from ase.constraints import FixSymmetry
from ase.filters import StrainFilter, UnitCellFilter
from ase.geometry import cell_to_cellpar
from ase.optimize.optimize import Optimizer
from scipy.linalg import block_diag

from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.constraints import free_directions
from pwafqmc.crystal.symmetry import SpaceGroup, find_space_group, symmetriser
from pwafqmc.method.settings import RelaxSettings
from pwafqmc.optimize.averaging import Average, Measurement
from pwafqmc.optimize.convergence import judge, soap_between
from pwafqmc.optimize.coordinates import Coordinates
from pwafqmc.optimize.fssd import Point, default_first_step, descend, noise_factor
from pwafqmc.optimize.precision import with_errors
from pwafqmc.support.arrays import Array
from pwafqmc.support.errors import InputError
from pwafqmc.support.units import BOHR_IN_ANGSTROM, FORCE_IN_EV_PER_ANGSTROM, STRESS_IN_EV_PER_ANGSTROM3

_REPEATS = 5  # at the start of a stage, to measure the noise of a calculator that states none
_HISTORY = 60


class FSSD(Optimizer):
    """Fixed step-size descent in stages, for forces with noise: `FSSD(atoms, relax="all").run()`.

    As in ASE, plain atoms keep their cell, and a cell filter around them releases it. A run leaves the atoms
    at the averaged minimum, with its statistical error bars in `errors`.
    """

    def __init__(
        self,
        atoms: Any,
        *,
        relax: str | None = None,
        symmetry: bool = False,
        stages: int = 2,
        step_size: float | None = None,
        averaging_steps: int = 8,
        logfile: Any = "-",
        trajectory: Any = None,
        **options: Any,
    ) -> None:
        if not isinstance(atoms, Atoms | UnitCellFilter | StrainFilter):
            raise InputError("FSSD takes atoms, or a cell filter or strain filter around them")
        self._filter = None if isinstance(atoms, Atoms) else atoms
        usual = "atoms" if self._filter is None else "cell" if isinstance(atoms, StrainFilter) else "all"
        chosen = {"stages": stages, "step_size": step_size, "averaging_steps": averaging_steps}
        self._settings = RelaxSettings.checked({**chosen, "relax": relax or usual, "symmetry": symmetry})
        if self._settings.relax == "none":
            raise InputError("relax: `none` leaves nothing for an optimiser to do")
        self._atoms: Atoms = atoms if isinstance(atoms, Atoms) else atoms.atoms
        super().__init__(self._atoms, logfile=logfile, trajectory=trajectory, **options)
        self._coordinates = self._allowed()
        length = step_size / BOHR_IN_ANGSTROM if step_size else default_first_step(len(self._coordinates))
        self._point = Point.opening(np.zeros(len(self._coordinates)), 0, length)
        self._history: list[Measurement] = []
        self._average: Average | None = None
        self._settled = self._done = False
        self._fmax = np.inf
        self._noise: dict[int, Array] = {}  # by stage

    @property
    def errors(self) -> dict[str, Array]:
        """Of the `positions` in Angstrom at the final cell, and of the `cell`'s lengths and angles."""
        if not self._average:
            raise InputError("there are no error bars before the first step")
        spread = partial(
            with_errors,
            coordinates=self._coordinates,
            position=self._average.position,
            covariance=self._average.covariance,
        )
        cell = self._coordinates.crystal(self._average.position).cell * BOHR_IN_ANGSTROM
        return {
            "positions": spread(lambda crystal: crystal.fractional @ cell)[1],
            "cell": spread(lambda crystal: cell_to_cellpar(crystal.cell * BOHR_IN_ANGSTROM))[1],
        }

    def run(self, fmax: float | None = 0.05, steps: int = 200) -> bool:  # type: ignore[override]
        """Whether it converged. Stages are added until no force exceeds `fmax` by more than its noise."""
        return [*self.irun(fmax, steps)][-1]

    def irun(self, fmax: float | None = 0.05, steps: int = 200) -> Iterator[bool]:  # type: ignore[override]
        self._fmax, self.max_steps, self._done = (
            fmax or np.inf,
            self.nsteps + steps,
            not len(self._coordinates),
        )
        yield self._done
        while not self._done and self.nsteps < self.max_steps:
            self.step()
            self.nsteps += 1
            yield self._done

    def converged(self, *_: Any, **__: Any) -> bool:
        return self._done

    def step(self, *_: Any, **__: Any) -> None:
        """Measures at one point, where the atoms then stay."""
        point, settings = self._point, self._settings
        with self._aiming_at(noise_factor(point.stage, settings.stages)):
            measurement = self._measure(point)
            self._describe(measurement)
            self.call_observers()
        largest, noise = self._largest_force(measurement)
        self._done = self._settled and largest <= self._fmax + 3 * noise
        if self._done:
            return
        self._history = [*self._history, measurement][-max(_HISTORY, 2 * len(point.position) + 2) :]
        proposal, distances = descend(point, measurement.gradient), partial(soap_between, self._coordinates)
        verdict = judge(self._history, proposal, settings.stages, settings.averaging_steps, distances)
        self._point, self._average, self._settled = verdict.next_point, verdict.average, verdict.converged

    def _allowed(self) -> Coordinates:
        atoms, settings = self._atoms.copy(), self._settings
        symmetric = settings.symmetry or any(isinstance(c, FixSymmetry) for c in atoms.constraints)
        atoms.set_constraint([c for c in atoms.constraints if not isinstance(c, FixSymmetry)])
        if atoms.cell.rank < 3:
            if settings.relax != "atoms":
                raise InputError("the atoms have no cell to relax")
            atoms.cell = np.diag(np.ptp(atoms.positions, axis=0) + 5)
        place = atoms.cell.array / BOHR_IN_ANGSTROM, atoms.get_scaled_positions(wrap=False)
        crystal = Crystal(tuple(atoms.symbols), *place, free=free_directions(atoms))
        strains = np.diag(np.array(self._strain_mask(), dtype=float))
        volume = np.pad(np.full((3, 3), 1 / 3), (0, 3))
        if getattr(self._filter, "constant_volume", False):
            raise InputError("FSSD cannot hold the volume")
        strains = volume if getattr(self._filter, "hydrostatic_strain", False) else strains
        allowed = symmetriser(crystal, find_space_group(crystal) if symmetric else SpaceGroup.trivial())
        limited = block_diag(np.eye(3 * len(crystal)), strains)
        return Coordinates.allowed(
            crystal, np.linalg.matrix_power(limited @ allowed @ limited, 64), settings.relax
        )

    def _strain_mask(self) -> Array:
        mask = np.asarray(getattr(self._filter, "mask", np.ones(6)))
        return mask if mask.ndim == 1 else mask[[0, 1, 2, 1, 0, 0], [0, 1, 2, 2, 2, 1]]

    @contextmanager
    def _aiming_at(self, factor: float) -> Iterator[None]:
        """Our own calculator's error targets are loosened in the early stages, and for what is held."""
        calculator = self._atoms.calc
        if not hasattr(calculator, "_loosening"):
            yield
            return
        calculator._loosening = factor, self._settings.relax
        try:
            yield
        finally:
            calculator._loosening = None

    def _measure(self, point: Point) -> Measurement:
        crystal, calculator = self._coordinates.crystal(point.position), self._atoms.calc
        if self._settings.relax != "atoms":
            self._atoms.cell = crystal.cell * BOHR_IN_ANGSTROM
        self._atoms.positions = crystal.positions * BOHR_IN_ANGSTROM
        matrix = self._coordinates.gradient_matrix(point.position)
        gradient = matrix @ self._derivatives()
        measured = Measurement(point.position, gradient, np.zeros(0), gradient, point.stage)
        if evaluation := getattr(calculator, "_evaluation", None):
            guide = (
                gradient
                if evaluation.reference is None
                else gradient + matrix @ (evaluation.reference - evaluation.corrected)[1:]
            )
            return replace(
                measured, covariance=matrix @ evaluation.covariance[1:, 1:] @ matrix.T, guide=guide
            )
        results = getattr(calculator, "results", {})
        if "forces_error" in results:
            errors = self._in_atomic_units(results["forces_error"], results.get("stress_error", 0.0))
            return replace(measured, covariance=matrix * errors**2 @ matrix.T)
        if point.stage not in self._noise:
            self._noise[point.stage] = self._scatter()
        return replace(measured, covariance=matrix * self._noise[point.stage] ** 2 @ matrix.T)

    def _derivatives(self) -> Array:
        stress = (
            np.zeros(6) if self._settings.relax == "atoms" else self._atoms.get_stress(apply_constraint=False)
        )
        pressure = getattr(self._filter, "scalar_pressure", 0.0) * np.repeat([1, 0], 3)
        return self._in_atomic_units(self._atoms.get_forces(apply_constraint=False), stress + pressure)

    def _in_atomic_units(self, forces: Any, stress: Any) -> Array:
        forces = np.broadcast_to(forces, (len(self._atoms), 3)) / FORCE_IN_EV_PER_ANGSTROM
        return np.append(forces, np.broadcast_to(stress, 6) / STRESS_IN_EV_PER_ANGSTROM3)

    def _scatter(self) -> Array:
        """One value for all forces, and one for all stresses."""
        rows = [self._derivatives()]
        while len(rows) < 2 or (
            len(rows) < _REPEATS and not np.allclose(rows[0], rows[1], rtol=0, atol=1e-9)
        ):
            getattr(self._atoms.calc, "results", {}).clear()
            rows.append(self._derivatives())
        variances = np.var(rows, axis=0, ddof=1)
        return np.sqrt(np.repeat([variances[:-6].mean(), variances[-6:].mean()], [len(variances) - 6, 6]))

    def _largest_force(self, measurement: Measurement) -> tuple[float, float]:
        """With its noise, in eV/Angstrom. A strain counts by the length that it is scaled to."""
        axes = self._coordinates.axes
        strains = np.linalg.norm(axes[:, -6:], axis=0) > 1e-12
        length = np.sqrt(len(self._atoms)) * self._coordinates.reference.spacing / 3
        rows = np.hstack([axes[:, :-6], axes[:, -6:] * length * strains]).T * FORCE_IN_EV_PER_ANGSTROM
        forces = np.linalg.norm((rows @ measurement.gradient).reshape(-1, 3), axis=1)
        variances = np.einsum("ij,jk,ik->i", rows, measurement.covariance, rows).reshape(-1, 3).sum(axis=1)
        return float(forces.max()), float(np.sqrt(variances.max()))

    def _describe(self, measurement: Measurement) -> None:
        if self.logfile is not None:
            largest, noise = self._largest_force(measurement)
            stage = "the average" if self._settled else f"stage {measurement.stage + 1}"
            self.logfile.write(
                f"FSSD: {self.nsteps:3d}  {stage:<12} largest force {largest:.4f} +- {noise:.4f} eV/A\n"
            )
