"""FSSD x SET as an ASE optimiser. `docs/python.md` describes its use."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
from ase.filters import StrainFilter
from ase.geometry import cell_to_cellpar
from ase.optimize.optimize import OptimizableAtoms, Optimizer
from ase.parallel import world

from pwafqmc.descent.freedom import Freedom, as_crystal, atoms_within, usual_relax
from pwafqmc.descent.state import Descent
from pwafqmc.optimize.averaging import Measurement
from pwafqmc.optimize.coordinates import Coordinates
from pwafqmc.optimize.fssd import Point, noise_factor
from pwafqmc.optimize.precision import with_errors
from pwafqmc.settings.schema import RelaxSettings
from pwafqmc.support.arrays import ATOMS, STRAIN, Array
from pwafqmc.support.errors import InputError
from pwafqmc.support.units import BOHR_IN_ANGSTROM, FORCE_IN_EV_PER_ANGSTROM, STRESS_IN_EV_PER_ANGSTROM3

_REPEATS = 5  # at the start of a stage, to measure the noise of a calculator that states none
_ROUNDING = 1e-8  # eV/Angstrom: a force or a noise below this is none
_OPTIONS_OF_ASE = ("loginterval", "master", "comm")


class FSSD(Optimizer):
    """Fixed step-size descent in stages, for forces with noise: `FSSD(atoms, relax="all").run()`.

    As in ASE, plain atoms keep their cell, and a cell filter around them releases it. A run leaves the atoms
    at the averaged minimum, with its statistical error bars in `errors`.
    """

    def __init__(
        self,
        atoms: Any,
        restart: str | os.PathLike[str] | None = None,
        logfile: Any = "-",
        trajectory: Any = None,
        append_trajectory: bool = False,
        maxstep: float | None = None,
        *,
        relax: str | None = None,
        symmetry: bool = False,
        stages: int = 2,
        step_size: float | None = None,
        averaging_steps: int = 8,
        **options: Any,
    ) -> None:
        if unknown := [name for name in options if name not in _OPTIONS_OF_ASE]:
            raise InputError(
                f"{unknown[0]}: is no option of FSSD; its steps are set by `step_size`, `maxstep`, `stages` "
                "and `averaging_steps`"
            )
        if maxstep is not None and not (isinstance(maxstep, Real) and maxstep > 0):
            raise InputError(f"maxstep: needs a positive length in Angstrom, not {maxstep!r}")
        # ASE's basin hopping hands over its atoms in this wrapper.
        self._subject = atoms.atoms if isinstance(atoms, OptimizableAtoms) else atoms
        self._atoms = atoms_within(self._subject)
        chosen = {"stages": stages, "step_size": step_size, "averaging_steps": averaging_steps}
        self._settings = RelaxSettings.checked(
            {**chosen, "relax": relax or usual_relax(self._subject), "symmetry": symmetry}
        )
        if self._settings.relax == "none":
            raise InputError("relax: `none` leaves nothing for an optimiser to do")
        self.maxstep = maxstep
        # Bad input is refused before ASE empties the trajectory.
        self.initialize()
        saved = Descent.load(Path(restart)) if restart and os.path.exists(restart) else None
        files = {"logfile": logfile, "trajectory": trajectory, "append_trajectory": append_trajectory}
        super().__init__(self._atoms, **files, **options)
        self.restart = Path(restart) if restart else None
        self._descent: Descent = saved or self._descent
        self._writes = options.get("comm", world).rank == 0
        self._appends = append_trajectory
        self._calculator = self._atoms.calc

    @property
    def errors(self) -> dict[str, Array]:
        """Of the `positions` in Angstrom at the final cell, and of the `cell`'s lengths and angles."""
        if not (average := self._descent.average):
            raise InputError("there are no error bars before the first step")
        spread = partial(
            with_errors,
            coordinates=self._coordinates,
            position=average.position,
            covariance=average.covariance,
        )
        cell = self._coordinates.crystal(average.position).cell * BOHR_IN_ANGSTROM
        return {
            "positions": spread(lambda crystal: crystal.fractional @ cell)[1],
            "cell": spread(lambda crystal: cell_to_cellpar(crystal.cell * BOHR_IN_ANGSTROM))[1],
        }

    def initialize(self) -> None:
        """Forgets every step, and begins where the atoms are."""
        crystal = as_crystal(self._atoms)
        freedom = Freedom.of(self._subject, self._settings.relax, self._settings.symmetry, crystal.cell)
        self._descent = Descent.opening(freedom, crystal, self._settings.step_size, self.maxstep or np.inf)
        self._noise: dict[int, Array] = {}  # by stage

    def run(self, fmax: float | None = 0.05, steps: int = 200) -> bool:  # type: ignore[override]
        """Whether it converged. Stages are added until no force exceeds `fmax` by more than its noise."""
        return [*self.irun(fmax, steps)][-1]

    def irun(self, fmax: float | None = 0.05, steps: int = 200) -> Iterator[bool]:  # type: ignore[override]
        if fmax is not None and not (isinstance(fmax, Real) and fmax >= 0):
            raise InputError(f"fmax: needs a force in eV/Angstrom, or 0 to take every step, not {fmax!r}")
        if not isinstance(steps, Real):
            raise InputError(f"steps: needs a number, not {steps!r}")
        self.fmax = fmax
        self.max_steps = self.nsteps + steps
        self._catch_up(repeat=True)
        if self.nsteps == 0:
            self.log()
            # A restarted run has already written this frame.
            if not (self._appends and self._descent.history):
                self.call_observers()
        yield (converged := self.converged())
        while not converged and self.nsteps < self.max_steps:
            self.step()
            self.nsteps += 1
            self.log()
            self.call_observers()
            yield (converged := self.converged())

    def converged(self, *_: Any, **__: Any) -> bool:
        if self.fmax == 0 or not self._descent.latest or not self._is_current():
            return False
        largest, noise = self._largest_force(self._descent.latest)
        # Forces with no noise need no average, so a run that is out of steps is judged as ASE does.
        exact = noise < _ROUNDING and self.fmax is not None and self.nsteps >= self.max_steps
        return (self._descent.settled or exact) and largest <= (self.fmax or np.inf) + 3 * noise

    def step(self, *_: Any, **__: Any) -> None:
        """Moves the atoms, and measures there. They stay at a minimum that noise allows no one to improve."""
        largest, noise = self._largest_force(self._catch_up(repeat=False))
        if not self._descent.settled or largest > 3 * noise + _ROUNDING:
            self._descent.advance(self._settings, self.maxstep or np.inf)
            self._keep(self._measure_here())

    def log(self, *_: Any, **__: Any) -> None:
        if self.logfile is not None and (latest := self._descent.latest):
            largest, noise = self._largest_force(latest)
            stage = "the average" if self._descent.settled else f"stage {latest.stage + 1}"
            self.logfile.write(
                f"FSSD: {self.nsteps:3d}  {stage:<12} largest force {largest:.4f} +- {noise:.4f} eV/A\n"
            )

    def replay_trajectory(self, traj: Any) -> None:
        raise InputError("FSSD cannot learn from a trajectory: use `restart` to continue a run")

    @property
    def _coordinates(self) -> Coordinates:
        return self._descent.coordinates

    def _is_current(self) -> bool:
        """Whether the atoms, their constraints and their filter are as the last step left them."""
        descent, settings = self._descent, self._settings
        return descent.has_placed(self._atoms) and descent.freedom == Freedom.of(
            self._subject, settings.relax, settings.symmetry, descent.reference.cell
        )

    def _catch_up(self, repeat: bool) -> Measurement:
        """The measurement where the atoms are. After any change that moves the minimum, it begins anew."""
        if not self._is_current():
            self.initialize()
        if self._atoms.calc is not self._calculator:
            self._calculator = self._atoms.calc
            self._noise = {}
            repeat = True
        if self._descent.latest and not repeat:
            return self._descent.latest
        measurement = self._measure_here()
        if self._descent.latest and not self._descent.agrees_with(measurement):
            self.initialize()
            measurement = self._measure_here()
        self._keep(measurement)
        return measurement

    def _measure_here(self) -> Measurement:
        point = self._descent.point
        with self._aiming_at(noise_factor(point.stage, self._settings.stages)):
            measurement = self._measure(point)
        if not np.isfinite(measurement.gradient).all():
            raise InputError("the calculator gave forces or a stress that are not finite")
        if isinstance(self._subject, StrainFilter):
            # It does not read its strain from the cell, so the next optimiser would undo this one's work.
            self._subject.origcell = self._atoms.get_cell()
            self._subject.strain[:] = 0
        return measurement

    def _keep(self, measurement: Measurement) -> None:
        self._descent.latest = measurement
        if self.restart and self._writes:
            self._descent.save(Path(self.restart))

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
            reference = (
                gradient
                if evaluation.reference is None
                else gradient + matrix @ (evaluation.reference - evaluation.corrected)[1:]
            )
            return replace(
                measured, covariance=matrix @ evaluation.covariance[1:, 1:] @ matrix.T, reference=reference
            )
        results = getattr(calculator, "results", {})
        if "forces_error" in results:
            errors = self._in_atomic_units(results["forces_error"], results.get("stress_error", 0.0))
            return replace(measured, covariance=matrix * errors**2 @ matrix.T)
        if point.stage not in self._noise:
            self._noise[point.stage] = self._scatter()
        return replace(measured, covariance=matrix * self._noise[point.stage] ** 2 @ matrix.T)

    def _derivatives(self) -> Array:
        stress = np.zeros(6)
        if self._settings.relax != "atoms":
            ideal_gas = getattr(self._subject, "include_ideal_gas", False)
            stress = self._atoms.get_stress(apply_constraint=False, include_ideal_gas=ideal_gas)
        pressure = self._descent.freedom.pressure * np.repeat([1, 0], 3)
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
        return np.sqrt(
            np.repeat([variances[ATOMS].mean(), variances[STRAIN].mean()], [len(variances) - 6, 6])
        )

    def _largest_force(self, measurement: Measurement) -> tuple[float, float]:
        """With its noise, in eV/Angstrom. A strain counts by the length that it is scaled to."""
        axes = self._coordinates.axes
        strains = np.linalg.norm(axes[:, STRAIN], axis=0) > 1e-12
        length = np.sqrt(len(self._atoms)) * self._coordinates.reference.spacing / 3
        rows = np.hstack([axes[:, ATOMS], axes[:, STRAIN] * length * strains]).T * FORCE_IN_EV_PER_ANGSTROM
        forces = np.linalg.norm((rows @ measurement.gradient).reshape(-1, 3), axis=1)
        variances = np.einsum("ij,jk,ik->i", rows, measurement.covariance, rows).reshape(-1, 3).sum(axis=1)
        return float(forces.max()), float(np.sqrt(variances.max()))
