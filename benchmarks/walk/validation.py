"""The tables of docs/validation.md that no target makes: `python -m benchmarks.walk.validation NAME`."""

import sys
from dataclasses import replace

import numpy as np
from ase.build import bulk

from benchmarks.cases import REFERENCES, SUPERCELLS, Case, reference_case, silicon, with_glances
from benchmarks.size.levels import kzk_of
from pwafqmc.afqmc.compiled import CompiledEngine
from pwafqmc.afqmc.free import project_freely
from pwafqmc.afqmc.population import Population, Workers
from pwafqmc.afqmc.propagator import Propagator
from pwafqmc.afqmc.reference import NumpyEngine
from pwafqmc.afqmc.statistics import reblock
from pwafqmc.afqmc.walk import Walk
from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.geometries import Geometries
from pwafqmc.method.resolve import resolve
from pwafqmc.method.targets import Targets
from pwafqmc.method.walking import run_walk, trial_at_twist
from pwafqmc.settings.schema import AFQMCSettings
from pwafqmc.support.arrays import Array
from pwafqmc.support.parallel import thread_pool
from pwafqmc.support.ranks import Ranks
from pwafqmc.support.units import STRESS_IN_GPA

_SHOWN = {0: 1e3, 4: 1e3, 5: 1e3, 6: 1e3, 7: 1e6, 8: 1e6, 9: 1e6, 10: 1e6, 11: 1e6, 12: 1e6}
_SEEDS = 100


def print_row(name: str, values: Array, errors: Array | None = None) -> None:
    """Energy in mHa, the second atom's force in mHa/Bohr, and stress in uHa/Bohr^3."""

    def cell(index: int, factor: float) -> str:
        if errors is None:
            return f"{values[index] * factor:.0e}"
        decimals = 2 if factor == 1e3 else 1
        return f"{values[index] * factor:.{decimals}f}({errors[index] * factor * 10**decimals:.0f})"

    print(f"| {name} | " + " | ".join(cell(*entry) for entry in _SHOWN.items()) + " |", flush=True)


def references() -> None:
    for name, method, glancing in (
        ("lih", "exact", False),
        ("si2", "ccsd_t", False),
        ("si2", "ccsd_t", True),
    ):
        case, expected = reference_case(name), REFERENCES[name][method]
        case = case._replace(model=with_glances(case.model)) if glancing else case
        trials, goal = trial_at_twist(*case, 0).trials, Targets(None, None, fewest_blocks=150).goal(2)
        result = run_walk(*case, trials, goal, np.random.SeedSequence(1), threads=1)
        vector = [expected["energy"], 0, 0, 0, *expected["force_on_second_atom"], *expected["stress_voigt"]]
        print_row(
            f"`{name}`" + ", with glances" * glancing,
            result.mean - vector,
            np.sqrt(np.diag(result.covariance)),
        )
        miss, error = (vector - result.mean)[-6:-3].mean(), result.covariance[-6:-3, -6:-3].mean() ** 0.5
        print(f"pressure: {miss * STRESS_IN_GPA:+.2f} +- {error * STRESS_IN_GPA:.2f} GPa")


def shortcuts() -> None:
    """Each is walked beside its plain form, on the same random fields."""
    case = reference_case(estimator="backprop")
    usual, reduction = case.propagator(), case.model.reduction(case.geometries.reference)
    bare = replace(usual.trial, directions=usual.trial.directions[:0], response=usual.trial.response[:0])
    plain_forms = {
        "Second-order step, against fourth-order Taylor": Propagator(
            usual.hamiltonian, usual.trial, usual.timestep, True
        ),
        "Dense one-body step, against the split one": Propagator(
            usual.hamiltonian, usual.trial, usual.timestep
        ),
        "Commutator, against none": Propagator(usual.hamiltonian, bare, usual.timestep),
    }
    for name, plain in plain_forms.items():

        def engine(propagator: Propagator, split: bool = "split" in name) -> CompiledEngine:
            return (
                CompiledEngine(propagator, 0)
                if split and propagator is not usual
                else CompiledEngine(propagator)
            )

        with thread_pool(1) as pool:
            workers, seed = Workers(pool, 1, Ranks()), np.random.SeedSequence(1)
            walk = Walk(
                [usual, plain], engine, case.model.plan, np.array([reduction, -reduction]), seed, workers
            )
            result = walk.run(Targets(None, None, fewest_blocks=16).goal(2))
        print_row(name, result.mean, np.sqrt(np.diag(result.covariance)))
    small, goal = (
        reference_case(walkers=16, estimator="backprop"),
        Targets(None, None, fewest_blocks=4).goal(2),
    )
    single, double = (
        run_walk(*small, [usual.trial], goal, np.random.SeedSequence(1), threads=1, make_engine=kind).mean
        for kind in (CompiledEngine, NumpyEngine)
    )
    print_row("Single precision, against the NumPy twin", single - double)


def error_bars() -> None:
    runs: dict[str, tuple[Case, Targets]] = {
        "`si2` at 4 Ry, shortest reliable walk": (reference_case(ecut_ry=4, walkers=32), Targets(None, None)),
        "`si2` at 4 Ry, stopped at a force target": (
            reference_case(ecut_ry=4, walkers=32),
            Targets(0.05, None),
        ),
        "Diamond Si at 4 Ry, symmetrised, stopped at a stress target": (
            silicon(2, ecut_ry=4, walkers=32),
            Targets(None, 0.14),
        ),
        "The same in eight atoms at 3 Ry, shortest reliable walk": (
            silicon(8, ecut_ry=3, walkers=16),
            Targets(None, None),
        ),
    }
    for name, (case, targets) in runs.items():
        trials = trial_at_twist(*case, 0).trials
        results = [
            run_walk(*case, trials, targets.goal(2), np.random.SeedSequence(seed), threads=1)
            for seed in range(_SEEDS)
        ]
        scatter = np.var([result.mean for result in results], axis=0, ddof=1)
        reported = np.mean([np.diag(result.covariance) for result in results], axis=0)
        ratios = [
            f"{np.sqrt(np.mean(scatter[part][varies] / reported[part][varies])):.2f}"
            if (varies := reported[part] > 1e-24).any()
            else "exact"
            for part in (slice(0, 1), slice(1, -6), slice(-6, None))
        ]
        windows = np.median([len(result.samples.values) for result in results])
        print(f"| {name} | {windows:.0f} | " + " | ".join(ratios) + " |", flush=True)


def free_projection() -> None:
    case = reference_case("lih", timestep=0.04, walkers=256)
    case = case._replace(model=replace(case.model, plan=case.model.plan.for_energy()))
    with thread_pool(1) as pool:
        population = Population(
            [case.propagator()],
            CompiledEngine,
            case.model.plan,
            np.random.SeedSequence(1),
            Workers(pool, 1, Ranks()),
        )
        free = project_freely(population, case.model.plan, 5, lambda errors: errors[-1] < 1.5e-4)
    for time, energy, error in zip(free.times, free.energies, free.errors, strict=True):
        print(
            f"| {time:g} | {1e3 * (energy - REFERENCES['lih']['exact']['energy']):.2f}({1e5 * error:.0f}) |"
        )


def larger_cell() -> None:
    """Where no exact answer exists: the pressure at each length of path, against a difference of energies."""
    crystal = Crystal.from_atoms(bulk("Si", a=5.38))
    settings = {"ecut_ry": 4, "dense_ecut_ry": 4, "supercell": SUPERCELLS[8], "walkers": 32, "defaults": 1}
    model, goal = resolve(crystal, AFQMCSettings.checked(settings)).main, Targets(None, None, 80).goal(2)
    single, pair = (
        Geometries.single(crystal),
        Geometries.across(crystal, 0.06 * np.repeat([0, 1, 0], [6, 3, 3])),
    )
    for geometries, plan in (
        (single, replace(model.plan, lengths=(50, 35, 20, 10, 1))),
        (pair, model.plan.for_energy()),
    ):
        case = Case(geometries, replace(model, plan=plan))
        result = run_walk(*case, trial_at_twist(*case, 0).trials, goal, np.random.SeedSequence(1), threads=1)
        kzk = kzk_of(*case)
        for index, time in enumerate(result.backprop_times):
            estimate = reblock(*result.samples.series(0, slice(index, index + 1)))
            entry, scale = (-6, 1e6) if time else (0, 1e6 / (pair.members[1].volume - pair.members[0].volume))
            value, error = (
                (estimate.mean - kzk)[entry] * scale,
                estimate.covariance[entry, entry] ** 0.5 * scale,
            )
            print(f"| {time or 'from energies'} | {value:.0f}({error:.0f}) |", flush=True)


if __name__ == "__main__":
    tables = {
        table.__name__: table for table in (references, shortcuts, error_bars, free_projection, larger_cell)
    }
    for chosen in sys.argv[1:] or tables:
        tables[chosen]()
