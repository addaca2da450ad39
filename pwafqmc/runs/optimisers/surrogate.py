"""The DFT-guided optimiser, applied to a stored run."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pwafqmc.method.targets import Targets
from pwafqmc.optimize import surrogate
from pwafqmc.optimize.averaging import Measurement
from pwafqmc.optimize.convergence import Verdict
from pwafqmc.optimize.fssd import STAGE_RATIO, Point
from pwafqmc.optimize.surrogate import Proposal
from pwafqmc.runs.optimisers.base import Optimiser, rough
from pwafqmc.runs.records import Check, Run, Setup, Step
from pwafqmc.runs.reference import ReferenceSurface
from pwafqmc.runs.tasks import read_reference
from pwafqmc.support.arrays import Array


class Surrogate(Optimiser):
    dense_runs_per_step = 3
    takes_many_steps = False

    def typical_targets(self, setup: Setup) -> list[Targets]:
        return [self.pooled_targets(setup).scaled(STAGE_RATIO**power) for power in (1, 0.5, 0)]

    def needs_minimum(self, run: Run, step: int) -> bool:
        return True

    def first_position(self, run: Run) -> Array:
        return run.minimum().position

    def targets(self, run: Run, step: int, point: Point) -> Targets:
        if step == 1:
            return rough(self.pooled_targets(run.setup).scaled(STAGE_RATIO))
        last, hessian = run.step(step - 1), run.minimum().hessian
        fitted = _fitted(last)
        factor = surrogate.tightening(
            fitted, last.measurement, hessian, self.shortfall(run.setup, fitted.average.position)
        )
        # Errors that symmetry makes zero are no target.
        force, stress = (error * factor if error > 1e-8 else None for error in run.check(step - 1).errors)
        return self.targets_within(force, stress)

    def propose(
        self, run: Run, step: int, point: Point, measurement: Measurement, threads: int
    ) -> tuple[Point, Proposal]:
        history = [*(taken.measurement for taken in self.recent_steps(run, step - 1)), measurement]
        surface = ReferenceSurface(
            run.setup, threads, read_reference(run.setup.scheme, run.step_folder(step))
        )
        fitted = surrogate.propose(history, surface, run.minimum().hessian)
        return replace(point, position=fitted.average.position), fitted

    def judge(self, run: Run, step: int, recent: Sequence[Step]) -> tuple[Verdict, Targets]:
        last = recent[-1]
        converged = self._has_converged(run.setup, last)
        return Verdict(last.proposal, _fitted(last).average, False, converged, np.nan, np.nan), last.targets

    def is_converged(self, run: Run, check: Check) -> bool:
        return self._has_converged(run.setup, run.step(check.step))

    def seconds_left(self, run: Run, check: Check) -> float:
        fitted = _fitted(run.step(check.step))
        factor = self.shortfall(run.setup, fitted.average.position)(
            fitted.average.noise, fitted.gradient_covariance
        )
        # A walk costs more by the square of its tighter targets.
        walk = min(check.walk_seconds * max(factor, 1.0) ** 2, self.settings.max_seconds or np.inf)
        return 1.3 * (check.step_seconds + max(walk - check.walk_seconds, 0.0))

    def describe_stage(self, stage: int) -> str:
        return ""

    def _has_converged(self, setup: Setup, step: Step) -> bool:
        return surrogate.has_converged(_fitted(step), self.shortfall(setup, _fitted(step).average.position))


def _fitted(step: Step) -> Proposal:
    assert step.surrogate
    return step.surrogate
