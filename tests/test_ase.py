"""The calculators and the optimiser, as people use ASE."""

import os
import subprocess
import sys

import ase.io
import numpy as np
import pytest
from ase.build import bulk, molecule
from ase.calculators.emt import EMT
from ase.constraints import FixAtoms
from ase.filters import FrechetCellFilter, StrainFilter
from ase.optimize import BFGS

from pwafqmc import AFQMC, DFT, FSSD
from pwafqmc.pseudo.library import _gth_files
from tests.cases import REPOSITORY

QUICK = {"ecut_ry": 4, "pseudos": "gth", "walkers": 16, "twist": (0.5, 0.5, 0.5), "seed": 1, "threads": 1}


class Noisy(EMT):
    def __init__(self, seed, states_errors):
        super().__init__()
        self.rng, self.states_errors = np.random.default_rng(seed), states_errors

    def calculate(self, *arguments):
        super().calculate(*arguments)
        for name, error in (("forces", 0.03), ("stress", 0.003)):
            self.results[name] = self.results[name] + self.rng.normal(0, error, self.results[name].shape)
            if self.states_errors:
                self.results[f"{name}_error"] = np.full(self.results[name].shape, error)


def alloy():
    atoms = bulk("Cu", a=3.7, orthorhombic=True)
    atoms.symbols[0] = "Au"
    atoms.rattle(0.08, seed=1)
    atoms.calc = EMT()
    return atoms


def test_properties_errors_and_trajectories(tmp_path):
    atoms, settings = bulk("Si"), {**QUICK, "pseudos": {"Si": _gth_files("Si", "gth")["gth-q4"]}}
    calculator = AFQMC(atoms=atoms, **settings, raw=True, force_error=1, stress_error_gpa=9)
    assert atoms.get_properties(["energy"])["energy"] == calculator.results["energy"]
    for name in ("a.extxyz", "a.traj"):
        ase.io.write(tmp_path / name, atoms)
        assert ase.io.read(tmp_path / name).info["stress_error"] == pytest.approx(
            calculator.results["stress_error"]
        )
    assert ase.io.read(tmp_path / "a.extxyz").arrays["forces_error"] == pytest.approx(
        calculator.results["forces_error"], abs=1e-7
    )
    assert calculator._calculations == 1
    DFT(atoms=atoms, ecut_ry=4, pseudos="gth", kpts=(1, 1, 1))
    atoms.get_forces()
    assert not atoms.info and not atoms.has("forces_error")


@pytest.mark.parametrize(
    "wrap",
    [
        lambda atoms: atoms,
        StrainFilter,
        lambda atoms: FrechetCellFilter(atoms, scalar_pressure=0.05),
        lambda atoms: FrechetCellFilter(atoms, mask=[1, 1, 0, 0, 0, 0]),
    ],
)
def test_without_noise_it_ends_where_bfgs_does(wrap, tmp_path):
    ours, theirs = alloy(), alloy()
    assert FSSD(wrap(ours), logfile=tmp_path / "log", trajectory=str(tmp_path / "a.traj")).run(fmax=1e-3)
    BFGS(wrap(theirs), logfile=None).run(fmax=1e-4)
    assert ours.cell.cellpar() == pytest.approx(theirs.cell.cellpar(), rel=1e-3)
    assert ours.get_distance(0, 1) == pytest.approx(theirs.get_distance(0, 1), abs=2e-3)
    frames = ase.io.read(tmp_path / "a.traj", ":")
    assert len(frames) == (tmp_path / "log").read_text().count("FSSD") and frames[-1] == ours


def test_a_molecule_with_a_held_atom():
    atoms = molecule("N2", calculator=EMT(), constraint=FixAtoms([0]))
    start, optimiser = atoms.positions.copy(), FSSD(atoms, logfile=None)
    assert not optimiser.run(steps=2) and optimiser.run(fmax=0.01)
    assert (
        atoms.positions[0] == pytest.approx(start[0])
        and np.abs(atoms.get_forces()).max() < 0.01
        and not atoms.cell
    )


@pytest.mark.parametrize("states_errors", [True, False])
def test_with_noise_its_error_bars_are_its_misses(states_errors):
    exact, pulls = bulk("Cu"), []
    exact.calc = EMT()
    BFGS(StrainFilter(exact), logfile=None).run(fmax=1e-5)
    for seed in range(25):
        atoms = bulk("Cu", a=3.7)
        atoms.calc = Noisy(seed, states_errors)
        optimiser = FSSD(atoms, relax="all", symmetry=True, logfile=None)
        assert optimiser.run()
        pulls.append((atoms.cell.lengths() - exact.cell.lengths())[0] / optimiser.errors["cell"][0])
    assert 0.65 < np.sqrt(np.mean(np.square(pulls))) < 1.5 and optimiser.errors["cell"][0] < 0.003


def test_with_the_walk_it_finds_diamond():
    atoms = bulk("Si")
    atoms.positions[1] += 0.08
    atoms.calc = AFQMC(**QUICK, raw=True, force_error=0.4)
    optimiser = FSSD(atoms, symmetry=True, averaging_steps=3, logfile=None)
    assert optimiser.run() and atoms.calc._loosening is None
    theirs = atoms.copy()
    theirs.calc = DFT(ecut_ry=4, pseudos="gth", kpts=[QUICK["twist"]])
    BFGS(theirs, logfile=None).run(fmax=0.01)
    assert atoms.get_distance(0, 1) == pytest.approx(theirs.get_distance(0, 1), abs=0.06)


def test_with_no_cache_folder_the_kernels_compile_in_memory(tmp_path):
    (tmp_path / "file").touch()
    code = "import pwafqmc.afqmc.compiled as c; assert c.step.advance.stats.cache_path is None"
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path / "file/cache")}
    done = subprocess.run(
        [sys.executable, "-c", code], env=environment, cwd=REPOSITORY, capture_output=True, text=True
    )
    assert done.returncode == 0 and done.stderr.count("compiles the kernels anew") == 1
