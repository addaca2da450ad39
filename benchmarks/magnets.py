"""The tables of docs/magnets.md: `python -m benchmarks.magnets references`, or `cells [NAME ...]`."""

import json
import sys
from dataclasses import replace

import numpy as np
from ase import Atoms

from benchmarks.cases import REPOSITORY
from benchmarks.validation import print_row
from pwafqmc import read_structure
from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.geometries import Geometries
from pwafqmc.crystal.supercells import widest_supercell
from pwafqmc.dft.scf import ground_state
from pwafqmc.method.evaluation import evaluate, run_walk, trial_at_twist
from pwafqmc.method.model import Model
from pwafqmc.method.settings import AFQMCSettings
from pwafqmc.method.targets import Targets
from pwafqmc.support.units import STRESS_IN_GPA

_ENERGY_ALONE = Targets(None, None, fewest_blocks=4, energy_error=4e-3)
_PRESSURE = Targets(None, 0.2, fewest_blocks=4)
_PHOSPHORUS = Atoms("P", cell=1.9 * (1 - 2 * np.eye(3)), magmoms=[3], pbc=True)
# The atoms, how many copies each cell has, and what is waited for.
CELLS = {
    "P": (_PHOSPHORUS, (2, 8), _PRESSURE),
    "MnO": (
        read_structure(REPOSITORY / "examples/manganese_oxide/structures/MnO.mcif"),
        (1, 2),
        _ENERGY_ALONE,
    ),
}


def references() -> None:
    """Default settings, but for the error targets."""
    for name, case in json.loads((REPOSITORY / "tests/data/magnetic.json").read_text()).items():
        parts = np.array(case["cell"]), np.array(case["frac"], dtype=float)
        crystal = Crystal(tuple(case["symbols"]), *parts, moments=np.array(case["magmoms"], dtype=float))
        given = {"ecut_ry": case["ecut"], "twist": case["twist"], "pseudos": case["pseudos"], "raw": True}
        model = Model.build(crystal, AFQMCSettings.checked(given))
        result = evaluate(Geometries.single(crystal), model, Targets(0.015, 0.15), np.random.SeedSequence(1))
        expected = case.get("exact") or case["ccsd_t"]
        vector = [expected["energy"], 0, 0, 0, *expected["force_on_second_atom"], *expected["stress_voigt"]]
        print_row(f"`{name}`", result.raw - vector, result.errors)
        print(model.describe_order(), f"({result.core_seconds:.0f} s)")


def cells(*names: str) -> None:
    """The walk less DFT on the same plane waves. A right correction makes it the same in every cell."""
    for name in names or CELLS:
        atoms, sizes, targets = CELLS[name]
        geometries = Geometries.single(crystal := Crystal.from_atoms(atoms))
        for copies in sizes:
            given = {
                "supercell": widest_supercell(crystal, copies),
                "walkers": 32,
                "extrapolate_cutoff": False,
            }
            model = Model.build(crystal, AFQMCSettings.checked(given))
            model = replace(model, plan=model.plan.for_energy()) if targets.energy_error else model
            trials, goal = trial_at_twist(geometries, model, 0).trials, targets.goal(len(crystal))
            walk = run_walk(geometries, model, trials, goal, np.random.SeedSequence(copies), threads=1)
            errors = np.sqrt([walk.covariance[0, 0], walk.covariance[-6:-3, -6:-3].mean()])
            for functional in ("lda", "kzk"):
                state = ground_state(
                    model.simulated(crystal), model.pseudos, model.waves(crystal, 0), functional
                )
                excess = walk.mean - model.reduction(crystal) @ state.derivatives.vector
                pressure = (
                    f"{-excess[-6:-3].mean() * STRESS_IN_GPA:.2f} +- {errors[1] * STRESS_IN_GPA:.2f} GPa"
                )
                print(
                    f"{name}, {copies * len(crystal)} atoms, less {functional}: "
                    f"{1e3 * excess[0]:.1f} +- {1e3 * errors[0]:.1f} mHa",
                    *[pressure] * (not targets.energy_error),
                    sep=", ",
                )
            print(model.describe_order(), f"({model.ecut_ry:g} Ry, {walk.core_seconds:.0f} s)", flush=True)


if __name__ == "__main__":
    {"references": references, "cells": cells}[sys.argv[1]](*sys.argv[2:])
