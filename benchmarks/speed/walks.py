"""What an error bar costs: plain, in parallel, correlated, and as the cell grows."""

import re
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.cases import REPOSITORY, Case, Row, reference_case, silicon
from pwafqmc.afqmc.compiled import CompiledEngine
from pwafqmc.afqmc.population import Population, Workers
from pwafqmc.afqmc.results import WalkResult
from pwafqmc.crystal.geometries import Geometries
from pwafqmc.method import cost
from pwafqmc.method.targets import Targets
from pwafqmc.method.walking import run_walk, trial_at_twist
from pwafqmc.support.parallel import thread_pool
from pwafqmc.support.ranks import Ranks


def timed_walk(case: Case, seconds: float) -> WalkResult:
    trials, seed = trial_at_twist(case.geometries, case.model, 0).trials, np.random.SeedSequence(1)
    goal = Targets(None, None, seconds).goal(len(case.geometries.reference))
    return run_walk(case.geometries, case.model, trials, goal, seed, threads=1)


def _seconds_to_a_millihartree(result: WalkResult) -> float:
    return float(np.diag(result.covariance)[1:-6].max() / 1e-6 * result.core_seconds)


def cost_of_a_force() -> Iterator[Row]:
    from benchmarks.speed.kernels import fftw_seconds

    case = reference_case(estimator="backprop")
    seconds = _seconds_to_a_millihartree(timed_walk(case, 30))
    units = seconds / fftw_seconds((12, 12, 12))
    yield Row(
        "CPU time to 1 mHa/Bohr on each force component of `si2`",
        f"{units / 1e6:.1f} million u ({seconds:.1f} s)",
    )
    pair = Geometries.across(case.geometries.reference, 0.05 * np.eye(12)[3])
    correlated = _seconds_to_a_millihartree(timed_walk(case._replace(geometries=pair), 40))
    # Two independent runs add their variances, and each takes half of the time.
    yield Row(
        "Force difference across 0.05 Bohr in `si2`, correlated against independent walks",
        f"{4 * seconds / correlated:.0f} times less CPU time",
    )


def _start(*arguments: object, launcher: tuple[str, ...] = ()) -> subprocess.Popen[str]:
    command = [*launcher, sys.executable, "-m", "benchmarks.speed.walks", *map(str, arguments)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, text=True, cwd=REPOSITORY)


def _numbers(process: subprocess.Popen[str]) -> list[float]:
    return [float(word) for word in process.communicate()[0].split()]


def in_parallel() -> Iterator[Row]:
    mpiexec = str(Path(sys.executable).with_name("mpiexec")), "-n", "2"
    for atoms, ecut_ry in ((2, 6), (2, 12), (8, 8)):
        # The machine's speed drifts, so the four take turns and each counts by its median.
        rounds = [
            (
                _numbers(_start("rate", atoms, ecut_ry, 1))[0],
                _numbers(_start("rate", atoms, ecut_ry, 2))[0],
                _numbers(_start("rate", atoms, ecut_ry, 1, launcher=mpiexec))[0],
                sum(
                    _numbers(process)[0] for process in [_start("rate", atoms, ecut_ry, 1) for _ in range(2)]
                ),
            )
            for _ in range(3)
        ]
        alone, *others = np.median(rounds, axis=0)
        threads, ranks, apart = np.array(others) / alone
        yield Row(
            f"Two cores against one, {atoms} Si atoms at {ecut_ry} Ry",
            f"threads {threads:.2f}, MPI ranks {ranks:.2f}, independent processes {apart:.2f}",
        )


def with_size() -> Iterator[Row]:
    for atoms, ecut_ry, walkers in ((2, 12, 8), (8, 12, 8), (16, 12, 8), (32, 12, 8), (8, 25, 128)):
        waves, step, measurement, peak, expected = _numbers(_start("size", atoms, ecut_ry, walkers))
        yield Row(
            f"{atoms} Si atoms, {ecut_ry} Ry, {walkers} walkers, {waves:.0f} plane waves",
            f"step {step * 1e3:.3g} ms and back-propagated sample {measurement * 1e3:.1f} ms per walker; "
            f"peak memory {peak / 1e9:.2f} GB (cost model {expected / 1e9:.2f})",
        )


def _rate(atoms: int, ecut_ry: int, threads: int) -> None:
    ranks, case = Ranks.launched(), silicon(atoms, ecut_ry=ecut_ry, walkers=128 if atoms == 2 else 32)
    trials = ranks.first(trial_at_twist(*case, 0).trials)
    goal = Targets(None, None, windows=576 / (atoms * ecut_ry**1.5)).goal(2)
    # The same seed makes the same walk on any number of cores.
    result = run_walk(*case, trials, goal, np.random.SeedSequence(1), threads=threads, ranks=ranks)
    if ranks.index == 0:
        print(1 / result.seconds)


def _size(atoms: int, ecut_ry: int, walkers: int) -> None:
    case = silicon(atoms, ecut_ry=ecut_ry, walkers=walkers, estimator="backprop")
    propagator, plan = case.propagator(), case.model.plan
    with thread_pool(1) as pool:
        population = Population(
            [propagator], CompiledEngine, plan, np.random.SeedSequence(1), Workers(pool, 1, Ranks())
        )
        # The driver holds a copy of the walkers during a window.
        held, started = population.local_state(), time.perf_counter()
        population.walk_window()
        walked = time.perf_counter()
        population.back_propagated_estimates()
        seconds = (walked - started) / plan.lengths[0] / walkers, (time.perf_counter() - walked) / walkers
    # getrusage would include the peak of the process that started this one.
    peak = 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])
    print(held.orbitals.shape[-2], *seconds, peak, cost.walk_bytes(case.geometries.reference, case.model, 1))


if __name__ == "__main__":
    {"rate": _rate, "size": _size}[sys.argv[1]](*map(int, sys.argv[2:]))
