"""The DFT-guided optimiser, applied to a stored run."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pwafqmc.arrays import Array
from pwafqmc.evaluation import Targets
from pwafqmc.optimize import surrogate
from pwafqmc.optimize.averaging import Measurement
from pwafqmc.optimize.convergence import Verdict
from pwafqmc.optimize.fssd import STAGE_RATIO, Point
from pwafqmc.optimize.precision import shortfall
from pwafqmc.optimize.surrogate import Proposal
from pwafqmc.pipeline.guide import GuideSurface
from pwafqmc.pipeline.optimisers.base import Optimiser, rough
from pwafqmc.pipeline.records import Check, Run, Setup, Step
from pwafqmc.pipeline.tasks import read_guide

_BOND_STIFFNESS = 20.0  # eV/Angstrom^2


class Surrogate(Optimiser):
    dense_runs_per_step = 3

    def typical_targets(self, setup: Setup) -> list[Targets]:
        return [self._pooled_targets(setup).scaled(STAGE_RATIO**power) for power in (1, 0.5, 0)]

    def needs_lda_structure(self, run: Run, step: int) -> bool:
        return True

    def first_position(self, run: Run) -> Array:
        return run.lda_structure().position

    def targets(self, run: Run, step: int, point: Point) -> Targets:
        if step == 1:
            return rough(self._pooled_targets(run.setup).scaled(STAGE_RATIO))
        last, hessian = run.step(step - 1), run.lda_structure().hessian
        fitted = _fitted(last)
        factor = surrogate.tightening(fitted, last.measurement, hessian, self._shortfall(run.setup, fitted))
        # Errors that symmetry makes zero are no target.
        force, stress = (error * factor if error > 1e-8 else None for error in run.check(step - 1).errors)
        return self.targets_within(force, stress)

    def propose(
        self, run: Run, step: int, point: Point, measurement: Measurement, threads: int
    ) -> tuple[Point, Proposal]:
        history = [*(taken.measurement for taken in self.recent_steps(run, step - 1)), measurement]
        surface = GuideSurface(run.setup, threads, read_guide(run.setup.model, run.step_folder(step)))
        fitted = surrogate.propose(history, surface, run.lda_structure().hessian)
        return replace(point, position=fitted.average.position), fitted

    def judge(self, run: Run, step: int, recent: Sequence[Step]) -> tuple[Verdict, Targets]:
        last = recent[-1]
        converged = self._has_converged(run.setup, last)
        return Verdict(last.proposal, _fitted(last).average, False, converged, np.nan, np.nan), last.targets

    def is_converged(self, run: Run, check: Check) -> bool:
        return self._has_converged(run.setup, run.step(check.step))

    def seconds_left(self, run: Run, check: Check) -> float:
        fitted = _fitted(run.step(check.step))
        factor = self._shortfall(run.setup, fitted)(fitted.average.noise, fitted.gradient_covariance)
        return 1.3 * self.tighter_step_seconds(check, factor)

    def describe_stage(self, stage: int) -> str:
        return ""

    def _has_converged(self, setup: Setup, step: Step) -> bool:
        return surrogate.has_converged(_fitted(step), self._shortfall(setup, _fitted(step)))

    def _shortfall(self, setup: Setup, fitted: Proposal) -> surrogate.Shortfall:
        tolerance, goal = self.settings.tolerance, self.final_targets.goal(len(setup.crystal))
        limits = (tolerance.lattice_percent, tolerance.positions_angstrom) if tolerance else None
        return shortfall(setup.coordinates, fitted.average.position, limits, goal.errors[1:])

    def _pooled_targets(self, setup: Setup) -> Targets:
        """What the tolerance will ask for, from typical stiffnesses."""
        if not (tolerance := self.settings.tolerance):
            return self.final_targets
        # The bulk modulus roughly follows the valence density. Silicon has 98 GPa at 0.03 per Bohr^3.
        modulus = 98 * (setup.model.electrons / (setup.model.copies * setup.crystal.volume) / 0.03) ** 1.17
        force = tolerance.positions_angstrom and _BOND_STIFFNESS * tolerance.positions_angstrom
        stress = tolerance.lattice_percent and 3 * modulus * tolerance.lattice_percent / 100
        return self.targets_within(force, stress)


def _fitted(step: Step) -> Proposal:
    assert step.surrogate
    return step.surrogate
