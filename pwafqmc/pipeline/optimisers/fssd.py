"""FSSD x SET, applied to a stored run."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from pwafqmc.arrays import Array
from pwafqmc.evaluation import Targets
from pwafqmc.optimize.averaging import Measurement
from pwafqmc.optimize.convergence import Verdict, judge
from pwafqmc.optimize.coordinates import Coordinates
from pwafqmc.optimize.fssd import STAGE_RATIO, Point, descend, noise_factor
from pwafqmc.pipeline.optimisers.base import Optimiser, rough
from pwafqmc.pipeline.records import Check, Run, Setup, Step


class FSSD(Optimiser):
    dense_runs_per_step = 1

    def typical_targets(self, setup: Setup) -> list[Targets]:
        stages = range(self.settings.stages)
        return [self._of_stage(stage) for stage in stages for _ in range(self._typical_steps(setup))]

    def needs_lda_structure(self, run: Run, step: int) -> bool:
        """The last stage takes its curvature from LDA."""
        if self.settings.raw:
            return False
        return (run.check(step - 1).next_point.stage if step > 1 else 0) >= self.settings.stages - 1

    def first_position(self, run: Run) -> Array:
        return np.zeros(len(run.setup.axes))

    def targets(self, run: Run, step: int, point: Point) -> Targets:
        return self._of_stage(point.stage)

    def propose(
        self, run: Run, step: int, point: Point, measurement: Measurement, threads: int
    ) -> tuple[Point, None]:
        return descend(point, measurement.gradient), None

    def judge(self, run: Run, step: int, recent: Sequence[Step]) -> tuple[Verdict, Targets]:
        verdict = judge(
            [taken.measurement for taken in recent],
            recent[-1].proposal,
            self.settings.stages,
            self.settings.averaging_steps,
            partial(_soap, run.setup.coordinates),
            run.lda_structure() if self.needs_lda_structure(run, step) else None,
        )
        averaged = [taken.targets for taken in recent[-verdict.average.steps :]]
        return verdict, min(averaged, key=lambda targets: targets.tightening_to(recent[-1].targets))

    def is_converged(self, run: Run, check: Check) -> bool:
        return check.converged and check.targets.tightening_to(self.final_targets) > 0.999

    def seconds_left(self, run: Run, check: Check) -> float:
        pairs = zip(check.errors, (check.targets.force_error, check.targets.stress_error_gpa), strict=True)
        # The shortest walk may already be well inside its targets.
        used = max((error / target for error, target in pairs if target), default=0.0)
        steps = self._typical_steps(run.setup)
        later_stages = 1 if check.converged else self.settings.stages - 1 - check.stage
        in_stage = 0 if check.stage_converged else max(steps - check.stage_steps, 1)
        ahead = (self.tighter_step_seconds(check, used * STAGE_RATIO ** (n + 1)) for n in range(later_stages))
        return in_stage * check.step_seconds + steps * sum(ahead)

    def describe_stage(self, stage: int) -> str:
        return f"stage {stage + 1} of {max(self.settings.stages, stage + 1)}"

    def _of_stage(self, stage: int) -> Targets:
        return rough(self.final_targets.scaled(noise_factor(stage, self.settings.stages)))

    def _typical_steps(self, setup: Setup) -> int:
        """In one stage."""
        return self.settings.averaging_steps + 2 + len(setup.axes) // 6


def _soap(coordinates: Coordinates, position: Array, others: Array) -> Array:
    from pwafqmc.crystal.soap import soap_distances

    return soap_distances(coordinates.crystal(position), [coordinates.crystal(other) for other in others])
