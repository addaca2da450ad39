"""The benchmarks' crystals, and a stopwatch."""

import json
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from ase.build import bulk

from pwafqmc.afqmc.propagator import Propagator
from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.geometries import Geometries
from pwafqmc.method.level import Level
from pwafqmc.method.resolve import resolve
from pwafqmc.method.walking import make_propagators, trial_at_twist
from pwafqmc.settings.schema import AFQMCSettings

REPOSITORY = Path(__file__).parents[1]
REFERENCES = json.loads((REPOSITORY / "tests/data/many_body.json").read_text())
_CUBE = np.array([[-1, 1, 1], [1, -1, 1], [1, 1, -1]])
SUPERCELLS = {2: np.eye(3, dtype=int), 8: _CUBE, 16: 2 * np.eye(3, dtype=int), 32: np.diag([2, 2, 1]) @ _CUBE}


class Row(NamedTuple):
    measure: str
    result: str


class Case(NamedTuple):
    geometries: Geometries
    model: Level

    def propagator(self) -> Propagator:
        return make_propagators(
            self.geometries, self.model, trial_at_twist(self.geometries, self.model, 0).trials
        )[0]


def reference_case(name: str = "si2", **settings: Any) -> Case:
    """A skewed cell of `tests/data/many_body.json`, with no symmetry."""
    entry = REFERENCES[name]
    crystal = Crystal(tuple(entry["symbols"]), np.array(entry["cell"]), np.array(entry["frac"], dtype=float))
    given = {"ecut_ry": entry["ecut"], "twist": entry["twist"], "pseudos": entry["pseudos"], "raw": True}
    return Case(Geometries.single(crystal), resolve(crystal, AFQMCSettings.checked(given | settings)).main)


def silicon(atoms: int, **settings: Any) -> Case:
    crystal = Crystal.from_atoms(bulk("Si", a=5.431))
    settings = {"supercell": SUPERCELLS[atoms], "pseudos": "gth", **settings}
    return Case(Geometries.single(crystal), resolve(crystal, AFQMCSettings.checked(settings)).main)


def best_seconds(action: Callable[[], object], budget: float = 1.0) -> float:
    """The fastest of at least three calls."""
    times: list[float] = []
    while len(times) < 3 or sum(times) < budget:
        started = time.perf_counter()
        action()
        times.append(time.perf_counter() - started)
    return min(times)


def with_glances(model: Level) -> Level:
    """A small cell, measured as a large one is."""
    lengths = model.plan.lengths
    return replace(model, plan=replace(model.plan, lengths=(lengths[len(lengths) // 2],), smooths_shear=True))
