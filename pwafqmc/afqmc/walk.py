"""The driver: equilibrate, then measure window by window until the error bars or the clock say stop."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pwafqmc.afqmc.carrying import CarriedWalkers, inherited
from pwafqmc.afqmc.engine import Engine
from pwafqmc.afqmc.population import Population, PopulationState, ShadowWindow, Workers
from pwafqmc.afqmc.propagator import Propagator
from pwafqmc.afqmc.results import UNRELIABLE, Samples, WalkResult, health_warnings
from pwafqmc.afqmc.schedule import Goal, WalkPlan
from pwafqmc.afqmc.slopes import SlopeMap
from pwafqmc.lanes import LANES
from pwafqmc.support.arrays import ENERGY, Array
from pwafqmc.support.errors import Interrupted, WalkError

_FEWEST_FOR_AN_ERROR_BAR = 4
_SECONDS_BETWEEN_REPORTS = 10.0
# The members of a correlated walk drift apart, so after measuring for this long (in 1/Ha) all start again.
_CORRELATED_TIME = 24.0
_SAMPLES_WORTH_A_FORECAST = 16
# The time of a window without measurements, over that of one with them.
_UNMEASURED_COST = {"backprop": 0.35, "corrected": 0.45, "slopes": 0.65}


@dataclass
class Counters:
    windows: int = 0  # since the walkers were last on the trial
    burn_in_cut_short: bool = False
    next_test: int = 0  # the number of samples at which the error bars are next compared with their targets
    seconds: float = 0.0
    core_seconds: float = 0.0
    inherited_windows: int = 0


@dataclass(frozen=True, eq=False)
class Checkpoint:
    population: PopulationState
    samples: Samples
    counters: Counters


@dataclass(frozen=True, eq=False)
class Progress:
    errors: Array | None  # None until there are samples enough
    seconds_left: float


class Shadows(NamedTuple):
    propagators: Sequence[Propagator]
    slope_map: SlopeMap


class Supervisor:
    """What a walk tells, and asks of, whoever runs it. This one does nothing."""

    checkpoint_seconds = np.inf
    carries_walkers = False

    def report(self, progress: Progress) -> None: ...

    def save(self, checkpoint: Checkpoint) -> None: ...

    def hand_over(self, carried: CarriedWalkers) -> None: ...

    def stop_requested(self) -> bool:
        return False


def _fewest_despite_the_clock(goal: Goal) -> int:
    """In windows. Without those that its regression needs, a back-propagated pressure is biased."""
    return max(_FEWEST_FOR_AN_ERROR_BAR, goal.fewest_windows)


class Walk:
    def __init__(
        self,
        propagators: Sequence[Propagator],
        make_engine: Callable[[Propagator], Engine],
        plan: WalkPlan,
        reductions: Array,
        seed: np.random.SeedSequence,
        workers: Workers,
        shadows: Shadows | None = None,
    ) -> None:
        """A sample is the sum over members of `reductions[member]` @ (energy, forces, stress)."""
        self._plan, self._reductions, self._workers = plan, reductions, workers
        self._gap = min(propagator.trial.gap for propagator in propagators)
        self._burn_in = plan.burn_in_windows(self._gap)
        self._cycle = np.inf if len(propagators) == 1 else self._burn_in + _CORRELATED_TIME / plan.window_time
        self._population = Population(
            propagators, make_engine, plan, seed, workers, shadows.propagators if shadows else ()
        )
        self._trial, self._slope_map = propagators[0].trial, shadows.slope_map if shadows else None
        # Such a walk keeps returning to its trial, so its walkers are of no use to another.
        self._projects_briefly = self._trial.unpaired is not None and self._population.has_opposed_shells
        if self._projects_briefly:
            self._burn_in, self._cycle = plan.short_projection(self._gap)
        self._slope_sums: list[Array] = []
        self._moments: list[Array] = []
        self._rows: list[Array] = []  # for each window, the three parts of `Samples` side by side
        self._counters = Counters()

    def resume(self, checkpoint: Checkpoint) -> None:
        self._population.restore(checkpoint.population)
        self._rows = list(
            np.dstack([checkpoint.samples.values, checkpoint.samples.excess, checkpoint.samples.weights])
        )
        self._counters, sums = replace(checkpoint.counters), checkpoint.samples.slope_sums
        self._slope_sums = [] if sums is None else list(sums)
        self._moments = [] if checkpoint.samples.moments is None else list(checkpoint.samples.moments)

    def inherit(self, carried: CarriedWalkers) -> None:
        """One window then brings the walkers to this geometry."""
        if not self._projects_briefly and (state := inherited(carried, self._trial)):
            self._population.adopt(state)
            self._counters.windows = self._counters.inherited_windows = self._burn_in - 1

    def run(self, goal: Goal, supervisor: Supervisor | None = None) -> WalkResult:
        """If the supervisor asks to stop, saves the last whole window and raises `Interrupted`."""
        supervisor, ranks, counters = supervisor or Supervisor(), self._workers.ranks, self._counters
        reported = saved = counters.seconds

        def poll() -> None:
            if any(ranks.gather(supervisor.stop_requested())):
                raise Interrupted

        while not self._finished(goal):
            started = time.perf_counter(), time.process_time()
            if counters.windows >= self._cycle:
                self._population.restart()
                counters.windows = 0
            # Under a tight time limit, equilibration gives way so that there is something to report.
            if (
                counters.windows < self._burn_in
                and not self._rows
                and counters.seconds > goal.max_seconds / 3
            ):
                counters.windows, counters.burn_in_cut_short = self._burn_in, True
            state = self._population.local_state()
            measured = counters.windows >= self._burn_in and self._population.is_settled
            if counters.seconds - saved >= supervisor.checkpoint_seconds:
                self._save(state, supervisor)
                saved = counters.seconds
            try:
                shadowed = self._population.walk_window(poll, measured and not self._plan.mixed_only)
            except Interrupted:
                self._save(state, supervisor)
                raise
            if measured:
                self._measure(shadowed)
            # One clock decides for all ranks.
            spent = ranks.gather((time.perf_counter() - started[0], time.process_time() - started[1]))
            counters.windows += 1
            counters.seconds += spent[0][0]
            counters.core_seconds += sum(cpu for _, cpu in spent)
            if counters.seconds - reported >= _SECONDS_BETWEEN_REPORTS:
                supervisor.report(self._progress(goal))
                reported = counters.seconds
        result, trial = self._result(goal), self._trial
        hands_over = supervisor.carries_walkers and not self._projects_briefly
        if hands_over and (whole := self._population.joined(self._population.local_state())):
            supervisor.hand_over(CarriedWalkers(whole, trial.basis.miller, trial.determinant))
        supervisor.report(Progress(np.sqrt(np.diag(result.covariance)), 0.0))
        return result

    def _measure(self, shadowed: ShadowWindow | None) -> None:
        values, weights = np.zeros((1, self._reductions.shape[1])), np.ones(1)
        energies = [shadowed.energy] if shadowed else self._population.mixed_energies()
        energy = self._reductions[:, ENERGY, ENERGY] @ energies
        if shadowed:
            self._slope_sums.append(shadowed.sums)
        if self._trial.unpaired is not None:
            self._moments.append(self._population.spin_moments())
        if self._plan.back_propagates:
            by_member, weights = self._population.back_propagated_estimates()
            values = (by_member @ self._reductions.swapaxes(1, 2)).sum(axis=0)
        if not (np.isfinite(values).all() and np.isfinite(energy)):
            raise WalkError("a measurement turned to NaN: lower `timestep` or `backprop_time`")
        # The difference of the two energies serves the back-propagated pressure alone.
        difference = (values[:, ENERGY] - energy) * (self._plan.back_propagates and not shadowed)
        values[:, ENERGY] = energy
        self._rows.append(np.column_stack([values, difference, weights]))

    def _samples(self) -> Samples:
        rows = np.reshape(self._rows, (-1, len(self._plan.lengths), self._reductions.shape[1] + 2))
        sums = np.array(self._slope_sums) if self._slope_map else None
        return Samples(
            rows[..., :-2],
            rows[..., -2],
            rows[..., -1],
            sums,
            self._slope_map,
            np.array(self._moments) if self._moments else None,
        )

    def _samples_needed(self, goal: Goal) -> tuple[float, Array]:
        """How many samples the targets take at the present scatter, and the present error bars."""
        estimate, dropped = self._samples().estimate()
        errors = np.sqrt(np.diag(estimate.covariance))
        shortfall = max(goal.shortfall(errors), goal.fewest_blocks / estimate.blocks)
        return dropped + shortfall * (len(self._rows) - dropped), errors

    def _finished(self, goal: Goal) -> bool:
        count, counters = len(self._rows), self._counters
        if count >= _fewest_despite_the_clock(goal) and counters.seconds >= goal.max_seconds:
            return True
        if goal.windows:
            return count >= goal.windows
        if count < max(counters.next_test, goal.fewest_samples):
            return False
        needed = self._samples_needed(goal)[0]
        # Testing seldom is cheaper, and less often stops on an error bar that is small by chance.
        counters.next_test = int(np.ceil(np.clip(needed, 1.05 * count, 1.5 * count)))
        return needed <= count

    def _progress(self, goal: Goal) -> Progress:
        count, counters = len(self._rows), self._counters
        needed, errors = self._samples_needed(goal) if count >= _FEWEST_FOR_AN_ERROR_BAR else (0.0, None)
        # A few samples' scatter can be ten times off, so the forecast gives way to it only as they grow.
        trust = count / (count + _SAMPLES_WORTH_A_FORECAST) if goal.forecast else float(count > 0)
        needed = (
            max(needed, 1.0) ** trust * max(goal.forecast, 1.0) ** (1 - trust) if needed else goal.forecast
        )
        needed = goal.windows or max(needed, goal.fewest_samples, counters.next_test)
        unmeasured = _UNMEASURED_COST[self._plan.estimator]
        done = count + (min(counters.windows, self._burn_in) - counters.inherited_windows) * unmeasured
        equilibration = (self._burn_in - counters.inherited_windows) * unmeasured
        at_the_targets = counters.seconds * (max(needed, count + 1) + equilibration) / done
        earliest = counters.seconds * (_fewest_despite_the_clock(goal) + equilibration) / done
        end = min(at_the_targets, max(goal.max_seconds, earliest))
        return Progress(errors, max(end - counters.seconds, 0.1))

    def _save(self, local: PopulationState, supervisor: Supervisor) -> None:
        if (whole := self._population.joined(local)) is not None:
            supervisor.save(Checkpoint(whole, self._samples(), replace(self._counters)))

    def _result(self, goal: Goal) -> WalkResult:
        plan, samples, health = self._plan, self._samples(), replace(self._population.weights.health)
        estimate, dropped = samples.estimate()
        reached = not goal.has_targets or goal.shortfall(np.sqrt(np.diag(estimate.covariance))) <= 1
        if goal.windows:
            reached = len(self._rows) >= goal.windows
        checks = [
            (not reached, "the time limit came before the error targets"),
            (estimate.blocks < goal.fewest_blocks, f"{UNRELIABLE}: too few independent blocks"),
            (
                self._counters.burn_in_cut_short,
                "the time limit cut equilibration short, so the result is biased",
            ),
        ]
        warnings = [text for failed, text in checks if failed]
        return WalkResult(
            mean=estimate.mean,
            covariance=estimate.covariance,
            samples=samples,
            backprop_times=np.array(plan.lengths) * plan.timestep * plan.back_propagates,
            trial_gap=self._gap,
            dropped_windows=dropped,
            independent_blocks=estimate.blocks,
            reached_targets=reached,
            health=health,
            seconds=self._counters.seconds,
            core_seconds=self._counters.core_seconds,
            warnings=(*warnings, *health_warnings(health, plan.groups * LANES, plan.timestep)),
        )
