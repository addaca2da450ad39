"""The phaseless constraint's own bias, from free projection at the same time step."""

import time

import numpy as np
from matplotlib.figure import Figure

from pwafqmc.afqmc.free import project_freely
from pwafqmc.afqmc.population import Population, Workers
from pwafqmc.crystal.geometries import Geometries
from pwafqmc.method.targets import Targets
from pwafqmc.method.walking import TrialResult, compiled_engine, make_propagators
from pwafqmc.runs.storage import load
from pwafqmc.studies.design import Design, Findings, Point, Results, Study, Subject, with_error
from pwafqmc.support.arrays import Array
from pwafqmc.support.errors import InputError
from pwafqmc.support.parallel import thread_pool
from pwafqmc.support.ranks import Ranks

_MOST_ELECTRONS = 16
_LONGEST_TIME = 6  # 1/Ha
_DEFAULT_SECONDS = 120.0
_ENERGY_ERROR = 2.5e-5  # Ha for each electron
_SMALLEST_PHASE = 0.1


def _design(subject: Subject) -> Design:
    unenlarged = subject.scheme(raw=True, extrapolate_cell=None, extrapolate_cutoff=None)
    scheme = subject.main_alone(
        raw=True, supercell=unenlarged.main.supercell, twists=None, twist=unenlarged.main.twists[0]
    )
    if scheme.main.electrons > _MOST_ELECTRONS:
        raise InputError(
            f"free projection is for up to {_MOST_ELECTRONS} electrons; this cell has {scheme.main.electrons}"
        )
    targets = Targets(
        None,
        None,
        subject.settings.max_seconds or _DEFAULT_SECONDS,
        energy_error=_ENERGY_ERROR * scheme.main.electrons / scheme.main.copies,
    )
    return Design(
        [Point(Geometries.single(subject.crystal), scheme.for_energy(), targets)],
        np.zeros(0),
    )


def _conclude(results: Results) -> Findings:
    task, phaseless = results.setup.tasks[0], results.evaluations[0]
    scheme, trials = task.scheme, load(results.point_folder(0) / "trial-0.h5", TrialResult).trials
    with thread_pool(results.threads) as pool:
        seed, workers = (
            np.random.SeedSequence(task.seed, spawn_key=(*task.stream, 1)),
            Workers(pool, results.threads, Ranks()),
        )
        population = Population(
            make_propagators(task.geometries, scheme.main, trials),
            compiled_engine,
            scheme.main.plan,
            seed,
            workers,
        )
        deadline = time.monotonic() + (task.targets.max_seconds or _DEFAULT_SECONDS)

        def enough(errors: Array) -> bool:
            return (
                errors[-1] / scheme.main.copies < (task.targets.energy_error or 0)
                or time.monotonic() > deadline
            )

        free = project_freely(population, scheme.main.plan, _LONGEST_TIME, enough)
    energies, errors = free.energies / scheme.main.copies, free.errors / scheme.main.copies
    last = max(int(np.count_nonzero(np.minimum.accumulate(free.average_phases) > _SMALLEST_PHASE)) - 1, 1)
    bias, error = phaseless.corrected[0] - energies[last], np.hypot(phaseless.errors[0], errors[last])
    falling = energies[last - 1] - energies[last] > 2 * errors[last]
    verdict = (
        f"The phaseless energy less the free projection's at {free.times[last]:.1f}/Ha is "
        f"{1e3 * bias:+.2f} +- {1e3 * error:.2f} mHa per cell, "
        f"at an average phase of {free.average_phases[last]:.2f}. "
        + (
            "The projection is still falling, so the bias is higher than this."
            if falling
            else "The bias is resolved."
            if abs(bias) > 3 * error
            else "No bias is resolved."
        )
    )
    figure = Figure(figsize=(5.2, 3.6), layout="constrained")
    axes = figure.subplots()
    axes.errorbar(
        free.times[: last + 1],
        1e3 * (energies - phaseless.corrected[0])[: last + 1],
        1e3 * errors[: last + 1],
        fmt="o",
        capsize=3,
        label="free projection",
    )
    axes.axhspan(
        -1e3 * phaseless.errors[0], 1e3 * phaseless.errors[0], color="C3", alpha=0.4, label="phaseless"
    )
    axes.set(xlabel="imaginary time (1/Ha)", ylabel="energy less the phaseless one (mHa)")
    axes.legend()
    data = {
        "times": free.times,
        "free_energies_ha": with_error(energies, errors),
        "average_phases": free.average_phases,
        "phaseless_energy_ha": with_error(phaseless.corrected[0], phaseless.errors[0]),
        "bias_ha": with_error(bias, error),
    }
    return Findings(verdict, data, figure)


FREE_PROJECTION = Study(_design, _conclude)
