"""FSSD x SET, applied to a stored run."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from pwafqmc.method.targets import FEWEST_WINDOWS, Targets
from pwafqmc.optimize.averaging import Average, Measurement
from pwafqmc.optimize.convergence import Verdict, judge, soap_between, suited_opening
from pwafqmc.optimize.fssd import Point, descend, noise_factor
from pwafqmc.runs.optimisers.base import Optimiser, rough
from pwafqmc.runs.records import Check, Run, Setup, Step
from pwafqmc.support.arrays import Array

_AIM = 0.9  # of the tolerance's variance, since just missing it costs more steps


class FSSD(Optimiser):
    dense_runs_per_step = 0.3
    takes_many_steps = True

    def typical_targets(self, setup: Setup) -> list[Targets]:
        counts = {stage: self._typical_steps(setup, stage) for stage in range(self.settings.stages)}
        if self._suits_the_first_step:
            counts = {0: 1, max(counts): counts[max(counts)]}
        return [self._of_stage(setup, stage) for stage, count in counts.items() for _ in range(count)]

    def needs_minimum(self, run: Run, step: int) -> bool:
        """The last stage takes its curvature from the reference DFT. A thermal term is solved there."""
        if self.settings.temperature_k is not None:
            return True
        if self.settings.raw or self.settings.starts_at_dft:
            return self.settings.starts_at_dft
        return (run.check(step - 1).next_point.stage if step > 1 else 0) >= self.settings.stages - 1

    def first_position(self, run: Run) -> Array:
        return run.minimum().position if self.settings.starts_at_dft else np.zeros(len(run.setup.axes))

    def targets(self, run: Run, step: int, point: Point) -> Targets:
        """After the first step the noise is known, so the length is chosen beforehand."""
        targets, last = self._of_stage(run.setup, point.stage), run.step(step - 1) if step > 1 else None
        if not last or not last.windows:
            return targets
        goal, errors = targets.goal(len(run.setup.crystal)), last.evaluation.errors
        if not self.settings.tolerance:
            return (
                replace(targets, windows=last.windows * goal.shortfall(errors))
                if goal.has_targets
                else targets
            )
        average = run.check(step - 1).average
        windows = [run.step(step - 1 - back).windows or last.windows for back in range(average.steps)]
        needed = self._missing(run.setup, average) ** 2 * sum(windows)
        steps = self.settings.averaging_steps * noise_factor(point.stage, self.settings.stages) ** 2
        each = max(needed / (_AIM * steps), FEWEST_WINDOWS)
        # Errors that symmetry makes zero are no target.
        force, stress = (
            e * (last.windows / each) ** 0.5 if e > 1e-8 else None for e in run.check(step - 1).errors
        )
        return replace(rough(self.targets_within(force, stress)), windows=float(each))

    def propose(
        self, run: Run, step: int, point: Point, measurement: Measurement, threads: int
    ) -> tuple[Point, None]:
        return descend(point, measurement.gradient), None

    def judge(self, run: Run, step: int, recent: Sequence[Step]) -> tuple[Verdict, Targets]:
        verdict = judge(
            [_with_the_latest_noise(taken, recent[-1]) for taken in recent],
            recent[-1].proposal,
            self.settings.stages,
            self._fewest_steps(recent[-1].measurement.stage),
            partial(soap_between, run.setup.coordinates),
            run.minimum() if self.needs_minimum(run, step) else None,
        )
        if verdict.converged and self._missing(run.setup, verdict.average) > 1:
            verdict = replace(verdict, next_point=recent[-1].proposal, stage_converged=False, converged=False)
        if step == 1 and self._suits_the_first_step and (minimum := run.minimum()).found:
            length, stages = recent[0].proposal.step_length, self.settings.stages
            point = suited_opening(recent[0].measurement, minimum.hessian, length, stages)
            verdict = replace(verdict, next_point=point)
        averaged = [taken.targets for taken in recent[-verdict.average.steps :]]
        return verdict, min(averaged, key=lambda targets: targets.tightening_to(recent[-1].targets))

    def is_converged(self, run: Run, check: Check) -> bool:
        if self.settings.tolerance:
            return check.converged and self._missing(run.setup, check.average) <= 1
        return check.converged and check.targets.tightening_to(self.final_targets) > 0.999

    def seconds_left(self, run: Run, check: Check) -> float:
        last, walks = run.step(check.step), len(run.setup.scheme.walks)
        # Equilibration takes a window of each walk, and at first about six.
        walked = max(last.windows, FEWEST_WINDOWS * walks) + walks * (1 if check.step > 1 else 6)
        seconds, first = 0.0, check.next_point.stage
        for stage in range(first, max(self.settings.stages, first + 1)):
            windows = (
                self.targets(run, check.step + 1, replace(check.next_point, stage=stage)).windows or walked
            )
            walk = check.walk_seconds * (max(windows, FEWEST_WINDOWS * walks) + walks) / walked
            taken, averaged = (check.stage_steps, check.average.steps) if stage == check.stage else (0, 0)
            steps = max(
                self._typical_steps(run.setup, stage) - taken, self._fewest_steps(stage) - averaged, 1
            )
            seconds += steps * (
                min(walk, self.settings.max_seconds or np.inf) + check.step_seconds - check.walk_seconds
            )
        return seconds

    def describe_stage(self, stage: int) -> str:
        return f"stage {stage + 1} of {max(self.settings.stages, stage + 1)}"

    @property
    def _suits_the_first_step(self) -> bool:
        settings = self.settings
        may_skip = settings.stages > 1 and not settings.step_size
        return may_skip and settings.starts_at_dft and settings.preset.suits_the_first_step

    def _of_stage(self, setup: Setup, stage: int) -> Targets:
        # The two error targets are those of a step, and a tolerance that of their average.
        each = self.settings.averaging_steps**0.5 if self.settings.tolerance else 1.0
        targets = self.pooled_targets(setup).scaled(each * noise_factor(stage, self.settings.stages))
        return rough(targets, len(setup.scheme.walks))

    def _missing(self, setup: Setup, average: Average) -> float:
        """The largest error bar over its tolerance."""
        if not self.settings.tolerance:
            return 0.0
        return self.shortfall(setup, average.position)(average.noise, 0 * average.noise)

    def _fewest_steps(self, stage: int) -> int:
        """From the reference DFT's minimum, an early stage has only to show that the real one is near."""
        early = self.settings.starts_at_dft and stage < self.settings.stages - 1
        return max(self.settings.averaging_steps // (1 + early), 2)

    def _typical_steps(self, setup: Setup, stage: int) -> int:
        return self._fewest_steps(stage) + 1 + len(setup.axes) // 6


def _with_the_latest_noise(step: Step, latest: Step) -> Measurement:
    """The latest step's covariance rests on the samples of them all."""
    if not step.windows:
        return step.measurement
    return replace(step.measurement, covariance=latest.measurement.covariance * latest.windows / step.windows)
