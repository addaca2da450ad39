"""Reference cases. Each entry of the JSON files names its code; units are Hartree and Bohr."""

import json
from pathlib import Path

import numpy as np
import pytest

from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.geometries import Geometries
from pwafqmc.method.resolve import resolve
from pwafqmc.method.targets import Targets
from pwafqmc.method.walking import run_walk, trial_at_twist
from pwafqmc.settings.schema import AFQMCSettings
from pwafqmc.support.units import FORCE_IN_EV_PER_ANGSTROM, HARTREE_IN_EV, STRESS_IN_EV_PER_ANGSTROM3

REPOSITORY = Path(__file__).parents[1]
DATA = REPOSITORY / "tests/data"
SHARED = REPOSITORY.parent / "shared"
DFT_CASES = json.loads((DATA / "dft.json").read_text())
MANY_BODY = json.loads((DATA / "many_body.json").read_text())


def shared(relative):
    if not (SHARED / relative).exists():
        pytest.skip(f"needs the third-party file ../shared/{relative}")
    return SHARED / relative


def crystal_of(case):
    return Crystal(tuple(case["symbols"]), np.array(case["cell"]), np.array(case["frac"], dtype=float))


def pseudos_of(case):
    return {
        e: name if name.startswith("gth") else str(shared(f"pseudo/{name}"))
        for e, name in case["pseudos"].items()
    }


def raw_settings(name, **changes):
    case = MANY_BODY[name]
    return {
        "ecut_ry": case["ecut"],
        "twist": case["twist"],
        "pseudos": case["pseudos"],
        "raw": True,
        **changes,
    }


def raw_model(name, **changes):
    crystal = crystal_of(MANY_BODY[name])
    return crystal, resolve(crystal, AFQMCSettings.checked(raw_settings(name, **changes))).main


def vector_of(results, suffix=""):
    """A calculator's results as (energy, forces, stress) in atomic units."""
    energy, forces, stress = (results[name + suffix] for name in ("energy", "forces", "stress"))
    return np.concatenate(
        [
            [energy / HARTREE_IN_EV],
            forces.ravel() / FORCE_IN_EV_PER_ANGSTROM,
            stress / STRESS_IN_EV_PER_ANGSTROM3,
        ]
    )


def walk(geometries, model, targets=None, seed=1, trials=None, **options):
    geometries = Geometries.single(geometries) if isinstance(geometries, Crystal) else geometries
    goal = (targets or Targets(None, None)).goal(len(geometries.reference))
    trials = trials or trial_at_twist(geometries, model, 0).trials
    return run_walk(
        geometries, model, trials, goal, np.random.SeedSequence(seed), **{"threads": 1, **options}
    )


def central_differences(energy, crystal, step=1e-4):
    """(energy, forces, stress) from energies alone."""
    slopes = np.array(
        [
            energy(crystal.deformed(d)) - energy(crystal.deformed(-d))
            for d in step * np.eye(3 * len(crystal) + 6)
        ]
    )
    slopes /= 2 * step
    return np.concatenate([[energy(crystal)], -slopes[:-6], slopes[-6:] / crystal.volume])
