"""The noise and the cost of slopes and of back-propagation, in the early transition metals.

`python -m benchmarks.walk.estimator_noise Nb:10 Ti:10`: the crystal, and the windows of a walk at each of
the first four twists of its default simulation cell.
"""

import sys
import zlib

import numpy as np
from ase.build import bulk

from pwafqmc.afqmc.schedule import Goal
from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.geometries import Geometries
from pwafqmc.method.resolve import resolve
from pwafqmc.method.walking import run_walk, trial_at_twist
from pwafqmc.settings.schema import RelaxSettings
from pwafqmc.support.units import STRESS_IN_GPA

CASES = {"Nb": bulk("Nb", a=3.30), "Ti": bulk("Ti", a=2.95, c=4.686)}
_TWISTS = 4
_PRESSURE_AND_SHEAR = np.array([[1 / 3, 1 / 3, 1 / 3], [-0.5, -0.5, 1]]) * STRESS_IN_GPA


def measure(case: str, estimator: str) -> str:
    name, windows = case.split(":")
    crystal = Crystal.from_atoms(CASES[name])
    level, here = (
        resolve(crystal, RelaxSettings.checked({"estimator": estimator})).main,
        Geometries.single(crystal),
    )
    goal = Goal(np.full(3 * len(crystal) + 7, np.inf), windows=int(windows))
    seeds = np.random.SeedSequence(zlib.crc32(case.encode())).spawn(_TWISTS)
    walks = [
        run_walk(here, level, trial_at_twist(here, level, twist, None, 1).trials, goal, seed, threads=1)
        for twist, seed in enumerate(seeds)
    ]
    covariance = int(windows) * np.mean([walk.covariance[-6:-3, -6:-3] for walk in walks], axis=0)
    pressure, shear = np.sqrt(np.abs(np.diag(_PRESSURE_AND_SHEAR @ covariance @ _PRESSURE_AND_SHEAR.T)))
    seconds = np.mean([walk.seconds for walk in walks]) / int(windows)
    return f"| {name} | {level.electrons} | {estimator} | {pressure:.0f} | {shear:.0f} | {seconds:.1f} |"


if __name__ == "__main__":
    print("| Crystal | Electrons | Estimator | One window's pressure (GPa) | Its shear | Seconds |")
    for argument in sys.argv[1:]:
        for each in ("slopes", "backprop"):
            print(measure(argument, each), flush=True)
