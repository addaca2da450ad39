"""`relax: none` through the real workflow: `python -m benchmarks.crystals.labels PART`."""

import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import ase.io
import numpy as np
from ase import Atoms
from ase.build import bulk

from pwafqmc import DFT
from tests.projects import TINY, make_project, snakemake


def project(folder: Path, count: int, **settings: Any) -> Path:
    frames = [bulk("Si") for _ in range(count)]
    for seed, atoms in enumerate(frames[1:]):
        atoms.rattle(0.06, seed=seed)
    (make_project(folder, relax="none", **settings) / "structures/Si.cif").unlink()
    ase.io.write(folder / "structures/set.extxyz", frames)
    return folder


def work(folder: Path) -> None:
    """Each frame's energy against the trapezoid of the forces from the ideal crystal.

    The trapezoid misses the anharmonic terms, so what it misses in LDA is added to it.
    """
    snakemake(
        project(folder, 21, twist=None, supercell=1, walkers=64, force_error=0.05, stress_error_gpa=1),
        "--cores",
        "2",
    )
    ideal, *frames = ase.io.read(folder / "results/set/labelled.extxyz", ":")

    lda = DFT(ecut_ry=TINY["dense_ecut_ry"], kpts=TINY["dense_kpts"], pseudos="gth", threads=1)
    at_rest = lda.get_forces(ideal)

    def row(atoms: Atoms) -> tuple[float, float, float]:
        move = atoms.positions - ideal.positions
        # The two atoms' forces, and so their errors, are opposite.
        doubts = [frame.arrays["forces_error"][1] * (move[1] - move[0]) / 2 for frame in (atoms, ideal)]
        done = -np.vdot(atoms.get_forces() + ideal.get_forces(), move) / 2
        missed = lda.get_potential_energy(atoms) + np.vdot(lda.get_forces(atoms) + at_rest, move) / 2
        return (
            atoms.get_potential_energy(),
            done + missed,
            np.linalg.norm([atoms.info["energy_error"], *np.ravel(doubts)]),
        )

    energies, works, errors = np.transpose([row(atoms) for atoms in frames])
    misses = energies - works - np.average(energies - works, weights=errors**-2)
    (slope, _), covariance = np.polyfit(works, energies, 1, w=1 / errors, cov="unscaled")
    print(f"chi-squared {np.square(misses / errors).sum():.1f} for {len(frames) - 1} degrees of freedom")
    print(f"slope {slope:.2f} +- {covariance[0, 0] ** 0.5:.2f} over {np.ptp(works):.2f} eV")
    print(f"typical error {errors.mean():.3f} eV")


def thousand(folder: Path) -> None:
    for count in (10, 1000):
        here, started = project(folder / str(count), count), time.monotonic()
        snakemake(here, "--dry-run")
        print(f"{count} frames are planned in {time.monotonic() - started:.1f} s")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        {"work": work, "thousand": thousand}[sys.argv[1]](Path(name))
