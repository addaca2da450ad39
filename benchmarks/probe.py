"""One number for `against_release.py`, from whichever pwafqmc is first on the path: MEASURE ATOMS SECONDS.

`step` is in ms per walker. `pressure` and `forces` are CPU seconds times the squared error, in GPa and eV/A.
"""

import sys
import time
from pathlib import Path

import numpy as np
from ase.build import bulk

import pwafqmc
from pwafqmc.afqmc.compiled import CompiledEngine
from pwafqmc.afqmc.population import Population, Workers
from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.geometries import Geometries

if (Path(pwafqmc.__file__).parent / "method").is_dir():
    from pwafqmc.method.resolve import resolve
    from pwafqmc.method.targets import Targets
    from pwafqmc.method.walking import make_propagators, run_walk, trial_at_twist
    from pwafqmc.settings.schema import AFQMCSettings
    from pwafqmc.support.parallel import thread_pool
    from pwafqmc.support.ranks import Ranks
    from pwafqmc.support.units import FORCE_IN_EV_PER_ANGSTROM, STRESS_IN_GPA
else:
    from pwafqmc.evaluation import Targets, make_propagators, run_walk, trial_at_twist
    from pwafqmc.model import Model
    from pwafqmc.parallel import thread_pool
    from pwafqmc.ranks import Ranks
    from pwafqmc.units import FORCE_IN_EV_PER_ANGSTROM, STRESS_IN_GPA

    from pwafqmc.settings import AFQMCSettings

_CUBE = np.array([[-1, 1, 1], [1, -1, 1], [1, 1, -1]])
SUPERCELLS = {2: 1, 8: _CUBE, 16: 2, 32: np.diag([2, 2, 1]) @ _CUBE}


def main(measure: str, count: int, seconds: float) -> float:
    atoms, settings = bulk("Si", a=5.431), {"supercell": SUPERCELLS[count], "walkers": 128 // count}
    if measure == "forces":
        atoms = bulk("Si", a=5.431, cubic=count == 8)
        atoms.positions[0] += [0.1, 0, 0]
        settings |= {"supercell": 1, "stress_error_gpa": None}
    elif measure == "step":
        settings |= {"walkers": max(128 // count, 8), "stress_error_gpa": None, "backprop_time": 0.4}
    geometries = Geometries.single(Crystal.from_atoms(atoms))
    given = geometries.reference, AFQMCSettings.checked({**settings, "pseudos": "gth", "ecut_ry": 12})
    model = resolve(*given).main if "resolve" in globals() else Model.build(*given)
    trials, seed = trial_at_twist(geometries, model, 0).trials, np.random.SeedSequence(1)
    if measure == "step":
        with thread_pool(1) as pool:
            propagators, times = make_propagators(geometries, model, trials), []
            population = Population(propagators, CompiledEngine, model.plan, seed, Workers(pool, 1, Ranks()))
            while len(times) < 4 or sum(times) < 2:
                started = time.process_time()
                population.walk_window()
                times.append(time.process_time() - started)
        return 1e3 * min(times) / (8 * model.plan.groups * model.plan.lengths[0])
    result = run_walk(
        geometries, model, trials, Targets(None, None, seconds).goal(len(atoms)), seed, threads=1
    )
    variances = np.diag(result.covariance)
    if measure == "forces":
        return float(result.core_seconds * variances[1:-6].mean() * FORCE_IN_EV_PER_ANGSTROM**2)
    return float(result.core_seconds * variances[-6] * STRESS_IN_GPA**2)


if __name__ == "__main__":
    print(main(sys.argv[1], int(sys.argv[2]), float(sys.argv[3])))
