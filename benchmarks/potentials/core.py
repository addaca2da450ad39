"""The evidence for the core correction: `python -m benchmarks.potentials.core PART [NAME ...]`."""

import argparse
import json
import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from ase.build import bulk
from scipy.optimize import newton

from benchmarks.cases import REPOSITORY
from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.geometries import Geometries
from pwafqmc.crystal.kpoints import expand_kpoints, with_whole_stars
from pwafqmc.crystal.symmetry import find_space_group
from pwafqmc.dft.scf import ground_state
from pwafqmc.dft.states import Discretisation
from pwafqmc.method.core_run import CoreResult
from pwafqmc.method.evaluation import evaluate
from pwafqmc.method.potentials import converged_cutoff_ry
from pwafqmc.method.resolve import resolve
from pwafqmc.method.scheme import Scheme
from pwafqmc.method.targets import Targets
from pwafqmc.method.terms import FrozenCore
from pwafqmc.pseudo.embedded import accurate_name
from pwafqmc.pseudo.library import Pseudos, load_pseudos
from pwafqmc.settings.schema import AFQMCSettings
from pwafqmc.support.arrays import Array
from pwafqmc.support.units import STRESS_IN_GPA

SOLIDS = json.loads((REPOSITORY / "tests/data/solids.json").read_text())["solids"]
HALIDES = {"KCl": 6.29, "RbCl": 6.58}  # at room temperature
# For each crystal: the harder potentials, both series of cutoffs in Ry, and the error target in GPa.
SWAPS: dict[str, tuple[Any, Sequence[float], Sequence[float], float]] = {
    "Si": ("gth-pbe", (8, 12, 20), (8, 12, 20), 0.15),
    "C": ("gth-pbe", (20, 28, 40), (28, 38, 50), 0.7),
    "MgO": ({"Mg": "gth-q2", "O": "O_ONCV_LDA_sg15.upf"}, (28, 35, 46), (28, 35, 46), 0.4),
}


def solid(name: str, length: float | None = None) -> Crystal:
    entry = SOLIDS.get(name) or {"structure": "rocksalt", "a": HALIDES[name]}
    return Crystal.from_atoms(bulk(name, entry["structure"], a=length or entry["a"]))


def pressure(vector: np.ndarray) -> float:
    return float(-vector[-6:-3].mean() * STRESS_IN_GPA)


def core_correction(geometries: Geometries, scheme: Scheme) -> CoreResult:
    return scheme.calculations["core"].run(geometries)


def reference_at(geometries: Geometries, scheme: Scheme) -> Array:
    return sum(each.run(geometries).vector for each in scheme.reference.values())


def scheme_of(crystal: Crystal, **settings: Any) -> Scheme:
    return resolve(crystal, AFQMCSettings.checked({"supercell": 1, "extrapolate_cutoff": False, **settings}))


def percent(name: str, gpa: float) -> float:
    """The change of the lattice constant that a pressure makes."""
    return 100 * gpa / (3 * SOLIDS[name]["bulk_modulus_gpa"])


def _dft_pressure(crystal: Crystal, pseudos: Pseudos, functional: Any, size: int) -> float:
    kpoints = with_whole_stars(expand_kpoints([size] * 3, crystal), find_space_group(crystal))
    waves = Discretisation.within_cutoff(crystal, converged_cutoff_ry(pseudos, 5e-5), kpoints)
    return pressure(ground_state(crystal, pseudos, waves, functional, tolerance=1e-10).derivatives.vector)


def references(names: Sequence[str]) -> None:
    """Each functional's miss against published all-electron values. r2SCAN's is against SCAN's."""
    for name in names or SOLIDS:
        misses = []
        for functional, key in (("pbe", "a_pbe"), ("pbesol", "a_pbesol"), ("r2scan", "a_scan")):
            if length := SOLIDS[name].get(key):
                crystal = solid(name, length)
                pseudos = load_pseudos(crystal.symbols, {}, accurate_name(functional))
                gpa = _dft_pressure(crystal, pseudos, functional, 16 if name == "Al" else 4)
                misses.append(f"{functional} {percent(name, gpa):+.2f}%")
        print(name, *misses, flush=True)


def frozen_shell(names: Sequence[str]) -> None:
    """What `deep_core` adds to the lattice constant: on its own k-points, and on one more along each axis."""
    for name in names or ("Si", "Al", "BP", "NaCl"):
        crystal, changes = solid(name), []
        scheme, geometries = scheme_of(crystal, deep_core=True), Geometries.single(crystal)
        size = round(len(scheme.term(FrozenCore).deep.points) ** (1 / 3)) + 1
        finer = replace(scheme.term(FrozenCore).deep, points=expand_kpoints([size] * 3, crystal))
        for deep in (None, scheme.term(FrozenCore).deep, finer):
            changed = scheme.with_term(replace(scheme.term(FrozenCore), deep=deep))
            changes.append(percent(name, pressure(core_correction(geometries, changed).vector)))
        print(f"{name}: {changes[1] - changes[0]:+.3f}%, {changes[2] - changes[0]:+.3f}%", flush=True)


def convergence(names: Sequence[str]) -> None:
    """The correction's pressure in GPa, at the defaults and with each of them raised."""
    for name in names or ("Si", "C", "MgO", "Al"):
        crystal = solid(name)
        chosen = scheme_of(crystal).settings
        changes: dict[str, dict[str, Any]] = {
            "default": {},
            "k-points": {"core_kpts": [size + 3 for size in chosen["core_kpts"]["size"]]},
            "cutoffs": {key: 1.5 * chosen[key] for key in ("core_ecut_ry", "dense_ecut_ry")},
        }
        for label, change in changes.items():
            started, scheme = time.process_time(), scheme_of(crystal, **change)
            gpa = pressure(core_correction(Geometries.single(crystal), scheme).vector)
            seconds = time.process_time() - started
            print(f"{name} {label}: {gpa:.3f} GPa, {percent(name, gpa):.3f}%, {seconds:.0f} s", flush=True)


def reference_minimum(name: str, **settings: Any) -> float:
    scheme = scheme_of(solid(name), **settings)

    def at(length: float) -> float:
        vector = reference_at(Geometries.single(solid(name, length)), scheme)
        return pressure(vector)

    start = HALIDES.get(name) or SOLIDS[name]["a"]
    return float(newton(at, start, x1=0.985 * start, tol=0.01))


def halides(names: Sequence[str]) -> None:
    for name in names or HALIDES:
        length = reference_minimum(name, learnt_core=False)
        print(f"{name}: {length:.3f} A, {100 * (length / HALIDES[name] - 1):+.2f}%", flush=True)


def swap(names: Sequence[str], folder: Path, log: Path) -> None:
    """The corrected pressure on soft and on harder potentials, each carried to an infinite cutoff."""
    log.touch()
    for name in names or SWAPS:
        hard, soft_cutoffs, hard_cutoffs, target = SWAPS[name]
        if isinstance(hard, dict):
            hard = {
                e: choice if choice.startswith("gth") else str(folder / choice) for e, choice in hard.items()
            }
        limits = []
        for label, pseudos, cutoffs in (("soft", {}, soft_cutoffs), ("hard", hard, hard_cutoffs)):
            rows = np.array(
                [_corrected(f"{name} {label}", pseudos, cutoff, target, log) for cutoff in cutoffs]
            )
            fit, covariance = np.polyfit(
                np.array(cutoffs) ** -1.5, rows[:, 0], 1, w=1 / rows[:, 1], cov="unscaled"
            )
            limits.append((fit[1], covariance[1, 1] ** 0.5))
            print(f"{name} {label}: {limits[-1][0]:.2f} +- {limits[-1][1]:.2f} GPa at an infinite cutoff")
        (soft, soft_error), (harder, hard_error) = limits
        shift, error = percent(name, harder - soft), percent(name, np.hypot(soft_error, hard_error))
        print(f"{name}: a moves by {shift:+.2f} +- {error:.2f}%", flush=True)


def _corrected(label: str, pseudos: Any, cutoff: float, target: float, log: Path) -> list[float]:
    key, known = f"{label} {cutoff:g}", dict(map(json.loads, log.read_text().splitlines()))
    if key not in known:
        crystal, started = solid(label.split()[0]), time.process_time()
        # The dense LDA's k-points are the same for both potentials, so a coarse set will do.
        settings = {"dense_kpts": {"size": [5] * 3, "gamma": True}, "walkers": 64, "core_correction": True}
        settings["estimator"] = "backprop"  # its bias is common to both, and two atoms take less time
        scheme = scheme_of(crystal, pseudos=pseudos, ecut_ry=cutoff, learnt_core=False, **settings)
        seed = np.random.SeedSequence(list(key.encode()))
        result = evaluate(Geometries.single(crystal), scheme, Targets(None, target), seed)
        parts = pressure(result.corrected - result.reference), pressure(result.contributions["core"])
        known[key] = [
            pressure(result.corrected),
            result.errors[-6] * STRESS_IN_GPA,
            *parts,
            time.process_time() - started,
        ]
        with log.open("a") as file:
            print(json.dumps([key, known[key]]), file=file)
    return list(known[key][:2])


def cost(_: Sequence[str]) -> None:
    """CPU time to a two-atom MgO pressure within 0.5 GPa. The older defaults' is scaled from a short walk."""
    geometries = Geometries.single(solid("MgO"))
    for defaults, walkers, targets in ((2, 128, Targets(None, 0.5)), (1, 16, Targets(None, None, 300))):
        scheme, started = (
            scheme_of(geometries.reference, defaults=defaults, walkers=walkers),
            time.process_time(),
        )
        result = evaluate(geometries, scheme, targets, np.random.SeedSequence(1))
        error, rest = result.errors[-6] * STRESS_IN_GPA, time.process_time() - started - result.core_seconds
        walk = result.core_seconds * (1 if defaults == 2 else (error / 0.5) ** 2)
        print(
            f"defaults {defaults}, {scheme.main.ecut_ry:g} Ry: {error:.2f} GPa in {result.core_seconds:.0f} "
            f"s and {result.independent_blocks:.0f} blocks; 0.5 GPa takes {walk:.0f} s, and DFT {rest:.0f} s",
            flush=True,
        )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (references, frozen_shell, convergence, halides, cost)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=[*parts, "swap"])
    parser.add_argument("names", nargs="*")
    parser.add_argument("--pseudos", type=Path, default=Path(), help="the folder with SG15's oxygen")
    parser.add_argument("--log", type=Path, default=Path("swap.jsonl"), help="finished walks, to resume from")
    arguments = parser.parse_args()
    if arguments.part == "swap":
        swap(arguments.names, arguments.pseudos, arguments.log)
    else:
        parts[arguments.part](arguments.names)
