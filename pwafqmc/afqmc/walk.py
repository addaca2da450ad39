"""The driver: equilibrate, then measure window by window until the error bars or the clock say stop."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pwafqmc.afqmc.engine import LANES, Engine
from pwafqmc.afqmc.hamiltonian import Hamiltonian
from pwafqmc.afqmc.population import Population, PopulationState, Workers
from pwafqmc.afqmc.propagator import Propagator
from pwafqmc.afqmc.results import Samples, WalkResult, health_warnings
from pwafqmc.afqmc.schedule import Goal, WalkPlan
from pwafqmc.afqmc.trial import Trial
from pwafqmc.arrays import Array
from pwafqmc.errors import Interrupted, WalkError

_FEWEST_FOR_AN_ERROR_BAR = 4
_SECONDS_BETWEEN_REPORTS = 10.0


@dataclass(frozen=True, eq=False)
class Checkpoint:
    population: PopulationState
    samples: Samples
    burn_in_windows: int  # done so far
    next_test: int  # the number of samples at which the error bars are next compared with their targets
    seconds: float
    core_seconds: float


@dataclass(frozen=True, eq=False)
class Progress:
    errors: Array | None  # None until there are samples enough
    seconds_left: float


class Supervisor:
    """What a walk tells, and asks of, whoever runs it. This one does nothing."""

    checkpoint_seconds = np.inf

    def report(self, progress: Progress) -> None: ...

    def save(self, checkpoint: Checkpoint) -> None: ...

    def stop_requested(self) -> bool:
        return False


class Walk:
    def __init__(
        self,
        hamiltonian: Hamiltonian,
        trial: Trial,
        plan: WalkPlan,
        reduction: Array,
        seed: np.random.SeedSequence,
        workers: Workers,
        make_engine: Callable[[Propagator], Engine],
    ) -> None:
        """`reduction` maps each sample to what is reported, so that error bars are those of the result."""
        propagator = Propagator(hamiltonian, trial, plan.timestep, plan.textbook)
        self._plan, self._reduction, self._workers = plan, reduction, workers
        self._gap, self._burn_in = trial.gap, plan.burn_in_windows(trial.gap)
        self._population = Population(
            propagator,
            make_engine(propagator),
            workers,
            groups=plan.groups,
            lengths=plan.lengths,
            restoration=plan.restoration,
            seed=seed,
        )
        self._values: list[Array] = []
        self._weights: list[Array] = []
        self._burnt, self._next_test, self._seconds, self._core_seconds = 0, 0, 0.0, 0.0

    def resume(self, checkpoint: Checkpoint) -> None:
        self._population.restore(checkpoint.population)
        self._values, self._weights = list(checkpoint.samples.values), list(checkpoint.samples.weights)
        self._burnt, self._next_test = checkpoint.burn_in_windows, checkpoint.next_test
        self._seconds, self._core_seconds = checkpoint.seconds, checkpoint.core_seconds

    def run(self, goal: Goal, supervisor: Supervisor | None = None) -> WalkResult:
        """If the supervisor asks to stop, saves the last whole window and raises `Interrupted`."""
        supervisor, ranks = supervisor or Supervisor(), self._workers.ranks
        reported = saved = self._seconds

        def poll() -> None:
            if any(ranks.gather(supervisor.stop_requested())):
                raise Interrupted

        while not self._finished(goal):
            started, state = time.perf_counter(), self._population.local_state()
            if self._seconds - saved >= supervisor.checkpoint_seconds:
                self._save(state, supervisor)
                saved = self._seconds
            try:
                self._population.walk_window(poll)
            except Interrupted:
                self._save(state, supervisor)
                raise
            # Under a tight time limit, equilibration gives way so that there is something to report.
            if self._burnt < self._burn_in and not self._values and self._seconds < goal.max_seconds / 3:
                self._burnt += 1
            else:
                self._measure()
            # One clock decides for all ranks.
            elapsed = ranks.first(time.perf_counter() - started)
            self._seconds += elapsed
            self._core_seconds += elapsed * self._workers.threads * ranks.count
            if self._seconds - reported >= _SECONDS_BETWEEN_REPORTS:
                supervisor.report(self._progress(goal))
                reported = self._seconds
        result = self._result(goal)
        supervisor.report(Progress(np.sqrt(np.diag(result.covariance)), 0.0))
        return result

    def _measure(self) -> None:
        values, weights = self._population.back_propagated_estimates()
        values[:, 0] = self._population.mixed_estimate()[0]
        if not np.isfinite(values).all():
            raise WalkError("a measurement turned to NaN: lower `timestep` or `backprop_time`")
        self._values.append(values @ self._reduction.T)
        self._weights.append(weights)

    def _samples(self) -> Samples:
        return _stacked(self._values, self._weights, len(self._plan.lengths), len(self._reduction))

    def _windows_needed(self, goal: Goal) -> tuple[float, Array]:
        """How many samples the targets take at the present scatter, and the present error bars."""
        estimate, dropped = self._samples().estimate()
        errors = np.sqrt(np.diag(estimate.covariance))
        shortfall = max(goal.shortfall(errors), goal.fewest_blocks / estimate.blocks)
        return dropped + shortfall * (len(self._values) - dropped), errors

    def _finished(self, goal: Goal) -> bool:
        count = len(self._values)
        if count >= _FEWEST_FOR_AN_ERROR_BAR and self._seconds >= goal.max_seconds:
            return True
        if count < max(self._next_test, goal.fewest_samples):
            return False
        needed = self._windows_needed(goal)[0]
        # Testing seldom is cheaper, and less often stops on an error bar that is small by chance.
        self._next_test = int(np.ceil(min(max(needed, 1.05 * count), 1.5 * count)))
        return needed <= count

    def _progress(self, goal: Goal) -> Progress:
        count, errors, needed = len(self._values), None, float(goal.fewest_samples)
        if count >= _FEWEST_FOR_AN_ERROR_BAR:
            needed, errors = self._windows_needed(goal)
        windows_left = max(needed, self._next_test) - count + (0 if count else self._burn_in - self._burnt)
        # A window without measurements costs about a third.
        per_window = self._seconds / (count + self._burnt / 3)
        return Progress(errors, max(min(windows_left * per_window, goal.max_seconds - self._seconds), 0.0))

    def _save(self, local: PopulationState, supervisor: Supervisor) -> None:
        if (whole := self._population.joined(local)) is not None:
            counters = self._burnt, self._next_test, self._seconds, self._core_seconds
            supervisor.save(Checkpoint(whole, self._samples(), *counters))

    def _result(self, goal: Goal) -> WalkResult:
        samples, health = self._samples(), replace(self._population.weights.health)
        estimate, dropped = samples.estimate()
        reached = not goal.has_targets or goal.shortfall(np.sqrt(np.diag(estimate.covariance))) <= 1
        checks = [
            (not reached, "the time limit came before the error targets"),
            (
                estimate.blocks < goal.fewest_blocks,
                "the error bars are unreliable: too few independent blocks",
            ),
            (self._burnt < self._burn_in, "the time limit cut equilibration short, so the result is biased"),
        ]
        warnings = [text for failed, text in checks if failed]
        return WalkResult(
            mean=estimate.mean,
            covariance=estimate.covariance,
            samples=samples,
            backprop_times=np.array(self._plan.lengths) * self._plan.timestep,
            trial_gap=self._gap,
            dropped_windows=dropped,
            independent_blocks=estimate.blocks,
            reached_targets=reached,
            health=health,
            core_seconds=self._core_seconds,
            warnings=(*warnings, *health_warnings(health, self._plan.groups * LANES, self._plan.timestep)),
        )


def _stacked(values: Sequence[Array], weights: Sequence[Array], lengths: int, size: int) -> Samples:
    return Samples(np.reshape(values, (-1, lengths, size)), np.reshape(weights, (-1, lengths)))
